"""The proposal for directions under an Archimedean copula, and its pilot.

Two variates, the *axes*, decide how extreme the two leading risks are (see `sampling.strata`). The
proposal tilts each of them. The pilot finds those tilts by scanning the integrand along one axis at
a time, on draws that are no part of the estimate.

The scan's range grows with the depth of the tail. Each tilt is piecewise exponential, and follows
the scan's root mean square to a power below 1: heavier tails, and the second axis, let it see
events with several large risks. The pilot's fit of the integrand has a known integral, so it also
serves as a control variate. For equal risks under a survival copula, a projective map of the
simplex separates the largest coordinate from the rest.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import log, log_logistic_density, softplus
from jaxtail.numerics.float64 import SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.random import Points, SobolPoints
from jaxtail.numerics.rows import is_row
from jaxtail.numerics.tilt import Tilt, spread_knots
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.proposal import Batch, Proposal
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.problem import Problem
from jaxtail.simulation.sampling.strata import Profile, Strata, axes
from jaxtail.simulation.sampling.strata_copula import CopulaStrata
from jaxtail.simulation.sampling.strata_survival import SurvivalStrata


class Controls(NamedTuple):
    """The control variates: what the pilot expects of a draw."""

    of_complement: Numeric
    mean: Numeric
    """As in `Proposal`."""
    slope: Numeric
    """The regression of a draw on its stratum's weight."""


class TiltedStrata(Proposal):
    slope: Numeric
    """That of `Controls`."""
    strata: Strata
    tilts: Tilt
    """One for each axis, stacked. Their tails are heavier than the integrand's."""
    guides: Tilt
    """The integrand's own shape on each axis. As a control variate, their product takes back
    the noise that the heavier tails cost."""

    def batch(self, model: Model, points: Points) -> Batch:
        stratum, u = self.strata.stratum(model, points), points.uniforms(axes(model))
        logits, weights, guides = jax.vmap(Tilt.draw_with_ratio_to)(self.tilts, self.guides, u)
        guide, mean, slope = guides.prod(0), self.mean, self.slope
        control_variate = mean * (guide - 1) + slope * guide * (stratum.weight - 1)
        direction, weight = self.strata.direction(stratum, logits)
        return Batch(direction, *barrier((weights.prod(0) * weight, control_variate)))


# One scan of the pilot: the integrand along one axis, for a few draws of all the rest.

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
    stratum_weight: Numeric

    @staticmethod
    def along(
        on_axis: Numeric,
        knots: Numeric,
        problem: Problem,
        proposal: TiltedStrata,
        points: SobolPoints,
        ceilings: Numeric,
    ) -> "Scan":
        model, strata = problem.model, proposal.strata
        stratum, u = strata.stratum(model, points), points.uniforms(len(on_axis))
        logits, *weights = jax.vmap(Tilt.draw_with_ratio_to)(proposal.tilts, proposal.guides, u)
        logits = jnp.where(on_axis[:, :, None], knots[None, :, None], logits[:, None])
        weight, guide = jnp.where(on_axis[None], 1.0, jnp.stack(weights)).prod(1)
        repeated = jax.tree.map(lambda part: jnp.tile(part, len(knots)), stratum)
        direction, jacobian = strata.direction(repeated, logits.reshape(len(u), -1))
        log_weight = log(jacobian.reshape(len(knots), -1) * weight[None] + TINY)
        log_weight = barrier(log_weight + log_logistic_density(knots)[:, None])

        root = problem.radius_at_threshold(direction)
        top = jnp.maximum(root, model.first_radius(ceilings, direction))
        logit, top = model.radial_logit(jnp.stack([root, top]))
        log_tail, log_mass = barrier((-softplus(logit), log(mass_between(logit, top) + TINY)))
        logs = [log_tail, log_tail + logit, 2 * log_mass, jnp.minimum(-root, 0.0)]
        tail, complement, square, slope = _curves(logs, log_weight)
        is_hidden = model.radial.has_weak_tail_dependence & (not model.survival)
        slope = slope._replace(values=jnp.where(is_hidden, _SLOPE_SHARE * slope.values, 0.0))
        square = square._replace(values=jnp.where(ceilings[0] > -jnp.inf, square.values, 0.0))
        return Scan(knots, tail, complement, square, slope, guide, stratum.weight)

    def controls(self) -> Controls:
        tail, complement = self._integrals(self.tail), self._integrals(self.complement)
        of_complement = tail.sum() > complement.sum()
        integrals = jnp.where(of_complement, complement, tail)
        mean, share = integrals.sum(), self.guide / self.guide.sum()
        centre = (self.stratum_weight * share).sum()
        covariance = (integrals * (self.stratum_weight - centre)).sum()
        variance = ((self.stratum_weight - centre) ** 2 * share).sum()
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
    weighted = barrier(jnp.stack(logs).reshape(-1, *log_weight.shape) + log_weight[None])
    peaks = weighted.max((1, 2))
    return list(map(Curve, jnp.exp(weighted - peaks[:, None, None]), peaks))


# The pilot: scans of each axis in turn.

T = TypeVar("T")

_KNOTS = 48
_DRAWS_A_KNOT = 16

_SCANS = {1: (0, 0, 0), 2: (0, 0, 1, 1, 0)}
"""The axis of each scan. Each one crowds its knots where the last scan of that axis found mass."""


class _Fall(NamedTuple):
    """How fast the logarithm of a density may fall."""

    between_knots: float
    per_logit: float


# A tilt that falls slowly covers events with three or more large risks, which lie past the end of
# what a scan sees.
_TILT_FALL, _GUIDE_FALL = _Fall(1.5, 1.0), _Fall(2.5, 1e9)


class _PilotState(NamedTuple):
    knots: Numeric
    """For the next scan of each axis."""
    proposal: TiltedStrata


def adapt_tilts(problem: Problem, seed: Numeric, ceilings: Numeric) -> TiltedStrata:
    """The pilot. No gradient flows into its result.

    `ceilings` has a latent coordinate for each risk. Unless they are -inf, the proposal also covers
    the square of the chance that S > s with every risk under them, which tuning integrates.
    """
    problem, count = lax.stop_gradient(problem), axes(problem.model)
    points = SobolPoints(seed, 0, _DRAWS_A_KNOT, scrambles=1)

    def step(old: _PilotState, turn: tuple[Numeric, Numeric]) -> tuple[_PilotState, None]:
        axis, is_first = turn
        on_axis, strata = is_row(axis, count), old.proposal.strata
        scan = Scan.along(on_axis, old.knots[axis], problem, old.proposal, points, ceilings)
        controls = scan.controls()
        ideal = scan.root_mean_squares(controls.of_complement)
        means = scan.means(controls.of_complement)
        tilt, guide = _tilts(scan.knots, strata.tempered(ideal, axis), means)
        profile = Profile(axis, is_first, scan.knots, means, guide.centre())
        strata = strata.adapted_to(problem.size, profile)
        knots, tilts, guides = _where(
            on_axis,
            (tilt.finer_knots(), tilt, guide),
            (old.knots, old.proposal.tilts, old.proposal.guides),
        )
        return _PilotState(knots, TiltedStrata(*controls, strata, tilts, guides)), None

    turns = np.array(_SCANS[count]), np.arange(len(_SCANS[count])) == 0
    return lax.scan(step, _start(problem), turns)[0].proposal


def _start(problem: Problem) -> _PilotState:
    model, located = problem
    kind = SurvivalStrata if model.survival else CopulaStrata
    strata = kind.of(model, located.alone, located.alone_cum_hazard)
    knots = spread_knots(30.0, _KNOTS)
    broad = Tilt.through(knots, -0.6 * np.abs(knots), _TILT_FALL.between_knots)
    broad = jax.tree.map(lambda part: np.stack([part] * axes(model)), broad)
    controls = Controls(np.array(False), np.zeros(()), np.zeros(()))
    # The probability is at least that of the heaviest risk, and what lies beyond is exp(-30) of it.
    knots = spread_knots(
        30.0 + jnp.minimum(located.alone_cum_hazard.min(), SAFE_CUM_HAZARD), _KNOTS
    )
    proposal = TiltedStrata(*controls, strata, broad, broad)
    return _PilotState(jnp.tile(knots, (axes(model), 1)), proposal)


def _tilts(knots: Numeric, tilt_shape: Numeric, guide_shape: Numeric) -> tuple[Tilt, Tilt]:
    # Made as one batch, the two compile as one.
    shapes = log(jnp.stack([tilt_shape, guide_shape]) + TINY)
    falls = np.transpose([_TILT_FALL, _GUIDE_FALL])
    tilt, guide = map(Tilt, *jax.vmap(Tilt.through, (None, 0, 0, 0))(knots, shapes, *falls))
    return tilt, guide


def _where(condition: Numeric, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)
