"""A family with no closed forms: a standard member, which is tabulated, times a scale."""

import abc
from typing import cast

import equinox as eqx
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.laws.continuous import Continuous, Scaled
from jaxtail.numerics.tracing import Numeric, Real, frozen, xp


class Rescaled(ClosedFormMarginal):
    """A subclass writes `_standard`."""

    scale: eqx.AbstractVar[Numeric]

    @abc.abstractmethod
    def _standard(self) -> AbstractMarginal: ...

    def _lower(self) -> Real:
        return self.scale * self._standard()._lower()

    def _width(self) -> Real:
        # An infinite width would give the scale a gradient of NaN.
        width = self._standard()._width()
        return xp.where(width < np.inf, self.scale * xp.where(width < np.inf, width, 0.0), np.inf)

    def _hazard(self, excess: Numeric) -> Numeric:
        return self._standard()._hazard(excess / self.scale)

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.scale * self._standard()._excess(hazard)


    def _build_law(self) -> Continuous:
        law, scale = cast(Continuous, self._standard()._law()), self.scale
        trust, kinks = law.trust.scaled(scale), frozen(scale) * law.kinks
        return Scaled.of(self._lower(), self._width(), trust, kinks, law.for_kernels(), scale)


    def _variation(self) -> Real | None:
        return self._standard()._variation()
