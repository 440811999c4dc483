"""A family with no closed forms: a standard member, which is tabulated, times a scale."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.density import log_density_by_slope
from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.trust import Trust
from jaxtail.numerics.tracing import Numeric, Real, xp


class _Scaled(NamedTuple):
    form: Any
    scale: Numeric

    def _hazard(self, excess: Numeric) -> Numeric:
        return self.form._hazard(excess / self.scale)

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.scale * self.form._excess(hazard)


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
        return _Scaled(self._standard(), self.scale)._hazard(excess)

    def _excess(self, hazard: Numeric) -> Numeric:
        return _Scaled(self._standard(), self.scale)._excess(hazard)

    def _log_density(self, excess: Numeric) -> Numeric:
        form = _Scaled(self._standard(), self.scale)
        return log_density_by_slope(form, excess, self._lower(), self._width())

    def _fast(self) -> _Scaled:
        return _Scaled(self._standard()._fast(), self.scale)

    def _trust(self) -> Trust:
        return self._standard()._trust().scaled(self.scale)

    def _variation(self) -> Real | None:
        return self._standard()._variation()
