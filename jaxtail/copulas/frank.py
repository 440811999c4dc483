"""Frank's family."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.copulas.family import (
    PolylogFamily,
    by_order,
    expanded,
    log_eulerian,
    log_factorials,
    log_geometric,
    solve_tau,
    t_of,
)
from jaxtail.copulas.frailty import Rule, count_grid
from jaxtail.formulas.cum_hazard import log_opposite_cum_hazard
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import expm1, expm1_over, log, log1p_over, log_near_one
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, Real, xp

_LOG_HALF = math.log(0.5)
_LOG_LARGE = 100.0


class Frank(PolylogFamily):
    """Φ(t) = -log(1 - (1 - exp(-theta)) exp(-t))/theta: neither tail comes together.

    A negative `theta` joins two risks only, and 0 gives independence.

    >>> round(float(jt.Frank.from_tau(0.5).theta), 4)
    5.7363
    """

    _positive_range: ClassVar[str] = "[0, inf)"
    _domains: ClassVar = {"theta": Domain()}

    @classmethod
    def from_tau(cls, tau: Real) -> Self:
        tau = parameter("tau", tau, -1, 1)
        scale = tau / (1 - abs(tau))
        return cls(solve_tau(_tau, tau, 3 * scale, 10 * scale))

    @property
    def tau(self) -> Real:
        self._check_parameters()
        return _tau(self.theta)

    @staticmethod
    def _negative_derivative(theta: Numeric, t: Numeric, k: int) -> Numeric:
        # Φ itself is 0/0 at theta = 0, and Φ' is not.
        gap = -xp.expm1(theta)
        return -expm1_over(theta, 1.0) * expanded(
            lambda t: 1 / (jnp.exp(theta + t) + gap), t, k - 1
        )

    @compiled(STEP)
    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        # With E(x) = expm1(x)/x, 1 - Φ is log1p(θ E(θ) (1 - exp(-t)))/θ, which serves early on,
        # and Φ is log1p(-θ E(-θ) exp(-t))/-θ.
        t = t_of(log_t)
        early = t < -_LOG_HALF
        theta = jnp.where(early, self.theta, -self.theta)
        log_x = jnp.where(early, _log_growth(self.theta) + log_t, _log_growth(-self.theta) - t)
        # Φ may underflow, so what is far below 1 goes straight into the cumulative hazard.
        tiny = ~early & (log_x < -_LOG_LARGE)
        capped = jnp.where(tiny, -_LOG_LARGE, log_x)
        below = jnp.where(tiny, log_x + _LOG_LARGE, 0.0)
        value = _log1p_over(theta, capped, jnp.where(early, _shrinkage(t), 1.0))
        phi = jnp.where(early, 1 - value, value)
        return -below - log_near_one(phi, jnp.where(early, -value, value - 1))

    @compiled(STEP)
    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        theta, rest = self.theta, -expm1(-cum_hazard)
        # 1 - exp(-t) is expm1(θ (1 - Φ))/expm1(θ), and exp(-t) is expm1(-θ Φ)/expm1(-θ).
        log_rise = log(rest) + _log_growth(theta * rest) - _log_growth(theta)
        early = log_rise < _LOG_HALF
        late = cum_hazard + _log_growth(-theta) - _log_growth(-theta * jnp.exp(-cum_hazard))
        small = log_opposite_cum_hazard(jnp.where(early, -log_rise, 1.0))
        return jnp.where(early, small, log(jnp.where(early, 1.0, late)))

    def _log_slope(self, log_t: Numeric) -> tuple[Numeric, Numeric]:
        """log |Φ'(t)|, and log(1 - z), by which each later derivative is divided once more."""
        log_gap = -self.theta * jnp.exp(-self._cum_hazard(log_t))
        return _log_growth(-self.theta) - t_of(log_t) - log_gap, log_gap

    @compiled(STEP)
    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        rows = [-self._cum_hazard(log_t)[None]] if orders[0] == 0 else []
        if higher := range(max(orders[0], 1), orders.stop):
            k, (log_slope, log_gap) = by_order(higher, log_t), self._log_slope(log_t)
            factor = -expm1(-jnp.maximum(self.theta, -_LOG_LARGE))
            polynomials = log_eulerian(range(higher[0] - 1, higher[-1]), factor, t_of(log_t))
            powers = log_slope[None] + k * log_t[None] - (k - 1) * log_gap[None]
            rows.append(powers + polynomials - log_factorials(k))
        return jnp.concatenate(rows)

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        # The drop is log1p(θ |Φ'(t)| (1 - exp(-step)))/θ.
        log_step = jnp.minimum(log_step, 60.0)
        log_x, shrinkage = self._log_slope(log_t)[0] + log_step, _shrinkage(t_of(log_step))
        # For a negative theta that logarithm cancels just where the plain difference does not.
        large = -self.theta * jnp.exp(jnp.minimum(log_x, _LOG_LARGE)) * shrinkage > 0.5
        far = self._cum_hazard(jnp.logaddexp(log_t, log_step))
        plain = jnp.exp(-self._cum_hazard(log_t)) - jnp.exp(-far)
        exact = _log1p_over(jnp.where(large, 0.0, self.theta), log_x, shrinkage)
        return jnp.where(large, plain, exact)

    def _log_rate(self) -> Numeric:
        """P(V = k) is in proportion to exp(-k rate)/k, where exp(-rate) = 1 - exp(-θ)."""
        theta = xp.minimum(self.theta, _LOG_LARGE)
        log_gap = xp.where(
            theta < 1, xp.log(-xp.expm1(-theta)), xp.log1p(-xp.exp(-xp.maximum(theta, 0.5)))
        )
        return xp.log(-log_gap) - (self.theta - theta)

    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        return count_grid(float(np.logaddexp(0.0, math.log(depth) - self._log_rate())), step)

    def _frailty_on(self, points: Numeric) -> Rule:
        log_v, log_spacing = points.T
        return Rule.in_proportion(log_v, log_spacing - xp.exp(log_v + self._log_rate()) - log_v)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        # The logarithmic law is geometric with a chance of success of exp(-θ U) (Kemp).
        first, second = jax.random.split(key)
        cum_hazard = self.theta * jax.random.uniform(first, shape)
        return log_geometric(second, log_opposite_cum_hazard(cum_hazard))


def _log_growth(x: Numeric) -> Numeric:
    """log(expm1(x)/x), for x of any size."""
    positive = x > 0
    return jnp.where(positive, x, 0.0) + log(expm1_over(jnp.where(positive, -x, x), 1.0))


def _shrinkage(t: Numeric) -> Numeric:
    """(1 - exp(-t))/t."""
    return expm1_over(-t, 1.0)


def _log1p_over(theta: Numeric, log_x: Numeric, factor: Numeric) -> Numeric:
    """log(1 + theta factor x)/theta, where x may overflow for a large theta."""
    large = log_x > _LOG_LARGE
    value = log1p_over(theta, factor * jnp.exp(jnp.where(large, _LOG_LARGE, log_x)))
    return value + jnp.where(large, log_x - _LOG_LARGE, 0.0) / jnp.where(large, theta, 1.0)


def _tau(theta: Numeric) -> Numeric:
    """4/θ² times the integral over (0, θ) of (x/2) coth(x/2) - 1."""
    near = abs(theta) < 2
    # Lambert's continued fraction gives that integrand without cancellation.
    small, (nodes, weights) = xp.where(near, theta, 0.0), _TAU_RULE
    fraction = 21.0
    for odd in range(19, 1, -2):
        fraction = odd + (small * nodes / 2) ** 2 / fraction
    size, k = xp.where(near, 2.0, abs(theta)), np.arange(1.0, 21)
    debye = np.pi**2 / 6 - (xp.exp(-k * size) * (size / k + 1 / k**2)).sum()
    far = xp.sign(theta) * (1 - 4 / size * (1 - debye / size))
    return xp.where(near, small * (nodes**2 / fraction) @ weights, far)[()]


_TAU_RULE = gauss_panels(np.array([0.0, 1.0]), 12)
