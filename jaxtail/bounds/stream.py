"""Feeding a lattice to the kernel, a block at a time, and allowing for rounding."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.bounds.kernel import Block, sum_block, tile_shape
from jaxtail.bounds.lattice import Lattice, Sheet, cell_seconds, simplex_points
from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.family import ClosedFormGenerator
from jaxtail.estimates.request import Progress
from jaxtail.formulas.formula import Formula
from jaxtail.numerics.elementary import expm1
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, on_device
from jaxtail.portfolio.book import Book

_BLOCK_SECONDS = 0.2
"""Python sees Ctrl-C only between blocks."""

_ROWS = 4096
_CHUNK = 2048
_WINDOW = 2**16
"""The most steps of an axis that are held at once. Only two risks can afford more."""

_LOG_NOTHING = -1e9
"""log t for t = 0, within the range that generators accept."""


class Sums(NamedTuple):
    lower: float
    upper: float
    allowance: float
    """How far rounding can have moved either."""


class _Traced(AbstractGenerator):
    """A user's generator as its formula alone, whatever else its class holds."""

    formula: Formula

    def phi(self, t: Any) -> Array:
        return self.formula(t)

    def _formula(self) -> Formula:
        return self.formula


def exact_form(generator: AbstractGenerator) -> AbstractGenerator:
    """The generator as kernels take it. A table's error, times the cell count, is too much."""
    if isinstance(generator, ClosedFormGenerator):
        return jax.tree.map(on_device, generator)
    return _Traced(generator._formula())


def lattice_sums(
    book: Book, generator: AbstractGenerator, lattice: Lattice, shifted_s: float, bar: Progress
) -> Sums:
    """P(J >= N) and P(J >= N - n + 1), as computed."""
    step = shifted_s / lattice.steps
    cells = _BLOCK_SECONDS / cell_seconds(generator, lattice)
    corners = [lattice.steps, lattice.steps - lattice.n + 1, lattice.steps // lattice.n]
    log_t = _tabulate(book, np.tile(corners, (lattice.n, 1)), step)
    anchors = np.asarray(_anchors(book, generator, log_t))
    sums = np.append(anchors, anchors.max())
    for sheet in lattice.sheets():
        for block in _blocks(book, lattice, sheet, step, cells):
            sums += np.asarray(sum_block(generator, block, lattice.survival))
            bar.advance(int(block.lengths.sum()))
    lower, upper, size = sums

    # Besides the additions, each term is the exponential of a rounded cumulative hazard, itself
    # taken from a rounded log t.
    cum_hazard = -math.log(min(max(upper, TINY), 1.0))
    units = 64 + 4 * cum_hazard + abs((book.sign * log_t[:, 2]).min())
    if not lattice.survival and not isinstance(generator, ClosedFormGenerator):
        # The generic `_drop` subtracts cumulative hazards that differ by as little as 2 %.
        units *= 50
    return Sums(lower, upper, np.finfo(float).eps * units * abs(size))


@jax.jit
def _anchors(book: Book, generator: AbstractGenerator, log_t: Numeric) -> Array:
    """The probability that the last risk passes K, for Y; that any passes the floor, for X."""
    if book.survival:
        return jnp.exp(-generator._cum_hazard(log_t[-1, :2]))
    return -expm1(-generator._cum_hazard(jax.nn.logsumexp(log_t[:, 2:], 0))).repeat(2)


@jax.jit
def _log_t(book: Book, shifted_loss: Numeric) -> Array:
    log_t = book.sign * book.latent(book.cum_hazard_of_shifted_loss(shifted_loss))
    return jnp.where(shifted_loss > 0, log_t, book.sign * _LOG_NOTHING)


def _tabulate(book: Book, indices: np.ndarray, step: float) -> np.ndarray:
    """Each risk's log t at these steps, in chunks of one shape."""
    count = indices.shape[1]
    # A shifted threshold of 0 still has steps, which all lie just past the atoms at the lower ends.
    shifted_loss = np.where(indices > 0, np.maximum(indices * step, TINY), 0.0)
    shifted_loss = np.pad(shifted_loss, [(0, 0), (0, -count % _CHUNK)])
    chunks = [_log_t(book, shifted_loss[:, i : i + _CHUNK]) for i in range(0, count, _CHUNK)]
    return np.hstack(chunks)[:, :count]


def _blocks(
    book: Book, lattice: Lattice, sheet: Sheet, step: float, cells: float
) -> Iterator[Block]:
    """The sheet, in blocks of about this many cells."""
    *across, along = sheet.axes
    height, width = tile_shape(lattice.n)
    window = _WINDOW if lattice.n <= 3 else _WINDOW // 16
    assert not across or lattice.extent <= window, "The cell limit keeps these axes short."
    spare, weights = 2 * lattice.n + width, lattice.weights(sheet)
    for origin in range(0, lattice.extent, window):
        extent = min(window, lattice.extent - origin)
        offsets = origin + np.arange(extent + 2 * lattice.n)
        log_t = _tabulate(book, lattice.indices(sheet, offsets), step)
        log_along, log_column = (_padded(log_t[i], window + spare) for i in (along, sheet.column))
        first, count, longest = 0, lattice.points(len(across)), extent
        while first < count:
            rows = min(height * math.ceil(cells / (height * longest)), _ROWS, count - first)
            points = simplex_points(first + np.arange(rows), len(across), extent)
            parts = np.take_along_axis(log_t[across], extent - 1 - points, 1)
            log_across = np.logaddexp.reduce(parts, initial=_LOG_NOTHING)
            shifts = points.sum(0)
            by_row = (_padded(values, _ROWS) for values in (log_across, shifts, extent - shifts))
            yield Block(log_along, log_column, weights, *by_row)
            first, longest = first + rows, extent - shifts[-1]


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([values, np.zeros(size - len(values), values.dtype)])
