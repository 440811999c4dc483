"""Quotients that are 0/0 at a parameter of 0, with their Taylor series standing in near there.

The series keeps the slope in the parameter right at the limit itself.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.elementary import expm1, log1p
from jaxtail.numerics.tracing import Numeric, Real

NEAR = 1e-3
"""The series serve for arguments smaller than this."""

_LOG1P = [(-1) ** k / (k + 1) for k in range(6)]
_EXPM1 = [1 / math.factorial(k + 1) for k in range(6)]


def log1p_over(a: Real, x: Real) -> Array:
    """log(1 + a x)/a, which is x at a = 0."""
    return _over(log1p, _LOG1P, a, x)


def expm1_over(a: Real, x: Real) -> Array:
    """(exp(a x) - 1)/a, which is x at a = 0."""
    return _over(expm1, _EXPM1, a, x)


def log1p_ratio(x: Numeric) -> Array:
    """log(1 + x)/x, for |x| below `NEAR` only."""
    return _series(_LOG1P, x)


def _series(coefficients: Sequence[float], x: Numeric) -> Array:
    series = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        series = series * x + coefficient
    return series


def _over(
    function: Callable[[Numeric], Numeric], coefficients: Sequence[float], a: Real, x: Real
) -> Array:
    product = jnp.asarray(a * x)
    near = jnp.abs(product) < NEAR
    series = _series(coefficients, jnp.where(near, product, 0.0))
    return jnp.where(near, x * series, function(product) / jnp.where(near, 1.0, a))
