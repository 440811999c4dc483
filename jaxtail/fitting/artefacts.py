"""Entries of a table that are no losses: rounding residue, and totals.

Each function gives a remark for the user, which is empty if there is no such entry.
"""

import re
import reprlib
from collections.abc import Sequence

import numpy as np

from jaxtail.fitting.data import Column

_NEGLIGIBLE, _GAP = 1e-5, 100.0
"""Residue is below this share of the median loss, and this many times below the least one."""
_CHANCE = 1e-5
"""How rarely a law's lower tail may leave so wide a gap."""
_SPACINGS = 50
"""The lower tail's index comes from this many losses."""

_CLOSE, _CLOSEST = 0.01, 1e-9
"""How far a total may be from its sum, as a share: if it was rounded, and if it was not."""
_COINCIDENCE = 3e-4
"""Roughly the chance allowed that the largest loss of a heavy tail passes for a total."""
_LEAST_SUMMED = 5
_TOTAL = re.compile(r"\W*(grand|sub)?\W*(totals?|sum|all)\W*", re.IGNORECASE)


def residue(column: Column) -> str:
    """Amounts such as 0.1 + 0.2 - 0.3, which stand for zeros."""
    is_amount = column.is_amount & (column.values != 0)
    sizes = np.abs(column.values)
    largest = _below_gap(np.sort(sizes[is_amount]))
    is_residue = is_amount & (sizes <= largest)
    # Beside true negative amounts, one near zero is an ordinary number.
    if not is_residue.any() or (column.values < -largest).any():
        return ""
    return (
        f"{column.subject} is almost zero in {column.rows(is_residue)}: at most {largest:.2g}, "
        f"where the other amounts start at {sizes[sizes > largest].min():.3g}. Such rounding "
        "residue bends the whole fit, its tail too. If there was no loss, write an exact 0, as "
        "rounding the column to cents does."
    )


def _below_gap(sizes: np.ndarray) -> float:
    """The largest of these sorted sizes that is far below all the rest; 0 if there is none.

    If P(X < x) is a power of x, the spacings of the logarithms times their ranks are independent
    exponentials (Rényi), so the ratio of one to the mean of the next few has an F law.
    """
    gaps = np.diff(np.log(sizes))
    spacings = gaps * np.arange(1, len(sizes))
    for k in np.flatnonzero(gaps[:-3] > np.log(_GAP))[::-1]:
        later, median = spacings[k + 1 : k + 1 + _SPACINGS], sizes[(k + 1 + len(sizes)) // 2]
        chance = (later.sum() / (later.sum() + spacings[k])) ** len(later)
        # Few losses tell little of that power, but residue is then plain from its size.
        is_plain = sizes[k] < 1e-12 * median and sizes[k + 1] > 1e-3 * median
        # Where the rest reach far down themselves, only a gap of like width counts.
        is_apart = sizes[k] < _NEGLIGIBLE * median and 2 * gaps[k] > np.log(median / sizes[k + 1])
        if is_plain or (is_apart and chance < _CHANCE):
            return float(sizes[k])
    return 0.0


def total_rows(columns: Sequence[Column]) -> str:
    """Rows that sum the others, as a spreadsheet's last one does."""
    if columns[0].intervals is not None:
        return ""
    gaps = np.array([_gaps_from_rest(column.values) for column in columns])
    # A table's total is close in every column, so one column by itself has to be far closer.
    close = _CLOSE if len(columns) == 1 else _CLOSE / 100
    is_total = np.array([_totals(*pair, close) for pair in zip(columns, gaps, strict=True)])
    if len(columns) > 1:
        # Several columns are seldom all close by chance, though dependent ones may be if few.
        is_total[:, gaps.max(0) < min(_CLOSE, 10 * len(columns) * _COINCIDENCE)] = True
    if not is_total.any():
        return ""
    chosen = [column for column, rows in zip(columns, is_total, strict=True) if rows.any()]
    subject = chosen[0].subject
    if len(chosen) > 1:
        subject = f"data, in the columns {reprlib.repr([column.name for column in chosen])},"
    return (
        f"{subject} seems to hold a total of other rows in {chosen[0].rows(is_total.max(0))}. "
        'Taken as a loss, a "Total" row makes the tail far too heavy. If it is one, leave it out.'
    )


def _gaps_from_rest(values: np.ndarray) -> np.ndarray:
    """How far the largest value is from the sum of the rest, as a share; infinite in other rows."""
    top = values[np.abs(values).argmax()]
    is_top, rest = values == top, values[values != top]
    is_possible = np.count_nonzero(rest) >= _LEAST_SUMMED and is_top.sum() <= 2
    return np.where(is_top & is_possible, abs(rest.sum() / top - 1), np.inf)


def _totals(column: Column, gaps: np.ndarray, close: float) -> np.ndarray:
    values, row, distinct = column.values, int(gaps.argmin()), np.unique(np.abs(column.values))
    is_total = _subtotals(values, unit := _unit(distinct))
    if gaps[row] < np.inf and len(distinct) > 1:
        # A tail of index 1 puts its largest value this close with a chance of about gap / lead.
        lead = distinct[-1] / distinct[-2]
        is_close = gaps[row] < min(close, _COINCIDENCE * lead)
        is_telling = lead > 4 or unit < 3 * _COINCIDENCE * distinct[-1]
        is_named = column.labels is not None and _TOTAL.fullmatch(str(column.labels[row]))
        is_total |= (gaps < np.inf) & bool((is_close and is_telling) or is_named)
    return is_total


def _subtotals(values: np.ndarray, unit: float) -> np.ndarray:
    """Rows that are the sum of all above them, back to the last such row."""
    is_subtotal, sums, start = np.zeros(len(values), bool), np.cumsum(values) - values, 0
    counts = np.cumsum(values != 0) - (values != 0)
    # Only the largest rows are looked at, which keeps the work small however many there are.
    rows = np.sort(np.argsort(np.abs(values))[-1000:])
    for row in rows[values[rows] != 0]:
        is_equal = abs((sums[row] - sums[start]) / values[row] - 1) < _CLOSEST
        if is_equal and counts[row] - counts[start] >= _LEAST_SUMMED:
            is_subtotal[row], start = True, min(row + 1, len(values) - 1)
    # Small whole numbers add up to the next one by chance, though hardly three times.
    is_telling = is_subtotal.sum() > 2 or (unit < _COINCIDENCE * np.abs(values[is_subtotal])).any()
    return is_subtotal & is_telling


def _unit(distinct: np.ndarray) -> float:
    """The step to which these sorted values were rounded; 0 if they show none."""
    step = np.diff(distinct).min(initial=np.inf)
    steps = distinct / step
    is_lattice = len(distinct) > 1 and np.abs(steps - np.round(steps)).max() < 1e-3
    return float(step) if is_lattice else 0.0


def total_column(columns: Sequence[Column]) -> str:
    """A column that sums the others. Two equal columns are left to the taus."""
    half = sum(column.values for column in columns) / 2
    for column in columns if len(columns) > 2 else ():
        is_close = np.abs(column.values - half) <= _CLOSE / 10 * np.abs(half)
        if is_close[half != 0].mean() > 0.95:
            return (
                f"{column.subject} is the sum of the other columns, so the portfolio counts every "
                "loss twice. Leave it out."
            )
    return ""
