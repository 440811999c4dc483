"""Each risk's shifted loss, tabulated against its latent coordinate.

A root search evaluates every risk several times a draw. By a table this costs the same for any
generator and marginal, and a new family compiles no new kernel. Smooth risks share one mesh. Where
any risk has atoms or gaps, each has panels of its own, which end at its breakpoints.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.copulas.elliptical import MAX_CORRELATED_RISKS
from jaxtail.copulas.scores import AbstractScores
from jaxtail.marginals.laws.mixed import MixedLaw
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.dispatch import clamped, padded, take
from jaxtail.numerics.float64 import EPSILON, FORMULA_CUM_HAZARD, TINY
from jaxtail.numerics.rows import column
from jaxtail.numerics.table import (
    NODES,
    PANELS,
    TOLERANCE,
    UNIT_NODES,
    Table,
    interpolate,
    panel_error,
    polynomial_at,
    powers_through,
    seam_error,
)
from jaxtail.numerics.tracing import Numeric
from jaxtail.portfolio.host import HostBook

_MOST_TABLES = 128
"""Each takes 64 kB or so, and some milliseconds to make."""

_LEAST_CUM_HAZARD, _MOST_CUM_HAZARD = 1e-100, 620.0
"""No answer depends on what a risk does outside these."""

_LOG_RANGE = 300.0
"""Nor does a table go further than this from the median, in the log of the shifted loss."""

_NEGLIGIBLE = 1e-12
_LEAST_ROOM = 0.01
"""A threshold within this share of the greatest sum needs more digits than a table has."""


class SmoothLossTables(NamedTuple):
    table: Table
    """Of the log of the shifted loss. Each risk has its own panels, `low` and `high`."""
    rows: Numeric
    """The panels of each risk start at this many times `PANELS`."""

    def shifted_loss(self, latents: Numeric) -> Array:
        low, high, rows = (column(part, latents) for part in (*self.table[2:], self.rows))
        return jnp.exp(self.table._replace(low=low, high=high)(latents, rows * PANELS))


class PiecewiseLossTables(NamedTuple):
    """Of the shifted loss itself, so that an atom is exact. The risks' panels lie end to end."""

    first_panel: Numeric
    last_panel: Numeric
    """By risk. The other arrays are by panel."""
    left: Numeric
    right: Numeric
    highest: Numeric
    """The loss at its right edge. No rounding may lift one above an atom that follows."""
    powers: Numeric | None
    """As in `Table`, or None if every risk is discrete."""
    previous_jump: Numeric
    next_jump: Numeric
    """The nearest latent coordinates on each side at which the loss jumps."""

    def shifted_loss(self, latents: Numeric) -> Array:
        return self._in_panel(latents, self._panel(latents))

    def with_jumps_beside(self, latents: Numeric) -> tuple[Array, Array, Array]:
        panel = self._panel(latents)
        jumps = take(self.previous_jump, panel), take(self.next_jump, panel)
        return self._in_panel(latents, panel), *jumps

    def _panel(self, latents: Numeric) -> Array:
        """By a binary search."""
        x, last = lax.stop_gradient(latents), column(self.last_panel, latents)
        first = jnp.broadcast_to(column(self.first_panel, x), x.shape)

        def step(bit: Any, panel: Numeric) -> Array:
            ahead = jnp.minimum(panel + (np.int32(1) << bit), last)
            return jnp.where(take(self.left, ahead) <= x, ahead, panel)

        # A CPU runs separate steps three times sooner than fused ones. A GPU would wait on each.
        bits = 32 - lax.clz((self.last_panel - self.first_panel).max())
        most = (len(self.left) - 1).bit_length()
        return lax.platform_dependent(
            cpu=lambda: lax.fori_loop(np.int32(0), bits, lambda k, y: step(bits - 1 - k, y), first),
            default=lambda: functools.reduce(lambda y, k: step(k, y), range(most)[::-1], first),
        )

    def _in_panel(self, latents: Numeric, panel: Numeric) -> Array:
        highest = take(self.highest, panel)
        if self.powers is None:
            return highest
        left, right = take(self.left, panel), take(self.right, panel)
        place = (clamped(latents, left, right) - left) / (right - left) - 0.5
        return clamped(polynomial_at(self.powers, panel, place), 0.0, highest)


LossTables = SmoothLossTables | PiecewiseLossTables


class CheckedLossTables(NamedTuple):
    """With the shifted thresholds that they serve, since they stop at a kink or an overflow."""

    loss_tables: LossTables
    least: float
    most: float

    @staticmethod
    def of(book: HostBook) -> "CheckedLossTables | None":
        risks = book.risks
        if risks.is_two_sided or book.size > most_tables(book):
            return None
        if risks.has_atoms or risks.has_gaps:
            return _tabulate_piecewise(book)
        return adapt(_tabulate_smooth, book)


def most_tables(book: HostBook) -> int:
    """Scores are costlier to turn into losses than a generator's coordinates, so repay more."""
    is_scored = isinstance(book.generator, AbstractScores) and not book.risks.has_breakpoints
    return MAX_CORRELATED_RISKS if is_scored else _MOST_TABLES


def _below_greatest(book: HostBook) -> float:
    return (1 - _LEAST_ROOM) * float(book.total(book.risks.width)[0])


def _tabulate_smooth(book: HostBook, mesh: AnyMesh) -> tuple[CheckedLossTables, Numeric]:
    nodes, risks = np.asarray(mesh.nodes()), np.arange(book.size)
    cum_hazard = np.clip(book.cum_hazard(nodes), TINY, FORMULA_CUM_HAZARD)
    # Up to the first node of a panel, the one before it is needed.
    below, above = np.append(0.0, cum_hazard[:-1, -1]), np.append(cum_hazard[1:, 0], np.inf)
    used = (above > _LEAST_CUM_HAZARD) & (below < _MOST_CUM_HAZARD)
    values = np.full((book.size, *nodes.shape), np.nan)
    values[:, used] = np.log(book.risks.shifted_loss(np.tile(cum_hazard[used], (book.size, 1, 1))))

    median = np.argmax(cum_hazard[:, -1] > min(np.log(2), cum_hazard[:, -1].max() / 2))
    matters = (np.abs(values - values[:, median, None, -1:]) < _LOG_RANGE).any(2)
    error = np.stack([np.maximum(panel_error(own), seam_error(own)) for own in values])
    stops, index = ~matters | (error > 10 * TOLERANCE), np.arange(PANELS)
    first = np.where(stops & (index <= median), index, -1).max(1) + 1
    last = np.where(stops & (index >= median), index, PANELS).min(1) - 1

    bottom, top = np.exp(values[risks, first, 0]), np.exp(values[risks, last, -1])
    least = np.where(cum_hazard[first, 0] <= _LEAST_CUM_HAZARD, 0.0, bottom / _NEGLIGIBLE).max()
    is_whole = (cum_hazard[last, -1] >= _MOST_CUM_HAZARD) | (
        top >= book.risks.width * (1 - TOLERANCE)
    )
    most = min(np.where(is_whole, np.inf, top).min(), _below_greatest(book))

    rows = book.rows()
    ends = nodes[first, 0][rows], nodes[last, -1][rows]
    table = Table.through(mesh, values.reshape(-1, NODES), *ends)
    if not book.whole.risks.repeated:
        # A kernel must not depend on how many risks happen to be equal.
        spare = (min(len(rows), most_tables(book)) - book.size) * nodes.size
        table = table._replace(powers=np.pad(table.powers, (0, spare)))
    loss_tables = SmoothLossTables(table, rows.astype(np.int32))
    checked = CheckedLossTables(loss_tables, least, most if (first <= last).all() else 0.0)
    return checked, np.where(matters, error, 0.0).max(0)


# Tables for a book with atoms or gaps.

_BELOW_MEDIAN, _ABOVE_MEDIAN = 1e-18, 1e60
"""They keep their digits between these multiples of a risk's median, given that it has a loss."""
_LATENT_ERROR, _NARROWEST = 1e-10, 1e-11
"""In the latent coordinate: about a root's own error, and the least width of a panel."""
_LEAST_PANELS, _MOST_PANELS = 2**14, 2**19
"""Over all the risks. Books with fewer than the first share their kernels."""
_MOST_TRIED = 2**14
"""Panels of one risk at which its formulas are evaluated. More would not repay the time."""
_PLACES = np.concatenate([[-0.5], UNIT_NODES, [0.5]])


class _LossPanels(NamedTuple):
    """One row a panel of one risk's table."""

    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    """At the `_PLACES` in it."""

    @staticmethod
    def of(
        book: HostBook, left: np.ndarray, right: np.ndarray, bounds: np.ndarray
    ) -> "_LossPanels":
        """`bounds` are each panel's least and greatest value. They are equal on an atom."""
        values, rises = np.tile(bounds[:, :1], len(_PLACES)), bounds[:, 0] < bounds[:, 1]
        if rises.any():
            latents = np.outer(left[rises], 0.5 - _PLACES) + np.outer(right[rises], 0.5 + _PLACES)
            cum_hazard = np.clip(book.cum_hazard(latents), TINY, FORMULA_CUM_HAZARD)
            values[rises] = book.risks.shifted_loss(cum_hazard[None])[0]
        return _LossPanels(left, right, np.clip(values, bounds[:, :1], bounds[:, 1:]))

    def is_accurate(self, bounds: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """Relative to its distance from both `bounds`, or as if the latent coordinate were off."""
        inner, ends = self.values[:, 1:-1], self.values[:, [0, -1]]
        distance = np.minimum(ends[:, 0] - bounds[:, 0], bounds[:, 1] - ends[:, 1])
        least_slope = (np.diff(self.values) / np.diff(_PLACES)).min(1) / (self.right - self.left)
        allowed = TOLERANCE * distance + _LATENT_ERROR * np.maximum(least_slope, 0.0) + rounding
        inner, ends = ((part - ends[:, :1]) / allowed[:, None] for part in (inner, ends))
        misses = np.abs(interpolate(inner, _PLACES[[0, -1]]) - ends).max(1)
        return (panel_error(inner) < 1) & (misses < 1)

    def jumps_beside(self) -> np.ndarray:
        """Both of `PiecewiseLossTables`' columns."""
        is_jump = self.values[1:, 0] > self.values[:-1, -1]
        jumps = np.concatenate([[-np.inf], self.left[1:][is_jump], [np.inf]])
        before = np.cumsum(np.append(0, is_jump))
        return np.stack([jumps[before], jumps[before + 1]], 1)


def _tabulate_piecewise(book: HostBook) -> CheckedLossTables | None:
    """None if the risks have too many atoms, are too rough, or leave float64's range."""
    risks, tables = book.risks, []
    medians = risks.shifted_loss(np.minimum(risks.at_lower + np.log(2), _MOST_CUM_HAZARD))
    if ((medians == 0) & (risks.at_lower == 0)).any():
        return None
    bottoms, tops = _BELOW_MEDIAN * medians, _ABOVE_MEDIAN * np.minimum(medians, 1e200)
    depths = np.minimum(book.cum_hazard_of_shifted_loss(tops), _MOST_CUM_HAZARD)
    roundings = TOLERANCE * bottoms + 16 * EPSILON * np.abs(risks.lower) + 2 * risks.tie_tolerance
    for risk, rounding, depth in zip(risks.by_risk(), roundings + TINY, depths, strict=True):
        tables.append(_panels_of(dataclasses.replace(book, risks=risk), rounding, depth))
        if tables[-1] is None or sum(len(each.left) for each in tables) > _MOST_PANELS:
            return None

    ends = np.cumsum([0, *(len(each.left) for each in tables)], dtype=np.int32)
    left, right, values, jumps = (
        padded(np.concatenate(parts), 0.0, _LEAST_PANELS)
        for parts in zip(*((*each, each.jumps_beside()) for each in tables), strict=True)
    )
    is_discrete, rows = not np.ptp(values, axis=1).any(), book.rows()
    powers = None if is_discrete else powers_through(values[:, 1:-1]).ravel()
    by_panel = left, right, values[:, -1], powers, *jumps.T
    loss_tables = PiecewiseLossTables(ends[rows], ends[rows + 1] - 1, *by_panel)
    most = np.where(depths < _MOST_CUM_HAZARD, tops, np.inf).min()
    return CheckedLossTables(
        loss_tables, float(bottoms.max()), most if is_discrete else min(most, _below_greatest(book))
    )


def _panels_of(book: HostBook, rounding: float, depth: float) -> _LossPanels | None:
    """For a book of one risk, up to this cumulative hazard. Inaccurate panels are halved."""
    (left, right, bounds), parts, tried = _between_breakpoints(book, depth), [], 0
    # A mixture's values are roots, which have fewer digits than a family's.
    laws = jax.tree.leaves(book.risks.families, is_leaf=lambda law: isinstance(law, MixedLaw))
    noise = 2e-12 if any(isinstance(law, MixedLaw) for law in laws) else 16 * EPSILON
    while len(left):
        if (tried := tried + np.count_nonzero(np.diff(bounds))) > _MOST_TRIED:
            return None
        panels = _LossPanels.of(book, left, right, bounds)
        is_rough = ~panels.is_accurate(bounds, rounding + noise * panels.values[:, 0])
        is_narrow = _is_narrow(left, right)
        # What is left of a jump that the law does not list.
        panels.values[is_rough & is_narrow] = panels.values[is_rough & is_narrow, -1:]
        is_open = is_rough & ~is_narrow
        parts.append([part[~is_open] for part in panels])
        left, right, bounds = left[is_open], right[is_open], np.tile(bounds[is_open], (2, 1))
        middle = (left + right) / 2
        left, right = np.append(left, middle), np.append(middle, right)
    columns = [np.concatenate(part) for part in zip(*parts, strict=True)]
    return _LossPanels(*(part[np.argsort(columns[0])] for part in columns))


def _between_breakpoints(book: HostBook, depth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `_LossPanels.of` for each atom of one risk, and each stretch between two."""
    (law,), (points,) = book.risks.laws(), book.risks.breakpoints()
    points = points.where(np.argsort(points.places))
    beside = law.cum_hazards_beside(points).T.ravel() if law else []
    cum_hazards = np.clip(np.concatenate([[0.0], beside, [depth]]), _LEAST_CUM_HAZARD, depth)
    edges = np.maximum.accumulate(book.latent(cum_hazards))
    losses = np.concatenate([[0.0], points.places.repeat(2), book.risks.width])
    kept = ~_is_narrow(edges[:-1], edges[1:])
    edges = np.append(edges[:-1][kept], edges[-1])
    return edges[:-1], edges[1:], np.stack([losses[:-1], losses[1:]], 1)[kept]


def _is_narrow(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return right - left < _NARROWEST * np.maximum(np.abs(left) / 100, 1.0)
