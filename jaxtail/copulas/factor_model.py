"""A copula as a one-factor model, which is all that the convolution knows of it.

Each risk's latent coordinate is a common factor plus noise of its own, so that given the factor the
risks are independent. For an Archimedean copula this is Marshall and Olkin's T_i = E_i/V in
logarithms: the factor is ∓log V, where V is the frailty, and the noise has a Gumbel law. For the
Gaussian copula with one correlation, both are normal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.scores import NormalScores
from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import erfc, expm1
from jaxtail.numerics.tracing import Numeric, xp


class GumbelNoise(NamedTuple):
    """Its law is the same for every Archimedean family."""

    survival: Numeric

    def tail(self, latent: Numeric, nodes: Numeric) -> Any:
        """P(a risk passes `latent` | factor), with the factor's `nodes` along a new last axis."""
        gap = _gaps(latent, nodes)
        exponent = barrier(xp.exp(xp.minimum(xp.where(self.survival, gap, -gap), 7.0)))
        return xp.where(self.survival, xp.exp(-exponent), -expm1(-exponent))

    def bulk(self) -> tuple[float, float]:
        """The range in which nearly all of it lies."""
        return (-12.0, 3.0) if self.survival else (-3.0, 12.0)


class NormalNoise(NamedTuple):
    def tail(self, latent: Numeric, nodes: Numeric) -> Any:
        return barrier(erfc(_gaps(latent, nodes) * math.sqrt(0.5))) / 2

    def bulk(self) -> tuple[float, float]:
        return -6.0, 9.0


IdiosyncraticNoise = GumbelNoise | NormalNoise
"""A risk's own part of its latent coordinate."""


def _gaps(latent: Numeric, nodes: Numeric) -> Numeric:
    return latent[..., None] - xp.expand_dims(nodes, tuple(range(latent.ndim)))


class FactorModel(NamedTuple):
    generator: AbstractGenerator | NormalScores
    survival: bool

    @property
    def noise(self) -> IdiosyncraticNoise:
        is_normal = isinstance(self.generator, NormalScores)
        return NormalNoise() if is_normal else GumbelNoise(np.array(self.survival))

    def rule(self, step: float, depth: float) -> tuple[np.ndarray, np.ndarray]:
        """Rising nodes of the factor and their weights, which leave out about exp(-depth)."""
        log_v, weights = self.generator._frailty_rule(step, depth)
        return (-log_v[::-1], weights[::-1]) if self.survival else (log_v, weights)

    def is_constant(self) -> bool:
        """Whether the risks are independent."""
        return len(self.rule(1.0, 30.0)[0]) == 1
