"""P(S > s) by simulation."""

import functools
from typing import Any, TypeVar

import jax

from jaxtail.estimates.outcome import Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, is_concrete
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.portfolio.thresholds import ONE, ZERO, SupportCheck
from jaxtail.simulation.driver.entries import for_each
from jaxtail.simulation.driver.run import run
from jaxtail.simulation.host import hosted_model_of, precision_at
from jaxtail.simulation.maximum import above_least
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.model import EllipticalModel, Model
from jaxtail.simulation.preparation import prepare

T = TypeVar("T")


def simulate_tails(
    portfolio: Portfolio, method: AbstractMethod, thresholds: Numeric, request: Request
) -> Results:
    method._check_risks(portfolio)
    if not method.differentiable:
        portfolio, thresholds = _without_gradient(method, (portfolio, thresholds))
        method = _without_gradient(method, method)
    advice = "Leave method out, or try jt.TiltedRadial() or more draws with num_samples."
    if isinstance(method, TiltedRadial):
        advice = "Give more draws with num_samples, or compare with method=jt.NR4()."
    inputs = method, hosted_model_of(portfolio, method._needs_conditional_law)
    return for_each(
        _tail, inputs, thresholds, request, quasi_random=method._quasi_random, advice=advice
    )


def _tail(method: AbstractMethod, model: Model, s: Numeric, request: Request) -> Outcome:
    support = SupportCheck.of(model, s)
    if support.is_below or support.is_above:
        return ONE if support.is_below else ZERO
    has_formula = is_concrete(model) and not isinstance(model, EllipticalModel)
    if not support.is_traced and support.on_least and has_formula:
        above = above_least(model.without_host())
        return precision_at(model, support.inside).exactly(above, 0.0, request.required_rtol)
    outcome = _estimate(method, model, support.inside, request)
    return support.merged(ONE, outcome) if support.is_traced else outcome


def _estimate(method: AbstractMethod, model: Model, s: Numeric, request: Request) -> Outcome:
    kernel, precision = prepare(method, model, s, request.seed)
    if isinstance(kernel.state, Proposal):
        precision.check_pilot(kernel.state.probability)
    outcome = run(kernel, request).select(slice(1))
    probability = outcome.value[0]
    # Plain draws that saw too little do not show that the probability is tiny.
    saw_enough = method._quasi_random | (outcome.trouble <= Trouble.CAPPED.value)
    outcome = precision.checked(outcome, probability, is_credible=saw_enough)
    return outcome.with_error_at_least(
        precision.error_bounds.error(probability), request.required_rtol
    )


def _without_gradient(method: AbstractMethod, inputs: T) -> T:
    """The inputs, set to raise if the caller differentiates with respect to any of them."""
    if is_concrete(inputs):
        return inputs
    guard = functools.partial(_guarded, type(method).__name__)
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else guard(leaf), inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(name: str, value: Numeric) -> Numeric:
    return value


@_guarded.defjvp
def _refuse_gradient(name: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"method={name}() cannot be differentiated: its draws hold indicators, so the gradient "
        "would be wrong. Use jt.TiltedRadial() or jt.NR2()."
    )
