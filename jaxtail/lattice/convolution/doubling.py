"""Lattices up to one top, each with twice the cells of the last."""

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.estimates.progress import Progress
from jaxtail.lattice.convolution.atoms import Atoms
from jaxtail.lattice.convolution.curves import Curves, curves_of
from jaxtail.lattice.convolution.nodes import Nodes, Scouts, frailty_step
from jaxtail.lattice.convolution.points import in_rows
from jaxtail.lattice.convolution.sums import BLOCK

_MANY_NODES = 96
"""Beyond this it pays to scout again on a finer lattice, which spreads the sum less."""

_PANEL_STEPS = 2.0
"""The most that log t moves across a panel, in steps of the rule for a single risk."""

_DROPPED_SHARE = 0.01
"""Of the error that is allowed, what may go to values of the frailty that are left out."""


class Doubling:
    """For each *rung*, call `nodes` and then `curves`."""

    def __init__(
        self, book: HostBook, top: float, atoms: Atoms | None, rtol: float, with_means: bool
    ) -> None:
        self.book, self.atoms, self.rtol, self.with_means = book, atoms, rtol, with_means
        self._edges = in_rows(atoms.totals.excess) if atoms else np.zeros((book.size, 0))
        self.scouts = Scouts.up_to(book, top, self._edges)
        self._cells, self._rung, self._used = self.scouts.cells, 0, 0

    @property
    def count(self) -> int:
        """The cells of the next lattice."""
        return BLOCK << self._rung

    def nodes(self, span: np.ndarray, room: float) -> Nodes:
        """Those that the next lattice needs, for a probability of this size at these budgets."""
        if self._rung > 1 and self._used > _MANY_NODES:
            self.scouts = Scouts(self.book, self._cells)
        step = frailty_step(self.book.whole.size, self.rtol, self._rung)
        return self.scouts.nodes(step, span, _DROPPED_SHARE * self.rtol * room, self.with_means)

    def curves(self, nodes: Nodes, bar: Progress) -> Curves:
        if self._rung:
            spacing = _PANEL_STEPS * frailty_step(1, self.rtol, self._rung)
            self._cells = self._cells.doubled(self.book, nodes.log_v, spacing, self._edges)
        self._rung, self._used = self._rung + 1, nodes.used
        return curves_of(
            self.book, self._cells, nodes, bar, atoms=self.atoms, with_means=self.with_means
        )
