"""Each risk's own stop-loss, E[(X_i - s)+], by quadrature.

This is the part of a measure that may have no variance, so it is never sampled, and no lattice
could hold it.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from jaxtail.book.book import Book
from jaxtail.book.host import HostBook
from jaxtail.book.precision import LARGEST_ERROR
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.estimates.request import Request
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.table import BULK
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete, to_host, xp
from jaxtail.portfolio import Portfolio

_LAST_HAZARD = 600.0

_HAZARD_SHARES = 2.0 ** np.r_[np.r_[-44:-16], np.r_[-256:1] / 16]
_NODES, _WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 6)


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

    @staticmethod
    def of(book: Book, s: Numeric, has_no_mean: np.ndarray) -> "OwnStopLosses":
        integrate = _integrate if isinstance(book, HostBook) else compiled(KERNEL)(_integrate)
        # The risks alone are passed on, so that a new copula compiles nothing here.
        values, errors = integrate(Book(None, book.risks, False), s, has_no_mean)
        return OwnStopLosses(*to_host((values, errors)), book)

    def allowed_for(
        self, outcome: Outcome, factor: Real, request: Request, by_risk: bool
    ) -> Outcome:
        """An outcome that holds `factor` times these, with their errors in its own."""
        errors = frozen(factor) * (self.errors if by_risk else self.book.total(self.errors))
        is_lost = errors > LARGEST_ERROR * abs(outcome.value)
        if is_concrete(is_lost) and is_lost.any():
            self._refuse(int(np.argmax(is_lost if by_risk else self.errors)))
        outcome = outcome.with_trouble(Trouble.OUT_OF_RANGE, is_lost.any())
        return outcome.allowing_for(errors, request.wanted)

    def _refuse(self, row: int) -> NoReturn:
        risks = to_host(self.book.risks)
        subject = f"The mean of marginals[{np.argmax(risks.position == row)}]"
        if risks.trust.depth[row] < _LAST_HAZARD:
            raise ValueError(
                f"{subject} beyond this threshold cannot be computed: too much of it lies where "
                "its formula runs out of float64's range or precision. Write its tail directly, "
                "not as 1 - cdf or another difference of nearly equal terms. If that mean is "
                "infinite, declare it, as in jt.Marginal(sf, tail_index=1)."
            )
        raise ValueError(
            f"{subject} cannot be computed: too much of it lies beyond float64's range, where its "
            "tail is no pure power. If that mean is infinite, declare it, as in "
            "jt.Marginal(sf, tail_index=1)."
        )


def mean_less(book: Book, s: Numeric, has_no_mean: np.ndarray, request: Request) -> Outcome:
    """The stop-loss at a threshold that S is sure to exceed."""
    own = OwnStopLosses.of(book, np.zeros(()), has_no_mean)
    mean = book.total(own.values) + book.support()[0]
    outcome = own.allowed_for(Outcome.exactly(mean), 1.0, request, by_risk=False)
    return outcome._replace(value=mean - s)


def _integrate(book: Book, s: Numeric, has_no_mean: Numeric) -> tuple[Numeric, Numeric]:
    risks, trust = book.risks, book.risks.trust
    gap = xp.maximum(s - risks.lower, 0.0)
    # Past its table a bounded risk is within a sliver of its upper end.
    end = xp.clip(xp.where(trust.sliver < np.inf, np.inf, trust.depth) - 5.0, 1.0, _LAST_HAZARD)
    start = frozen(xp.minimum(book.hazard_of_excess(gap), end))
    body = _integral_of_tail(book, gap, start, end)

    # Further out the risk is taken to grow as a power; a second power tells how much that matters.
    ends = risks.excess(end[:, None] * np.array([[1.0, 0.9, 0.8]]))
    growth = xp.maximum(-xp.diff(xp.log(ends), axis=1) / (0.1 * end[:, None]), 1e-9)
    last = ends[:, :1]
    past = xp.log(xp.maximum(gap[:, None], last)) - xp.log(last)
    at_gap = last * xp.exp(past * (1 - 1 / growth) - end[:, None])
    beyond = at_gap * growth / xp.maximum(1 - growth, 1e-9)
    total = body + beyond[:, 0]
    # Where a formula gives out early, a tail that is still thinning may yet have a mean.
    may_thin = (end < _LAST_HAZARD) & (growth[:, 0] < 0.999 * growth[:, 1])
    infinite = has_no_mean | (~(growth[:, 0] < 1 - 1e-9) & ~may_thin)
    in_bulk = xp.where((DEPTHS < BULK)[None], trust.errors * np.exp(-DEPTHS)[None], 0.0).max(1)
    error = xp.abs(beyond[:, 0] - beyond[:, 1]) + in_bulk * total
    error = xp.where(growth[:, 0] < 1 - 1e-9, error, total)
    error = xp.where(infinite | (error < RESOLUTION * total), 0.0, error)
    return xp.where(infinite, np.inf, total), frozen(error)


def _integral_of_tail(book: Book, gap: Numeric, start: Numeric, end: Numeric) -> Numeric:
    """∫ P(excess > x) dx, from `gap`, whose hazard is `start`, to where the hazard is `end`."""
    # Panels are narrow both in the hazard and in log x, since a spliced law may be steep or flat.
    hazards = start[:, None] + (end - start)[:, None] * _HAZARD_SHARES[None]
    bulk = xp.minimum(start[:, None] + np.array([[1e-3, 20.0]]), end[:, None])
    x = book.risks.excess(xp.maximum(xp.concatenate([bulk, hazards], 1), TINY))
    log_x = xp.log(xp.clip(x, xp.maximum(gap, TINY)[:, None], 1e305))
    evenly = log_x[:, :1] + (log_x[:, 1:2] - log_x[:, :1]) * np.linspace(0, 1, 512)[None]
    breaks = xp.clip(xp.log(book.risks.trust.breaks), log_x[:, 2:3], log_x[:, -1:])
    edges = frozen(xp.sort(xp.concatenate([log_x, evenly, breaks], 1)))
    widths = xp.diff(edges)[:, :, None]
    nodes = (edges[:, :-1, None] + widths * _NODES[None, None]).reshape(book.size, -1)
    heights = xp.exp(nodes - book.hazard_of_excess(xp.exp(nodes)))
    panels = (heights * (widths * _WEIGHTS[None, None]).reshape(book.size, -1)).sum(1)
    return xp.where(start < end, (xp.exp(edges[:, 0]) - gap) * xp.exp(-start) + panels, 0.0)
