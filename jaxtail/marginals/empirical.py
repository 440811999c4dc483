"""A risk that takes the values in a list."""

from typing import Any

import numpy as np

from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.steps import Steps
from jaxtail.numerics.arguments import finite_vector, probabilities
from jaxtail.numerics.tracing import Numeric, Real, to_host


class Empirical(ComposedMarginal):
    """Each of `values` with the probability in `weights`, which sum to 1; by default all alike.

    It never passes its largest value. For a tail beyond the data, use it as the body of `Spliced`.

    >>> jt.Empirical([0, 1, 1, 5]).sf([0.0, 1.0, 5.0]).round(6).tolist()
    [0.75, 0.25, 0.0]
    """

    values: Numeric
    weights: Numeric | None

    def __init__(self, values: Any, weights: Any = None) -> None:
        self.values = finite_vector("values", values)
        if weights is not None:
            weights = probabilities("weights", weights, len(self.values), "values")
        self.weights = weights

    def _build_law(self) -> Steps:
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return Steps.of(*to_host((self.values, weights)))

    def _mean_excess(self) -> Real:
        values, masses = self._law().points()
        return (values - self._lower()) @ masses
