"""Sums on a long lattice by the fast Fourier transform, where its rounding can be borne."""

import math

import jax.numpy as jnp
import numpy as np

from jaxtail.lattice.convolution.sums import add, masses_of
from jaxtail.numerics.compiling import ARITHMETIC, compiled
from jaxtail.numerics.tracing import Numeric

SHORTEST = 2**10
"""Shorter lattices are added term by term, which is about as quick."""

_LONGEST_BY_TERMS = 2**16


class TooDeep(Exception):
    """The transform would lose the tail in its rounding, and the lattice is too long without it."""


def add_within(allowed: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`add`, with an absolute error of at most `allowed` in each lane."""
    cells = first.shape[-2]
    if cells >= SHORTEST:
        total, rounding = _add(first, second, masses_of(second))
        if (np.asarray(rounding) <= allowed).all():
            return np.asarray(total)
    if cells > _LONGEST_BY_TERMS:
        raise TooDeep
    return add(first, second)


@compiled(ARITHMETIC)
def _add(first: Numeric, second: Numeric, masses: Numeric) -> tuple[Numeric, Numeric]:
    """The tail of the sum, and a bound on its rounding error."""
    cells = first.shape[-2]
    # Far out nearly all the mass is in the first cell, so that one stays out of the transform.
    rest = jnp.where(np.arange(cells)[None, :, None] > 0, masses, 0.0)
    spectra = jnp.fft.rfft(jnp.stack([first, rest]), 2 * cells, -2)
    mixed = jnp.fft.irfft(spectra[0] * spectra[1], 2 * cells, -2)[:, :cells]
    # Dividing by the largest entry first keeps the squares of a deep tail from underflowing.
    sizes = jnp.abs(jnp.stack([first, rest])).max(-2, keepdims=True) + 1e-300
    norms = sizes[:, :, 0] * jnp.linalg.norm(jnp.stack([first, rest]) / sizes, axis=-2)
    rounding = 4e-16 * math.log2(2 * cells) * norms.prod(0)
    return second + first * masses[:, :1] + mixed, rounding
