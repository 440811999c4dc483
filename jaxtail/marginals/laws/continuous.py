"""A continuous marginal as a law, for others to wrap."""

from typing import Any

import numpy as np

from jaxtail.marginals.laws.law import NEVER, Law, Points
from jaxtail.marginals.on_host import applied, excess_of, hazard_of
from jaxtail.marginals.trust import Trust
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete, xp

DEEPEST = 705.0
"""The closed forms hold up to this hazard."""


class Continuous(Law):
    form: Any
    """What the marginal's `_fast` gives."""
    kinks: Numeric
    """As excesses."""

    @staticmethod
    def of(form: Any, lower: Real, width: Real, trust: Trust) -> "Continuous":
        kinks = trust.breaks
        if is_concrete(kinks) and not kinks.any():
            kinks = np.zeros(0)
        start, end = xp.asarray(lower, float), xp.asarray(lower + width, float)
        return Continuous(start, end, np.zeros(()), trust.unbroken(), False, False, form, kinks)

    def hazard(self, x: Numeric) -> Numeric:
        excess = x - self.start
        is_inside = (excess > TINY) & (x < self.end)
        hazard = applied(hazard_of, self.form, xp.where(is_inside, excess, 1.0))
        outside = xp.where(x < self.end, 0.0, NEVER)
        return xp.where(is_inside & ~(hazard > NEVER), hazard, xp.where(is_inside, NEVER, outside))

    def value(self, hazard: Numeric) -> Numeric:
        return self.start + applied(excess_of, self.form, xp.clip(hazard, TINY, DEEPEST))

    def points(self) -> Points:
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        kinks = frozen(xp.minimum(self.start + self.kinks, self.end))
        return Points(xp.concatenate([ends, kinks]), np.zeros(2 + len(kinks)))
