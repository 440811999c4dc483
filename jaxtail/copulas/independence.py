"""Independent risks."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxtail.copulas.family import ClosedFormGenerator, by_order, log_factorials, t_of
from jaxtail.copulas.frailty import CONSTANT, Rule
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.elementary import expm1, log
from jaxtail.numerics.tracing import Numeric, Real


class Independence(ClosedFormGenerator):
    """Φ(t) = exp(-t): the risks are independent.

    >>> round(float(jt.Independence().cdf([0.5, 0.5])), 6)
    0.25
    """

    _frailty_is_quick: ClassVar[bool] = True

    @property
    def tau(self) -> Real:
        return np.float64(0.0)

    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        return t_of(log_t)

    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        return log(cum_hazard)

    @compiled(STEP)
    def _log_coefficients(self, log_t: Numeric, orders: range) -> Numeric:
        k = by_order(orders, log_t)
        return log_t[None] * k - self._cum_hazard(log_t)[None] - log_factorials(k)

    def _drop(self, log_t: Numeric, log_step: Numeric) -> Numeric:
        return -jnp.exp(-self._cum_hazard(log_t)) * expm1(-self._cum_hazard(log_step))

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        return CONSTANT

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        return jnp.zeros(shape)
