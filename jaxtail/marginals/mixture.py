"""A risk that follows one of several laws."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import Mixed
from jaxtail.numerics.arguments import (
    Domain,
    labels_of,
    probabilities,
)
from jaxtail.numerics.tracing import Numeric, is_concrete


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
        return Mixed.of(parts, weights / weights.sum()) if len(parts) > 1 else parts[0]


    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risks[k] for k in self._used()]

    def _used(self) -> np.ndarray:
        if is_concrete(self.weights):
            return np.flatnonzero(self.weights)
        return np.arange(len(self.risks))
