"""A risk that takes the values in a list."""

from typing import Any, ClassVar

import numpy as np

from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.numerics.arguments import FINITE, Domain, finite_vector, labels_of, probabilities
from jaxtail.numerics.tracing import Numeric, Real, to_host


class Empirical(ComposedMarginal):
    """Each of `values` with the probability in `weights`, which sum to 1; by default all alike.

    It never passes its largest value. For a tail beyond the data, use it as the body of `Spliced`.
    Two pandas Series are matched by their labels.

    >>> jt.Empirical([0, 1, 1, 5]).sf([0.0, 1.0, 5.0]).round(6).tolist()
    [0.75, 0.25, 0.0]
    """

    values: Numeric
    weights: Numeric | None
    _domains: ClassVar = {"values": FINITE, "weights": Domain(0, include_low=True)}

    def __init__(self, values: Any, weights: Any = None) -> None:
        self.values = finite_vector("values", values)
        if weights is not None:
            count, labels = len(self.values), labels_of(values)
            weights = probabilities("weights", weights, count, "values", labels)
        self.weights = weights

    def _build_law(self) -> DiscreteLaw:
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return DiscreteLaw.of(*to_host((self.values, weights)))

    def _mean_shifted_loss(self) -> Real:
        values, masses = self._law().points()
        return (values - self._lower()) @ masses

    def _variance(self) -> Real:
        values, masses = self._law().points()
        return (values - values @ masses) ** 2 @ masses
