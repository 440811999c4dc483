"""Each risk's own stop-loss, E[(X_i - s)+], and its error.

This is the part of a measure that may have no variance, so it is never sampled, and no lattice
could hold it.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from jaxtail.book.book import Book
from jaxtail.book.host import HostBook
from jaxtail.book.precision import LARGEST_ERROR
from jaxtail.estimates.outcome import Outcome, Trouble
from jaxtail.estimates.request import Request
from jaxtail.marginals.stop_loss import Tails, refuse_mean, stop_losses
from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete, to_host, xp
from jaxtail.portfolio import Portfolio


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
        subject = f"The mean of marginals[{np.argmax(risks.position == row)}] beyond this threshold"
        refuse_mean(subject, risks.trust.depth[row])


def mean_less(book: Book, s: Numeric, has_no_mean: np.ndarray, request: Request) -> Outcome:
    """The stop-loss at a threshold that S is sure to exceed."""
    own = OwnStopLosses.of(book, np.zeros(()), has_no_mean)
    mean = book.total(own.values) + book.support()[0]
    outcome = own.allowed_for(Outcome.exactly(mean), 1.0, request, by_risk=False)
    return outcome._replace(value=mean - s)


def _integrate(book: Book, s: Numeric, has_no_mean: Numeric) -> tuple[Numeric, Numeric]:
    tails = Tails(book.risks.excess, book.hazard_of_excess, book.risks.trust)
    return stop_losses(tails, xp.maximum(s - book.risks.lower, 0.0), has_no_mean)
