"""The value at risk by simulation.

1. `initial_estimate` solves P(S > s) = 1 - level roughly, on preliminary draws.
2. `_newton_step` estimates P(S > s) there on fresh draws. One Newton step gives the value and its
   gradient, and the error is that of the probability over the density of S.
3. `interval.checked_quantile` checks that step, and replaces it where the density is not constant.

The draws are those of `kernels.WindowKernel`. No `method` is run: it could only be `TiltedRadial`,
whose proposal the kernel uses.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble, either
from jaxtail.estimates.request import Request, nan_if_invalid, tail_beyond
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    may_hold,
    stop_gradient,
    to_host,
    xp,
)
from jaxtail.portfolio.parts import Parts, Split
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.simulation.driver.entries import measure_each
from jaxtail.simulation.driver.run import max_draws, run
from jaxtail.simulation.host import hosted_model_of, problem_at
from jaxtail.simulation.measures.interval import (
    LOW_DENSITY_DRAWS,
    Quantile,
    Target,
    WindowEstimate,
    checked_quantile,
    narrowed,
    reaches_minimum,
)
from jaxtail.simulation.measures.kernels import TiltedKernel, WindowKernel
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.preparation import adapted_kernel
from jaxtail.simulation.problem import Problem


class InitialEstimate(NamedTuple):
    """A threshold close to the value at risk, found on draws of its own.

    The measures are expanded about it, so where it is regular its error enters only as a square.
    """

    estimate: WindowEstimate
    quantile: Quantile
    density: Numeric
    """That of S."""


def simulate_values_at_risk(
    portfolio: Portfolio, _: AbstractMethod, levels: Numeric, request: Request
) -> Results:
    return measure_each(_value_at_risk, (hosted_model_of(portfolio), False, None), levels, request)


def simulate_allocated_values_at_risk(
    portfolio: Portfolio,
    _: AbstractMethod,
    levels: Numeric,
    request: Request,
    splits: Sequence[Split] | None = None,
) -> Results:
    model = hosted_model_of(portfolio)
    return measure_each(
        _value_at_risk, (model, True, splits and Parts.of(model, splits)), levels, request
    )


def in_order(outcome: Outcome, model: Model, parts: Parts | None) -> Outcome:
    """From outputs by row or by part to the user's order."""
    rows = to_host(model.risks.position)
    return outcome.select(parts.of_rows(rows) if parts else rows)


def _value_at_risk(
    model: Model, by_risk: bool, parts: Parts | None, level: Numeric, request: Request
) -> Outcome:
    is_at_minimum, tail = reaches_minimum(model, tail_beyond(level), request)
    minimum = Outcome.exactly(
        to_host((parts or model.risks).lower) if by_risk else model.support()[0][None]
    )
    outcome = either(
        is_at_minimum,
        lambda: minimum,
        lambda: (
            _allocated(model, parts, tail, request)
            if by_risk
            else _quantile_by_newton(model, tail, request)[0]
        ),
    )
    return nan_if_invalid(in_order(outcome, model, parts) if by_risk else outcome, level)


_MOST_CLOSER = 20.0
"""An allocation asks for a value at risk that is at most this many times closer than `rtol`."""


def _allocated(model: Model, parts: Parts | None, tail: Numeric, request: Request) -> Outcome:
    """E[X_i | S = s] at the value at risk."""
    outcome, is_on_atom, target = _quantile_by_newton(
        model, tail, request._replace(rtol=0.8 * request.rtol)
    )
    s = outcome.value[0]

    def within(window: Target | None) -> Outcome:
        means = ConditionalMeans.near(model, s, request, True, parts, window)
        sizes = xp.maximum(stop_gradient(xp.abs(means.shares)), model.rtol_floor_of_parts(s))
        shares, quantile = means.summing_to(s), outcome
        if request.num_samples is None and window:
            # A small part that moves fast with s needs a closer s than the total does.
            allowed = 0.8 * request.rtol * (sizes / (np.abs(means.slopes) + TINY))[sizes > 0].min()
            if outcome.std_error[0] > allowed > outcome.std_error[0] / _MOST_CLOSER:
                closer = request._replace(rtol=float(allowed / target.scale(s)))
                quantile = _quantile_by_newton(model, tail, closer)[0]
                shares = shares + means.slopes * (quantile.value[0] - s)
        error = xp.hypot(means.errors, quantile.std_error * means.slopes)
        found = quantile._replace(
            value=shares, std_error=error, deviation=error * xp.sqrt(quantile.num_samples * 1.0)
        )
        is_rough = (error / request.required_rtol > sizes).any()
        return found.with_trouble(Trouble.CAPPED, is_rough).with_trouble(
            Trouble.LOW_DENSITY, ~means.is_found
        )

    if not model.risks.sum_has_atoms:
        return within(target)
    return either(is_on_atom, lambda: within(None), lambda: within(target))


def _quantile_by_newton(
    model: Model, tail: Numeric, request: Request
) -> tuple[Outcome, Numeric, Target]:
    """The usual case: a level above any atom at the sum's least value.

    With whether it is on an atom.
    """
    target = Target.of(model, tail)
    initial = initial_estimate(target, request, by_risk=False)
    estimate, quantile, newton = initial.estimate, initial.quantile, 0.0
    if not (is_concrete(quantile) and quantile.is_on_atom):
        estimate, quantile, newton = _newton_step(model, target, tail, initial, request)

    value = quantile.s + (newton - stop_gradient(newton))
    if may_hold(quantile.is_on_atom) and model.risks.sum_has_atoms:
        atom = ConditionalMeans.near(model, quantile.s, request, by_risk=False)
        value = xp.where(quantile.is_on_atom & atom.is_found, atom.s, value)
    error = xp.maximum(quantile.error, RESOLUTION * xp.abs(stop_gradient(value)))
    outcome = estimate.outcome.select(slice(1))
    outcome = outcome._replace(
        value=value[None],
        std_error=error[None],
        deviation=outcome.deviation * quantile.error / quantile.tail_error,
    )
    exceeds_rtol = quantile.error / request.required_rtol > target.scale(value)
    by_tables = estimate.tail_error > estimate.outcome.std_error[WindowKernel.TAIL]
    outcome = outcome.with_trouble(Trouble.IMPRECISE, exceeds_rtol & by_tables)
    outcome = outcome.with_trouble(
        Trouble.LOW_DENSITY, exceeds_rtol & ~by_tables & ~quantile.is_regular
    )
    return estimate.precision.checked(outcome, tail), quantile.is_on_atom, target


def _newton_step(
    model: Model, target: Target, tail: Numeric, initial: InitialEstimate, request: Request
) -> tuple[WindowEstimate, Quantile, Numeric]:
    """A Newton step on fresh draws, checked against the probability. The step has the gradient."""
    first, density, main_request = initial.quantile, initial.density, request
    s = xp.where(first.is_on_atom, initial.estimate.kernel.s, first.s)
    if request.num_samples is None and first.is_regular:
        # The run watches the probability; the margin is for its distance from `tail`.
        main_request = request._replace(rtol=0.95 * request.rtol * target.scale(s) * density / tail)
    elif request.num_samples is None:
        main_request = request._replace(num_samples=LOW_DENSITY_DRAWS)
    estimate = WindowEstimate.at(model, s, target, main_request, by_risk=False)
    newton = s + (estimate.probability - tail) / density
    quantile = checked_quantile(
        target, estimate, stop_gradient(newton), density, estimate.tail_error, first.is_regular
    )
    if request.num_samples is None and not quantile.is_regular:
        estimate, quantile = narrowed(
            target, estimate, quantile, lambda q: q.error / target.scale(q.s), request.rtol
        )
    return estimate, quantile, newton


# Finding a threshold close to the value at risk.

_SEARCH_DRAWS = 2048
_SEARCH_TOLERANCE = 0.02
_LEAST_INITIAL_ERROR = 1e-4
"""An initial estimate need be no closer than this, in the logit of its probability."""


def initial_estimate(target: Target, request: Request, by_risk: bool) -> InitialEstimate:
    """A bracketed root search on a few shared draws, then one Newton step on many."""
    model, tail, _, low, high, start, width = target

    def residual_and_slope(estimate: WindowEstimate) -> tuple[Numeric, Numeric]:
        # On the logit scale the equation is nearly linear at both ends.
        p = xp.clip(estimate.probability, TINY, 1 - 1e-16)
        rate = estimate.outcome.value[WindowKernel.RATE]
        return xp.log(tail / p * (1 - p) / (1 - tail)), rate / (p * (1 - p))

    def evaluate(log_shifted_s: Numeric) -> tuple[Numeric, Numeric]:
        quick = request.preliminary(_SEARCH_DRAWS, request.rtol)
        return residual_and_slope(
            WindowEstimate.at(model, target.threshold(log_shifted_s), target, quick, False)
        )

    # Draws that are adapted to the near side of an atom cover its far side, but not the reverse.
    # An atom of the radial law can give S one too, as in a perfect hedge.
    margin = xp.where(to_host(model.has_atom) | model.risks.has_atoms, width, 0.0)
    low, narrowest, inputs = low - margin, margin / 4, (target, request.seed)
    rough = bracketed_newton(evaluate, low, high, start, _SEARCH_TOLERANCE, inputs, narrowest)
    count = request.num_samples and max(request.num_samples // 4, _SEARCH_DRAWS)
    finer_request = request.preliminary(count, min(max(4 * request.rtol, 1e-5), 0.004))
    estimate = WindowEstimate.at(model, target.threshold(rough), target, finer_request, by_risk)
    estimate.precision.check_level(tail)
    residual, slope = residual_and_slope(estimate)
    slope = xp.maximum(slope, 1e-9)
    log_shifted_s = (
        rough - xp.where(xp.abs(residual) < xp.minimum(0.25, slope), residual, 0.0) / slope
    )
    variance = tail * (1 - tail)
    density = slope * variance / xp.exp(log_shifted_s)
    tail_error = xp.maximum(estimate.tail_error, _LEAST_INITIAL_ERROR * variance)
    quantile = checked_quantile(
        target, estimate, target.threshold(log_shifted_s), density, tail_error, True
    )
    density = xp.where(quantile.is_regular, density, tail_error / quantile.error)
    return InitialEstimate(estimate, quantile, density)


# Each risk's mean given that S is within a window: an atom of S, or a short stretch of it.

_WINDOW = 4 * RESOLUTION
"""As a share of the shifted threshold. An interval that has shrunk to an atom is narrower."""


class _MeansKernel(TiltedKernel):
    """The mass from `near` up to `far`, and S and each risk times that mass."""

    near: Numeric
    far: Numeric
    guesses: Numeric
    """For the means of the risks. Only differences from these, and from `far`, are summed."""
    parts: Parts | None
    is_atom: bool = eqx.field(static=True)

    @property
    def watched(self) -> int:
        return 1

    def draw(self, points: Points) -> Array:
        # An atom keeps its mass as it moves, so there only the losses carry a gradient.
        stop_if_atom: Any = lax.stop_gradient if self.is_atom else lambda tree: tree
        model = self.problem.model
        batch = self.proposal.batch(model, points)
        window, direction = stop_if_atom((jnp.stack([self.near, self.far]), batch.direction))
        roots = lax.map(
            lambda s: Problem.of(stop_if_atom(model), s).radius_at_threshold(direction), window
        )
        latents = model.latents(roots.mean(0), direction)
        losses = model.losses(latents)
        total = losses.sum(0)
        mass = stop_if_atom(batch.weight * mass_between(*model.radial_logit(roots)))
        mass = jnp.where((total > window[0]) & (total <= window[1]), mass, 0.0)
        offsets = model.by_part(self.parts, losses, latents) - self.guesses[:, None]
        rows = jnp.concatenate([jnp.ones((1, points.size)), (total - self.far)[None], offsets])
        return jnp.where(mass[None] > 0, rows, 0.0) * mass[None]


class ConditionalMeans(NamedTuple):
    s: Numeric
    """That of S itself."""
    shares: Numeric
    """E[X_i | S = s], by row or by part."""
    errors: Numeric
    """Theirs."""
    is_found: Numeric
    slopes: Numeric
    """Theirs in s, which sum to 1. They are measured only `by_risk` and within a window."""

    @staticmethod
    def near(
        model: Model,
        s: Numeric,
        request: Request,
        by_risk: bool,
        parts: Parts | None = None,
        window: Target | None = None,
    ) -> "ConditionalMeans":
        """On an atom, or within a target's `width`. With `by_risk` the shares meet the request."""
        share, origin = (window.width, window.origin) if window else (_WINDOW, model.start())
        margin = stop_gradient(share * (s - origin) + (model.above_ties(s) - s))
        problem, size = problem_at(model, s - margin), len(parts.rows) if parts else model.size
        own = xp.asarray(s - margin), xp.asarray(s + margin), np.zeros(size), parts, not window
        kernel, _ = adapted_kernel(
            model,
            problem,
            request.seed,
            lambda p: _MeansKernel(np.zeros(size + 2), problem, p, True, *own),
        )
        count = request.num_samples or LOW_DENSITY_DRAWS // 4
        means = _means_from_draws(kernel, request._replace(num_samples=count))
        while by_risk and is_concrete(known := stop_gradient(means)):
            count, kernel = (
                request.num_samples or 4 * count,
                dataclasses.replace(kernel, guesses=known.shares),
            )
            means = _means_from_draws(kernel, request._replace(num_samples=count))
            allowed = (
                request.rtol / 2 * np.maximum(np.abs(known.shares), model.rtol_floor_of_parts(s))
            )
            if (
                request.num_samples
                or (means.errors <= allowed).all()
                or count >= max_draws(kernel) // 32
            ):
                break
        if by_risk and window:
            return means._replace(slopes=_slopes(stop_gradient(kernel), request, means.slopes))
        return means

    def summing_to(self, s: Numeric) -> Numeric:
        """The shares, moved in proportion to their sizes."""
        sizes = stop_gradient(xp.abs(self.shares)) + TINY
        return self.shares + (s - self.shares.sum()) * sizes / sizes.sum()


def _means_from_draws(kernel: _MeansKernel, request: Request) -> ConditionalMeans:
    outcome = run(kernel, request)
    mass = xp.maximum(outcome.value[0], TINY)
    known = stop_gradient(mass)
    means = outcome.value[1:] / known * (2 - mass / known)
    shares, errors = kernel.guesses + means[1:], outcome.std_error[2:] / known
    sizes = stop_gradient(xp.abs(shares)) + TINY
    return ConditionalMeans(
        kernel.far + means[0], shares, errors, known > TINY, sizes / sizes.sum()
    )


def _slopes(kernel: _MeansKernel, request: Request, otherwise: Numeric) -> Numeric:
    """From the same few draws in this window and in one a little lower, if S has mass there."""
    step, brief = 2 * (kernel.far - kernel.near), request._replace(num_samples=_SEARCH_DRAWS * 2)
    lower = dataclasses.replace(kernel, near=kernel.near - step, far=kernel.far - step)
    here, below = (_means_from_draws(each, brief) for each in (kernel, lower))
    changes = here.shares - below.shares
    is_measured = here.is_found & below.is_found & (changes.sum() > 0)
    return xp.where(is_measured, changes / xp.where(is_measured, changes.sum(), 1.0), otherwise)
