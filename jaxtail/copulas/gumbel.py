"""Gumbel's family."""

import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.copulas.family import (
    UpperTailFamily,
    by_order,
    log_factorials,
    log_polynomials,
    log_triangle,
)
from jaxtail.copulas.frailty import CONSTANT, Rule, grid
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import expm1, log, softplus
from jaxtail.numerics.float64 import LOG_ZERO, TINY
from jaxtail.numerics.quadrature import half_line, local_polynomials, polynomial_value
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

    def _log_cum_hazard(self, log_t: Numeric) -> Numeric:
        return jnp.minimum(log_t * (1 / self.theta), 60.0)

    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        return jnp.exp(self._log_cum_hazard(log_t))

    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        return self.theta * log(cum_hazard)

    def _log_parts(self, log_t: Numeric, orders: range) -> tuple[Numeric, Numeric]:
        # c_k is exp(-h) times a polynomial in the cumulative hazard h, from (k + 1) c_(k+1) = k c_k
        # - t c_k'. Its lower powers all come from the step at j = k, whose factor of tau is left
        # out.
        def weights(k: Numeric, j: Numeric) -> tuple[Numeric, Numeric]:
            stay = jnp.where(j == k, k, k - j + j * self.tau)
            return stay / (k + 1), 1 / (self.theta * (k + 1))

        k = by_order(orders, log_t)
        log_cum_hazard = self._log_cum_hazard(log_t)
        cum_hazard = self._cum_hazard(log_t)
        highest = k * (log_cum_hazard - jnp.log(self.theta))[None] - log_factorials(k)
        if orders[-1] < 2:
            return highest - cum_hazard[None], jnp.full_like(highest, LOG_ZERO)
        is_lower = np.arange(orders.stop)[None] < np.array(orders)[:, None]
        rows = jnp.where(is_lower, log_triangle(weights, 0, orders), LOG_ZERO)
        return highest - cum_hazard[None], log_polynomials(rows, log_cum_hazard) - cum_hazard[None]

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        widening = softplus(log_step - log_t)
        far = self._cum_hazard(jnp.where(log_step > log_t + 40, log_step, log_t + widening))
        gain = -far * expm1(widening * (-1 / self.theta))
        return -jnp.exp(-self._cum_hazard(log_t)) * expm1(-gain)

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        return CONSTANT if self.theta == 1 else stable_rule(float(self.theta), step, depth)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        # Kanter's representation of the positive stable law.
        turn, u = jax.random.uniform(key, (2, *shape), minval=1e-17)
        power, angle = 1 / self.theta, jnp.pi * turn
        ratio = jnp.maximum(jnp.sin(self.tau * angle), TINY) / -log(u)
        return log(jnp.sin(power * angle)) + self.theta * (
            self.tau * log(ratio) - log(jnp.sin(angle))
        )


# A rule for Gumbel's frailty: the positive stable law of index 1/θ.
#
# By Kanter's representation, log V = least + (θ - 1) (B - log E), where E is a standard exponential
# and B >= 0 is a function of a uniform angle. That gives the density as one integral over E. Far to
# the right a power series is quicker.

_SERIES_FROM = math.log(3)
"""The series serves where log V / θ is above this."""

_TERMS = 34
_SMALLEST_B = 1e-8
_STENCIL = 10


def stable_rule(theta: float, step: float, depth: float) -> Rule:
    scale = max(theta - 1, 1.0)
    u = grid(-2 * scale * math.sqrt(depth), theta * depth + 2 * scale, step)
    log_v, slope, _ = _coordinates(theta, u)
    is_far = log_v > theta * _SERIES_FROM
    start, spacing, table = _table(theta)
    cell, place = np.divmod((u[~is_far] - start) / spacing, 1.0)
    near = polynomial_value(local_polynomials(table, cell.astype(int), _STENCIL), place)
    log_density = np.append(near, _log_series(theta, log_v[is_far]))
    return Rule.in_proportion(log_v, log_density + np.log(slope))


def _coordinates(theta: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log V, its slope in u, and the log of the least E that gives that V.

    The left tail, which is doubly exponential in log V, is Gaussian in u. For θ near 1 the law is
    a spike of width θ - 1 beside a long tail, and the steps grow from one scale to the other.
    """
    above_one = theta - 1
    fine = min(above_one, 1.0)
    left, right = -u * fine / (2 * above_one), u + math.log(fine)
    soft_left, soft_right = np.logaddexp(0.0, np.maximum(left, -40.0)), np.logaddexp(0.0, right)
    log_e = (
        2 * (np.log(soft_left) + np.minimum(left + 40, 0.0)) - (1 - fine) * soft_right / above_one
    )
    slope = -fine * np.expm1(-soft_left) / soft_left - (1 - fine) * np.expm1(-soft_right)
    least = above_one * math.log(above_one / theta) - math.log(theta)
    return least - above_one * log_e, slope, log_e


@functools.lru_cache(maxsize=64)
def _table(theta: float) -> tuple[float, float, np.ndarray]:
    """The log density of log V on an even grid of u, with that grid's start and spacing."""
    scale = max(theta - 1, 1.0)
    u = scale * grid(-54.0, 8.0 - math.log(min(theta - 1, 1.0)), 0.125)
    log_e = _coordinates(theta, u)[2]
    # E is its least value plus t², which removes the pole that B's density has at 0.
    t, weights = half_line(7.0, 0.1)
    b = np.logaddexp(0.0, 2 * np.log(t)[None] - log_e[:, None])
    integral = _density_of_b(theta, b) @ (2 * t * np.exp(-(t**2)) * weights)
    return u[0], u[1] - u[0], np.log(integral / (theta - 1)) - np.exp(log_e)


def _density_of_b(theta: float, b: np.ndarray) -> np.ndarray:
    floored = np.maximum(b, _SMALLEST_B)
    logits = np.linspace(-12.0, 60.0, 8000)
    logit = np.interp(np.log(floored), np.log(np.maximum(_b(theta, logits)[0], TINY)), logits)
    value, slope = _b(theta, logit)
    logit -= (value - floored) / slope
    return np.sqrt(floored / b) / (2 + 2 * np.cosh(logit)) / _b(theta, logit)[1]


def _b(theta: float, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B and its slope in the logit of angle/π, in forms that do not cancel for θ near 1."""
    tau, angle = (theta - 1) / theta, np.pi / (1 + np.exp(-logit))
    sine, part = np.sin(np.pi / (1 + np.exp(np.abs(logit)))), np.sin(tau * angle)
    cotangent, cosine = np.cos(angle) / sine, np.cos(tau * angle)
    # sin(angle/θ)/sin(angle) - 1, and its slope.
    rise = -2 * np.sin(tau * angle / 2) ** 2 - part * cotangent
    rise_slope = part / sine**2 - tau * (part + cosine * cotangent)
    value = (np.log1p(rise) + math.log(theta)) / (theta - 1) + np.log(part / (tau * sine))
    slope = rise_slope / ((1 + rise) * (theta - 1)) + tau * cosine / part - cotangent
    return value, slope * np.pi / (2 + 2 * np.cosh(logit))


def _log_series(theta: float, log_v: np.ndarray) -> np.ndarray:
    """The log density of log V, by its series in V^(-1/θ)."""
    tau = (theta - 1) / theta
    terms = [
        math.exp(math.lgamma(k / theta + 1) - math.lgamma(k + 1)) * math.sin(math.pi * k * tau)
        for k in range(1, _TERMS)
    ]
    return np.log(polynomial_value(np.array(terms), np.exp(-log_v / theta)) / np.pi) - log_v / theta
