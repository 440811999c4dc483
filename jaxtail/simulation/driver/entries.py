"""One run for each entry of an array of thresholds or levels, all on the same random numbers."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtail.estimates.outcome import Outcome, Results
from jaxtail.estimates.request import Progress, Request
from jaxtail.numerics.random import SCRAMBLES
from jaxtail.numerics.tracing import (
    Numeric,
    eagerly,
    first_order,
    is_concrete,
    stop_gradient,
    tolerating_nan,
    xp,
)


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
    if is_concrete(inputs, values, request.seed):
        with request.progress:
            outcome = _stacked([eagerly(function, *inputs, x, request) for x in values.ravel()])
        count = int(outcome.num_samples.max())
    else:
        assert request.num_samples is not None
        with tolerating_nan():
            outcome, count = _traced(function, inputs, values, request), request.num_samples
    independent_groups = min(count, SCRAMBLES) if quasi_random else count
    return Results(outcome, count, max(independent_groups - 1, 1), advice)


def _traced(
    function: Callable[..., Outcome], inputs: tuple[Any, ...], values: Numeric, request: Request
) -> Outcome:
    def at(x: Numeric) -> Outcome:
        return function(*inputs, x, request._replace(progress=Progress(False, "draws")))

    # Under `grad` alone the values are known, so searches and pilots run as they would without it,
    # and only the last draws are differentiated. What they refuse is left to the program below,
    # since a traced call reports trouble and does not raise.
    if is_concrete(stop_gradient((inputs, values, request.seed))):
        with contextlib.suppress(ValueError, FloatingPointError):
            return _stacked([at(x) for x in values.ravel()])
    if values.size == 1:
        # To differentiate a loop, JAX goes over its whole body several times.
        return _stacked([jax.jit(at)(values.reshape(()))])
    return lax.map(at, jnp.ravel(values))


def _stacked(outcomes: list[Outcome]) -> Outcome:
    return Outcome(*map(xp.stack, zip(*outcomes, strict=True)))


def measure_each(
    function: Callable[..., Outcome], inputs: tuple[Any, ...], values: Numeric, request: Request
) -> Results:
    """`for_each`, with values that refuse a second derivative.

    The draws have kinks at each risk's cap, and the quantile is held fixed while they are
    differentiated. Both are exact to first order, and both drop a part of the curvature.
    """
    results = for_each(function, inputs, values, request)
    if is_concrete(value := results.outcome.value):
        return results
    return results._replace(outcome=results.outcome._replace(value=first_order(value)))
