"""Plain float64 and nested forward mode, for a function that the interpreter has no rule for."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from jaxtail.numerics.tracing import Numeric

# The cost of nested forward mode grows exponentially with the order.
MAX_ORDER = 6


def _derivatives(lower: Callable[[Numeric], list[Numeric]], h: Numeric) -> list[Numeric]:
    values, slopes = jax.jvp(lower, (h,), (jnp.ones_like(h),))
    return [*values, slopes[-1]]


def coefficients(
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
