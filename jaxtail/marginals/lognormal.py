"""The lognormal law."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.numerics.arguments import FINITE, POSITIVE
from jaxtail.numerics.elementary import log
from jaxtail.numerics.normal import LOG_ROOT_TWO_PI, normal_cum_hazard, normal_score
from jaxtail.numerics.tracing import Numeric, Real, xp


class LogNormal(ClosedFormMarginal):
    """log X is normal, with mean `mu` and standard deviation `sigma`.

    >>> round(float(jt.LogNormal(0.0, 1.0).sf(1.0)), 6)
    0.5
    """

    mu: Numeric
    sigma: Numeric
    _domains: ClassVar = {"mu": FINITE, "sigma": POSITIVE}

    def __init__(self, mu: Real, sigma: Real) -> None:
        self.mu = self._parameter("mu", mu)
        self.sigma = self._parameter("sigma", sigma)

    @classmethod
    def from_moments(cls, mean: Real, std: Real) -> Self:
        """The one with this mean and standard deviation.

        >>> round(float(jt.LogNormal.from_moments(mean=900, std=70).std()), 6)
        70.0
        """
        mean, std = POSITIVE.checked("mean", mean), POSITIVE.checked("std", std)
        variance_of_log = xp.log1p((std / mean) ** 2)
        return cls(xp.log(mean) - variance_of_log / 2, xp.sqrt(variance_of_log))

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return normal_cum_hazard((log(shifted_loss) - self.mu) / self.sigma)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return jnp.exp(self.mu + self.sigma * normal_score(cum_hazard))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        log_shifted_loss = log(shifted_loss)
        z = (log_shifted_loss - self.mu) / self.sigma
        return -0.5 * z**2 - log_shifted_loss - jnp.log(self.sigma) - LOG_ROOT_TWO_PI

    def _mean_shifted_loss(self) -> Real:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _variance(self) -> Real:
        return jnp.exp(2 * self.mu + self.sigma**2) * jnp.expm1(self.sigma**2)

    def _variation(self) -> Real:
        return np.inf
