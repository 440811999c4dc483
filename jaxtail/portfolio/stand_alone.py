"""Each risk's measures on its own, which need no copula.

Its stop-loss, E[(X_i - s)+], is also the part of the sum's measures that may have no variance. So
both routes take that part from here, by quadrature.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from jaxtail.estimates.outcome import Outcome, Trouble
from jaxtail.estimates.request import Request
from jaxtail.marginals.base import mean_of
from jaxtail.marginals.laws.errors import LARGEST_ERROR, LARGEST_SAMPLING_ERROR
from jaxtail.marginals.laws.stop_loss import Tails, refuse_mean, stop_loss_gains, stop_losses
from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    may_hold,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.host import HostBook, HostStack, host_book_of
from jaxtail.portfolio.parts import Parts
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.portfolio.stack import Stack

_MOST_FOR_HOST = 32
"""For more risks, a program of their own repays its compilation."""


def declared_infinite(portfolio: Portfolio, book: Book) -> np.ndarray:
    """For each row, whether its tail index is known to leave it no mean."""
    indices = [marginal._variation() for marginal in portfolio.marginals]
    declared = np.zeros(book.size, bool)
    declared[to_host(book.risks.position)] = [
        index is not None and is_concrete(index) and index <= 1 for index in indices
    ]
    return declared


class OwnStopLosses(NamedTuple):
    """One entry for each row of the book."""

    values: Numeric
    """Infinite for an infinite mean."""
    errors: Numeric
    """From the part of each tail that had to be extrapolated, and from the tables."""
    book: Book
    parts: Parts | None = None
    """With these, the entries are for the parts."""

    @staticmethod
    def of(
        book: Book, s: Numeric, has_no_mean: np.ndarray, parts: Parts | None = None
    ) -> "OwnStopLosses":
        """s may have an entry for each row."""
        risks = book.risks
        gaps = xp.maximum(s - to_host(risks.lower), 0.0)
        is_few = risks.repeated or len(gaps) <= _MOST_FOR_HOST
        suits_host = is_few and is_concrete(risks, gaps) and not isinstance(risks, HostStack)
        if risks.has_breakpoints or suits_host:
            values, errors = _by_family(risks, gaps, has_no_mean)
        else:
            values, errors = _of_stack(risks, gaps, has_no_mean)
        values, errors = to_host((values, errors))
        if risks.is_two_sided and may_hold(is_below := risks.two_sided_rows() & (s < risks.lower)):
            values = values + to_host(_gains(risks, xp.where(is_below, risks.lower - s, 0.0)))
        if parts:
            shares = parts.of_stop_losses(gaps, values)
            values, errors = shares * values[parts.rows], abs(shares) * errors[parts.rows]
        return OwnStopLosses(values, errors, book, parts)

    def allowed_for(
        self, outcome: Outcome, factor: Real, request: Request, by_risk: bool
    ) -> Outcome:
        """An outcome that holds `factor` times these, with their errors in its own."""
        errors = stop_gradient(factor) * (self.errors if by_risk else self.book.total(self.errors))
        most = LARGEST_SAMPLING_ERROR if self.book.risks.holds_draws else LARGEST_ERROR
        is_lost = errors > most * xp.maximum(abs(outcome.value), self.book.rtol_floor())
        if is_concrete(is_lost) and is_lost.any():
            self._refuse(int(np.argmax(is_lost if by_risk else self.errors)))
        outcome = outcome.with_trouble(Trouble.OUT_OF_RANGE, is_lost.any())
        return outcome.with_error_at_least(errors, request.required_rtol)

    def _refuse(self, row: int) -> NoReturn:
        risks, row = to_host(self.book.risks), self.parts.rows[row] if self.parts else row
        subject = f"The mean of marginals[{np.argmax(risks.position == row)}] beyond this threshold"
        refuse_mean(subject, risks.error_bounds.depth[row])


def mean_less(book: Book, s: Numeric, has_no_mean: np.ndarray, request: Request) -> Outcome:
    """The stop-loss at a threshold that S is sure to exceed."""
    if book.risks.is_two_sided:
        return Outcome.exactly(np.full(1, np.inf))
    own = OwnStopLosses.of(book, np.array(-np.inf), has_no_mean)
    mean = book.total(own.values) + book.support()[0]
    outcome = own.allowed_for(Outcome.exactly(mean), 1.0, request, by_risk=False)
    return outcome._replace(value=mean - s)


def shortfall_from_least(
    book: Book,
    tail: Numeric,
    has_no_mean: np.ndarray,
    request: Request,
    by_risk: bool,
    parts: Parts | None = None,
) -> Outcome:
    """By row, by part or in total, where the value at risk is the least value of S."""
    own = OwnStopLosses.of(book, np.array(-np.inf), has_no_mean, parts)
    means = to_host((parts or book.risks).lower) + own.values / tail
    outcome = Outcome.exactly(means if by_risk else book.total(means))
    return own.allowed_for(outcome, 1 / tail, request, by_risk)


def _by_family(risks: Stack, gaps: Numeric, has_no_mean: np.ndarray) -> tuple[Numeric, Numeric]:
    """Each family of laws has its own number of points for the quadrature to respect."""
    # Equal risks have equal gaps.
    n, risks = len(gaps), risks.without_repeats()
    if is_concrete(risks, gaps):
        risks = HostStack.copy_of(risks)
    parts, start = [], 0
    for part in risks.by_family():
        rows = slice(start, start := start + len(part.lower))
        parts.append(_of_stack(part, gaps[rows], has_no_mean[rows]))
    values, errors = map(xp.concatenate, zip(*parts, strict=True))
    return xp.broadcast_to(values, (n,)), xp.broadcast_to(errors, (n,))


def _of_stack(risks: Stack, gaps: Numeric, has_no_mean: np.ndarray) -> tuple[Numeric, Numeric]:
    integrate = _integrate if isinstance(risks, HostStack) else compiled(KERNEL)(_integrate)
    return integrate(risks, gaps, has_no_mean)


def _tails(risks: Stack) -> Tails:
    """It takes the risks alone, so that a new copula compiles nothing for them."""
    cum_hazard = Book(None, risks, False).cum_hazard_of_shifted_loss
    return Tails(risks.shifted_loss, cum_hazard, risks.error_bounds, risks.kinks)


def _gains(risks: Stack, distances: Numeric) -> Numeric:
    return xp.where(distances > 0, stop_loss_gains(_tails(risks), distances), 0.0)


def _integrate(risks: Stack, gaps: Numeric, has_no_mean: Numeric) -> tuple[Numeric, Numeric]:
    tails = _tails(risks)
    if risks.has_breakpoints:
        tails = tails.breaking_at(risks.points(), risks.lower)
    return stop_losses(tails, gaps, has_no_mean)


# The stand-alone columns of `summary`.


class StandAlone(NamedTuple):
    """One entry for each risk, in the user's order."""

    mean: np.ndarray
    value_at_risk: np.ndarray
    shortfall: np.ndarray
    error: np.ndarray
    """The largest of the errors that tables and quadrature leave in those three."""
    reliable: np.ndarray
    """Whether each of them meets `rtol`."""


@tolerating_nan()
def stand_alone(portfolio: Portfolio, level: float, request: Request) -> StandAlone:
    book = host_book_of(portfolio)
    risks, has_no_mean = book.risks, declared_infinite(portfolio, book)

    def mean_beyond(threshold: np.ndarray, tail: float) -> Outcome:
        own = OwnStopLosses.of(book, threshold, has_no_mean)
        outcome = Outcome.exactly(threshold + own.values / tail)
        return own.allowed_for(outcome, 1 / tail, request, by_risk=True)

    quantile, quantile_error = _quantiles(book, level)
    mean, shortfall = mean_beyond(np.asarray(risks.lower), 1.0), mean_beyond(quantile, 1 - level)
    values = np.stack([mean.value, quantile, shortfall.value])
    errors = np.stack([mean.std_error, quantile_error, shortfall.std_error])
    values, errors = values[:, risks.position], errors[:, risks.position]
    tails = np.array([1, 1 - level])
    for k, risk in enumerate(portfolio.marginals):
        if risk._is_two_sided():
            values[0, k] = mean_of(risk)
        local = risk._local_errors()
        by_mean, by_shortfall = local.of_mean(tails) / tails
        by_quantile = local.of_quantile(values[1, k, None], tails[1:])[0]
        errors[:, k] = np.maximum(errors[:, k], [by_mean, by_quantile, by_shortfall])
    is_met = errors <= request.required_rtol * np.maximum(np.abs(values), book.rtol_floor())
    return StandAlone._make([*values, errors.max(0), is_met.all(0)])


def _quantiles(book: HostBook, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row's, and how far the error of its table may move it."""
    risks, cum_hazard = book.risks, -np.log1p(-level)
    error = risks.error_bounds.relative_at(cum_hazard)
    cum_hazards = np.maximum(cum_hazard + error[:, None] * np.array([-1.0, 0.0, 1.0]), TINY)
    low, quantile, high = np.asarray(risks.losses(cum_hazards)).T.copy()
    for row, law in enumerate(risks.laws()):
        if law:
            quantile[row] = law.quantile(
                np.array(cum_hazard), np.array(EPSILON * level / (1 - level))
            )
    return quantile, (high - low) / 2
