"""Clayton's family."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.copulas import distributions
from jaxtail.copulas.core import Terms
from jaxtail.copulas.family import Family, by_order
from jaxtail.copulas.frailty import CONSTANT, Rule, grid
from jaxtail.numerics.arguments import Domain, parameter
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import NEAR, expm1, log1mexp, log1p_ratio, log_near_one
from jaxtail.numerics.float64 import LOG_ZERO, TINY
from jaxtail.numerics.tracing import Numeric, Real, xp

_NEAR_ZERO = 1e-20
_LEAST_SMOOTH = -2e-4
"""Above this theta, the radial law of any number of risks lies well short of Φ's end."""


class Clayton(Family):
    """Φ(t) = (1 + t)^(-1/theta): small values of the copula come together.

    A negative `theta`, down to -1/(n - 1), gives Φ(t) = max(1 - t, 0)^(-1/theta), and 0 gives
    independence. The paper's θ is 1/theta.

    >>> float(jt.Clayton.from_tau(0.5).theta)
    2.0
    """

    _may_end: ClassVar[bool] = True
    _domains: ClassVar = {"theta": Domain(-1, include_low=True)}

    @classmethod
    def from_tau(cls, tau: Real) -> Self:
        tau = parameter("tau", tau, -1, 1, include_low=True)
        return cls(2 * tau / (1 - tau))

    @property
    def tau(self) -> Real:
        self._check_parameters()
        return self.theta / (self.theta + 2)

    def _regular(self) -> tuple[Numeric, Numeric]:
        """theta and a shift of log t. At theta = 0, (1 + εt)^(-1/ε) stands in for exp(-t)."""
        zero = self.theta == 0
        return jnp.where(zero, _NEAR_ZERO, self.theta), jnp.where(zero, np.log(_NEAR_ZERO), 0.0)

    def _log_base(self, log_t: Numeric) -> Numeric:
        """log(1 + t), or log(1 - t) for negative theta, where it stops just short of the end."""
        negative, log_t = self.theta < 0, log_t + self._regular()[1]
        log_t = jnp.where(negative & (log_t > -TINY), -TINY, log_t)
        large = log_t > 0
        inner = jnp.where(large, -log_t, log_t)
        small = jnp.exp(inner)
        base = jnp.where(negative, -expm1(inner), 1 + small)
        return jnp.where(large, log_t, 0.0) + log_near_one(base, jnp.where(negative, -small, small))

    @compiled(STEP)
    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        theta = self._regular()[0]
        cum_hazard = self._log_base(log_t) * (1 / theta)
        return jnp.where((theta < 0) & (log_t >= 0), -LOG_ZERO, cum_hazard)

    @compiled(STEP)
    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        theta, shift = self._regular()
        size = jnp.abs(theta) * cum_hazard
        # The product can underflow, though its logarithm is an ordinary number.
        small = size < 1e-100
        log_size = jnp.log(jnp.abs(theta)) + jnp.log(cum_hazard)
        log_t = jnp.where(theta < 0, 0.0, size) + log1mexp(jnp.where(small, 1.0, size))
        return jnp.where(small, log_size, log_t) - shift

    def _unit(self) -> Numeric:
        """The t at which Φ's tangent at 0 meets the axis, after the shift of `_regular`."""
        return jnp.abs(self._regular()[0])

    def _factors(self, order: int) -> tuple[Numeric, Numeric]:
        """c_(k+1) / c_k, apart from the odds, for k below `order`; and which of them are 0."""
        k = np.arange(float(order))
        rise = 1 + k * self.theta
        # A theta of -1/k, however it was rounded, makes Φ a polynomial.
        return rise / (self._unit() * (k + 1)), jnp.abs(rise) < 1e-14

    def _log_odds(self, log_t: Numeric) -> Numeric:
        """log of t/(1 + t), or of t/(1 - t) for negative theta."""
        theta, shift = self._regular()
        log_odds = log_t + shift - self._log_base(log_t)
        return jnp.where((theta > 0) & (log_t + shift > 40), 0.0, log_odds)

    @compiled(STEP)
    def _terms(self, log_t: Numeric, orders: range) -> Terms:
        k, (factors, is_zero) = by_order(orders, log_t), self._factors(orders[-1])

        def below_each_order(values: Numeric) -> Numeric:
            return jnp.concatenate([jnp.zeros(1), jnp.cumsum(values)])[orders[0] :].reshape(k.shape)

        log_binomials = below_each_order(jnp.log(jnp.abs(jnp.where(is_zero, 1.0, factors))))
        log_size = log_binomials + k * self._log_odds(log_t)[None] - self._cum_hazard(log_t)[None]
        vanishes = (below_each_order(is_zero.astype(float)) > 0) & (log_size > LOG_ZERO / 2)
        zero = jnp.where(is_zero, factors - lax.stop_gradient(factors), 0.0).sum()
        return Terms(
            jnp.where(vanishes, LOG_ZERO, log_size), zero, jnp.where(vanishes, log_size, -jnp.inf)
        )

    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        return self._terms(log_t, orders).log_size

    def _signed_coefficient(self, log_t: Numeric, k: int) -> tuple[Real, Terms]:
        factors, is_zero = self._factors(k)
        sign = jnp.where(is_zero, 1.0, jnp.sign(factors)).prod()
        return sign, super()._signed_coefficient(log_t, k)[1]

    @compiled(STEP)
    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        # Φ(t + step) = Φ(t) Φ(step/(1 ± t)).
        gain = self._cum_hazard(log_step - self._log_base(log_t))
        return -jnp.exp(-self._cum_hazard(log_t)) * expm1(-gain)

    def _for_gradients(self) -> "Clayton":
        return _SmoothClayton(self.theta)

    def _jumps(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric | bool:
        if law is distributions.kendall_cdf:
            # At theta = -1/(n - 1) all of the mass is at z = 0, and at any other theta none is.
            return (x == 0) & self._factors(sizes[0])[1][-1]
        # The scale of t is |theta|, except at 0.
        return law not in distributions.OF_THE_COPULA and self.theta == 0

    def _log_end(self) -> Real:
        return xp.where(self.theta < 0, 0.0, np.inf)

    def _suits(self, n: int) -> Numeric | bool:
        return self.theta * (n - 1) >= -1 - 1e-14

    def _check_monotone(self, n: int) -> None:
        if not self._suits(n):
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
        return super()._frailty_rule(step, depth)

    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        # V has a gamma law. Its log is measured from that of its mean, in units of its spread.
        theta = float(self.theta)
        reach, unit = depth * theta + np.sqrt(2 * depth * theta), np.sqrt(min(theta, 1.0))
        return grid(-reach / unit, np.log1p(reach) / unit, step)

    def _frailty_on(self, points: Numeric) -> Rule:
        spread = points * xp.sqrt(xp.minimum(self.theta, 1.0))
        log_density = (spread - xp.expm1(spread)) / self.theta
        return Rule.in_proportion(spread - xp.log(self.theta), log_density)

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        theta = self._regular()[0]
        return jnp.where(self.theta == 0, 0.0, jax.random.loggamma(key, 1 / theta, shape))

    def _variation(self, survival: bool) -> Real:
        if not survival:
            return super()._variation(survival)
        return xp.where(self.theta > 0, 1 / xp.where(self.theta > 0, self.theta, 1.0), np.inf)[()]


class _SmoothClayton(Clayton):
    """Φ(t) = (1 + theta s)^(-1/theta) with s = t/unit, which is smooth through theta = 0.

    The unit is |theta| with no gradient. So the values are `Clayton`'s, but the slopes lack the
    terms in 1/theta that cancel in any property of the copula.
    """

    def _unit(self) -> Numeric:
        unit = jnp.abs(super()._regular()[0])
        return jnp.where(self.theta > _LEAST_SMOOTH, lax.stop_gradient(unit), unit)

    def _regular(self) -> tuple[Numeric, Numeric]:
        theta, shift = super()._regular()
        # This near to 0 the series below serve wherever there is any mass.
        theta = jnp.where(jnp.abs(theta) < _NEAR_ZERO, lax.stop_gradient(theta), theta)
        return theta, shift + self._drift(theta)

    def _drift(self, theta: Numeric) -> Numeric:
        """log(|theta|/unit), which is 0 but has a slope."""
        fixed = lax.stop_gradient(theta)
        return jnp.where(self.theta > _LEAST_SMOOTH, jnp.log1p((theta - fixed) / fixed), 0.0)

    def _log_unit(self) -> Numeric:
        return jnp.where(self.theta == 0, 0.0, jnp.log(self._unit()))

    def _series(self, log_t: Numeric) -> tuple[Numeric, Numeric]:
        """Where theta s is small, and the cumulative hazard there."""
        log_s = log_t - self._log_unit()
        s = jnp.exp(jnp.minimum(log_s, 40.0))
        near = (jnp.abs(self.theta * s) < NEAR) & (log_s < 40) & (self.theta > _LEAST_SMOOTH)
        return near, s * log1p_ratio(jnp.where(near, self.theta * s, 0.0))

    def _log_base(self, log_t: Numeric) -> Numeric:
        near, cum_hazard = self._series(log_t)
        return jnp.where(near, self.theta * cum_hazard, super()._log_base(log_t))

    @compiled(STEP)
    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        near, cum_hazard = self._series(log_t)
        return jnp.where(near, cum_hazard, super()._cum_hazard(log_t))

    @compiled(STEP)
    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        # s is the cumulative hazard times expm1(x)/x, where x is theta times the cumulative hazard.
        x = self.theta * cum_hazard
        near = (jnp.abs(x) < NEAR) & (self.theta > _LEAST_SMOOTH)
        series = self._log_unit() + jnp.log(cum_hazard) + x * (1 / 2 + x * (1 / 24 - x**2 / 2880))
        return jnp.where(near, series, super()._log_t(cum_hazard))

    def _log_odds(self, log_t: Numeric) -> Numeric:
        # The odds go without the drift, as the factors go without the slope of |theta|.
        near, cum_hazard = self._series(log_t)
        series = log_t + super()._regular()[1] - self.theta * cum_hazard
        return jnp.where(near, series, super()._log_odds(log_t) - self._drift(self._regular()[0]))
