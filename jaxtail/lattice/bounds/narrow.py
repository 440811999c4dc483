"""Bounds of a given relative width, by whichever lattice applies."""

import math
from collections.abc import Callable

import numpy as np

from jaxtail.book.book import book_of
from jaxtail.book.host import HostBook, host_book_of
from jaxtail.book.reach import Reach
from jaxtail.estimates.progress import Progress
from jaxtail.generators.frailty import TooManyNodes
from jaxtail.lattice.bounds.bracket import brackets, sure_brackets, widened
from jaxtail.lattice.bounds.cost import MAX_CELLS, MOST_SECONDS, cell_seconds
from jaxtail.lattice.bounds.lattice import Lattice
from jaxtail.lattice.bounds.result import Bounds
from jaxtail.lattice.bounds.rounded import rounded_bracket
from jaxtail.lattice.convolution.answers import obstacle
from jaxtail.lattice.convolution.plan import GaveUp
from jaxtail.portfolio import Portfolio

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
    return _at_each(portfolio, s, lambda _, at: widened(at.least, at.most, at.precision))


def _by_rounding(portfolio: Portfolio, s: np.ndarray, rtol: float, bar: Progress) -> Bounds:
    return _at_each(portfolio, s, lambda book, reach: rounded_bracket(book, reach, rtol, bar))


def _at_each(
    portfolio: Portfolio, s: np.ndarray, bracket: Callable[[HostBook, Reach], tuple[float, float]]
) -> Bounds:
    book = host_book_of(portfolio)
    lower, upper, is_open = sure_brackets(book, s)
    reaches = book.reaches(np.asarray(book.past(s))[is_open])
    for reach in reaches:
        reach.check()
    for at, reach in zip(map(tuple, np.argwhere(is_open)), reaches, strict=True):
        lower[at], upper[at] = bracket(book, reach)
    return Bounds(lower[()], upper[()], None)


def _by_the_papers_grid(
    portfolio: Portfolio, s: np.ndarray, rtol: float, bar: Progress, reason: str
) -> Bounds:
    n, m, before = len(portfolio.marginals), 1, np.inf
    has_atoms = book_of(portfolio).risks.sum_has_atoms
    while True:
        lattice = Lattice(n, m, portfolio.survival)
        seconds = lattice.cells() * cell_seconds(portfolio.copula, lattice)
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
        widest = np.max((upper - lower) / np.maximum(upper, 1e-300))
        if widest > 0.9 * before and has_atoms:
            raise ValueError(
                f"rtol = {rtol:g} is out of reach for the bounds: S has an atom at s or very near "
                f"it, which the paper's grid cannot place, and a convolution does not apply, since "
                f"{reason}. Move s a little, give m, or use jt.tail_probability."
            )
        before = widest if lattice.steps >= _FINE else np.inf
        m += 1 if has_atoms else max(math.floor(math.log(widest / rtol, n)), 1)
