"""A law that is all atoms."""

import numpy as np

from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import EXACT
from jaxtail.marginals.laws.law import LEAST_WEIGHT, Law, cum_hazard_from, with_slopes
from jaxtail.numerics.dispatch import count_below, log, padded, take
from jaxtail.numerics.float64 import NEVER, TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, is_differentiated, xp


class DiscreteLaw(Law):
    atoms: Atoms
    """Rising, though not strictly."""
    cum_hazards: Numeric
    """0, and then the cumulative hazard at each value."""

    @staticmethod
    def of(values: Numeric, weights: Numeric) -> "DiscreteLaw":
        """From values in any order, with weights in proportion to their masses."""
        if is_concrete(values, weights):
            values, place = np.unique(values[weights > 0], return_inverse=True)
            weights = padded(np.bincount(place, weights[weights > 0]), 0.0, 1)
            values = padded(values, values[-1], 1)
        else:
            order = xp.argsort(values)
            values, weights = take(values, order), with_slopes(take(weights, order))
        below, above = xp.cumsum(weights), xp.cumsum(weights[::-1])[::-1]
        total, above = above[0], xp.concatenate([above[1:], np.zeros(1)])
        cum_hazards = cum_hazard_from(below / total, log(xp.maximum(above / total, TINY * 1e-7)))
        cum_hazards = xp.concatenate([np.zeros(1), xp.where(above > 0, cum_hazards, NEVER)])
        ends, flags = (values[0], values[-1], np.zeros(())), (True, len(values) > 1)
        return DiscreteLaw(*ends, EXACT, *flags, Atoms(values, weights / total), cum_hazards)

    @staticmethod
    def at(value: Real) -> "DiscreteLaw":
        return DiscreteLaw.of(xp.reshape(value, 1), np.ones(1))

    def cum_hazard(self, x: Numeric) -> Numeric:
        return take(self.cum_hazards, count_below(self.atoms.places, x, or_equal=True))

    def value(self, cum_hazard: Numeric) -> Numeric:
        return take(self.atoms.places, count_below(self.cum_hazards[1:-1], cum_hazard))

    def has_unseen_slope(self) -> Numeric | bool:
        if is_concrete(self.atoms.masses):
            return False
        return (self.atoms.masses.min() < 2 * LEAST_WEIGHT) & is_differentiated(self.atoms.masses)

    def points(self) -> Atoms:
        return self.atoms
