"""The jitted loop that sums a block of a sheet's cells.

A row is a run of cells along a sheet's last axis, starting at the sheet's outer face. So the
cells at one place in all the rows share their steps of the column risk. A strip is a few places
of every row, and a tile is a few rows of a strip.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.clayton import Clayton
from jaxtail.numerics.compiling import ARITHMETIC, compiled
from jaxtail.numerics.elementary import log1p, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric

TileTerms = Callable[[Numeric, Numeric], Numeric]
"""A tile's terms, from the values of its rows and those along them."""


class Block(NamedTuple):
    """Rows, longest first. Arrays are padded with zeros, so that a new count compiles nothing."""

    log_along: Numeric
    """log t along the last axis."""
    log_column: Numeric
    """log t of the column risk."""
    weights: Numeric
    log_across: Numeric
    """For each row, log Σt over the other axes."""
    shifts: Numeric
    """For each row, the place of its first cell in `log_along`."""
    lengths: Numeric


def tile_shape(n: int) -> tuple[int, int]:
    """Rows and places of a tile. More risks allow fewer steps, and so have shorter rows."""
    return {2: (1, 2048), 3: (32, 64), 4: (64, 32), 5: (64, 16)}.get(n, (128, 8))


@compiled(ARITHMETIC)
def sum_block(generator: AbstractGenerator, block: Block, survival: bool) -> Array:
    """The block's part of the lower bound and of the upper, and the sum of its terms' sizes."""
    layers = block.weights.shape[1]
    height, width = tile_shape((layers + 1) // 2)
    weights = jnp.vstack([block.weights, jnp.abs(block.weights).max(0)])
    logs = block.log_across, block.log_along
    plain = tuple(map(jnp.exp, logs))

    def strip(start: Numeric) -> Array:
        def window(table: Numeric, at: Numeric | int) -> Array:
            return lax.dynamic_slice_in_dim(table, start + at, width)

        def over_tiles(terms: TileTerms, count: int, across: Numeric, along: Numeric) -> Array:
            def add_tile(index: Numeric, sums: Numeric) -> Numeric:
                others, shifts, lengths = (
                    lax.dynamic_slice_in_dim(by_row, index * height, height)
                    for by_row in (across, block.shifts, block.lengths)
                )
                values = terms(others[:, None], jax.vmap(functools.partial(window, along))(shifts))
                is_cell = start + jnp.arange(width)[None] < lengths[:, None]
                return sums + jnp.where(is_cell[None], values, 0.0)

            tiles = (block.lengths[::height] > start).sum()
            return lax.fori_loop(0, tiles, add_tile, jnp.zeros((count, height, width)))

        log_column = jnp.stack([window(block.log_column, k) for k in range(layers)])

        def orthants(across: Numeric, along: Numeric) -> Numeric:
            others = _log_add(across, along)[None]
            return _orthants(generator, others, log_column[:, None], survival)

        def direct() -> Array:
            # Weighting inside the loop would make XLA evaluate each term once for each sum.
            by_layer = over_tiles(orthants, layers, *logs).reshape(layers, -1)
            return jnp.sum(sum(weights[:, k, None] * by_layer[k, None] for k in range(layers)), 1)

        # A single row has nothing to share the series' coefficients with.
        if height == 1 or not isinstance(generator, Clayton):
            return direct()
        series = clayton_series(generator.theta, jnp.exp(log_column), weights, survival)
        sums = over_tiles(lambda across, along: series(across + along), 3, *plain).sum((1, 2))
        return lax.cond(jnp.isfinite(sums).all(), lambda: sums, direct)

    strips = -(-block.lengths[0] // width)
    return lax.fori_loop(0, strips, lambda i, sums: sums + strip(i * width), jnp.zeros(3))


def _orthants(
    generator: AbstractGenerator, others: Numeric, column: Numeric, survival: bool
) -> Numeric:
    """The lattice's H, from log Σt over the other risks and the column risk's log t."""
    if survival:
        return jnp.exp(-generator._cum_hazard(_log_add(others, column)))
    return generator._drop(*jnp.broadcast_arrays(others, column))


def _log_add(a: Numeric, b: Numeric) -> Array:
    return jnp.maximum(a, b) + softplus(-jnp.abs(a - b))


# A cell's terms for Clayton's generator, from one power where the direct route takes 2n - 1.
#
# On a fine grid a cell's values of t are close, so Φ(t + δ) = Φ(t) (1 + δ/(1 + t))^(-1/theta) is a
# short binomial series. The weights sum to zero, which removes its first term, and the cells at one
# place of a strip share the weighted powers of δ.

_DEGREE = 8
_RATIO = 1 / 128
"""Each term is at most this times the one before, so `_DEGREE` of them are exact to rounding."""


def clayton_series(
    theta: Numeric, column: Numeric, weights: Numeric, survival: bool
) -> Callable[[Numeric], Numeric]:
    """A tile's weighted sums as a function of Σt over the other risks; NaN where out of reach.

    Args:
        theta: Clayton's parameter.
        column: the column risk's t, with a cell's values along the first axis.
        weights: those of the lower bound, of the upper, and of the terms' sizes.
        survival: whether the terms are Φ itself, and not its fall.
    """
    power, middle = 1 / theta, column[len(column) // 2, None]
    spread = jnp.abs(column[:1] - column[-1:])
    # In these units no power of δ overflows.
    unit = middle + spread + TINY
    steps = (column - middle) / unit
    coefficients, term = [], jnp.full_like(steps, 1.0 if survival else -1.0)
    for k in range(_DEGREE):
        term = term * steps * (-(power + k) / (k + 1))
        # The size of a term is what rounding the column's t can do to it.
        size = jnp.full_like(middle, power * weights[2].sum() if k == 0 else 0.0)
        coefficients.append(jnp.vstack([weights[:2] @ term, size])[:, None])
    least = jnp.where(theta > 1e-9, spread * jnp.maximum(power, 1.0) / _RATIO - 1, jnp.inf)

    def sums(others: Numeric) -> Array:
        t = others + middle
        x, series = unit / (1 + t), 0.0
        for coefficient in reversed(coefficients):
            series = (series + coefficient) * x[None]
        log_phi = jnp.where((t > least) & (t < 1e290), -power * log1p(t), jnp.nan)
        return jnp.exp(log_phi)[None] * series

    return sums
