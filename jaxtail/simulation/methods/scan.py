"""One scan of the pilot: the integrand along one axis, for a few draws of all the rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import log, log_logistic_density, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.sobol import SobolPoints
from jaxtail.numerics.tilt import Tilt
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.proposal import Controls, Proposal
from jaxtail.simulation.model import mass_between
from jaxtail.simulation.problem import Problem, first_radius

_SLOPE_SHARE = 0.003
"""The peak of a scan's `slope`, against that of its `tail`."""


class Curve(NamedTuple):
    """An integrand times its weight, by knot and by draw."""

    values: Numeric
    """At most 1."""
    log_unit: Numeric


class Scan(NamedTuple):
    """Every knot sees the same draws, so the curves are smooth."""

    knots: Numeric
    tail: Curve
    """P(S > s) given the direction."""
    complement: Curve
    square: Curve
    """Of the chance that S > s while every risk is under its ceiling; 0 with no ceilings."""
    slope: Curve
    """Of `tail` in theta, roughly, where tail dependence is too weak to show in `tail`; else 0."""
    guide: Numeric
    """Each draw's weight under the guides of the other axes."""
    frame_weight: Numeric

    @staticmethod
    def along(
        on_axis: Numeric,
        knots: Numeric,
        problem: Problem,
        proposal: Proposal,
        points: SobolPoints,
        ceilings: Numeric,
    ) -> "Scan":
        model, strata = problem.model, proposal.strata
        frame, u = strata.frame(model, points), points.uniforms(len(on_axis))
        logits, *weights = jax.vmap(Tilt.draw_beside)(proposal.tilts, proposal.guides, u)
        logits = jnp.where(on_axis[:, :, None], knots[None, :, None], logits[:, None])
        weight, guide = jnp.where(on_axis[None], 1.0, jnp.stack(weights)).prod(1)
        frames = jax.tree.map(lambda part: jnp.tile(part, len(knots)), frame)
        direction, jacobian = strata.direction(frames, logits.reshape(len(u), -1))
        log_weight = log(jacobian.reshape(len(knots), -1) * weight[None] + TINY)
        log_weight = held(log_weight + log_logistic_density(knots)[:, None])

        root = problem.radius_at_threshold(direction)
        top = jnp.maximum(root, first_radius(ceilings, direction))
        logit, top = model.radial_logit(jnp.stack([root, top]))
        log_tail, log_mass = held((-softplus(logit), log(mass_between(logit, top) + TINY)))
        logs = [log_tail, log_tail + logit, 2 * log_mass, jnp.minimum(-root, 0.0)]
        tail, complement, square, slope = _curves(logs, log_weight)
        is_hidden = model.radial.has_weak_tail_dependence & (not model.survival)
        slope = slope._replace(values=jnp.where(is_hidden, _SLOPE_SHARE * slope.values, 0.0))
        square = square._replace(values=jnp.where(ceilings[0] > -jnp.inf, square.values, 0.0))
        return Scan(knots, tail, complement, square, slope, guide, frame.weight)

    def controls(self) -> Controls:
        tail, complement = self._integrals(self.tail), self._integrals(self.complement)
        of_complement = tail.sum() > complement.sum()
        integrals = jnp.where(of_complement, complement, tail)
        mean, share = integrals.sum(), self.guide / self.guide.sum()
        centre = (self.frame_weight * share).sum()
        covariance = (integrals * (self.frame_weight - centre)).sum()
        variance = ((self.frame_weight - centre) ** 2 * share).sum()
        slope = jnp.where(variance > 1e-6, jnp.clip(covariance / variance, 0.0, mean / centre), 0.0)
        return Controls(of_complement, mean - slope * (centre - 1), slope)

    def means(self, of_complement: Numeric) -> Array:
        """By knot, in proportion to the mean of what will be estimated."""
        return jnp.where(of_complement, self.complement.values, self.tail.values).sum(-1)

    def root_mean_squares(self, of_complement: Numeric) -> Array:
        """By knot, the largest among the curves that must be covered; at most 1."""
        squares = (self.tail.values**2).sum(-1)
        with_complement = jnp.maximum(squares, (self.complement.values**2).sum(-1))
        squares = jnp.where(of_complement, with_complement, squares)
        squares = jnp.maximum(squares, (self.square.values**2).sum(-1))
        squares = jnp.maximum(squares, (self.slope.values**2).sum(-1))
        return jnp.sqrt(squares / squares.max())

    def _integrals(self, curve: Curve) -> Array:
        """Each draw's share of the curve's integral, by the trapezoidal rule."""
        knots = self.knots
        widths = jnp.diff(knots, prepend=knots[:1]) + jnp.diff(knots, append=knots[-1:])
        sums = (widths[:, None] * curve.values).sum(0)
        return sums * jnp.exp(curve.log_unit) * (0.5 / self.guide.sum())


def _curves(logs: list[Numeric], log_weight: Numeric) -> list[Curve]:
    weighted = held(jnp.stack(logs).reshape(-1, *log_weight.shape) + log_weight[None])
    peaks = weighted.max((1, 2))
    return list(map(Curve, jnp.exp(weighted - peaks[:, None, None]), peaks))
