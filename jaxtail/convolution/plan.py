"""Step one of the convolution: every choice that depends on the book's values.

A `Plan` fixes one lattice: its truncation point, cells and panels, and the nodes of the factor. The
error is judged by comparing lattices, so a `Planner` gives a sequence of them, each with twice the
cells of the last. All of it runs on the host.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.cells import Cells, Grid, in_rows
from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.nodes import Nodes, PilotNodes, factor_step
from jaxtail.convolution.periodicity import unresolved_shift
from jaxtail.convolution.sums import FFT_ROUNDING, LANES
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Real
from jaxtail.portfolio.host import HostBook

HEADROOM = 1.2
"""A lattice reaches this many times as far as it is read, which leaves room to interpolate."""
_MANY_NODES = 96
"""Beyond this it pays to run the pilot again on a finer lattice, which spreads the sum less."""
PANEL_STEPS = 2.0
"""The most that the latent coordinate moves across a panel, in steps of one risk's rule."""
_DROPPED_SHARE = 0.01
"""Of the error that is allowed, what may go to nodes that are left out."""


class Plan(NamedTuple):
    """One lattice, and the nodes of the factor at which the risks are added on it."""

    grid: Grid
    nodes: Nodes
    counts: np.ndarray
    """How many risks have each of the grid's distinct laws."""
    discrete: DiscretePart | None = None
    with_means: bool = False
    """Whether to evaluate each risk's mean on the event S > s, as well as its probability."""
    is_corrected: bool = True
    """Whether the cells are moment-corrected. If not, errors are larger but no mass is negative."""
    unresolved_shift: float = 0.0
    """How far, in cells, periodicity that the lattice misses may shift the curves."""
    greatest: Real = np.inf
    """The last atom of the discrete part, if the sum never passes that."""
    by_transform: bool = False
    """Whether to add by FFT, which loses the far tail but runs and compiles sooner."""


class Planner:
    """The plans for one truncation point, from the coarsest lattice up."""

    def __init__(
        self,
        book: HostBook,
        truncation: float,
        discrete: DiscretePart | None,
        rtol: float,
        with_means: bool,
        effort: "Effort",
    ) -> None:
        self.book, self.discrete, self.rtol, self.with_means = book, discrete, rtol, with_means
        self.effort = effort
        self._atoms = in_rows(discrete.sums.shifted_loss) if discrete else np.zeros((book.size, 0))
        self.pilot = PilotNodes.up_to(book, truncation, self._atoms)
        self.cells = self.pilot.cells
        """The book on the latest grid, from which the next is planned."""
        self._doublings, self._nodes_used, self._may_transform = 0, 0, False

    def next(self, span: np.ndarray, probability: float) -> Plan:
        """For a probability of about this size, at the shifted thresholds in `span`."""
        book, discrete = self.book, self.discrete
        if self._doublings > 1 and self._nodes_used > _MANY_NODES:
            self.pilot = PilotNodes(book, self.cells)
        step = factor_step(book.whole.size, self.rtol, self._doublings, self.effort.step_ratio)
        allowed = _DROPPED_SHARE * self.rtol * probability
        nodes = self.pilot.nodes(step, span, allowed, self.with_means)
        if self._doublings:
            self.cells = Cells.of(book, self._doubled_grid(nodes.values))
        self._doublings, self._nodes_used = self._doublings + 1, nodes.used
        grid, greatest = self.cells.grid, np.inf
        start, end = book.support()
        if discrete and book.above_ties(start + discrete.sums.values[-1]) >= end:
            greatest = discrete.sums.values[-1]
        least_mass = discrete.least_mass if discrete else np.inf
        shift = unresolved_shift(book, grid.truncation / grid.size, least_mass)
        plan = Plan(grid, nodes, book.counts, discrete, self.with_means, True, shift, greatest)
        rounding = FFT_ROUNDING * book.whole.size
        self._may_transform = self.effort.may_transform and rounding < allowed
        if not self._is_by_transform(grid.size) and grid.size <= _MOST_DIRECT_CELLS:
            return plan
        dropped = nodes.dropped._replace(by_cell=nodes.dropped.by_cell + rounding)
        return plan._replace(nodes=nodes._replace(dropped=dropped), by_transform=True)

    def affords(self, cells: int) -> bool:
        """Whether the effort allows a lattice of this size, with as many nodes as the latest."""
        by_transform, effort = self._is_by_transform(cells), self.effort
        most = effort.most_cells if by_transform else min(effort.most_cells, _MOST_DIRECT_CELLS)
        nodes = LANES * math.ceil(self._nodes_used / LANES)
        seconds = seconds_for(self.book, cells, nodes, self.with_means, by_transform)
        return cells <= min(most, MOST_CELLS_IN_ALL // self.book.size) and seconds <= effort.seconds

    def _is_by_transform(self, cells: int) -> bool:
        return self._may_transform and cells >= _FEWEST_CELLS_BY_TRANSFORM

    def _doubled_grid(self, nodes: np.ndarray) -> Grid:
        """Its panels resolve each risk's law given any of these nodes.

        That law spans a few units of the latent coordinate, which under strong dependence is a
        small part of a cell.
        """
        book, (grid, given, latent, *_) = self.book, self.cells
        spacing = PANEL_STEPS * factor_step(1, self.rtol, self._doublings)
        ends = np.add(given.noise.bulk(), [nodes.min(), nodes.max()])
        low, high = np.clip(ends, latent.min(), latent.max())
        if (high - low) / spacing * book.size > MOST_CELLS_IN_ALL:
            raise GaveUp("the dependence is too strong for so many distinct risks")
        wanted, log_points = np.arange(low, high, spacing), np.log(np.maximum(grid.points(), TINY))
        more = [
            np.interp(wanted, z.ravel(), x.ravel()) for z, x in zip(latent, log_points, strict=True)
        ]
        return Grid.of(book, grid.truncation, 2 * grid.size, np.hstack([np.exp(more), self._atoms]))


# What a lattice costs, and when to give up. Fixed figures, and no clock, keep that repeatable.

_FEWEST_CELLS_BY_TRANSFORM, _MOST_DIRECT_CELLS = 2**10, 2**14
MOST_CELLS_IN_ALL = 2**18
"""Over all the distinct risks. It bounds the memory."""

_PANEL_SECONDS = 4e-7
_CELL_SECONDS = 3e-8
_TERM_SECONDS = 7e-11
_FFT_SECONDS = 3e-8
_BEST_GAIN = 20.0
"""The most by which one doubling can be hoped to divide the error: fourth order, with a margin."""


class GaveUp(Exception):
    """The lattice cannot answer, or not cheaply while simulation is there to take over."""


class Effort(NamedTuple):
    """How long one lattice may take, in rough seconds of one CPU core."""

    seconds: float
    has_fallback: bool = False
    may_transform: bool = False
    """Whether long lattices may be added by FFT, where its rounding is negligible."""
    most_cells: int = _MOST_DIRECT_CELLS
    step_ratio: float = 0.8
    """See `factor_step`."""

    def doublings_ahead(self, error_ratio: float) -> int:
        """Those that must be affordable to go on, when the error is so many times too large."""
        return 1 + sum(self.has_fallback and error_ratio > _BEST_GAIN**k for k in (1, 2))


MAX_EFFORT = Effort(30.0, may_transform=True, most_cells=2**16)


def seconds_for(
    book: HostBook, cells: int, nodes: int, with_means: bool, by_transform: bool = False
) -> float:
    sums = count_sums(book) * (4 if with_means else 1)
    # The panels that follow the factor add to those of the cells.
    panels = book.size * (cells + nodes / 3)
    a_cell = _CELL_SECONDS / 3 + (_FFT_SECONDS if by_transform else cells * _TERM_SECONDS)
    return panels * _PANEL_SECONDS + nodes * (panels * _CELL_SECONDS + sums * cells * a_cell)


def count_sums(book: HostBook) -> float:
    """About how many sums of two it takes to add all the risks."""
    return book.size - 1 + 1.5 * float(np.log2(book.counts).sum())


def check_truncation(shifted_s: float) -> None:
    if not 1e-280 < shifted_s < 1e300:
        raise GaveUp("its lattice would reach the end of float64's range")
