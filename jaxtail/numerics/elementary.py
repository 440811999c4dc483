"""Logarithms and their relatives, exact at both ends and vectorised on the CPU.

XLA's CPU backend calls the scalar C library for `log`, `log1p` and `expm1`, which also stops
the loop around them from vectorising. The polynomial forms here are good to a few units in the
last place. Accelerators keep their native functions.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.float64 import LOG_ZERO, MAX_CUM_HAZARD
from jaxtail.numerics.tracing import Numeric, Real

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _by_platform(
    polynomial: Callable[..., Numeric], native: Callable[..., Numeric], *args: Numeric
) -> Numeric:
    # On a short array the polynomial would only add to the time that compiling takes.
    if args[0].size < 64:
        return native(*args)
    return lax.platform_dependent(*args, cpu=polynomial, default=native)


def _horner(coefficients: Sequence[float], x: Numeric) -> Array:
    """The highest power first. Written with `lax`, which traces several times faster."""
    value = lax.mul(x, np.float64(coefficients[0]))
    for coefficient in coefficients[1:-1]:
        value = lax.mul(lax.add(value, np.float64(coefficient)), x)
    return lax.add(value, np.float64(coefficients[-1]))


def _polynomial_log(x: Numeric, x_minus_one: Numeric) -> Array:
    # x = m 2^k with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1)/(m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    m = lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    f = lax.select(k == 0, x_minus_one, m - 1.0)
    ratio = f / (2.0 + f)
    series = _horner([2 / j for j in range(19, 0, -2)], ratio * ratio)
    value = ratio * series + k.astype(jnp.int32).astype(float) * math.log(2)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return lax.select((x > 0) & (x < jnp.inf), value, special)


def _native_log(x: Numeric, x_minus_one: Numeric) -> Array:
    return lax.select(jnp.abs(x_minus_one) < 0.4, jnp.log1p(x_minus_one), jnp.log(x))


@jax.custom_jvp
@jax.jit
def log_near_one(x: Numeric, x_minus_one: Numeric) -> Numeric:
    """log x, given also x - 1 to full relative precision."""
    return _by_platform(_polynomial_log, _native_log, x, x_minus_one)


@log_near_one.defjvp
def _log_jvp(
    primals: tuple[Numeric, Numeric], tangents: tuple[Numeric, Numeric]
) -> tuple[Numeric, Numeric]:
    x = primals[0]
    return log_near_one(*primals), tangents[0] / jnp.where(x == 0, 1.0, x)


def _polynomial_expm1(x: Numeric) -> Array:
    series = _horner([1 / math.factorial(j) for j in range(13, 0, -1)], x)
    return lax.select(jnp.abs(x) < 0.35, series * x, jnp.exp(x) - 1.0)


@jax.custom_jvp
@jax.jit
def _expm1(x: Numeric) -> Numeric:
    return _by_platform(_polynomial_expm1, jnp.expm1, x)


@_expm1.defjvp
def _expm1_jvp(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Numeric, Numeric]:
    return _expm1(*primals), tangents[0] * jnp.exp(*primals)


def expm1(x: Real) -> Array:
    return _expm1(jnp.asarray(x, float))


def log(x: Real) -> Array:
    x = jnp.asarray(x, float)
    return log_near_one(x, x - 1.0)


def log1p(x: Real) -> Array:
    x = jnp.asarray(x, float)
    return log_near_one(1.0 + x, x)


def log1mexp(h: Numeric) -> Array:
    """log(1 - exp(-h)) for h >= 0, which takes an event's -log P to its complement's log P."""
    return log_near_one(-expm1(-h), -jnp.exp(-h))


def softplus(x: Numeric) -> Array:
    """log(1 + exp(x))."""
    # One branch serves both terms, so that the slope at 0 is 1/2.
    positive = x > 0
    return jnp.where(positive, x, 0.0) + log1p(jnp.exp(jnp.where(positive, -x, x)))


def log_expm1(x: Numeric) -> Numeric:
    """log(exp(x) - 1), the inverse of `softplus`."""
    return x + log1mexp(x)


def logit(p: Numeric) -> Array:
    return log(p / (1.0 - p))


def sigmoid(x: Numeric) -> Array:
    """1/(1 + exp(-x)), with full relative precision in the lower tail."""
    positive = x > 0
    small = jnp.exp(jnp.where(positive, -x, x))
    return jnp.where(positive, 1.0, small) / (1.0 + small)


def sinh(x: Numeric) -> Array:
    """Finite for any x: it stops at about 1e300."""
    x = jnp.clip(x, -MAX_CUM_HAZARD, MAX_CUM_HAZARD)
    grown = expm1(jnp.where(x < 0, -x, x))
    return jnp.where(x < 0, -0.5, 0.5) * (grown + grown / (grown + 1))


@jax.custom_jvp
def asinh(x: Numeric) -> Array:
    """Finite for any x: it stops at that of 1e300."""
    size = jnp.minimum(jnp.abs(x), 1e300)
    return jnp.sign(x) * log1p(size + size * (size / (1 + _hypot_with_one(size))))


@asinh.defjvp
def _asinh_jvp(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Array, Array]:
    return asinh(*primals), jnp.divide(tangents[0], _hypot_with_one(jnp.abs(*primals)))


def _hypot_with_one(size: Numeric) -> Array:
    return jnp.where(size < 1e100, jnp.sqrt(1 + jnp.minimum(size, 1e100) ** 2), size)


def log_logistic_density(x: Numeric) -> Numeric:
    """The log density of the logit of a uniform variate."""
    return x - 2.0 * softplus(x)


def log_sum_exp(terms: Numeric, axis: int = 0) -> Array:
    """log of the sum of exp(terms) along an axis; about `LOG_ZERO` for a sum of zeros."""
    terms = jnp.maximum(terms, LOG_ZERO)
    largest = lax.stop_gradient(terms.max(axis, keepdims=True))
    return largest.squeeze(axis) + log(jnp.exp(terms - largest).sum(axis))


# Quotients that are 0/0 at a parameter of 0, with their Taylor series standing in near there.
#
# The series keeps the slope in the parameter right at the limit itself.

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
