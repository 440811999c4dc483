"""What the probability near a threshold says about a quantile."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.book.book import Book
from jaxtail.book.reach import Reach
from jaxtail.estimates.levels import with_ties
from jaxtail.estimates.outcome import RESOLUTION, Outcome
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, to_host, tolerating_nan, xp
from jaxtail.simulation.driver.run import cap, run
from jaxtail.simulation.maximum import above_least
from jaxtail.simulation.measures.band import Guess, find_band
from jaxtail.simulation.measures.kernels import SurveyKernel, has_rows
from jaxtail.simulation.model import Model
from jaxtail.simulation.posing import reach_at
from jaxtail.simulation.preparation import piloted

THIN_DRAWS = 2**14
"""Where S has little density, draws start at this many and grow fourfold."""

_NEAREST = 1e-12
"""A quantile above the least value of S is sought no nearer to it than this share of its bound."""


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
        tail = to_host(tail)
        book = model.host.book if model.host and is_concrete(tail) else model
        target = Target(model, tail, *_bracket(book, tail, model.size))
        if is_concrete(target) and target.tail < model.errors_in().floor:
            reach_at(model, target.threshold(target.low)).check_level(target.tail)
        return target

    def scale(self, s: Numeric) -> Numeric:
        """What `rtol` is a share of, for an amount like s."""
        return xp.maximum(xp.abs(s), self.model.least_size())

    def threshold(self, log_budget: Numeric) -> Numeric:
        return self.model.support()[0] + xp.exp(log_budget)


class Survey(NamedTuple):
    """A run of a `SurveyKernel`."""

    kernel: SurveyKernel
    outcome: Outcome
    reach: Reach
    request: Request
    """One that repeats the same draws."""

    @staticmethod
    def at(model: Model, s: Numeric, width: Numeric, request: Request, by_risk: bool) -> "Survey":
        if model.risks.has_atoms:
            # The quantile may be the greatest value of S, beyond which there is nothing to fit.
            least, greatest = frozen(model.support())
            s = xp.minimum(s, least + (1 - RESOLUTION) * (greatest - least))
        window = SurveyKernel.window(model, s, s - model.support()[0], width)
        rows = has_rows(window, by_risk)
        kernel, reach = piloted(
            model,
            SurveyKernel.middle(window),
            request.seed,
            lambda proposal: SurveyKernel.on(window, proposal, width, rows),
        )
        outcome = run(kernel, request)
        count = request.num_samples or int(outcome.num_samples)
        return Survey(kernel, outcome, reach, request._replace(num_samples=count))

    @property
    def probability(self) -> Numeric:
        return self.outcome.value[SurveyKernel.TAIL]

    def shares(self, s: Numeric) -> Numeric:
        """E[X_i | S = s] by row, if the kernel gives them; in any case they sum to s."""
        shares = self.outcome.value[SurveyKernel.SHARES]
        if not self.kernel.has_rows:
            shares = np.ones(self.kernel.rows)
        # Within a gap no draw has a share to give, and any shares serve.
        shares = xp.where(shares.sum() > 0, shares, 1.0)
        origins = self.kernel.problem.model.origins()
        return origins + (s - origins.sum()) * shares / shares.sum()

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
    is_on_atom: Numeric
    """Whether its band has closed on one of the atoms that the risks give to S."""
    size: Numeric
    """s, measured from `Book.origins`."""

    def misplaced(self, tail: Numeric, by_risk: bool) -> Numeric:
        """The error that s leaves in a shortfall, or in each risk's part of it.

        The mass between s and the value at risk counts at s, and is split as the shares at s are.
        """
        error = 2 * self.noise / tail * (self.size if by_risk else 2 * self.error)
        return xp.where(self.is_regular | self.is_on_atom, 0.0, error)

    def second_order(self, tail: Numeric) -> Numeric:
        """The error that even a regular s leaves in a shortfall, as a share of `size`."""
        return xp.where(self.is_regular, self.noise / tail * self.error / self.size, 0.0)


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
        s, budget = target.threshold(log_budget), xp.exp(log_budget)
        window = SurveyKernel.window(target.model, s, budget, width)
        moved = dataclasses.replace(kernel, problem=window, width=xp.asarray(width))
        return run(moved, request).value[SurveyKernel.TAILS]

    # Comonotone and bounded risks can put the quantile on a bound itself.
    limits = target.low - target.width, target.high + target.width
    budget = xp.clip(newton - least, *map(xp.exp, limits))
    noise = xp.maximum(noise, RESOLUTION * target.tail / 2)
    error = noise / density
    is_plausible = may_be_regular & (budget == newton - least) & (error < 0.1 * budget)
    guess = Guess(xp.log(budget), xp.minimum(error / budget, 0.1), is_plausible)
    band = find_band(tails, target.tail, noise, guess, limits, (target, kernel, request.seed))
    low, high = target.threshold(band.low), target.threshold(band.high)
    is_regular = band.agrees
    middle = (low + high) / 2
    s = xp.where(is_regular | (xp.abs(newton - middle) < (high - low) / 8), newton, middle)
    # A band with no width is an atom of S, and the level is reached only on its far side.
    is_closed = ~is_regular & (band.high - band.low < RESOLUTION)
    s = xp.where(is_closed, high, s)
    # Two standard errors then span the whole band, whatever the law does within it.
    error = xp.where(is_regular, error, xp.maximum(s - low, high - s) / 2)
    is_on_atom, size = (
        is_closed & target.model.risks.sum_has_atoms,
        s - target.model.origins().sum(),
    )
    return Quantile(s, xp.maximum(error, 1e-12 * size), noise, is_regular, is_on_atom, size)


def narrowed(
    target: Target,
    survey: Survey,
    quantile: Quantile,
    relative_error: Callable[[Quantile], Numeric],
    rtol: float,
) -> tuple[Survey, Quantile]:
    """Draw more until the error meets `rtol`, or stops shrinking, as it does across a gap."""
    count, shrinks = int(survey.outcome.num_samples), True
    # A band takes several runs, and a jump in a risk makes each root slow to find.
    most = cap(survey.kernel) / 32
    while relative_error(quantile) > rtol and shrinks and count < most:
        count, before = max(4 * count, THIN_DRAWS), quantile
        draws = survey.request._replace(num_samples=count)
        survey = Survey.at(target.model, before.s, target.width, draws, survey.kernel.has_rows)
        density = before.noise / before.error
        quantile = checked_quantile(target, survey, before.s, density, survey.noise, False)
        shrinks = relative_error(quantile) < 0.9 * relative_error(before)
    return survey, quantile


@tolerating_nan()
def _bracket(book: Book, tail: Numeric, n: int) -> Numeric:
    """For the log of the budget: bounds under any copula, a start, and a small step."""
    hazard = -xp.log(tail)
    nearby = xp.logaddexp(0.0, xp.log(xp.expm1(hazard)) + 0.005)
    # The bounds take the outer side of a gap in a risk's support that lies just at their level.
    below, above = hazard * (1 - 1e-9), (hazard + np.log(n)) * (1 + 1e-9)
    hazards = xp.stack([below, above, hazard, nearby])
    excess = book.risks.excess(xp.broadcast_to(hazards, (book.size, 4)))
    _, high, together, further = xp.log(book.total(excess)[0])
    low, width = xp.log(excess[:, 0].max()), xp.maximum(further - together, 1e-12)
    if book.risks.has_atoms or book.risks.has_gaps:
        # Comonotone risks may all be at 0, on other atoms, or about to jump.
        low = xp.where(low > -np.inf, low, high + np.log(_NEAREST))
        width = xp.where(width > 1e-4, xp.minimum(width, 1e-2), 1e-4)
        together = xp.where(together > -np.inf, together, high - 1)
    return xp.stack([low, high, together, width])


def is_least(model: Model, tail: Numeric) -> tuple[Numeric, Numeric]:
    """Whether the least value of S reaches the level, and a tail for which it does not."""
    if not model.risks.sum_has_atoms:
        return np.array(False), tail
    may_be = xp.exp(-to_host(model.risks.at_lower).min()) <= with_ties(tail)
    if is_concrete(may_be) and not may_be:
        return may_be, tail
    above = to_host(above_least(frozen(model.without_host())))
    reaches = above <= with_ties(tail)
    return reaches, xp.where(reaches, above / 2, tail)
