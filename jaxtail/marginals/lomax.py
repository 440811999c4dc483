"""The Lomax and Pareto laws, which differ only in where they start."""

from typing import ClassVar

import jax.numpy as jnp

from jaxtail.marginals.family import ClosedFormMarginal, over_positive
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.elementary import expm1, log1p
from jaxtail.numerics.tracing import Numeric, Real, xp


class PowerTail(ClosedFormMarginal):
    """A risk whose shifted loss passes x with probability (1 + x/scale)^-alpha."""

    alpha: Numeric
    scale: Numeric
    _domains: ClassVar = {"alpha": POSITIVE, "scale": POSITIVE}

    def __init__(self, alpha: Real, scale: Real = 1) -> None:
        self.alpha = self._parameter("alpha", alpha)
        self.scale = self._parameter("scale", scale)

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self.alpha * log1p(shifted_loss / self.scale)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * expm1(cum_hazard * (1 / self.alpha))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        return jnp.log(self.alpha / self.scale) - (self.alpha + 1) * log1p(
            shifted_loss / self.scale
        )

    def _mean_shifted_loss(self) -> Real:
        return over_positive(self.scale, self.alpha - 1)

    def _variance(self) -> Real:
        return over_positive(
            self.alpha * (self.scale / xp.maximum(self.alpha - 1, 1)) ** 2, self.alpha - 2
        )

    def _variation(self) -> Real:
        return self.alpha


class Lomax(PowerTail):
    """P(X > x) = (1 + x/scale)^-alpha for x >= 0. The paper calls it Pareto.

    >>> round(float(jt.Lomax(2.0).sf(9.0)), 6)
    0.01
    """


class Pareto(PowerTail):
    """P(X > x) = (x/scale)^-alpha for x >= scale. The paper's "Pareto" is `Lomax`.

    >>> round(float(jt.Pareto(2.0).sf(10.0)), 6)
    0.01
    """

    def _lower(self) -> Real:
        return self.scale
