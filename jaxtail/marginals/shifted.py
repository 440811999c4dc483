"""A built-in marginal moved along the axis, for SciPy's `loc`."""

import dataclasses
from typing import Any, ClassVar

from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.laws.continuous import Continuous
from jaxtail.numerics.arguments import FINITE
from jaxtail.numerics.tracing import Numeric, Real


class Shifted(ClosedFormMarginal):
    """`marginal` plus the constant `loc`."""

    marginal: ClosedFormMarginal
    loc: Numeric
    _domains: ClassVar = {"loc": FINITE}

    def _with_whole_lower_tail(self) -> "Shifted":
        whole: Any = self.marginal._with_whole_lower_tail()
        return self if whole is self.marginal else Shifted(whole, self.loc)

    def _has_lower_end(self) -> Numeric | bool:
        return self.marginal._has_lower_end()

    def _lower(self) -> Real:
        return self.marginal._lower() + self.loc

    def _width(self) -> Real:
        return self.marginal._width()

    def _hazard(self, excess: Numeric) -> Numeric:
        return self.marginal._hazard(excess)

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.marginal._excess(hazard)

    def _log_density(self, excess: Numeric) -> Numeric:
        return self.marginal._log_density(excess)

    def _build_law(self) -> Continuous:
        # Only the ends move, so this stacks with the rest of its family.
        law = self.marginal._build_law()
        start = law.start + self.loc
        return dataclasses.replace(law, start=start, end=start + law.width)

    def _mean_excess(self) -> Real:
        return self.marginal._mean_excess()


    def _variation(self) -> Real | None:
        return self.marginal._variation()
