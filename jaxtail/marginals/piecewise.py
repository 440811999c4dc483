"""A continuous, non-decreasing, piecewise linear function of a risk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law, within
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.dispatch import cdf_of, count_below, take
from jaxtail.numerics.float64 import EPSILON, NEVER
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    is_differentiated,
    may_hold,
    stop_gradient,
    xp,
)

_FAR = 1e270
"""What stands for an infinite argument. An infinite knot is ten billion times further."""
_LEAST_SLOPE = 1e-8
"""What a slope of 0 counts as while it is differentiated, since an atom could not spread."""


class PiecewiseLinear(NamedTuple):
    """It is 0 at 0."""

    knots: Any
    """Rising from 0."""
    values: Any
    slopes: Any
    """Below the first knot, and then beyond each."""

    def __call__(self, x: Real) -> Any:
        x = within(x, -_FAR, _FAR)
        piece = count_below(self.knots, x)
        last = xp.maximum(piece - 1, 0)
        y = take(self.values, last) + take(self.slopes, piece) * (x - take(self.knots, last))
        return xp.where(y > 1e-20 * _FAR, np.inf, y)

    def slope_at(self, x: Real) -> Any:
        return take(self.slopes, count_below(self.knots, x))

    def steepest(self) -> tuple[Any, Any]:
        """Its greatest slope, and the knot at which that starts. Rounding makes no piece."""
        knots, slopes = self.knots, self.slopes[1:]
        slopes = xp.where(xp.diff(knots, append=np.inf) > 1e-12 * knots, slopes, 0.0)
        return xp.maximum(slopes.max(), self.slopes[0]), knots[xp.argmax(slopes)]

    def inverse(self, y: Real) -> Any:
        """The greatest x at which it is at most y, which may be infinite."""
        piece = count_below(self.values, y, or_equal=True)
        last, slope = xp.maximum(piece - 1, 0), take(self.slopes, piece)
        rise = within(y, -_FAR, _FAR) - take(self.values, last)
        x = take(self.knots, last) + rise / xp.where(slope > 0, slope, 1.0)
        return xp.where((slope > 0) & (x < _FAR), x, xp.where(piece > 0, np.inf, -np.inf))


class Layers(NamedTuple):
    """`proportion` times x, plus the sum of share * min((x - attachment)+, limit)."""

    attachments: Any
    limits: Any
    shares: Any
    proportion: Real = 0.0

    @staticmethod
    def proportional(proportion: Real) -> "Layers":
        return Layers(np.zeros(0), np.zeros(0), np.zeros(0), proportion)

    @staticmethod
    def joined(*parts: "Layers") -> "Layers":
        *columns, proportions = zip(Layers.proportional(0.0), *parts, strict=True)
        arrays = (xp.concatenate([xp.ravel(x) for x in column]) for column in columns)
        return Layers(*arrays)._replace(proportion=sum(proportions))

    def taken_from(self, proportion: Real) -> "Layers":
        """That times x, less these."""
        return self._replace(shares=-self.shares, proportion=proportion - self.proportion)

    def function(self, may_spread: bool = False) -> PiecewiseLinear:
        """If the shares are differentiated, or `may_spread`, no piece within a layer is flat."""
        build = Layers._function if is_concrete(self) else compiled(STEP)(Layers._function)
        return build(self, may_spread)

    def _function(self, may_spread: bool) -> PiecewiseLinear:
        attachments, limits, shares, proportion = Layers.joined(self)
        tops = attachments + xp.minimum(limits, 1e10 * _FAR)
        knots = xp.concatenate([np.zeros(1), tops, attachments])
        order = xp.argsort(stop_gradient(knots), stable=True)

        def by_piece(steps: Any) -> Any:
            changes = take(xp.concatenate([np.zeros(1), -steps, steps]), order)
            return xp.concatenate([np.zeros(1), xp.cumsum(changes)])

        knots, slopes = take(knots, order), proportion + by_piece(shares)
        is_flat = xp.abs(slopes) < 1e-12
        slopes = slopes - xp.where(is_flat, stop_gradient(slopes), 0.0)
        if not is_concrete(shares):
            is_covered = by_piece(np.ones(len(shares))) > 0
            spreads = is_flat & is_covered & (may_spread or is_differentiated(shares))
            slopes += xp.where(spreads, _LEAST_SLOPE, 0.0)
        rises = xp.concatenate([np.zeros(1), slopes[1:-1] * xp.diff(knots)])
        return PiecewiseLinear(knots, xp.cumsum(rises), slopes)


class Mapped(ComposedMarginal):
    """function(risk)."""

    risk: AbstractMarginal
    function: PiecewiseLinear

    def _build_law(self) -> Law:
        return MappedLaw.of(self.risk._law(), self.function)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]


class MappedLaw(Law):
    """It has an atom wherever the function is flat."""

    inner: Law
    function: PiecewiseLinear
    masses: Numeric
    """The probability of each piece that is flat, and 0 for the others."""

    @staticmethod
    def of(inner: Law, function: PiecewiseLinear) -> "MappedLaw":
        start, end = function(xp.stack([inner.start, inner.end]))
        knots = xp.where(function.knots < _FAR, function.knots, np.inf)
        cum_hazards = inner.cum_hazard(inner.above_ties(knots))
        tails = xp.append(xp.exp(-cum_hazards), 0.0)
        masses = xp.concatenate([cdf_of(cum_hazards[:1]), tails[:-1] - tails[1:]])
        masses = xp.where(function.slopes > 0, 0.0, masses)

        known, errors = stop_gradient(function), inner.error_bounds
        last = xp.where(known.values >= stop_gradient(end), cum_hazards, NEVER).min()
        errors = errors.between(0.0, last)
        if not (local := errors.local).is_empty:
            low, high = known(local.low), known(local.high)
            local = local._replace(low=low, high=high, width=xp.minimum(local.width, high - low))
            errors = errors._replace(local=local.only(low < high))
        largest = xp.where(known.knots < xp.minimum(inner.end, _FAR), known.knots, 0.0).max()
        # Subtracting a knot rounds an atom of the inner law.
        rounding = 8 * EPSILON * stop_gradient(largest) * float(inner.has_atoms)
        common = start, end, inner.tie_tolerance + rounding, errors
        has_atoms = inner.has_atoms or may_hold(masses > 0)
        return MappedLaw(*common, has_atoms, inner.has_gaps, inner, function, masses)

    def cum_hazard(self, x: Numeric) -> Numeric:
        # Undoing the function rounds, which must not leave x short of its own atom.
        x = x + stop_gradient(4 * EPSILON * xp.minimum(xp.abs(x), _FAR))
        is_inside = (x >= self.start) & (x < self.end)
        loss = xp.where(is_inside, self.function.inverse(x), self.inner.start)
        cum_hazard = self.inner.cum_hazard(self.inner.above_ties(loss))
        return xp.where(is_inside, cum_hazard, xp.where(x < self.start, 0.0, NEVER))

    def value(self, cum_hazard: Numeric) -> Numeric:
        return self.function(self.inner.value(cum_hazard))

    def has_unseen_slope(self) -> Numeric | bool:
        return self.inner.has_unseen_slope()

    def points(self) -> Atoms:
        function, (places, masses) = self.function, self.inner.points()
        piece = count_below(self.inner.above_ties(function.knots), places)
        parts = [
            Atoms(function(places), xp.where(take(function.slopes, piece) > 0, masses, 0.0)),
            Atoms(xp.concatenate([function.values[:1], function.values]), self.masses),
        ]
        if not is_concrete(function):
            parts.append(self._within_pieces())
        places, masses = Atoms.joined(*parts)
        is_reached = (places <= self.end) & (places < 1e-20 * _FAR)
        return Atoms(xp.where(is_reached & (places >= self.start), places, self.start), masses)

    def _within_pieces(self) -> Atoms:
        """Points at which a quadrature must break to resolve a piece that has `_LEAST_SLOPE`."""
        function = stop_gradient(self.function)
        knots, widths = function.knots[:-1], xp.diff(function.knots)
        widths = xp.where(widths < _FAR, widths, 4096 * knots)
        x = knots[:, None] + widths[:, None] * np.geomspace(2.0**-14, 0.6, 12)[None]
        return Atoms(function(x.ravel()), np.zeros(x.size))
