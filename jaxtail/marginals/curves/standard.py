"""A tabulated law as a marginal, which says where its table stops."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.curves.panels import Interpolated
from jaxtail.marginals.curves.tabulation import Source, tabulated
from jaxtail.numerics.tracing import Numeric, Real, tolerating_nan, xp


class Standard(AbstractMarginal):
    """A family's member of scale 1. Beyond its table it gives NaN, which public methods refuse."""

    _users_method: ClassVar[str | None] = None
    law: Interpolated

    @staticmethod
    @tolerating_nan()
    def of(source: Source) -> "Standard":
        return Standard(tabulated(source))

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def _lower(self) -> Real:
        return self.law.stretch.lower

    def _width(self) -> Real:
        return self.law.stretch.upper - self._lower()

    def _hazard(self, excess: Numeric) -> Numeric:
        is_beyond = (self._lower() + excess > self.law.ends[1]) & (self.law.trust.sliver == np.inf)
        hazard = xp.where(is_beyond, np.inf, self.law._hazard(excess))
        return xp.where(is_beyond & self.law.trust.gives_out(hazard), np.nan, hazard)

    def _excess(self, hazard: Numeric) -> Numeric:
        is_beyond = (hazard > self.law.trust.depth) & (self.law.trust.sliver == np.inf)
        return xp.where(is_beyond, np.nan, self.law._excess(hazard))

    def _build_law(self) -> Interpolated:
        return self.law


    def _variation(self) -> Real | None:
        """Read off the table, if the slope of its far tail has settled or is clearly growing."""
        if self.law.stretch.has_upper:
            return np.inf
        hazards = self.law.trust.depth * np.array([0.4, 0.5, 0.7, 0.8])
        near, far = (np.diff(hazards) / np.diff(np.log(self.law._excess(hazards))))[::2]
        if abs(far / near - 1) < 1e-6:
            return float(f"{far:.7g}")
        # Nearer in, the slope of a power tail may still be growing too.
        return np.inf if far > 1.2 * near and self.law.trust.depth > 300 else None
