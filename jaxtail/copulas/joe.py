"""Joe's family."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.copulas.family import (
    UpperTailFamily,
    by_order,
    log_factorials,
    log_geometric,
    log_triangle,
    solve_tau,
    t_of,
)
from jaxtail.copulas.frailty import Rule, count_grid
from jaxtail.formulas.cum_hazard import log_opposite_cum_hazard, opposite_cum_hazard
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.dispatch import lgamma
from jaxtail.numerics.elementary import expm1, log, log1mexp, log_sum_exp, softplus
from jaxtail.numerics.float64 import LOG_ZERO
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp

_LINEAR = 100.0
"""Beyond this the cumulative hazard and t differ by the constant log(theta)."""


class Joe(UpperTailFamily):
    """Φ(t) = 1 - (1 - exp(-t))^(1/theta) for theta >= 1: large values of the copula come together.

    >>> round(float(jt.Joe(2).tau), 4)
    0.3551
    """

    _domains: ClassVar = {"theta": Domain(1, include_low=True)}

    @classmethod
    def from_tau(cls, tau: Real) -> Self:
        tau = parameter("tau", tau, 0, 1, include_low=True)
        odds = tau / (1 - tau)
        return cls(solve_tau(_tau, tau, 1 + odds, 1 + 3 * odds))

    @property
    def tau(self) -> Real:
        self._check_parameters()
        return _tau(self.theta)

    @compiled(STEP)
    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        far = log_t > np.log(_LINEAR)
        near = -log1mexp(opposite_cum_hazard(jnp.where(far, 0.0, log_t)) * (1 / self.theta))
        return jnp.where(far, t_of(log_t) + jnp.log(self.theta), near)

    @compiled(STEP)
    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        far = cum_hazard > _LINEAR
        near = log_opposite_cum_hazard(-self.theta * log1mexp(jnp.where(far, 1.0, cum_hazard)))
        return jnp.where(far, log(jnp.where(far, cum_hazard - jnp.log(self.theta), 1.0)), near)

    def _log_parts(self, log_t: Numeric, orders: range) -> tuple[Numeric, Numeric]:
        # |Φ^(k)| is 1 - Φ times a polynomial in y = 1/expm1(t), whose slope is -y (1 + y).
        # Its higher powers all come from the step to j = 2, whose factor of 1 - 1/θ is left out.
        def weights(row: Numeric, j: Numeric) -> tuple[Numeric, Numeric]:
            step = jnp.where(j == 2, 1.0, j - 2 + (self.theta - 1) / self.theta)
            return j / (row + 2), step / (row + 2)

        k, t, opposite = by_order(orders, log_t), t_of(log_t), opposite_cum_hazard(log_t)
        log_factor = -opposite / self.theta - jnp.log(self.theta)
        lowest = k * log_t[None] + (opposite + log_factor - t)[None] - log_factorials(k)
        if orders[0] == 0:
            lowest = jnp.concatenate([-self._cum_hazard(log_t)[None], lowest[1:]])
        if orders[-1] < 2:
            return lowest, jnp.full_like(lowest, LOG_ZERO)
        triangle = log_triangle(weights, 1, range(orders[-1]))
        rows = triangle[np.maximum(np.array(orders) - 1, 0), 2:]
        j = by_order(range(2, orders.stop), log_t)
        # t^k y^j as (t y)^j t^(k-j), so that the large logarithms of a small t never cancel.
        powers = j * (log_t + opposite - t)[None]
        sums = lax.map(
            lambda row: log_sum_exp(row[1].reshape(j.shape) + powers + (row[0] - j) * log_t[None]),
            (np.array(orders, float), rows),
        )
        return lowest, sums + log_factor[None]

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        widening = softplus(
            opposite_cum_hazard(log_t) - opposite_cum_hazard(log_step) - t_of(log_t)
        )
        far = opposite_cum_hazard(jnp.logaddexp(log_t, log_step))
        return -jnp.exp(far * (-1 / self.theta)) * expm1(widening * (-1 / self.theta))

    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        return count_grid(float(self.theta) * depth, step)

    def _frailty_on(self, points: Numeric) -> Rule:
        log_v, log_spacing = points.T
        return Rule.in_proportion(log_v, _log_sibuya(self.theta, log_v) + log_spacing)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        # Sibuya's law is geometric with a Beta(1/θ, 1 - 1/θ) chance of success.
        first, second, third = jax.random.split(key, 3)
        other = jnp.where(self.theta == 1, 1.0, (self.theta - 1) / self.theta)
        logit = jax.random.loggamma(first, 1 / self.theta, shape)
        logit -= jax.random.loggamma(second, other, shape)
        log_rate = jnp.where(logit < -40, logit, log(softplus(logit)))
        return jnp.where(self.theta == 1, 0.0, log_geometric(third, log_rate))


def _log_sibuya(theta: Numeric, log_v: Numeric) -> Numeric:
    """log of Γ(V - 1/θ)/Γ(V + 1), to which Sibuya's masses are in proportion."""
    # On the host only the small ones are worked out, since a rule may have a million nodes.
    count = int((log_v < 10).sum()) if is_concrete(log_v) else len(log_v)
    less_one = xp.expm1(xp.minimum(log_v[:count], 10.0))
    small = lgamma(less_one + (theta - 1) / theta) - lgamma(less_one + 2)
    large = -(1 + 1 / theta) * (log_v + xp.log1p(-xp.exp(-log_v) / (2 * theta)))
    return xp.where(log_v < 10, xp.pad(small, (0, len(log_v) - count)), large)


def _tau_rule(terms: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """A sum over j >= 1: its first terms, then Euler and Maclaurin's integral, taken over 1/j."""
    weights = np.append(np.ones(terms - 1), [23 / 24, 1 / 24])
    inverses, tail = gauss_panels(np.array([0.0, 1 / (terms + 0.5)]), 4)
    return np.append(np.arange(1, terms + 2), 1 / inverses), np.append(weights, tail / inverses**2)


_TAU_RULE = _tau_rule()


def _tau(theta: Numeric) -> Numeric:
    # Unlike the digamma form, this neither cancels at theta = 1 nor is 0/0 at theta = 2.
    j, weights = _TAU_RULE
    return 2 * (theta - 1) * (j / ((j + 1) * (j + 2) * (j * theta + 2)) @ weights)
