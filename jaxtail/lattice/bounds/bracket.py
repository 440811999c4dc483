"""The bracket at each threshold, widened for rounding and for the tables."""

import numpy as np

from jaxtail.book.book import Book, book_of
from jaxtail.book.host import host_book_of
from jaxtail.book.placement import Placement
from jaxtail.book.reach import Reach
from jaxtail.estimates.progress import Progress
from jaxtail.generators.base import AbstractGenerator
from jaxtail.lattice.bounds.lattice import Lattice
from jaxtail.lattice.bounds.stream import exact_form, lattice_sums
from jaxtail.lattice.bounds.ties import middle_of_gap
from jaxtail.marginals.errors import Trust
from jaxtail.numerics.tracing import Real
from jaxtail.portfolio import Portfolio

_TABLE_ERROR = 1e-9
"""The relative error of a hazard along an axis. All cells share it, so it does not add up."""


def brackets(
    portfolio: Portfolio, s: np.ndarray, lattice: Lattice, bar: Progress
) -> tuple[np.ndarray, np.ndarray]:
    book, generator = book_of(portfolio), exact_form(portfolio.copula)
    lower, upper, uncertain = sure_brackets(book, s)
    s = np.array(book.past(s))
    for each in s[uncertain]:
        Reach.at(book, each).check()
    bar.expect(int(lattice.cells()) * int(uncertain.sum()))
    for at in map(tuple, np.argwhere(uncertain)):
        if book.risks.sum_has_atoms:
            s[at] = middle_of_gap(host_book_of(portfolio), float(s[at]))
        lower[at], upper[at] = _bracket(book, generator, lattice, float(s[at]), bar)
    return lower, upper


def sure_brackets(book: Book, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends outside the support of the sum, and which thresholds are inside it."""
    place = Placement.of(book, s)
    return (
        np.array(place.sure, float),
        np.array(place.sure, float),
        np.array(~(place.sure | place.never)),
    )


def _bracket(
    book: Book, generator: AbstractGenerator, lattice: Lattice, s: float, bar: Progress
) -> tuple[Real, Real]:
    # The marginals alone give a first bracket, which holds for any copula.
    _, precision, lower, upper, _ = Reach.at(book, s)
    while True:
        sums = lattice_sums(book, generator, lattice, float(s - book.support()[0]), bar)
        if not np.isfinite(sums).all():
            raise FloatingPointError(
                f"The bounds at s = {s:g} are not finite. Check that the generator and the "
                "marginals give numbers over their whole range."
            )
        # Where a user's formula has run out of digits, each term's error is absolute.
        allowance = sums.allowance + 1e-4 * precision.lost * lattice.cells() * 2**lattice.n
        lower, upper = max(lower, sums.lower - allowance), min(upper, sums.upper + allowance)
        if lattice.m == 1 or 2 * allowance <= sums.upper - sums.lower:
            break
        # Rounding grows with the number of cells, so here a coarser grid may know more.
        lattice = lattice._replace(m=lattice.m - 1)
        bar.expect(int(lattice.cells()))
    if upper < precision.floor:
        precision.refuse(f"s = {s:g}")
    return widened(lower, upper, precision)


def widened(lower: Real, upper: Real, precision: Trust) -> tuple[float, float]:
    """With the errors of the hazards and of the custom formulas."""
    slack, error = _TABLE_ERROR * (1 - np.log(min(upper, 1.0))), precision.error(upper)
    return max(float(lower * (1 - slack) - error), 0), min(float(upper * (1 + slack) + error), 1)
