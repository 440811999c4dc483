"""The Taylor coefficients of a user's function, as signs and logarithms."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxtail.formulas.taylor import anchored, recurrences, wide
from jaxtail.formulas.taylor.anchored import Anchored
from jaxtail.formulas.taylor.backend import floats
from jaxtail.formulas.taylor.interpreter import MissingRule, evaluate
from jaxtail.formulas.taylor.recurrences import Tail
from jaxtail.formulas.taylor.series import Series
from jaxtail.formulas.taylor.wide import Wide
from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.devices import outside_mesh
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, xp

# An infinite log t is evaluated here, and a result there below exp(_LOG_VANISHED) is a limit of 0.
_FARTHEST_LOG_T = 1e12
_LOG_VANISHED = -1e3
# How far fn(origin) may be from 1, and an offset from either, by rounding alone.
_START_TOLERANCE = 1e-8
_OFFSET_TOLERANCE = 1e-13


ScalarFunction = Callable[[Any], Any]


class Expansion(NamedTuple):
    """The coefficients c_k = (-t)**k * fn^(k)(origin + t) / k! of a function.

    Attributes:
        sign: -1, 0 or 1, of shape `(order + 1, *log_t.shape)`.
        log_abs: log |c_k|, of the same shape.
        log_complement: log(1 - c_0), of the shape of `log_t`; NaN where c_0 exceeds 1.
    """

    sign: Numeric
    log_abs: Numeric
    log_complement: Numeric


@np.errstate(all="ignore")
def expand(
    fn: ScalarFunction,
    log_t: Numeric,
    order: int,
    origin: Real = 0.0,
    *,
    name: str = "the function",
) -> Expansion:
    """Expand a scalar JAX function about `origin + exp(log_t)`.

    Neither t nor the coefficients need to be in float64's range. If `fn(origin)` is 1 up to
    rounding, the complement has full relative accuracy however small it is. At a kink the
    coefficients of `maximum`, `minimum` and `abs` are those from the right.

    Raises:
        TypeError: If JAX cannot trace `fn`. Messages call it `name`.
        ValueError: If `fn` uses an operation with no Taylor rule and `order` is above 6. Up to
            that order such a function is evaluated in plain float64.
    """
    if order < 0:
        raise ValueError(f"The order must be at least 0, but got {order}.")
    traced = trace(fn, name)
    log_t = floats(log_t)
    flat = log_t.ravel()
    try:
        result = expand_exactly(traced.jaxpr, traced.consts, _exp(flat), order, origin)
        beyond = xp.isinf(flat)
    except MissingRule as missing:
        if order > MAX_PLAIN_ORDER:
            raise ValueError(
                f"{name} uses the operation `{missing}`, which has no Taylor rule, so its "
                f"derivatives are available only up to order {MAX_PLAIN_ORDER}, and {order} are "
                "needed. Rewrite it with arithmetic, powers, exp, log, expm1, log1p, logaddexp, "
                "erfc, hyperbolic functions, where and maximum, or use fewer risks."
            ) from None
        t = xp.where(flat < -708, 0.0, xp.exp(xp.minimum(flat, 709.0)))
        result = expand_plainly(traced.jaxpr, traced.consts, t, order, origin)
        beyond = (flat > 709) | (flat < -708)
    at_infinity = _call(traced.jaxpr, stop_gradient(traced.consts), np.array(np.inf))
    result = _take_limits(result, flat, beyond, at_infinity == 0)
    return jax.tree.map(lambda x: x.reshape((*x.shape[:-1], *log_t.shape)), result)


def missing_rule(fn: ScalarFunction) -> str | None:
    """The operation that makes `expand` fall back to plain float64 for `fn`, if there is one."""
    traced = trace(fn)
    try:
        expand_exactly(traced.jaxpr, stop_gradient(traced.consts), _exp(np.zeros(1)), 0, 0.0)
    except MissingRule as missing:
        return str(missing)
    return None


@np.errstate(all="ignore")
def expand_exactly(
    jaxpr: Jaxpr, consts: Sequence[Any], t: Wide, order: int, origin: Real
) -> Expansion:
    """The expansion at a vector of points, by the interpreter."""
    # With fn(0) = 1 for all parameters, a derivative of the offset would be rounding noise.
    offset_is_fixed = bool(isinstance(origin, int | float) and origin == 0)
    origin = floats(origin)
    value, slope = _argument(origin, t)
    y = evaluate(jaxpr, consts, Series(value, order, lambda: slope))
    start = _call(jaxpr, stop_gradient(list(consts)), stop_gradient(origin))
    sign, log_abs = _signs_and_logs(y.head, y.tail(), degree=order)
    return Expansion(
        sign, log_abs, _log_complement(y.value, start, offset_is_fixed=offset_is_fixed)
    )


def expand_plainly(
    jaxpr: Jaxpr, consts: Sequence[Any], t: Numeric, order: int, origin: Real
) -> Expansion:
    """The expansion at a vector of points, by forward mode in float64."""
    origin = floats(origin)
    return _from_floats(_plain_coefficients(partial(_call, jaxpr, consts), origin, t, order))


def _call(jaxpr: Jaxpr, consts: Sequence[Any], x: Numeric) -> Numeric:
    return floats(eval_jaxpr(jaxpr, consts, x)[0])


@compiled(SET_UP)
def _exp(log_t: Numeric) -> Wide:
    return wide.exp_float(xp.clip(log_t, -_FARTHEST_LOG_T, _FARTHEST_LOG_T))


@compiled(SET_UP)
def _argument(origin: Real, t: Wide) -> tuple[Anchored, Wide]:
    """The value and tail of h -> origin + t * (1 - h)."""
    offset = anchored.constant(origin, size=t.m.size).offset
    return anchored.settle(offset, t), Wide(-t.m[None], t.e[None])


@compiled(SET_UP)
def _signs_and_logs(head: Wide, tail: Tail, *, degree: int) -> tuple[Numeric, Numeric]:
    c = recurrences.prepend(head, recurrences.pad(tail, degree, head.m.size))
    c = wide.nan_where(wide.is_nan(head), c)
    return xp.where(wide.is_nan(c), np.nan, xp.sign(c.m)), wide.log_abs(c)


@compiled(SET_UP)
def _log_complement(value: Anchored, start: Numeric, *, offset_is_fixed: bool) -> Numeric:
    offset = wide.to_float(value.offset)
    start = xp.where(xp.abs(start - 1) < _START_TOLERANCE, start, 1.0)
    is_one = xp.minimum(xp.abs(offset - 1), xp.abs(offset - start)) < _OFFSET_TOLERANCE
    variation = 0.0 if offset_is_fixed else stop_gradient(offset) - offset
    gap = wide.from_finite(xp.where(is_one, variation, 1 - offset))
    complement = wide.add(gap, wide.neg(value.rest))
    total = anchored.total(value)
    # A complement near 1 has a logarithm near 0, whose digits are those of the value.
    small = wide.is_below(total, -1)
    direct = xp.log1p(-wide.to_float(total, -2))
    result = xp.where(small, direct, wide.log_abs(complement))
    return xp.where(wide.is_nan(total) | (complement.m < 0), np.nan, result)


@compiled(SET_UP)
def _from_floats(coefficients: Numeric) -> Expansion:
    c, value = wide.from_float(coefficients), coefficients[0]
    # Rounding can leave a value near 1 just above it.
    is_one = (value >= 1) & (value < 1 + _START_TOLERANCE)
    log_complement = xp.where(is_one, -np.inf, xp.log1p(-xp.where(is_one, 0.0, value)))
    sign = xp.where(wide.is_nan(c), np.nan, xp.sign(c.m))
    return Expansion(sign, wide.log_abs(c), log_complement)


@compiled(SET_UP)
def _take_limits(
    result: Expansion, log_t: Numeric, beyond: Numeric, ends_at_zero: Numeric
) -> Expansion:
    """Replace what was computed at a stand-in for 0 or infinity by its limit."""
    sign, log_abs, log_complement = result
    # A function as slow as 1 / log(t) is still far from 0 at any stand-in.
    ended = beyond & (log_t > 0) & ends_at_zero
    is_derivative = np.arange(len(sign))[:, None] > 0
    undefined = is_derivative & xp.isnan(log_abs) & ~xp.isnan(log_abs[:1])
    zero = ended[None] | (beyond[None] & ((log_abs < _LOG_VANISHED) | undefined))
    log_complement = xp.where(beyond & (log_complement < _LOG_VANISHED), -np.inf, log_complement)
    return Expansion(
        xp.where(zero, 0.0, sign),
        xp.where(zero, -np.inf, log_abs),
        xp.where(ended, 0.0, log_complement),
    )


# Plain float64 and nested forward mode, for a function that the interpreter has no rule for.

# The cost of nested forward mode grows exponentially with the order.
MAX_PLAIN_ORDER = 6


def _derivatives(lower: Callable[[Numeric], list[Numeric]], h: Numeric) -> list[Numeric]:
    values, slopes = jax.jvp(lower, (h,), (jnp.ones_like(h),))
    return [*values, slopes[-1]]


def _plain_coefficients(
    fn: Callable[[Numeric], Numeric], origin: Numeric, t: Numeric, order: int
) -> Numeric:
    """The coefficients of h -> fn(origin + t * (1 - h)), of shape (order + 1, points)."""

    def value(h: Numeric) -> list[Numeric]:
        return [jax.vmap(fn)(origin + t * (1 - h))]

    derivatives = value
    for _ in range(order):
        derivatives = partial(_derivatives, derivatives)
    # Op by op, each of the many intermediate results would be dispatched alone.
    rows = (jax.jit(derivatives) if order > 3 else derivatives)(jnp.zeros_like(t))
    return jnp.stack([row / math.factorial(k) for k, row in enumerate(rows)])


# Turning a user's function into a jaxpr, with errors that say how to rewrite it.


def trace(fn: ScalarFunction, name: str = "the function") -> ClosedJaxpr:
    """The jaxpr of `fn` at one float64 scalar. Errors call the function `name`.

    Raises:
        TypeError: If JAX cannot trace `fn`, or it does not return one real number.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one number, but got {fn!r}.")
    try:
        # JAX caches traces by function, which would freeze what `fn` reads from its closure.
        with outside_mesh():
            jaxpr, result = jax.make_jaxpr(lambda t: fn(t), return_shape=True)(
                jax.ShapeDtypeStruct((), jnp.float64)
            )
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on its argument with Python's `if`, `and`, `or`, `max` or `min`, "
            "which JAX cannot trace. Use `jax.numpy` instead: `jnp.where(condition, a, b)`, "
            "`jnp.maximum` or `jnp.minimum`."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} passes its argument to `math`, NumPy or SciPy, which JAX cannot trace. "
            "Use `jax.numpy` or `jax.scipy` instead: `jnp.exp` for `math.exp` or `np.exp`, "
            "`jnp.where` for `np.where`."
        ) from error
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one scalar, but returned {type(result).__name__}.")
    if result.shape != () or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must return one real scalar for a scalar argument, but returned "
            f"{result.dtype} of shape {result.shape}. Write it for one number; jaxtail batches it."
        )
    return jaxpr
