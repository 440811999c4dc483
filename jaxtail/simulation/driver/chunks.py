"""What the driver runs: a kernel, drawn in fixed-size chunks in a jitted loop, and its moments."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.batching import batch_size, is_accelerator, speed_up
from jaxtail.numerics.compiling import BRIEF, KERNEL, Role, barrier, compiled
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import SCRAMBLES, Points, Purpose, SobolPoints, hashed
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, xp


class AbstractKernel(eqx.Module):
    """Several quantities, each the sum of a known part and the mean of a draw."""

    known: Numeric
    """Shape (outputs,)."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """About how many numbers a draw keeps in one array, which sets the size of a chunk."""

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """Roughly the nanoseconds that a draw takes on one CPU core."""

    @property
    @abc.abstractmethod
    def quasi_random(self) -> bool:
        """Whether it takes Sobol points. Such a kernel is taken to have sought out rare draws."""

    @property
    @abc.abstractmethod
    def watched(self) -> int:
        """How many of the leading outputs decide when to stop, and whether a run is reliable."""

    @property
    def compiles_slowly(self) -> bool:
        """Whether that takes longer than most of its runs do."""
        return True

    @property
    def has_jumps(self) -> Numeric | bool:
        """Whether a draw jumps as its point moves."""
        return False

    @property
    def has_kinks(self) -> bool:
        """Whether a draw bends as its point moves, as where a risk leaves an atom."""
        return False

    @property
    def may_be_constant(self) -> bool:
        """Whether equal draws can be the truth, as where a risk is always at its limit."""
        return False

    @property
    def rtol_floor(self) -> Real:
        """`rtol` takes an output as at least this large."""
        return 0.0

    @abc.abstractmethod
    def draw(self, points: Points) -> Numeric:
        """Shape (outputs, points.size)."""


class Moments(NamedTuple):
    """Running moments of the draws of several outputs, which neither cancel nor underflow.

    Deviations from the mean are kept in units of `scale`.
    """

    draws: Numeric
    scale: Numeric
    squares: Numeric
    fourths: Numeric
    sums: Numeric
    """A last axis holds the sum of every sixteenth draw: one scramble, for Sobol points."""

    @staticmethod
    def of(values: Numeric, valid: Numeric) -> "Moments":
        """From an array of shape (outputs, draws), of which some draws are padding."""
        values = barrier(jnp.where(valid[None], values, 0.0))
        sums = values.reshape(len(values), -1, SCRAMBLES).sum(1)
        values, count = lax.stop_gradient(values), valid.sum(dtype=float)
        mean, scale = lax.stop_gradient(sums).sum(1) / count, jnp.abs(values).sum(1)
        deviations = (values - mean[:, None]) * (1 / jnp.maximum(scale, TINY))[:, None]
        squares = jnp.where(valid, deviations, 0.0) ** 2
        count = jnp.broadcast_to(count, scale.shape)
        return Moments(count, scale, squares.sum(1), (squares**2).sum(1), sums)

    @staticmethod
    def unpack(packed: Numeric) -> "Moments":
        count, scale, squares, fourths = (packed[..., k] for k in range(4))
        return Moments(count, scale, squares, fourths, packed[..., 4:])

    def pack(self) -> Numeric:
        """As one array, which is one transfer from the device."""
        return xp.concatenate([xp.stack(self[:4], -1), self.sums], -1)

    @property
    def mean(self) -> Numeric:
        return self.sums.sum(-1) / self.draws

    def joined_by(self, other: "Moments") -> "Moments":
        return Moments.unpack(xp.stack([self.pack(), other.pack()])).merged()

    def merged(self) -> "Moments":
        """The moments of the union of the sets along the first axis, none of them empty."""
        count, sums = self.draws.sum(0), self.sums.sum(0)
        shift = stop_gradient(self.mean - (sums.sum(-1) / count)[None])
        scale = xp.maximum(self.scale, xp.abs(shift)).max(0)
        within, between = (
            (part / xp.maximum(scale, TINY)[None]) ** 2 for part in (self.scale, shift)
        )
        squares = within * self.squares + between * self.draws
        # Without its term in the third moment this is rough, which is enough for a diagnostic.
        fourths = within**2 * self.fourths + between * (squares + 5 * within * self.squares)
        return Moments(count, scale, squares.sum(0), fourths.sum(0), sums)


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
        return BRIEF if self.is_brief else KERNEL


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
