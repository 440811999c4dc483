"""A risk that follows one of several laws, or is often nothing."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import MixedLaw, SplicedLaw
from jaxtail.numerics.arguments import PROBABILITY, Domain, labels_of, probabilities
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, may_hold, xp


class Mixture(ComposedMarginal):
    """One of `risks`, each with the probability in `weights`, which sum to 1.

    If both are dicts or pandas Series, they are matched by their labels.

    >>> round(float(jt.Mixture([jt.Lomax(1.0), jt.Lomax(2.0)], [0.5, 0.5]).sf(9.0)), 6)
    0.055
    """

    risks: tuple[AbstractMarginal, ...]
    weights: Numeric
    _domains: ClassVar = {"weights": Domain(0, include_low=True)}

    def __init__(self, risks: Iterable[Any], weights: Any) -> None:
        if not isinstance(risks, Iterable):
            raise TypeError(
                f"risks must be a list of laws, such as [jt.Gamma(2), jt.Lomax(3)], not {risks!r}."
            )
        labels = labels_of(risks)
        pairs = getattr(risks, "items", lambda: enumerate(risks))()
        self.risks = tuple(as_marginal(f"risks[{key!r}]", risk) for key, risk in pairs)
        if not self.risks:
            raise ValueError("risks is empty; give at least one law.")
        self.weights = probabilities("weights", weights, len(self.risks), "risks", labels)

    def _build_law(self) -> Law:
        parts, weights = [risk._law() for risk in self._tails()], self.weights[self._used()]
        return MixedLaw.of(parts, weights / weights.sum()) if len(parts) > 1 else parts[0]

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risks[k] for k in self._used()]

    def _used(self) -> np.ndarray:
        if is_concrete(self.weights):
            return np.flatnonzero(self.weights)
        return np.arange(len(self.risks))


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
        zero, law, chance = DiscreteLaw.at(0.0), self.risk._law(), self.zero_probability
        if is_concrete(chance) and not 0 < chance < 1:
            return zero if chance else law
        weights = xp.stack([chance, 1 - chance])
        if may_hold(law.start < 0):
            return MixedLaw.of([zero, law], weights)
        return SplicedLaw.of(zero, law, weights)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]
