"""The standard normal law, exact in both tails."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxtail.numerics.elementary import expm1, log_near_one
from jaxtail.numerics.tracing import Numeric

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@jax.custom_jvp
def normal_cum_hazard(z: Numeric) -> Numeric:
    """-log P(Z > z). JAX's `log_ndtr` loses the digits of a small cumulative hazard."""
    upper, far = z > 0, z > 20
    tail = 0.5 * lax.erfc(jnp.where(far, 0.0, jnp.where(upper, z, -z)) * math.sqrt(0.5))
    # Mills's ratio as a continued fraction takes over long before erfc underflows.
    large = fraction = jnp.where(far, z, 20.0)
    for k in range(10, 0, -1):
        fraction = large + k / fraction
    x = jnp.where(far, 1 / fraction, jnp.where(upper, tail, 1 - tail))
    gaussian = jnp.where(far, 0.5 * large**2 + LOG_ROOT_TWO_PI, 0.0)
    return gaussian - log_near_one(x, jnp.where(upper, x - 1, -tail))


@normal_cum_hazard.defjvp
def _cum_hazard_jvp(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Numeric, Numeric]:
    # The hazard rate in one piece compiles sooner. Far out its two exponents would cancel.
    (z,), cum_hazard = primals, normal_cum_hazard(*primals)
    near, far = jnp.where(z > 100, 0.0, z), jnp.where(z > 100, z, 100.0)
    rate = jnp.exp(jnp.where(z > 100, 0.0, cum_hazard) - near**2 / 2 - LOG_ROOT_TWO_PI)
    return cum_hazard, tangents[0] * jnp.where(z > 100, far + 1 / (far + 2 / far), rate)


@jax.custom_jvp
def normal_score(cum_hazard: Numeric) -> Numeric:
    """The inverse of `normal_cum_hazard`."""
    upper = cum_hazard > math.log(2)
    score = ndtri(jnp.where(upper, jnp.exp(-cum_hazard), -expm1(-cum_hazard)))
    return jnp.where(upper, -score, score)


@normal_score.defjvp
def _score_jvp(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Numeric, Numeric]:
    # Mills's ratio in one piece: by the chain rule its two factors overflow and underflow.
    z = normal_score(*primals)
    return z, tangents[0] * jnp.exp(0.5 * z**2 - primals[0] + LOG_ROOT_TWO_PI)
