"""Bounds at each threshold: on the paper's grid, or of a given width, widened for all errors."""

import math
from collections.abc import Callable

import numpy as np

from jaxtail.bounds.lattice import MAX_CELLS, MOST_SECONDS, Lattice, cell_seconds
from jaxtail.bounds.result import Bounds
from jaxtail.bounds.rounded import middle_of_gap, rounded_bracket, widened
from jaxtail.bounds.stream import exact_form, lattice_sums
from jaxtail.convolution.method import obstacle
from jaxtail.convolution.plan import GaveUp
from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.frailty import TooManyNodes
from jaxtail.estimates.request import Progress
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Real
from jaxtail.portfolio.book import Book, book_of
from jaxtail.portfolio.host import HostBook, host_book_of
from jaxtail.portfolio.portfolio import Portfolio, archimedean
from jaxtail.portfolio.thresholds import PrecisionCheck, SupportCheck


def brackets(
    portfolio: Portfolio, s: np.ndarray, lattice: Lattice, bar: Progress
) -> tuple[np.ndarray, np.ndarray]:
    book, generator = book_of(portfolio), exact_form(archimedean(portfolio))
    lower, upper, uncertain = sure_brackets(book, s)
    s = np.array(book.above_ties(s))
    for each in s[uncertain]:
        PrecisionCheck.at(book, each).check()
    bar.expect(int(lattice.cells()) * int(uncertain.sum()))
    for at in map(tuple, np.argwhere(uncertain)):
        if book.risks.sum_has_atoms:
            s[at] = middle_of_gap(host_book_of(portfolio), float(s[at]))
        lower[at], upper[at] = _bracket(book, generator, lattice, float(s[at]), bar)
    return lower, upper


def sure_brackets(book: Book, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends outside the support of the sum, and which thresholds are inside it."""
    support = SupportCheck.of(book, s)
    return (
        np.array(support.sure, float),
        np.array(support.sure, float),
        np.array(~(support.sure | support.never)),
    )


def _bracket(
    book: Book, generator: AbstractGenerator, lattice: Lattice, s: float, bar: Progress
) -> tuple[Real, Real]:
    # The marginals alone give a first bracket, which holds for any copula.
    _, error_bounds, lower, upper, _ = PrecisionCheck.at(book, s)
    while True:
        sums = lattice_sums(book, generator, lattice, float(s - book.support()[0]), bar)
        if not np.isfinite(sums).all():
            raise FloatingPointError(
                f"The bounds at s = {s:g} are not finite. Check that the generator and the "
                "marginals give numbers over their whole range."
            )
        # Where a user's formula has run out of digits, each term's error is absolute.
        allowance = sums.allowance + 1e-4 * error_bounds.lost * lattice.cells() * 2**lattice.n
        lower, upper = max(lower, sums.lower - allowance), min(upper, sums.upper + allowance)
        if lattice.m == 1 or 2 * allowance <= sums.upper - sums.lower:
            break
        # Rounding grows with the number of cells, so here a coarser grid may know more.
        lattice = lattice._replace(m=lattice.m - 1)
        bar.expect(int(lattice.cells()))
    if upper < error_bounds.floor:
        error_bounds.refuse(f"s = {s:g}")
    return widened(lower, upper, error_bounds)


# Bounds of a given relative width, by whichever lattice applies.

_FINE = 2**10
"""From this many steps on, a bracket that does not narrow is held open by an atom."""


def narrow_bounds(portfolio: Portfolio, s: np.ndarray, rtol: float, bar: Progress) -> Bounds:
    reason = obstacle(portfolio, s)
    if not reason:
        try:
            return _by_rounding(portfolio, s, rtol, bar)
        except (GaveUp, TooManyNodes) as error:
            reason = str(error)
    return _by_the_papers_grid(portfolio, s, rtol, bar, reason)


def bounds_of_one(portfolio: Portfolio, s: np.ndarray) -> Bounds:
    """For one risk, the bounds that hold under any copula meet."""
    return _at_each(portfolio, s, lambda _, at: widened(at.least, at.most, at.error_bounds))


def _by_rounding(portfolio: Portfolio, s: np.ndarray, rtol: float, bar: Progress) -> Bounds:
    return _at_each(
        portfolio, s, lambda book, precision: rounded_bracket(book, precision, rtol, bar)
    )


def _at_each(
    portfolio: Portfolio,
    s: np.ndarray,
    bracket: Callable[[HostBook, PrecisionCheck], tuple[float, float]],
) -> Bounds:
    book = host_book_of(portfolio)
    lower, upper, is_open = sure_brackets(book, s)
    precision_checks = book.precision_checks(np.asarray(book.above_ties(s))[is_open])
    for precision in precision_checks:
        precision.check()
    for at, precision in zip(map(tuple, np.argwhere(is_open)), precision_checks, strict=True):
        lower[at], upper[at] = bracket(book, precision)
    return Bounds(lower[()], upper[()], None)


def _by_the_papers_grid(
    portfolio: Portfolio, s: np.ndarray, rtol: float, bar: Progress, reason: str
) -> Bounds:
    n, m, before = len(portfolio.marginals), 1, np.inf
    has_atoms = book_of(portfolio).risks.sum_has_atoms
    while True:
        lattice = Lattice(n, m, portfolio.survival)
        seconds = lattice.cells() * cell_seconds(archimedean(portfolio), lattice)
        if lattice.cells() > MAX_CELLS or seconds > MOST_SECONDS:
            raise ValueError(
                f"rtol = {rtol:g} is out of reach for the bounds: the paper's grid would need "
                f"m = {m} for {n:,} risks, and a convolution does not apply, since {reason}. Ask "
                "for a larger rtol, or use jt.tail_probability."
            )
        lower, upper = brackets(portfolio, s, lattice, bar)
        if (upper - lower <= rtol * lower).all():
            return Bounds(lower[()], upper[()], m)
        # One more m makes the bracket about n times narrower.
        widest = np.max((upper - lower) / np.maximum(upper, TINY))
        if widest > 0.9 * before and has_atoms:
            raise ValueError(
                f"rtol = {rtol:g} is out of reach for the bounds: S has an atom at s or very near "
                f"it, which the paper's grid cannot place, and a convolution does not apply, since "
                f"{reason}. Move s a little, give m, or use jt.tail_probability."
            )
        before = widest if lattice.steps >= _FINE else np.inf
        m += 1 if has_atoms else max(math.floor(math.log(widest / rtol, n)), 1)
