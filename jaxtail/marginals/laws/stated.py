"""A user's survival function that jumps at the points which it states.

Taking the jumps out of its hazard leaves a continuous law, which is tabulated as any other is.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtail.formulas.formula import Formula
from jaxtail.formulas.hazard import HazardTable
from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.laws.continuous import Continuous
from jaxtail.marginals.laws.law import Law, within
from jaxtail.marginals.tabulated import FormulaLaw, support_of
from jaxtail.numerics.arguments import finite_vector
from jaxtail.numerics.either import cdf_of, count_below, log, take
from jaxtail.numerics.float64 import NEVER
from jaxtail.numerics.tracing import (
    Numeric,
    frozen,
    is_concrete,
    may_hold,
    running_maximum,
    to_host,
    xp,
)

_LEAST_JUMP = 1e-10
"""In the hazard. Anything less is the rounding of a kink."""


class Stated(Law):
    smooth: Continuous
    places: Numeric
    """Rising."""
    added: Numeric
    """The jumps of the hazard so far: 0, and then at each place."""
    after: Numeric
    """The hazard at each place."""

    @staticmethod
    def of(sf: Formula, stated: Any) -> "Stated":
        places = finite_vector("atoms_and_kinks", stated)
        places = np.unique(places) if is_concrete(places) else jnp.sort(places)
        origin, margin = xp.minimum(places[0], 0.0), frozen(1e-14 * xp.abs(places) + 1e-280)
        jumps = _jumps(sf, places, margin, origin)
        added = xp.minimum(xp.concatenate([np.zeros(1), xp.cumsum(jumps)]), NEVER)
        end = xp.where(jumps < NEVER, np.inf, places).min()
        # A table takes x by its logarithm, which rounds more.
        smooth = _without_jumps(sf, places, 100 * margin, jumps, origin, end)

        start = xp.minimum(xp.where(jumps > 0, places, np.inf).min(), smooth.start)
        after = running_maximum(frozen(xp.minimum(smooth.hazard(places) + added[1:], NEVER)))
        trust = smooth.trust.between(0.0, smooth.hazard(end))
        common = start, xp.minimum(end, smooth.end), np.zeros(()), trust, may_hold(jumps > 0), True
        return Stated(*common, smooth, places, added, after)

    def hazard(self, x: Numeric) -> Numeric:
        added = take(self.added, count_below(self.places, x, or_equal=True))
        return xp.minimum(self.smooth.hazard(x) + added, NEVER)

    def value(self, hazard: Numeric) -> Numeric:
        passed = count_below(self.after, hazard)
        edges = xp.concatenate([np.full(1, -np.inf), self.places, np.full(1, np.inf)])
        x = self.smooth.value(hazard - take(self.added, passed))
        return within(x, take(edges, passed), take(edges, passed + 1))

    def points(self) -> Atoms:
        before = self.smooth.hazard(self.places) + self.added[:-1]
        own = Atoms(self.places, xp.exp(-before) * cdf_of(xp.diff(self.added)))
        places, masses = Atoms.joined(own, self.smooth.points())
        return Atoms(within(places, self.start, self.end), masses)


def _jumps(sf: Formula, places: Numeric, margin: Numeric, origin: Numeric) -> Numeric:
    """Of the hazard, from values beside each place, since `sf` may take either side at it."""
    before, after = to_host(sf(xp.stack([xp.maximum(places - margin, origin), places + margin])))
    before = xp.where(places > origin, before, 1.0)
    is_wrong = ~((after >= 0) & (after <= before + 1e-9) & (before <= 1 + 1e-9))
    if is_concrete(is_wrong) and is_wrong.any():
        at = np.argmax(is_wrong)
        raise ValueError(
            f"sf is no survival function: at x = {places[at]:.6g} it goes from {before[at]:.6g} "
            f"to {after[at]:.6g}. Pass P(X > x), which falls from 1 to 0."
        )
    goes_on = after > 0
    jumps = log(xp.where(goes_on, before, 1.0) / xp.where(goes_on, after, 1.0))
    # A tail that has faded to nothing by itself is ended by its table.
    at_end = xp.where(before > _LEAST_JUMP * _further_back(sf, places, origin), NEVER, 0.0)
    return xp.where(goes_on, xp.where(jumps > _LEAST_JUMP, jumps, 0.0), at_end)


def _further_back(sf: Formula, places: Numeric, origin: Numeric) -> Numeric:
    """`sf` a hundredth of the way back to the origin."""
    return to_host(frozen(sf(places - 0.01 * (places - origin))))


def _without_jumps(
    sf: Formula, places: Numeric, margin: Numeric, jumps: Numeric, origin: Numeric, end: Numeric
) -> Continuous:
    """It goes on past an atom at the `end`, with a tail that is never read."""
    finite_jumps = xp.where(jumps < NEVER, jumps, 0.0)
    last = xp.where(jumps < NEVER, 1e305, places - margin).min()
    unit = frozen(xp.where((end > origin) & (end < np.inf), end - origin, 1.0))

    def smooth_sf(excess: Numeric) -> Numeric:
        x = origin + excess
        is_passed = x >= places
        clear = jnp.where(is_passed, places + margin, -1e305).max()
        added = jnp.where(is_passed & (places < last), finite_jumps, 0.0).sum()
        ahead = jnp.minimum(jnp.where(is_passed, 1e305, places - margin).min(), last)
        inside = jnp.minimum(jnp.maximum(x, clear), ahead)
        tail = jnp.where(inside < origin, 1.0, sf(jnp.maximum(inside, origin)))
        return tail * jnp.exp(added - jnp.maximum(x - last, 0.0) / unit)

    formula = Formula(smooth_sf, "sf")
    lower, log_width = support_of(formula)
    law = FormulaLaw.of_table(HazardTable.of(formula, lower, log_width), lower, log_width)
    return dataclasses.replace(law, start=origin + law.start, end=origin + law.end)
