"""A risk given that it lies in an interval."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import NO_ERRORS, LocalErrors
from jaxtail.marginals.laws.law import Law, cum_hazard_from, within
from jaxtail.numerics.arguments import Domain
from jaxtail.numerics.dispatch import cdf_of, log
from jaxtail.numerics.float64 import EPSILON, FORMULA_CUM_HAZARD, NEVER, SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

_LEAST_IN_A_TABLE = 1e-12
"""A table may leave out some of the lower tail, which must be far less than what is kept."""


class Empty(Exception):
    """The interval has no probability, or too little to compute with."""


class TruncatedLaw(Law):
    """A law given that it lies in an interval."""

    inner: Law
    low: Numeric
    high: Numeric
    """The inner law's cumulative hazards at the two ends of the interval."""

    @staticmethod
    def of(inner: Law, lower: Numeric, upper: Numeric) -> "TruncatedLaw":
        """Given lower < X <= upper."""
        low, high = inner.cum_hazard(inner.above_ties(xp.stack([lower, upper])))
        if is_concrete(low, high):
            _check(inner, low, high)
        start, end = _ends(inner, lower, upper, low, high)
        rarity = low - log(cdf_of(high - low))
        error_bounds = inner.error_bounds._replace(local=NO_ERRORS).no_deeper_than(
            FORMULA_CUM_HAZARD + 5
        )
        error_bounds = error_bounds.between(low, high).deeper_by(-rarity)
        law = TruncatedLaw(
            start,
            end,
            inner.tie_tolerance,
            error_bounds,
            inner.has_atoms,
            inner.has_gaps,
            inner,
            low,
            high,
        )
        if inner.error_bounds.local.is_empty:
            return law
        return law.with_local_errors(
            *_local_errors(*stop_gradient((law, xp.stack([lower, upper]))))
        )

    def cum_hazard(self, x: Numeric) -> Numeric:
        span = self.high - self.low
        gone = within(self.inner.cum_hazard(x) - self.low, 0.0, span)
        left = xp.maximum(cdf_of(span - gone), TINY) / cdf_of(span)
        cum_hazard = cum_hazard_from(cdf_of(gone) / cdf_of(span), log(left) - gone)
        goes_on = (x < self.end) & (gone < span)
        return xp.where(x < self.start, 0.0, xp.where(goes_on, cum_hazard, NEVER))

    def value(self, cum_hazard: Numeric) -> Numeric:
        span = self.high - self.low
        log_sf = xp.logaddexp(-span, log(cdf_of(span)) - cum_hazard)
        gone = cum_hazard_from(cdf_of(cum_hazard) * cdf_of(span), log_sf)
        return within(self.inner.value(self.low + gone), self.start, self.end)

    def has_unseen_slope(self) -> Numeric | bool:
        return self.inner.has_unseen_slope()

    def points(self) -> Atoms:
        places, masses = self.inner.points()
        cum_hazards = self.inner.cum_hazard(self.inner.above_ties(places))
        is_kept = (cum_hazards > self.low) & (places >= self.start) & (places <= self.end)
        masses = xp.where(is_kept, masses, 0.0) * xp.exp(self.low) / cdf_of(self.high - self.low)
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        return Atoms.joined(
            Atoms(within(places, self.start, self.end), masses), Atoms(ends, np.zeros(2))
        )


def _check(inner: Law, low: Numeric, high: Numeric) -> None:
    depth = inner.error_bounds.depth
    if not high > low:
        raise Empty("with probability 0")
    if low > min(SAFE_CUM_HAZARD, depth - 5) or (depth < np.inf and high < _LEAST_IN_A_TABLE):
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
    (first, last), places = stop_gradient(inner).value(stop_gradient(inward)), inner.points().places
    last = xp.where(high < NEVER, last, np.inf)
    start = xp.where(places <= first, xp.maximum(places, start), start).max()
    return start, xp.where(places >= last, xp.minimum(places, inner.above_ties(end)), end).min()


def _local_errors(law: TruncatedLaw, ends: Numeric) -> tuple[LocalErrors, LocalErrors]:
    """From the inner law's inside the interval, and from those at its two `ends`."""
    errors, tails = law.inner.error_bounds.local, xp.exp(-xp.stack([law.low, law.high]))
    mass = tails[0] * cdf_of(law.high - law.low)
    inside = errors.between(*ends).times(1 / mass)
    # The tail less its value at the upper end is smaller than the tail, and has the same error.
    beyond = xp.exp(-law.cum_hazard(inside.high - 1e-6 * inside.width)) * mass + TINY
    inside = inside._replace(relative=inside.relative * (1 + tails[1] / beyond))
    # An error at either end is one in the probability that the whole tail is divided by.
    return inside, law.errors_throughout(*errors.of_probability(ends, tails) / mass)


_END = Domain(include_low=True, include_high=True)


class Truncated(ComposedMarginal):
    """`risk` given that lower < X <= upper. To cap a risk and keep that mass, use `Layer`.

    >>> round(float(jt.Truncated(jt.Pareto(1.0), upper=4).cdf(2.0)), 6)
    0.666667
    """

    risk: AbstractMarginal
    lower: Numeric
    upper: Numeric
    _domains: ClassVar = {"lower": _END, "upper": _END}

    def __init__(self, risk: Any, lower: Real = -math.inf, upper: Real = math.inf) -> None:
        self.lower, self.upper = self._parameter("lower", lower), self._parameter("upper", upper)
        if is_concrete(self.lower, self.upper) and self.lower >= self.upper:
            raise ValueError(
                f"lower must be below upper, but they are {self.lower:g} and {self.upper:g}, "
                "which leaves an empty interval."
            )
        self.risk = as_marginal("risk", risk, above=self.lower)

    def __check_init__(self) -> None:
        if is_concrete(self):
            self._law()

    def _build_law(self) -> TruncatedLaw:
        try:
            return TruncatedLaw.of(self.risk._law(), self.lower, self.upper)
        except Empty as error:
            raise ValueError(
                f"The interval from lower = {self.lower:g} to upper = {self.upper:g} is empty: "
                f"{self.risk!r} lies in it {error}. Choose one that holds more of the risk."
            ) from None

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]
