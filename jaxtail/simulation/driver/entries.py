"""One run for each entry of an array of thresholds or levels, all on the same random numbers."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtail.estimates.outcome import Outcome, Results
from jaxtail.estimates.request import Progress, Request
from jaxtail.estimates.warning import UnreliableEstimateWarning
from jaxtail.numerics.random import SCRAMBLES
from jaxtail.numerics.tracing import (
    Numeric,
    eagerly,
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
    elif request.num_samples is None:
        raise ValueError(
            "Under jax.jit, jax.vmap or jax.grad the number of draws must be fixed: give "
            "num_samples, such as num_samples=2**16, and not rtol."
        )
    else:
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


# A warning for second derivatives of a risk measure, which its draws cannot give.
#
# The draws have kinks at each risk's cap, and the quantile is held fixed while they are
# differentiated. Both are exact to first order, and both drop a part of the curvature.


def measure_each(
    function: Callable[..., Outcome], inputs: tuple[Any, ...], values: Numeric, request: Request
) -> Results:
    """`for_each`, with values that warn if they are differentiated twice."""
    results = for_each(function, inputs, values, request)
    if is_concrete(value := results.outcome.value):
        return results
    return results._replace(
        outcome=results.outcome._replace(value=_warn_on_second_derivative(value))
    )


@jax.custom_jvp
def _warn_on_second_derivative(value: Numeric) -> Numeric:
    return value


@_warn_on_second_derivative.defjvp
def _first_derivative(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Numeric, Numeric]:
    return primals[0], tangents[0] * _ones_like(*primals)


@jax.custom_jvp
def _ones_like(value: Numeric) -> Numeric:
    """Only a second derivative differentiates this."""
    return xp.ones_like(value)


@_ones_like.defjvp
def _second_derivative(primals: tuple[Numeric], _: Any) -> tuple[Numeric, Numeric]:
    warnings.warn(
        "A second derivative of value_at_risk, expected_shortfall, allocate or stop_loss is wrong: "
        "the draws miss a part of the curvature. Take differences of jax.grad, with one key.",
        UnreliableEstimateWarning,
        stacklevel=1,
    )
    return xp.ones_like(*primals), xp.zeros_like(*primals)
