"""A risk after a deductible, a limit and a share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.affine import times
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law, within
from jaxtail.numerics.arguments import Domain
from jaxtail.numerics.dispatch import cdf_of
from jaxtail.numerics.float64 import EPSILON, NEVER
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, may_hold, stop_gradient, xp


class Layer(ComposedMarginal):
    """share * min(max(X - deductible, 0), limit), where X is `risk`.

    >>> cover = jt.Layer(jt.Lomax(1.0), deductible=1, limit=8)
    >>> cover.cdf([0.0, 2.0, 8.0]).round(6).tolist()
    [0.5, 0.75, 1.0]
    """

    risk: AbstractMarginal
    deductible: Numeric
    limit: Numeric
    share: Numeric
    _domains: ClassVar = {
        "deductible": Domain(0, include_low=True),
        "limit": Domain(0, include_low=True, include_high=True),
        "share": Domain(0, hint="It is a fraction: 0.25 means 25 %."),
    }

    def __init__(
        self, risk: Any, deductible: Real = 0, limit: Real = math.inf, share: Real = 1
    ) -> None:
        self.deductible = self._parameter("deductible", deductible)
        self.limit = self._parameter("limit", limit)
        self.share = self._parameter("share", share)
        self.risk = as_marginal("risk", risk, above=self.deductible)

    def _build_law(self) -> "LayeredLaw":
        return LayeredLaw.of(self.risk._law(), self.deductible, self.limit, self.share)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]

    def _argument(self) -> AbstractMarginal:
        return self.risk

    def _of_argument(self, x: Numeric) -> Numeric:
        return self.share * within(x - self.deductible, 0.0, self.limit)


class LayeredLaw(Law):
    """The part of a law between a deductible and a limit."""

    inner: Law
    deductible: Numeric
    limit: Numeric
    share: Numeric
    first: Numeric
    last: Numeric
    """The inner law's cumulative hazards at the two ends of the layer."""

    @staticmethod
    def of(inner: Law, deductible: Numeric, limit: Numeric, share: Numeric) -> "LayeredLaw":
        first, last = inner.cum_hazard(inner.above_ties(xp.stack([deductible, deductible + limit])))
        if not is_concrete(deductible):
            # A deductible of 0 can only rise, so it takes the slope on that side.
            beside = inner.cum_hazard(deductible + 1e-200)
            first = xp.where(
                deductible == 0, stop_gradient(first) + (beside - stop_gradient(beside)), first
            )
        start, width = within(xp.stack([inner.start, inner.end]) - deductible, 0.0, limit)
        end = times(share, width)
        tie_tolerance = stop_gradient(share * (inner.tie_tolerance + 8 * EPSILON * deductible))
        error_bounds = inner.error_bounds.between(0.0, last)
        if not error_bounds.local.is_empty:
            error_bounds = error_bounds._replace(
                local=error_bounds.local.between(deductible, deductible + limit)
            )
        error_bounds = error_bounds.scaled(share, deductible)
        has_atoms = inner.has_atoms or may_hold((first > 0) | (last < NEVER))
        common = share * start, end, tie_tolerance, error_bounds, has_atoms, inner.has_gaps
        return LayeredLaw(*common, inner, deductible, limit, share, first, last)

    def cum_hazard(self, x: Numeric) -> Numeric:
        # Undoing the layer rounds, which must not leave x short of its own atom.
        is_rounded = (self.share != 1) | (self.deductible != 0)
        is_capped = x >= self.end * xp.where(is_rounded, 1 - 2 * EPSILON, 1.0)
        loss = self.deductible + xp.where(is_capped | (x < 0), 0.0, x) / self.share
        if self.inner.has_atoms:
            loss = xp.where(is_rounded, self.inner.above_ties(loss * (1 + 2 * EPSILON)), loss)
        cum_hazard = xp.where(
            (x == 0) & (self.deductible == 0), self.first, self.inner.cum_hazard(loss)
        )
        return xp.where(x < 0, 0.0, xp.where(is_capped, NEVER, cum_hazard))

    def value(self, cum_hazard: Numeric) -> Numeric:
        is_capped = cum_hazard > self.last
        paid = self._paid(
            self.inner.value(xp.where(is_capped, stop_gradient(self.last), cum_hazard))
        )
        return xp.where(cum_hazard <= self.first, self.start, xp.where(is_capped, self.end, paid))

    def has_unseen_slope(self) -> Numeric | bool:
        return self.inner.has_unseen_slope()

    def points(self) -> Atoms:
        places, masses = self.inner.points()
        low, high = (self.inner.above_ties(self.deductible + part) for part in (0.0, self.limit))
        paid = xp.where(places > low, self._paid(places), self.start)
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        return Atoms.joined(
            Atoms(paid, xp.where((places > low) & (places <= high), masses, 0.0)),
            Atoms(ends, xp.stack([cdf_of(self.first), xp.exp(-self.last)])),
        )

    def _paid(self, loss: Numeric) -> Numeric:
        return self.share * within(loss - self.deductible, 0.0, self.limit)
