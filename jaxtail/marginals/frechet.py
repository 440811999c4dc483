"""The Fréchet law."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxtail.formulas.hazard import log_opposite_hazard, opposite_hazard
from jaxtail.marginals.family import ClosedFormMarginal, log_ratio
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.elementary import log
from jaxtail.numerics.tracing import Numeric, Real


class Frechet(ClosedFormMarginal):
    """P(X <= x) = exp(-(x/scale)^-alpha) for x > 0.

    >>> round(float(jt.Frechet(2.0).cdf(1.0)), 6)
    0.367879
    """

    alpha: Numeric
    scale: Numeric
    _domains: ClassVar = {"alpha": POSITIVE, "scale": POSITIVE}

    def __init__(self, alpha: Real, scale: Real = 1) -> None:
        self.alpha = self._parameter("alpha", alpha)
        self.scale = self._parameter("scale", scale)

    def _hazard(self, excess: Numeric) -> Numeric:
        return opposite_hazard(-self.alpha * log_ratio(excess, self.scale))

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.scale * jnp.exp(log_opposite_hazard(hazard) * (-1 / self.alpha))

    def _log_density(self, excess: Numeric) -> Numeric:
        power = -self.alpha * log_ratio(excess, self.scale)
        return jnp.log(self.alpha) - log(excess) + power - jnp.exp(power)

    def _mean_excess(self) -> Real:
        has_mean = self.alpha > 1
        log_gamma = gammaln(jnp.where(has_mean, (self.alpha - 1) / self.alpha, 1.0))
        return jnp.where(has_mean, self.scale * jnp.exp(log_gamma), jnp.inf)

    def _variation(self) -> Real:
        return self.alpha
