"""One run for each entry of an array of thresholds or levels, all on the same random numbers."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.estimates.outcome import Outcome, Results
from jaxtail.estimates.request import Request
from jaxtail.numerics.sobol import SCRAMBLES
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete, tolerating_nan


def for_each(
    function: Callable[..., Outcome],
    inputs: tuple[Any, ...],
    values: Numeric,
    request: Request,
    *,
    quasi_random: bool = True,
    advice: str = "Give more draws with num_samples.",
) -> Results:
    """`function(*inputs, value, request)` for each of the values."""

    def one(value: Numeric) -> Outcome:
        return function(*inputs, value, request)

    if is_concrete(inputs, values, request.seed):
        with request.progress:
            outcomes = [eagerly(one, value) for value in values.ravel()]
        outcome = Outcome(*map(np.stack, zip(*outcomes, strict=True)))
        count = int(outcome.num_samples.max())
    elif request.num_samples is None:
        raise ValueError(
            "Under jax.jit, jax.vmap or jax.grad the number of draws must be fixed: give "
            "num_samples, such as num_samples=2**16, and not rtol."
        )
    else:
        with tolerating_nan():
            outcome, count = lax.map(one, jnp.ravel(values)), request.num_samples
    independent_groups = min(count, SCRAMBLES) if quasi_random else count
    return Results(outcome, count, max(independent_groups - 1, 1), advice)
