"""A built-in marginal moved to the right, for SciPy's `loc`."""

from jax import Array

from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.numerics.tracing import Numeric


class Shifted(ClosedFormMarginal):
    """`marginal` plus the constant `loc`."""

    marginal: ClosedFormMarginal
    loc: Numeric

    def _lower(self) -> Numeric:
        return self.marginal._lower() + self.loc

    def _width(self) -> Numeric:
        return self.marginal._width()

    def _hazard(self, excess: Array) -> Array:
        return self.marginal._hazard(excess)

    def _excess(self, hazard: Array) -> Array:
        return self.marginal._excess(hazard)

    def _fast(self) -> ClosedFormMarginal:
        # The excess is unchanged, so this stacks with the rest of its family.
        return self.marginal._fast()

    def _variation(self) -> Numeric | None:
        return self.marginal._variation()
