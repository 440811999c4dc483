"""From each risk's law given the factor to its tail on a lattice.

The lattice runs in equal cells from 0 to a truncation point, in shifted losses. A risk's tail in a
cell is its mean over that cell, by Gauss quadrature on panels that end wherever the tail has a
kink or changes quickly. `Grid` is the choice of those panels, and `Cells` is a book evaluated
there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.convolution.sums import LANES
from jaxtail.copulas.factor_model import IdiosyncraticNoise
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import KERNEL, barrier, compiled, loop_sizes
from jaxtail.numerics.dispatch import add_at
from jaxtail.numerics.float64 import SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, once_per_instance, to_host, xp
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.host import HostBook

_GAUSS_POINTS, _GAUSS_WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 3)
_PANELS, _BLOCK = 1024, 64
"""The panels that the kernel takes in one call, and in one step of its loop."""
_QUANTILES = 256
_POINTS_A_CELL = 8


class Grid(NamedTuple):
    truncation: float
    size: int
    """The number of cells."""
    edges: np.ndarray
    """By distinct risk, those of its panels, in cells. Some panels have no width."""

    @staticmethod
    def of(book: HostBook, truncation: float, size: int, more: np.ndarray | None = None) -> "Grid":
        """The panels also end at any `more` shifted losses.

        Their number grows with that of the cells, so that their error shows as the lattice is
        refined.
        """
        step, extra = truncation / size, min(size // 4, _QUANTILES)
        quantiles = _quantiles(book) / step
        # Far out the first cell holds the whole body of the law, and a power tail beyond it. So
        # panels shrink geometrically from the fourth cell to well below the median.
        least = np.clip(quantiles[:, _QUANTILES // 2, None], TINY, 1.0) * (8 / extra) ** 2 / 30
        graded = 4 * (least / 4) ** ((np.arange(1, extra + 1) / extra) ** 1.5)[None]
        points = [part.places[part.places < truncation] for part in book.risks.breakpoints()]
        points = in_rows([part[: _POINTS_A_CELL * size] for part in points])
        breaks = np.column_stack([book.risks.kinks, book.risks.width, points]) / step
        breaks = breaks[:, ((breaks > 0) & (breaks < size)).any(0)]
        even = np.tile(np.arange(size + 1.0), (book.size, 1))
        edges = [even, graded, quantiles[:, :: _QUANTILES // extra], breaks]
        edges += [] if more is None else [more / step]
        return Grid(truncation, size, np.sort(np.minimum(np.column_stack(edges), size)))

    def points(self) -> np.ndarray:
        """The shifted losses at which the quadrature looks, by risk, panel and point."""
        left, width = self.edges[:, :-1, None], np.diff(self.edges)[:, :, None]
        return (left + width * _GAUSS_POINTS) * (self.truncation / self.size)


class _Piece(NamedTuple):
    """As many panels as the kernel takes, from one list of those of all the risks."""

    columns: Numeric
    """By panel: the latent coordinate at its points, its start within its cell, and its width."""
    first: int
    """The index of the first cell, counted over all the risks."""
    cell: np.ndarray
    """That of each panel, counted from the first."""
    blocks: int
    """How many hold panels, so that a small book pays for no more."""


class Cells(NamedTuple):
    grid: Grid
    noise: IdiosyncraticNoise
    latent: Any
    """At the grid's points."""
    pieces: list[_Piece]

    @staticmethod
    def of(book: Book, grid: Grid) -> "Cells":
        """The book may be traced."""
        latent = book.latent(book.cum_hazard_of_shifted_loss(grid.points()))
        left, width = grid.edges[:, :-1], np.diff(grid.edges)
        used, rows = width > 0, np.arange(len(left), dtype=np.int32)[:, None]
        cells = (left.astype(np.int32) + grid.size * rows)[used]
        columns = xp.column_stack([latent[used], left[used] % 1, width[used]])
        parts = []
        for k, part in enumerate(pieces(columns, _PANELS)):
            cell = cells[k * _PANELS : (k + 1) * _PANELS]
            within = np.pad(cell - cell[0], (0, _PANELS - len(cell)), "edge")
            parts.append(_Piece(part, int(cell[0]), within, -(-len(cell) // _BLOCK)))
        return Cells(grid, book.factor_model.noise, latent, parts)

    def tails(self, nodes: np.ndarray, is_corrected: bool) -> Any:
        """By risk, row of `nodes`, cell and lane. See `discretise`."""
        risks, size = len(self.grid.edges), self.grid.size
        started = [
            (
                row,
                first,
                cell[-1] + 1,
                _integrals(part, cell, loop_sizes(blocks, part), lanes, self.noise),
            )
            for row, lanes in enumerate(nodes)
            for part, first, cell, blocks in self.pieces
        ]
        sums = np.zeros((2, len(nodes), risks * size, LANES))
        while started:
            row, first, used, integrals = started.pop()
            integrals = to_host(integrals)[:used].transpose(1, 0, 2)
            sums = add_at(sums, np.s_[:, row, first : first + used], integrals)
        tails, added_variance = sums.reshape(2, len(nodes), risks, size, LANES).swapaxes(1, 2)
        return discretise(tails, added_variance, is_corrected)


def discretise(tails: Any, added_variance: Any, is_corrected: bool) -> Any:
    """Local moment matching, from the two `_integrals` over each cell; it overwrites `tails`.

    Each risk is split between its two nearest points of the lattice so as to keep its mean. That
    adds some variance, which the moment correction takes out again with small negative masses.
    """
    if is_corrected:
        # Half of a cell's variance is taken out at each of its ends, by a second difference.
        # None can be at 0, and none is at the last point, so that the mean beyond it stays exact.
        at_points = (added_variance[:, :, :-1] + added_variance[:, :, 1:]) / 4
        at_points = add_at(at_points, np.s_[:, :, 0], added_variance[:, :, 0] / 4)
        tails = add_at(add_at(tails, np.s_[:, :, :-1], at_points), np.s_[:, :, 1:], -at_points)
    # The copy is contiguous, as the kernel that adds risks wants.
    return tails.copy()


def integrals_of_atoms(places: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    """`_integrals` for atoms at these numbers of cells, whose masses have a last axis of nodes."""
    cell = np.minimum(places.astype(int), count - 1)
    u = places - cell
    sums = np.zeros((3, count, masses.shape[1]))
    for total, factor in zip(sums, (u, u * (1 - u), np.ones(len(u))), strict=True):
        np.add.at(total, cell, factor[:, None] * masses)
    sums[0, :-1] += np.cumsum(sums[2, :0:-1], 0)[::-1]
    return sums[:2]


def in_rows(parts: list[np.ndarray]) -> np.ndarray:
    """Vectors of any lengths, filled up with zeros."""
    width = max(map(len, parts))
    return np.stack([np.pad(part, (0, width - len(part))) for part in parts])


@once_per_instance
def _quantiles(book: HostBook) -> np.ndarray:
    """Of each risk's shifted loss, given that it has one."""
    logits = 3 * np.sinh(2.5 * (2 * np.arange(_QUANTILES) / _QUANTILES - 1))
    at_lower = np.minimum(book.risks.at_lower, SAFE_CUM_HAZARD)
    return np.asarray(book.risks.shifted_loss(at_lower[:, None] + np.logaddexp(0.0, logits)[None]))


@compiled(KERNEL)
def _integrals(
    columns: Numeric, cell: Numeric, blocks: Any, nodes: Numeric, noise: IdiosyncraticNoise
) -> Array:
    """Over each cell, with u the place in it: ∫ P(X > x) du, and E[u (1 - u)] = ∫ (1 - 2u) P du."""

    def add_block(block: Numeric, totals: Array) -> Array:
        part, at = (lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK) for x in (columns, cell))
        latent, start, width = part[:, :3], part[:, 3:4], part[:, 4:]
        tails = barrier(noise.tail(latent, nodes))
        weights = width * _GAUSS_WEIGHTS[None]
        weights = barrier(
            jnp.stack([weights, weights * (1 - 2 * (start + width * _GAUSS_POINTS[None]))], 1)
        )
        sums = sum(weights[:, :, k, None] * tails[:, None, k] for k in range(len(_GAUSS_POINTS)))
        return totals.at[at].add(sums, indices_are_sorted=True, mode="promise_in_bounds")

    return lax.fori_loop(0, blocks, add_block, jnp.zeros((len(cell), 2, len(nodes))))
