"""A batched bisection, sped up by Newton steps and differentiable in its arguments."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp

T = TypeVar("T")

Residual = Callable[[Numeric, Any], Numeric]
Evaluation = Callable[[Numeric, Any], tuple[Numeric, Numeric]]

_MAX_STEPS = 240
_FREE_NEWTON_STEPS = 12


def value_and_slope(residual: Residual, x: Numeric, args: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda x: residual(x, args), (x,), (jnp.ones_like(x),))


def repeat_while(
    condition: Callable[[T], Numeric], step: Callable[[T], T], state: T, inputs: Any = None
) -> T:
    """`lax.while_loop`, but a loop in Python while neither the state nor `inputs` is traced."""
    while is_concrete(state, inputs):
        if not condition(state):
            return state
        state = step(state)
    return lax.while_loop(condition, step, state)


def repeat(count: int, step: Callable[[T], T], state: T, inputs: Any) -> T:
    """The same for a fixed number of steps."""
    if not is_concrete(state, inputs):
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(count):
        state = step(state)
    return state


def bracketed_newton(
    evaluate: Callable[[Numeric], tuple[Numeric, Numeric]],
    low: Numeric,
    high: Numeric,
    start: Numeric,
    tolerance: float,
    inputs: Any = None,
    narrowest: Real | None = None,
) -> Array:
    """Where each entry of an increasing function crosses 0; `evaluate` gives value and slope.

    An entry is finished by a last Newton step once both its value and that step are below
    `tolerance`, so its error is near the square of that. With no crossing in [low, high] the
    result is the nearer end. A NaN value, or running out of steps, gives NaN. `inputs` is what
    else `evaluate` depends on. A bracket as small as `narrowest` finishes an entry at its low end.
    """

    @np.errstate(all="ignore")
    def step(state: tuple[Numeric, ...]) -> tuple[Numeric, ...]:
        count, x, low, high = state
        value, slope = barrier(evaluate(x))
        finished = low >= high
        low = xp.where(value < 0, x, low)
        high = xp.where(value < 0, high, x)
        newton = x - value / slope
        close = (xp.abs(value) < tolerance) & (xp.abs(value) < tolerance * slope)
        # Later on every other step bisects, which bounds the count even where Newton crawls.
        may_use_newton = (count < _FREE_NEWTON_STEPS) | (count % 2 == 0)
        middle = 0.5 * (low + high)
        usable = (newton > low) & (newton < high) & may_use_newton
        ahead = xp.where(close, xp.clip(newton, low, high), xp.where(usable, newton, middle))
        ahead = xp.where(finished | (value == 0), x, xp.where(xp.isnan(value), value, ahead))
        going = ~(close | finished) & (xp.abs(value) > 0) & (middle > low) & (middle < high)
        if narrowest is not None:
            is_narrow = going & (high - low < narrowest)
            ahead, going = xp.where(is_narrow, low, ahead), going & ~is_narrow
        # A finished entry is marked by a closed bracket, so later steps leave it alone.
        return count + 1, ahead, low, xp.where(going, high, -np.inf)

    def unfinished(state: tuple[Numeric, ...]) -> Numeric:
        count, _, low, high = state
        return (count < _MAX_STEPS) & xp.any(low < high)

    state = (xp.zeros((), int), *xp.broadcast_arrays(start, low, high))
    _, x, low, high = repeat_while(unfinished, step, state, inputs)
    return xp.where(low < high, np.nan, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _root(
    residual: Residual, evaluate: Evaluation | None, tolerance: float, args: Any, points: Any
) -> Array:
    evaluate = evaluate or functools.partial(value_and_slope, residual)
    low, high, start = points
    return bracketed_newton(lambda x: evaluate(x, args), low, high, start, tolerance, args)


@_root.defjvp
def _root_jvp(
    residual: Residual,
    evaluate: Evaluation | None,
    tolerance: float,
    primals: tuple[Any, ...],
    tangents: tuple[Any, ...],
) -> tuple[Array, Array]:
    # The implicit function theorem: dx = -(d residual at fixed x) / slope.
    args = primals[0]
    x = _root(residual, evaluate, tolerance, *primals)
    _, slope = value_and_slope(residual, x, args)
    _, change = jax.jvp(lambda args: residual(x, args), (args,), (tangents[0],))
    moves = slope > 0
    return x, change * jnp.where(moves, -1.0 / jnp.where(moves, slope, 1.0), 0.0)


def find_root(
    residual: Residual,
    args: Any,
    low: Numeric,
    high: Numeric,
    start: Numeric,
    tolerance: float = 1e-6,
    evaluate: Evaluation | None = None,
) -> Array:
    """The root in [low, high] of each entry of the increasing `residual(x, args)`.

    Gradients flow through `args`, so `residual` must not close over anything traced. `evaluate`
    is a faster way to its value and slope, for the search alone.
    """
    return _root(residual, evaluate, tolerance, args, lax.stop_gradient((low, high, start)))
