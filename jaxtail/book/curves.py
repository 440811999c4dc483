"""Each risk's excess as one table of the level.

A root search evaluates every risk several times a draw. By this table that costs the same for any
generator and marginal, and its kernel knows neither, so a new family compiles none.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxtail.book.host import HostBook
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.mesh import PANELS, TOLERANCE
from jaxtail.numerics.rows import column
from jaxtail.numerics.table import Table, panel_error, seam_error
from jaxtail.numerics.tracing import Numeric

MOST_CURVES = 128
"""Each takes 64 kB, and about a millisecond to make."""

_LEAST_HAZARD, _MOST_HAZARD = 1e-100, 620.0
"""No answer depends on what a risk does outside these."""

_LOG_RANGE = 300.0
"""Nor does the table follow a risk further than this from its median, in the log of its excess."""

_NEGLIGIBLE = 1e-12
_LEAST_ROOM = 0.01
"""A threshold within this share of the greatest sum needs more digits than a table has."""


class Curves(NamedTuple):
    table: Table
    """Of the log of the excess. Each risk has its own panels, `low` and `high`."""
    rows: Numeric
    """The panels of each risk start at this many times `PANELS`."""

    def log_excess(self, levels: Numeric) -> Array:
        low, high, rows = (column(part, levels) for part in (*self.table[2:], self.rows))
        return self.table._replace(low=low, high=high)(levels, rows * PANELS)


class CheckedCurves(NamedTuple):
    """The table stops where a risk has a kink or leaves float64, so it serves only some budgets."""

    curves: Curves
    least: float
    most: float

    @staticmethod
    def of(book: HostBook) -> "CheckedCurves":
        return adapt(_tabulate, book)


def _tabulate(book: HostBook, mesh: AnyMesh) -> tuple[CheckedCurves, Numeric]:
    levels = np.asarray(mesh.nodes())
    hazard = np.clip(book.hazard(levels), 1e-300, 700.0)
    # Up to the first node of a panel, the one before it is needed.
    below, above = np.append(0.0, hazard[:-1, -1]), np.append(hazard[1:, 0], np.inf)
    used = (above > _LEAST_HAZARD) & (below < _MOST_HAZARD)
    values = np.full((book.size, *levels.shape), np.nan)
    values[:, used] = np.log(book.risks.excess(np.repeat(hazard[None, used], book.size, 0)))

    median = np.argmax(hazard[:, -1] > np.log(2))
    distance = np.abs(values - values[:, median, None, -1:])
    matters = (distance < _LOG_RANGE).any(2)
    error = np.stack([np.maximum(panel_error(own), seam_error(own)) for own in values])
    stops, index = ~matters | (error > 10 * TOLERANCE), np.arange(PANELS)
    first = np.where(stops & (index <= median), index, -1).max(1) + 1
    last = np.where(stops & (index >= median), index, PANELS).min(1) - 1

    risks = np.arange(book.size)
    bottom, top = np.exp(values[risks, first, 0]), np.exp(values[risks, last, -1])
    least = np.where(hazard[first, 0] > _LEAST_HAZARD, bottom / _NEGLIGIBLE, 0.0).max()
    is_whole = (hazard[last, -1] >= _MOST_HAZARD) | (top >= book.risks.width * (1 - TOLERANCE))
    greatest = (1 - _LEAST_ROOM) * book.total(book.risks.width)[0]
    most = min(np.where(is_whole, np.inf, top).min(), greatest) if (first <= last).all() else 0.0

    rows = book.rows()
    ends = levels[first, 0][rows], levels[last, -1][rows]
    table = Table.through(mesh, values.reshape(-1, levels.shape[1]), *ends)
    if not book.whole.risks.repeated:
        # A kernel must not depend on how many risks happen to be equal.
        spare = (min(len(rows), MOST_CURVES) - book.size) * levels.size
        table = table._replace(powers=np.pad(table.powers, (0, spare)))
    checked = CheckedCurves(Curves(table, rows.astype(np.int32)), least, most)
    return checked, np.where(matters, error, 0.0).max(0)
