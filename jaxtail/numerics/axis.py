"""The coordinate in which functions of a positive variable are tabulated."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.elementary import log1mexp, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.mesh import REACH
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp


class Axis(NamedTuple):
    """x = log(t / (1 - t/end)) for t in (0, end).

    With no end that is log t. With one, it straightens the power laws that meet there.
    """

    log_end: Real | None

    @staticmethod
    def ending_at(log_end: Real) -> "Axis":
        """An axis that costs nothing where the end is known to be infinite."""
        return Axis(None if is_concrete(log_end) and log_end == jnp.inf else log_end)

    def coordinate(self, log_t: Numeric) -> Numeric:
        if self.log_end is None:
            return log_t
        return log_t - log1mexp(jnp.clip(self.log_end - log_t, TINY, 1e3))

    def log_t(self, x: Numeric) -> Numeric:
        if self.log_end is None:
            return x
        soft = functools.partial(np.logaddexp, 0.0) if is_concrete(x, self) else softplus
        log_end = xp.minimum(self.log_end, 1e15)
        nearer = xp.where(x < log_end, x, log_end)
        return nearer - soft(xp.where(x < log_end, x - log_end, log_end - x))

    def is_past_end(self, log_t: Numeric) -> Numeric:
        return log_t >= (jnp.inf if self.log_end is None else self.log_end)

    def reach(self, exact: bool) -> Real:
        """How far x can go before t is lost in the end.

        Closed forms end at t = 1, where log t resolves any distance; other formulas lose
        1 - t/end to rounding.
        """
        if self.log_end is None:
            return REACH
        limit = 639.0 if exact else self.log_end + 23.0
        return xp.where(self.log_end < jnp.inf, limit, REACH)
