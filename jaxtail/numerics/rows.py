"""Reductions over the first axis, which runs over risks."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import log1p, log_sum_exp
from jaxtail.numerics.tracing import Numeric


def column(values: Numeric, like: Numeric) -> Numeric:
    """One value a row, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (jnp.ndim(like) - 1))


def is_row(index: Numeric | int, rows: int) -> Array:
    """A mask that picks row `index`, which is one number or one for each column."""
    index = jnp.asarray(index).reshape(1, -1)
    return jnp.arange(rows, dtype=index.dtype)[:, None] == index


def is_largest(values: Numeric) -> Array:
    """A mask that picks one largest entry in each column."""
    return column(jnp.arange(len(values)), values) == values.argmax(0)[None]


def second_largest(values: Numeric) -> Array:
    return jnp.where(is_largest(values), -jnp.inf, values).max(0)


def sum_of_others(values: Numeric) -> Array:
    """For each entry, the sum of the rest of its column. Entries must not be negative."""
    # Only the largest entry can cancel against the total.
    largest = is_largest(values)
    rest = jnp.where(largest, 0.0, values)
    total = rest.sum(0, keepdims=True)
    return jnp.where(largest, total, total - rest + values.max(0, keepdims=True))


def log_sum_of_others(logs: Numeric) -> Array:
    """`sum_of_others` for numbers that are known by their logarithms."""
    largest, top = is_largest(logs), logs.max(0, keepdims=True)
    without_largest = log_sum_exp(jnp.where(largest, -jnp.inf, logs))[None]
    with_largest = log1p(
        jnp.exp(without_largest - top) - jnp.where(largest, 0, jnp.exp(logs - top))
    )
    return jnp.where(largest, without_largest, top + with_largest)


def largest_of_others(values: Numeric) -> Array:
    return jnp.where(is_largest(values), second_largest(values), values.max(0))


def running_sum(values: Numeric, reverse: bool = False) -> Numeric:
    """Cumulative sums down the rows."""
    if len(values) <= 8:
        # One reduction compiles much sooner than a loop.
        counted = np.tri(len(values), dtype=bool)[:, :, None]
        counted = counted if reverse else counted.swapaxes(0, 1)
        return barrier(jnp.where(counted, barrier(values)[:, None], 0.0).sum(0))

    def add(total: Numeric, row: Numeric) -> tuple[Numeric, Numeric]:
        return total + row, total + row

    # The CPU's own cumsum adds each entry sixteen times over.
    return lax.platform_dependent(
        values,
        cpu=lambda values: lax.scan(add, jnp.zeros(values.shape[1:]), values, reverse=reverse)[1],
        default=lambda values: lax.cumsum(values, reverse=reverse),
    )
