"""The part of a law between a deductible and a limit."""

import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.laws.law import Law, within
from jaxtail.numerics.either import cdf_of
from jaxtail.numerics.float64 import EPSILON, NEVER
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, may_hold, xp


class Layered(Law):
    inner: Law
    deductible: Numeric
    limit: Numeric
    share: Numeric
    first: Numeric
    last: Numeric
    """The inner law's hazards at the two ends of the layer."""

    @staticmethod
    def of(inner: Law, deductible: Numeric, limit: Numeric, share: Numeric) -> "Layered":
        first, last = inner.hazard(inner.past(xp.stack([deductible, deductible + limit])))
        if not is_concrete(deductible):
            # A deductible of 0 can only rise, so it takes the slope on that side.
            beside = inner.hazard(deductible + 1e-200)
            first = xp.where(deductible == 0, frozen(first) + (beside - frozen(beside)), first)
        start, width = within(xp.stack([inner.start, inner.end]) - deductible, 0.0, limit)
        # An infinite width would give the share a gradient of NaN.
        end = xp.where(width < np.inf, share * xp.where(width < np.inf, width, 0.0), np.inf)
        slack = frozen(share * (inner.slack + 8 * EPSILON * deductible))
        trust = inner.trust.between(0.0, last)
        if not trust.local.is_empty:
            trust = trust._replace(local=trust.local.between(deductible, deductible + limit))
        trust = trust.scaled(share, deductible)
        has_atoms = inner.has_atoms or may_hold((first > 0) | (last < NEVER))
        common = share * start, end, slack, trust, has_atoms, inner.has_gaps
        return Layered(*common, inner, deductible, limit, share, first, last)

    def hazard(self, x: Numeric) -> Numeric:
        # Undoing the layer rounds, which must not leave x short of its own atom.
        is_rounded = (self.share != 1) | (self.deductible != 0)
        is_capped = x >= self.end * xp.where(is_rounded, 1 - 2 * EPSILON, 1.0)
        loss = self.deductible + xp.where(is_capped | (x < 0), 0.0, x) / self.share
        if self.inner.has_atoms:
            loss = xp.where(is_rounded, self.inner.past(loss * (1 + 2 * EPSILON)), loss)
        hazard = xp.where((x == 0) & (self.deductible == 0), self.first, self.inner.hazard(loss))
        return xp.where(x < 0, 0.0, xp.where(is_capped, NEVER, hazard))

    def value(self, hazard: Numeric) -> Numeric:
        is_capped = hazard > self.last
        paid = self._paid(self.inner.value(xp.where(is_capped, frozen(self.last), hazard)))
        return xp.where(hazard <= self.first, self.start, xp.where(is_capped, self.end, paid))

    def has_unseen_slope(self) -> Numeric | bool:
        return self.inner.has_unseen_slope()

    def points(self) -> Atoms:
        places, masses = self.inner.points()
        low, high = (self.inner.past(self.deductible + part) for part in (0.0, self.limit))
        paid = xp.where(places > low, self._paid(places), self.start)
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        return Atoms.joined(
            Atoms(paid, xp.where((places > low) & (places <= high), masses, 0.0)),
            Atoms(ends, xp.stack([cdf_of(self.first), xp.exp(-self.last)])),
        )

    def _paid(self, loss: Numeric) -> Numeric:
        return self.share * within(loss - self.deductible, 0.0, self.limit)
