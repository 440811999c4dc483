"""Functions for code that runs both in NumPy, on concrete values, and in a kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.numerics import elementary
from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

_LONG_ROW = 100
"""From this length a loop over rows is quicker than `np.add.at`."""


def _either(
    plain: Callable[..., Numeric], traced: Callable[..., Numeric]
) -> Callable[..., Numeric]:
    return lambda *args: (plain if is_concrete(args) else traced)(*args)


log = _either(np.log, elementary.log)
log1p = _either(np.log1p, elementary.log1p)
expm1 = _either(np.expm1, elementary.expm1)
sinh, asinh = _either(np.sinh, elementary.sinh), _either(np.arcsinh, elementary.asinh)
rfft, irfft = _either(np.fft.rfft, jnp.fft.rfft), _either(np.fft.irfft, jnp.fft.irfft)
lgamma = _either(np.vectorize(math.lgamma, otypes=[float]), lax.lgamma)


def erfc(x: Numeric) -> Numeric:
    if not is_concrete(x):
        return lax.erfc(x)
    from scipy import special

    return special.erfc(x)


def take(values: Numeric, index: Numeric) -> Any:
    """`values[index]` for indices known to be in range, without the cost of checking."""
    if is_concrete(values, index):
        return np.asarray(values)[index]
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Any, index: Any, values: Numeric) -> Any:
    """`array[index] += values`, which writes over a NumPy array."""
    if not is_concrete(array, values):
        return jnp.asarray(array).at[index].add(values)
    array[index] += values
    return array


def sums_by(index: Numeric, values: Numeric, count: int) -> Any:
    """For each of so many indices, the sum of the rows of `values` that have it."""
    if not is_concrete(index, values):
        return jnp.zeros((count, *values.shape[1:]), values.dtype).at[index].add(values)
    sums = np.zeros((count, *values.shape[1:]), np.result_type(values, float))
    if np.size(values[:1]) < _LONG_ROW:
        np.add.at(sums, index, values)
        return sums
    for row, value in zip(index, values, strict=True):
        sums[row] += value
    return sums


def set_at(array: Any, index: Any, values: Numeric) -> Any:
    """`array[index] = values`, which writes over a NumPy array."""
    if not is_concrete(array, values):
        return jnp.asarray(array).at[index].set(values)
    array[index] = values
    return array


def count_below(ordered: Numeric, x: Real, or_equal: bool = False) -> Numeric:
    """How many entries of an increasing vector are below each x."""
    if is_concrete(ordered, x):
        return np.asarray(np.searchsorted(ordered, x, "right" if or_equal else "left"))
    # By hand, since `jnp.searchsorted` checks indices and orders NaNs, which a kernel pays for.
    ordered, x = stop_gradient((ordered, x))
    count, left = jnp.zeros(jnp.shape(x), jnp.int32), len(ordered) + 1
    while left > 1:
        half = left // 2
        entry = take(ordered, count + (half - 1))
        is_below = entry <= x if or_equal else entry < x
        count, left = jnp.where(is_below, count + half, count), left - half
    return barrier(count)


def clamped(x: Numeric, low: Real, high: Real) -> Any:
    """`clip`, which at a tie keeps the whole gradient of x."""
    x = xp.where(x < low, low, x)
    return xp.where(x > high, high, x)


def cdf_of(cum_hazard: Real) -> Numeric:
    return -expm1(-cum_hazard)


def padded(values: np.ndarray, filler: Real, least: int = 4) -> np.ndarray:
    """Filled up along the first axis to a power of two, so that few sizes are compiled for."""
    spare = max(least, 1 << (len(values) - 1).bit_length()) - len(values)
    return np.concatenate([values, np.full((spare, *values.shape[1:]), filler)])
