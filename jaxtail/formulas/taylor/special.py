"""Hyperbolic functions and their inverses, error functions and the like, of a series."""

import math
from collections.abc import Callable

from jaxtail.formulas.taylor import anchored, backend, recurrences, series, wide
from jaxtail.formulas.taylor.anchored import Anchored
from jaxtail.formulas.taylor.series import Series
from jaxtail.formulas.taylor.wide import Wide
from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.tracing import Numeric, xp

_ERFC_SLOPE = -2 / math.sqrt(math.pi)
# From 2**4 on, this many terms of erfc's asymptotic series reach float64's precision.
_ASYMPTOTIC_TERMS = 10


def _times(x: Series, factor: float) -> Series:
    return series.mul(x, x.constant(factor))


def _odd(function: Callable[[Series], Series], x: Series) -> Series:
    """An odd function, from its form for x >= 0."""
    negative = x.head.m < 0
    y = function(series.select(negative, series.neg(x), x))
    return series.select(negative, series.neg(y), y)


def cbrt(x: Series) -> Series:
    return _odd(lambda u: series.power(u, 1 / 3), x)


def exp2(x: Series) -> Series:
    return series.exp(_times(x, math.log(2)))


def exp2m1(x: Series) -> Series:
    return series.expm1(_times(x, math.log(2)))


def log2(x: Series) -> Series:
    return _times(series.log(x), 1 / math.log(2))


def log2p1(x: Series) -> Series:
    return _times(series.log1p(x), 1 / math.log(2))


def multiply_add(a: Series, b: Series, c: Series) -> Series:
    return series.add(series.mul(a, b), c)


def polynomial(x: Series, *coefficients: Series) -> Series:
    """The constant term comes first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = multiply_add(value, x, coefficient)
    return value


def one_minus_square(x: Series) -> Series:
    return series.sub(x.constant(1.0), series.mul(x, x))


def logistic(x: Series) -> Series:
    one = x.constant(1.0)
    return series.div(one, series.add(one, series.exp(series.neg(x))))


def tanh(x: Series) -> Series:
    def positive(u: Series) -> Series:
        decay = series.expm1(_times(u, -2.0))
        return series.div(series.neg(decay), series.add(decay, u.constant(2.0)))

    return _odd(positive, x)


def sinh(x: Series) -> Series:
    return _times(series.sub(series.exp(x), series.exp(series.neg(x))), 0.5)


def cosh(x: Series) -> Series:
    # The value is 1 + 2 sinh(x/2)**2, since the exponentials' first-order terms cancel near 0.
    half = sinh(_times(x, 0.5))
    value = series.add(x.constant(1.0), _times(series.mul(half, half), 2.0)).value
    up, down = _times(series.exp(x), 0.5), _times(series.exp(series.neg(x)), 0.5)
    return series.add(up, down, value)


def _anchored_value(
    function: Callable[[Wide], Anchored], slope: Callable[[Numeric], Numeric], x: Anchored
) -> Anchored:
    """A function's value, with the change over a small rest by two-point Gauss quadrature."""
    near = wide.is_below(x.rest, -12) & wide.is_below(x.offset, 3)
    y = function(wide.where(near, x.offset, anchored.total(x)))
    start, step = wide.to_float(x.offset, 3), wide.to_float(x.rest, 0)
    nodes = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
    change = wide.scale(x.rest, sum(slope(start + node * step) for node in nodes) / 2)
    y = wide.where(near, anchored.settle(anchored.total(y), change), y)
    return Anchored(y.offset, wide.nan_where(wide.is_nan(anchored.total(x)), y.rest))


def _integrate(value: Anchored, x: Series, slope: Callable[[], Series]) -> Series:
    def tail() -> recurrences.Tail:
        g = slope()
        return recurrences.integral(g.head, g.tail(), x.tail(), x.order)

    return Series(value, x.order, tail)


def asinh(x: Series) -> Series:
    return _odd(lambda u: _log_beside_root(u, 1.0), x)


def acosh(x: Series) -> Series:
    return _log_beside_root(x, -1.0)


def _log_beside_root(x: Series, constant: float) -> Series:
    """log(x + sqrt(x² + constant)), whose slope is one over that root."""
    square = series.add(series.mul(x, x), x.constant(constant))
    value = series.log(series.add(x, series.power(square, 0.5))).value
    return _integrate(value, x, lambda: series.power(square, -0.5))


def atanh(x: Series) -> Series:
    value = _times(series.sub(series.log1p(x), series.log1p(series.neg(x))), 0.5).value
    return _integrate(value, x, lambda: series.div(x.constant(1.0), one_minus_square(x)))


def _erfc(x: Wide) -> Anchored:
    size, one = wide.absolute(x), wide.full_like(x, 1.0)
    moderate, central = wide.is_below(x, 4), wide.is_below(x, -1)
    inverse = wide.div(one, wide.where(moderate, one, size))
    step, terms = wide.to_float(inverse) ** 2 / 2, 1.0
    for k in range(_ASYMPTOTIC_TERMS, 0, -1):
        terms = 1 - (2 * k - 1) * step * terms
    gaussian = wide.exp(wide.neg(wide.mul(x, x)))
    far = wide.scale(wide.mul(gaussian, inverse), terms / math.sqrt(math.pi))
    tail = wide.where(moderate, wide.from_finite(backend.erfc(wide.to_float(size, 3))), far)
    outer = wide.where(
        x.m < 0, Anchored(wide.full_like(x, 2.0), wide.neg(tail)), anchored.unanchored(tail)
    )
    inner = anchored.settle(one, wide.from_finite(-backend.erf(wide.to_float(x, 0))))
    return wide.where(central, inner, outer)


@compiled(SET_UP)
def _erfc_value(x: Anchored) -> Anchored:
    return _anchored_value(_erfc, lambda u: _ERFC_SLOPE * xp.exp(-u * u), x)


def erfc(x: Series) -> Series:
    def slope() -> Series:
        return _times(series.exp(series.neg(series.mul(x, x))), _ERFC_SLOPE)

    return _integrate(_erfc_value(x.value), x, slope)


def erf(x: Series) -> Series:
    return series.sub(x.constant(1.0), erfc(x))


def ndtr(x: Series) -> Series:
    return _times(erfc(_times(x, -math.sqrt(0.5))), 0.5)


def log_ndtr(x: Series) -> Series:
    # Far to the left the logarithm's recurrence would cancel, and the asymptotic series holds.
    square = series.mul(x, x)
    terms = (x.constant(float(math.prod(range(-1, -2 * k, -2)))) for k in range(20))
    ratio = series.div(polynomial(series.div(x.constant(1.0), square), *terms), series.neg(x))
    far = series.sub(series.log(_times(ratio, (2 * math.pi) ** -0.5)), _times(square, 0.5))
    return series.select(wide.to_float(x.head) < -10, far, series.log(ndtr(x)))


def _atan(x: Wide) -> Anchored:
    inside, one = wide.is_below(x, 0), wide.full_like(x, 1.0)
    z = wide.where(inside, x, wide.neg(wide.div(one, x)))
    tiny = wide.is_below(z, -30)
    rest = wide.where(tiny, z, wide.from_finite(xp.arctan(wide.to_float(z))))
    limit = xp.where(inside, 0.0, xp.where(x.m < 0, -math.pi / 2, math.pi / 2))
    return anchored.settle(wide.from_finite(limit), rest)


@compiled(SET_UP)
def _atan_value(x: Anchored) -> Anchored:
    return _anchored_value(_atan, lambda u: 1 / (1 + u * u), x)


def atan(x: Series) -> Series:
    def slope() -> Series:
        one = x.constant(1.0)
        return series.div(one, series.add(one, series.mul(x, x)))

    return _integrate(_atan_value(x.value), x, slope)
