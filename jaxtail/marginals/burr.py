"""Burr's law of type XII."""

from typing import ClassVar

import jax.numpy as jnp

from jaxtail.marginals.family import ClosedFormMarginal, log_ratio
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.elementary import log, log_expm1, softplus
from jaxtail.numerics.tracing import Numeric, Real


class Burr(ClosedFormMarginal):
    """P(X > x) = (1 + (x/scale)^c)^-k for x >= 0: Burr's type XII, with tail index c k.

    >>> round(float(jt.Burr(2.0, 2.0).sf(3.0)), 6)
    0.01
    """

    c: Numeric
    k: Numeric
    scale: Numeric
    _domains: ClassVar = {"c": POSITIVE, "k": POSITIVE, "scale": POSITIVE}

    def __init__(self, c: Real, k: Real, scale: Real = 1) -> None:
        self.c = self._parameter("c", c)
        self.k = self._parameter("k", k)
        self.scale = self._parameter("scale", scale)

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self.k * softplus(self.c * log_ratio(shifted_loss, self.scale))

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * jnp.exp(log_expm1(cum_hazard * (1 / self.k)) * (1 / self.c))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        power = self.c * log_ratio(shifted_loss, self.scale)
        log_rate = jnp.log(self.c * self.k) - log(shifted_loss) - softplus(-power)
        return log_rate - self.k * softplus(power)

    def _variation(self) -> Real:
        return self.c * self.k
