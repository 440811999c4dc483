"""The probability that the largest risk exceeds s."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.elementary import expm1, log1mexp, log_sum_exp, sigmoid
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tilt import spread_knots
from jaxtail.numerics.tracing import Numeric, is_concrete, to_host
from jaxtail.simulation.model import Model

_MOST_FOR_SUBSETS = 10


def max_probabilities(model: Model, thresholds: Numeric) -> Array:
    """At each of a vector of thresholds, refusing those that are too far out."""
    values, cum_hazards, rooms = _max_probabilities(model, thresholds)
    if is_concrete(values):
        for s, value, cum_hazard, room in zip(
            *to_host((thresholds, values, cum_hazards, rooms)), strict=True
        ):
            error_bounds = model.errors_in(cum_hazard, room)
            if room > 0 and value < error_bounds.floor:
                error_bounds.refuse(f"s = {s:g}")
    return values


@compiled(KERNEL)
def _max_probabilities(model: Model, thresholds: Numeric) -> tuple[Array, Array, Array]:
    """Also each risk's cumulative hazard at each threshold, and the room left beyond that."""
    thresholds = model.above_ties(thresholds)
    values, cum_hazards = lax.map(
        lambda s: (max_probability(model, s), model.cum_hazard_of_loss(s)), thresholds
    )
    greatest = (model.risks.lower + model.risks.width).max()
    rooms = jnp.where(thresholds < greatest, greatest - thresholds, 0.0)
    values = jnp.where(jnp.isnan(thresholds), jnp.nan, jnp.where(rooms > 0, values, 0.0))
    return values, cum_hazards, rooms


def max_probability(model: Model, s: Numeric) -> Array:
    return _any_passes(model, model.cum_hazard_of_loss(s))


@compiled(KERNEL)
def above_least(model: Model) -> Array:
    """The probability that some risk is above its lower end."""
    return _any_passes(model, model.cum_hazard_of_shifted_loss(jnp.zeros(())))


def _any_passes(model: Model, cum_hazard: Numeric) -> Array:
    """The probability that some risk passes the point at which it has this cumulative hazard."""
    log_t = model.sign * model.latent(cum_hazard)
    if not model.survival:
        value = -expm1(-model.generator._cum_hazard(log_sum_exp(log_t)))
    elif model.size <= _MOST_FOR_SUBSETS:
        value = _over_subsets(model, log_t)
    else:
        value = _over_radii(model, log_t, lax.stop_gradient(cum_hazard.min()))
    # The exact value lies between these, and is one of them where a latent coordinate was cut
    # short.
    single = jnp.where(cum_hazard < MAX_CUM_HAZARD, jnp.exp(-cum_hazard), 0.0)
    low, high = single.max(), jnp.minimum(single.sum(), 1.0)
    bounded = jnp.where(value <= low, low, jnp.where(value >= high, high, value))
    # At independence a small value rounds to `high`, which has no slope in theta.
    is_tied = jnp.abs(bounded - value) <= 1e-9 * bounded
    return jnp.where(is_tied, value + lax.stop_gradient(bounded - value), bounded)


def _over_subsets(model: Model, log_t: Numeric) -> Array:
    """Inclusion and exclusion: all the risks in a set A exceed s with probability Φ(Σ_A t_i)."""
    members = (np.arange(1, 2**model.size) >> np.arange(model.size)[:, None]) & 1
    joint = model.generator._cum_hazard(
        log_sum_exp(jnp.where(members == 1, log_t[:, None], -jnp.inf))
    )
    return jnp.exp(-joint) @ np.where(members.sum(0) % 2, 1.0, -1.0)


def _over_radii(model: Model, log_t: Numeric, depth: Numeric) -> Array:
    """The mean over R of P(some W_i > t_i/R), by quadrature in the logit of R's cdf."""
    n, reach = model.size, 30.0 + jnp.minimum(depth, MAX_CUM_HAZARD - 30.0)
    # Panels follow both factors: the radial density, and the rise of the integrand from 0 to 1.
    least = log_t.min()
    rise = np.concatenate([np.linspace(0, math.log(n) + 2, 32), math.log(n) + 2.5 ** np.r_[1:5]])
    rise = jnp.minimum(least + rise, log_sum_exp(log_t))
    parts = model.radial_logit(rise), spread_knots(40.0, 24), reach * np.linspace(0, 1, 49)
    edges = lax.stop_gradient(jnp.sort(jnp.clip(jnp.concatenate(parts), -40.0, reach)))
    nodes, weights = map(jnp.asarray, gauss_panels(np.array([0.0, 1.0]), 8))
    logits = (edges[:-1, None] + jnp.outer(jnp.diff(edges), nodes)).ravel()
    masses = jnp.outer(jnp.diff(edges), weights).ravel() * sigmoid(logits) * sigmoid(-logits)
    return masses @ _any_above(log_t[:, None] - model.radial_quantile(logits)[None])


def _any_above(log_caps: Numeric) -> Array:
    """P(W_i > a_i for some i) for W uniform on the simplex, given a column of log a."""
    n = len(log_caps)
    union = jnp.exp((n - 1) * log1mexp(jnp.maximum(-log_caps, TINY))).sum(0)
    caps = jnp.exp(jnp.minimum(log_caps, 1.0))

    # P(W <= a) is (n - 1)! times the inverse Laplace transform, at 1, of Π (1 - exp(-z a_i))/z.
    # On the line through the saddle point z = n no term is larger than the first.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def term(z: Numeric) -> Array:
        return 1 - (1 - jnp.exp(-z * caps.astype(complex))).prod(0)

    z, weights = _contour(n)
    inverted = (weights @ lax.map(term, z)).real
    # The union bound is off by less than half its square, and the inversion by about 1e-15.
    return jnp.where(union < 1e-8, union, inverted)


def _contour(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule for the inversion, with errors near exp(-36)."""
    step = 2 * math.pi / (72 + math.sqrt(72 * n))
    u = np.arange(0, 1.5 * math.sqrt(math.expm1(60 / n)), step)
    weights = np.exp(n * (1j * u - np.log(1 + 1j * u))) * np.where(u > 0, 2.0, 1.0)
    return n * (1 + 1j * u), weights / weights.sum().real
