"""The probability that the sum, or the largest risk, exceeds s."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.driver.estimate import Estimate
from jaxtail.driver.kernel import AbstractKernel
from jaxtail.driver.outcome import Outcome, Trouble
from jaxtail.driver.run import Request, run
from jaxtail.driver.sweep import Sweep
from jaxtail.driver.workers import compile_ahead
from jaxtail.maximum import max_probability
from jaxtail.methods.base import AbstractMethod
from jaxtail.methods.tilted_radial import TiltedRadial
from jaxtail.model import Model, model_of
from jaxtail.numerics.arguments import instance, real_array
from jaxtail.numerics.compiling import tuned_jit
from jaxtail.numerics.points import Points, Purpose, hashed
from jaxtail.numerics.tracing import Numeric, is_concrete, namespace, to_host
from jaxtail.portfolio import Portfolio, check_portfolio
from jaxtail.precision import Precision
from jaxtail.problem import Problem
from jaxtail.thresholds import Reach, within_support

T = TypeVar("T")

_CHECK_DRAWS = 2**13


def tail_probability(
    portfolio: Portfolio,
    s: Any,
    *,
    method: AbstractMethod | None = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate P(S > s), where S is the sum of the portfolio's risks.

    Args:
        portfolio: the risks and their dependence.
        s: a threshold, or an array of them, which then share their draws.
        method: the estimator; `TiltedRadial()` by default.
        num_samples: a fixed number of draws. It is needed under `jit`, `vmap` and `grad`.
        rtol: the relative standard error at which to stop; 1e-3 if neither is given.
        key: a JAX key or an int; 0 by default. The same key gives the same result.
        progress: whether to show a bar; by default one appears after about two seconds.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> print(f"{jt.tail_probability(book, 200):.1e}")
    8.6e-05
    """
    check_portfolio(portfolio)
    thresholds = real_array("s", s)
    method = TiltedRadial() if method is None else method
    instance("method", method, AbstractMethod, "jt.NR2()")
    method = method._for_size(len(portfolio.marginals))
    request = Request.of(num_samples, rtol, key, progress)
    if not method.differentiable:
        portfolio, thresholds = _without_gradient(method, (portfolio, thresholds))
        method = _without_gradient(method, method)
    model = model_of(portfolio, method._needs_conditional_law)

    def inside(s: Numeric) -> Outcome:
        outcome = _estimate(method, model, s, request)
        if method._may_miss_mass and is_concrete(outcome) and not outcome.trouble:
            return _cross_checked(outcome, model_of(portfolio), s, request)
        return outcome

    def one(s: Numeric) -> Outcome:
        return within_support(model, s, inside, lambda: Outcome.exactly(np.ones(1)))

    advice = "Try the default method, jt.TiltedRadial(), or more draws with num_samples."
    if isinstance(method, TiltedRadial):
        advice = "Give more draws with num_samples, or compare with method=jt.NR4()."
    sweep = Sweep("s", (), method._quasi_random, advice)
    return sweep.estimate(one, thresholds, request, model, method)


def _estimate(method: AbstractMethod, model: Model, s: Numeric, request: Request) -> Outcome:
    kernel, reach = kernel_of(method, model, s, request.seed, will_run=True)
    outcome = run(kernel, request).select(slice(1))
    # A value from plain draws that saw too little does not show that the probability is tiny.
    blind = (outcome.trouble > Trouble.CAPPED.value) & (not method._quasi_random)
    outcome = reach.checked(outcome, namespace(outcome).where(blind, np.inf, outcome.value[0]))
    return outcome.allowing_for(reach.precision.error(outcome.value[0]), request.wanted)


def _cross_checked(outcome: Outcome, model: Model, s: Numeric, request: Request) -> Outcome:
    """No test of a sample can see what was never drawn, but importance sampling can."""
    other = _estimate(TiltedRadial(), model, s, request.preliminary(_CHECK_DRAWS, request.rtol))
    apart = abs(outcome.value - other.value) > 6 * np.hypot(outcome.std_error, other.std_error)
    return outcome.with_trouble(Trouble.CONTRADICTED, apart[0])


def max_tail_probability(portfolio: Portfolio, s: Any) -> Array:
    """P(max > s) for the portfolio's largest risk, with no simulation; an array shaped like `s`.

    >>> book = jt.Portfolio([jt.Lomax(2.0)] * 2, jt.Independence())
    >>> round(float(jt.max_tail_probability(book, 9)), 6)
    0.0199
    """
    check_portfolio(portfolio)
    thresholds, model = real_array("s", s), model_of(portfolio)
    values, hazards, rooms = _max_probabilities(model, thresholds.ravel())
    if is_concrete(values):
        for each, value, hazard, room in zip(
            thresholds.ravel(), *to_host((values, hazards, rooms)), strict=True
        ):
            precision = Precision.of(model, hazard, room)
            if room > 0 and value < precision.floor:
                precision.refuse(f"s = {each:g}")
    return values.reshape(thresholds.shape)


@tuned_jit
def _max_probabilities(model: Model, thresholds: Array) -> tuple[Array, Array, Array]:
    """Also each risk's hazard at each threshold, and how far beyond it the largest can go."""
    values, hazards = lax.map(
        lambda s: (max_probability(model, s), model.hazard_of_loss(s)), thresholds
    )
    greatest = (model.risks.lower + model.risks.width).max()
    rooms = jnp.where(thresholds < greatest, greatest - thresholds, 0.0)
    values = jnp.where(jnp.isnan(thresholds), jnp.nan, jnp.where(rooms > 0, values, 0.0))
    return values, hazards, rooms


class ProbabilityKernel(AbstractKernel):
    """A method at one threshold, in the shape that the driver runs."""

    method: AbstractMethod
    problem: Problem
    state: Any

    @property
    def rows(self) -> int:
        return self.problem.size

    @property
    def cost(self) -> float:
        return self.method._cost(self.rows)

    @property
    def quasi_random(self) -> bool:
        return self.method._quasi_random

    @property
    def watched(self) -> int:
        return self.method._outputs

    def draw(self, points: Points) -> Array:
        values = jnp.asarray(self.method.draw(self.problem, self.state, points), float)
        if values.size != self.watched * points.size:
            raise ValueError(
                f"{type(self.method).__name__}.draw must give one value for each of the "
                f"{points.size} points, but gave shape {values.shape}."
            )
        return values.reshape(self.watched, points.size)


def kernel_of(
    method: AbstractMethod, model: Model, s: Numeric, seed: Numeric, will_run: bool = False
) -> tuple[ProbabilityKernel, Reach]:
    def assembled(parts: Any) -> ProbabilityKernel:
        problem, state, known = parts
        return ProbabilityKernel(to_host(known), method, problem._replace(model=model), state)

    meanwhile = (lambda blank: compile_ahead(assembled(blank), seed)) if will_run else None
    kernel = assembled(_prepare(method, model, s, seed, meanwhile=meanwhile))
    reach = Reach.of(kernel.problem)
    reach.check()
    return kernel, reach


@functools.partial(tuned_jit, runs_briefly=True)
def _prepare(
    method: AbstractMethod, model: Model, s: Array, seed: Array
) -> tuple[Problem, Any, Array]:
    problem = Problem.of(model, s)
    known, state = method.prepare(problem, hashed(seed, Purpose.PILOT))
    known = jnp.full(method._outputs, known, float)
    # Returning the model would copy its tables.
    return problem._replace(model=None), state, known


def _without_gradient(method: AbstractMethod, inputs: T) -> T:
    """The inputs, set to raise if the caller differentiates with respect to any of them."""
    if is_concrete(inputs):
        return inputs
    guard = functools.partial(_guarded, type(method).__name__)
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else guard(leaf), inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(name: str, value: Array) -> Array:
    return value


@_guarded.defjvp
def _refuse_gradient(name: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"method={name}() cannot be differentiated: its draws hold indicators, so the gradient "
        "would be wrong. Use the default, jt.TiltedRadial(), or jt.NR2()."
    )
