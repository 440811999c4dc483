"""What an importance-sampling proposal for directions gives to the kernels.

`tilts.py` has the one for Archimedean copulas, and `half_spaces.py` that for a correlation matrix.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.elementary import sigmoid
from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, Real, to_host, xp


class Batch(NamedTuple):
    """Directions drawn from the proposal, with their importance weights."""

    direction: Any
    weight: Numeric
    control_variate: Real = 0.0
    """The part of a draw of the probability that the pilot can predict. Its mean is 0."""


class Proposal(eqx.Module):
    of_complement: Numeric
    """Whether P(S > s) is above a half, so that draws estimate P(S <= s) instead."""
    mean: Numeric
    """The pilot's estimate of whichever that is."""

    @abc.abstractmethod
    def batch(self, model: Any, points: Points) -> Batch: ...

    def for_each_risk(self) -> Self:
        """One that suits each risk's own mean on the event, however small."""
        return self

    @property
    def known(self) -> Numeric:
        """The part of P(S > s) that `value` leaves out."""
        return to_host(self.of_complement).astype(float)

    @property
    def probability(self) -> Numeric:
        """The pilot's estimate of P(S > s)."""
        of_complement, mean = to_host((self.of_complement, self.mean))
        return xp.where(of_complement, 1 - mean, mean)

    @property
    def side(self) -> Array:
        return jnp.where(self.of_complement, -1.0, 1.0)

    def value(self, batch: Batch, radial_logit: Numeric) -> Array:
        """Unbiased for P(S > s) - `known`, given the radial logit at each direction's root."""
        side = self.side
        return side * (batch.weight * sigmoid(-side * radial_logit) - batch.control_variate)
