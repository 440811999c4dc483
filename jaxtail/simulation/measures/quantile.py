"""The value at risk by simulation.

`find_centre` solves P(S > s) = 1 - level roughly, on preliminary draws. One Newton step on fresh
draws then gives the estimate, its error and its gradient, and `interval` checks that step.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble, either
from jaxtail.estimates.request import Request, nan_if_invalid, tail_beyond
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.tracing import Numeric, is_concrete, may_hold, stop_gradient, xp
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.simulation.driver.entries import measure_each
from jaxtail.simulation.driver.run import cap, run
from jaxtail.simulation.host import hosted_model_of, problem_at
from jaxtail.simulation.measures.interval import (
    THIN_DRAWS,
    LocalEstimate,
    Quantile,
    Target,
    checked_quantile,
    is_least,
    narrowed,
)
from jaxtail.simulation.measures.kernels import LocalKernel, TiltedKernel
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.preparation import piloted
from jaxtail.simulation.problem import Problem


class Centre(NamedTuple):
    """A threshold close to the value at risk, found on draws of its own.

    The measures are expanded about it, so where it is regular its error enters only as a square.
    """

    local: LocalEstimate
    quantile: Quantile
    density: Numeric
    """That of S."""


def simulate_values_at_risk(
    portfolio: Portfolio, _: AbstractMethod, levels: Numeric, request: Request
) -> Results:
    return measure_each(_value_at_risk, (hosted_model_of(portfolio),), levels, request)


def _value_at_risk(model: Model, level: Numeric, request: Request) -> Outcome:
    at_least, tail = is_least(model, tail_beyond(level))
    least = Outcome.exactly(model.support()[0][None])
    outcome = either(at_least, lambda: least, lambda: _above_least(model, tail, request))
    return nan_if_invalid(outcome, level)


def _above_least(model: Model, tail: Numeric, request: Request) -> Outcome:
    """For a level that the atom at the sum's least value, if there is one, does not reach."""
    target = Target.of(model, tail)
    centre = find_centre(target, request, by_risk=False)
    local, quantile, newton = centre.local, centre.quantile, 0.0
    if not (is_concrete(quantile) and quantile.is_on_atom):
        local, quantile, newton = _from_centre(model, target, tail, centre, request)

    value = quantile.s + (newton - stop_gradient(newton))
    if may_hold(quantile.is_on_atom) and model.risks.sum_has_atoms:
        atom = Atom.near(model, quantile.s, request, by_risk=False)
        value = xp.where(quantile.is_on_atom & atom.is_found, atom.s, value)
    error = xp.maximum(quantile.error, RESOLUTION * xp.abs(stop_gradient(value)))
    outcome = local.outcome.select(slice(1))
    outcome = outcome._replace(
        value=value[None],
        std_error=error[None],
        deviation=outcome.deviation * quantile.error / quantile.noise,
    )
    missed = quantile.error / request.wanted > target.scale(value)
    by_tables = local.noise > local.outcome.std_error[LocalKernel.TAIL]
    outcome = outcome.with_trouble(Trouble.IMPRECISE, missed & by_tables)
    outcome = outcome.with_trouble(Trouble.THIN, missed & ~by_tables & ~quantile.is_regular)
    return local.range_check.checked(outcome, tail)


def _from_centre(
    model: Model, target: Target, tail: Numeric, centre: Centre, request: Request
) -> tuple[LocalEstimate, Quantile, Numeric]:
    """A Newton step on fresh draws, checked against the probability. The step has the gradient."""
    first, density, draws = centre.quantile, centre.density, request
    s = xp.where(first.is_on_atom, centre.local.kernel.s, first.s)
    if request.num_samples is None and first.is_regular:
        # The run watches the probability; the margin is for its distance from `tail`.
        draws = request._replace(rtol=0.95 * request.rtol * target.scale(s) * density / tail)
    elif request.num_samples is None:
        draws = request._replace(num_samples=THIN_DRAWS)
    local = LocalEstimate.at(model, s, target.width, draws, by_risk=False)
    newton = s + (local.probability - tail) / density
    quantile = checked_quantile(
        target, local, stop_gradient(newton), density, local.noise, first.is_regular
    )
    if request.num_samples is None and not quantile.is_regular:
        local, quantile = narrowed(
            target, local, quantile, lambda q: q.error / target.scale(q.s), request.rtol
        )
    return local, quantile, newton


# Finding a threshold close to the value at risk.

_SEARCH_DRAWS = 2048
_SEARCH_TOLERANCE = 0.02
_CENTRE_NOISE = 1e-4
"""A centre need be no closer than this, in the logit of its probability."""


def find_centre(target: Target, request: Request, by_risk: bool) -> Centre:
    """A bracketed root search on a few shared draws, then one Newton step on many."""
    model, tail, low, high, start, width = target

    def miss_and_slope(local: LocalEstimate) -> tuple[Numeric, Numeric]:
        # On the logit scale the equation is nearly linear at both ends.
        p = xp.clip(local.probability, TINY, 1 - 1e-16)
        rate = local.outcome.value[LocalKernel.RATE]
        return xp.log(tail / p * (1 - p) / (1 - tail)), rate / (p * (1 - p))

    def evaluate(log_shifted_s: Numeric) -> tuple[Numeric, Numeric]:
        quick = request.preliminary(_SEARCH_DRAWS, request.rtol)
        return miss_and_slope(
            LocalEstimate.at(model, target.threshold(log_shifted_s), width, quick, False)
        )

    # Draws that are adapted to the near side of an atom cover its far side, but not the reverse.
    narrowest, inputs = width / 4 if model.risks.has_atoms else None, (target, request.seed)
    if narrowest is not None:
        low = low - width
    rough = bracketed_newton(evaluate, low, high, start, _SEARCH_TOLERANCE, inputs, narrowest)
    count = request.num_samples and max(request.num_samples // 4, _SEARCH_DRAWS)
    closer = request.preliminary(count, min(max(4 * request.rtol, 1e-5), 0.004))
    local = LocalEstimate.at(model, target.threshold(rough), width, closer, by_risk)
    local.range_check.check_level(tail)
    miss, slope = miss_and_slope(local)
    slope = xp.maximum(slope, 1e-9)
    log_shifted_s = rough - xp.where(xp.abs(miss) < xp.minimum(0.25, slope), miss, 0.0) / slope
    spread = tail * (1 - tail)
    density = slope * spread / xp.exp(log_shifted_s)
    noise = xp.maximum(local.noise, _CENTRE_NOISE * spread)
    quantile = checked_quantile(
        target, local, target.threshold(log_shifted_s), density, noise, True
    )
    density = xp.where(quantile.is_regular, density, noise / quantile.error)
    return Centre(local, quantile, density)


# A value at risk that is an atom of S: its exact place, and each risk's mean on it.

_WINDOW = 4 * RESOLUTION
"""As a share of the shifted threshold. A band that has closed on an atom is narrower than this."""


class _AtomKernel(TiltedKernel):
    """The mass from the problem's threshold up to `far`, and S and each risk times that mass."""

    far: Numeric
    guesses: Numeric
    """For the means of the risks. Only differences from these, and from `far`, are summed."""

    @property
    def watched(self) -> int:
        return 1

    def draw(self, points: Points) -> Array:
        # The atom keeps its mass as it moves, so only the losses carry a gradient.
        model, constant = self.problem.model, lax.stop_gradient(self.problem.model)
        batch = self.proposal.batch(model, points)
        window = lax.stop_gradient(jnp.stack([self.problem.s, self.far]))
        direction = lax.stop_gradient(batch.direction)
        roots = lax.map(lambda s: Problem.of(constant, s).radius_at_threshold(direction), window)
        losses = model.losses(roots.mean(0)[None] + direction)
        total = losses.sum(0)
        mass = batch.weight * mass_between(*constant.radial_logit(roots))
        mass = jnp.where((total > window[0]) & (total <= window[1]), lax.stop_gradient(mass), 0.0)
        offsets = model.symmetrised(losses) - self.guesses[:, None]
        rows = jnp.concatenate([jnp.ones((1, points.size)), (total - self.far)[None], offsets])
        return jnp.where(mass[None] > 0, rows, 0.0) * mass[None]


class Atom(NamedTuple):
    s: Numeric
    shares: Numeric
    """E[X_i | S = s] by row."""
    errors: Numeric
    """Theirs."""
    is_found: Numeric

    @staticmethod
    def near(model: Model, s: Numeric, request: Request, by_risk: bool) -> "Atom":
        """With `by_risk` it draws until the shares meet the request."""
        margin = stop_gradient(_WINDOW * (s - model.support()[0]) + (model.above_ties(s) - s))
        problem, known = problem_at(model, s - margin), np.zeros(model.size + 2)
        parts = True, xp.asarray(s + margin), np.zeros(model.size)
        kernel, _ = piloted(
            model, problem, request.seed, lambda p: _AtomKernel(known, problem, p, *parts)
        )
        count = request.num_samples or THIN_DRAWS // 4
        atom = _measured(kernel, request._replace(num_samples=count))
        while by_risk and not request.num_samples and count < cap(kernel) // 32:
            count, kernel = 4 * count, dataclasses.replace(kernel, guesses=atom.shares)
            atom = _measured(kernel, request._replace(num_samples=count))
            sizes = np.maximum(np.abs(atom.shares), model.least_size())
            if (atom.errors <= request.rtol / 2 * sizes).all():
                break
        return atom


def _measured(kernel: _AtomKernel, request: Request) -> Atom:
    outcome = run(kernel, request)
    mass = xp.maximum(stop_gradient(outcome.value[0]), TINY)
    means = outcome.value[1:] / mass
    return Atom(
        kernel.far + means[0], kernel.guesses + means[1:], outcome.std_error[2:] / mass, mass > TINY
    )
