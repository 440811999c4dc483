"""The numerical error of a law that comes from a table, and the probability at which it stops.

Every law carries one `ErrorBounds`, which each wrapper transforms along with the law. It holds the
average relative error of the tail at each depth, where a *depth* is -log of a tail probability.
A lattice also rounds off a sharp kink, or an atom that is not listed, over a few cells; those
intervals are the record's `LocalErrors`.

If a risk is wrong only on some event, no probability is off by more than that event's, whatever the
copula. A standard error is at least that bound, and a result is refused if it is above 0.1 %.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.numerics.dispatch import log
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, SAFE_CUM_HAZARD, SMALLEST_PROBABILITY, TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

LARGEST_ERROR = 1e-3
"""A result is refused if the tables may have moved it by more than this share."""

LARGEST_SAMPLING_ERROR = 0.05
"""The same where a table comes from draws, whose error is a standard error like any other."""

_LEAST_LOCAL_ERROR = 1e-6
"""A relative error below this is left to the table's average."""


_NEXT_DEPTHS = np.append(DEPTHS[1:], np.inf)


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
        errors = self.only(self.relative > LARGEST_ERROR)
        for k in errors._covered(x):
            if _in_probability(errors, x[k], probability[k]) > LARGEST_ERROR * probability[k]:
                return x[k : k + 1]
        return x[:0]

    def rough_quantiles(self, x: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The same for quantiles."""
        least = np.maximum(np.maximum(self.low, -self.high), 0.0)
        errors = self.only(self.shift > LARGEST_ERROR * least)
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
        return self._replace(absolute=stop_gradient(probability) * self.absolute).only()

    def between(self, lower: Real, upper: Real) -> "LocalErrors":
        lower, upper = stop_gradient((lower, upper))
        low, high = xp.maximum(self.low, lower), xp.minimum(self.high, upper)
        inside = self._replace(low=low, high=high, width=xp.minimum(self.width, high - low))
        return inside.only(low < high)

    def mapped(self, origin: Real, factor: Real) -> "LocalErrors":
        """For factor * (X - origin)."""
        origin, factor = stop_gradient((origin, factor))
        low, high = (factor * (end - origin) for end in (self.low, self.high))
        shift, width = factor * self.shift, factor * self.width
        return self._replace(low=low, high=high, shift=shift, width=width)

    def only(self, is_kept: Numeric | bool = True) -> "LocalErrors":
        """Those that matter. Traced arrays keep their length, so there the rest become 0."""
        is_kept = is_kept & (self.absolute > 0) & (self.relative > _LEAST_LOCAL_ERROR)
        if is_concrete(is_kept, self):
            return LocalErrors(*(np.asarray(column)[is_kept] for column in self))
        return LocalErrors(*(xp.where(is_kept, column, 0.0) for column in self))

    def _by_point(
        self, function: Callable[..., Numeric], x: Numeric, probability: Numeric
    ) -> Numeric:
        errors, points = self, stop_gradient((x, probability))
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
    matters = _sizes(errors, probability) > _LEAST_LOCAL_ERROR * probability
    return xp.where((errors.low <= x) & (x <= errors.high) & matters, errors.shift, 0.0).max()


def _in_mean(errors: LocalErrors, _: Numeric, probability: Numeric) -> Numeric:
    # An entry holds the largest error in its interval, where the mean size is about a quarter.
    return _sizes(errors, probability) @ errors.width / 4


class ErrorBounds(NamedTuple):
    """For one law; or with a first axis, for the risks of an event and then their generator."""

    relative: Numeric
    """The relative error of P(X > x), from each of `DEPTHS` to the next."""
    depth: Numeric
    """The depth at which the tables stop."""
    gap_to_end: Numeric
    """How far beyond them the risk is known to end; infinite if it is not known to."""
    local: LocalErrors = NO_ERRORS
    """Its length varies, so `Law.for_kernels` takes it off."""

    def relative_at(self, depth: Real) -> Numeric:
        return np.asarray(self.relative)[..., np.searchsorted(DEPTHS, depth, "right") - 1]

    def gives_out(self, depth: Numeric) -> Numeric:
        """Whether a depth is past the tables, though float64 could hold its probability."""
        return (depth > self.depth) & (self.gap_to_end == np.inf) & (self.depth < MAX_CUM_HAZARD)

    # What a wrapper does to the law, it does to the bounds.

    def scaled(self, factor: Real, origin: Real = 0.0) -> "ErrorBounds":
        """For factor * (X - origin)."""
        local = self.local if self.local.is_empty else self.local.mapped(origin, factor)
        return self._replace(gap_to_end=stop_gradient(factor) * self.gap_to_end, local=local)

    def no_deeper_than(self, depth: Real) -> "ErrorBounds":
        return self._replace(depth=xp.asarray(xp.minimum(self.depth, depth)))

    def between(self, low: Real, high: Real) -> "ErrorBounds":
        """For a law that reads the tables between these depths alone."""
        low, high = stop_gradient((low, high))
        relative = xp.where((low < _NEXT_DEPTHS) & (high >= DEPTHS), self.relative, 0.0)
        stays_inside = high < self.depth - 1
        depth, gap_to_end = (
            xp.where(stays_inside, np.inf, x) for x in (self.depth, self.gap_to_end)
        )
        return ErrorBounds(relative, depth, gap_to_end, self.local)

    def deeper_by(self, shift: Real) -> "ErrorBounds":
        """For a law whose probabilities are these times exp(-shift), which may be above 1."""
        shift = stop_gradient(shift)
        starts, ends = DEPTHS + shift, _NEXT_DEPTHS + shift
        relative = self.relative * xp.exp(xp.clip(-ends, 0.0, SAFE_CUM_HAZARD))
        ends = xp.maximum(ends, 0.5)
        meets = (starts[None] < _NEXT_DEPTHS[:, None]) & (ends[None] > DEPTHS[:, None])
        relative = xp.where(meets, relative[None], 0.0).max(1)
        local = self.local if self.local.is_empty else self.local.times(xp.exp(-shift))
        return ErrorBounds(relative, xp.asarray(self.depth + shift), self.gap_to_end, local)

    @staticmethod
    def of_mixture(parts: Sequence["ErrorBounds"], weights: Numeric) -> "ErrorBounds":
        shifts = -log(xp.maximum(weights, TINY))
        *columns, local = zip(
            *(part.deeper_by(shifts[k]) for k, part in enumerate(parts)), strict=True
        )
        relative, depths, gaps_to_end = map(xp.stack, columns)
        stops = xp.where(gaps_to_end == np.inf, depths, np.inf).min()
        gap_to_end = xp.where(gaps_to_end < np.inf, gaps_to_end, -np.inf).max()
        all_end = (stops == np.inf) & (gap_to_end > -np.inf)
        depth = xp.where(all_end, depths.min(), stops)
        gap_to_end = xp.where(all_end, gap_to_end, np.inf)
        return ErrorBounds(relative.max(0), depth, gap_to_end, LocalErrors.joined(*local))

    # The rest is for the bounds of an event, from `Book.errors_in`. Where a table is wrong on
    # some set, no probability is off by more than that set's.

    @property
    def lost(self) -> Numeric:
        """The probability of what lies beyond the tables."""
        return xp.exp(-self.depth).sum()

    def error(self, probability: Real) -> Numeric:
        """How far a probability of this size may be off."""
        sizes = xp.minimum(np.exp(-DEPTHS), stop_gradient(probability))
        return self.lost + (self.relative.sum(0) * sizes).max()

    @property
    def floor(self) -> Numeric:
        """The smallest probability whose error is within `LARGEST_ERROR`."""
        return xp.maximum(self._floors().sum(), SMALLEST_PROBABILITY)

    @property
    def _most(self) -> float:
        return LARGEST_ERROR

    def _floors(self) -> Numeric:
        errors = xp.where(self.relative > self._most, self.relative * np.exp(-DEPTHS)[None], 0.0)
        return (xp.exp(-self.depth) + errors.max(1)) / LARGEST_ERROR

    def refuse(self, where: str) -> NoReturn:
        """Raise for a probability below the floor."""
        if self.floor == SMALLEST_PROBABILITY:
            refuse_as_too_small(where)
        index = int(np.argmax(self._floors()))
        culprit = "the generator" if index == len(self.depth) - 1 else f"marginals[{index}]"
        if self.floor > LARGEST_ERROR:
            raise ValueError(
                f"The formula of {culprit} is too rough for the probability at {where}: in its "
                "bulk it runs out of float64's range or precision, or falls too steeply or has too "
                "many kinks to be tabulated. Write it smoothly, with no difference of nearly equal "
                "terms, and take a constant that dwarfs its spread out of the risk and out of s. "
                "For a Compound of data, round the claims to a common unit."
            )
        raise ValueError(
            f"The probability at {where} is below {self.floor:.0e}, where the formula of {culprit} "
            "runs out of float64's range or precision, or has too many kinks. The table of a "
            "Compound, an aggregate or a reinsured risk goes no further. Write your own tail "
            "smoothly and directly, not as 1 - cdf or another difference of nearly equal terms "
            "(gammaincc, erfc, log1p and expm1 may help), or go less far into the tail. A SciPy "
            "law's formula is SciPy's own; to go further, write it as jt.Marginal(sf)."
        )


class SampledErrorBounds(ErrorBounds):
    """Those of an event in which some table comes from draws."""

    @property
    def _most(self) -> float:
        return LARGEST_SAMPLING_ERROR


EXACT = ErrorBounds(np.zeros(len(DEPTHS)), np.array(np.inf), np.array(np.inf))


def by_depth(tails: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`ErrorBounds.relative`, from the errors on the stretches between these falling tails."""
    cum_hazards = np.maximum.accumulate(-np.log(np.clip(tails, TINY, 1.0)))
    ranges = np.searchsorted(DEPTHS, cum_hazards, "right") - 1
    meets = ((ranges[:-1] <= k) & (k <= ranges[1:]) for k in range(len(DEPTHS)))
    return np.array([errors[chosen].max(initial=0.0) for chosen in meets])


def refuse_as_too_small(where: str) -> NoReturn:
    raise ValueError(
        f"The probability at {where} is below {SMALLEST_PROBABILITY:.0e}, the smallest that "
        "jaxtail computes. Go less far into the tail."
    )
