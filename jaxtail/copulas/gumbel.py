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
from jaxtail.copulas.frailty import Rule, grid
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.dispatch import lgamma
from jaxtail.numerics.elementary import expm1, log, softplus
from jaxtail.numerics.float64 import LOG_ZERO, TINY
from jaxtail.numerics.quadrature import half_line, local_polynomials, polynomial_value
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp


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

    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        theta = float(self.theta)
        scale = max(theta - 1, 1.0)
        return grid(-2 * scale * math.sqrt(depth), theta * depth + 2 * scale, step)

    def _frailty_on(self, points: Numeric) -> Rule:
        return stable_rule(self.theta, points)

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


def stable_rule(theta: Numeric, u: Numeric) -> Rule:
    log_v, slope, log_e = _coordinates(theta, u)
    is_far = log_v > theta * _SERIES_FROM
    if is_concrete(theta, u):
        start, spacing, table = _table(float(theta))
        cell, place = np.divmod((u[~is_far] - start) / spacing, 1.0)
        near = polynomial_value(local_polynomials(table, cell.astype(int), _STENCIL), place)
        log_density = np.append(near, _log_series(theta, log_v[is_far]))
    else:
        near = _log_integral(theta, jnp.where(is_far, 0.0, log_e))
        far = _log_series(theta, jnp.where(is_far, log_v, 2 * theta))
        log_density = jnp.where(is_far, far, near)
    return Rule.in_proportion(log_v, log_density + xp.log(slope))


def _coordinates(theta: Real, u: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """log V, its slope in u, and the log of the least E that gives that V.

    The left tail, which is doubly exponential in log V, is Gaussian in u. For θ near 1 the law is
    a spike of width θ - 1 beside a long tail, and the steps grow from one scale to the other.
    """
    above_one = theta - 1
    fine = xp.minimum(above_one, 1.0)
    left, right = -u * fine / (2 * above_one), u + xp.log(fine)
    soft_left, soft_right = xp.logaddexp(0.0, xp.maximum(left, -40.0)), xp.logaddexp(0.0, right)
    log_e = (
        2 * (xp.log(soft_left) + xp.minimum(left + 40, 0.0)) - (1 - fine) * soft_right / above_one
    )
    slope = -fine * xp.expm1(-soft_left) / soft_left - (1 - fine) * xp.expm1(-soft_right)
    least = above_one * xp.log(above_one / theta) - xp.log(theta)
    return least - above_one * log_e, slope, log_e


@functools.lru_cache(maxsize=64)
def _table(theta: float) -> tuple[float, float, Numeric]:
    """The log density of log V on an even grid of u, with that grid's start and spacing."""
    scale = max(theta - 1, 1.0)
    u = scale * grid(-54.0, 8.0 - math.log(min(theta - 1, 1.0)), 0.125)
    return u[0], u[1] - u[0], _log_integral(theta, _coordinates(theta, u)[2])


def _log_integral(theta: Real, log_e: Numeric) -> Numeric:
    """The log density of log V, by the integral over E."""
    # E is its least value plus t², which removes the pole that B's density has at 0.
    t, weights = half_line(7.0, 0.1)
    b = xp.logaddexp(0.0, 2 * np.log(t)[None] - log_e[:, None])
    integral = _density_of_b(theta, b) @ (2 * t * np.exp(-(t**2)) * weights)
    return xp.log(integral / (theta - 1)) - xp.exp(log_e)


def _density_of_b(theta: Real, b: Numeric) -> Numeric:
    """B is inverted by interpolation in a table of it."""
    floored, logits = xp.maximum(b, _SMALLEST_B), np.linspace(-12.0, 60.0, 8000)
    value, slope = _b(theta, logits)
    logs = xp.log(xp.maximum(value, TINY))
    if is_concrete(theta, b):
        # A Newton step gives all the digits. Six will do for a traced rule, which compiles sooner.
        logit = np.interp(np.log(floored), logs, logits)
        value, slope = _b(theta, logit)
        logit -= (value - floored) / slope
        density = 1 / (2 + 2 * np.cosh(logit)) / _b(theta, logit)[1]
    else:
        density = xp.exp(
            -xp.interp(xp.log(floored), logs, xp.log(slope * (2 + 2 * np.cosh(logits))))
        )
    return xp.sqrt(floored / b) * density


def _b(theta: Real, logit: Numeric) -> tuple[Numeric, Numeric]:
    """B and its slope in the logit of angle/π, in forms that do not cancel for θ near 1."""
    tau, angle = (theta - 1) / theta, np.pi / (1 + xp.exp(-logit))
    sine, part = xp.sin(np.pi / (1 + xp.exp(xp.abs(logit)))), xp.sin(tau * angle)
    cotangent, cosine = xp.cos(angle) / sine, xp.cos(tau * angle)
    # sin(angle/θ)/sin(angle) - 1, and its slope.
    rise = -2 * xp.sin(tau * angle / 2) ** 2 - part * cotangent
    rise_slope = part / sine**2 - tau * (part + cosine * cotangent)
    value = (xp.log1p(rise) + xp.log(theta)) / (theta - 1) + xp.log(part / (tau * sine))
    slope = rise_slope / ((1 + rise) * (theta - 1)) + tau * cosine / part - cotangent
    return value, slope * np.pi / (2 + 2 * xp.cosh(logit))


def _log_series(theta: Real, log_v: Numeric) -> Numeric:
    """The log density of log V, by its series in V^(-1/θ)."""
    k, tau = np.arange(1.0, _TERMS), (theta - 1) / theta
    terms = xp.exp(lgamma(k / theta + 1) - lgamma(k + 1)) * xp.sin(np.pi * k * tau)
    return xp.log(xp.polyval(terms[::-1], xp.exp(-log_v / theta)) / np.pi) - log_v / theta
