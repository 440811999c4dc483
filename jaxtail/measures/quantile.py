"""Finding the threshold at which the sum's tail has a given probability."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.driver.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.driver.run import Request, cap, run
from jaxtail.measures.band import Guess, find_band
from jaxtail.measures.kernels import SurveyKernel
from jaxtail.methods.tilted_radial import TiltedRadial
from jaxtail.model import Model
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, namespace, to_host
from jaxtail.probability import kernel_of
from jaxtail.thresholds import Reach, reach_at, support

_SEARCH_DRAWS = 2048
_SEARCH_TOLERANCE = 0.02
_CENTRE_NOISE = 1e-4
"""A centre need be no closer than this, in the logit of its probability."""

_THIN_DRAWS = 2**14
"""Where S has little density, draws start at this many and grow fourfold."""


class Survey(NamedTuple):
    """A run of a `SurveyKernel`."""

    kernel: SurveyKernel
    outcome: Outcome
    reach: Reach
    request: Request
    """One that repeats the same draws."""

    @staticmethod
    def at(model: Model, s: Numeric, width: Numeric, request: Request, by_risk: bool) -> "Survey":
        base, reach = kernel_of(TiltedRadial(), model, s, request.seed)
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
        return namespace(sampled, tabulated).maximum(sampled, tabulated)


class Quantile(NamedTuple):
    s: Numeric
    error: Numeric
    noise: Numeric
    """The error of the probability that it rests on."""
    is_regular: Numeric
    """Whether the density of S is about constant over its error bar."""


class Centre(NamedTuple):
    """A threshold close to the value at risk, found on draws of its own.

    The measures are expanded about it, so where it is regular its error enters only as a square.
    """

    quantile: Quantile
    density: Numeric
    """That of S."""
    shares: Numeric
    """E[X_i | S = s] by row of the model, if it was asked for; in any case they sum to s."""


class Level(NamedTuple):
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
    def of(model: Model, tail: Numeric) -> "Level":
        model, tail = frozen((model, tail))
        level = Level(model, tail, *to_host(_bracket(model, tail)))
        if is_concrete(level) and np.isfinite(level.low):
            level.check(reach_at(model, level.threshold(level.low), checked=False))
        return level

    def threshold(self, log_budget: Numeric) -> Numeric:
        return support(self.model)[0] + namespace(log_budget).exp(log_budget)

    def check(self, reach: Reach) -> None:
        """Refuse a level that is beyond the precision of the portfolio's formulas."""
        if is_concrete(self.tail, reach) and self.tail < reach.precision.floor:
            reach.precision.refuse(f"level = {1 - self.tail:.16g}")


def value_at_risk(model: Model, tail: Numeric, request: Request) -> Outcome:
    """A Newton step from the centre, on fresh draws, checked against the probability."""
    level = Level.of(model, tail)
    (s, _, _, is_regular), density, _ = _find_centre(level, request, by_risk=False)
    draws = request
    if request.num_samples is None and is_regular:
        # The run watches the probability; the margin is for its distance from `tail`.
        draws = request._replace(rtol=0.95 * request.rtol * s * density / tail)
    elif request.num_samples is None:
        draws = request._replace(num_samples=_THIN_DRAWS)
    survey = Survey.at(model, s, level.width, draws, by_risk=False)
    newton = s + (survey.probability - tail) / density
    quantile = _checked(level, survey, frozen(newton), density, survey.noise, is_regular)
    if request.num_samples is None and not quantile.is_regular:
        survey, quantile = _narrowed(level, survey, quantile, request)

    xp = namespace(quantile, newton)
    value = quantile.s + (newton - frozen(newton))
    error = xp.maximum(quantile.error, RESOLUTION * frozen(value))
    outcome = survey.outcome.select(slice(1))
    outcome = outcome._replace(
        value=value[None],
        std_error=error[None],
        deviation=outcome.deviation * quantile.error / quantile.noise,
    )
    missed = quantile.error / request.wanted > xp.abs(value)
    by_tables = survey.noise > survey.outcome.std_error[SurveyKernel.TAIL]
    outcome = outcome.with_trouble(Trouble.IMPRECISE, missed & by_tables)
    outcome = outcome.with_trouble(Trouble.THIN, missed & ~by_tables & ~quantile.is_regular)
    return survey.reach.checked(outcome, survey.probability)


def centre_for_shortfall(model: Model, tail: Numeric, request: Request, by_risk: bool) -> Centre:
    level = Level.of(model, tail)
    centre = _find_centre(level, request, by_risk)
    if request.num_samples or centre.quantile.is_regular:
        return centre
    # The error of the centre's probability now enters the measure itself, so it must be small.
    closer = request.preliminary(None, max(request.rtol / (8 * model.size if by_risk else 8), 1e-6))
    survey = Survey.at(model, centre.quantile.s, level.width, closer, by_risk)
    quantile = _checked(level, survey, centre.quantile.s, centre.density, survey.noise, False)
    shares = centre.shares * quantile.s / centre.quantile.s
    return Centre(quantile, centre.density, shares)


def _find_centre(level: Level, request: Request, by_risk: bool) -> Centre:
    """A bracketed root search on a few shared draws, then one Newton step on many."""
    model, tail, low, high, start, width = level
    on_host = is_concrete(level, request.seed)
    xp = np if on_host else jnp

    def miss_and_slope(survey: Survey) -> tuple[Numeric, Numeric]:
        # On the logit scale the equation is nearly linear at both ends.
        p = xp.clip(survey.probability, 1e-300, 1 - 1e-16)
        rate = survey.outcome.value[SurveyKernel.RATE]
        return xp.log(tail / p * (1 - p) / (1 - tail)), rate / (p * (1 - p))

    def evaluate(log_budget: Numeric) -> tuple[Numeric, Numeric]:
        quick = request.preliminary(_SEARCH_DRAWS, request.rtol)
        return miss_and_slope(Survey.at(model, level.threshold(log_budget), width, quick, False))

    rough = bracketed_newton(evaluate, low, high, start, _SEARCH_TOLERANCE, on_host)
    count = request.num_samples and max(request.num_samples // 4, _SEARCH_DRAWS)
    closer = request.preliminary(count, min(max(4 * request.rtol, 1e-5), 0.004))
    survey = Survey.at(model, level.threshold(rough), width, closer, by_risk)
    level.check(survey.reach)
    miss, slope = miss_and_slope(survey)
    slope = xp.maximum(slope, 1e-9)
    log_budget = rough - xp.where(xp.abs(miss) < xp.minimum(0.25, slope), miss, 0.0) / slope
    spread = tail * (1 - tail)
    density = slope * spread / xp.exp(log_budget)
    noise = xp.maximum(survey.noise, _CENTRE_NOISE * spread)
    quantile = _checked(level, survey, level.threshold(log_budget), density, noise, True)

    shares = survey.outcome.value[SurveyKernel.SHARES] if by_risk else np.ones(model.size)
    # Within a gap no draw has a share to give, and any shares serve.
    shares = xp.where(shares.sum() > 0, shares, 1.0)
    density = xp.where(quantile.is_regular, density, noise / quantile.error)
    return Centre(quantile, density, quantile.s * shares / shares.sum())


def _checked(
    level: Level,
    survey: Survey,
    newton: Numeric,
    density: Numeric,
    noise: Numeric,
    may_be_regular: Numeric,
) -> Quantile:
    """Newton's threshold and error if the survey's draws bear them out, and else the band's."""
    kernel, request = frozen(survey.kernel), survey.request
    on_host = is_concrete(level, kernel, newton, request.seed)
    xp, least = np if on_host else jnp, support(level.model)[0]

    def tails(log_budget: Numeric, width: Numeric) -> Numeric:
        problem = kernel.problem._replace(s=level.threshold(log_budget), budget=xp.exp(log_budget))
        moved = dataclasses.replace(kernel, problem=problem, width=width)
        return run(moved, request).value[SurveyKernel.TAILS]

    # Comonotone and bounded risks can put the quantile on a bound itself.
    limits = level.low - level.width, level.high + level.width
    budget = xp.clip(newton - least, *map(xp.exp, limits))
    error = noise / density
    is_plausible = may_be_regular & (budget == newton - least) & (error < 0.1 * budget)
    guess = Guess(xp.log(budget), xp.minimum(error / budget, 0.1), is_plausible)
    band = find_band(tails, level.tail, noise, guess, limits, on_host)
    low, high = level.threshold(band.low), level.threshold(band.high)
    is_regular = band.agrees
    middle = (low + high) / 2
    s = xp.where(is_regular | (xp.abs(newton - middle) < (high - low) / 8), newton, middle)
    # Two standard errors then span the whole band, whatever the law does within it.
    error = xp.where(is_regular, error, xp.maximum(s - low, high - s) / 2)
    return Quantile(s, xp.maximum(error, 1e-12 * s), noise, is_regular)


def _narrowed(
    level: Level, survey: Survey, quantile: Quantile, request: Request
) -> tuple[Survey, Quantile]:
    """Draw more until the band meets `rtol`, or stops shrinking, as it does across a gap."""
    count, shrinks = int(survey.outcome.num_samples), True
    # A band takes several runs, and a jump in a risk makes each root slow to find.
    most = cap(survey.kernel) / 32
    while quantile.error > request.rtol * quantile.s and shrinks and count < most:
        count, before = 4 * count, quantile
        draws = request._replace(num_samples=count)
        survey = Survey.at(level.model, before.s, level.width, draws, by_risk=False)
        density = before.noise / before.error
        quantile = _checked(level, survey, before.s, density, survey.noise, False)
        shrinks = quantile.error < 0.9 * before.error
    return survey, quantile


@jax.jit
def _bracket(model: Model, tail: Array) -> Array:
    """For the log of the budget: bounds under any copula, a start, and a small step."""
    hazard = -jnp.log(tail)
    nearby = jnp.logaddexp(0.0, jnp.log(jnp.expm1(hazard)) + 0.005)
    # The bounds take the outer side of a gap in a risk's support that lies just at their level.
    below, above = hazard * (1 - 1e-9), (hazard + np.log(model.size)) * (1 + 1e-9)
    hazards = jnp.stack([below, above, hazard, nearby])
    excess = model.risks.excess(jnp.broadcast_to(hazards, (model.size, 4)))
    _, high, together, further = jnp.log(excess.sum(0))
    width = jnp.maximum(further - together, 1e-12)
    return jnp.stack([jnp.log(excess[:, 0].max()), high, together, width])
