"""Two more ways to draw under an Archimedean copula, beside `Model.plain_latents`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.numerics.batching import cpu_batch_size
from jaxtail.numerics.elementary import log, log1mexp, log_sum_exp, softplus
from jaxtail.numerics.float64 import LOG_ZERO
from jaxtail.numerics.random import Points, hashed
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.rows import running_sum
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.model import Model


def group_size(n: int) -> int:
    """The rows whose frailties share a key, on any device. Another size would give other rows."""
    return 4 * cpu_batch_size(n)


def frailty_latents(model: Model, generator: AbstractGenerator, points: Points) -> Array:
    """Marshall and Olkin's algorithm: T = E/V, where Φ is the Laplace transform of V.

    The points must be whole groups.
    """
    size = group_size(model.size)

    def group(first: Numeric) -> Numeric:
        bits = hashed(points.fork(0).seed, first)
        words = jnp.stack([bits >> 32, bits]).astype(jnp.uint32)
        return generator._log_frailty(jax.random.wrap_key_data(words, impl="threefry2x32"), (size,))

    firsts = points.first + jnp.arange(0, points.size, size)
    log_frailty = group(firsts[0]) if len(firsts) == 1 else jax.vmap(group)(firsts)
    return model.sign * (log(points.exponentials(model.size)) - log_frailty.reshape(1, points.size))


def traced_frailty_latents(model: Model, generator: AbstractGenerator, points: Points) -> Array:
    """The same draws for a traced theta, or radial ones if that turns out to be negative.

    A frailty may be a whole number, which has no gradient. So each draw moves with theta as its
    radius does at a fixed probability, which is how a radial draw moves.
    """
    latents = frailty_latents(model, lax.stop_gradient(generator), points)
    radius = model.sign * log_sum_exp(model.sign * latents)
    has_frailty = jax.tree.leaves(generator)[0] >= 0
    radius = jnp.where(has_frailty, radius, 0.0)
    moved = model.radial_quantile(lax.stop_gradient(model.radial_logit(radius)))
    latents = latents + (moved - lax.stop_gradient(moved))[None]
    return jnp.where(has_frailty, latents, model.plain_latents(points))


def kendall_latents(model: Model, generator: AbstractGenerator, points: Points) -> Array:
    """Brechmann's algorithm: U_1, then Z = C(U) given U_1, then each coordinate given those."""
    n, e = model.size, points.exponentials(model.size)
    first = model.generator._log_t(e[0])
    rest = _rest_given_first(model, generator, first, e[1])
    # Each coordinate takes a Beta share of what is left, and the last one takes it all.
    kept = e[2:] / np.arange(n - 2.0, 0, -1)[:, None]
    zero = jnp.zeros((1, points.size))
    shares = jnp.concatenate([log1mexp(kept), zero]) - running_sum(jnp.concatenate([zero, kept]))
    return model.sign * jnp.concatenate([first[None], rest[None] + shares])


def _rest_given_first(
    model: Model, generator: AbstractGenerator, log_t: Numeric, cum_hazard: Numeric
) -> Array:
    """The log(R - T_1) at which its law given T_1 = t has this cumulative hazard. Z is Φ(R)."""
    n = model.size
    k = np.arange(1.0, n + 1)[:, None]
    log_slope = generator._log_coefficients(log_t, range(1, 2))[0]

    def miss(log_rest: Numeric) -> tuple[Array, Array]:
        # P(R > r | t) is (t/r) Σ k c_k(r) (1 - t/r)^(k-1) / c_1(t) over 0 < k < n.
        widening = softplus(log_rest - log_t)
        series = generator._log_coefficients(log_t + widening, range(1, n + 1))
        terms = (
            jnp.maximum(series, LOG_ZERO) + np.log(k) - (k - 1) * softplus(log_t - log_rest)[None]
        )
        total = log_sum_exp(terms[:-1])
        reached = jnp.maximum(widening + log_slope - total, 1e-17)
        rate = (n - 1) * jnp.exp(terms[-1] - total)
        return log(reached / cum_hazard), rate / reached

    high = jnp.maximum(model.radial.quantile(jnp.full(1, 80.0)), log_t) + 1.0
    return bracketed_newton(miss, log_t - 100.0, high, log_t, 1e-6)
