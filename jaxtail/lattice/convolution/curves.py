"""One pass over a lattice, and reading its result between the lattice's points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.estimates.levels import with_ties
from jaxtail.estimates.progress import Progress
from jaxtail.lattice.convolution.atoms import Atoms
from jaxtail.lattice.convolution.cells import Cells, integrals_of_atoms, on_lattice
from jaxtail.lattice.convolution.combs import ripple
from jaxtail.lattice.convolution.nodes import Dropped, Nodes
from jaxtail.lattice.convolution.stairs import Stairs
from jaxtail.lattice.convolution.sums import (
    LANES,
    add,
    all_but_one,
    convolve,
    masses_of,
    total_of,
    with_copies,
)
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.stencil import evaluate, local_polynomials

HEADROOM = 1.2
"""A lattice reaches this many times as far as it is read, which leaves room for the stencils."""

_STENCIL = 6
_CELLS_A_BATCH = 2**14

Mix = Callable[[np.ndarray], np.ndarray]
"""A linear map of the curves, on an array by curve, anything, and budget."""


class Curves(NamedTuple):
    """Falling functions of the budget, at the middles of the cells."""

    top: float
    rows: np.ndarray
    """P(S > s), and then perhaps E[min(excess, top); S > s] for each distinct risk."""
    stairs: Stairs
    """What the sum's atoms add to them. Only `crossing` counts it."""
    dropped: Dropped
    points: int
    """Cells times values of the frailty."""
    ripple: float
    """How far, in cells, teeth that the lattice hides may shift the curves."""

    @property
    def budgets(self) -> np.ndarray:
        count = self.rows.shape[1]
        return (np.arange(count) + 0.5) * (self.top / count)

    def at(self, budgets: np.ndarray) -> np.ndarray:
        """By row and budget."""
        cell, place = self._locate(budgets)
        logs = np.log(np.maximum(self.rows, TINY))
        value = evaluate(local_polynomials(logs, cell, _STENCIL), place[None])
        # Beside a point at which the lattice has failed, a polynomial could give anything.
        return np.exp(np.minimum(np.maximum(value, logs[:, cell + 1]), logs[:, cell]))

    def roughness(self, budgets: np.ndarray, mix: Mix) -> np.ndarray:
        """The error that a feature of about a cell's size, or less, may leave in `mix(at)`.

        Every lattice smooths a sharp step in the same way, so they agree about it however wrong.
        """
        cell, place = self._locate(budgets)
        fourths = np.diff(self.rows[:, :-2], 4)
        near = np.clip(cell[None] + np.arange(-3, 1)[:, None], 0, fourths.shape[1] - 1)
        # Where a curve drops to about 0, its logarithm is no polynomial.
        plain = evaluate(local_polynomials(self.rows, cell, _STENCIL), place[None])
        hidden = self.ripple * (self.rows[:, cell] - self.rows[:, cell + 1])
        others = np.stack([plain - self.at(budgets), hidden], 1)
        return np.abs(mix(fourths[:, near])).max(1) / 6 + np.abs(mix(others)).sum(1)

    def density(self, budgets: np.ndarray) -> np.ndarray:
        """That of S, on average over the cell about each budget."""
        cell, tails = self._locate(budgets)[0], self.rows[0]
        return np.maximum(tails[cell] - tails[cell + 1], TINY) * (len(tails) / self.top)

    def means_at(self, budgets: np.ndarray) -> np.ndarray:
        """Each risk's mean excess given S: on the atom at each budget, or else near it."""
        cell, on = self._locate(budgets)[0], self.stairs.on(budgets)
        masses = np.where(on[0] > 0, on, self.rows[:, cell - 2] - self.rows[:, cell + 3])
        return np.clip(masses[1:] / np.where(masses[0] > 0, masses[0], np.inf), 0.0, budgets)

    def crossing(self, tails: np.ndarray) -> np.ndarray:
        """The budgets at which P(S > s) falls to these; infinite if too near the top."""
        atoms, onward, greatest = self.stairs
        if not len(atoms):
            return self._smooth_crossing(tails)
        # By bisection, the first atom beyond which no more than the tail is left.
        tails = np.asarray(with_ties(tails))
        low, high = np.zeros(len(tails), int), np.full(len(tails), len(atoms))
        while (is_open := low < high).any():
            middle = np.minimum((low + high) // 2, len(atoms) - 1)
            is_past = self.at(atoms[middle])[0] + onward[0, middle + 1] <= tails
            high = np.where(is_open & is_past, middle, high)
            low = np.where(is_open & ~is_past, middle + 1, low)
        before, atom = np.concatenate([[0.0], atoms, [np.inf]])[np.stack([low, low + 1])]
        is_on_atom = self.at(atom)[0] + onward[0, low] > tails
        between = np.clip(self._smooth_crossing(tails - onward[0, low]), before, atom)
        budgets = np.minimum(np.where(is_on_atom, atom, between), greatest)
        return np.where(budgets > self.budgets[-_STENCIL], np.inf, budgets)

    def _smooth_crossing(self, tails: np.ndarray) -> np.ndarray:
        logs, targets = np.log(np.maximum(self.rows[0], TINY)), np.log(np.maximum(tails, 2 * TINY))
        # The last crossing counts, since far out the first cells are swamped by negative masses.
        last = np.searchsorted(-np.maximum.accumulate(logs[-3::-1])[::-1], -targets) - 1
        cell = self._within(last)
        powers = local_polynomials(logs, cell, _STENCIL)
        slopes, place = powers[1:] * np.arange(1.0, _STENCIL)[:, None], np.full(len(cell), 0.5)
        for _ in range(6):
            slope = np.minimum(evaluate(slopes, place), -TINY)
            place = np.clip(place - (evaluate(powers, place) - targets) / slope, 0.0, 1.0)
        budgets = (np.where(last < cell, last + 1.0, cell + place) + 0.5) * self.top / len(logs)
        return np.where(last > cell, np.inf, budgets)

    def _locate(self, budgets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = np.minimum(budgets / self.top, 1.0) * self.rows.shape[1] - 0.5
        cell = self._within(np.floor(position).astype(int))
        return cell, np.clip(position - cell, 0.0, 1.0)

    def _within(self, cell: np.ndarray) -> np.ndarray:
        """The first value of a curve, and its last two, are not sharp."""
        return np.clip(cell, _STENCIL // 2, self.rows.shape[1] - _STENCIL // 2 - 3)


def curves_of(
    book: HostBook,
    cells: Cells,
    nodes: Nodes,
    bar: Progress,
    *,
    atoms: Atoms | None = None,
    with_means: bool = False,
    is_sharp: bool = True,
) -> Curves:
    top, (risks, count) = cells.top, cells.shape
    rows, batch = (
        np.zeros((1 + with_means * risks, count)),
        max(_CELLS_A_BATCH // (risks * count), 1),
    )
    bar.expect(nodes.log_v.size * count)
    for start in range(0, len(nodes.log_v), batch):
        log_v, weights = nodes.log_v[start : start + batch], nodes.weights[start : start + batch]
        rows += _mixed(book, cells.tails(log_v, is_sharp), weights, top, with_means)
        if atoms and atoms.totals.values[-1] > 0:
            tails, chance = _smoothed(book, atoms, cells, log_v, is_sharp)
            rows -= _mixed(book, tails, weights * chance, top, with_means)
        bar.advance(len(log_v) * LANES * count)
    if is_sharp:
        # A sum of masses is a midpoint rule for the tail, and this is its leading error.
        rows[:, 1:-1] += np.diff(rows, 2) / 24
    stairs = Stairs.of(np.zeros(0), np.zeros((len(rows), 0)))
    if atoms:
        stairs = _stairs(book, atoms, nodes, with_means)
    teeth = ripple(book, top / count, atoms.least_mass if atoms else np.inf)
    return Curves(top, rows, stairs, nodes.dropped, nodes.used * count, teeth)


def _mixed(
    book: HostBook, tails: np.ndarray, weights: np.ndarray, top: float, with_means: bool
) -> np.ndarray:
    """The curves given each value of the frailty, summed with these weights."""
    groups = with_copies(tails, tails, book.counts - 1)
    given = _with_means(book, tails, groups, top) if with_means else total_of(groups)[None]
    return (given @ weights[None, :, :, None]).sum((1, 3))


def _smoothed(
    book: HostBook, atoms: Atoms, cells: Cells, log_v: np.ndarray, is_sharp: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`Cells.tails` given that every risk is on an atom, and the probability of that."""
    count, (chances, chance) = cells.shape[1], atoms.given(book, log_v.ravel())
    by_risk = zip(atoms.totals.excess, chances, strict=True)
    sums = np.stack([integrals_of_atoms(x * (count / cells.top), p, count) for x, p in by_risk], 1)
    tails, spread = sums.reshape(*sums.shape[:3], *log_v.shape).swapaxes(2, 3)
    return on_lattice(tails, spread, is_sharp), chance.reshape(log_v.shape)


def _stairs(book: HostBook, atoms: Atoms, nodes: Nodes, with_means: bool) -> Stairs:
    totals = atoms.totals
    masses = np.zeros((1 + with_means * book.size, len(totals.values)))
    for chances, weights in atoms.by_node(book, nodes):
        masses[0] += totals.masses(chances, weights)
        for row in range(len(masses) - 1):
            masses[1 + row] += totals.means(chances, weights, row)
    (least, greatest), last = book.support(), totals.values[-1]
    return Stairs.of(totals.values, masses, last if book.past(least + last) >= greatest else np.inf)


def _with_means(book: HostBook, tails: np.ndarray, groups: np.ndarray, top: float) -> np.ndarray:
    others = with_copies(all_but_one(groups), tails, book.counts - 1)
    count = tails.shape[2]
    moments = masses_of(tails) * (np.arange(count) * (top / count))[:, None]
    means = convolve(others, moments) + top * tails[:, :, -1:]
    # A risk that is beyond the budget needs no help from the others.
    means[:, :, :-1] += np.cumsum(moments[:, :, :0:-1], 2)[:, :, ::-1]
    return np.concatenate([add(others[:1], tails[:1]), means])
