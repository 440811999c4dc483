"""Doubling a lattice until its answers settle."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.book.precision import SMALLEST_PROBABILITY
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.estimates.request import Request
from jaxtail.lattice.convolution.cells import Cells
from jaxtail.lattice.convolution.curves import curves_of
from jaxtail.lattice.convolution.effort import Effort, GaveUp
from jaxtail.lattice.convolution.nodes import Scouts, frailty_step
from jaxtail.lattice.convolution.readings import Goal, Ladder, Reader, Reading
from jaxtail.lattice.convolution.sums import BLOCK

_DROPPED_SHARE = 0.01
"""Of the error that is allowed, what may go to values of the frailty that are left out."""


class Group(NamedTuple):
    """Thresholds or levels that share their lattices."""

    top: float
    entries: np.ndarray
    """Budgets, or for levels the probabilities beyond them."""
    budgets: np.ndarray
    """For levels these are rough."""
    least: float
    """A lower bound on the smallest probability."""
    own: np.ndarray
    """Each distinct risk's mean beyond the top, if the goal has means."""


class Refined(NamedTuple):
    reading: Reading
    has_settled: np.ndarray
    budgets: np.ndarray
    """Infinite for a level that turned out to be beyond the lattice."""
    probabilities: np.ndarray
    points: int


def refine(book: HostBook, goal: Goal, group: Group, request: Request, effort: Effort) -> Refined:
    top, entries, budgets, least, own = group
    rtol, scouts = max(request.rtol, RESOLUTION), Scouts(book, top)
    low, high = budgets.min(), np.inf if goal.with_means else budgets.max()
    if goal.at_levels:
        room = 0.1 * np.minimum(entries, 1 - entries).min()
    else:
        room = scouts.probability(budgets.max(), least)
    ladder: Ladder = []
    cells, rung = scouts.cells, 0
    while True:
        step = frailty_step(book.whole.size, rtol, rung)
        nodes = scouts.nodes(step, low, high, _DROPPED_SHARE * rtol * room)
        is_affordable = effort.allows(
            book, max(BLOCK << rung, 4 * BLOCK), nodes.log_v.size, goal.with_means
        )
        if effort.has_fallback and not is_affordable:
            raise GaveUp
        curves = curves_of(book, cells, top, nodes, request.progress, with_means=goal.with_means)
        ladder = [*ladder[-2:], curves]
        reading = goal.read(Reader(book, ladder, own), entries)
        value, error, sensitivity = reading
        shortfalls = (error / (rtol * np.abs(value))).max(0)
        if goal.at_levels:
            budgets = curves.crossing(entries)
        rung += 1
        if rung >= 3:
            has_settled = (shortfalls <= 1) & (budgets < np.inf)
            ahead = effort.doublings_ahead(max(shortfalls.max(), 1.01))
            can_go_on = effort.allows(
                book, cells.shape[1] << ahead, nodes.log_v.size, goal.with_means
            )
            if has_settled.all() or not can_go_on or is_astray(budgets, top).any():
                probabilities = entries if goal.at_levels else curves.at(budgets)[0]
                return Refined(reading, has_settled, budgets, probabilities, curves.points)
        # A lattice that is too coarse may give 0, which must not bring in every value there is.
        room = float(np.clip((np.abs(value) / sensitivity).min(), 1e-3 * room, 10 * room))
        room = max(room, 1e-10 * SMALLEST_PROBABILITY)
        cells = Cells.of(book, top, BLOCK << rung)


def is_astray(budgets: np.ndarray, top: float) -> np.ndarray:
    """Whether each value at risk turned out to need a lattice with another top."""
    return (budgets == np.inf) | (budgets < top / 8)
