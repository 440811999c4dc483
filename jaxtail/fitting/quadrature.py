"""A long column as a few thousand weighted rows, which have nearly the same likelihood.

The sorted amounts are cut into narrow bins, and each bin is replaced by its two-point Gauss rule,
which keeps its first three moments. The least and the largest amounts stay as they are.
"""

from typing import NamedTuple

import numpy as np

from jaxtail.fitting.data import Column

_MOST_ROWS = 20_000
"""A column of up to this many rows is used as it is."""
_WIDTH = 0.02
"""A bin spans at most this share of its amounts, and of its ranks from the nearer end."""


class WeightedRows(NamedTuple):
    column: Column
    weights: np.ndarray | None
    """How many rows each stands for. None if the column is the whole one."""

    @staticmethod
    def of(column: Column, kink: float | None = None) -> "WeightedRows":
        """No bin holds amounts from both sides of `kink`, where the density jumps."""
        rows = len(column.values)
        if rows <= _MOST_ROWS or column.intervals is not None:
            return WeightedRows(column, None)
        thresholds = np.zeros(rows) if column.thresholds is None else column.thresholds
        order = np.lexsort([column.values, thresholds, column.is_censored])
        x = column.values[order]
        is_censored = column.is_censored[order]
        thresholds = thresholds[order]
        is_above = x > (np.inf if kink is None else kink)
        is_first = _starts_a_bin(
            x, _changes(is_censored) | _changes(thresholds) | _changes(is_above)
        )
        if is_first.sum() > rows / 4:
            return WeightedRows(column, None)
        firsts = np.flatnonzero(is_first)
        nodes, weights = _gauss_rules(x, firsts)
        short = column._replace(
            values=nodes,
            is_censored=np.tile(is_censored[firsts], 2),
            labels=None,
            thresholds=None if column.thresholds is None else np.tile(thresholds[firsts], 2),
        )
        return WeightedRows(short, weights)


def _changes(keys: np.ndarray) -> np.ndarray:
    return np.append(True, keys[1:] != keys[:-1])


def _starts_a_bin(x: np.ndarray, starts_a_group: np.ndarray) -> np.ndarray:
    """Within a group the rows are alike but for their amounts, which rise."""
    starts = np.flatnonzero(starts_a_group)
    sizes = np.diff(starts, append=len(x))
    before = np.arange(len(x)) - np.repeat(starts, sizes)
    by_rank = np.floor(np.log((before + 1) / (np.repeat(sizes, sizes) - before)) / _WIDTH)
    by_size = np.floor(np.log(np.where(x == 0, 1.0, np.abs(x))) / _WIDTH)
    return starts_a_group | _changes(by_rank) | _changes(by_size) | _changes(np.sign(x))


def _gauss_rules(x: np.ndarray, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights: each bin's lower one, and then each bin's upper one."""
    counts = np.diff(firsts, append=len(x))
    low = x[firsts]
    high = x[firsts + counts - 1]
    width = np.where(high > low, high - low, 1.0)
    places = (x - np.repeat(low, counts)) / np.repeat(width, counts)
    mean = np.add.reduceat(places, firsts) / counts
    deviations = places - np.repeat(mean, counts)
    variance = np.add.reduceat(deviations**2, firsts) / counts
    third_moment = np.add.reduceat(deviations**3, firsts) / counts
    centre = third_moment / np.where(variance > 0, 2 * variance, 1.0)
    radius = np.sqrt(variance + centre**2)
    lower_share = (1 + centre / np.where(radius > 0, radius, 1.0)) / 2
    # Rounding must not carry a node out of its bin.
    lower = np.maximum(low + width * (mean + centre - radius), low)
    upper = np.minimum(low + width * (mean + centre + radius), high)
    return np.append(lower, upper), np.append(counts * lower_share, counts * (1 - lower_share))
