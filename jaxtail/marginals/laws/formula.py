"""A user's survival function: its checks, its support, and its law as a pair of tables.

As tables, all such risks stack into one kernel, whatever their formulas.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.formulas.cum_hazard import DEPTHS, CumHazardTable
from jaxtail.formulas.formula import Formula
from jaxtail.formulas.taylor import expand, find_end, find_start
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.continuous import MOST_KINKS, ContinuousLaw
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.law import Law, within
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.arguments import finite_vector
from jaxtail.numerics.dispatch import cdf_of, count_below, take
from jaxtail.numerics.elementary import log
from jaxtail.numerics.float64 import LOG_RANGE, NEVER, SAFE_CUM_HAZARD
from jaxtail.numerics.table import (
    BULK,
    NODES,
    TOLERANCE,
    UNIT_NODES,
    RisingTable,
    Table,
    interpolate,
    panel_error,
    seam_error,
)
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    may_hold,
    running_maximum,
    stop_gradient,
    to_host,
    xp,
)


class FormulaLaw(ContinuousLaw):
    """A continuous survival function, as tables of its cumulative hazard and of the inverse."""

    forward: CumHazardTable
    inverse: Table
    """The axis coordinate of the shifted loss, against the log of the cumulative hazard."""

    @staticmethod
    def of_table(table: CumHazardTable, lower: Numeric, log_width: Numeric) -> "FormulaLaw":
        error_bounds, inverse = errors_of(table), adapt(_inverse_table, table, _inverse_at)
        return FormulaLaw.of(
            lower, width_of(log_width, error_bounds), error_bounds, _kinks(table), table, inverse
        )

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        x = self.forward.axis.coordinate(log(shifted_loss))
        table = self.forward.log_cum_hazard.table
        return jnp.where(x > table.high, LOG_RANGE, jnp.exp(table(x)))

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return jnp.exp(self.forward.axis.log_t(self.inverse(log(cum_hazard))))


def errors_of(cum_hazard: CumHazardTable) -> ErrorBounds:
    axis, table, errors = to_host(stop_gradient(cum_hazard))
    depth = xp.logaddexp(0.0, table.depths[1])
    if axis.log_end is None:
        return ErrorBounds(errors, depth, np.array(np.inf))
    # A formula such as 1 - cdf gives 0 where its digits run out, though the risk goes on. Its
    # table stops in noise well short of that point, and one of a true end runs right up to it.
    median = xp.interp(np.log(np.log(2)), table.heights, table.knots)
    gap_to_end, upper_half = (
        xp.exp(axis.log_end - xp.logaddexp(0.0, x - axis.log_end))
        for x in (table.table.high, median)
    )
    ran_out = (depth < SAFE_CUM_HAZARD) & (table.table.high < axis.reach(exact=False) - 1)
    ends = (axis.log_end < np.inf) & ~(ran_out & (gap_to_end > 0.01 * upper_half))
    return ErrorBounds(errors, depth, xp.where(ends, gap_to_end, np.inf))


def _kinks(cum_hazard: CumHazardTable) -> Numeric:
    """The kinks that the mesh has closed in on. Spare entries are 1, since a kink there would fall
    on an edge of every mesh, and so go unnoticed."""
    axis, table, _ = to_host(stop_gradient(cum_hazard))
    widths = xp.diff(table.knots)
    widths = xp.where(widths > 0, widths, np.inf)
    # A kink lies in a run of eight panels that is narrower than those on both sides.
    is_narrowest = (2 * widths < xp.roll(widths, 1)) & (2 * widths < xp.roll(widths, -8))
    is_narrowest &= (widths < 2 * xp.roll(widths, -7)) & (widths < 1e-5)
    narrowest = xp.argsort(xp.where(is_narrowest, widths, np.inf))[:MOST_KINKS]
    return xp.where(is_narrowest[narrowest], xp.exp(axis.log_t(table.knots[narrowest])), 1.0)


def support_of(sf: Formula) -> tuple[Numeric, Numeric]:
    """The lower end, and the log of the shifted loss at which the formula first gives 0."""
    if is_concrete(sf):
        check_survival_function(sf)
    lower, log_upper = find_start(sf), find_end(sf)
    bounded = log_upper < np.inf
    width = jnp.exp(jnp.where(bounded, log_upper, 0.0)) - jnp.where(bounded, lower, 0.0)
    return to_host((lower, jnp.where(bounded, jnp.log(width), np.inf)))


def width_of(log_width: Numeric, error_bounds: ErrorBounds) -> Numeric:
    """The largest shifted loss; infinite if the formula gives 0 only for want of digits."""
    return to_host(jnp.where(error_bounds.gap_to_end < np.inf, jnp.exp(log_width), np.inf))


_solve = jax.jit(RisingTable.solve)


def _inverse_at(cum_hazard: CumHazardTable, targets: Numeric) -> tuple[Numeric, Numeric]:
    forward = cum_hazard.log_cum_hazard
    # Where the formula has lost digits the panels do not meet, which is no kink of the risk's.
    noisy_from = DEPTHS[(cum_hazard.errors > 0) & (DEPTHS >= BULK)].min(initial=np.inf)
    highest = np.minimum(forward.heights[-1], np.log(noisy_from))
    wanted = (targets > forward.heights[0]) & (targets < highest)
    return np.where(wanted, _solve(forward, targets), np.nan), targets


def _inverse_table(cum_hazard: CumHazardTable, mesh: AnyMesh) -> tuple[Table, Numeric]:
    forward = cum_hazard.log_cum_hazard
    targets = mesh.nodes()
    values = to_host(_solve(forward, targets))
    # Whole panels only: in one that straddles an end the kink would disturb the polynomial.
    whole = (targets[:, 0] > forward.heights[0]) & (targets[:, -1] < forward.heights[-1])
    low = xp.where(whole, targets[:, 0], np.inf).min()
    high = xp.where(whole, targets[:, -1], -np.inf).max()
    # Such a panel only has to be narrow, so that the table stops close to the end.
    narrow = TOLERANCE * (mesh.panels()[1] / 0.01) ** (NODES - 1)
    inside = xp.where(whole[:, None], stop_gradient(values), np.nan)
    error = xp.where(whole, xp.maximum(panel_error(inside), seam_error(inside)), narrow)
    # A relative error in the shifted loss matters less, the less likely it is to be so small.
    error = error * xp.exp(xp.minimum(targets[:, -1] + 10.0, 0.0))
    near = (targets[:, -1] > forward.heights[0]) & (targets[:, 0] < forward.heights[-1])
    return Table.through(mesh, _straightened(values), low, high), xp.where(near, error, 0.0)


def _straightened(values: Numeric) -> Numeric:
    """The values, with a line across each panel whose polynomial would not rise throughout.

    A polynomial overshoots on both sides of a jump, and a root search would stop at the false
    crossings that this makes.
    """
    falls = (
        xp.diff(interpolate(stop_gradient(values), np.linspace(-0.5, 0.5, 33))).min(1) < -TOLERANCE
    )
    edges = xp.concatenate([values[:1, 0], (values[:-1, -1] + values[1:, 0]) / 2, values[-1:, -1]])
    lines = edges[:-1, None] + xp.diff(edges)[:, None] * (0.5 + UNIT_NODES[None])
    return xp.where(falls[:, None], lines, values)


def check_survival_function(sf: Formula) -> None:
    """Refuse a function that does not fall from 1 to 0 as x runs over the positive numbers."""
    log_x = np.sinh(np.linspace(-7.25, 7.25, 8192))
    x, values = np.exp(log_x), _values(sf, log_x)
    # A formula may overflow to NaN far outside the range in which it moves.
    known = np.flatnonzero(~np.isnan(values))
    if known.size:
        x, values = (a[known[0] : known[-1] + 1] for a in (x, values))
    overflows = np.isinf(values) & ~(np.isfinite(values) & (values > 2)).any()
    faults = [
        (np.isnan(values), "is NaN", "Guard the formula with jnp.where."),
        (overflows, "is infinite", "If a constant overflows, add logarithms inside exp."),
        (values < -1e-12, "is negative", "End it with jnp.maximum(..., 0)."),
        (values > 1 + 1e-9, "is above 1", "Start it with jnp.minimum(..., 1)."),
        (np.diff(values, prepend=1.0) > 1e-9, "rises", "Pass P(X > x), not the cdf or density."),
    ]
    for wrong, fault, fix in faults:
        if wrong.any():
            at = x[wrong][np.argmin(np.abs(np.log(x[wrong])))]
            raise ValueError(f"sf is no survival function: it {fault} at x = {at:.4g}. {fix}")
    if values[0] < 1 - 1e-6:
        raise ValueError(
            f"sf must start at 1, but is {values[0]:.6g} just above x = 0. If the risk has "
            "an atom at 0, or starts below 0, list that point in atoms_and_kinks."
        )
    if values[-1] > 1e-3:
        raise ValueError(
            f"sf must fall to 0, but is still {values[-1]:.6g} at x = {x[-1]:.3g}. Pass P(X > x) "
            "of a finite risk."
        )
    _check_continuous(sf, np.log(x), values)


def _values(sf: Formula, log_x: np.ndarray) -> np.ndarray:
    series = expand(sf, log_x, 0)
    return np.asarray(series.sign[0]) * np.exp(np.asarray(series.log_abs[0]))


def _check_continuous(sf: Formula, log_x: np.ndarray, values: np.ndarray) -> None:
    """Close in on the cells that fall most beside their neighbours; a jump does not shrink."""
    falls = -np.diff(values)
    cells = np.argsort(falls - np.convolve(falls, [0.5, 0, 0.5], "same"))[-16:]
    low, width, rows = log_x[cells], np.diff(log_x)[cells], np.arange(cells.size)
    largest = []
    for _ in range(6):
        width = width / 32
        falls = -np.diff(_values(sf, low[:, None] + width[:, None] * np.arange(33)))
        low = low + width * falls.argmax(1)
        largest.append(falls[rows, falls.argmax(1)])
    jumps = np.where(largest[-1] > 0.9 * largest[-4], largest[-1], 0.0)
    if jumps.max() > 1e-9:
        raise ValueError(
            f"sf jumps at x = {np.exp(low[jumps.argmax()]):.4g}, by {jumps.max():.3g}. If the risk "
            "has an atom there, list its exact place in atoms_and_kinks; else make the pieces "
            "meet. If it has no jump, it runs out of float64's precision there."
        )


# A user's survival function that has atoms.

_LEAST_JUMP = 1e-10
"""In the cumulative hazard. Anything less is the rounding of a kink."""


class StatedLaw(Law):
    """A survival function that jumps at the points which the user states.

    Taking the jumps out of its cumulative hazard leaves a continuous law, which is tabulated as any
    other is.
    """

    smooth: ContinuousLaw
    places: Numeric
    """Rising."""
    added: Numeric
    """The jumps of the cumulative hazard so far: 0, and then at each place."""
    after: Numeric
    """The cumulative hazard at each place."""

    @staticmethod
    def of(sf: Formula, stated: Any) -> "StatedLaw":
        places = finite_vector("atoms_and_kinks", stated)
        places = np.unique(places) if is_concrete(places) else jnp.sort(places)
        origin, margin = xp.minimum(places[0], 0.0), stop_gradient(1e-14 * xp.abs(places) + 1e-280)
        jumps = _jumps(sf, places, margin, origin)
        added = xp.minimum(xp.concatenate([np.zeros(1), xp.cumsum(jumps)]), NEVER)
        end = xp.where(jumps < NEVER, np.inf, places).min()
        # A table takes x by its logarithm, which rounds more.
        smooth = _without_jumps(sf, places, 100 * margin, jumps, origin, end)

        start = xp.minimum(xp.where(jumps > 0, places, np.inf).min(), smooth.start)
        after = running_maximum(
            stop_gradient(xp.minimum(smooth.cum_hazard(places) + added[1:], NEVER))
        )
        error_bounds = smooth.error_bounds.between(0.0, smooth.cum_hazard(end))
        common = (
            start,
            xp.minimum(end, smooth.end),
            np.zeros(()),
            error_bounds,
            may_hold(jumps > 0),
            True,
        )
        return StatedLaw(*common, smooth, places, added, after)

    def cum_hazard(self, x: Numeric) -> Numeric:
        added = take(self.added, count_below(self.places, x, or_equal=True))
        return xp.minimum(self.smooth.cum_hazard(x) + added, NEVER)

    def value(self, cum_hazard: Numeric) -> Numeric:
        passed = count_below(self.after, cum_hazard)
        edges = xp.concatenate([np.full(1, -np.inf), self.places, np.full(1, np.inf)])
        x = self.smooth.value(cum_hazard - take(self.added, passed))
        return within(x, take(edges, passed), take(edges, passed + 1))

    def points(self) -> Atoms:
        before = self.smooth.cum_hazard(self.places) + self.added[:-1]
        own = Atoms(self.places, xp.exp(-before) * cdf_of(xp.diff(self.added)))
        places, masses = Atoms.joined(own, self.smooth.points())
        return Atoms(within(places, self.start, self.end), masses)


def _jumps(sf: Formula, places: Numeric, margin: Numeric, origin: Numeric) -> Numeric:
    """Of the cumulative hazard, from values beside each place: at it `sf` may take either side."""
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
    jumps = xp.log(xp.where(goes_on, before, 1.0) / xp.where(goes_on, after, 1.0))
    # A tail that has faded to nothing by itself is ended by its table.
    at_end = xp.where(before > _LEAST_JUMP * _further_back(sf, places, origin), NEVER, 0.0)
    return xp.where(goes_on, xp.where(jumps > _LEAST_JUMP, jumps, 0.0), at_end)


def _further_back(sf: Formula, places: Numeric, origin: Numeric) -> Numeric:
    """`sf` a hundredth of the way back to the origin."""
    return to_host(stop_gradient(sf(places - 0.01 * (places - origin))))


def _without_jumps(
    sf: Formula, places: Numeric, margin: Numeric, jumps: Numeric, origin: Numeric, end: Numeric
) -> ContinuousLaw:
    """It goes on past an atom at the `end`, with a tail that is never read."""
    finite_jumps = xp.where(jumps < NEVER, jumps, 0.0)
    last = xp.where(jumps < NEVER, 1e305, places - margin).min()
    unit = stop_gradient(xp.where((end > origin) & (end < np.inf), end - origin, 1.0))

    def smooth_sf(shifted_loss: Numeric) -> Numeric:
        x = origin + shifted_loss
        is_passed = x >= places
        clear = jnp.where(is_passed, places + margin, -1e305).max()
        added = jnp.where(is_passed & (places < last), finite_jumps, 0.0).sum()
        ahead = jnp.minimum(jnp.where(is_passed, 1e305, places - margin).min(), last)
        inside = jnp.minimum(jnp.maximum(x, clear), ahead)
        tail = jnp.where(inside < origin, 1.0, sf(jnp.maximum(inside, origin)))
        return tail * jnp.exp(added - jnp.maximum(x - last, 0.0) / unit)

    formula = Formula(smooth_sf, "sf")
    lower, log_width = support_of(formula)
    law = FormulaLaw.of_table(CumHazardTable.of(formula, lower, log_width), lower, log_width)
    return dataclasses.replace(law, start=origin + law.start, end=origin + law.end)
