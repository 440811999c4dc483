"""Gumbel's family."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.generators.family import (
    UpperTailFamily,
    by_order,
    log_factorials,
    log_polynomials,
    log_triangle,
)
from jaxtail.generators.frailty import CONSTANT, Rule
from jaxtail.generators.stable import stable_rule
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import expm1, log, softplus
from jaxtail.numerics.float64 import LOG_ZERO, TINY
from jaxtail.numerics.tracing import Numeric, Real


class Gumbel(UpperTailFamily):
    """Φ(t) = exp(-t^(1/theta)) for theta >= 1: large values of the copula come together.

    The paper's b is 1/theta.

    >>> float(jt.Gumbel(2).tau)
    0.5
    """

    _domains: ClassVar = {"theta": Domain(1, include_low=True, hint="The paper's b is 1/theta.")}

    @classmethod
    def from_tau(cls, tau: Real) -> Self:
        return cls(1 / (1 - parameter("tau", tau, 0, 1, include_low=True)))

    @property
    def tau(self) -> Real:
        self._check_parameters()
        return (self.theta - 1) / self.theta

    def _log_hazard(self, log_t: Numeric) -> Numeric:
        return jnp.minimum(log_t * (1 / self.theta), 60.0)

    def _hazard(self, log_t: Numeric) -> Numeric:
        return jnp.exp(self._log_hazard(log_t))

    def _log_t(self, hazard: Numeric) -> Numeric:
        return self.theta * log(hazard)

    def _log_parts(self, log_t: Numeric, orders: range) -> tuple[Numeric, Numeric]:
        # c_k is exp(-h) times a polynomial in the hazard h, from (k + 1) c_(k+1) = k c_k - t c_k'.
        # Its lower powers all come from the step at j = k, whose factor of tau is left out.
        def weights(k: Numeric, j: Numeric) -> tuple[Numeric, Numeric]:
            stay = jnp.where(j == k, k, k - j + j * self.tau)
            return stay / (k + 1), 1 / (self.theta * (k + 1))

        k, log_hazard, hazard = (
            by_order(orders, log_t),
            self._log_hazard(log_t),
            self._hazard(log_t),
        )
        highest = k * (log_hazard - jnp.log(self.theta))[None] - log_factorials(k)
        if orders[-1] < 2:
            return highest - hazard[None], jnp.full_like(highest, LOG_ZERO)
        is_lower = np.arange(orders.stop)[None] < np.array(orders)[:, None]
        rows = jnp.where(is_lower, log_triangle(weights, 0, orders), LOG_ZERO)
        return highest - hazard[None], log_polynomials(rows, log_hazard) - hazard[None]

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        widening = softplus(log_step - log_t)
        far = self._hazard(jnp.where(log_step > log_t + 40, log_step, log_t + widening))
        gain = -far * expm1(widening * (-1 / self.theta))
        return -jnp.exp(-self._hazard(log_t)) * expm1(-gain)

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        return CONSTANT if self.theta == 1 else stable_rule(float(self.theta), step, depth)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        # Kanter's representation of the positive stable law.
        turn, level = jax.random.uniform(key, (2, *shape), minval=1e-17)
        power, angle = 1 / self.theta, jnp.pi * turn
        ratio = jnp.maximum(jnp.sin(self.tau * angle), TINY) / -log(level)
        return log(jnp.sin(power * angle)) + self.theta * (
            self.tau * log(ratio) - log(jnp.sin(angle))
        )
