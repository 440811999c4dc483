"""Warnings about the data, and about the upper tail of the law that was fitted to them.

Each function gives a remark for the user, which is empty if there is nothing to say.

A tail counts as missed where the law is off from the Kaplan-Meier estimate by a factor of 2, with a
p-value below 0.0001. That has little power on a hundred rows, and none beyond the data.
"""

import re
import reprlib
from collections.abc import Sequence

import numpy as np

from jaxtail.fitting.data import Column
from jaxtail.fitting.empirical import KaplanMeier, at_risk
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.marginals.family import ClosedFormMarginal

# Entries that are no losses: rounding residue, and totals.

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
    highest = values[np.abs(values).argmax()]
    is_maximum, rest = values == highest, values[values != highest]
    is_possible = np.count_nonzero(rest) >= _LEAST_SUMMED and is_maximum.sum() <= 2
    return np.where(is_maximum & is_possible, abs(rest.sum() / highest - 1), np.inf)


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


# Amounts that pile up on one value, which a likelihood of exact values would misread.

_ROUNDED, _CAPPED, _TIED = 0.02, 0.005, 0.25
"""The shares of a column from which each kind of pile is worth a remark."""
_LARGE, _NOTABLE = 0.1, 0.02
"""The same within the range: for any pile, and for one unlike the round numbers around it."""
_LEAST_PILE, _TALLER = 8, 4
"""It has this many rows, and this many times as many as the next value on either side."""


def pile_on_least(column: Column) -> str:
    values, counts = _counted(column)
    if len(values) < 2 or counts[0] <= max(2, _ROUNDED * counts.sum()):
        return ""
    return (
        f"In {column.subject}, {counts[0] / counts.sum():.0%} of the amounts are their least, "
        f"{values[0]:g}, as after coarse rounding: see {_rows(column, values[0])}. The likelihood "
        "takes them as exact, which may mislead the choice of a family. Check the fit with "
        "jt.plot.fit."
    )


def pile_on_largest(column: Column) -> str:
    values, counts = _counted(column)
    if len(values) < 2 or counts[-1] <= max(2, _CAPPED * counts.sum(), 2 * counts[-2]):
        return ""
    return (
        f"In {column.subject}, {counts[-1]:,} amounts are their largest, {values[-1]:g}, as at a "
        f"policy limit: see {_rows(column, values[-1])}. Taken as exact, they make the tail too "
        "light. If they are only lower bounds, mark them with censored=."
    )


def pile_within(column: Column, with_least: bool) -> str:
    """Below the largest value. Rounding leaves none, since it gives nearby values like counts."""
    values, counts = _counted(column)
    padded = np.pad(counts, 1)
    heights = counts / (np.maximum(padded[:-2], padded[2:]) + 1)
    is_notable = counts >= np.minimum(_NOTABLE * counts.sum(), _LARGE * counts[::-1].cumsum()[::-1])
    is_pile = is_notable & (counts >= _LEAST_PILE) & (heights >= _TALLER)
    is_pile[:1] &= with_least
    is_pile[-1:] = False
    for k in np.flatnonzero(is_pile):
        # The first step of a coarse scale, as 1 before 2, may take any share.
        is_first_step = np.isclose(values[k + 1], values[k] * np.arange(2, 6), 1e-9, 0).any()
        # People favour round numbers, which leaves many small piles of like size.
        low, high = sorted([values[k] / 10, values[k] * 10])
        rivals = np.sort(counts[(heights >= 2) & (values >= low) & (values <= high)])[:-3]
        is_apart = counts[k] >= min(_LARGE * counts.sum(), _TALLER * rivals.max(initial=0))
        # The next values may have few rows by chance.
        usual = np.median(np.r_[counts[max(k - 5, 0) : k], counts[k + 1 : k + 6]])
        is_pile[k] = is_apart and counts[k] >= _TALLER * (usual + 1) and not is_first_step
    if not is_pile.any():
        return ""
    order = np.flatnonzero(is_pile)[np.argsort(-counts[is_pile])]
    piles = (
        f"{counts[k]:,} amounts are exactly {values[k]:g}, in {_rows(column, float(values[k]))}"
        for k in order[:3]
    )
    return (
        f"In {column.subject}, {'; '.join(piles)}. The likelihood takes such a pile for exact "
        "losses, which bends the tail. If they are standard reserves or limits, and so only lower "
        "bounds, mark them with censored=. Otherwise fit the rest, and add them with jt.Mixture."
    )


def pile_of_ranks(column: Column) -> str:
    values, counts = np.unique(column.values, return_counts=True)
    if counts.max() <= _TIED * counts.sum():
        return ""
    return (
        f"{column.subject} is {values[counts.argmax()]:g} in {counts.max() / counts.sum():.0%} of "
        "its rows, and so many tied ranks bias the copula. Give that column a family, whose "
        "likelihood allows for zeros and for censored values."
    )


def _counted(column: Column) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(column.values[column.is_amount], return_counts=True)


def _rows(column: Column, value: float) -> str:
    return column.rows(column.is_amount & (column.values == value))


# Whether a fitted law's upper tail can be used: it has a mean, and it follows the data.

_FACTOR, _FALSE_ALARM = 2.0, 1e-4
"""A plain miss is by this factor in probability, and no likelier than this to be chance."""
_POINTS = 100


def tail_remarks(margin: Parametric, values: np.ndarray) -> list[str]:
    """On the law with these parameters. Some may be empty."""
    return [_no_mean(margin, values), _missed_tail(margin, values)]


def _no_mean(margin: Parametric, values: np.ndarray) -> str:
    if not (index := _tail_index(margin, values)) < 1 + 1e-6:
        return ""
    return (
        f"The law fitted to {margin.column.subject}, {margin.parameters.at(values)!r}, has no "
        f"mean: its tail index is {index:.3g}, which is not above 1. So its mean and any expected "
        "shortfall are infinite, and its far quantiles vast. Cap it with jt.Layer at the largest "
        "possible loss, or name a family with a lighter tail."
    )


def _tail_index(margin: Parametric, values: np.ndarray) -> float:
    """As the law states it, or else from the slope of its log density as far out as that goes."""
    law = margin.parameters.at(values)
    law = law.tail if margin.splice else law
    stated = law._variation() if isinstance(law, ClosedFormMarginal) else None
    if (stated := getattr(law, "tail_index", stated)) is not None:
        return float(stated)
    x = np.abs(margin.column.values).max() * 10.0 ** np.array([4, 8, 16, 32, 64])
    indices = -np.diff(margin.family_terms(values, x)[1]) / np.diff(np.log(x)) - 1
    indices = indices[np.isfinite(indices) & (indices > 0)]
    return float(indices[-1]) if len(indices) else np.inf


def _missed_tail(margin: Parametric, values: np.ndarray) -> str:
    """The law against Kaplan and Meier's estimate, at losses in the upper half.

    P(X > x) at the k-th largest of n values has the law Beta(k, n - k + 1). Censoring and
    truncation leave an effective k and n, the lesser of Peto's and Greenwood's.
    """
    from scipy.special import betainc

    whole = margin.column
    start = _start(margin)
    column = whole.where(~whole.is_zero & (whole.values >= start))
    # Within an interval the data say nothing of where a loss lies.
    floor = -np.inf if whole.intervals is None else whole.intervals[:, 1].max()
    ordered, tail = np.sort(column.values)[::-1], KaplanMeier.of(column)
    x = np.unique(ordered[np.geomspace(1, (len(ordered) + 1) // 2, _POINTS).astype(int) - 1])
    if not len(x := x[x > floor]):
        return ""
    cum_hazards = margin.family_terms(values, np.append(x, start if start > -np.inf else x[0]))[0]
    expected = np.exp((cum_hazards[-1] if start > -np.inf else 0.0) - cum_hazards[:-1])

    position, most = np.searchsorted(tail.x, x), at_risk(column, x)
    observed, variance = tail.at_least[position], tail.relative_variances(column)[position]
    size = np.fmin(most / observed, (1 - observed) / (observed * variance))
    # Equal amounts may have been rounded either way, so each test gives them the lenient order.
    is_exact = np.isin(x, tail.x)
    beyond = tail.at_least[position + is_exact] + observed / most
    least = np.where(is_exact, beyond, observed)
    as_many = betainc(least * size, (1 - least) * size + 1, expected)
    as_few = betainc((1 - observed) * size + 1, observed * size, 1 - expected)
    chances = np.select(
        [least > _FACTOR * expected, expected > _FACTOR * observed], [as_many, as_few], 1.0
    )
    is_plain = (chances < _FALSE_ALARM) & (observed > 0)
    if not is_plain.any():
        return ""
    # The miss furthest out is the one that capital depends on.
    k = np.flatnonzero(is_plain)[-1]
    given = f" above {start:g}" if whole.thresholds is not None and start > -np.inf else ""
    cure = "give the large losses a tail of their own with threshold= in fit_marginal or fit_claims"
    if margin.splice:
        cure = "another threshold, which jt.plot.threshold helps to choose"
    return (
        f"The law fitted to {whole.subject}, {margin.parameters.at(values)!r}, has too "
        f"{'light' if observed[k] > expected[k] else 'heavy'} a tail. It gives the losses{given} a "
        f"chance of {expected[k]:.2g} to reach {x[k]:.6g}, where the data give {observed[k]:.2g}: "
        f"see {whole.rows(whole.values >= x[k])}. Check such rows and jt.plot.fit. Try another "
        f"family, or {cure}."
    )


def _start(margin: Parametric) -> float:
    """The least threshold at which enough rows are at risk to estimate the tail beyond it."""
    column = margin.column
    if column.thresholds is None:
        return -np.inf
    thresholds = np.unique(column.thresholds[~column.is_zero])
    counts = at_risk(column, thresholds)
    return float(thresholds[np.argmax(counts >= counts.max() / 4)])
