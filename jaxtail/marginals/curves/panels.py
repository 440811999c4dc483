"""A curve as polynomials, both ways, in the logit of the cdf against a stretched x."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxtail.numerics.compiling import held
from jaxtail.numerics.either import cdf_of, count_below, log, log1p, take
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.table import LOG_RANGE
from jaxtail.numerics.tracing import Numeric, xp

TERMS = 8


class Stretch(eqx.Module):
    """A map from the support onto the whole line, which straightens the powers at its ends."""

    lower: Numeric
    upper: Numeric
    has_upper: bool = eqx.field(static=True)

    def place(self, x: Numeric) -> Numeric:
        return log(x - self.lower) - (log(self.upper - x) if self.has_upper else 0.0)

    def x(self, place: Numeric) -> Numeric:
        if not self.has_upper:
            return self.lower + xp.exp(place)
        odds = xp.exp(xp.where(place < 0, place, -place))
        distance = (self.upper - self.lower) * (odds / (1 + odds))
        return xp.where(place < 0, self.lower + distance, self.upper - distance)


class Panels(NamedTuple):
    """It stands in for a marginal in kernels."""

    stretch: Stretch
    edges: Numeric
    """The x at which each panel starts, and then that at which the last one ends."""
    places: Numeric
    """The same, stretched."""
    bottoms: Numeric
    tops: Numeric
    """Each panel's logit at its two ends."""
    forward: Numeric
    backward: Numeric
    """By panel and power, flattened. Each takes one side of a panel's box, from -1/2 to 1/2, to
    the other."""

    def _hazard(self, excess: Numeric) -> Numeric:
        first, last, stretch = self.edges[0], self.edges[-1], self.stretch
        x = stretch.lower + excess
        inside = xp.where(x < first, first, xp.where(x > last, last, x))
        panel = count_below(self.edges[1:-1], inside, or_equal=True)
        left, right = take(self.places, panel), take(self.places, panel + 1)
        share = through(self.forward, panel, stretch.place(inside) - left, right - left)
        logit = take(self.bottoms, panel) * (1 - share) + take(self.tops, panel) * share
        hazard = xp.where(logit > 0, logit, 0.0) + log1p(xp.exp(xp.where(logit > 0, -logit, logit)))
        hazard = xp.where(x < first, 0.0, hazard)
        if stretch.has_upper:
            return xp.where(x < stretch.upper, hazard, np.inf)
        return xp.where(x > last, LOG_RANGE, hazard)

    def _excess(self, hazard: Numeric) -> Numeric:
        logit, stretch = held(hazard + log(xp.maximum(cdf_of(hazard), TINY))), self.stretch
        panel = count_below(self.tops[:-1], logit - 1e-13)
        bottom, top = take(self.bottoms, panel), take(self.tops, panel)
        share = through(self.backward, panel, logit - bottom, top - bottom)
        x = stretch.x(take(self.places, panel) * (1 - share) + take(self.places, panel + 1) * share)
        x = xp.where(logit <= bottom, take(self.edges, panel), x)
        x = xp.where(logit >= top, take(self.edges, panel + 1), x)
        if stretch.has_upper:
            x = xp.where(logit > self.tops[-1] + 1e-13, stretch.upper, x)
        return x - stretch.lower


def through(powers: Numeric, panel: Numeric, distance: Numeric, size: Numeric) -> Numeric:
    """From a distance along one side of a panel's box to a share of the other side."""
    share = distance / xp.where(size > 0, size, 1.0)
    place = held(xp.where(share < 0, 0.0, xp.where(share > 1, 1.0, share)) - 0.5)
    value = take(powers, panel * TERMS + (TERMS - 1))
    for power in range(TERMS - 2, -1, -1):
        value = value * place + take(powers, panel * TERMS + power)
    return held(value + 0.5)
