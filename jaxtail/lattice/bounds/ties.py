"""An atom of the sum at s, which would keep the two bounds apart however fine the lattice."""

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.lattice.convolution.atoms import Atoms, Totals, most_pairs
from jaxtail.lattice.convolution.nodes import Nodes
from jaxtail.lattice.convolution.points import marks_of


def middle_of_gap(book: HostBook, s: float) -> float:
    """If the risks are all atoms, the threshold with the same tail that is furthest from any."""
    marks, least = marks_of(book), float(book.support()[0])
    if not all(own.are_all_there_is() for own in marks):
        return s
    budget, atoms = s - least, [own.atoms(np.inf, 0.0).excess for own in marks]
    top = budget + max(np.diff(np.sort(own)).max(initial=0.0) for own in atoms)
    totals = Totals.of(book, [own[own < top] for own in atoms], top, 2**20)
    if not totals:
        return s
    values = np.append(totals.values, top)
    above = np.searchsorted(values, budget, "right")
    return least + float(values[above - 1] + values[above]) / 2


def unrounding(
    book: HostBook, atoms: Atoms, log_t: np.ndarray, budget: float, rule: Nodes
) -> np.ndarray:
    """What each end gains if the sum's atoms count where they are, and not where they round to.

    `log_t` is by row, at the end of each cell.
    """
    cells, exact = log_t.shape[1], atoms.totals
    places = [
        np.searchsorted(book.sign * edges, book.sign * sides.mean(0)).astype(float)
        for edges, sides in zip(log_t, atoms.log_t, strict=True)
    ]
    rounded, gains = Totals.of(book, places, cells, 8 * most_pairs(book)), np.zeros(2)
    if not rounded:
        return gains
    counts = rounded.values[None] > cells - np.array([[1], [book.whole.size]])
    for chances, weights in atoms.by_node(book, rule):
        gains += exact.masses(chances, weights) @ (exact.values > budget)
        gains -= counts @ rounded.masses(chances, weights)
    return gains
