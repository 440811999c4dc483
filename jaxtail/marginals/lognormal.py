"""The lognormal law."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.numerics.arguments import FINITE, POSITIVE
from jaxtail.numerics.elementary import expm1, log, log_near_one
from jaxtail.numerics.tracing import Numeric, Real, xp

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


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
        return _normal_cum_hazard((log(shifted_loss) - self.mu) / self.sigma)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return jnp.exp(self.mu + self.sigma * _normal_score(cum_hazard))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        log_shifted_loss = log(shifted_loss)
        z = (log_shifted_loss - self.mu) / self.sigma
        return -0.5 * z**2 - log_shifted_loss - jnp.log(self.sigma) - _LOG_ROOT_TWO_PI

    def _mean_shifted_loss(self) -> Real:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _variance(self) -> Real:
        return jnp.exp(2 * self.mu + self.sigma**2) * jnp.expm1(self.sigma**2)

    def _variation(self) -> Real:
        return np.inf


@jax.custom_jvp
def _normal_cum_hazard(z: Numeric) -> Numeric:
    """-log P(Z > z). JAX's `log_ndtr` loses the digits of a small cumulative hazard."""
    upper, far = z > 0, z > 20
    tail = 0.5 * lax.erfc(jnp.where(far, 0.0, jnp.where(upper, z, -z)) * math.sqrt(0.5))
    # Mills's ratio as a continued fraction takes over long before erfc underflows.
    large = fraction = jnp.where(far, z, 20.0)
    for k in range(10, 0, -1):
        fraction = large + k / fraction
    x = jnp.where(far, 1 / fraction, jnp.where(upper, tail, 1 - tail))
    gaussian = jnp.where(far, 0.5 * large**2 + _LOG_ROOT_TWO_PI, 0.0)
    return gaussian - log_near_one(x, jnp.where(upper, x - 1, -tail))


@_normal_cum_hazard.defjvp
def _normal_cum_hazard_jvp(
    primals: tuple[Numeric], tangents: tuple[Numeric]
) -> tuple[Numeric, Numeric]:
    # The hazard rate in one piece compiles sooner. Far out its two exponents would cancel.
    (z,), cum_hazard = primals, _normal_cum_hazard(*primals)
    near, far = jnp.where(z > 100, 0.0, z), jnp.where(z > 100, z, 100.0)
    rate = jnp.exp(jnp.where(z > 100, 0.0, cum_hazard) - near**2 / 2 - _LOG_ROOT_TWO_PI)
    return cum_hazard, tangents[0] * jnp.where(z > 100, far + 1 / (far + 2 / far), rate)


@jax.custom_jvp
def _normal_score(cum_hazard: Numeric) -> Numeric:
    """The inverse of `_normal_cum_hazard`."""
    upper = cum_hazard > math.log(2)
    score = ndtri(jnp.where(upper, jnp.exp(-cum_hazard), -expm1(-cum_hazard)))
    return jnp.where(upper, -score, score)


@_normal_score.defjvp
def _normal_score_jvp(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Numeric, Numeric]:
    # Mills's ratio in one piece: by the chain rule its two factors overflow and underflow.
    z = _normal_score(*primals)
    return z, tangents[0] * jnp.exp(0.5 * z**2 - primals[0] + _LOG_ROOT_TWO_PI)
