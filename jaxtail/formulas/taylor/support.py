"""Where a function that falls from 1 to 0 leaves 1, and where it reaches 0.

Positive floats are ordered as their bit patterns, so refining a grid of those ends on two
neighbouring floats, whatever the function's scale.
"""

from collections.abc import Callable

import numpy as np
from jax import lax
from jax.core import Tracer

from jaxtail.formulas.taylor import wide
from jaxtail.formulas.taylor.backend import bitcast
from jaxtail.formulas.taylor.expansion import (
    Expansion,
    ScalarFunction,
    expand_exactly,
    expand_plainly,
    missing_rule,
    trace,
)
from jaxtail.formulas.taylor.interpreter import MissingRule
from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.tracing import Numeric, stop_gradient, xp

_SMALLEST, _LARGEST = np.array([1e-300, 1e300]).view(np.int64)
# Op by op a round costs dispatches; inside a compiled loop it costs points.
_EAGER_POINTS, _TRACED_POINTS = 1024, 64
# Far enough out even wide numbers lose the difference between two exponentials.
_WIDE_LOG_UNDERFLOW = -1e9
# In plain float64, a zero this far out or after values this small is put down to lost range.
_PLAIN_LARGEST_END, _PLAIN_LOG_UNDERFLOW = 1e12, -600.0
# Likewise a start after which the function stays this close to 1 is put down to rounding.
_PLAIN_LOG_ROUNDING = -30.0

_from_finite = compiled(SET_UP)(wide.from_finite)


def find_end(fn: ScalarFunction) -> Numeric:
    """log t0, for the first t0 at which a decreasing `fn` is 0; infinity if there is none.

    Underflow does not count as reaching 0. The result has no derivative.
    """
    at, points = _evaluator(fn)
    _, end = _search(lambda t: ~(at(t).sign[0] > 0), points)
    log_before = at(xp.broadcast_to(0.99 * end, (points,))).log_abs[0, 0]
    if missing_rule(fn) is None:
        is_real = log_before > _WIDE_LOG_UNDERFLOW
    else:
        is_real = (end < _PLAIN_LARGEST_END) & (log_before > _PLAIN_LOG_UNDERFLOW)
    end = xp.where(is_real, end, np.inf)
    with np.errstate(divide="ignore"):
        return xp.log(end)


def find_start(fn: ScalarFunction) -> Numeric:
    """The last x >= 0 at which a decreasing `fn` is still 1. The result has no derivative."""
    at, points = _evaluator(fn)
    start, _ = _search(lambda x: at(x).log_complement > -np.inf, points)
    if missing_rule(fn) is not None:
        log_after = at(xp.broadcast_to(1.01 * start, (points,))).log_complement[0]
        start = xp.where(log_after > _PLAIN_LOG_ROUNDING, start, 0.0)
    return start


def _evaluator(fn: ScalarFunction) -> tuple[Callable[[Numeric], Expansion], int]:
    """The expansion of order 0 as a function of t itself, and the grid size that suits it."""
    traced = trace(fn)
    consts = stop_gradient(traced.consts)

    def at(t: Numeric) -> Expansion:
        try:
            return expand_exactly(traced.jaxpr, consts, _from_finite(t), 0, 0.0)
        except MissingRule:
            return expand_plainly(traced.jaxpr, consts, t, 0, 0.0)

    # Under `jit` even an operation on constants is staged.
    is_traced = any(isinstance(x, Tracer) for x in [lax.neg(1.0), *consts])
    return at, _TRACED_POINTS if is_traced else _EAGER_POINTS


def _search(holds: Callable[[Numeric], Numeric], points: int) -> tuple[Numeric, Numeric]:
    """The last float before a condition first holds, and the next; 0 or infinity at the ends."""

    def refine(bracket: Numeric) -> Numeric:
        grid, t = _grid(bracket, points=points)
        return _narrow(grid, holds(t))

    def is_open(bracket: Numeric) -> Numeric:
        return bracket[1] - bracket[0] > 1

    bracket = np.array([_SMALLEST, _LARGEST])
    if points == _TRACED_POINTS:
        bracket = lax.while_loop(is_open, refine, bracket)
    else:
        while is_open(bracket):
            bracket = refine(bracket)
    before, after = _to_floats(bracket)
    return before, after


@compiled(SET_UP)
def _grid(bracket: Numeric, *, points: int) -> tuple[Numeric, Numeric]:
    low, high = bracket
    step = (high - low) // (points - 1) + 1
    grid = low + xp.minimum(step * np.arange(points), high - low)
    return grid, bitcast(grid, np.float64)


@compiled(SET_UP)
def _narrow(grid: Numeric, holds: Numeric) -> Numeric:
    """The cell in which `holds` turns true; empty, at one end, if it always or never does."""
    first = xp.argmax(holds)
    cell = xp.stack([grid[xp.maximum(first - 1, 0)], grid[first]])
    return xp.where(holds.any(), cell, grid[-1])


@compiled(SET_UP)
def _to_floats(bracket: Numeric) -> Numeric:
    ends = bitcast(bracket, np.float64)
    return xp.where(bracket[1] == _SMALLEST, 0.0, xp.where(bracket[0] == _LARGEST, np.inf, ends))
