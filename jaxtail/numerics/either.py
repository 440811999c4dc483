"""Functions for code that runs both in NumPy, on concrete values, and in a kernel."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxtail.numerics import elementary
from jaxtail.numerics.compiling import held
from jaxtail.numerics.mesh import take as take_traced
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete

EPSILON = float(np.finfo(float).eps)


def _either(
    plain: Callable[..., Numeric], traced: Callable[..., Numeric]
) -> Callable[..., Numeric]:
    return lambda *args: (plain if is_concrete(args) else traced)(*args)


log = _either(np.log, elementary.log)
log1p = _either(np.log1p, elementary.log1p)
expm1 = _either(np.expm1, elementary.expm1)
take = _either(np.take, take_traced)


def count_below(ordered: Numeric, x: Real, or_equal: bool = False) -> Numeric:
    """How many entries of an increasing vector are below each x."""
    if is_concrete(ordered, x):
        return np.asarray(np.searchsorted(ordered, x, "right" if or_equal else "left"))
    # By hand, since `jnp.searchsorted` checks indices and orders NaNs, which a kernel pays for.
    ordered, x = frozen((ordered, x))
    count, left = jnp.zeros(jnp.shape(x), jnp.int32), len(ordered) + 1
    while left > 1:
        half = left // 2
        entry = take_traced(ordered, count + (half - 1))
        is_below = entry <= x if or_equal else entry < x
        count, left = jnp.where(is_below, count + half, count), left - half
    return held(count)


def cdf_of(hazard: Real) -> Numeric:
    return -expm1(-hazard)


def padded(values: np.ndarray, filler: Real, least: int = 4) -> np.ndarray:
    """Filled up along the first axis to a power of two, so that few sizes are compiled for."""
    spare = max(least, 1 << (len(values) - 1).bit_length()) - len(values)
    return np.concatenate([values, np.full((spare, *values.shape[1:]), filler)])
