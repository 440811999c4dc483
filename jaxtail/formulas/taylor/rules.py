"""The rule for each elementwise JAX primitive, on scalars."""

import operator
from collections.abc import Callable
from typing import Any

from jaxtail.formulas.taylor import anchored, series, special, wide
from jaxtail.formulas.taylor.series import Series
from jaxtail.numerics.tracing import Numeric, xp


def _comparison(compare: Callable[[Any, Any], Numeric]) -> Callable[[Series, Series], Numeric]:
    return lambda a, b: compare(anchored.sign(anchored.add(a.value, anchored.neg(b.value))), 0.0)


def _varying_power(x: Series, p: Series) -> Series:
    return series.exp(series.mul(p, series.log(x)))


def _identity(x: Series) -> Series:
    return x


# From series to a series, or to one boolean a point.
ON_SERIES: dict[str, Callable[..., Series | Numeric]] = {
    "abs": series.absolute,
    "acosh": special.acosh,
    "add": series.add,
    "add_any": series.add,
    "asinh": special.asinh,
    "atan": special.atan,
    "atanh": special.atanh,
    "cbrt": special.cbrt,
    "clamp": lambda low, x, high: series.minimum(series.maximum(x, low), high),
    "copy": _identity,
    "cosh": special.cosh,
    "div": series.div,
    "eq": _comparison(operator.eq),
    "erf": special.erf,
    "erfc": special.erfc,
    "exp": series.exp,
    "exp2": special.exp2,
    "exp2m1": special.exp2m1,
    "expm1": series.expm1,
    "fma": special.multiply_add,
    "fmuladd": special.multiply_add,
    "ge": _comparison(operator.ge),
    "gt": _comparison(operator.gt),
    "is_finite": lambda x: ~(wide.is_nan(x.head) | wide.is_infinite(x.head)),
    "le": _comparison(operator.le),
    "log": series.log,
    "log1p": series.log1p,
    "log2": special.log2,
    "log2p1": special.log2p1,
    "logistic": special.logistic,
    "lt": _comparison(operator.lt),
    "max": series.maximum,
    "min": series.minimum,
    "mul": series.mul,
    "ne": _comparison(operator.ne),
    "neg": series.neg,
    "one_minus_square": special.one_minus_square,
    "polynomial": special.polynomial,
    "pow": _varying_power,
    "real": _identity,
    "rsqrt": lambda x: series.power(x, -0.5),
    "sign": lambda x: x.constant(anchored.sign(x.value)),
    "sinh": special.sinh,
    "sqrt": lambda x: series.power(x, 0.5),
    "square": lambda x: series.mul(x, x),
    "stage": _identity,
    # The coefficients are those of the function's values, whatever it tells autodiff.
    "stop_gradient": _identity,
    "sub": series.sub,
    "tanh": special.tanh,
}

# JAX's own functions whose bodies are approximations or bit tricks that hold only to float64's
# precision.
ON_JAX_FUNCTIONS: dict[str, Callable[[Series], Series]] = {
    "log_ndtr": special.log_ndtr,
    "ndtr": special.ndtr,
}

# Booleans and integers have no higher coefficients: each is a plain array over the points.
ON_DISCRETE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "and": operator.and_,
    "clamp": lambda low, x, high: xp.clip(x, low, high),
    "copy": lambda x: x,
    "eq": operator.eq,
    "ge": operator.ge,
    "gt": operator.gt,
    "le": operator.le,
    "lt": operator.lt,
    "max": xp.maximum,
    "min": xp.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "not": operator.invert,
    "or": operator.or_,
    "stop_gradient": lambda x: x,
    "sub": operator.sub,
    "xor": operator.xor,
}
