"""From each risk's law given the frailty to its tail on a lattice."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.book.host import HostBook
from jaxtail.lattice.convolution.effort import MOST_CELLS_IN_ALL, GaveUp
from jaxtail.lattice.convolution.points import in_rows, marks_of
from jaxtail.lattice.convolution.sums import LANES
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import KERNEL, compiled, held
from jaxtail.numerics.either import expm1
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, once_per_instance, xp

_NODES, _WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 3)
_PANELS, _BLOCK = 1024, 64
_QUANTILES = 256
_POINTS_A_CELL = 8


class Cells(NamedTuple):
    """A quadrature over every risk's cells, as panels of three points in one long list."""

    top: float
    shape: tuple[int, int]
    """The numbers of distinct risks, and of cells."""
    survival: bool
    points: np.ndarray
    """By risk, the excess at each point."""
    levels: np.ndarray
    parts: list["_Part"]
    """The list, in pieces of the kernel's size."""

    @staticmethod
    def of(book: HostBook, top: float, count: int, more: np.ndarray | None = None) -> "Cells":
        """`count` cells from 0 to `top`, with panels that also end at any `more` excesses."""
        edges = _edges(book, top / count, count, np.zeros((book.size, 0)) if more is None else more)
        left, width = edges[:, :-1], np.diff(edges)
        points = (left[:, :, None] + width[:, :, None] * _NODES) * (top / count)
        levels, used = np.asarray(book.level(book.hazard_of_excess(points))), width > 0
        cell = left.astype(np.int32) + count * np.arange(book.size, dtype=np.int32)[:, None]
        columns = np.column_stack([book.sign * levels[used], left[used] % 1, width[used]])
        parts = list(map(_Part.of, pieces(columns, _PANELS), pieces(cell[used], _PANELS)))
        points, levels = (part.reshape(book.size, -1) for part in (points, levels))
        return Cells(top, (book.size, count), book.survival, points, levels, parts)

    def doubled(
        self, book: HostBook, log_v: np.ndarray, spacing: float, atoms: np.ndarray
    ) -> "Cells":
        """Twice as many cells, whose panels resolve each risk's law given any of these log V.

        That law spans a few units of log t, which under strong dependence is a sliver of a cell.
        Panels also end at the excesses in `atoms`.
        """
        ends = book.sign * np.array([-12.0 - log_v.max(), 3.0 - log_v.min()])
        low, high = np.clip(np.sort(ends), self.levels.min(), self.levels.max())
        if (high - low) / spacing * book.size > MOST_CELLS_IN_ALL:
            raise GaveUp("the dependence is too strong for so many distinct risks")
        wanted = np.arange(low, high, spacing)
        log_points = np.log(np.maximum(self.points, TINY))
        more = [np.interp(wanted, *known) for known in zip(self.levels, log_points, strict=True)]
        return Cells.of(book, self.top, 2 * self.shape[1], np.hstack([np.exp(more), atoms]))

    def tails(self, log_v: np.ndarray, is_sharp: bool) -> np.ndarray:
        """By risk, row of `log_v`, cell and lane. See `on_lattice`."""
        risks, count = self.shape
        survival = np.array(self.survival)
        started = [
            (row, part, _integrals(part.columns, part.cell, part.blocks, lanes, survival))
            for row, lanes in enumerate(log_v)
            for part in self.parts
        ]
        sums = np.zeros((2, len(log_v), risks * count, LANES))
        while started:
            row, (first, _, cell, _), integrals = started.pop()
            used = cell[-1] + 1
            sums[:, row, first : first + used] += np.asarray(integrals)[:used].transpose(1, 0, 2)
        tails, spread = sums.reshape(2, len(log_v), risks, count, LANES).swapaxes(1, 2)
        return on_lattice(tails, spread, is_sharp)


def on_lattice(tails: np.ndarray, spread: np.ndarray, is_sharp: bool) -> np.ndarray:
    """From the two `_integrals` over each cell; it writes over `tails`.

    Each risk is split between its two nearest points of the lattice so as to keep its mean.
    That adds some variance, which `is_sharp` takes out again with small negative masses.
    """
    if is_sharp:
        # Half of a cell's variance is taken out at each of its ends, by a second difference.
        # None can be at 0, and none is at the top, so that the mean beyond it stays exact.
        at_points = (spread[:, :, :-1] + spread[:, :, 1:]) / 4
        at_points[:, :, 0] += spread[:, :, 0] / 4
        tails[:, :, :-1] += at_points
        tails[:, :, 1:] -= at_points
    return np.ascontiguousarray(tails)


def integrals_of_atoms(places: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    """`_integrals` for atoms at these numbers of cells, whose masses have a last axis of V."""
    cell = np.minimum(places.astype(int), count - 1)
    u = places - cell
    sums = np.zeros((3, count, masses.shape[1]))
    for total, factor in zip(sums, (u, u * (1 - u), np.ones(len(u))), strict=True):
        np.add.at(total, cell, factor[:, None] * masses)
    sums[0, :-1] += np.cumsum(sums[2, :0:-1], 0)[::-1]
    return sums[:2]


class _Part(NamedTuple):
    first: int
    """The index of its first cell, counted over all the risks."""
    columns: np.ndarray
    """By panel: log t at the three points, where the panel starts in its cell, and its width."""
    cell: np.ndarray
    """That of each panel, counted from the first."""
    blocks: np.ndarray
    """How many hold panels, so that a small book pays for no more."""

    @staticmethod
    def of(columns: np.ndarray, cell: np.ndarray) -> "_Part":
        blocks = np.array(-(-np.count_nonzero(columns[:, -1]) // _BLOCK))
        return _Part(int(cell[0]), columns, np.maximum.accumulate(cell) - cell[0], blocks)


def tail_given(log_t: Numeric, log_v: Numeric, survival: Numeric) -> Array:
    """P(X > x | V), with the values of V along a new last axis; t is Φ⁻¹ of x's probability."""
    log_v = xp.expand_dims(log_v, tuple(range(log_t.ndim)))
    exponent = held(xp.exp(xp.minimum(log_t[..., None] + log_v, 7.0)))
    return xp.where(survival, xp.exp(-exponent), -expm1(-exponent))


@once_per_instance
def _quantiles(book: HostBook) -> np.ndarray:
    """Of each risk's excess, given that it has one."""
    logits = 3 * np.sinh(2.5 * (2 * np.arange(_QUANTILES) / _QUANTILES - 1))
    at_lower = np.minimum(book.risks.at_lower, 600.0)
    return np.asarray(book.risks.excess(at_lower[:, None] + np.logaddexp(0.0, logits)[None]))


def _edges(book: HostBook, step: float, count: int, more: np.ndarray) -> np.ndarray:
    """The panels' edges, in cells: those of the cells, and more where a risk changes within one.

    Their number grows with that of the cells, so that their error shows as the lattice is refined.
    """
    extra = min(count // 4, _QUANTILES)
    quantiles = _quantiles(book) / step
    # Far out the first cell holds the whole body of the law, and a power tail beyond it.
    least = np.clip(quantiles[:, _QUANTILES // 2, None], 1e-300, 1.0) * (8 / extra) ** 2 / 30
    graded = 4 * (least / 4) ** ((np.arange(1, extra + 1) / extra) ** 1.5)[None]
    points = [own.excess[own.excess < step * count] for own in marks_of(book)]
    points = in_rows([own[: _POINTS_A_CELL * count] for own in points])
    breaks = np.column_stack([book.risks.trust.breaks, book.risks.width, points]) / step
    breaks = breaks[:, ((breaks > 0) & (breaks < count)).any(0)]
    even = np.tile(np.arange(count + 1.0), (book.size, 1))
    edges = np.column_stack(
        [even, graded, quantiles[:, :: _QUANTILES // extra], breaks, more / step]
    )
    return np.sort(np.minimum(edges, count))


@compiled(KERNEL)
def _integrals(
    columns: Numeric, cell: Numeric, blocks: Numeric, log_v: Numeric, survival: Numeric
) -> Array:
    """Over each cell, with u the place in it: ∫ P(X > x) du, and E[u (1 - u)] = ∫ (1 - 2u) P du."""

    def add_block(block: Numeric, totals: Array) -> Array:
        own, at = (lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK) for x in (columns, cell))
        log_t, start, width = own[:, :3], own[:, 3:4], own[:, 4:]
        tails = held(tail_given(log_t, log_v, survival))
        weights = width * _WEIGHTS[None]
        weights = held(jnp.stack([weights, weights * (1 - 2 * (start + width * _NODES[None]))], 1))
        sums = sum(weights[:, :, k, None] * tails[:, None, k] for k in range(len(_NODES)))
        return totals.at[at].add(sums, indices_are_sorted=True, mode="promise_in_bounds")

    return lax.fori_loop(0, blocks, add_block, jnp.zeros((len(cell), 2, len(log_v))))
