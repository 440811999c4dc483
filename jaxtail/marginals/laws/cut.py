"""A law given that it lies in an interval."""

import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import NO_ERRORS, LocalErrors
from jaxtail.marginals.laws.law import Law, hazard_from, within
from jaxtail.numerics.either import cdf_of, log
from jaxtail.numerics.float64 import EPSILON, FORMULA_HAZARD, NEVER, SAFE_HAZARD, TINY
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, xp

_LEAST_IN_A_TABLE = 1e-12
"""A table may leave out some of the lower tail, which must be far less than what is kept."""


class Empty(Exception):
    """The interval has no probability, or too little to compute with."""


class Cut(Law):
    inner: Law
    low: Numeric
    high: Numeric
    """The inner law's hazards at the two ends of the interval."""

    @staticmethod
    def of(inner: Law, lower: Numeric, upper: Numeric) -> "Cut":
        """Given lower < X <= upper."""
        low, high = inner.hazard(inner.past(xp.stack([lower, upper])))
        if is_concrete(low, high):
            _check(inner, low, high)
        start, end = _ends(inner, lower, upper, low, high)
        rarity = low - log(cdf_of(high - low))
        trust = inner.trust._replace(local=NO_ERRORS).no_deeper_than(FORMULA_HAZARD + 5)
        trust = trust.between(low, high).deeper_by(-rarity)
        law = Cut(start, end, inner.slack, trust, inner.has_atoms, inner.has_gaps, inner, low, high)
        if inner.trust.local.is_empty:
            return law
        return law.with_local_errors(*_local_errors(*frozen((law, xp.stack([lower, upper])))))

    def hazard(self, x: Numeric) -> Numeric:
        span = self.high - self.low
        gone = within(self.inner.hazard(x) - self.low, 0.0, span)
        left = xp.maximum(cdf_of(span - gone), TINY) / cdf_of(span)
        hazard = hazard_from(cdf_of(gone) / cdf_of(span), log(left) - gone)
        goes_on = (x < self.end) & (gone < span)
        return xp.where(x < self.start, 0.0, xp.where(goes_on, hazard, NEVER))

    def value(self, hazard: Numeric) -> Numeric:
        span = self.high - self.low
        log_sf = xp.logaddexp(-span, log(cdf_of(span)) - hazard)
        gone = hazard_from(cdf_of(hazard) * cdf_of(span), log_sf)
        return within(self.inner.value(self.low + gone), self.start, self.end)

    def has_unseen_slope(self) -> Numeric | bool:
        return self.inner.has_unseen_slope()

    def points(self) -> Atoms:
        places, masses = self.inner.points()
        hazards = self.inner.hazard(self.inner.past(places))
        is_kept = (hazards > self.low) & (places >= self.start) & (places <= self.end)
        masses = xp.where(is_kept, masses, 0.0) * xp.exp(self.low) / cdf_of(self.high - self.low)
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        return Atoms.joined(
            Atoms(within(places, self.start, self.end), masses), Atoms(ends, np.zeros(2))
        )


def _check(inner: Law, low: Numeric, high: Numeric) -> None:
    depth = inner.trust.depth
    if not high > low:
        raise Empty("with probability 0")
    if low > min(SAFE_HAZARD, depth - 5) or (depth < np.inf and high < _LEAST_IN_A_TABLE):
        raise Empty("too rarely to compute with")
    if high - low < 1e-9 * high:
        raise Empty("too rarely, beside the tail beyond, to compute with")


def _ends(
    inner: Law, lower: Numeric, upper: Numeric, low: Numeric, high: Numeric
) -> tuple[Numeric, Numeric]:
    """Those of the interval, moved inward across any gap."""
    start, end = xp.maximum(lower, inner.start), xp.minimum(upper, inner.end)
    if not inner.has_gaps:
        return start, end
    inward = xp.stack([low * (1 + 8 * EPSILON) + TINY, high * (1 - 8 * EPSILON)])
    (first, last), places = frozen(inner).value(frozen(inward)), inner.points().places
    last = xp.where(high < NEVER, last, np.inf)
    start = xp.where(places <= first, xp.maximum(places, start), start).max()
    return start, xp.where(places >= last, xp.minimum(places, inner.past(end)), end).min()


def _local_errors(law: Cut, ends: Numeric) -> tuple[LocalErrors, LocalErrors]:
    """From the inner law's inside the interval, and from those at its two `ends`."""
    errors, tails = law.inner.trust.local, xp.exp(-xp.stack([law.low, law.high]))
    mass = tails[0] * cdf_of(law.high - law.low)
    inside = errors.between(*ends).times(1 / mass)
    # The tail less its value at the upper end is smaller than the tail, and has the same error.
    beyond = xp.exp(-law.hazard(inside.high - 1e-6 * inside.width)) * mass + TINY
    inside = inside._replace(relative=inside.relative * (1 + tails[1] / beyond))
    # An error at either end is one in the probability that the whole tail is divided by.
    return inside, law.errors_throughout(*errors.of_probability(ends, tails) / mass)
