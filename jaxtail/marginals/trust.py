"""How far a risk's tables can be trusted."""

from typing import NamedTuple

import numpy as np

from jaxtail.formulas.hazard import DEPTHS, HazardTable
from jaxtail.numerics.tracing import Numeric, frozen, to_host, xp

_BREAKS = 64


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


EXACT = Trust(np.zeros(len(DEPTHS)), np.array(np.inf), np.array(np.inf), np.zeros(_BREAKS))
