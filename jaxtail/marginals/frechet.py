"""The Fréchet law."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxtail.formulas.cum_hazard import log_opposite_cum_hazard, opposite_cum_hazard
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

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return opposite_cum_hazard(-self.alpha * log_ratio(shifted_loss, self.scale))

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * jnp.exp(log_opposite_cum_hazard(cum_hazard) * (-1 / self.alpha))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        power = -self.alpha * log_ratio(shifted_loss, self.scale)
        return jnp.log(self.alpha) - log(shifted_loss) + power - jnp.exp(power)

    def _mean_shifted_loss(self) -> Real:
        has_mean = self.alpha > 1
        log_gamma = gammaln(jnp.where(has_mean, (self.alpha - 1) / self.alpha, 1.0))
        return jnp.where(has_mean, self.scale * jnp.exp(log_gamma), jnp.inf)

    def _variation(self) -> Real:
        return self.alpha
