"""Which values of the frailty matter."""

import math
from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.book.precision import SMALLEST_PROBABILITY
from jaxtail.generators.frailty import Rule
from jaxtail.lattice.convolution.cells import Cells
from jaxtail.lattice.convolution.sums import BLOCK, LANES, total_of, with_copies

_ENOUGH_SCOUTS = 8
_MOST_DEPTH = 640.0


class Dropped(NamedTuple):
    """About how much probability the values that were left out can account for."""

    top: float
    by_cell: np.ndarray
    """From the middle of each of the scouts' cells to that of the next."""

    def at(self, budgets: np.ndarray) -> np.ndarray:
        return self.by_cell[_cell_below(budgets, self.top, len(self.by_cell))]


class Nodes(NamedTuple):
    """Values of the frailty in rows of `LANES`, in the order in which the risks grow."""

    log_v: np.ndarray
    weights: np.ndarray
    dropped: Dropped

    @property
    def used(self) -> int:
        """How many there are, without those that fill up the last row."""
        return int(np.count_nonzero(self.weights))

    @staticmethod
    def in_rows(log_v: np.ndarray, weights: np.ndarray, dropped: Dropped) -> "Nodes":
        spare = -len(log_v) % LANES
        log_v, weights = np.append(log_v, [log_v[-1]] * spare), np.append(weights, [0.0] * spare)
        return Nodes(log_v.reshape(-1, LANES), weights.reshape(-1, LANES), dropped)


def frailty_step(n: int, rtol: float, rung: int) -> float:
    """The step of the frailty's rule on each rung of a ladder of lattices.

    Given V, a sum of n risks passes a threshold over no less than about 1/√n in log V. The step
    shrinks with the cells, so that the changes from rung to rung show its error too.
    """
    first = min(0.9, 2.4 / math.sqrt(n)) * min(math.sqrt(7 / -math.log(rtol)), 1.0)
    return first * 0.8 ** min(rung, 3) * 0.9 ** max(rung - 3, 0)


class Scouts:
    """The tail of the sum on a coarse lattice, at a few values of the frailty.

    That tail moves one way with the frailty, so they bracket it at every other value.
    """

    def __init__(self, book: HostBook, cells: Cells) -> None:
        self.book, self.cells, self._count = book, cells, cells.shape[1]
        # A *strength* is ±log V, so that the risks rise with it. The two ends are known.
        self._strengths = np.array([-np.inf, np.inf])
        # Each scout has the sum's tail by cell, and then the least tail of a risk at the top.
        self._tails = np.stack([np.zeros(self._count + 1), np.ones(self._count + 1)])

    @staticmethod
    def up_to(book: HostBook, top: float, atoms: np.ndarray | None = None) -> "Scouts":
        """On the coarsest lattice, whose panels also end at the excesses in `atoms`."""
        return Scouts(book, Cells.of(book, top, BLOCK, atoms))

    def nodes(
        self, step: float, span: np.ndarray, allowed: float, with_means: bool = False
    ) -> Nodes:
        """A rule that is off by at most `allowed` for the tail at the budgets in `span`.

        Weak values that add next to nothing are left out. Strong ones are merged once the sum is
        sure to be beyond those budgets, or `with_means`, once every risk is beyond the lattice.
        """
        strengths, weights = self._rule(step, allowed)
        above = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        top, count = self.cells.top, self._count
        near, far = _cell_below(np.array([span.min(), span.max()]), top, count)
        sure = np.full(count, count) if with_means else np.minimum(np.arange(count) + 1, count - 1)
        while True:
            weaker, stronger = self._neighbours(strengths)
            below = np.cumsum(weights * self._tails[stronger, near])
            beyond = above[1:] * (1 - self._tails[weaker, sure[far]])
            last = int(np.argmax(beyond <= allowed / 2))
            first = min(int(np.searchsorted(below, allowed / 2)), last)
            if not self._explore(strengths[first : last + 1]):
                break
        left_out = np.bincount(stronger[:first], weights[:first], len(self._tails))
        merged = above[last + 1] * (1 - self._tails[weaker[last], sure])
        beyond_rule = allowed / 100 if len(strengths) > 1 else 0.0
        dropped = Dropped(top, left_out @ self._tails[:, :count] + merged + beyond_rule)
        kept = np.append(weights[first:last], above[last])
        return Nodes.in_rows(-self.book.sign * strengths[first : last + 1], kept, dropped)

    def probability(self, budget: float, least: float) -> float:
        """Roughly P(S > s) at this budget, given a lower bound."""
        found = max(least, SMALLEST_PROBABILITY)
        cell = _cell_below(np.array(budget), self.cells.top, self._count)
        strengths, weights = self._rule(frailty_step(self.book.whole.size, 1e-3, 0), found)
        while True:
            weaker, stronger = self._neighbours(strengths)
            most, sure = self._tails[stronger, cell], self._tails[weaker, cell + 1]
            found = max(found, float(weights @ sure))
            doubt = np.flatnonzero(weights * (most - sure) > found / 10)
            if not (len(doubt) and self._explore(strengths[doubt[0] : doubt[-1] + 1])):
                return found

    def _rule(self, step: float, allowed: float) -> Rule:
        depth = float(np.clip(8 - np.log(allowed), 30.0, _MOST_DEPTH))
        log_v, weights = self.book.link._frailty_rule(step, depth)
        return Rule(-log_v[::-1], weights[::-1]) if self.book.survival else Rule(log_v, weights)

    def _neighbours(self, strengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest scouts on each side, whose tails bracket those at these values."""
        known = self._strengths
        return np.searchsorted(known, strengths, "right") - 1, np.searchsorted(known, strengths)

    def _explore(self, strengths: np.ndarray) -> bool:
        """Send more scouts among these values if too few are there, and say whether any went."""
        is_there = (self._strengths >= strengths[0]) & (self._strengths <= strengths[-1])
        if is_there.sum() >= min(_ENOUGH_SCOUTS, len(strengths)):
            return False
        chosen = strengths[np.linspace(0, len(strengths) - 1, LANES).round().astype(int)]
        risks = self.cells.tails(-self.book.sign * chosen[None], is_sharp=False)
        total = total_of(with_copies(risks, risks, self.book.counts - 1))
        tails = np.vstack([total[0], risks[:, 0, -1].min(0)]).T
        self._strengths, order = np.unique(np.append(self._strengths, chosen), return_index=True)
        self._tails = np.clip(np.vstack([self._tails, tails])[order], 0.0, 1.0)
        return True


def _cell_below(budgets: np.ndarray, top: float, count: int) -> np.ndarray:
    """The last of `count` cells whose middle is at most each budget."""
    return np.clip(np.floor(budgets / top * count - 0.5), 0, count - 1).astype(int)
