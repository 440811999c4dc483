"""Independently scrambled Sobol sequences.

`sobol.npy` holds Joe and Kuo's direction numbers as SciPy gives them, since importing
`scipy.stats` would add a second to the first answer. `tests/numerics/test_sobol.py` rebuilds it.
"""

import functools
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import held
from jaxtail.numerics.points import Points, hashed, to_uniform
from jaxtail.numerics.tracing import Numeric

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
        digits = held(lax.reduce(terms, np.uint32(0), lax.bitwise_xor, [0]))

        streams = (skip + np.arange(rows))[:, None, None] * SCRAMBLES + np.arange(self.scrambles)
        keys = held(hashed(hashed(self.seed, start >> BITS), streams))
        leading = _reverse_bits(_scramble(digits[:, :, None], keys)).astype(jnp.uint64)
        trailing = hashed(keys, point[None, :, None]) >> 32
        return held(to_uniform((leading << 32) | trailing)).reshape(rows, self.size)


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
