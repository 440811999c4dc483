"""Drawing in fixed-size chunks, inside a jitted loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.batching import batch_size, speed_up
from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.points import Points, Purpose, hashed
from jaxtail.numerics.sobol import SCRAMBLES, SobolPoints
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.driver.kernel import AbstractKernel
from jaxtail.simulation.driver.moments import Moments

_BLOCK_NANOSECONDS = 2e8
"""Python sees Ctrl-C, and moves the progress bar, only between blocks of chunks."""

_MOST_CHUNKS = 256


def _chunk(kernel: AbstractKernel, seed: Numeric, span: Numeric, number: Numeric) -> Numeric:
    """The packed moments of those draws of one chunk whose numbers lie in the span."""
    size = batch_size(kernel.rows)
    kind = SobolPoints if kernel.quasi_random else Points
    values = kernel.draw(kind(hashed(seed, Purpose.ESTIMATE), number * size, size))
    draw = number * size + jnp.arange(size)
    return Moments.of(values, (draw >= span[0]) & (draw < span[1])).pack()


def chunks_a_block(kernel: AbstractKernel) -> int:
    nanoseconds = kernel.cost * batch_size(kernel.rows) / speed_up()
    return min(math.ceil(_BLOCK_NANOSECONDS / nanoseconds), _MOST_CHUNKS)


def block(kernel: AbstractKernel, seed: Numeric, span: Numeric) -> Array:
    """One row of packed moments for each chunk that the span touches, then rows of zeros."""
    size = batch_size(kernel.rows)
    first = span[0] // size
    count = jnp.where(span[1] > span[0], (span[1] - 1) // size + 1 - first, 0)
    rows = jnp.zeros((chunks_a_block(kernel), len(kernel.known), 4 + SCRAMBLES))
    return lax.fori_loop(
        0, count, lambda k, rows: rows.at[k].set(_chunk(kernel, seed, span, first + k)), rows
    )


@compiled(KERNEL)
def traced_moments(kernel: AbstractKernel, seed: Numeric, count: int) -> Moments:
    """The same draws as one loop on one device, which a caller can `jit`, `vmap` and `grad`."""
    # Redoing a chunk on the way back keeps a gradient's memory at that of one chunk.
    chunk = jax.checkpoint(lambda number: _chunk(kernel, seed, np.array([0, count]), number))  # pyright: ignore[reportPrivateImportUsage]
    return Moments.unpack(lax.map(chunk, jnp.arange(-(-count // batch_size(kernel.rows))))).merged()
