"""A copula as a one-factor model, which is all that the convolution knows of it.

Each risk's latent coordinate is a common factor plus noise of its own, so that given the factor the
risks are independent. For an Archimedean copula this is Marshall and Olkin's T_i = E_i/V in
logarithms: the factor is ∓log V, where V is the frailty, and the noise has a Gumbel law.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import expm1
from jaxtail.numerics.tracing import Numeric, xp


class IdiosyncraticNoise(NamedTuple):
    """A risk's own part of its latent coordinate. Its law is the same for every family."""

    survival: Numeric

    def tail(self, latent: Numeric, nodes: Numeric) -> Any:
        """P(a risk passes `latent` | factor), with the factor's `nodes` along a new last axis."""
        gap = latent[..., None] - xp.expand_dims(nodes, tuple(range(latent.ndim)))
        exponent = barrier(xp.exp(xp.minimum(xp.where(self.survival, gap, -gap), 7.0)))
        return xp.where(self.survival, xp.exp(-exponent), -expm1(-exponent))

    def bulk(self) -> tuple[float, float]:
        """The range in which nearly all of it lies."""
        return (-12.0, 3.0) if self.survival else (-3.0, 12.0)


class FactorModel(NamedTuple):
    generator: AbstractGenerator
    survival: bool

    @property
    def noise(self) -> IdiosyncraticNoise:
        return IdiosyncraticNoise(np.array(self.survival))

    def rule(self, step: float, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """Rising nodes of the factor and their weights, which leave out about exp(-depth)."""
        log_v, weights = self.generator._frailty_rule(step, depth)
        return (-log_v[::-1], weights[::-1]) if self.survival else (log_v, weights)

    def is_constant(self) -> bool:
        """Whether the risks are independent."""
        return len(self.rule(1.0, 30.0)[0]) == 1
