"""Where the table of a sum is further off than its average error, and what that does to a total.

A lattice rounds off a sharp kink, or an atom that is not listed, over a few cells. The error there
changes sign, so another risk averages it out, unless that risk has an atom or is as narrow.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.laws.cut import Cut
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.trust import LARGEST_ERROR
from jaxtail.numerics.either import cdf_of
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete, xp

_NEGLIGIBLE = 1e-6
"""A relative error below this is left to the table's average."""

_BULK_HAZARDS = np.array([0.05, 1.5])
_TAIL_HAZARDS = np.append(TINY, 2.0 ** np.arange(7))
_MOST_INTERVALS = 24


class LocalErrors(NamedTuple):
    """The error of P(X > x), with an entry for each of some intervals of x. They may overlap."""

    low: Numeric
    high: Numeric
    absolute: Numeric
    relative: Numeric
    """Each bounds the error."""
    shift: Numeric
    """How far a quantile in the interval may be off."""
    width: Numeric
    """The distance over which the error keeps its sign."""

    @staticmethod
    def of(
        law: Law, low: Numeric, high: Numeric, absolute: Numeric, least_shift: Real = 0.0
    ) -> "LocalErrors":
        width = high - low
        x = xp.stack([low, low + width / 2, high - 1e-6 * width])
        first, middle, last = xp.exp(-law.hazard(x)) + TINY
        # An atom that is listed is exact, and lies in one half at most.
        mass = 2 * xp.minimum(first - middle, middle - last)
        shift = xp.maximum(width * absolute / xp.maximum(mass, absolute / 2 + TINY), least_shift)
        return LocalErrors(low, high, absolute, absolute / last, shift, width)._only()

    @staticmethod
    def throughout(law: Law, relative: Real, absolute: Real) -> "LocalErrors":
        """For a tail that has both these errors at every x."""
        tails = np.exp(-DEPTHS)
        share = xp.minimum(relative + absolute / tails, 0.999)
        # Such an error is no small displacement: it can carry a quantile across a gap.
        hazards = DEPTHS[None] + np.array([[1.0], [0.0], [-1.0]]) * xp.log1p(-share)[None]
        low, x, high = _quantiles(law, xp.maximum(hazards, TINY))
        band = xp.maximum(x - low, high - x)
        errors = relative * tails[:-1] + absolute
        return LocalErrors.of(law, x[:-1], x[1:], errors, xp.maximum(band[:-1], band[1:]))

    @staticmethod
    def joined(*parts: "LocalErrors") -> "LocalErrors":
        return LocalErrors(*map(xp.concatenate, zip(NO_ERRORS, *parts, strict=True)))

    @property
    def is_empty(self) -> bool:
        return not len(self.low)

    def of_probability(self, x: Numeric, probability: Numeric) -> Numeric:
        """For vectors of points, and of the probabilities beyond them."""
        return self._by_point(_in_probability, x, probability)

    def of_quantile(self, x: Numeric, probability: Numeric) -> Numeric:
        return self._by_point(_in_quantile, x, probability)

    def of_mean(self, probability: Numeric) -> Numeric:
        """For the mean of X on any event of each of these probabilities."""
        return self._by_point(_in_mean, probability, probability)

    def rough_points(self, x: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The first of these points, if any, whose probability is off by over `LARGEST_ERROR`."""
        errors = self._only(self.relative > LARGEST_ERROR)
        for k in errors._covered(x):
            if _in_probability(errors, x[k], probability[k]) > LARGEST_ERROR * probability[k]:
                return x[k : k + 1]
        return x[:0]

    def rough_quantiles(self, x: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The same for quantiles."""
        least = np.maximum(np.maximum(self.low, -self.high), 0.0)
        errors = self._only(self.shift > LARGEST_ERROR * least)
        for k in errors._covered(x):
            if _in_quantile(errors, x[k], probability[k]) > LARGEST_ERROR * abs(x[k]):
                return x[k : k + 1]
        return x[:0]

    def _covered(self, x: np.ndarray) -> np.ndarray:
        """The positions of the points that are in some interval."""
        begun, ended = np.sort(self.low), np.sort(self.high)
        return np.flatnonzero(np.searchsorted(begun, x, "right") > np.searchsorted(ended, x))

    def times(self, probability: Real) -> "LocalErrors":
        """For a law whose tail is this multiple of X's."""
        return self._replace(absolute=frozen(probability) * self.absolute)._only()

    def between(self, lower: Real, upper: Real) -> "LocalErrors":
        lower, upper = frozen((lower, upper))
        low, high = xp.maximum(self.low, lower), xp.minimum(self.high, upper)
        inside = self._replace(low=low, high=high, width=xp.minimum(self.width, high - low))
        return inside._only(low < high)

    def given(self, cut: Cut, lower: Real, upper: Real) -> "LocalErrors":
        """For X given lower < X <= upper, whose law is `cut`."""
        cut, ends = frozen((cut, xp.stack([lower, upper])))
        tails = xp.exp(-xp.stack([cut.low, cut.high]))
        mass = tails[0] * cdf_of(cut.high - cut.low)
        inside = self.between(*ends).times(1 / mass)
        # The tail less its value at `upper` is smaller than the tail, and has the same error.
        beyond = xp.exp(-cut.hazard(inside.high - 1e-6 * inside.width)) * mass + TINY
        inside = inside._replace(relative=inside.relative * (1 + tails[1] / beyond))
        # An error at either end is one in the probability that the whole tail is divided by.
        at_lower, at_upper = self.of_probability(ends, tails) / mass
        return LocalErrors.joined(inside, LocalErrors.throughout(cut, at_lower, at_upper))

    def mapped(self, origin: Real, factor: Real) -> "LocalErrors":
        """For factor * (X - origin)."""
        origin, factor = frozen((origin, factor))
        low, high = (factor * (end - origin) for end in (self.low, self.high))
        shift, width = factor * self.shift, factor * self.width
        return self._replace(low=low, high=high, shift=shift, width=width)

    def plus(self, rest: "Intervals") -> "LocalErrors":
        """For X plus other risks."""
        own = LocalErrors(*(column[:, None] for column in self))
        low, high, weight, spread, tail = (column[None] for column in rest)
        weight = weight * xp.minimum(2 * own.width / xp.maximum(spread, TINY), 1.0)
        # Under any copula, two events together are no likelier than the rarer one.
        absolute = weight * xp.minimum(own.absolute, own.relative * tail)
        ends, sizes = (own.low + low, own.high + high), (own.relative, own.shift)
        columns = *ends, absolute, *(weight * size for size in sizes), own.width + spread
        return LocalErrors(*map(xp.ravel, columns))._only()

    def _only(self, is_kept: Numeric | bool = True) -> "LocalErrors":
        """Those that matter. Traced arrays keep their length, so there the rest become 0."""
        is_kept = is_kept & (self.absolute > 0) & (self.relative > _NEGLIGIBLE)
        if is_concrete(is_kept, self):
            return LocalErrors(*(np.asarray(column)[is_kept] for column in self))
        return LocalErrors(*(xp.where(is_kept, column, 0.0) for column in self))

    def _by_point(
        self, function: Callable[..., Numeric], x: Numeric, probability: Numeric
    ) -> Numeric:
        errors, points = self, frozen((x, probability))
        if self.is_empty:
            return np.zeros(len(x))
        if is_concrete(errors, points):
            return np.array([function(errors, *point) for point in zip(*points, strict=True)])
        return jax.lax.map(lambda point: function(errors, *point), points)


NO_ERRORS = LocalErrors(*np.zeros((6, 0)))


def _sizes(errors: LocalErrors, probability: Numeric) -> Numeric:
    return xp.minimum(errors.absolute, errors.relative * probability)


def _in_probability(errors: LocalErrors, x: Numeric, probability: Numeric) -> Numeric:
    return xp.where((errors.low <= x) & (x <= errors.high), _sizes(errors, probability), 0.0).max()


def _in_quantile(errors: LocalErrors, x: Numeric, probability: Numeric) -> Numeric:
    matters = _sizes(errors, probability) > _NEGLIGIBLE * probability
    return xp.where((errors.low <= x) & (x <= errors.high) & matters, errors.shift, 0.0).max()


def _in_mean(errors: LocalErrors, _: Numeric, probability: Numeric) -> Numeric:
    # An entry holds the largest error in its interval, where the mean size is about a quarter.
    return _sizes(errors, probability) @ errors.width / 4


class Intervals(NamedTuple):
    """Where some risks, or their sum, may be concentrated."""

    low: Numeric
    high: Numeric
    weight: Numeric
    """The probability of the interval, given that it is reached."""
    spread: Numeric
    """Its length for each unit of cumulative hazard."""
    tail: Numeric
    """The probability that it is reached."""

    @staticmethod
    def at(place: float, weight: float = 1.0) -> "Intervals":
        return Intervals(*np.array([place, place, weight, 0.0, 1.0])[:, None])

    @staticmethod
    def joined(*parts: "Intervals") -> "Intervals":
        return Intervals(*map(xp.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def between(quantiles: Numeric, hazards: np.ndarray) -> "Intervals":
        spread, tail = xp.diff(quantiles) / np.diff(hazards), np.exp(-hazards[:-1])
        return Intervals(quantiles[:-1], quantiles[1:], np.ones(len(tail)), spread, tail)

    @staticmethod
    def of(law: Law) -> "Intervals":
        """Its bulk and its heaviest atoms."""
        bulk = Intervals.between(_quantiles(law, _BULK_HAZARDS), _BULK_HAZARDS)
        if not law.has_atoms:
            return bulk
        places, masses = law.points()
        tail = xp.exp(-law.hazard(law.past(places))) + masses + TINY
        atoms = Intervals(places, places, masses / tail, np.zeros(len(places)), tail)
        return Intervals.joined(bulk, atoms._likeliest(1.0))

    def plus(self, other: "Intervals", width: Real) -> "Intervals":
        """Of all the sums, those that are likeliest to fall within this width."""
        steps = xp.add, xp.add, xp.multiply, xp.maximum, xp.minimum
        pairs = zip(steps, self, other, strict=True)
        sums = Intervals(*(step(a[:, None], b[None]).ravel() for step, a, b in pairs))
        return sums._likeliest(width)

    def _likeliest(self, width: Real) -> "Intervals":
        # A rare atom counts for more than its mass, since tail dependence may put a risk on it.
        score = self.weight * xp.sqrt(self.tail) / (1 + self.spread / (width + TINY))
        order = xp.argsort(-score)[:_MOST_INTERVALS]
        return Intervals(*(xp.take(column, order) for column in self))


def of_compound(claim: LocalErrors, law: Law, count: float, alone: float) -> LocalErrors:
    """From a claim's, for a sum with this law and mean count. `alone` is P(no other claim)."""
    extreme = Intervals.between(_quantiles(law, _TAIL_HAZARDS), _TAIL_HAZARDS)
    rest = Intervals.joined(Intervals.at(0.0, alone), Intervals.of(law), extreme)
    return claim.times(count).plus(rest)


def of_sum(errors: Sequence[LocalErrors], laws: Sequence[Law]) -> LocalErrors:
    """From those of each risk, whatever the copula: the others may be typical, or extreme too."""
    width = xp.median(LocalErrors.joined(*errors).width)
    own = [(Intervals.of(law), _quantiles(law, _TAIL_HAZARDS)) for law in laws]

    def add(a: Any, b: Any) -> tuple[Intervals, Numeric]:
        return a[0].plus(b[0], width), a[1] + b[1]

    nothing = Intervals.at(0.0), np.zeros(len(_TAIL_HAZARDS))
    before = list(itertools.accumulate(own[:-1], add, initial=nothing))
    after = list(itertools.accumulate(own[:0:-1], add, initial=nothing))[::-1]
    parts = []
    for each, earlier, later in zip(errors, before, after, strict=True):
        if not each.is_empty:
            typical, extreme = add(earlier, later)
            rest = Intervals.joined(typical, Intervals.between(extreme, _TAIL_HAZARDS))
            parts.append(each.plus(rest))
    return LocalErrors.joined(*parts)


def _quantiles(law: Law, hazards: Numeric) -> Numeric:
    return xp.minimum(law.value(xp.minimum(hazards, law.trust.depth)), 1e290)
