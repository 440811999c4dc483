"""Extended-range numbers m * 2**e, with a float64 mantissa and an integer exponent.

The mantissa is always finite and alone carries derivatives. Infinity and NaN live in the
exponent, so a zero cotangent never meets them. A zero keeps a nominal exponent, which is the
scale of its derivative.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxtail.formulas.taylor.backend import bitcast, floats
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, xp

Tree = TypeVar("Tree")

_INFINITE = 1e30
_BELOW_ALL = 1e40
_MAX_EXP_ARGUMENT = 1e15
# Beside a far smaller number, a zero's derivative is scaled up by at most this power of two.
_MAX_ZERO_SHIFT = 20
_LN2 = math.log(2)
_LN2_HIGH = round(_LN2 * 2**24) / 2**24
_LN2_LOW = -1.904654299957768e-09


class Wide(NamedTuple):
    """The number `m * 2**e`, with `1 <= |m| < 2` or `m == 0`."""

    m: Numeric
    e: Numeric


def where(condition: Numeric, a: Tree, b: Tree) -> Tree:
    """`xp.where` on every leaf."""
    return jax.tree.map(lambda x, y: xp.where(condition, x, y), a, b)


def _power_of_two(k: Numeric, cap: int) -> Numeric:
    """2**min(k, cap), exactly; 0 on underflow and for NaN."""
    k = xp.where(k > -1023, xp.minimum(k, cap), -1023)
    # Adding 2**52 leaves the biased exponent in the low bits, with no scalar conversion.
    bits = bitcast(k + (2.0**52 + 1023), np.int64)
    return bitcast(bits << 52, np.float64)


def normalize(m: Numeric, e: Numeric) -> Wide:
    """Move the binary exponent of a finite `m` into `e`."""
    biased = (bitcast(m, np.int64) >> 52) & 0x7FF
    shift = xp.where(biased == 0, 0, xp.minimum(biased - 1023, 1022))
    scale = bitcast((1023 - shift) << 52, np.float64)
    return Wide(m * scale, e + shift.astype(np.int32).astype(float))


def from_finite(x: Numeric) -> Wide:
    x = floats(x)
    return normalize(x, xp.zeros_like(x))


def from_float(x: Real) -> Wide:
    x = floats(x)
    finite = xp.isfinite(x)
    e = xp.where(finite, 0.0, xp.where(xp.isnan(x), np.nan, _INFINITE))
    return normalize(xp.where(finite, x, xp.where(x < 0, -1.0, 1.0)), e)


def to_float(x: Wide, cap: int = 60) -> Numeric:
    """A finite float: saturates near 2**cap, and NaN becomes 0."""
    return x.m * _power_of_two(x.e, cap)


def full_like(x: Wide, value: float) -> Wide:
    m, e = math.frexp(value)
    return Wide(xp.full_like(x.m, 2 * m), xp.full_like(x.e, e - 1 if value else 0))


def is_nan(x: Wide) -> Numeric:
    return xp.isnan(x.e)


def is_infinite(x: Wide) -> Numeric:
    return (x.e > _INFINITE / 2) & (x.m != 0)


def is_below(x: Wide, exponent: int) -> Numeric:
    """Whether |x| < 2**exponent."""
    return (x.e < exponent) | (x.m == 0)


def exceeds(a: Wide, b: Wide, shift: int = 0) -> Numeric:
    """Whether |a| > |b| * 2**shift."""
    larger = xp.abs(a.m) * _power_of_two(a.e - b.e - shift, 4) > xp.abs(b.m)
    return xp.where(b.m == 0, a.m != 0, larger)


def nan_where(condition: Numeric, x: Wide) -> Wide:
    return Wide(x.m, xp.where(condition, np.nan, x.e))


def neg(x: Wide) -> Wide:
    return Wide(-x.m, x.e)


def absolute(x: Wide) -> Wide:
    return Wide(xp.where(x.m < 0, -x.m, x.m), x.e)


def accumulate(a: Wide, b: Wide) -> Wide:
    """a + b, with the mantissa left unnormalised."""
    top = xp.maximum(
        xp.where(a.m == 0, a.e - _BELOW_ALL, a.e), xp.where(b.m == 0, b.e - _BELOW_ALL, b.e)
    )
    top = xp.where(top < -_BELOW_ALL / 2, xp.maximum(a.e, b.e), top)
    m = a.m * _power_of_two(a.e - top, _MAX_ZERO_SHIFT)
    return Wide(m + b.m * _power_of_two(b.e - top, _MAX_ZERO_SHIFT), top)


def add(a: Wide, b: Wide) -> Wide:
    return normalize(*accumulate(a, b))


def mul(a: Wide, b: Wide) -> Wide:
    return normalize(a.m * b.m, a.e + b.e)


def scale(x: Wide, factor: Real) -> Wide:
    """x times a float of moderate size."""
    return normalize(x.m * factor, x.e)


def div(a: Wide, b: Wide) -> Wide:
    """a / b, where 0 / 0 is 0."""
    zero, infinite = b.m == 0, is_infinite(b)
    m = xp.where(infinite, 0.0, a.m / xp.where(zero, 1.0, b.m))
    return normalize(m, a.e - xp.where(zero, -_INFINITE, xp.where(infinite, 0.0, b.e)))


def exp_float(x: Numeric) -> Wide:
    """exp of a float. The clip keeps the exponent among the integers that float64 holds."""
    x = xp.clip(x, -_MAX_EXP_ARGUMENT, _MAX_EXP_ARGUMENT)
    e = stop_gradient(xp.round(x / _LN2))
    reduced = (x - e * _LN2_HIGH) - e * _LN2_LOW
    return normalize(xp.exp(xp.where(xp.isnan(x), 0.0, reduced)), e)


def exp(x: Wide) -> Wide:
    y, infinite = exp_float(to_float(x)), is_infinite(x)
    m = xp.where(infinite & (x.m < 0), 0.0, y.m)
    e = xp.where(infinite, xp.where(x.m < 0, 0.0, _INFINITE), y.e)
    return nan_where(is_nan(x), Wide(m, e))


def _finite_log(x: Wide) -> Numeric:
    # Just below 1, log(m) and e * log(2) would cancel.
    below_one = x.e == -1
    m = xp.where(x.m == 0, 1.0, xp.abs(x.m)) * xp.where(below_one, 0.5, 1.0)
    return xp.log(m) + xp.where(below_one | is_nan(x), 0.0, x.e) * _LN2


def log_abs(x: Wide) -> Numeric:
    """log |x| as a float."""
    y = xp.where(x.m == 0, -np.inf, xp.where(is_infinite(x), np.inf, _finite_log(x)))
    return xp.where(is_nan(x), np.nan, y)


def log(x: Wide) -> Wide:
    return from_float(xp.where(x.m < 0, np.nan, log_abs(x)))


def expm1_small(x: Wide) -> Wide:
    """expm1(x) for |x| < 1, and finite elsewhere."""
    y, tiny = to_float(x, 0), is_below(x, -18)
    safe = xp.where(tiny | is_nan(x), 1.0, y)
    return scale(x, xp.where(tiny, 1 + y * (1 / 2 + y / 6), xp.expm1(safe) / safe))


def log1p_small(x: Wide) -> Wide:
    """log1p(x) for |x| < 1, and finite elsewhere."""
    y, tiny = to_float(x, -1), is_below(x, -18)
    safe = xp.where(tiny | is_nan(x), 1.0, y)
    return scale(x, xp.where(tiny, 1 - y * (1 / 2 - y / 3), xp.log1p(safe) / safe))
