"""The atoms of the sum, which it takes when every risk is on one of its own.

A lattice would smooth them. So they are listed with their exact places, and their smoothed copy
is taken out of the lattice's curves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.lattice.convolution.cells import tail_given
from jaxtail.lattice.convolution.nodes import Nodes, frailty_step
from jaxtail.lattice.convolution.points import Marks, marks_of

_MOST_ATOMS = 2**12
"""Of one risk, since each is the edge of a panel."""

_MOST_PAIRS = {True: 2**21, False: 2**17}
"""Of a partial sum and an atom, for independent risks or not."""

_FEW_PAIRS = 2**14

_LEAST_MASSES = 0.0, 1e-3, 0.05
"""Where the sums are too many, atoms that are lighter than these are left to the lattice."""


class _Addition(NamedTuple):
    """One more risk: each pair of a partial sum and an atom, in the order of their totals."""

    row: int
    sum: np.ndarray
    atom: np.ndarray
    firsts: np.ndarray
    """The first pair of each distinct total."""


class Totals(NamedTuple):
    """The distinct values of a sum of atoms, and how they come about."""

    values: np.ndarray
    """Rising. Those beyond the top count as at it."""
    additions: list[_Addition]
    excess: list[np.ndarray]
    """By row, the atoms."""

    @staticmethod
    def of(book: HostBook, excess: list[np.ndarray], top: float, most: float) -> "Totals | None":
        """None if that takes more than `most` pairs."""
        rows = [row for row, own in enumerate(excess) if len(own) > 1]
        fixed = book.counts @ [own[0] if len(own) == 1 else 0.0 for own in excess]
        values, additions = np.array([min(fixed, top)]), []
        for row in np.repeat(rows, book.counts[rows]).tolist():
            most -= len(values) * len(excess[row])
            if most < 0:
                return None
            totals = np.minimum(values[:, None] + excess[row][None], top).ravel()
            order = np.argsort(totals, kind="stable")
            totals = totals[order]
            firsts = np.flatnonzero(np.append(True, totals[1:] > book.past(totals[:-1])))
            additions.append(_Addition(row, *np.divmod(order, len(excess[row])), firsts))
            values = totals[firsts]
        return Totals(values, additions, excess)

    def masses(self, chances: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        """From each row's `chances` by atom and value of the frailty, which sum to 1."""
        masses = weights[None]
        for row, old, atom, firsts in self.additions:
            masses = np.add.reduceat(masses[old] * chances[row][atom], firsts)
        return masses.sum(1)

    def means(self, chances: list[np.ndarray], weights: np.ndarray, row: int) -> np.ndarray:
        """The masses, times the mean excess there of a risk in this row.

        Equal risks are alike, so the last one serves for all.
        """
        if len(self.excess[row]) == 1:
            return self.excess[row][0] * self.masses(chances, weights)
        last = max(k for k, addition in enumerate(self.additions) if addition.row == row)
        additions = list(self.additions)
        additions[last] = additions[last]._replace(row=len(chances))
        weighted = chances[row] * self.excess[row][:, None]
        return self._replace(additions=additions).masses([*chances, weighted], weights)


class Atoms(NamedTuple):
    """Those below the top of a lattice."""

    totals: Totals
    log_t: list[np.ndarray]
    """By row, on each side of each atom."""
    least_mass: float
    """Atoms that are no heavier may be left out."""

    @staticmethod
    def of(book: HostBook, top: float, with_means: bool, most: float = 0) -> "Atoms | None":
        """None if the sum has no atoms there, or they take too many pairs, or more than `most`."""
        if not book.risks.sum_has_atoms:
            return None
        most = most or most_pairs(book) / (1 + with_means * max(book.size - 2, 0) / 2)
        for least_mass in _LEAST_MASSES:
            marks = [own.atoms(top, least_mass) for own in marks_of(book)]
            if not all(0 < len(own.excess) <= _MOST_ATOMS for own in marks):
                continue
            if totals := Totals.of(book, [own.excess for own in marks], top, most):
                return Atoms(totals, _log_t(book, marks), least_mass)
        return None

    @staticmethod
    def furthest(book: HostBook, top: float) -> "Atoms | None":
        """From each risk's least atom, and the few that are most of its tail, however light."""
        marks = [own.atoms(top, 0.0) for own in marks_of(book)]
        few = int(_FEW_PAIRS ** (1 / book.whole.size)) - 1
        if not (few and all(len(own.excess) for own in marks)):
            return None
        marks = [own.where((np.arange(len(own.excess)) < few) | (own.excess == 0)) for own in marks]
        totals = Totals.of(book, [own.excess for own in marks], top, np.inf)
        return totals and Atoms(totals, _log_t(book, marks), np.inf)

    def given(self, book: HostBook, log_v: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """At a vector of log V: each row's chances given that it is on an atom, and P(all are)."""
        masses = [-np.diff(_tail(book, sides, log_v), axis=0)[0] for sides in self.log_t]
        sums = np.stack([own.sum(0) for own in masses])
        chances = [own / np.where(t > 0, t, 1.0)[None] for own, t in zip(masses, sums, strict=True)]
        return chances, (sums ** book.counts[:, None]).prod(0)

    def by_node(
        self, book: HostBook, nodes: Nodes
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """The arguments of `Totals.masses`, for a few values of the frailty at a time."""
        for log_v, weights in zip(nodes.log_v, nodes.weights, strict=True):
            chances, chance = self.given(book, log_v[weights > 0])
            yield chances, weights[weights > 0] * chance


def most_pairs(book: HostBook) -> int:
    return _MOST_PAIRS[len(book.link._frailty_rule(1.0, 30.0).weights) == 1]


def above_least(book: HostBook) -> tuple[float, float]:
    """The probability that some risk is above its lower end, and its error."""
    hazards = np.asarray(book.risks.at_lower)
    log_t, values = book.sign * np.asarray(book.level(hazards)), []
    for rung in (3, 6):
        step = frailty_step(book.whole.size, 1e-12, rung)
        log_v, weights = book.link._frailty_rule(step, min(40.0 + hazards.min(), 640.0))
        none_above = book.counts @ np.maximum(np.log1p(-_tail(book, log_t, log_v)), -1e300)
        values.append(float(-np.expm1(none_above) @ weights))
    return values[1], abs(values[1] - values[0])


def _log_t(book: HostBook, marks: list[Marks]) -> list[np.ndarray]:
    hazards = np.hstack([[own.before, own.after] for own in marks])
    ends = np.cumsum([len(own.excess) for own in marks])
    return np.split(book.sign * np.asarray(book.level(hazards)), ends[:-1], 1)


def _tail(book: HostBook, log_t: np.ndarray, log_v: np.ndarray) -> np.ndarray:
    return np.asarray(tail_given(log_t, log_v, np.array(book.survival)))
