"""What the built-in families share: closed forms in place of the generic route."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.copulas import distributions
from jaxtail.copulas.base import AbstractGenerator, Generator
from jaxtail.copulas.core import Terms, without_slope
from jaxtail.copulas.frailty import CONSTANT, Rule
from jaxtail.numerics.arguments import refuse_override
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import log, log1p, log_sum_exp
from jaxtail.numerics.float64 import LOG_ZERO, TINY
from jaxtail.numerics.roots import find_root
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

MAX_RISKS = 2000


@compiled(STEP)
def _compiled_law(
    generator: AbstractGenerator, law: Callable[..., Numeric], x: Numeric, sizes: tuple[int, ...]
) -> Numeric:
    return law(generator, x, *sizes)


class ClosedFormGenerator(AbstractGenerator):
    """A generator that writes out `_cum_hazard`, `_log_t` and `_log_coefficients`.

    These must be finite, with finite gradients, for |log t| up to 4e9 and for cumulative hazards
    from 1e-300 to 700.
    """

    _users_method: ClassVar[str | None] = None
    _max_risks: ClassVar[int] = MAX_RISKS

    def __check_init__(self) -> None:
        refuse_override(self, "phi", ClosedFormGenerator, "jt.AbstractGenerator")

    def phi(self, t: Any) -> Array:
        return self.derivative(t, 0)

    def _evaluate(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric:
        return _compiled_law(self, law, x, sizes)

    def _signed_coefficient(self, log_t: Numeric, k: int) -> tuple[Real, Terms]:
        return 1.0, self._terms(log_t, range(k, k + 1)).map(lambda rows: rows[0])

    def _log_end(self) -> Real:
        return np.inf

    def _for_kernels(self) -> Self:
        return self

    def _check_monotone(self, n: int) -> None:
        """A completely monotone family is a copula for every n."""

    def _has_frailty(self) -> bool:
        return True

    def _variation(self, survival: bool) -> Real:
        return np.inf if survival else 1.0


class Family(ClosedFormGenerator):
    """A built-in family with one parameter."""

    theta: Numeric
    _independent_at: ClassVar[float] = 0.0
    """The theta that gives independence."""

    def __init__(self, theta: Real) -> None:
        self.theta = self._parameter("theta", theta)

    @classmethod
    @abc.abstractmethod
    def from_tau(cls, tau: Real) -> Self:
        """The member of the family with this Kendall's tau."""

    @abc.abstractmethod
    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        """The points of `_frailty_rule`, along a first axis, for a theta above independence."""

    @abc.abstractmethod
    def _frailty_on(self, points: Numeric) -> Rule:
        """The rule on those points, which may have been chosen for a theta near this one."""

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        if self.theta == self._independent_at:
            return CONSTANT
        return self._frailty_on(self._frailty_grid(step, depth))

    def _evaluate(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric:
        if is_concrete(self):
            return super()._evaluate(law, x, *sizes)
        generator = self._for_gradients() if law in distributions.OF_THE_COPULA else self
        value = _compiled_law(generator, law, x, (True,) if law is distributions.cdf else sizes)
        jumps = self._jumps(law, x, *sizes)
        return value if jumps is False else without_slope(value, self.theta, jumps)

    def _jumps(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric | bool:
        """Where one of `distributions` is not continuous in theta, and so has no slope."""
        return False


class UpperTailFamily(Family):
    """A family in which 1 - Φ(t) ~ t^(1/theta) at 0, and theta = 1 gives independence.

    Each coefficient has one term that is left at theta = 1. The rest have a factor of 1 - 1/theta.
    """

    _sums_cheaply: ClassVar[bool] = False
    _independent_at: ClassVar[float] = 1.0

    @abc.abstractmethod
    def _log_parts(self, log_t: Numeric, orders: range) -> tuple[Numeric, Numeric]:
        """log a and log b, where c_k = a + (1 - 1/theta) b."""

    @compiled(STEP)
    def _terms(self, log_t: Numeric, orders: range) -> Terms:
        log_a, log_b = self._log_parts(log_t, orders)
        return Terms.of(log_a, (self.theta - 1) / self.theta, log_b)

    @compiled(STEP)
    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        return self._terms(log_t, orders).log()

    def _jumps(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric | bool:
        # Every derivative at 0 is infinite, except at theta = 1.
        return law is distributions.derivative and sizes[0] > 0 and (x == 0) & (self.theta == 1)

    def _variation(self, survival: bool) -> Real:
        return super()._variation(survival) if survival else 1 / self.theta


def solve_tau(
    tau_of: Callable[[Numeric], Numeric], tau: Numeric, one_end: Numeric, other_end: Numeric
) -> Numeric:
    """The theta between two ends at which the increasing `tau_of` is `tau`."""
    low, high = xp.minimum(one_end, other_end), xp.maximum(one_end, other_end)
    if not is_concrete(tau):
        return find_root(lambda theta, tau: tau_of(theta) - tau, tau, low, high, low, 1e-9)
    # At the ends of the range, rounding can leave no change of sign.
    if not tau_of(low) < tau < tau_of(high):
        return low if tau_of(low) >= tau else high
    from scipy.optimize import brentq

    # The residual and the tolerance are both relative, so a tau near 0 keeps its digits.
    return np.asarray(brentq(lambda theta: tau_of(theta) / tau - 1, low, high, xtol=5e-324))


def t_of(log_t: Numeric) -> Numeric:
    """t, capped at a size where exp(-t) is 0 times any power of t."""
    return jnp.exp(jnp.minimum(log_t, 60.0))


def log_geometric(key: Numeric, log_rate: Numeric) -> Numeric:
    """Draws of log V for whole V with P(V > k) = exp(-k rate), even where V would overflow."""
    log_wait = log(-log(jax.random.uniform(key, log_rate.shape, minval=1e-17))) - log_rate
    return jnp.where(log_wait > 40, log_wait, log1p(jnp.floor(jnp.exp(log_wait))))


def log_triangle(
    weights: Callable[[Numeric, Numeric], tuple[Numeric, Numeric]], first: int, orders: range
) -> Numeric:
    """Rows `orders` of log a, for a[k+1, j] = stay a[k, j] + step a[k, j-1].

    `weights(k, j)` gives stay and step, which must not be negative where a[k, j] is positive.
    Row 0 is 1 at j = `first` and 0 elsewhere. The derivatives of several families are
    polynomials with such coefficients.
    """
    j = jnp.arange(orders[-1] + first + 1, dtype=float)

    def log_weight(weight: Numeric) -> Numeric:
        return jnp.where(weight > 0, jnp.log(jnp.where(weight > 0, weight, 1.0)), LOG_ZERO)

    def advance(row: Numeric, k: Numeric) -> tuple[Numeric, Numeric]:
        stay, step = weights(k, j)
        shifted = jnp.concatenate([jnp.full(1, LOG_ZERO), row[:-1]])
        ahead = jnp.logaddexp(row + log_weight(stay), shifted + log_weight(step))
        return jnp.maximum(ahead, LOG_ZERO), row

    start = jnp.where(j == first, 0.0, LOG_ZERO)
    return lax.scan(advance, start, jnp.arange(orders[-1] + 1, dtype=float))[1][orders[0] :]


def log_polynomials(log_rows: Numeric, log_x: Numeric) -> Numeric:
    """log of Σ_j a[k, j] x^j for each row k, along a new first axis."""
    trailing = (slice(None),) + (None,) * log_x.ndim
    log_powers = jnp.arange(log_rows.shape[1], dtype=float)[trailing] * log_x[None]
    return lax.map(lambda row: log_sum_exp(row[trailing] + log_powers), log_rows)


def by_order(orders: range, like: Numeric) -> np.ndarray:
    """The orders as a column that broadcasts against `like`."""
    return np.array(orders, float).reshape(-1, *[1] * jnp.ndim(like))


def log_factorials(orders: np.ndarray) -> np.ndarray:
    return np.vectorize(math.lgamma)(orders + 1)


# What Frank's family and Ali, Mikhail and Haq's share.
#
# The derivatives of both are polylogarithms, Li_(-m)(z) = z A_m(z)/(1 - z)^(m+1), where A_m is the
# Eulerian polynomial and z is exp(-t) times a constant with the sign of theta.


class PolylogFamily(Family):
    """A family that is completely monotone for theta >= 0, and joins two risks below that."""

    _sums_cheaply: ClassVar[bool] = False
    _positive_range: ClassVar[str]

    @staticmethod
    @abc.abstractmethod
    def _negative_derivative(theta: Numeric, t: Numeric, k: int) -> Numeric:
        """The k-th derivative of Φ for a negative theta, by way of `expanded`."""

    def _evaluate(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric:
        if (
            law is not distributions.derivative
            or sizes[0] <= 2
            or (is_concrete(self) and self.theta >= 0)
        ):
            return super()._evaluate(law, x, *sizes)
        # At negative z the Eulerian polynomial cancels, and the Taylor recurrences do not.
        negative = self.theta < 0
        below = self._negative_derivative(xp.where(negative, self.theta, -1.0), x, *sizes)
        if is_concrete(self):
            return below
        positive = jax.tree.map(lambda theta: jnp.where(negative, 0.5, theta), self)
        return jnp.where(negative, below, Family._evaluate(positive, law, x, *sizes))

    def _suits(self, n: int) -> Numeric | bool:
        return n <= 2 or self.theta >= 0

    def _check_monotone(self, n: int) -> None:
        if not self._suits(n):
            raise ValueError(
                f"theta = {self.theta:g} gives no {type(self).__name__} copula for {n} risks: a "
                f"negative theta joins two risks only, and for more it must lie in "
                f"{self._positive_range}. jt.Clayton allows some negative dependence for any n."
            )

    def _has_frailty(self) -> bool:
        return bool(self.theta >= 0)


def expanded(function: Callable[[Numeric], Numeric], t: Numeric, k: int) -> Numeric:
    """The k-th derivative of a formula, by the Taylor recurrences."""
    return Generator(function)._evaluate(distributions.derivative, t, k)


def log_eulerian(degrees: range, factor: Numeric, t: Numeric) -> Numeric:
    """log A_m(factor exp(-t)) for each m, along a new first axis.

    From m = 3 on a negative factor gives NaN, as it does no copula.
    """
    m = by_order(degrees, t)
    # A_0 = A_1 = 1 and A_2 = 1 + z, written so that it does not cancel at a factor of -1.
    second = 1 + factor + factor * jnp.expm1(-t)
    second = jnp.where(m == 2, log(jnp.where(second < 0, 0.0, second) + TINY), 0.0)
    if degrees[-1] <= 2:
        return second
    rows = log_triangle(lambda k, j: (j + 1, k + 1 - j), 0, degrees)
    # A_m(z) = 1 + z B(z), which shows the slope at a factor of 0.
    log_b = log_polynomials(rows[:, 1:], log(jnp.maximum(factor, TINY)) - t) - t[None]
    higher = Terms.of(
        jnp.zeros_like(log_b),
        jnp.where(factor < TINY, factor - stop_gradient(factor), factor),
        log_b,
    ).log()
    return jnp.where(m <= 2, second, jnp.where(factor < 0, jnp.nan, higher))
