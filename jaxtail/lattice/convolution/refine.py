"""Doubling a lattice until its answers settle."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.book.precision import SMALLEST_PROBABILITY
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.estimates.request import Request
from jaxtail.lattice.convolution.atoms import Atoms
from jaxtail.lattice.convolution.curves import HEADROOM
from jaxtail.lattice.convolution.doubling import Doubling
from jaxtail.lattice.convolution.effort import Effort, GaveUp
from jaxtail.lattice.convolution.readings import Goal, Ladder, Reader, Reading
from jaxtail.lattice.convolution.sums import BLOCK

_ASTRAY = 8
"""A value at risk that is this many times below the top gets a lattice of its own."""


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
    probability: Reading
    points: int


class _Room(NamedTuple):
    """The least `Reading.room`, as far as the lattices so far can tell."""

    trusted: float
    latest: float

    def seeing(self, reading: Reading) -> "_Room":
        # A lattice that is too coarse may give next to 0, so a large fall must be seen twice.
        seen = max(reading.room.min(), 1e-10 * SMALLEST_PROBABILITY)
        return _Room(np.clip(seen, 1e-3 * min(self), 10 * self.trusted), seen)


def refine(book: HostBook, goal: Goal, group: Group, request: Request, effort: Effort) -> Refined:
    """It takes three lattices to judge the error."""
    top, entries, budgets, least, own = group
    rtol, atoms = max(request.rtol, RESOLUTION), Atoms.of(book, top, goal.with_means)
    doubling = Doubling(book, top, atoms, rtol, goal.with_means)
    least_size = book.least_size() if goal.at_levels else 0.0
    if goal.at_levels:
        guess = 0.1 * np.minimum(entries, 1 - entries).min()
    else:
        guess = doubling.scouts.probability(budgets.max(), least)
    ladder: Ladder = []
    span, room = budgets, _Room(guess, guess)
    while True:
        count, nodes = doubling.count, doubling.nodes(span, room.trusted)
        work = nodes.log_v.size, goal.with_means
        if effort.has_fallback and not effort.allows(book, max(count, 4 * BLOCK), *work):
            raise GaveUp
        curves = doubling.curves(nodes, request.progress)
        ladder = [*ladder[-2:], curves]
        reader = Reader(book, ladder, own)
        reading = goal.read(reader, entries)
        if goal.at_levels:
            budgets = curves.crossing(entries)
            span = np.clip(np.append(budgets, group.budgets), top / _ASTRAY, top / HEADROOM)
        if len(ladder) == 3:
            sizes = np.maximum(np.abs(reading.value), least_size)
            misses = np.where(reading.error == 0, 0.0, reading.error / (rtol * sizes)).max(0)
            has_settled = (misses <= 1) & (budgets < np.inf)
            if atoms:
                # In the first cells a value at risk may seem to be on an atom, and so exact.
                has_settled &= ~is_astray(budgets, top)
            can_go_on = effort.allows(book, count << effort.doublings_ahead(misses.max()), *work)
            if has_settled.all() or not can_go_on or is_astray(budgets, top).any():
                probability = reader.probability(budgets)
                if goal.at_levels:
                    probability = probability._replace(value=entries[None])
                return Refined(reading, has_settled, budgets, probability, curves.points)
        room = room.seeing(reading)


def is_astray(budgets: np.ndarray, top: float) -> np.ndarray:
    """Whether each value at risk turned out to need a lattice with another top."""
    return (budgets == np.inf) | (budgets < top / _ASTRAY)
