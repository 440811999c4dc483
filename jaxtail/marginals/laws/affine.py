"""A law that is scaled and shifted."""

import dataclasses

import numpy as np

from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.continuous import ClosedFormLaw, ContinuousLaw, ScaledLaw
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.float64 import EPSILON
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, xp


def affine_law(law: Law, scale: Real | None, loc: Real) -> Law:
    """That of scale * X + loc. A family's law stays one that stacks with the rest of it."""
    factor = 1.0 if scale is None else scale
    start, error_bounds = factor * law.start + loc, law.error_bounds.scaled(factor, -loc / factor)
    if isinstance(law, ContinuousLaw) and scale is None:
        end = start + law.width
        return dataclasses.replace(law, start=start, end=end, error_bounds=error_bounds)
    if isinstance(law, ClosedFormLaw | ScaledLaw):
        width, kinks = times(factor, law.width), stop_gradient(factor) * law.kinks
        return ScaledLaw.of(start, width, error_bounds, kinks, law.for_kernels(), factor)
    tie_tolerance = stop_gradient(factor * law.tie_tolerance + 8 * EPSILON * xp.abs(loc))
    common = start, times(factor, law.end) + loc, tie_tolerance, error_bounds
    own = xp.asarray(factor, float), xp.asarray(loc, float)
    return AffineLaw(*common, law.has_atoms, law.has_gaps, law, *own)


def times(scale: Real, x: Real) -> Numeric:
    """The product, where an infinite x would give the scale a gradient of NaN."""
    is_finite = xp.abs(x) < np.inf
    return xp.where(is_finite, scale * xp.where(is_finite, x, 0.0), x)


class AffineLaw(Law):
    inner: Law
    scale: Numeric
    loc: Numeric

    def cum_hazard(self, x: Numeric) -> Numeric:
        if self.has_atoms:
            # Undoing the map rounds, which must not leave x short of its own atom.
            size = xp.minimum(xp.abs(x), 1e300) + xp.abs(self.loc)
            x = x + stop_gradient(2 * EPSILON * size)
        return self.inner.cum_hazard(times(1 / self.scale, x - self.loc))

    def value(self, cum_hazard: Numeric) -> Numeric:
        return times(self.scale, self.inner.value(cum_hazard)) + self.loc

    def has_unseen_slope(self) -> Numeric | bool:
        return self.inner.has_unseen_slope()

    def points(self) -> Atoms:
        places, masses = self.inner.points()
        return Atoms(self.scale * places + self.loc, masses)
