"""Minimising the variance with optax, over the logit of the parameter's place in its range."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.tracing import Numeric, Real, xp
from jaxtail.simulation.methods.split import AbstractSplit
from jaxtail.simulation.tuning.variance import Draws, log_cv

_LARGEST_LOGIT = 9.0
_STEPS_A_BLOCK = 8

Kind = type[AbstractSplit]


@functools.cache
def default_optimizer() -> Any:
    import optax

    return optax.adam(optax.exponential_decay(0.3, 10, 0.5, end_value=0.02), b1=0.6)


def to_value(kind: Kind, n: int, logit: Numeric) -> Numeric:
    low, high = kind._range(n)
    return low + (high - low) / (1 + xp.exp(-logit))


def to_logit(kind: Kind, n: int, value: Real) -> Real:
    low, high = kind._range(n)
    return np.log((value - low) / (high - value))


def objective(kind: Kind, draws: Draws, logit: Numeric) -> Array:
    return log_cv(kind, draws, to_value(kind, draws.problem.size, logit))


def scan(kind: Kind, draws: Draws, optimizer: Any, logits: np.ndarray) -> np.ndarray:
    """Rows of each logit and its objective. They come from the descent's own program."""
    one = np.array(1)
    starts = (_start(optimizer, logit) for logit in logits)
    return np.array([_block(kind, optimizer, draws, state, one)[1] for state in starts])[:, 0]


def _start(optimizer: Any, logit: float) -> tuple[Array, Any]:
    start = jnp.asarray(np.float64(logit))
    return start, optimizer.init(start)


def descend(
    kind: Kind, draws: Draws, optimizer: Any, start: float, steps: int
) -> Iterator[np.ndarray]:
    """The logit and the objective after each step, as rows, a few steps at a time."""
    state = _start(optimizer, start)
    # The row for the start comes first, and is not a step.
    for done in range(0, steps + 1, _STEPS_A_BLOCK):
        count = min(steps + 1 - done, _STEPS_A_BLOCK)
        state, rows = _block(kind, optimizer, draws, state, np.array(count))
        yield np.asarray(rows)[int(done == 0) : count]


@compiled(PILOT)
def _block(
    kind: Kind, optimizer: Any, draws: Draws, state: Any, count: Numeric
) -> tuple[Any, Array]:
    import optax

    function = functools.partial(objective, kind, draws)
    update = optax.with_extra_args_support(optimizer).update

    def step(index: Numeric, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        (logit, inner), rows = carried
        value, slope = jax.jvp(function, (logit,), (jnp.ones(()),))
        # Line searches, such as that of optax.lbfgs, need the extra arguments.
        # optax's schedules mix their int32 count with floats.
        with jax.numpy_dtype_promotion("standard"):
            change, inner = update(slope, inner, logit, value=value, grad=slope, value_fn=function)
        ahead = jnp.clip(logit + change, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        return (ahead, inner), rows.at[index].set(jnp.stack([logit, value]))

    state, rows = lax.fori_loop(0, count, step, (state, jnp.zeros((_STEPS_A_BLOCK, 2))))
    return state, rows
