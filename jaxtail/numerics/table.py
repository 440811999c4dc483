"""Piecewise polynomial tables: the one kind of table that laws, generators and kernels use.

A table interpolates at Chebyshev nodes on each panel of a mesh, and `adapt` chooses the mesh.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import count_below, take
from jaxtail.numerics.elementary import log1mexp, softplus
from jaxtail.numerics.float64 import LOG_RANGE, TINY
from jaxtail.numerics.roots import find_root
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, running_maximum, stop_gradient, xp

# An adaptive mesh of the real line in which a point finds its panel without a search.
#
# The line is cut into fixed cells, four to each doubling of 1 + |x|, so a point's cell is read
# off its floating-point exponent. Each cell is cut evenly into as many panels as it needs.

NODES = 8
"""Chebyshev nodes in a panel."""

UNIT_NODES = -0.5 * np.cos((np.arange(NODES) + 0.5) * np.pi / NODES)
"""Those nodes, on a panel from -1/2 to 1/2."""

TOLERANCE = 1e-9
"""Target for a panel's last Chebyshev coefficient, which overstates its error."""

PANELS = 1024
_HALF = 128
_RIGHT_EDGES = 2.0 ** (np.arange(_HALF + 1) // 4) * (1 + np.arange(_HALF + 1) % 4 / 4) - 1
_EDGES = np.concatenate([-_RIGHT_EDGES[:0:-1], _RIGHT_EDGES])

REACH = float(_EDGES[-1]) * (1 - 1e-9)
"""The mesh covers |x| up to this, about 4e9."""


class Mesh(NamedTuple):
    first_panel: Numeric
    """The index of each cell's first panel, and then the number of panels."""

    @staticmethod
    def sharing(demand: Numeric) -> "Mesh":
        """One panel for each cell, and the others shared out in proportion to `demand`."""
        share = xp.concatenate([xp.zeros(1), xp.cumsum(demand)])
        return Mesh(np.arange(2.0 * _HALF + 1) + xp.round(share / share[-1] * (PANELS - 2 * _HALF)))

    def panels(self) -> tuple[Numeric, Numeric]:
        """Each panel's left edge and width."""
        cell = self._cells()
        width = (np.diff(_EDGES) / xp.diff(self.first_panel))[cell]
        place = np.arange(float(PANELS)) - self.first_panel[cell]
        return xp.take(_EDGES, cell) + place * width, width

    def nodes(self) -> Numeric:
        return nodes_of(*self.panels())

    def locator(self) -> "Locator":
        density = xp.diff(self.first_panel) / np.diff(_EDGES)
        return Locator(xp.stack([self.first_panel[:-1] - density * _EDGES[:-1], density]))

    def refined(self, error: Numeric) -> "Mesh":
        """The mesh that evens out the panels' errors."""
        in_cell = self._cells()[None] == np.arange(2 * _HALF, dtype=np.int32)[:, None]
        worst = xp.where(in_cell, xp.clip(error, 1e-30, 1.0)[None], 0.0).max(1)
        need = xp.diff(self.first_panel) * (worst / TOLERANCE) ** (1 / (NODES - 1))
        # No number of panels satisfies a cell with a kink, which would starve all the others.
        return Mesh.sharing(xp.minimum(need, PANELS / 4))

    def _cells(self) -> Numeric:
        """The cell of each panel."""
        index = np.arange(float(PANELS))
        return xp.searchsorted(self.first_panel, index, side="right") - 1


class Locator(NamedTuple):
    lines: Numeric
    """For each cell, the a and b with which a + b x counts panels."""

    def locate(self, x: Numeric) -> tuple[Array, Array]:
        """The panel of each x within `REACH`, and x's place in it, from -1/2 to 1/2."""
        bits = lax.bitcast_convert_type(1.0 + jnp.abs(lax.stop_gradient(x)), jnp.int64)
        # The masks only keep a NaN's indices in range; its place stays NaN.
        step = ((bits >> 50).astype(jnp.int32) - (1023 << 2)) & (_HALF - 1)
        cell = jnp.where(x < 0, _HALF - 1 - step, _HALF + step)
        position = take(self.lines[0], cell) + take(self.lines[1], cell) * x
        panel = position.astype(jnp.int32) & (PANELS - 1)
        return panel, position - (panel.astype(float) + 0.5)


class UnevenMesh(NamedTuple):
    """A mesh with any edges, which serves as its own locator."""

    edges: Numeric

    @staticmethod
    def through(edges: Numeric) -> "UnevenMesh":
        # Spare panels go to the far end, so that there are few sizes to compile for.
        spare = 2 ** math.ceil(math.log2(len(edges) - 1)) + 1 - len(edges)
        return UnevenMesh(np.append(edges[:-2], np.linspace(edges[-2], edges[-1], spare + 2)))

    def panels(self) -> tuple[Numeric, Numeric]:
        """Each panel's left edge and width."""
        return self.edges[:-1], np.diff(self.edges)

    def nodes(self) -> Numeric:
        return nodes_of(*self.panels())

    def locator(self) -> "UnevenMesh":
        return self

    def locate(self, x: Numeric) -> tuple[Numeric, Numeric]:
        """The panel of each x, and x's place in it, from -1/2 to 1/2. A panel may have no width."""
        panel = count_below(self.edges[1:-1], x, or_equal=True)
        left, right = take(self.edges, panel), take(self.edges, panel + 1)
        return panel, barrier((x - left) / xp.where(right > left, right - left, 1.0) - 0.5)


def nodes_of(left: Numeric, width: Numeric) -> Numeric:
    """Shape (panels, NODES), increasing."""
    return left[:, None] + width[:, None] * (0.5 + UNIT_NODES[None])


FIRST_MESH = Mesh.sharing(
    np.minimum(np.diff(_EDGES), 1.0) * np.minimum(1.0, (8 / np.abs(_EDGES[1:] - 0.1)) ** 0.7)
)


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
        powers = powers_through(xp.where(xp.isfinite(values), values, 0.0))
        return Table(mesh.locator(), powers.reshape(-1), low, high)

    @staticmethod
    def between(edges: np.ndarray, powers: np.ndarray) -> "Table":
        """With a polynomial for each panel between these edges."""
        return Table(UnevenMesh(edges), powers.ravel(), np.array(edges[0]), np.array(edges[-1]))

    def __call__(self, x: Numeric, skip: Numeric | None = None) -> Array:
        """Where `powers` holds several functions, it passes over the first `skip` panels."""
        inside = xp.where(x < self.low, self.low, xp.where(x > self.high, self.high, x))
        panel, place = self.locator.locate(inside)
        return polynomial_at(self.powers, panel if skip is None else panel + skip, place)


def powers_through(values: Numeric) -> Numeric:
    """By panel, the coefficients of the polynomial through the values at its nodes."""
    # Taking out one value first keeps the rounding relative to the panel's own range.
    return (values - values[:, :1]) @ _TO_POWERS + values[:, :1] * np.eye(NODES)[:1]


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
        share = jnp.clip((target - below) / jnp.maximum(above - below, TINY), 0.0, 1.0)
        return find_root(_miss, (self.table, target), low, high, low + share * (high - low))


def _miss(x: Numeric, args: tuple[Table, Numeric]) -> Array:
    table, target = args
    return table(x) - target


def rising_table(
    mesh: Any, values: Numeric, logits: Numeric, reach: Real = REACH
) -> tuple[RisingTable, Numeric]:
    """Tabulate `values` where they are accurate, and give the panel errors that matter.

    `logits` places each node in the underlying distribution. The table runs outward from the
    median until the probability leaves float64's range, x passes `reach`, or, in the tails, the
    values turn to noise because the formula behind them has run out of precision.
    """
    left, width = mesh.panels()
    error = panel_error(stop_gradient(values))
    logits = stop_gradient(logits)
    depth = xp.where(xp.isnan(logits), np.inf, xp.abs(logits)).min(1)
    # A narrow law can go from one tail to the other between two nodes.
    before = xp.append(logits[0, 0], logits[:-1, -1])
    after = xp.append(logits[1:, 0], logits[-1, -1])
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

    ends = interpolate(stop_gradient(values), np.array([-0.5, 0.5]))
    edge = np.arange(len(left) + 1)
    heights = xp.where(edge > last, ends[last, 1], ends[xp.clip(edge, first, last), 0])
    knots = xp.clip(xp.concatenate([left, high[None]]), low, high)
    depths = xp.stack([-logits[first, 0], logits[last, -1]])
    matters = (index >= first - 1) & (index <= last + 1) & ~beyond
    rising = RisingTable(table, knots, running_maximum(heights), depths)
    return rising, xp.where(matters, xp.maximum(error, seam_error(stop_gradient(values))), 0.0)


# The coordinate in which functions of a positive variable are tabulated.


class Axis(NamedTuple):
    """x = log(t / (1 - t/end)) for t in (0, end).

    With no end that is log t. With one, it straightens the power laws that meet there.
    """

    log_end: Real | None

    @staticmethod
    def ending_at(log_end: Real) -> "Axis":
        """An axis that costs nothing where the end is known to be infinite."""
        return Axis(None if is_concrete(log_end) and log_end == jnp.inf else log_end)

    def coordinate(self, log_t: Numeric) -> Numeric:
        if self.log_end is None:
            return log_t
        return log_t - log1mexp(jnp.clip(self.log_end - log_t, TINY, 1e3))

    def log_t(self, x: Numeric) -> Numeric:
        if self.log_end is None:
            return x
        soft = functools.partial(np.logaddexp, 0.0) if is_concrete(x, self) else softplus
        log_end = xp.minimum(self.log_end, 1e15)
        nearer = xp.where(x < log_end, x, log_end)
        return nearer - soft(xp.where(x < log_end, x - log_end, log_end - x))

    def is_past_end(self, log_t: Numeric) -> Numeric:
        return log_t >= (jnp.inf if self.log_end is None else self.log_end)

    def reach(self, exact: bool) -> Real:
        """How far x can go before t is lost in the end.

        Closed forms end at t = 1, where log t resolves any distance; other formulas lose
        1 - t/end to rounding.
        """
        if self.log_end is None:
            return REACH
        limit = 639.0 if exact else self.log_end + 23.0
        return xp.where(self.log_end < jnp.inf, limit, REACH)
