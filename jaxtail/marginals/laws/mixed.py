"""One of several laws, chosen at random."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.interpolated import InterpolatedLaw
from jaxtail.marginals.laws.law import LEAST_WEIGHT, Law, cum_hazard_from, with_slopes
from jaxtail.numerics.dispatch import cdf_of, count_below, log, take
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.roots import bracketed_newton, find_root
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    is_differentiated,
    may_hold,
    running_maximum,
    stop_gradient,
    xp,
)

_KNOT_CUM_HAZARDS = np.logaddexp(0.0, 2 * np.sinh(np.linspace(-6.5, 6.55, 384)))
_TOLERANCE = 1e-7
_FAR_CUM_HAZARD = 15.0


class _Choice(Law):
    parts: tuple[Law, ...]
    weights: Numeric

    def cum_hazard(self, x: Numeric) -> Numeric:
        return _cum_hazard(self.parts, self.weights, x)

    def points(self) -> Atoms:
        return _points(self.parts, self.weights)

    def has_unseen_slope(self) -> Numeric | bool:
        is_unseen = xp.stack([part.has_unseen_slope() for part in self.parts]).any()
        if is_concrete(self.weights) or not may_hold(is_empty := self.weights <= LEAST_WEIGHT):
            return is_unseen
        constant = stop_gradient(self)
        low, median, high = constant.value(np.array([1e-6, np.log(2), _FAR_CUM_HAZARD]))
        ends = xp.stack([low - 0.01 * (median - low), high])
        below, above = xp.stack([part.cum_hazard(ends) for part in constant.parts], 1)
        is_apart = (below > 0.01) | (above < _FAR_CUM_HAZARD - 5) | self.has_gaps
        return is_unseen | ((is_empty & is_apart).any() & is_differentiated(self.weights))


class SplicedLaw(_Choice):
    """Two laws, of which the first ends no later than the second starts."""

    @staticmethod
    def of(body: Law, tail: Law, weights: Numeric) -> "SplicedLaw":
        has_gaps = body.has_gaps or tail.has_gaps or may_hold(body.end < tail.start)
        return SplicedLaw(*_common((body, tail), with_slopes(weights), has_gaps))

    def value(self, cum_hazard: Numeric) -> Numeric:
        (body, tail), (below, above) = self.parts, self.weights
        seam = cum_hazard_from(below, log(above))
        in_body, below = cum_hazard <= seam, xp.where(below > LEAST_WEIGHT, below, 1.0)
        left = xp.where(in_body, cdf_of(xp.abs(seam - cum_hazard)), 1.0)
        own = cum_hazard_from(
            cdf_of(cum_hazard) / below, log(xp.maximum(left / below, TINY)) - cum_hazard
        )
        return xp.where(
            in_body,
            body.value(xp.where(in_body, own, 1.0)),
            tail.value(xp.where(in_body, 1.0, cum_hazard - seam)),
        )


class MixedLaw(_Choice):
    """Laws that may overlap, so that a value is a root."""

    knots: Numeric
    """Rising. Between two of them the cumulative hazard is smooth."""
    before: Numeric
    after: Numeric
    """The cumulative hazard on each side of a knot."""

    @staticmethod
    def of(parts: Sequence[Law], weights: Numeric) -> "MixedLaw":
        weights = with_slopes(weights)
        starts, ends = (xp.stack([getattr(p, name) for p in parts]) for name in ("start", "end"))
        order = xp.argsort(stop_gradient(starts))
        is_apart = take(starts, order)[1:] > running_maximum(stop_gradient(take(ends, order)))[:-1]
        has_gaps = any(part.has_gaps for part in parts) or may_hold(is_apart)
        common = _common(parts, weights, has_gaps)
        places, constant = _points(parts, weights).places, stop_gradient((parts, weights))
        quantiles = [xp.minimum(part.value(_KNOT_CUM_HAZARDS), NEVER) for part in constant[0]]
        # A root within one of a table's polynomials takes few steps, however rough the table is.
        edges = [part.edges for part in constant[0] if isinstance(part, InterpolatedLaw)]
        last = xp.minimum(ends.max(), NEVER)[None]
        knots = xp.sort(xp.concatenate([places, *quantiles, *edges, last]))
        rounding = (
            2 * sum(part.tie_tolerance for part in parts) + 8 * EPSILON * xp.abs(knots) + TINY
        )
        before, after = _cum_hazard(*constant, stop_gradient(xp.stack([knots - rounding, knots])))
        return MixedLaw(*common, knots, before, running_maximum(after))

    def value(self, cum_hazard: Numeric) -> Numeric:
        knot = count_below(self.after[:-1], cum_hazard)
        last = xp.maximum(knot - 1, 0)
        left, right = take(self.knots, last), take(self.knots, knot)
        low, high = take(self.after, last), take(self.before, knot)
        is_between = (cum_hazard < high) & (knot > 0)

        # The log of the cumulative hazard is nearly linear in that of the shifted loss.
        ends = stop_gradient(log(xp.maximum(xp.stack([left, right]) - self.start, TINY)))
        logs = stop_gradient(log(xp.maximum(xp.stack([low, cum_hazard, high]), TINY)))
        share = xp.clip((logs[1] - logs[0]) / xp.maximum(logs[2] - logs[0], TINY), 0.0, 1.0)
        first, final = xp.where(is_between, ends[0], 0.0), xp.where(is_between, ends[1], 0.0)
        args = self, xp.maximum(cum_hazard, TINY), first, final
        bracket = first, final, first + share * (final - first)
        if is_concrete(args):
            root = bracketed_newton(lambda u: _miss_and_slope(u, args), *bracket, _TOLERANCE)
        else:
            root = find_root(_miss, args, *bracket, _TOLERANCE, _miss_and_slope)
        x = self.start + xp.exp(root)
        # Rounding alone can leave the root outside its bracket, so it keeps its own gradient.
        x = x + stop_gradient(xp.clip(x, left, right) - x)
        return xp.where(is_between, x, xp.where(right < NEVER, right, np.inf))


def _miss(log_shifted_loss: Numeric, args: Any) -> Numeric:
    law, cum_hazard, *_ = args
    return log(xp.maximum(law.cum_hazard(law.start + xp.exp(log_shifted_loss)), TINY)) - log(
        cum_hazard
    )


def _miss_and_slope(log_shifted_loss: Numeric, args: Any) -> tuple[Numeric, Numeric]:
    """NumPy has no autodiff, so by a difference that stays within the bracket."""
    law, cum_hazard, low, high = args
    step = xp.clip((high - low) / 4, 1e-15, 1e-6)
    step = xp.where(2 * log_shifted_loss < low + high, step, -step)
    here, beside = _miss(
        xp.stack([log_shifted_loss, log_shifted_loss + step]), (law, cum_hazard[None])
    )
    return here, (beside - here) / step


def _common(
    parts: Sequence[Law], weights: Numeric, has_gaps: bool
) -> tuple[Numeric, Numeric, Numeric, ErrorBounds, bool, bool, tuple[Law, ...], Numeric]:
    """The fields of a `_Choice`."""
    error_bounds = ErrorBounds.of_mixture([part.error_bounds for part in parts], weights)
    start = xp.stack([part.start for part in parts]).min()
    end, tie_tolerance = (
        xp.stack([getattr(p, name) for p in parts]).max() for name in ("end", "tie_tolerance")
    )
    has_atoms = any(part.has_atoms for part in parts)
    return start, end, tie_tolerance, error_bounds, has_atoms, has_gaps, tuple(parts), weights


def _cum_hazard(parts: Sequence[Law], weights: Numeric, x: Numeric) -> Numeric:
    cum_hazards = [part.cum_hazard(x) for part in parts]
    cdf = sum(weights[k] * cdf_of(cum_hazard) for k, cum_hazard in enumerate(cum_hazards))
    least = stop_gradient(xp.stack(cum_hazards).min(0))
    sf = sum(weights[k] * xp.exp(least - cum_hazard) for k, cum_hazard in enumerate(cum_hazards))
    return cum_hazard_from(xp.asarray(cdf), log(xp.maximum(sf, TINY)) - least)


def _points(parts: Sequence[Law], weights: Numeric) -> Atoms:
    own = (part.points() for part in parts)
    return Atoms.joined(*(Atoms(x, weights[k] * masses) for k, (x, masses) in enumerate(own)))
