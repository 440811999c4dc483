"""A warning for second derivatives of a risk measure, which its draws cannot give.

The draws have kinks at each risk's cap, and the quantile is held fixed while they are
differentiated. Both are exact to first order, and both drop a part of the curvature.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax

from jaxtail.estimates.labels import UnreliableEstimateWarning
from jaxtail.estimates.outcome import Outcome, Results
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, is_concrete, xp
from jaxtail.simulation.driver.entries import for_each


def measure_each(
    function: Callable[..., Outcome], inputs: tuple[Any, ...], values: Numeric, request: Request
) -> Results:
    """`for_each`, with values that warn if they are differentiated twice."""
    results = for_each(function, inputs, values, request)
    if is_concrete(value := results.outcome.value):
        return results
    return results._replace(outcome=results.outcome._replace(value=_watched(value)))


@jax.custom_jvp
def _watched(value: Numeric) -> Numeric:
    return value


@_watched.defjvp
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
