"""What the probability near a threshold says about a quantile."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.book.reach import Reach
from jaxtail.estimates.outcome import Outcome
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, to_host, xp
from jaxtail.simulation.driver.run import run
from jaxtail.simulation.measures.band import Guess, find_band
from jaxtail.simulation.measures.kernels import SurveyKernel
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.model import Model
from jaxtail.simulation.preparation import prepare


class Target(NamedTuple):
    """The probability that is sought, and what the marginals alone say of its threshold."""

    model: Model
    tail: Numeric
    low: Numeric
    high: Numeric
    """Bounds on the log of the budget, under any copula."""
    start: Numeric
    width: Numeric
    """A small step in the log of the budget."""

    @staticmethod
    def of(model: Model, tail: Numeric) -> "Target":
        model, tail = frozen((model, tail))
        target = Target(model, tail, *to_host(_bracket(model, tail)))
        if is_concrete(target) and np.isfinite(target.low):
            target.check(Reach.at(model, target.threshold(target.low)))
        return target

    def threshold(self, log_budget: Numeric) -> Numeric:
        return self.model.support()[0] + xp.exp(log_budget)

    def check(self, reach: Reach) -> None:
        """Refuse a level that is beyond the precision of the portfolio's formulas."""
        if is_concrete(self.tail, reach) and self.tail < reach.precision.floor:
            reach.precision.refuse(f"level = {1 - self.tail:.16g}")


class Survey(NamedTuple):
    """A run of a `SurveyKernel`."""

    kernel: SurveyKernel
    outcome: Outcome
    reach: Reach
    request: Request
    """One that repeats the same draws."""

    @staticmethod
    def at(model: Model, s: Numeric, width: Numeric, request: Request, by_risk: bool) -> "Survey":
        base, reach = prepare(TiltedRadial(), model, s, request.seed)
        kernel = SurveyKernel.on(base.problem, base.state, width, by_risk)
        outcome = run(kernel, request)
        count = request.num_samples or int(outcome.num_samples)
        return Survey(kernel, outcome, reach, request._replace(num_samples=count))

    @property
    def probability(self) -> Numeric:
        return self.outcome.value[SurveyKernel.TAIL]

    @property
    def noise(self) -> Numeric:
        """The error of that probability, from the draws or from the tables."""
        sampled = frozen(self.outcome.std_error[SurveyKernel.TAIL])
        tabulated = self.reach.precision.error(self.probability)
        return xp.maximum(sampled, tabulated)


class Quantile(NamedTuple):
    s: Numeric
    error: Numeric
    noise: Numeric
    """The error of the probability that it rests on."""
    is_regular: Numeric
    """Whether the density of S is about constant over its error bar."""


def checked_quantile(
    target: Target,
    survey: Survey,
    newton: Numeric,
    density: Numeric,
    noise: Numeric,
    may_be_regular: Numeric | bool,
) -> Quantile:
    """Newton's threshold and error if the survey's draws bear them out, and else the band's."""
    kernel, request = frozen(survey.kernel), survey.request
    least = target.model.support()[0]

    def tails(log_budget: Numeric, width: Numeric) -> Numeric:
        moved = kernel.moved(target.threshold(log_budget), xp.exp(log_budget), width)
        return run(moved, request).value[SurveyKernel.TAILS]

    # Comonotone and bounded risks can put the quantile on a bound itself.
    limits = target.low - target.width, target.high + target.width
    budget = xp.clip(newton - least, *map(xp.exp, limits))
    error = noise / density
    is_plausible = may_be_regular & (budget == newton - least) & (error < 0.1 * budget)
    guess = Guess(xp.log(budget), xp.minimum(error / budget, 0.1), is_plausible)
    band = find_band(tails, target.tail, noise, guess, limits, (target, kernel, request.seed))
    low, high = target.threshold(band.low), target.threshold(band.high)
    is_regular = band.agrees
    middle = (low + high) / 2
    s = xp.where(is_regular | (xp.abs(newton - middle) < (high - low) / 8), newton, middle)
    # Two standard errors then span the whole band, whatever the law does within it.
    error = xp.where(is_regular, error, xp.maximum(s - low, high - s) / 2)
    return Quantile(s, xp.maximum(error, 1e-12 * s), noise, is_regular)


@jax.jit
def _bracket(model: Model, tail: Numeric) -> Array:
    """For the log of the budget: bounds under any copula, a start, and a small step."""
    hazard = -jnp.log(tail)
    nearby = jnp.logaddexp(0.0, jnp.log(jnp.expm1(hazard)) + 0.005)
    # The bounds take the outer side of a gap in a risk's support that lies just at their target.
    below, above = hazard * (1 - 1e-9), (hazard + np.log(model.size)) * (1 + 1e-9)
    hazards = jnp.stack([below, above, hazard, nearby])
    excess = model.risks.excess(jnp.broadcast_to(hazards, (model.size, 4)))
    _, high, together, further = jnp.log(excess.sum(0))
    width = jnp.maximum(further - together, 1e-12)
    return jnp.stack([jnp.log(excess[:, 0].max()), high, together, width])
