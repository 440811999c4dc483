"""How far a risk's tables can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.formulas.hazard import DEPTHS, HazardTable
from jaxtail.numerics.tracing import Numeric, Real, frozen, to_host, xp

LARGEST_ERROR = 1e-3
"""A result is refused if the tables may have moved it by more than this share."""

_BREAKS = 64
_UNDERFLOW = 690.0
_NEXT_DEPTHS = np.append(DEPTHS[1:], np.inf)


class Trust(NamedTuple):
    errors: Numeric
    """The relative error of P(X > x), from each of `DEPTHS` to the next."""
    depth: Numeric
    """The hazard at which the tables stop."""
    sliver: Numeric
    """How far beyond them the risk is known to end; infinite if it is not known to."""
    breaks: Numeric
    """Excesses at which the tail has a kink, for quadratures to place edges at. The rest are 1,
    where a kink would fall on an edge of every mesh and so go unnoticed."""

    @staticmethod
    def of(hazard: HazardTable) -> "Trust":
        axis, table, errors = to_host(frozen(hazard))
        depth = table.depths[1]
        depth = xp.logaddexp(0.0, depth)
        widths = xp.diff(table.knots)
        widths = xp.where(widths > 0, widths, np.inf)
        # A break lies in a run of eight panels that is narrower than those on both sides.
        is_narrowest = (2 * widths < xp.roll(widths, 1)) & (2 * widths < xp.roll(widths, -8))
        is_narrowest &= (widths < 2 * xp.roll(widths, -7)) & (widths < 1e-5)
        narrowest = xp.argsort(xp.where(is_narrowest, widths, np.inf))[:_BREAKS]
        breaks = xp.where(is_narrowest[narrowest], xp.exp(axis.log_t(table.knots[narrowest])), 1.0)
        if axis.log_end is None:
            return Trust(errors, depth, np.array(np.inf), breaks)

        # A formula such as 1 - cdf gives 0 where its digits run out, though the risk goes on. Its
        # table stops in noise well short of that point, and one of a true end runs right up to it.
        median = xp.interp(np.log(np.log(2)), table.heights, table.knots)
        sliver, upper_half = (
            xp.exp(axis.log_end - xp.logaddexp(0.0, x - axis.log_end))
            for x in (table.table.high, median)
        )
        ran_out = (depth < 600) & (table.table.high < axis.reach(exact=False) - 1)
        ends = (axis.log_end < np.inf) & ~(ran_out & (sliver > 0.01 * upper_half))
        return Trust(errors, depth, xp.where(ends, sliver, np.inf), breaks)

    @staticmethod
    def least_of(trusts: Sequence["Trust"]) -> "Trust":
        """For a choice among laws, each of which has been made `deeper_by` its rarity."""
        errors, depths, slivers, _ = (xp.stack(part) for part in zip(*trusts, strict=True))
        stops = xp.where(slivers == np.inf, depths, np.inf).min()
        sliver = xp.where(slivers < np.inf, slivers, -np.inf).max()
        all_end = (stops == np.inf) & (sliver > -np.inf)
        depth, sliver = xp.where(all_end, depths.min(), stops), xp.where(all_end, sliver, np.inf)
        return Trust(errors.max(0), depth, sliver, EXACT.breaks)

    def gives_out(self, hazard: Numeric) -> Numeric:
        """Whether a hazard is past the tables, though float64 could hold its probability."""
        return (hazard > self.depth) & (self.sliver == np.inf) & (self.depth < _UNDERFLOW)

    def unbroken(self) -> "Trust":
        return self._replace(breaks=EXACT.breaks)

    def scaled(self, factor: Real) -> "Trust":
        """For the risk times this."""
        factor = frozen(factor)
        return self._replace(sliver=factor * self.sliver, breaks=factor * self.breaks)

    def no_deeper_than(self, hazard: Real) -> "Trust":
        return self._replace(depth=xp.asarray(xp.minimum(self.depth, hazard)))

    def between(self, low: Real, high: Real) -> "Trust":
        """For a law that reads the tables between these hazards alone."""
        low, high = frozen((low, high))
        errors = xp.where((low < _NEXT_DEPTHS) & (high >= DEPTHS), self.errors, 0.0)
        stays_inside = high < self.depth - 1
        depth, sliver = (xp.where(stays_inside, np.inf, x) for x in (self.depth, self.sliver))
        return Trust(errors, depth, sliver, self.breaks)

    def deeper_by(self, hazard: Real) -> "Trust":
        """For a law whose probabilities are these times exp(-hazard), which may be above 1."""
        hazard = frozen(hazard)
        starts, ends = DEPTHS + hazard, _NEXT_DEPTHS + hazard
        errors, ends = self.errors * xp.exp(xp.clip(-ends, 0.0, 600.0)), xp.maximum(ends, 0.5)
        meets = (starts[None] < _NEXT_DEPTHS[:, None]) & (ends[None] > DEPTHS[:, None])
        errors = xp.where(meets, errors[None], 0.0).max(1)
        return self._replace(errors=errors, depth=xp.asarray(self.depth + hazard))


def by_depth(tails: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`Trust.errors`, from those on the stretches between these falling tails."""
    hazards = np.maximum.accumulate(-np.log(np.clip(tails, 1e-300, 1.0)))
    ranges = np.searchsorted(DEPTHS, hazards, "right") - 1
    meets = ((ranges[:-1] <= k) & (k <= ranges[1:]) for k in range(len(DEPTHS)))
    return np.array([errors[chosen].max(initial=0.0) for chosen in meets])


EXACT = Trust(np.zeros(len(DEPTHS)), np.array(np.inf), np.array(np.inf), np.zeros(_BREAKS))
