"""Roughly where the values at risk lie, which decides the tops of their lattices."""

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.estimates.progress import Progress
from jaxtail.lattice.convolution.curves import HEADROOM, curves_of
from jaxtail.lattice.convolution.effort import check_range
from jaxtail.lattice.convolution.nodes import Scouts, frailty_step

_NEAREST = 1e-12


def quantile_bounds(book: HostBook, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on each budget under any copula, and between them its value for comonotone risks."""
    hazards = -np.log(np.stack([tails, tails / book.whole.size], 1))
    excess = np.asarray(book.risks.excess(np.tile(hazards, (book.size, 1, 1))))
    together, high = book.total(excess)[0].T
    return excess[:, :, 0].max(0), together, high


def locate(book: HostBook, tails: np.ndarray, bar: Progress) -> np.ndarray:
    """The budgets, from the largest down, on the coarsest lattice."""
    low, guesses, high = quantile_bounds(book, tails)
    # Zeros can leave comonotone risks with nothing at a level that their sum is above.
    guesses, low = np.where(guesses > 0, guesses, high), np.where(low > 0, low, _NEAREST * high)
    step, pending = frailty_step(book.whole.size, 1e-3, 0), np.ones(len(tails), bool)
    while pending.any():
        top = 1.3 * HEADROOM * guesses[pending].max()
        check_range(top)
        near = pending & (guesses > top / 8)
        scouts, room = Scouts.up_to(book, top), np.minimum(tails, 1 - tails)[near].min()
        nodes = scouts.nodes(step, np.array([top / 8, top / HEADROOM]), 0.01 * room)
        found = curves_of(book, scouts.cells, nodes, bar, is_sharp=False).crossing(tails[near])
        # So coarse a lattice spreads the sum, which matters least in its upper half.
        too_high, too_low = found < top / 2, found == np.inf
        # Each pass that misses narrows the bounds, so the search ends.
        low[near] = np.where(too_low, top / HEADROOM, low[near])
        high[near] = np.where(too_high, np.minimum(0.55 * top, high[near]), high[near])
        guesses[near] = np.clip(
            np.clip(found, top / 8, 2 * top), low[near], np.maximum(high, low)[near]
        )
        pending[near] = (too_high | too_low) & (high > 1.2 * low)[near]
    return guesses
