"""Amounts that pile up on one value, which a likelihood of exact values would misread.

Each function gives a remark for the user, which is empty if there is no such pile.
"""

import numpy as np

from jaxtail.fitting.data import Column

_ROUNDED, _CAPPED, _TIED = 0.02, 0.005, 0.25
"""The shares of a column from which each kind of pile is worth a remark."""
_LARGE, _NOTABLE = 0.1, 0.02
"""The same within the range: for any pile, and for one unlike the round numbers around it."""
_LEAST_PILE, _TALLER = 8, 4
"""It has this many rows, and this many times as many as the next value on either side."""


def on_least(column: Column) -> str:
    values, counts = _counted(column)
    if len(values) < 2 or counts[0] <= max(2, _ROUNDED * counts.sum()):
        return ""
    return (
        f"In {column.subject}, {counts[0] / counts.sum():.0%} of the amounts are their least, "
        f"{values[0]:g}, as after coarse rounding: see {_rows(column, values[0])}. The likelihood "
        "takes them as exact, which may mislead the choice of a family. Check the fit with "
        "jt.plot.fit."
    )


def on_largest(column: Column) -> str:
    values, counts = _counted(column)
    if len(values) < 2 or counts[-1] <= max(2, _CAPPED * counts.sum(), 2 * counts[-2]):
        return ""
    return (
        f"In {column.subject}, {counts[-1]:,} amounts are their largest, {values[-1]:g}, as at a "
        f"policy limit: see {_rows(column, values[-1])}. Taken as exact, they make the tail too "
        "light. If they are only lower bounds, mark them with censored=."
    )


def within(column: Column, with_least: bool) -> str:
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


def of_ranks(column: Column) -> str:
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
