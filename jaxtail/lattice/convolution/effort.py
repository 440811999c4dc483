"""What a lattice costs, and when to give up. Fixed figures keep that repeatable."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook

_MOST_CELLS = 2**14
MOST_CELLS_IN_ALL = 2**18
"""Over all the distinct risks. It bounds the memory."""

_PANEL_SECONDS = 4e-7
_CELL_SECONDS = 3e-8
_TERM_SECONDS = 7e-11
_BEST_GAIN = 20.0
"""The most by which one doubling can be hoped to divide the error."""


class GaveUp(Exception):
    """The lattice cannot answer, or not cheaply while simulation is there to take over."""


class Effort(NamedTuple):
    """How long one lattice may take, in rough seconds of one CPU core."""

    seconds: float
    has_fallback: bool

    @staticmethod
    def before_simulating(rtol: float, with_means: bool) -> "Effort":
        """About what the simulation would take, whose cost soars as rtol falls."""
        return Effort(min((3.0 if with_means else 0.8) * max(1e-3 / rtol, 1.0), 20.0), True)

    def allows(self, book: HostBook, cells: int, nodes: int, with_means: bool) -> bool:
        fits = cells <= min(_MOST_CELLS, MOST_CELLS_IN_ALL // book.size)
        return fits and seconds_for(book, cells, nodes, with_means) <= self.seconds

    def doublings_ahead(self, miss: float) -> int:
        """Those that must be affordable to go on, when the error is so many times too large."""
        return 1 + sum(self.has_fallback and miss > _BEST_GAIN**k for k in (1, 2))


ALL_OUT = Effort(30.0, False)


def seconds_for(book: HostBook, cells: int, nodes: int, with_means: bool) -> float:
    sums = count_sums(book) * (4 if with_means else 1)
    # The panels that follow the frailty add to those of the cells.
    panels = book.size * (cells + nodes / 3)
    one_sum = cells * (_CELL_SECONDS / 3 + cells * _TERM_SECONDS)
    return panels * _PANEL_SECONDS + nodes * (panels * _CELL_SECONDS + sums * one_sum)


def count_sums(book: HostBook) -> float:
    """About how many sums of two it takes to add all the risks."""
    return book.size - 1 + 1.5 * float(np.log2(book.counts).sum())


def check_range(budget: float) -> None:
    if not 1e-280 < budget < 1e300:
        raise GaveUp("its lattice would reach the end of float64's range")
