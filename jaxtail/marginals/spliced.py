"""One law for ordinary losses, and another for large ones."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import SplicedLaw
from jaxtail.marginals.truncated import Empty, TruncatedLaw
from jaxtail.numerics.arguments import FINITE, PROBABILITY
from jaxtail.numerics.dispatch import cdf_of
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, may_hold, stop_gradient, xp


class Spliced(ComposedMarginal):
    """`body` given that it is at most `threshold`, or else `tail` given that it is above.

    `tail_probability` is the chance of the second; None means `body.sf(threshold)`.

    >>> risk = jt.Spliced(jt.LogNormal(0, 1), jt.Pareto(2.0), 5, tail_probability=0.04)
    >>> round(float(risk.sf(10.0)), 6)
    0.01
    """

    body: AbstractMarginal
    tail: AbstractMarginal
    threshold: Numeric
    tail_probability: Numeric | None
    _domains: ClassVar = {"threshold": FINITE, "tail_probability": PROBABILITY}

    def __init__(
        self, body: Any, tail: Any, threshold: Real, tail_probability: Real | None = None
    ) -> None:
        self.threshold = self._parameter("threshold", threshold)
        self.body = as_marginal("body", body)
        self.tail = as_marginal("tail", tail, above=self.threshold)
        if tail_probability is not None:
            tail_probability = self._parameter("tail_probability", tail_probability)
        self.tail_probability = tail_probability

    def __check_init__(self) -> None:
        if is_concrete(self):
            self._law()

    def _build_law(self) -> Law:
        weights = self._weights()
        # A weight of 0 that is being differentiated keeps its part, which gives it its slope.
        is_fixed = is_concrete(weights) or self.tail_probability is None
        if is_fixed and not may_hold(weights[0] > 0):
            return self._part("tail")
        if is_fixed and not may_hold(weights[1] > 0):
            return self._part("body")
        body, tail = self._part("body"), self._part("tail")
        law = SplicedLaw.of(body, tail, weights)
        if self.tail_probability is not None or (errors := body.inner.error_bounds.local).is_empty:
            return law
        # The tail's weight is the body's own probability of passing the threshold.
        error = errors.of_probability(xp.stack([self.threshold]), weights[1:])[0]
        return law.with_local_errors(stop_gradient(tail).errors_throughout(error, 0.0))

    def _weights(self) -> Numeric:
        if self.tail_probability is not None:
            return xp.stack([1 - self.tail_probability, self.tail_probability])
        body = self.body._law()
        cum_hazard = body.cum_hazard(body.above_ties(self.threshold))
        if not may_hold(xp.exp(-cum_hazard) > 0):
            raise ValueError(
                f"body never passes threshold = {self.threshold:g}, which leaves the tail no "
                "probability. Give tail_probability, or lower the threshold."
            )
        return xp.stack([cdf_of(cum_hazard), xp.exp(-cum_hazard)])

    def _part(self, name: str) -> TruncatedLaw:
        far = np.array(np.inf)
        interval = (-far, self.threshold) if name == "body" else (self.threshold, far)
        try:
            return TruncatedLaw.of(getattr(self, name)._law(), *interval)
        except Empty as error:
            side = "at or below" if name == "body" else "above"
            raise ValueError(
                f"{name} = {getattr(self, name)!r} lies {side} threshold = {self.threshold:g} "
                f"{error}. Move the threshold, or choose a {name} that reaches there."
            ) from None

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.tail]
