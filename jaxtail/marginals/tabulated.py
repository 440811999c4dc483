"""A user's survival function: its checks, its support, and its law as a pair of tables.

As tables, all such risks stack into one kernel, whatever their formulas.
"""


import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.formulas.formula import Formula
from jaxtail.formulas.hazard import DEPTHS, HazardTable
from jaxtail.marginals.errors import Trust
from jaxtail.marginals.laws.continuous import MOST_KINKS, Continuous
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.elementary import log
from jaxtail.numerics.float64 import LOG_RANGE, SAFE_HAZARD
from jaxtail.numerics.mesh import NODES, TOLERANCE, UNIT_NODES
from jaxtail.numerics.table import BULK, RisingTable, Table, interpolate, panel_error, seam_error
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, to_host, xp
from jaxtail.taylor import expand, find_end, find_start


class FormulaLaw(Continuous):
    forward: HazardTable
    inverse: Table
    """The axis coordinate of the shifted loss, against the log of the hazard."""

    @staticmethod
    def of_table(table: HazardTable, lower: Numeric, log_width: Numeric) -> "FormulaLaw":
        trust, inverse = errors_of(table), adapt(_inverse_table, table, _inverse_at)
        return FormulaLaw.of(lower, width_of(log_width, trust), trust, _kinks(table), table, inverse)

    def _hazard(self, excess: Numeric) -> Numeric:
        x = self.forward.axis.coordinate(log(excess))
        table = self.forward.log_hazard.table
        return jnp.where(x > table.high, LOG_RANGE, jnp.exp(table(x)))

    def _excess(self, hazard: Numeric) -> Numeric:
        return jnp.exp(self.forward.axis.log_t(self.inverse(log(hazard))))


def errors_of(hazard: HazardTable) -> Trust:
    axis, table, errors = to_host(frozen(hazard))
    depth = xp.logaddexp(0.0, table.depths[1])
    if axis.log_end is None:
        return Trust(errors, depth, np.array(np.inf))
    # A formula such as 1 - cdf gives 0 where its digits run out, though the risk goes on. Its
    # table stops in noise well short of that point, and one of a true end runs right up to it.
    median = xp.interp(np.log(np.log(2)), table.heights, table.knots)
    sliver, upper_half = (
        xp.exp(axis.log_end - xp.logaddexp(0.0, x - axis.log_end))
        for x in (table.table.high, median)
    )
    ran_out = (depth < SAFE_HAZARD) & (table.table.high < axis.reach(exact=False) - 1)
    ends = (axis.log_end < np.inf) & ~(ran_out & (sliver > 0.01 * upper_half))
    return Trust(errors, depth, xp.where(ends, sliver, np.inf))


def _kinks(hazard: HazardTable) -> Numeric:
    """Where the mesh has closed in on one. Spare entries are 1, since a kink there would fall on
    an edge of every mesh, and so go unnoticed."""
    axis, table, _ = to_host(frozen(hazard))
    widths = xp.diff(table.knots)
    widths = xp.where(widths > 0, widths, np.inf)
    # A kink lies in a run of eight panels that is narrower than those on both sides.
    is_narrowest = (2 * widths < xp.roll(widths, 1)) & (2 * widths < xp.roll(widths, -8))
    is_narrowest &= (widths < 2 * xp.roll(widths, -7)) & (widths < 1e-5)
    narrowest = xp.argsort(xp.where(is_narrowest, widths, np.inf))[:MOST_KINKS]
    return xp.where(is_narrowest[narrowest], xp.exp(axis.log_t(table.knots[narrowest])), 1.0)


def support_of(sf: Formula) -> tuple[Numeric, Numeric]:
    """The lower end, and the log of the excess at which the formula first gives 0."""
    if is_concrete(sf):
        check_survival_function(sf)
    lower, log_upper = find_start(sf), find_end(sf)
    bounded = log_upper < np.inf
    width = jnp.exp(jnp.where(bounded, log_upper, 0.0)) - jnp.where(bounded, lower, 0.0)
    return to_host((lower, jnp.where(bounded, jnp.log(width), np.inf)))


def width_of(log_width: Numeric, trust: Trust) -> Numeric:
    """The largest excess, which is infinite if the formula gives 0 only for want of digits."""
    return to_host(jnp.where(trust.sliver < np.inf, jnp.exp(log_width), np.inf))


_solve = jax.jit(RisingTable.solve)


def _inverse_at(hazard: HazardTable, targets: Numeric) -> tuple[Numeric, Numeric]:
    forward = hazard.log_hazard
    # Where the formula has lost digits the panels do not meet, which is no break of the risk's.
    noisy_from = DEPTHS[(hazard.errors > 0) & (DEPTHS >= BULK)].min(initial=np.inf)
    highest = np.minimum(forward.heights[-1], np.log(noisy_from))
    wanted = (targets > forward.heights[0]) & (targets < highest)
    return np.where(wanted, _solve(forward, targets), np.nan), targets


def _inverse_table(hazard: HazardTable, mesh: AnyMesh) -> tuple[Table, Numeric]:
    forward = hazard.log_hazard
    targets = mesh.nodes()
    values = to_host(_solve(forward, targets))
    # Whole panels only: in one that straddles an end the kink would disturb the polynomial.
    whole = (targets[:, 0] > forward.heights[0]) & (targets[:, -1] < forward.heights[-1])
    low = xp.where(whole, targets[:, 0], np.inf).min()
    high = xp.where(whole, targets[:, -1], -np.inf).max()
    # Such a panel only has to be narrow, so that the table stops close to the end.
    narrow = TOLERANCE * (mesh.panels()[1] / 0.01) ** (NODES - 1)
    inside = xp.where(whole[:, None], frozen(values), np.nan)
    error = xp.where(whole, xp.maximum(panel_error(inside), seam_error(inside)), narrow)
    # A relative error in the excess matters less, the less likely it is to be so small.
    error = error * xp.exp(xp.minimum(targets[:, -1] + 10.0, 0.0))
    near = (targets[:, -1] > forward.heights[0]) & (targets[:, 0] < forward.heights[-1])
    return Table.through(mesh, _straightened(values), low, high), xp.where(near, error, 0.0)


def _straightened(values: Numeric) -> Numeric:
    """The values, with a line across each panel whose polynomial would not rise throughout.

    A polynomial overshoots on both sides of a jump, and a root search would stop at the false
    crossings that this makes.
    """
    falls = xp.diff(interpolate(frozen(values), np.linspace(-0.5, 0.5, 33))).min(1) < -TOLERANCE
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
