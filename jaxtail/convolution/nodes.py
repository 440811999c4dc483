"""Choosing the nodes of the factor at which the risks are added.

A quadrature rule for the factor spans hundreds of nodes far into the tail, and few of them matter
at one threshold. The tail of the sum rises with the factor, so its values at a few pilot nodes, on
a coarse lattice, bracket it at all the others.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxtail.convolution.cells import Cells, Grid
from jaxtail.convolution.sums import BLOCK, LANES, total_of, with_copies
from jaxtail.numerics.compiling import map_in_threads
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, SMALLEST_PROBABILITY
from jaxtail.numerics.tracing import Numeric, is_concrete, xp
from jaxtail.portfolio.host import HostBook

_ENOUGH_PILOT_NODES = 8
MOST_DEPTH = MAX_CUM_HAZARD - 50
"""-log of the least mass that a rule may be asked to reach."""


class Dropped(NamedTuple):
    """About how much probability the nodes that were left out can account for."""

    truncation: float
    by_cell: Any
    """From the middle of each of the pilot's cells to that of the next."""

    def at(self, shifted_s: Numeric) -> Any:
        return xp.take(self.by_cell, _cell_below(shifted_s, self.truncation, len(self.by_cell)))


class Nodes(NamedTuple):
    """Rising values of the factor, in rows of `LANES`."""

    values: Any
    weights: Any
    dropped: Dropped

    @property
    def used(self) -> int:
        """How many there are, without those that fill up the last row."""
        return int(np.count_nonzero(self.weights))

    def summed(
        self, function: Callable[[Any, Any], Any], batch: int = 1, in_threads: bool = False
    ) -> Any:
        """The sum of `function(values, weights)` over so many rows at a time, or one if traced."""
        rows = self.values, self.weights
        if is_concrete(rows):
            starts = range(0, len(self.values), batch)
            each = map_in_threads if in_threads else map
            return sum(each(lambda k: function(*(part[k : k + batch] for part in rows)), starts))
        # A derivative works each row out again, so that its memory does not grow with the nodes.
        of_row = jax.checkpoint(lambda row: function(row[0][None], row[1][None]))  # pyright: ignore[reportPrivateImportUsage]
        return lax.map(of_row, rows).sum(0)

    @staticmethod
    def in_rows(values: np.ndarray, weights: np.ndarray, dropped: Dropped) -> "Nodes":
        spare = 0, -len(values) % LANES
        values, weights = np.pad(values, spare, "edge"), np.pad(weights, spare)
        return Nodes(values.reshape(-1, LANES), weights.reshape(-1, LANES), dropped)


def factor_step(n: int, rtol: float, doublings: int, ratio: float = 0.8) -> float:
    """The step of the factor's rule, for a lattice that has been doubled so many times.

    A sum of n risks passes a threshold over no less than about 1/√n in the factor. The step
    shrinks with the cells, so that the change from one lattice to the next shows its error too.
    `ratio` is that of the first three doublings.
    """
    first = min(0.9, 2.4 / math.sqrt(n)) * min(math.sqrt(7 / -math.log(rtol)), 1.0)
    return first * ratio ** min(doublings, 3) * 0.9 ** max(doublings - 3, 0)


class PilotNodes:
    """The tail of the sum at the pilot nodes so far. It adds more as they are needed."""

    def __init__(self, book: HostBook, cells: Cells) -> None:
        self.book, self.cells, self._size = book, cells, cells.grid.size
        # The tail is known at the two ends of the factor's range.
        self._known = np.array([-np.inf, np.inf])
        # Each row has the sum's tail by cell, and then the least tail of a risk in the last cell.
        self._tails = np.stack([np.zeros(self._size + 1), np.ones(self._size + 1)])

    @staticmethod
    def up_to(book: HostBook, truncation: float, atoms: np.ndarray | None = None) -> "PilotNodes":
        """On the coarsest lattice, whose panels also end at the shifted losses in `atoms`."""
        return PilotNodes(book, Cells.of(book, Grid.of(book, truncation, BLOCK, atoms)))

    def nodes(
        self, step: float, span: np.ndarray, allowed: float, with_means: bool = False
    ) -> Nodes:
        """A rule that is off by at most `allowed` for the tail at the shifted thresholds in `span`.

        Low nodes that add next to nothing are left out. High ones are merged once the sum is sure
        to be beyond those thresholds, or `with_means`, once every risk is beyond the lattice. It is
        never sure to be beyond an infinite one.
        """
        values, weights = self._rule(step, allowed)
        above = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        truncation, size = self.cells.grid.truncation, self._size
        near, far = _cell_below(np.array([span.min(), span.max()]), truncation, size)
        sure = np.full(size, size) if with_means else np.minimum(np.arange(size) + 1, size - 1)
        while True:
            lower, higher = self._neighbours(values)
            below = np.cumsum(weights * self._tails[higher, near])
            unsure = 1 - self._tails * (span.max() < np.inf)
            beyond = above[1:] * unsure[lower, sure[far]]
            last = int(np.argmax(beyond <= allowed / 2))
            first = min(int(np.searchsorted(below, allowed / 2)), last)
            if not self._add_among(values[first : last + 1]):
                break
        left_out = np.bincount(higher[:first], weights[:first], len(self._tails))
        merged = above[last + 1] * unsure[lower[last], sure]
        beyond_rule = allowed / 100 if len(values) > 1 else 0.0
        dropped = Dropped(truncation, left_out @ self._tails[:, :size] + merged + beyond_rule)
        kept = np.append(weights[first:last], above[last])
        return Nodes.in_rows(values[first : last + 1], kept, dropped)

    def probability(self, shifted_s: float, least: float) -> float:
        """Roughly P(S > s) at this shifted threshold, given a lower bound."""
        found = max(least, SMALLEST_PROBABILITY)
        cell = _cell_below(np.array(shifted_s), self.cells.grid.truncation, self._size)
        values, weights = self._rule(factor_step(self.book.whole.size, 1e-3, 0), found)
        while True:
            lower, higher = self._neighbours(values)
            most, sure = self._tails[higher, cell], self._tails[lower, cell + 1]
            found = max(found, float(weights @ sure))
            loose = np.flatnonzero(weights * (most - sure) > found / 10)
            if not (len(loose) and self._add_among(values[loose[0] : loose[-1] + 1])):
                return found

    def _rule(self, step: float, allowed: float) -> tuple[np.ndarray, np.ndarray]:
        depth = float(np.clip(8 - np.log(allowed), 30.0, MOST_DEPTH))
        return self.book.factor_model.rule(step, depth)

    def _neighbours(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest pilot nodes on each side, whose tails bracket those at these values."""
        lower = np.searchsorted(self._known, values, "right") - 1
        return lower, np.searchsorted(self._known, values)

    def _add_among(self, values: np.ndarray) -> bool:
        """Add pilot nodes among these values if too few are there, and say whether it did."""
        is_there = (self._known >= values[0]) & (self._known <= values[-1])
        if is_there.sum() >= min(_ENOUGH_PILOT_NODES, len(values)):
            return False
        chosen = values[np.linspace(0, len(values) - 1, LANES).round().astype(int)]
        risks = self.cells.tails(chosen[None], is_corrected=False)
        total = total_of(with_copies(risks, risks, self.book.counts - 1))
        tails = np.vstack([total[0], risks[:, 0, -1].min(0)]).T
        self._known, order = np.unique(np.append(self._known, chosen), return_index=True)
        self._tails = np.clip(np.vstack([self._tails, tails])[order], 0.0, 1.0)
        return True


def _cell_below(shifted_s: Numeric, truncation: float, count: int) -> Any:
    """The last of `count` cells whose middle is at most each shifted threshold."""
    cells = xp.floor(shifted_s / truncation * count - 0.5)
    return xp.clip(cells, 0, count - 1).astype(int)
