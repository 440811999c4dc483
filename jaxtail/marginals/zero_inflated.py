"""A risk that is often nothing."""

from collections.abc import Sequence
from typing import Any, ClassVar

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import Joined, Mixed
from jaxtail.marginals.laws.steps import Steps
from jaxtail.numerics.arguments import PROBABILITY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, may_hold, xp


class ZeroInflated(ComposedMarginal):
    """0 with `zero_probability`, as in a year with no claim, and otherwise `risk`.

    >>> round(float(jt.ZeroInflated(jt.Lomax(2.0), 0.7).sf(9.0)), 6)
    0.003
    """

    risk: AbstractMarginal
    zero_probability: Numeric
    _domains: ClassVar = {"zero_probability": PROBABILITY}

    def __init__(self, risk: Any, zero_probability: Real) -> None:
        self.risk = as_marginal("risk", risk)
        self.zero_probability = self._parameter("zero_probability", zero_probability)

    def _build_law(self) -> Law:
        zero, law, chance = Steps.at(0.0), self.risk._law(), self.zero_probability
        if is_concrete(chance) and not 0 < chance < 1:
            return zero if chance else law
        weights = xp.stack([chance, 1 - chance])
        if may_hold(law.start < 0):
            return Mixed.of([zero, law], weights)
        return Joined.of(zero, law, weights)


    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]
