"""Random points in the unit cube, as a function of a seed and each draw's number.

A draw is the same however the work is cut into chunks or spread over devices. The hash is
SplitMix64, which on the CPU costs a thirtieth of what JAX's own generator does.
"""

import enum
import functools
import numbers
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import log
from jaxtail.numerics.tracing import Numeric, is_concrete, to_host

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Purpose(enum.IntEnum):
    """Draws for different purposes are independent, whatever keys the user passes."""

    ESTIMATE = 0
    PILOT = 1
    TUNING = 2
    SAMPLE = 3
    REINSURANCE = 4


def seed_of(key: Any) -> Numeric:
    """64 bits from a JAX key of either style, or from the int that would make that key."""
    key = 0 if key is None else key
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array(int(key) % 2**64, np.uint64)
    dtype = getattr(key, "dtype", np.dtype(object))
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return _join_words(jax.random.key_data(key))
    elif dtype == np.uint32 and key.shape in [(2,), (4,)]:
        return _join_words(key)
    elif dtype.kind in "iu" and key.shape == ():
        return to_host(key).astype(np.uint64)
    raise TypeError(
        f"key must be an int or one JAX key, such as jax.random.key(0), not {key!r}. "
        "For several keys, loop over them or use jax.vmap."
    )


def _join_words(words: Numeric) -> Numeric:
    words = (np.asarray(words) if is_concrete(words) else words).astype(np.uint64)
    return (words[0] << np.uint64(32)) | words[-1]


def hashed(seed: Numeric, counter: Numeric | int) -> Numeric:
    """Output number `counter` of the SplitMix64 generator that starts from `seed`."""
    z = seed + (jnp.asarray(counter).astype(jnp.uint64) + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def to_uniform(bits: Numeric) -> Array:
    """The middle of one of 2^52 cells of (0, 1), so that u and 1 - u are both exact."""
    from_one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(1023 << 52), jnp.float64)
    return from_one_to_two - (1 - 2.0**-53)


class Points(eqx.Module):
    """A batch of draws: those numbered from `first` to `first + size`."""

    seed: Numeric
    first: Numeric | int
    size: int = eqx.field(static=True)

    def uniforms(self, rows: int, skip: int = 0) -> Array:
        """Variates on (0, 1), of shape (rows, size).

        A second call gives the same ones, unless it asks to `skip` the rows already used.
        """
        streams = barrier(hashed(self.seed, skip + np.arange(rows)))[:, None]
        return barrier(to_uniform(hashed(streams, self.first + jnp.arange(self.size)[None])))

    def exponentials(self, rows: int, skip: int = 0) -> Array:
        """The same variates, made standard exponential."""
        return -log(self.uniforms(rows, skip))

    def fork(self, number: Numeric | int) -> Self:
        """The same batch with fresh variates, independent for each `number`."""
        return eqx.tree_at(lambda points: points.seed, self, hashed(~self.seed, number))


# Independently scrambled Sobol sequences.
#
# `sobol.npy` holds Joe and Kuo's direction numbers as SciPy gives them, since importing
# `scipy.stats` would add a second to the first answer. `tests/numerics/test_sobol.py` rebuilds it.

SCRAMBLES = 16

BITS = 20
"""After 2^BITS points a sequence starts again under a new scramble."""


@functools.cache
def directions() -> np.ndarray:
    """Shape (dimensions, BITS), with the first binary digit of each number in its lowest bit."""
    return np.load(Path(__file__).with_name("sobol.npy"))


class SobolPoints(Points):
    """Draw d is point d // scrambles of sequence d % scrambles.

    `size` must be a power of two that is at least `scrambles`, and `first` a multiple of it.
    """

    scrambles: int = eqx.field(static=True, default=SCRAMBLES)

    def uniforms(self, rows: int, skip: int = 0) -> Array:
        start = self.first // self.scrambles
        point = (start + jnp.arange(self.size // self.scrambles)).astype(jnp.uint32)
        used = (point[None] >> np.arange(BITS, dtype=np.uint32)[:, None]) & 1
        terms = directions()[skip : skip + rows].T[:, :, None] * used[:, None, :]
        digits = barrier(lax.reduce(terms, np.uint32(0), lax.bitwise_xor, [0]))

        streams = (skip + np.arange(rows))[:, None, None] * SCRAMBLES + np.arange(self.scrambles)
        keys = barrier(hashed(hashed(self.seed, start >> BITS), streams))
        leading = _reverse_bits(_scramble(digits[:, :, None], keys)).astype(jnp.uint64)
        trailing = hashed(keys, point[None, :, None]) >> 32
        return barrier(to_uniform((leading << 32) | trailing)).reshape(rows, self.size)


def _scramble(digits: Numeric, key: Numeric) -> Numeric:
    """Owen's nested scramble as a hash, after Laine and Karras, with Vegdahl's constants.

    Each step changes a bit only by the bits below it, which are the earlier digits. Adding the
    key makes every point exactly uniform.
    """
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits = (digits + key.astype(jnp.uint32)) * ((key >> 32).astype(jnp.uint32) | 1)
    digits ^= digits * np.uint32(0x05526C56)
    return digits ^ (digits * np.uint32(0x53A22864))


def _reverse_bits(word: Numeric) -> Numeric:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        word = ((word >> width) & mask) | ((word & mask) << width)
    return word
