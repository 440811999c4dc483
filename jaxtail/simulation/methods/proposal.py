"""The importance sampler for directions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import sigmoid
from jaxtail.numerics.points import Points
from jaxtail.numerics.tilt import Tilt
from jaxtail.numerics.tracing import Numeric, to_host, xp
from jaxtail.simulation.model import Model
from jaxtail.simulation.sampling.strata import Strata, axes


class Batch(NamedTuple):
    direction: Numeric
    weight: Numeric
    noise: Numeric
    """The part of a draw of the probability that the pilot can predict. Its mean is 0."""


class Controls(NamedTuple):
    """The control variates: what the pilot expects of a draw."""

    of_complement: Numeric
    """Whether P(S > s) is above a half, so that draws estimate P(S <= s) instead."""
    mean: Numeric
    """The mean of a draw."""
    slope: Numeric
    """The regression of a draw on its frame's weight."""


class Proposal(NamedTuple):
    strata: Strata
    tilts: Tilt
    """One for each axis, stacked. Their tails are heavier than the integrand's."""
    guides: Tilt
    """The integrand's own shape on each axis. As a control variate, their product takes back
    the noise that the heavier tails cost."""
    controls: Controls

    @property
    def known(self) -> Numeric:
        """The part of P(S > s) that `value` leaves out."""
        return to_host(self.controls.of_complement).astype(float)

    @property
    def probability(self) -> Numeric:
        """The pilot's estimate of P(S > s)."""
        of_complement, mean, _ = to_host(self.controls)
        return xp.where(of_complement, 1 - mean, mean)

    def batch(self, model: Model, points: Points) -> Batch:
        frame, u = self.strata.frame(model, points), points.uniforms(axes(model))
        logits, weights, guides = jax.vmap(Tilt.draw_beside)(self.tilts, self.guides, u)
        guide, (_, mean, slope) = guides.prod(0), self.controls
        noise = mean * (guide - 1) + slope * guide * (frame.weight - 1)
        direction, weight = self.strata.direction(frame, logits)
        return Batch(direction, *held((weights.prod(0) * weight, noise)))

    def value(self, batch: Batch, radial_logit: Numeric) -> Array:
        """Unbiased for P(S > s) - `known`, given the radial logit at each direction's root."""
        side = jnp.where(self.controls.of_complement, -1.0, 1.0)
        return side * (batch.weight * sigmoid(-side * radial_logit) - batch.noise)
