"""Drawing in fixed-size chunks, inside a jitted loop."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.batching import batch_size, is_accelerator, speed_up
from jaxtail.numerics.compiling import KERNEL, PILOT, Role, compiled
from jaxtail.numerics.points import Points, Purpose, hashed
from jaxtail.numerics.sobol import SCRAMBLES, SobolPoints
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.driver.kernel import AbstractKernel
from jaxtail.simulation.driver.moments import Moments

_BLOCK_NANOSECONDS = 2e8
"""Python sees Ctrl-C, and moves the progress bar, only between blocks of chunks."""

_MOST_CHUNKS = 256

_BRIEF_NANOSECONDS = 2e9
"""A run this short gains less from a faster kernel than it would wait for one to compile."""


class Shape(NamedTuple):
    """Of a block. A kernel is compiled once for each."""

    size: int
    """The draws in a chunk."""
    chunks: int
    """The most chunks in a block."""
    is_brief: bool

    @staticmethod
    def of(kernel: AbstractKernel, count: int) -> "Shape":
        size = batch_size(kernel.rows, count)
        nanoseconds = kernel.cost * size / speed_up()
        chunks = min(math.ceil(_BLOCK_NANOSECONDS / nanoseconds), _MOST_CHUNKS)
        is_brief = kernel.compiles_slowly and count * kernel.cost < _BRIEF_NANOSECONDS
        return Shape(size, chunks, is_brief and not is_accelerator())

    @property
    def role(self) -> Role:
        return PILOT if self.is_brief else KERNEL


def chunk_moments(
    kernel: AbstractKernel, seed: Numeric, span: Numeric, size: int, number: Numeric
) -> Numeric:
    """The packed moments of those draws of one chunk whose numbers lie in the span."""
    kind = SobolPoints if kernel.quasi_random else Points
    values = kernel.draw(kind(hashed(seed, Purpose.ESTIMATE), number * size, size))
    draw = number * size + jnp.arange(size)
    return Moments.of(values, (draw >= span[0]) & (draw < span[1])).pack()


def block(kernel: AbstractKernel, seed: Numeric, span: Numeric, shape: Shape) -> Array:
    """One row of packed moments for each chunk that the span touches, then rows of zeros."""
    first = span[0] // shape.size
    count = jnp.where(span[1] > span[0], (span[1] - 1) // shape.size + 1 - first, 0)

    def add(k: Numeric, rows: Array) -> Array:
        return rows.at[k].set(chunk_moments(kernel, seed, span, shape.size, first + k))

    return lax.fori_loop(0, count, add, jnp.zeros((shape.chunks, len(kernel.known), 4 + SCRAMBLES)))


def traced_moments(kernel: AbstractKernel, seed: Numeric, count: int) -> Moments:
    """The same draws as one loop on one device, which a caller can `jit`, `vmap` and `grad`."""
    return _looped(kernel, seed, count, batch_size(kernel.rows, count))


@compiled(KERNEL)
def _looped(kernel: AbstractKernel, seed: Numeric, count: int, size: int) -> Moments:
    # Redoing a chunk on the way back keeps a gradient's memory at that of one chunk.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def chunk(number: Numeric) -> Numeric:
        return chunk_moments(kernel, seed, np.array([0, count]), size, number)

    return Moments.unpack(lax.map(chunk, jnp.arange(-(-count // size)))).merged()
