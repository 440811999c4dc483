"""The route from a formula for Φ to its cumulative hazard and its Taylor coefficients."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtail.formulas.cum_hazard import CumHazardTable, log_cum_hazard
from jaxtail.formulas.defined import DefinedByFunction
from jaxtail.formulas.taylor import expand, find_end, missing_rule
from jaxtail.numerics.elementary import log1mexp
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, once_per_instance, xp

_LARGEST_LOG_SLOPE = 575.0


class Terms(NamedTuple):
    """Taylor coefficients that keep their slope at the end of a family's range.

    They are exp(log_size) + zero exp(log_slope), where `zero` is a scalar 0 with a slope in theta.
    A logarithm alone cannot show a part that is 0 but whose slope is not. Gumbel's and Joe's have
    such a part at theta = 1, and Clayton's at theta = -1/k.
    """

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


class GeneratorCore(DefinedByFunction):
    """All that `distributions` needs. A family overrides a step only to be more exact or faster."""

    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        """-log Φ(t), to full relative precision."""
        return jnp.exp(log_cum_hazard(self._formula(), log_t)[0])

    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        """The inverse of `_cum_hazard`."""
        return _table_of(self).invert(self._formula(), 0.0, cum_hazard)

    def _log_end(self) -> Real:
        """log of the t at which Φ reaches 0; infinite if it never does."""
        return _end_of(self)

    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        """log of c_k = t^k |Φ^(k)(t)| / k! for each k in `orders`, along a new first axis.

        Their sum over k < n is P(R > t), and n c_n is the density of log R.
        """
        return expand(self._formula(), log_t, orders[-1]).log_abs[orders[0] :]

    def _terms(self, log_t: Numeric, orders: range) -> Terms:
        """The same coefficients, with any part that vanishes at an end of a parameter's range."""
        return Terms(self._log_coefficients(log_t, orders))

    def _signed_coefficient(self, log_t: Numeric, k: int) -> tuple[Real, Terms]:
        """The sign of (-1)^k Φ^(k)(t), and c_k, at any order."""
        series = expand(self._formula(), log_t, k)
        sign, log_size = series.sign[k], series.log_abs[k]
        if k and missing_rule(self._formula()):
            # In plain float64 the factor t^k underflows long before the derivative does.
            log_size = jnp.where((sign == 0) & (k * log_t < -600), jnp.nan, log_size)
        return sign, Terms(log_size)

    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        """Φ(t) - Φ(t + step), to nearly full relative precision."""
        log_far = jnp.logaddexp(log_t, log_step)
        near, far = self._cum_hazard(jnp.stack([log_t, log_far]))
        # Where the two cumulative hazards agree in their first digits, integrate -Φ' over log t.
        nodes, weights = gauss_panels(np.array([0.0, 1.0]), 4)
        width = jnp.logaddexp(0.0, log_step - log_t)
        slopes = self._log_coefficients(
            log_t[..., None] + jnp.tensordot(width, nodes, 0), range(1, 2)
        )
        integral = width * (jnp.exp(slopes[0]) @ weights)
        gain = jnp.where(near < jnp.inf, far - near, jnp.inf)
        direct = jnp.exp(log1mexp(jnp.maximum(gain, 0.0)) - near)
        return jnp.where(gain > 0.02 * jnp.minimum(near, 1.0), direct, integral)

    def _read_index(self, at_infinity: bool) -> Real:
        """The power of t in Φ at infinity, or in 1 - Φ at 0, from the slope very far out."""
        if operation := missing_rule(self._formula()):
            raise ValueError(
                f"phi uses `{operation}`, which jaxtail evaluates only within float64's range, so "
                "its limits cannot be read off. State index_at_zero and index_at_infinity."
            )
        series = expand(self._formula(), np.array([1e6 if at_infinity else -1e6]), 1)
        log_size = (series.log_abs[0] if at_infinity else series.log_complement)[0]
        # Below any power's size, the two logarithms are too large to subtract.
        index = xp.where(log_size > -1e12, xp.exp(series.log_abs[1, 0] - log_size), np.inf)
        return xp.where(xp.abs(index - 1) < 1e-8, 1.0, index)[()]

    def _for_kernels(self) -> Any:
        """A pytree with `_cum_hazard` and `_log_t` that is cheap enough for kernels."""
        return _table_of(self)


@once_per_instance
def _end_of(generator: GeneratorCore) -> Numeric:
    return find_end(generator._formula())


@once_per_instance
def _table_of(generator: GeneratorCore) -> CumHazardTable:
    return CumHazardTable.of(generator._formula(), 0.0, generator._log_end())
