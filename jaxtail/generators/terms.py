"""Taylor coefficients that keep their slope at the end of a family's range.

A coefficient is held as a logarithm, which cannot show a part that is 0 but whose slope is not.
Gumbel's and Joe's have such a part at theta = 1, and Clayton's at theta = -1/k.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtail.numerics.tracing import Numeric, Real, is_concrete

_LARGEST_LOG_SLOPE = 575.0


class Terms(NamedTuple):
    """exp(log_size) + zero exp(log_slope), where `zero` is a scalar 0 with a slope in theta."""

    log_size: Numeric
    zero: Numeric | None = None
    log_slope: Numeric | None = None

    @staticmethod
    def of(log_a: Numeric, weight: Numeric, log_b: Numeric) -> "Terms":
        """a + weight b, for a scalar weight that is not negative."""
        vanishes = weight == 0
        log_weight = jnp.log(jnp.where(vanishes, 1.0, weight))
        log_size = jnp.where(vanishes, log_a, jnp.logaddexp(log_a, log_weight + log_b))
        return Terms(
            log_size, jnp.where(vanishes, weight, 0.0), jnp.where(vanishes, log_b, -jnp.inf)
        )

    def map(self, linear: Callable[[Numeric], Numeric]) -> "Terms":
        """Apply a linear map, such as a sum or a product with a factor, written for logarithms."""
        log_slope = None if self.log_slope is None else linear(self.log_slope)
        return Terms(linear(self.log_size), self.zero, log_slope)

    def value(self) -> Array:
        size = jnp.exp(self.log_size)
        if self.log_slope is None or is_concrete(self.zero):
            return size
        return size + zero_times_exp(self.zero, self.log_slope)

    def log_gain(self, largest: float = math.inf) -> Real:
        """What the vanishing part adds to `log_size`: 0, with a slope of at most exp(largest)."""
        if self.log_slope is None or is_concrete(self.zero):
            return 0.0
        log_ratio = jnp.minimum(self.log_slope - self.log_size, largest)
        return jnp.log1p(zero_times_exp(self.zero, log_ratio))

    def log(self) -> Numeric:
        """The log of the value, with a slope that leaves room to be added up.

        The bound on the slope binds only where the value is below 1e-250.
        """
        return self.log_size + self.log_gain(_LARGEST_LOG_SLOPE)


@jax.custom_jvp
def zero_times_exp(zero: Any, log_slope: Any) -> Array:
    """zero exp(log_slope) for a `zero` that is 0. The value is 0 even if the slope overflows."""
    return jnp.zeros(jnp.shape(log_slope))


@functools.partial(zero_times_exp.defjvp, symbolic_zeros=True)
def _zero_times_exp_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value = zero_times_exp(*primals)
    rates = jnp.exp(primals[1]), value
    parts = [r * t for r, t in zip(rates, tangents, strict=True) if type(t) is not SymbolicZero]
    return value, functools.reduce(jnp.add, parts)


def without_slope(value: Numeric, theta: Numeric, where: Real) -> Numeric:
    """The same value, with a slope in theta of NaN where it has none."""
    zero = theta - jax.lax.stop_gradient(theta)
    return value + zero_times_exp(zero, jnp.where(where, jnp.nan, -jnp.inf))
