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
from jaxtail.numerics.compiling import HOST_KERNEL, barrier, compiled
from jaxtail.numerics.dispatch import add_at, sums_by
from jaxtail.numerics.float64 import SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, Real, once_per_instance, xp
from jaxtail.portfolio.book import ConditionalTails
from jaxtail.portfolio.host import HostBook
from jaxtail.portfolio.parts import Split

GAUSS_POINTS, GAUSS_WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 3)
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
        step = truncation / size
        quantiles = _quantiles(book)[:, :: _QUANTILES // quantile_count(size)] / step
        points = [part.places[part.places < truncation] for part in book.risks.breakpoints()]
        points = in_rows([part[: _POINTS_A_CELL * size] for part in points])
        breaks = np.column_stack([book.risks.kinks, book.risks.width, points]) / step
        breaks = breaks[:, ((breaks > 0) & (breaks < size)).any(0)]
        breaks = breaks if more is None else np.column_stack([breaks, more / step])
        return Grid(truncation, size, panel_edges(size, quantiles, breaks))

    def points(self) -> np.ndarray:
        """The shifted losses at which the quadrature looks, by risk, panel and point."""
        left, width = self.edges[:, :-1, None], np.diff(self.edges)[:, :, None]
        return (left + width * GAUSS_POINTS) * (self.truncation / self.size)


def quantile_count(size: int) -> int:
    return min(size // 4, _QUANTILES)


def bulk_cum_hazards(count: int) -> np.ndarray:
    """Those of the quantiles at which panels end, beyond any atom at the risk's lower end."""
    return np.logaddexp(0.0, 3 * np.sinh(2.5 * (2 * np.arange(count) / count - 1)))


def panel_edges(size: int, quantiles: Numeric, breaks: Numeric, start: Real = 0.0) -> Any:
    """By risk and in cells, from its quantiles at `bulk_cum_hazards` and its other breakpoints.

    Those are measured from its lower end, which is at `start`.
    """
    risks, count = quantiles.shape
    # Far out the first cell holds the whole body of the law, and a power tail beyond it. So
    # panels shrink geometrically from the fourth cell to well below the median.
    least = xp.clip(quantiles[:, count // 2, None], TINY, 1.0) * (8 / count) ** 2 / 30
    graded = 4 * (least / 4) ** ((np.arange(1, count + 1) / count) ** 1.5)[None]
    even = np.tile(np.arange(size + 1.0), (risks, 1))
    return xp.sort(
        xp.clip(
            xp.concatenate([even, start + xp.concatenate([graded, quantiles, breaks], 1)], 1),
            0.0,
            size,
        )
    )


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
    given: ConditionalTails
    latent: Any
    cum_hazards: Any
    """Both at the grid's points."""
    pieces: list[_Piece]

    @staticmethod
    def of(book: HostBook, grid: Grid) -> "Cells":
        latent = book.latent(cum_hazards := book.cum_hazard_of_shifted_loss(grid.points()))
        left, width = grid.edges[:, :-1], np.diff(grid.edges)
        rows = np.arange(len(left), dtype=np.int32)[:, None]
        used = (width > 0) & ~np.isin(rows, list(book.coupled))
        cells = (left.astype(np.int32) + grid.size * rows)[used]
        columns = np.column_stack([latent[used], left[used] % 1, width[used]])
        parts = []
        for k, part in enumerate(pieces(columns, _PANELS)):
            cell = cells[k * _PANELS : (k + 1) * _PANELS]
            within = np.pad(cell - cell[0], (0, _PANELS - len(cell)), "edge")
            parts.append(_Piece(part, int(cell[0]), within, -(-len(cell) // _BLOCK)))
        return Cells(grid, book.conditional_tails(), latent, cum_hazards, parts)

    def tails(self, nodes: np.ndarray, is_corrected: bool) -> Any:
        """By risk, row of `nodes`, cell and lane. See `discretise`."""
        risks, size = len(self.grid.edges), self.grid.size
        started = [
            (
                row,
                first,
                cell[-1] + 1,
                _integrals(part, cell, np.array(blocks), lanes, self.given.noise),
            )
            for row, lanes in enumerate(nodes)
            for part, first, cell, blocks in self.pieces
        ]
        sums = np.zeros((len(nodes), risks * size, 2, LANES))
        while started:
            row, first, used, integrals = started.pop()
            sums[row, first : first + used] += np.asarray(integrals)[:used]
        tails, added_variance = sums.reshape(-1, risks, size, 2, LANES).transpose(3, 1, 0, 2, 4)
        for row in self.given.couplings:
            given = self.given.of_row(row, None, self.cum_hazards[row], nodes.ravel())
            tails[row], added_variance[row] = self._over_cells(row, given[None], nodes.shape)[:, 0]
        return discretise(tails, added_variance, is_corrected)

    def tails_of_parts(self, row: int, split: Split, nodes: np.ndarray) -> np.ndarray:
        """The same by part, for a risk's law weighted with that part's share of it."""
        cum_hazards = self.cum_hazards[row].ravel()
        tails = np.append(np.exp(-cum_hazards), 0.0)
        masses, sums = -np.diff(tails), -np.diff(split.beyond(tails))
        is_clear = masses > 1e-9 * tails[:-1]
        shares = np.where(is_clear, sums / np.where(is_clear, masses, 1.0), split.at(cum_hazards))
        given = self.given.of_row(row, self.latent[row].ravel(), cum_hazards, nodes.ravel())
        given = -np.diff(given, axis=0, append=0.0)
        weighted = np.cumsum((shares[:, :, None] * given)[:, ::-1], 1)[:, ::-1]
        return discretise(*self._over_cells(row, weighted, nodes.shape), is_corrected=True)

    def _over_cells(self, row: int, tails: np.ndarray, nodes: tuple[int, ...]) -> np.ndarray:
        """`_integrals` in NumPy, for some tails at a row's points and at nodes of this shape."""
        edges = self.grid.edges[row]
        left, width = edges[:-1, None], np.diff(edges)[:, None]
        weights = width * GAUSS_WEIGHTS
        weights = np.stack([weights, weights * (1 - 2 * (left % 1 + width * GAUSS_POINTS))])
        tails = tails.reshape(len(tails), *weights.shape[1:], -1)
        by_panel = np.moveaxis(weights.swapaxes(0, 1)[None] @ tails, 2, 0)
        sums = np.add.reduceat(by_panel, np.searchsorted(edges, np.arange(self.grid.size)), 2)
        return sums.reshape(*sums.shape[:3], *nodes).swapaxes(2, 3)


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


def integrals_of_atoms(
    places: Numeric, masses: Numeric, count: int, rows: np.ndarray | None = None
) -> Any:
    """`_integrals` for atoms at these numbers of cells, whose masses have a last axis of nodes.

    They are by integral, row, cell and node. `rows` say which law each atom belongs to.
    """
    rows = np.zeros(len(places), int) if rows is None else rows
    cell, laws = xp.minimum(xp.floor(places), count - 1), rows.max(initial=0) + 1
    u = places - cell
    factors = xp.stack([u, u * (1 - u), np.ones(len(u))], 1)
    sums = sums_by(
        cell.astype(int) * laws + rows, factors[:, :, None] * masses[:, None], count * laws
    )
    means, variances, inside = xp.moveaxis(sums.reshape(count, laws, 3, -1), 2, 0)
    means = add_at(means, np.s_[:-1], xp.cumsum(inside[:0:-1], 0)[::-1])
    return xp.stack([means, variances]).swapaxes(1, 2)


def in_rows(parts: list[np.ndarray]) -> np.ndarray:
    """Vectors of any lengths, filled up with zeros."""
    width = max(map(len, parts))
    return np.stack([np.pad(part, (0, width - len(part))) for part in parts])


@once_per_instance
def _quantiles(book: HostBook) -> np.ndarray:
    """Of each risk's shifted loss, given that it has one."""
    at_lower = np.minimum(book.risks.at_lower, SAFE_CUM_HAZARD)
    return np.asarray(
        book.risks.shifted_loss(at_lower[:, None] + bulk_cum_hazards(_QUANTILES)[None])
    )


def compile_integrals(noise: IdiosyncraticNoise) -> None:
    cell = np.zeros(_PANELS, np.int32)
    _integrals(np.zeros((_PANELS, 5)), cell, np.array(0), np.zeros(LANES), noise)


@compiled(HOST_KERNEL)
def _integrals(
    columns: Numeric, cell: Numeric, blocks: Numeric, nodes: Numeric, noise: IdiosyncraticNoise
) -> Array:
    """Over each cell, with u the place in it: ∫ P(X > x) du, and E[u (1 - u)] = ∫ (1 - 2u) P du."""

    def add_block(block: Numeric, totals: Array) -> Array:
        part, at = (lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK) for x in (columns, cell))
        latent, start, width = part[:, :3], part[:, 3:4], part[:, 4:]
        tails = barrier(noise.tail(latent, nodes))
        weights = width * GAUSS_WEIGHTS[None]
        weights = barrier(
            jnp.stack([weights, weights * (1 - 2 * (start + width * GAUSS_POINTS[None]))], 1)
        )
        sums = sum(weights[:, :, k, None] * tails[:, None, k] for k in range(len(GAUSS_POINTS)))
        return totals.at[at].add(sums, indices_are_sorted=True, mode="promise_in_bounds")

    return lax.fori_loop(0, blocks, add_block, jnp.zeros((len(cell), 2, len(nodes))))
