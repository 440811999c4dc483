"""A risk given that it lies in an interval."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.cut import Cut, Empty
from jaxtail.numerics.arguments import Domain
from jaxtail.numerics.tracing import Numeric, Real, is_concrete

_END = Domain(include_low=True, include_high=True)


class Truncated(ComposedMarginal):
    """`risk` given that lower < X <= upper. To cap a risk and keep that mass, use `Layer`.

    >>> round(float(jt.Truncated(jt.Pareto(1.0), upper=4).cdf(2.0)), 6)
    0.666667
    """

    risk: AbstractMarginal
    lower: Numeric
    upper: Numeric
    _domains: ClassVar = {"lower": _END, "upper": _END}

    def __init__(self, risk: Any, lower: Real = -math.inf, upper: Real = math.inf) -> None:
        self.lower, self.upper = self._parameter("lower", lower), self._parameter("upper", upper)
        if is_concrete(self.lower, self.upper) and self.lower >= self.upper:
            raise ValueError(
                f"lower must be below upper, but they are {self.lower:g} and {self.upper:g}, "
                "which leaves an empty interval."
            )
        self.risk = as_marginal("risk", risk, above=self.lower)

    def __check_init__(self) -> None:
        if is_concrete(self):
            self._law()

    def _build_law(self) -> Cut:
        try:
            return Cut.of(self.risk._law(), self.lower, self.upper)
        except Empty as error:
            raise ValueError(
                f"The interval from lower = {self.lower:g} to upper = {self.upper:g} is empty: "
                f"{self.risk!r} lies in it {error}. Choose one that holds more of the risk."
            ) from None


    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]
