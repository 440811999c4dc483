"""The generalized Pareto law."""

from typing import ClassVar

import jax.numpy as jnp

from jaxtail.marginals.family import ClosedFormMarginal, over_positive
from jaxtail.numerics.arguments import FINITE, POSITIVE
from jaxtail.numerics.elementary import expm1_over, log1p_over
from jaxtail.numerics.tracing import Numeric, Real, xp


class GeneralizedPareto(ClosedFormMarginal):
    """P(X > x) = (1 + xi (x - loc)/scale)^(-1/xi) for x >= loc.

    It is exponential for `xi` = 0, and ends at loc - scale/xi for a negative `xi`.

    >>> round(float(jt.GeneralizedPareto(0.5, loc=2).sf(20.0)), 6)
    0.01
    """

    xi: Numeric
    scale: Numeric
    loc: Numeric
    _domains: ClassVar = {"xi": FINITE, "scale": POSITIVE, "loc": FINITE}

    def __init__(self, xi: Real, scale: Real = 1, loc: Real = 0) -> None:
        self.xi = self._parameter("xi", xi)
        self.scale = self._parameter("scale", scale)
        self.loc = self._parameter("loc", loc)

    def _lower(self) -> Real:
        return self.loc

    def _width(self) -> Real:
        return over_positive(self.scale, -self.xi)

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        x = shifted_loss / self.scale
        beyond = (self.xi * x <= -1) | (x == jnp.inf)
        return jnp.where(beyond, jnp.inf, log1p_over(self.xi, jnp.where(beyond, 0.0, x)))

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * expm1_over(self.xi, cum_hazard)

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        # At xi = -1 the law is uniform, up to and at its end.
        cum_hazard = self._cum_hazard(shifted_loss)
        cum_hazard = jnp.where((self.xi == -1) & (cum_hazard == jnp.inf), 0.0, cum_hazard)
        return -(1 + self.xi) * cum_hazard - jnp.log(self.scale)

    def _mean_shifted_loss(self) -> Real:
        return over_positive(self.scale, 1 - self.xi)

    def _variance(self) -> Real:
        return over_positive((self.scale / xp.maximum(1 - self.xi, 0.5)) ** 2, 1 - 2 * self.xi)

    def _variation(self) -> Real:
        return over_positive(1.0, self.xi)
