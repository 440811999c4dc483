"""The Weibull law."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxtail.marginals.family import ClosedFormMarginal, log_ratio
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.elementary import log
from jaxtail.numerics.tracing import Numeric, Real


class Weibull(ClosedFormMarginal):
    """P(X > x) = exp(-(x/scale)^shape) for x >= 0; heavy-tailed for a `shape` below 1.

    >>> round(float(jt.Weibull(0.5).logsf(9.0)), 6)
    -3.0
    """

    shape: Numeric
    scale: Numeric
    _domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Real, scale: Real = 1) -> None:
        self.shape = self._parameter("shape", shape)
        self.scale = self._parameter("scale", scale)

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        log_cum_hazard = self.shape * log_ratio(shifted_loss, self.scale)
        # An overflow in exp would turn the gradient of a survival function of 0 into NaN.
        beyond = log_cum_hazard > 700
        return jnp.where(beyond, jnp.inf, jnp.exp(jnp.where(beyond, 0.0, log_cum_hazard)))

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * jnp.exp(log(cum_hazard) * (1 / self.shape))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        power = self.shape * log_ratio(shifted_loss, self.scale)
        return jnp.log(self.shape) - log(shifted_loss) + power - jnp.exp(power)

    def _mean_shifted_loss(self) -> Real:
        return jnp.exp(jnp.log(self.scale) + gammaln(1 + 1 / self.shape))

    def _variation(self) -> Real:
        return np.inf
