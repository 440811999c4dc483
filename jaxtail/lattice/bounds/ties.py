"""An atom of the sum at s, which would keep the two bounds apart however fine the lattice."""

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.lattice.convolution.atoms import AtomSums, DiscretePart, most_pairs
from jaxtail.lattice.convolution.nodes import Nodes


def middle_of_gap(book: HostBook, s: float) -> float:
    """If the risks are all atoms, the threshold with the same tail that is furthest from any."""
    if not book.risks.are_discrete():
        return s
    least = float(book.support()[0])
    budget, atoms = s - least, [own.below(np.inf).places for own in book.risks.breakpoints()]
    top = budget + max(np.diff(np.sort(own)).max(initial=0.0) for own in atoms)
    totals = AtomSums.of(book, [own[own < top] for own in atoms], top, 2**20)
    if not totals:
        return s
    values = np.append(totals.values, top)
    above = np.searchsorted(values, budget, "right")
    return least + float(values[above - 1] + values[above]) / 2


def unrounding(
    book: HostBook, discrete: DiscretePart, latent: np.ndarray, budget: float, rule: Nodes
) -> np.ndarray:
    """What each end gains if the sum's atoms count where they are, and not where they round to.

    `latent` is by row, at the end of each cell.
    """
    cells, exact = latent.shape[1], discrete.sums
    places = [
        np.searchsorted(edges, sides.mean(0)).astype(float)
        for edges, sides in zip(latent, discrete.latent, strict=True)
    ]
    rounded, gains = AtomSums.of(book, places, cells, 8 * most_pairs(book)), np.zeros(2)
    if not rounded:
        return gains
    counts = rounded.values[None] > cells - np.array([[1], [book.whole.size]])
    for chances, weights in discrete.by_node(book.factor_model.noise, book.counts, rule):
        gains += exact.masses(chances, weights) @ (exact.values > budget)
        gains -= counts @ rounded.masses(chances, weights)
    return gains
