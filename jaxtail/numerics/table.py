"""Piecewise-polynomial tables on an adaptive mesh."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.either import take
from jaxtail.numerics.float64 import LOG_RANGE
from jaxtail.numerics.mesh import NODES, REACH, TOLERANCE, UNIT_NODES, Locator, UnevenMesh
from jaxtail.numerics.roots import find_root
from jaxtail.numerics.tracing import Numeric, Real, frozen, running_maximum, xp

_TO_POWERS = np.linalg.inv(np.vander(UNIT_NODES, increasing=True)).T
_TO_LAST_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * UNIT_NODES, NODES - 1))[
    -1
]
_NOISE = 1e-4

BULK = 15.0
"""Within this logit of the median, a rough panel is never taken for the end of the table."""


def panel_error(values: Numeric) -> Numeric:
    """A bound on each panel's interpolation error; 1 where a value is not finite."""
    error = xp.abs(values @ _TO_LAST_CHEBYSHEV)
    return xp.where(error < 1.0, error, 1.0)


def seam_error(values: Numeric) -> Numeric:
    """How far each panel is from meeting its neighbours, which shows a break beside its edge."""
    ends = interpolate(values, np.array([-0.5, 0.5]))
    seams = xp.abs(ends[1:, 0] - ends[:-1, 1])
    seams = xp.pad(xp.where(xp.isfinite(seams) & (seams > 10 * TOLERANCE), seams, 0.0), 1)
    return xp.minimum(xp.maximum(seams[:-1], seams[1:]), 1.0)


def interpolate(values: Numeric, places: np.ndarray) -> Numeric:
    """Each panel's polynomial at the same places, from -1/2 to 1/2."""
    return values @ (_TO_POWERS @ np.vander(places, NODES, increasing=True).T)


class Table(NamedTuple):
    """A piecewise polynomial of x, which is constant outside [low, high]."""

    locator: Locator | UnevenMesh
    powers: Numeric
    """By panel and power of the place in it, flattened."""
    low: Numeric
    high: Numeric

    @staticmethod
    def through(mesh: Any, values: Numeric, low: Numeric, high: Numeric) -> "Table":
        """The table through `values` at the mesh's nodes. They must be finite in [low, high]."""
        values = xp.where(xp.isfinite(values), values, 0.0)
        # Taking out one value first keeps the rounding relative to the panel's own range.
        powers = (values - values[:, :1]) @ _TO_POWERS + values[:, :1] * np.eye(NODES)[:1]
        return Table(mesh.locator(), powers.reshape(-1), low, high)

    def __call__(self, x: Numeric, skip: Numeric | None = None) -> Array:
        """Where `powers` holds several functions, it passes over the first `skip` panels."""
        inside = xp.where(x < self.low, self.low, xp.where(x > self.high, self.high, x))
        panel, place = self.locator.locate(inside)
        return polynomial_at(self.powers, panel if skip is None else panel + skip, place)


def polynomial_at(powers: Numeric, panel: Numeric, place: Numeric) -> Array:
    """By Horner's rule, from coefficients that are laid out as `Table.powers` are."""
    value = take(powers, panel * NODES + (NODES - 1))
    for power in range(NODES - 2, -1, -1):
        value = value * place + take(powers, panel * NODES + power)
    return value


class RisingTable(NamedTuple):
    """A table of a non-decreasing function, which can be inverted."""

    table: Table
    knots: Numeric
    heights: Numeric
    depths: Numeric
    """-log of the probability that lies beyond each end of the table."""

    def __call__(self, x: Numeric) -> Array:
        return self.table(x)

    def solve(self, target: Numeric) -> Array:
        """The x at which the function is `target`, or the nearer end of the table."""
        panel = jnp.searchsorted(self.heights[1:-1], target, side="right")
        low, high = take(self.knots, panel), take(self.knots, panel + 1)
        below, above = take(self.heights, panel), take(self.heights, panel + 1)
        share = jnp.clip((target - below) / jnp.maximum(above - below, 1e-300), 0.0, 1.0)
        return find_root(_miss, (self.table, target), low, high, low + share * (high - low))


def _miss(x: Numeric, args: tuple[Table, Numeric]) -> Array:
    table, target = args
    return table(x) - target


def rising_table(
    mesh: Any, values: Numeric, logits: Numeric, reach: Real = REACH
) -> tuple[RisingTable, Numeric]:
    """Tabulate `values` where they can be trusted, and give the panel errors that matter.

    `logits` places each node in the underlying distribution. The table runs outward from the
    median until the probability leaves float64's range, x passes `reach`, or, in the tails, the
    values turn to noise because the formula behind them has run out of precision.
    """
    left, width = mesh.panels()
    error = panel_error(frozen(values))
    logits = frozen(logits)
    depth = xp.where(xp.isnan(logits), np.inf, xp.abs(logits)).min(1)
    # A narrow law can go from one tail to the other between two nodes.
    before, after = (
        xp.append(logits[0, 0], logits[:-1, -1]),
        xp.append(logits[1:, 0], logits[-1, -1]),
    )
    depth = xp.where((before < 0) & (after > 0) & (depth.min() > BULK), 0.0, depth)
    beyond = (depth > LOG_RANGE) | (left >= reach)
    broken = ~xp.isfinite(values).all(1) | ((error > _NOISE) & (depth > BULK))
    index = np.arange(len(left))
    centre = xp.argmin(xp.where(left >= reach, np.inf, depth))
    stop = beyond | broken
    first = xp.where(stop & (index < centre), index, -1).max() + 1
    last = xp.where(stop & (index > centre), index, len(left)).min() - 1
    # The margin keeps rounding from carrying an end into the panel outside.
    low = left[first] + 1e-9 * width[first]
    high = left[last] + (1 - 1e-9) * width[last]
    table = Table.through(mesh, values, low, high)

    ends = interpolate(frozen(values), np.array([-0.5, 0.5]))
    edge = np.arange(len(left) + 1)
    heights = xp.where(edge > last, ends[last, 1], ends[xp.clip(edge, first, last), 0])
    knots = xp.clip(xp.concatenate([left, high[None]]), low, high)
    depths = xp.stack([-logits[first, 0], logits[last, -1]])
    matters = (index >= first - 1) & (index <= last + 1) & ~beyond
    rising = RisingTable(table, knots, running_maximum(heights), depths)
    return rising, xp.where(matters, xp.maximum(error, seam_error(frozen(values))), 0.0)
