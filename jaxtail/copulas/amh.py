"""Ali, Mikhail and Haq's family."""

import math
from typing import ClassVar, Self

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
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import expm1, log, log1p
from jaxtail.numerics.tracing import Numeric, Real, xp

_LEAST_TAU = (5 - 8 * math.log(2)) / 3


class AMH(PolylogFamily):
    """Φ(t) = (1 - theta)/(exp(t) - theta) for -1 <= theta < 1: weak dependence, tau below 1/3.

    A negative `theta` joins two risks only, and 0 gives independence.

    >>> round(float(jt.AMH(0.5).cdf([0.5, 0.5])), 4)
    0.2857
    """

    _positive_range: ClassVar[str] = "[0, 1)"
    _frailty_is_quick: ClassVar[bool] = True
    _domains: ClassVar = {
        "theta": Domain(-1, 1, include_low=True, hint="Its limit at 1 is jt.Clayton(1).")
    }

    @classmethod
    def from_tau(cls, tau: Real) -> Self:
        hint = "jt.Frank and jt.Clayton reach any tau."
        tau = parameter("tau", tau, _LEAST_TAU - 1e-15, 1 / 3, hint=hint)
        farthest = xp.clip(6 * tau, -1, 1 - 1e-16)
        return cls(solve_tau(_tau, tau, 2 * tau, farthest))

    @property
    def tau(self) -> Real:
        self._check_parameters()
        return _tau(self.theta)

    @staticmethod
    def _negative_derivative(theta: Numeric, t: Numeric, k: int) -> Numeric:
        return expanded(lambda t: (1 - theta) / (jnp.exp(t) - theta), t, k)

    @compiled(STEP)
    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        return _stretch(t_of(log_t), 1 / (1 - self.theta))

    @compiled(STEP)
    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        # t can underflow, though its logarithm is an ordinary number.
        small = cum_hazard < 1e-100
        t = jnp.where(small, cum_hazard, _stretch(cum_hazard, 1 - self.theta))
        return log(t) + jnp.where(small, jnp.log1p(-self.theta), 0.0)

    def _gap(self, t: Numeric) -> Numeric:
        """1 - θ exp(-t)."""
        return (1 - self.theta) - self.theta * expm1(-t)

    @compiled(STEP)
    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        k, t = by_order(orders, log_t), t_of(log_t)
        powers = k * (log_t - log(self._gap(t)))[None] - log_factorials(k)
        return powers + log_eulerian(orders, self.theta, t) - self._cum_hazard(log_t)[None]

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        step = t_of(log_step)
        return jnp.exp(-self._cum_hazard(log_t)) * (-expm1(-step) / self._gap(t_of(log_t) + step))

    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        return count_grid(math.log1p(depth / -math.log(self.theta)), step)

    def _frailty_on(self, points: Numeric) -> Rule:
        log_v, log_spacing = points.T
        return Rule.in_proportion(log_v, xp.log(self.theta) * xp.expm1(log_v) + log_spacing)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        return log_geometric(key, jnp.full(shape, log(-log(self.theta))))


def _stretch(x: Numeric, factor: Numeric) -> Numeric:
    """log(1 + factor expm1(x)), which rises as x does once x is large."""
    large = x > 100
    return log1p(factor * expm1(jnp.where(large, 100.0, x))) + jnp.where(large, x - 100, 0.0)


def _tau(theta: Numeric) -> Numeric:
    near, j = abs(theta) < 0.5, np.arange(50.0, 0, -1)
    series = theta * xp.polyval(4 / (3 * j * (j + 1) * (j + 2)), theta)
    far = xp.where(near, 0.5, theta)
    closed = 1 - 2 * (far + (1 - far) ** 2 * xp.log1p(-far)) / (3 * far**2)
    return xp.where(near, series, closed)[()]
