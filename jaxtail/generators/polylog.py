"""What Frank's family and Ali, Mikhail and Haq's share.

The derivatives of both are polylogarithms, Li_(-m)(z) = z A_m(z)/(1 - z)^(m+1), where A_m is the
Eulerian polynomial and z is exp(-t) times a constant with the sign of theta.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxtail.generators import laws
from jaxtail.generators.custom import Generator
from jaxtail.generators.family import Family, by_order, log_polynomials, log_triangle
from jaxtail.generators.terms import Terms
from jaxtail.numerics.elementary import log
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, xp


class PolylogFamily(Family):
    """A family that is completely monotone for theta >= 0, and joins two risks below that."""

    _sums_cheaply: ClassVar[bool] = False
    _positive_range: ClassVar[str]

    @staticmethod
    @abc.abstractmethod
    def _negative_derivative(theta: Numeric, t: Numeric, k: int) -> Numeric:
        """The k-th derivative of Φ for a negative theta, by way of `expanded`."""

    def _evaluate(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric:
        if law is not laws.derivative or sizes[0] <= 2 or (is_concrete(self) and self.theta >= 0):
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
    return Generator(function)._evaluate(laws.derivative, t, k)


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
        jnp.zeros_like(log_b), jnp.where(factor < TINY, factor - frozen(factor), factor), log_b
    ).log()
    return jnp.where(m <= 2, second, jnp.where(factor < 0, jnp.nan, higher))
