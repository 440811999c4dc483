"""Clayton's family."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.generators.family import Family, by_order
from jaxtail.generators.frailty import CONSTANT, Rule, gamma_rule
from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import (
    LOG_ZERO,
    TINY,
    expm1,
    log1mexp,
    log1p,
    log_near_one,
)
from jaxtail.numerics.tracing import Numeric, Real, xp

_NEAR_ZERO = 1e-20


class Clayton(Family):
    """Φ(t) = (1 + t)^(-1/theta): small values of the copula come together.

    A negative `theta`, down to -1/(n - 1), gives Φ(t) = max(1 - t, 0)^(-1/theta), and 0 gives
    independence. The paper's θ is 1/theta.

    >>> float(jt.Clayton.from_tau(0.5).theta)
    2.0
    """

    _independent_at: ClassVar[float] = 0.0
    _may_end: ClassVar[bool] = True

    def __init__(self, theta: Real) -> None:
        self.theta = parameter("theta", theta, -1, include_low=True)

    @classmethod
    def from_tau(cls, tau: Real) -> Self:
        tau = parameter("tau", tau, -1, 1, include_low=True)
        return cls(2 * tau / (1 - tau))

    @property
    def tau(self) -> Real:
        return self.theta / (self.theta + 2)

    def _regular(self) -> tuple[Numeric, Numeric]:
        """theta and a shift of log t. At theta = 0, (1 + εt)^(-1/ε) stands in for exp(-t)."""
        zero = self.theta == 0
        return jnp.where(zero, _NEAR_ZERO, self.theta), jnp.where(zero, np.log(_NEAR_ZERO), 0.0)

    def _log_base(self, log_t: Numeric) -> Numeric:
        """log(1 + t), or log(1 - t) for negative theta, where it stops just short of the end."""
        negative = self.theta < 0
        log_t = jnp.where(negative & (log_t > -TINY), -TINY, log_t)
        large = log_t > 0
        inner = jnp.where(large, -log_t, log_t)
        small = jnp.exp(inner)
        base = jnp.where(negative, -expm1(inner), 1 + small)
        return jnp.where(large, log_t, 0.0) + log_near_one(base, jnp.where(negative, -small, small))

    @compiled(STEP)
    def _hazard(self, log_t: Numeric) -> Numeric:
        theta, shift = self._regular()
        hazard = self._log_base(log_t + shift) * (1 / theta)
        return jnp.where((theta < 0) & (log_t >= 0), -LOG_ZERO, hazard)

    @compiled(STEP)
    def _log_t(self, hazard: Numeric) -> Numeric:
        theta, shift = self._regular()
        size = jnp.abs(theta) * hazard
        # The product can underflow, though its logarithm is an ordinary number.
        small = size < 1e-100
        log_size = jnp.log(jnp.abs(theta)) + jnp.log(hazard)
        log_t = jnp.where(theta < 0, 0.0, size) + log1mexp(jnp.where(small, 1.0, size))
        return jnp.where(small, log_size, log_t) - shift

    def _factors(self, order: int) -> Numeric:
        """c_(k+1) / c_k, apart from the power of t, for k below `order`."""
        theta, k = self._regular()[0], np.arange(float(order))
        factors = (1 + k * theta) / (jnp.abs(theta) * (k + 1))
        # A theta of -1/k, however it was rounded, makes Φ a polynomial.
        return jnp.where(jnp.abs(1 + k * theta) < 1e-14, 0.0, factors)

    @compiled(STEP)
    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        theta, shift = self._regular()
        sizes = jnp.abs(self._factors(orders[-1]))
        log_sizes = jnp.where(sizes > 0, jnp.log(jnp.where(sizes > 0, sizes, 1.0)), LOG_ZERO)
        log_binomials = jnp.concatenate([jnp.zeros(1), jnp.cumsum(log_sizes)])[orders[0] :]
        k = by_order(orders, log_t)
        log_odds = log_t + shift - self._log_base(log_t + shift)
        log_odds = jnp.where((theta > 0) & (log_t + shift > 40), 0.0, log_odds)
        return log_binomials.reshape(k.shape) + k * log_odds[None] - self._hazard(log_t)[None]

    def _signed_coefficient(self, log_t: Numeric, k: int) -> tuple[Real, Numeric]:
        return jnp.sign(self._factors(k)).prod(), super()._signed_coefficient(log_t, k)[1]

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        theta, shift = self._regular()
        log_base = self._log_base(log_t + shift)
        log_ratio = log_step + shift - log_base
        ratio = jnp.exp(jnp.minimum(log_ratio, 40.0))
        growth = log1p(jnp.where(theta < 0, -jnp.minimum(ratio, 1.0), ratio))
        gain = (growth + jnp.where(theta > 0, jnp.maximum(log_ratio - 40.0, 0.0), 0.0)) * (
            1 / theta
        )
        drop = -jnp.exp(log_base * (-1 / theta)) * expm1(-gain)
        return jnp.where((theta < 0) & (log_t >= 0), 0.0, drop)

    def _log_end(self) -> Real:
        return xp.where(self.theta < 0, 0.0, np.inf)

    def _check_monotone(self, n: int) -> None:
        if self.theta * (n - 1) < -1 - 1e-14:
            raise ValueError(
                f"theta = {self.theta:g} gives no Clayton copula for {n} risks: it must be at "
                f"least -1/(n - 1) = {-1 / (n - 1):.6g}."
            )

    def _has_frailty(self) -> bool:
        return bool(self.theta >= 0)

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        theta = float(self.theta)
        # XLA takes a subnormal theta for 0.
        if theta < np.finfo(float).smallest_normal:
            return CONSTANT
        # Here V's spread about its mean moves no probability by as much as rounding would.
        if theta < 1e-14:
            return CONSTANT._replace(log_v=-np.log([theta]))
        return gamma_rule(1 / theta, step, depth)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        theta = self._regular()[0]
        return jnp.where(self.theta == 0, 0.0, jax.random.loggamma(key, 1 / theta, shape))

    def _variation(self, survival: bool) -> Real:
        if not survival:
            return super()._variation(survival)
        return xp.where(self.theta > 0, 1 / xp.where(self.theta > 0, self.theta, 1.0), np.inf)[()]
