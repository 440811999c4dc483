"""The proposal for directions under a Gaussian or Student copula, and its pilot.

The scores are drawn from a mixture of their own law cut to half-spaces, {a'T > τ}. Given the
direction each half-space is a tail of the radius, so the direction's weight has a closed form.

There is a normal a for each risk, which serves where that risk is large alone. One more is the mean
gradient of the sum, which serves where many are large together. Each normal has several thresholds
τ. The pilot finds the gradient, and the mixture's weights. For P(S <= s) all of it is mirrored.
"""

import dataclasses
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import count_below, take
from jaxtail.numerics.elementary import asinh, log, sigmoid
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, TINY
from jaxtail.numerics.random import Points, SobolPoints, hashed
from jaxtail.numerics.tracing import Numeric, to_host, xp
from jaxtail.simulation.methods.proposal import Batch, Proposal
from jaxtail.simulation.model import Direction, EllipticalModel
from jaxtail.simulation.problem import Problem


class HalfSpaces(Proposal):
    """Arrays of the mixture have a row for each risk and a last for the gradient."""

    gradient: Numeric
    """By risk, and not negative."""
    thresholds: Numeric
    """As latent coordinates, by normal and kind."""
    weights: Numeric
    """The same way. What they lack of 1 goes to plain draws."""

    def batch(self, model: EllipticalModel, points: Points) -> Batch:
        direction = self.directions(model, points)
        return Batch(direction, barrier(1 / self.density(self.ratios(model, direction))))

    def for_each_risk(self) -> Self:
        """A small risk's own rare excesses are much of its mean, so they get more draws."""
        weights = to_host(self.weights)
        evener = xp.sqrt(weights[:-1] + TINY)
        evener = xp.concatenate([evener * (weights.sum() / evener.sum()), 0 * weights[-1:]])
        return dataclasses.replace(self, weights=(weights + evener) / 2)

    def directions(self, model: EllipticalModel, points: Points) -> Direction:
        u = points.uniforms(model.size + 3)
        chosen = count_below(jnp.cumsum(self.weights.sum(1)), u[0])
        row = jnp.minimum(chosen, model.size)
        cum_hazard = jnp.where(chosen > row, -log(u[1]), self._along_normal(model, row, u[1]))
        y = model.spherical(barrier(take(self._normals(model), row).T), barrier(cum_hazard), u[2:])
        return model.direction_of(self.side * y)

    def _along_normal(self, model: EllipticalModel, row: Numeric, u: Numeric) -> Array:
        """The cumulative hazard of a projection, under the mixture of its normal's half-spaces.

        Inverting that mixture as a whole keeps a draw continuous in u, which suits Sobol points.
        Its tail is concave and piecewise linear in the plain tail, with a line for each threshold.
        """
        cum_hazards = self._cum_hazards(model)
        shares = self.weights / self.weights.sum(1, keepdims=True)
        is_deeper = cum_hazards[:, None] > cum_hazards[:, :, None]
        intercepts = jnp.where(is_deeper, shares[:, None], 0.0).sum(2)
        slopes = jnp.where(is_deeper, 0.0, (shares * jnp.exp(cum_hazards))[:, None]).sum(2)
        rises = u[:, None] - take(intercepts, row)
        return -log(jnp.maximum((rises * take(1 / (slopes + TINY), row)).max(1), TINY))

    def ratios(self, model: EllipticalModel, direction: Direction) -> Array:
        """By normal, kind and draw: a direction's density given the half-space, over its own."""
        slopes = (self._normals(model) @ model.axis)[:, None] * direction.scale[None]
        reached = self.side * _projections(model, self.gradient, direction.scores)
        gaps = model.generator.score(self.thresholds)[:, :, None] - reached[:, None]
        tails = model.radial_tail(asinh(gaps / slopes[:, None]))
        return tails * jnp.exp(self._cum_hazards(model))[:, :, None]

    def density(self, ratios: Numeric) -> Numeric:
        """The mixture's."""
        return jnp.tensordot(self.weights, ratios, 2) + (1 - self.weights.sum())

    def _normals(self, model: EllipticalModel) -> Array:
        """As unit vectors for the spherical y."""
        return _projections(model, self.gradient, model.root)

    def _cum_hazards(self, model: EllipticalModel) -> Numeric:
        return model.cum_hazard(self.thresholds)


def _projections(model: EllipticalModel, gradient: Numeric, scores: Numeric) -> Array:
    """Of the risks' scores on each normal, scaled so that each has the law of one score."""
    length = jnp.linalg.norm(gradient @ model.root)
    return jnp.concatenate([scores, (gradient / length @ scores)[None]])


_SHARES = np.array([1.0, 0.5, 0.2])
"""A risk's first thresholds are where it makes up this much of what the medians lack of s."""
_COMMON = np.array([0.7, 1.1])
"""Its last are common to all, at these multiples of the event's cumulative hazard. They serve
where many risks are large at once, though in no one direction."""
_SPREADS = np.array([1.5, 0.7, 0.0, -0.7, -1.5, -3.0])
"""The gradient's are so many deviations from the mean of its projection where S = s."""
_DEEPER = np.array([2.5, 6.0, 12.0])
"""No cap bounds a draw of two-sided risks, so they have more kinds, this far beyond the first."""
_ROUNDS, _DRAWS, _REWEIGHTINGS = 4, 1024, 24
_PRIOR_SHARE, _PRIOR_DRAWS = 0.05, 8.0
"""What the prior weights keep of the mixture, and how many draws they count for in each part."""
_PLAIN_SHARE, _PLAIN_SHARE_OF_COMPLEMENT = 0.01, 0.4
"""Plain draws bound the weights. Where S > s is likely, the risk measures rest on them."""
_DEEPEST = MAX_CUM_HAZARD - 40


def adapt_half_spaces(problem: Problem, seed: Numeric) -> HalfSpaces:
    """The pilot. No gradient flows into its result."""
    problem = lax.stop_gradient(problem)
    model = cast(EllipticalModel, problem.model)
    deepest = model.latent(jnp.full((1, 1), _DEEPEST))
    of_risks = _thresholds_of_risks(problem, deepest)

    def prior(is_complement: Numeric, mean: Numeric, gradient: Numeric, own: Numeric) -> HalfSpaces:
        """Each kind has one weight, shared by probability. `own` are the gradient's thresholds."""
        common = jnp.tile(model.latent(-log(mean) * _COMMON), (problem.size, 1))
        thresholds = jnp.concatenate([jnp.where(is_complement, -of_risks, of_risks), common], 1)
        thresholds = jnp.concatenate([thresholds, own[None]])
        if model.risks.is_two_sided:
            deeper = model.latent(model.cum_hazard(thresholds[:, :1]) + _DEEPER[None])
            thresholds = jnp.concatenate([thresholds, deeper], 1)
        thresholds = jnp.clip(thresholds, -deepest, deepest)
        chances = jnp.exp(-model.cum_hazard(thresholds[:-1]))
        # A kind whose half-spaces are all far too rare gets next to nothing.
        weights = chances / jnp.maximum(chances.sum(0, keepdims=True), 1e-9 * mean)
        weights = jnp.concatenate([weights, jnp.ones_like(weights[:1])])
        total = 1 - jnp.where(is_complement, _PLAIN_SHARE_OF_COMPLEMENT, _PLAIN_SHARE)
        weights = weights * total / weights.sum()
        return HalfSpaces(is_complement, mean, gradient, thresholds, weights)

    def step(old: HalfSpaces, number: Numeric) -> tuple[HalfSpaces, None]:
        points = SobolPoints(hashed(seed, number), 0, _DRAWS, scrambles=1)
        direction, weight, _ = old.batch(model, points)
        root = problem.radius_at_threshold(direction)
        logit, latents = model.radial_logit(root), model.latents(root, direction)
        is_complement = weight @ sigmoid(-logit) > weight @ sigmoid(logit)
        side = jnp.where(is_complement, -1.0, 1.0)
        values = weight * sigmoid(-side * logit) + TINY
        shares = values / values.sum()

        gradient = _unit_gradients(model, latents) @ shares
        scores = _projections(model, gradient, model.generator.score(latents))[-1]
        at_root = side * model.generator.latent(scores)
        centre = at_root @ shares
        spread = jnp.sqrt((at_root - centre) ** 2 @ shares)
        new = prior(is_complement, values.mean(), gradient, centre + spread * _SPREADS)
        return _reweighted(new, new.ratios(model, direction), weight, shares), None

    together = of_risks[0, -1]
    own = jnp.full(len(_SPREADS), jnp.abs(together))
    # The first guess at the probability is that of the likeliest risk alone.
    alone = model.cum_hazard(jnp.abs(of_risks[:, 0])).min()
    start = prior(together < 0, jnp.exp(-jnp.minimum(alone, _DEEPEST)), jnp.ones(problem.size), own)
    return lax.scan(step, start, np.arange(_ROUNDS))[0]


def _thresholds_of_risks(problem: Problem, deepest: Numeric) -> Array:
    """Those of `_SHARES`, and then the one at which all together bring the sum to s.

    S cannot pass s unless some risk passes that last, so its half-spaces cover the whole event.
    """
    model, shifted_s = problem.model, problem.located.shifted_s
    medians = model.shifted_loss(jnp.zeros((problem.size, 1)))
    targets = medians + _SHARES[None] * (shifted_s - medians.sum())

    def halve(k: Numeric, middle: Numeric) -> Numeric:
        losses = model.shifted_loss(middle)
        is_past = jnp.full((problem.size, 1), losses[:, -1].sum() > shifted_s)
        is_past = jnp.concatenate([losses[:, :-1] > targets, is_past], 1)
        return middle + jnp.where(is_past, -deepest, deepest) * 0.5 ** (k + 1).astype(float)

    return lax.fori_loop(0, 24, halve, jnp.zeros((problem.size, len(_SHARES) + 1)))


def _unit_gradients(model: EllipticalModel, latents: Numeric) -> Array:
    """Those of the sum in the scores, each summing to 1. Secants see past atoms and gaps."""
    ends = latents[:, None] + np.array([-0.25, 0.25])[None, :, None]
    rises = jnp.diff(jnp.minimum(model.shifted_loss(ends), 1e290), axis=1)[:, 0]
    slopes = jnp.maximum(rises, 0.0) / jnp.diff(model.generator.score(ends), axis=1)[:, 0] + TINY
    return slopes / slopes.sum(0, keepdims=True)


def _reweighted(prior: HalfSpaces, ratios: Numeric, weight: Numeric, shares: Numeric) -> HalfSpaces:
    """Toward the weights of least variance, at which draws from each part have one mean square.

    The draws came from another mixture, with this `weight`, and have these `shares` of the mean.
    """
    total, is_risk = prior.weights.sum(), np.arange(len(ratios)) < len(ratios) - 1
    is_alike = (is_risk[:, None] == is_risk[None]).astype(float)

    def step(_: int, mixture: HalfSpaces) -> HalfSpaces:
        change = 1 / (mixture.density(ratios) * weight)
        draws = mixture.weights * (ratios @ weight)
        squares = mixture.weights * (ratios @ (weight * (change * shares * len(shares)) ** 2))
        # Few draws fall to one of many risks, so each is shrunk toward the mean of its kind.
        by_kind = is_alike @ squares / (is_alike @ draws + TINY)
        mean_squares = (squares + _PRIOR_DRAWS * by_kind) / (draws + _PRIOR_DRAWS)
        weights = mixture.weights * jnp.sqrt(mean_squares) + TINY
        weights = (1 - _PRIOR_SHARE) * total * weights / weights.sum()
        return dataclasses.replace(mixture, weights=weights + _PRIOR_SHARE * prior.weights)

    return lax.fori_loop(0, _REWEIGHTINGS, step, prior)
