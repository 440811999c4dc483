"""One of several laws, chosen at random."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import Trust
from jaxtail.marginals.laws.law import LEAST_WEIGHT, Law, hazard_from, with_slopes
from jaxtail.numerics.either import cdf_of, count_below, log, take
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.roots import bracketed_newton, find_root
from jaxtail.numerics.tracing import (
    Numeric,
    frozen,
    is_concrete,
    is_differentiated,
    may_hold,
    running_maximum,
    xp,
)

_KNOT_HAZARDS = np.logaddexp(0.0, 2 * np.sinh(np.linspace(-6.5, 6.55, 384)))
_TOLERANCE = 1e-7
_FAR_HAZARD = 15.0


class _Choice(Law):
    parts: tuple[Law, ...]
    weights: Numeric

    def hazard(self, x: Numeric) -> Numeric:
        return _hazard(self.parts, self.weights, x)

    def points(self) -> Atoms:
        return _points(self.parts, self.weights)

    def has_unseen_slope(self) -> Numeric | bool:
        is_unseen = xp.stack([part.has_unseen_slope() for part in self.parts]).any()
        if is_concrete(self.weights) or not may_hold(is_empty := self.weights <= LEAST_WEIGHT):
            return is_unseen
        still = frozen(self)
        low, median, high = still.value(np.array([1e-6, np.log(2), _FAR_HAZARD]))
        ends = xp.stack([low - 0.01 * (median - low), high])
        below, above = xp.stack([part.hazard(ends) for part in still.parts], 1)
        is_apart = (below > 0.01) | (above < _FAR_HAZARD - 5) | self.has_gaps
        return is_unseen | ((is_empty & is_apart).any() & is_differentiated(self.weights))


class Joined(_Choice):
    """Two laws, of which the first ends no later than the second starts."""

    @staticmethod
    def of(body: Law, tail: Law, weights: Numeric) -> "Joined":
        has_gaps = body.has_gaps or tail.has_gaps or may_hold(body.end < tail.start)
        return Joined(*_common((body, tail), with_slopes(weights), has_gaps))

    def value(self, hazard: Numeric) -> Numeric:
        (body, tail), (below, above) = self.parts, self.weights
        seam = hazard_from(below, log(above))
        in_body, below = hazard <= seam, xp.where(below > LEAST_WEIGHT, below, 1.0)
        left = xp.where(in_body, cdf_of(xp.abs(seam - hazard)), 1.0)
        own = hazard_from(cdf_of(hazard) / below, log(xp.maximum(left / below, TINY)) - hazard)
        return xp.where(
            in_body,
            body.value(xp.where(in_body, own, 1.0)),
            tail.value(xp.where(in_body, 1.0, hazard - seam)),
        )


class Mixed(_Choice):
    """Laws that may overlap, so that a value is a root."""

    knots: Numeric
    """Rising. Between two of them the hazard is smooth."""
    before: Numeric
    after: Numeric
    """The hazard on each side of a knot."""

    @staticmethod
    def of(parts: Sequence[Law], weights: Numeric) -> "Mixed":
        weights = with_slopes(weights)
        starts, ends = (xp.stack([getattr(p, name) for p in parts]) for name in ("start", "end"))
        order = xp.argsort(frozen(starts))
        is_apart = take(starts, order)[1:] > running_maximum(frozen(take(ends, order)))[:-1]
        has_gaps = any(part.has_gaps for part in parts) or may_hold(is_apart)
        common = _common(parts, weights, has_gaps)
        places, still = _points(parts, weights).places, frozen((parts, weights))
        quantiles = [xp.minimum(part.value(_KNOT_HAZARDS), NEVER) for part in still[0]]
        knots = xp.sort(xp.concatenate([places, *quantiles, xp.minimum(ends.max(), NEVER)[None]]))
        rounding = 2 * sum(part.slack for part in parts) + 8 * EPSILON * xp.abs(knots) + TINY
        before, after = _hazard(*still, frozen(xp.stack([knots - rounding, knots])))
        return Mixed(*common, knots, before, running_maximum(after))

    def value(self, hazard: Numeric) -> Numeric:
        knot = count_below(self.after[:-1], hazard)
        last = xp.maximum(knot - 1, 0)
        left, right = take(self.knots, last), take(self.knots, knot)
        low, high = take(self.after, last), take(self.before, knot)
        is_between = (hazard < high) & (knot > 0)

        # The log of the hazard is nearly linear in that of the excess.
        ends = frozen(log(xp.maximum(xp.stack([left, right]) - self.start, TINY)))
        logs = frozen(log(xp.maximum(xp.stack([low, hazard, high]), TINY)))
        share = xp.clip((logs[1] - logs[0]) / xp.maximum(logs[2] - logs[0], TINY), 0.0, 1.0)
        first, final = xp.where(is_between, ends[0], 0.0), xp.where(is_between, ends[1], 0.0)
        args = self, xp.maximum(hazard, TINY), first, final
        bracket = first, final, first + share * (final - first)
        if is_concrete(args):
            root = bracketed_newton(lambda u: _miss_and_slope(u, args), *bracket, _TOLERANCE)
        else:
            root = find_root(_miss, args, *bracket, _TOLERANCE, _miss_and_slope)
        x = self.start + xp.exp(root)
        # Rounding alone can leave the root outside its bracket, so it keeps its own gradient.
        x = x + frozen(xp.clip(x, left, right) - x)
        return xp.where(is_between, x, xp.where(right < NEVER, right, np.inf))


def _miss(log_excess: Numeric, args: Any) -> Numeric:
    law, hazard, *_ = args
    return log(xp.maximum(law.hazard(law.start + xp.exp(log_excess)), TINY)) - log(hazard)


def _miss_and_slope(log_excess: Numeric, args: Any) -> tuple[Numeric, Numeric]:
    """NumPy has no autodiff, so by a difference that stays within the bracket."""
    law, hazard, low, high = args
    step = xp.clip((high - low) / 4, 1e-15, 1e-6)
    step = xp.where(2 * log_excess < low + high, step, -step)
    here, beside = _miss(xp.stack([log_excess, log_excess + step]), (law, hazard[None]))
    return here, (beside - here) / step


def _common(
    parts: Sequence[Law], weights: Numeric, has_gaps: bool
) -> tuple[Numeric, Numeric, Numeric, Trust, bool, bool, tuple[Law, ...], Numeric]:
    """The fields of a `_Choice`."""
    trust = Trust.of_mixture([part.trust for part in parts], weights)
    start = xp.stack([part.start for part in parts]).min()
    end, slack = (xp.stack([getattr(p, name) for p in parts]).max() for name in ("end", "slack"))
    has_atoms = any(part.has_atoms for part in parts)
    return start, end, slack, trust, has_atoms, has_gaps, tuple(parts), weights


def _hazard(parts: Sequence[Law], weights: Numeric, x: Numeric) -> Numeric:
    hazards = [part.hazard(x) for part in parts]
    cdf = sum(weights[k] * cdf_of(hazard) for k, hazard in enumerate(hazards))
    least = frozen(xp.stack(hazards).min(0))
    sf = sum(weights[k] * xp.exp(least - hazard) for k, hazard in enumerate(hazards))
    return hazard_from(xp.asarray(cdf), log(xp.maximum(sf, TINY)) - least)


def _points(parts: Sequence[Law], weights: Numeric) -> Atoms:
    own = (part.points() for part in parts)
    return Atoms.joined(*(Atoms(x, weights[k] * masses) for k, (x, masses) in enumerate(own)))
