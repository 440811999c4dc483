"""The largest of a random number of claims, whose cdf is the count's pgf at the claim's cdf."""

import abc
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.counts import PanjerCount
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.law import Law, cum_hazard_from
from jaxtail.marginals.laws.mixed import MixedLaw, SplicedLaw
from jaxtail.numerics.dispatch import cdf_of, count_below, expm1, log, log1p, sums_by, take
from jaxtail.numerics.float64 import NEVER, TINY
from jaxtail.numerics.roots import bracketed_newton, find_root
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, may_hold, stop_gradient, xp

_FAR = 100.0
"""Past this cumulative hazard, the tail of the largest is the mean count times that of a claim."""
_LEAST_MEAN = 1e-100
"""What a traced mean of 0 counts as."""
_AT_ONCE = 2**21


class LargestClaim(ComposedMarginal):
    """What `largest_claim` gives. It is 0 in a period with no claim."""

    frequency: AbstractMarginal
    severity: AbstractMarginal

    def __repr__(self) -> str:
        return f"largest_claim(Compound({self.frequency!r}, {self.severity!r}))"

    def _build_law(self) -> Law:
        zero = DiscreteLaw.at(0.0)
        if isinstance(self.frequency, PanjerCount):
            count, weights = PanjerMaximum.of(*self.frequency._panjer())
            count_error = 0.0
        else:
            count, weights = ListedMaximum.of(self.frequency._law())
            count_error = _error_of_list(*stop_gradient((self.frequency._law(), count.mean)))
        if is_concrete(weights) and not weights[1] > 0:
            return zero
        law = LargestLaw.of(count, count_error, self.severity._law())
        if is_concrete(weights) and not weights[0] > 0:
            return law
        if may_hold(law.start < 0):
            return MixedLaw.of([zero, law], weights)
        return SplicedLaw.of(zero, law, weights)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.severity]


class Maximum(eqx.Module):
    """A count that is at least 1, as the map from a claim's cumulative hazard to the largest's."""

    mean: Numeric

    @abc.abstractmethod
    def _tails(self, cdf: Numeric, sf: Numeric) -> tuple[Numeric, Numeric]:
        """The largest claim's cdf and survival function, from a claim's. Neither is 0."""

    def __call__(self, cum_hazard: Numeric) -> Numeric:
        near = xp.where(cum_hazard > _FAR, _FAR, xp.where(cum_hazard < TINY, TINY, cum_hazard))
        cdf, sf = self._tails(cdf_of(near), xp.exp(-near))
        largest = xp.where(cum_hazard > 0, cum_hazard_from(cdf, log(sf)), 0.0)
        return xp.where(cum_hazard > _FAR, cum_hazard - log(self.mean), largest)

    def inverse(self, cum_hazard: Numeric) -> Numeric:
        """By a root in the logarithms, in which both ends of the map are straight."""
        target = xp.clip(cum_hazard, TINY, 1e4)
        # The largest's tail lies between that of one claim and the mean count times it.
        low, high = stop_gradient((log(target), log(target + log(self.mean))))
        bracket = low - 1e-6, high + 1e-6, high
        args = self, target
        if is_concrete(args):
            return np.exp(bracketed_newton(lambda u: _miss_and_slope(u, args), *bracket, 1e-9))
        return xp.exp(find_root(_miss, args, *bracket, 1e-9))


def _miss(log_cum_hazard: Numeric, args: tuple[Maximum, Numeric]) -> Numeric:
    maximum, target = args
    return log(xp.maximum(maximum(xp.exp(log_cum_hazard)), TINY / 2) / target)


def _miss_and_slope(u: Numeric, args: tuple[Maximum, Numeric]) -> tuple[Numeric, Numeric]:
    """NumPy has no autodiff, so by a difference."""
    here = _miss(u, args)
    return here, (_miss(u + 1e-7, args) - here) / 1e-7


class PanjerMaximum(Maximum):
    """From a count with the generating function E[(1 - u)^N] = (1 + d u)^(-rate/d)."""

    rate: Numeric
    dispersion: Numeric
    some: Numeric
    """The probability that the count is not 0."""

    @staticmethod
    def of(rate: Real, dispersion: Real) -> tuple["PanjerMaximum", Numeric]:
        """With the probabilities of no claim, and of some."""
        rate = xp.asarray(rate + xp.where(rate > 0, 0.0, _LEAST_MEAN * (not is_concrete(rate))))
        dispersion = xp.asarray(dispersion, float)
        log_none = -rate * _log1p_over(dispersion, np.ones(()), 1 + dispersion)
        log_none = xp.where(dispersion > -1, log_none, -1e4)
        some = -expm1(log_none)
        return PanjerMaximum(rate / some, rate, dispersion, some), xp.stack(
            [xp.exp(log_none), some]
        )

    def _tails(self, cdf: Numeric, sf: Numeric) -> tuple[Numeric, Numeric]:
        d = self.dispersion
        base = xp.where(sf < 0.5, 1 + d * sf, (1 + d) - d * cdf)
        log_all_below = -self.rate * _log1p_over(d, sf, base)
        # Given that no claim is above, the count is of the same family.
        log_none = -self.rate * _log1p_over(d, cdf / base, (1 + d) / base)
        log_none = xp.where(d > -1, log_none, -1e4)
        below = xp.exp(log_all_below) * -expm1(log_none)
        return below / self.some, -expm1(log_all_below) / self.some


def _log1p_over(d: Numeric, u: Numeric, one_plus: Numeric) -> Numeric:
    """log(1 + d u)/d, which is u at d = 0. `one_plus` is 1 + d u, without its cancellation."""
    w = d * u
    is_small = xp.abs(w) < 1e-4
    series = u * (1 - w * (1 / 2 - w * (1 / 3 - w / 4)))
    logs = xp.where(w > -0.5, log1p(xp.maximum(w, -0.6)), log(xp.maximum(one_plus, TINY)))
    return xp.where(is_small, series, logs / xp.where(is_small, 1.0, d))


class ListedMaximum(Maximum):
    """From a count that takes the values in a list."""

    numbers: Atoms

    @staticmethod
    def of(law: Law) -> tuple["ListedMaximum", Numeric]:
        """With the probabilities of no claim, and of some."""
        places, masses = law.points()
        numbers = xp.round(stop_gradient(places))
        none = xp.where(numbers > 0, 0.0, masses).sum()
        masses = xp.where(numbers > 0, masses, 0.0)
        some = masses.sum()
        listed = Atoms(numbers, masses / xp.maximum(some, TINY))
        mean = xp.maximum(numbers @ listed.masses, 1.0)
        if is_concrete(listed) and some > 0:
            # A number adds to the upper tail at most its share of the mean, and to the lower one
            # less than any smaller number of the same probability.
            listed = Atoms.rising(*listed)
            rest = Atoms(listed.places, listed.places * listed.masses).onward[:-1]
            listed = listed.where(rest > 1e-17)
        return ListedMaximum(xp.asarray(mean), listed), xp.stack([none, some])

    def _tails(self, cdf: Numeric, sf: Numeric) -> tuple[Numeric, Numeric]:
        numbers, masses = self.numbers
        log_cdf = xp.ravel(-cum_hazard_from(sf, log(cdf)))
        count = 1 + len(log_cdf) * len(numbers) // _AT_ONCE if is_concrete(self, cdf) else 1
        below, above = [], []
        for part in xp.array_split(log_cdf, count):
            logs = part[:, None] * numbers[None]
            below.append((xp.exp(logs) * masses[None]).sum(1))
            above.append((-expm1(logs) * masses[None]).sum(1))
        shape = np.shape(cdf)
        return xp.concatenate(below).reshape(shape), xp.concatenate(above).reshape(shape)


def _error_of_list(count: Law, mean: Numeric) -> Numeric:
    """The relative error that it leaves in the largest's tail, with what lies past its end."""
    errors = count.error_bounds
    # A count that a `Compound` takes has a tail index above 1.5, which gives the factor.
    return errors.relative.max() + 3 * errors.lost * count.points().places.max() / mean


class LargestLaw(Law):
    """The largest claim, given that there is one."""

    claim: Law
    maximum: Maximum

    @staticmethod
    def of(maximum: Maximum, count_error: Real, claim: Law) -> "LargestLaw":
        error_bounds = _error_bounds(*stop_gradient((maximum, count_error, claim.error_bounds)))
        common = claim.start, claim.end, claim.tie_tolerance, error_bounds
        return LargestLaw(*common, claim.has_atoms, claim.has_gaps, claim, maximum)

    def cum_hazard(self, x: Numeric) -> Numeric:
        return self.maximum(self.claim.cum_hazard(x))

    def value(self, cum_hazard: Numeric) -> Numeric:
        own = self.maximum.inverse(cum_hazard)
        if not self.has_gaps:
            return self.claim.value(own)
        # The root's rounding must not carry a quantile across a gap.
        nearer, x = self.claim.value(xp.stack([own * (1 - 1e-11), own]))
        is_reached = self.cum_hazard(self.above_ties(nearer)) >= cum_hazard
        return xp.where(is_reached, nearer, x)

    def has_unseen_slope(self) -> Numeric | bool:
        return self.claim.has_unseen_slope()

    def points(self) -> Atoms:
        places, masses = self.claim.points()
        if not self.has_atoms:
            return Atoms(places, masses)
        # An atom may be listed in several parts, which then share its new mass.
        tie = count_below(self.above_ties(xp.sort(stop_gradient(places))), places)
        whole = take(sums_by(tie, masses, len(places)), tie)
        after = self.claim.cum_hazard(self.above_ties(stop_gradient(places)))
        before = cum_hazard_from(
            xp.maximum(cdf_of(after) - whole, 0.0), log(xp.exp(-after) + whole + TINY)
        )
        before, after = self.maximum(xp.stack([before, after]))
        jump = xp.exp(-before) * cdf_of(xp.clip(after - before, 0.0, NEVER))
        return Atoms(places, jump * (masses / xp.where(whole > 0, whole, 1.0)))


def _error_bounds(maximum: Maximum, count_error: Real, claim: ErrorBounds) -> ErrorBounds:
    """The largest's tail is a concave function of a claim's, so has no larger a relative error."""
    starts = maximum(DEPTHS)
    ends = xp.append(starts[1:], np.inf)
    meets = (starts[None] < np.append(DEPTHS[1:], np.inf)[:, None]) & (ends[None] > DEPTHS[:, None])
    relative = xp.where(meets, claim.relative[None], 0.0).max(1) + count_error
    depth = xp.where(claim.depth < np.inf, maximum(xp.minimum(claim.depth, NEVER)), np.inf)
    local = claim.local if claim.local.is_empty else claim.local.times(maximum.mean)
    return ErrorBounds(relative, depth, claim.gap_to_end, local)
