"""Sums of independent risks on a lattice.

A risk is its *tail*, P(X > k) for each cell k, in an array whose last two axes are the cells and
some nodes of the factor. Tails are added, not masses, so a small one keeps its digits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import HOST_KERNEL, barrier, compiled
from jaxtail.numerics.dispatch import set_at
from jaxtail.numerics.tracing import Numeric, is_concrete, xp

LANES = 16
"""Nodes of the factor that a kernel takes side by side."""

BLOCK = 32
"""A lattice has this many cells, times a power of two."""

FFT_ROUNDING = 4e-15
"""In the tail of a sum of two."""

_ROWS = 1024

Add = Callable[[Any, Any], Any]


def masses_of(tails: Any) -> Any:
    steps = tails[..., :-1, :] - tails[..., 1:, :]
    return xp.concatenate([1 - tails[..., :1, :], steps], -2)


def convolve(first: Any, second: Any) -> Any:
    """The convolution along the cells, cut to their number, term by term."""
    if not is_concrete(first, second):
        return _traced_convolve(first, second)
    cells, lanes = first.shape[-2:]
    rows, total = max(cells, _ROWS), first.size // lanes
    pairs = (pieces(part.reshape(total, lanes), rows) for part in (first, second))
    started = [
        _convolve(a, b, np.array([cells // BLOCK, min(rows, total - start) // BLOCK]))
        for start, a, b in zip(range(0, total, rows), *pairs, strict=True)
    ]
    return np.concatenate(started)[:total].reshape(first.shape)


@jax.custom_vjp
def _traced_convolve(first: Any, second: Any) -> Any:
    cells, lanes = first.shape[-2:]
    sizes = np.array([cells // BLOCK, first.size // lanes // BLOCK])
    return _convolve(first.reshape(-1, lanes), second.reshape(-1, lanes), sizes).reshape(
        first.shape
    )


def _transposed(factors: tuple[Any, Any], cotangent: Any) -> tuple[Any, Any]:
    """The transpose of a convolution is one with the cells reversed."""
    backward = jnp.stack([jnp.flip(cotangent, -2)] * 2)
    first, second = jnp.flip(_traced_convolve(backward, jnp.stack(factors[::-1])), -2)
    return first, second


_traced_convolve.defvjp(lambda *factors: (_traced_convolve(*factors), factors), _transposed)


def convolve_by_fft(first: Any, second: Any) -> Any:
    """The same for long NumPy arrays. Each value is off by up to `FFT_ROUNDING`, however small."""
    cells = first.shape[-2]
    spectrum = np.fft.rfft(first, 2 * cells, -2)
    spectrum *= np.fft.rfft(second, 2 * cells, -2)
    return np.fft.irfft(spectrum, axis=-2)[..., :cells, :]


def add(first: Any, second: Any, convolve: Add = convolve) -> Any:
    """The tail of the sum."""
    return second + convolve(first, masses_of(second))


def with_copies(totals: Any, tails: Any, counts: np.ndarray, add: Add = add) -> Any:
    """Each of `totals`, plus so many independent copies of its row of `tails`, by doubling."""
    if not counts.any():
        return totals
    totals, tails = totals.copy(), tails.copy()
    while True:
        if (odd := counts % 2 == 1).any():
            totals = set_at(totals, odd, add(totals[odd], tails[odd]))
        counts = counts // 2
        if not (more := counts > 0).any():
            return totals
        tails = set_at(tails, more, add(tails[more], tails[more]))


def total_of(tails: Any, add: Add = add) -> Any:
    """The tail of the sum over the first axis."""
    while len(tails) > 1:
        tails = _in_pairs(tails, add)
    return tails[0]


def all_but_one(tails: Any, add: Add = add) -> Any:
    """For each row, the tail of the sum of the others."""
    if len(tails) <= 2:
        return tails[::-1] if len(tails) == 2 else np.zeros(tails.shape)
    half = len(tails) // 2
    outside = all_but_one(_in_pairs(tails, add), add)
    partners = xp.concatenate([tails[half : 2 * half], tails[:half]])
    paired = add(xp.concatenate([outside[:half]] * 2), partners)
    return xp.concatenate([paired, outside[half:]])


def _in_pairs(tails: Any, add: Add) -> Any:
    """The first half added to the second, and then any row that is left over."""
    half = len(tails) // 2
    sums = add(tails[:half], tails[half : 2 * half])
    return xp.concatenate([sums, tails[-1:]]) if len(tails) % 2 else sums


@compiled(HOST_KERNEL)
def _convolve(first: Numeric, second: Numeric, sizes: Numeric) -> Array:
    """The rows hold lattices end to end. `sizes` are the blocks in one of them, and in all."""
    blocks_a_lattice, blocks = sizes
    first = jnp.pad(first, ((BLOCK, 0), (0, 0)))
    is_own_block = (np.arange(2 * BLOCK) >= BLOCK)[:, None]

    def rows(values: Numeric, block: Numeric, count: int) -> Array:
        return lax.dynamic_slice_in_dim(values, block * BLOCK, count, allow_negative_indices=False)

    def fill(block: Numeric, result: Array) -> Array:
        place = lax.rem(block, blocks_a_lattice)

        def gather(back: Numeric, total: Array) -> Array:
            # Before a lattice's first block lies the end of another lattice.
            window = jnp.where(
                (back < place) | ((back == place) & is_own_block),
                rows(first, block - back, 2 * BLOCK),
                0,
            )
            window, factors = barrier((window, rows(second, block - place + back, BLOCK)))
            for k in range(BLOCK):
                shifted = lax.slice_in_dim(window, BLOCK - k, 2 * BLOCK - k)
                total = lax.add(total, lax.mul(shifted, lax.slice_in_dim(factors, k, k + 1)))
            return total

        total = lax.fori_loop(0, place + 1, gather, jnp.zeros((BLOCK, second.shape[1])))
        return lax.dynamic_update_slice_in_dim(result, total, block * BLOCK, 0)

    return lax.fori_loop(0, blocks, fill, jnp.zeros_like(second))
