"""The copula, its density, the radial law and Kendall's law, from a generator's coefficients.

Arguments have been checked. A formula that has run out of range gives NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.copulas.core import GeneratorCore, Terms
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.elementary import expm1, log, log_sum_exp
from jaxtail.numerics.float64 import LOG_ZERO, TINY
from jaxtail.numerics.quadrature import gauss_panels, half_line
from jaxtail.numerics.table import REACH
from jaxtail.numerics.tracing import Numeric, Real, is_concrete

_LOG_ORIGIN = -3000.0


def inverse(generator: GeneratorCore, u: Numeric) -> Numeric:
    inside = (u > 0) & (u < 1)
    log_t = generator._log_t(-log(jnp.where(inside, u, 0.5)))
    at_ends = jnp.where(u == 0, jnp.exp(generator._log_end()), 1 - u)
    return jnp.where(inside, jnp.exp(log_t), at_ends)


def derivative(generator: GeneratorCore, t: Numeric, k: int) -> Numeric:
    # One more point, nearer still to 0, tells a limit there from slow growth without bound.
    log_t = jnp.append(_finite_log(t), 2 * _LOG_ORIGIN)
    return _unscaled(t, k, math.lgamma(k + 1), log_t, *generator._signed_coefficient(log_t, k))


@jax.jit
def _unscaled(
    t: Numeric, k: int, log_factorial: float, log_t: Numeric, sign: Numeric, terms: Terms
) -> Numeric:
    def at_t(values: Numeric) -> Numeric:
        return jnp.broadcast_to(values, log_t.shape)[:-1].reshape(t.shape)

    terms = terms.map(lambda log_size: log_size - k * log_t + log_factorial)
    nearest, terms = terms.log_size[-1], terms.map(at_t)
    log_size = terms.log_size
    limit = jnp.where(k == 0, 0.0, jnp.where(nearest > log_size + 1e-6, jnp.inf, log_size))
    size = terms._replace(log_size=jnp.where(t == 0, limit, log_size)).value()
    return jnp.where(t == jnp.inf, 0.0, jnp.where(k % 2 == 1, -1.0, 1.0) * at_t(sign) * size)


def cdf(generator: GeneratorCore, u: Numeric, for_slopes: bool = False) -> Numeric:
    inside = (u > 0) & (u < 1)
    log_t = jnp.where(inside, generator._log_t(-log(jnp.where(inside, u, 0.5))), LOG_ZERO)
    joint = jnp.exp(-generator._cum_hazard(jnp.maximum(_log_sum(log_t, -1), -REACH)))
    is_plain = (u == 0).any(-1) | ((u < 1).sum(-1) < 2)
    if for_slopes:
        # Where C(u) is nearly the least u, rounding would swamp the slope of their difference.
        is_least = jax.nn.one_hot(u.argmin(-1), u.shape[-1], dtype=bool)
        least = jnp.where(is_least, u, 0.0).sum(-1)
        near = (joint > 0.99 * least) & ~is_plain
        parts = (_log_sum(jnp.where(part, log_t, LOG_ZERO), -1) for part in (is_least, ~is_least))
        drop = generator._drop(*(jnp.where(near, part, -1.0) for part in parts))
        joint = jnp.where(near, least - drop, joint)
    return jnp.where(is_plain, u.min(-1), joint)


def checked_points(u: Any, for_density: bool) -> Numeric:
    """A user's points of the unit cube, along a last axis."""
    u = real_array("u", u, 0, 1)
    if u.ndim == 0 or u.shape[-1] < 2:
        raise ValueError(
            f"u needs two or more coordinates on its last axis, but has shape {u.shape}."
        )
    if for_density and is_concrete(u) and ((u == 0) | (u == 1)).any():
        raise ValueError(
            "u must lie strictly between 0 and 1, since a copula has no density on the edge of its "
            "cube. Divide ranks by the number of rows plus one."
        )
    return u


def log_density(generator: GeneratorCore, cum_hazards: Numeric) -> Numeric:
    """log |Φ^(n)(Σ t)| - Σ log |Φ'(t)|, from -log u along a last axis."""
    n, log_t = cum_hazards.shape[-1], generator._log_t(cum_hazards)
    log_sum = _log_sum(log_t, -1)
    slopes = generator._log_coefficients(log_t, range(1, 2))[0]
    joint = generator._terms(log_sum, range(n, n + 1)).map(lambda rows: rows[0])
    # Each c_k holds a power of t. Taken as shares of the sum, their large logarithms never cancel.
    rest = math.lgamma(n + 1) + (log_t - log_sum[..., None] - slopes).sum(-1)
    value = jnp.where(joint.log_size < LOG_ZERO / 2, -jnp.inf, joint.log_size + rest)
    return value + joint.log_gain()


def radial_sf(generator: GeneratorCore, r: Numeric, n: int) -> Numeric:
    return _between(r, 1.0, _sum_over(generator, _finite_log(r), range(n)), 0.0)


def radial_cdf(generator: GeneratorCore, r: Numeric, n: int) -> Numeric:
    log_r = _finite_log(r)
    complement = -expm1(-generator._cum_hazard(log_r))
    difference = complement - _sum_over(generator, log_r, range(1, n))
    # Where that difference cancels, the density of log R falls off fast to the left.
    nodes, weights = half_line(60.0 * n)
    nodes, weights = (part.reshape(*[1] * log_r.ndim, -1) for part in (nodes, weights))
    density = generator._terms(log_r[..., None] - nodes / n, range(n, n + 1))
    integral = density.map(lambda rows: _log_sum(rows[0] + np.log(weights), -1)).value()
    return _between(r, 0.0, jnp.where(difference > 0.01 * complement, difference, integral), 1.0)


def kendall_cdf(generator: GeneratorCore, z: Numeric, n: int) -> Numeric:
    log_end, inside = generator._log_end(), (z > 0) & (z < 1)
    log_r = generator._log_t(-log(jnp.where(inside, z, 0.5)))
    # At a finite end the limit from the left counts the mass that sits at the end itself.
    last = jnp.where(log_end == 0, -TINY, log_end - 1e-13)
    at_end = (z == 0) & (log_end < jnp.inf)
    tail = _sum_over(generator, jnp.where(at_end, last, jnp.minimum(log_r, last)), range(n))
    return jnp.where(inside | at_end, tail, z)


OF_THE_COPULA = cdf, log_density, kendall_cdf
"""The laws that do not depend on the scale of t."""


def tau(generator: GeneratorCore) -> Real:
    # tau = 1 + 4 ∫ t(u)/t'(u) du, and t(u)/t'(u) = t Φ'(t). In logits the ends are smooth.
    logits, weights = gauss_panels(np.sinh(np.linspace(-4.2, 4.2, 1025)), 8)
    log_t = _tabulated_log_t(generator._for_kernels(), np.logaddexp(0, logits))
    slope = jnp.exp(generator._log_coefficients(log_t, range(1, 2))[0])
    return 1 - 4 * slope @ (weights / (2 + 2 * np.cosh(logits)))


_tabulated_log_t = jax.jit(lambda table, cum_hazard: table._log_t(cum_hazard))
_log_sum = jax.jit(log_sum_exp, static_argnums=1)


def _sum_over(generator: GeneratorCore, log_r: Numeric, orders: range) -> Numeric:
    return generator._terms(log_r, orders).map(lambda rows: _log_sum(rows, 0)).value()


@jax.jit
def _between(r: Numeric, at_zero: float, value: Numeric, at_infinity: float) -> Numeric:
    return jnp.where(r <= 0, at_zero, jnp.where(r == jnp.inf, at_infinity, value))


@jax.jit
def _finite_log(t: Numeric) -> Numeric:
    """log t, with stand-ins for 0 and infinity."""
    return jnp.where(t <= 0, _LOG_ORIGIN, log(jnp.where((t <= 0) | (t == jnp.inf), 1.0, t)))
