"""The route from a formula for Φ to its hazard and its Taylor coefficients."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtail.formulas.defined import DefinedByFunction
from jaxtail.formulas.hazard import HazardTable, log_hazard
from jaxtail.generators.terms import Terms
from jaxtail.numerics.elementary import log1mexp
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, Real, once_per_instance, xp
from jaxtail.taylor import expand, find_end, missing_rule


class GeneratorCore(DefinedByFunction):
    """All that `laws` needs. A family overrides a step only to be more exact or faster."""

    def _hazard(self, log_t: Numeric) -> Numeric:
        """-log Φ(t), to full relative precision."""
        return jnp.exp(log_hazard(self._formula(), log_t)[0])

    def _log_t(self, hazard: Numeric) -> Numeric:
        """The inverse of `_hazard`."""
        return _table_of(self).invert(self._formula(), 0.0, hazard)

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
        near, far = self._hazard(jnp.stack([log_t, log_far]))
        # Where the two hazards agree in their first digits, integrate -Φ' over log t.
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

    def _fast(self) -> Any:
        """A pytree with `_hazard` and `_log_t` that is cheap enough for kernels."""
        return _table_of(self)


@once_per_instance
def _end_of(generator: GeneratorCore) -> Numeric:
    return find_end(generator._formula())


@once_per_instance
def _table_of(generator: GeneratorCore) -> HazardTable:
    return HazardTable.of(generator._formula(), 0.0, generator._log_end())
