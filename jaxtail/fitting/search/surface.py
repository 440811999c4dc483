"""A likelihood as a function of a chart's coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.search.chart import Chart


class Unfit(Exception):
    """This law cannot be fitted to these data. The message says why, and what to do."""


class Rows(NamedTuple):
    log_likelihoods: np.ndarray
    scores: np.ndarray
    """Their slopes, with one row a parameter."""

    def is_lost(self) -> np.ndarray:
        return ~(np.isfinite(self.log_likelihoods) & np.isfinite(self.scores).all(0))


class Point(NamedTuple):
    place: np.ndarray
    height: float
    """The log-likelihood; -inf where it or a slope is no number."""
    rounding: float
    """About how far the height may be off."""
    scores: np.ndarray
    """In the chart's coordinates."""

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(1)


class Surface(NamedTuple):
    rows: Callable[[np.ndarray], Rows]
    """Of the parameters' own values."""
    chart: Chart
    check: Callable[[np.ndarray], object]
    """It raises ValueError at values that give no law, and may be slow."""

    def fault(self, place: np.ndarray) -> str:
        """Why there is no law at this place; empty if there is one."""
        try:
            self.check(self.chart.values(place))
        except ValueError as error:
            return str(error)
        return ""

    def at(self, place: np.ndarray) -> Point:
        values = self.chart.values(place)
        rows = self.rows(values)
        height = -np.inf if rows.is_lost().any() else float(rows.log_likelihoods.sum())
        rounding = 1e-13 * float(np.abs(rows.log_likelihoods).sum() + len(rows.log_likelihoods))
        return Point(place, height, rounding, rows.scores * self.chart.slopes(values)[:, None])


def differences(function: Callable[[np.ndarray], np.ndarray], point: Point) -> np.ndarray:
    """The slopes of a function of the place, one row a coordinate.

    Second derivatives come this way from first ones, since they then need no kernel of their own.
    """
    steps = 1e-3 / np.sqrt(1 + (point.scores**2).sum(1) / 100)
    slopes = [
        (function(point.place + move) - function(point.place - move)) / (2 * step)
        for step, move in zip(steps, np.diag(steps), strict=True)
    ]
    return np.array(slopes) if slopes else np.zeros((0, len(function(point.place))))
