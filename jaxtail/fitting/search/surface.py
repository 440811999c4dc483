"""A likelihood as a function of a chart's coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.search.chart import Chart


class NoFit(Exception):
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


def whitening(products: np.ndarray) -> np.ndarray:
    """Columns that are uncorrelated steps of one standard error, given the scores' products."""
    return np.linalg.inv(np.linalg.cholesky(products)).T


def probes(chart: Chart, point: Point) -> np.ndarray:
    """Rows that are steps of a hundredth of a standard error, for `differences`.

    A law's parameters may be very strongly correlated, so they move together. Each step moves one
    law alone, which leaves the others' terms as they were.
    """
    products = chart.by_law(point.scores @ point.scores.T)
    # What is added keeps a step in a flat direction below a thousandth of a coordinate.
    return whitening(products + np.diag(100 + 1e-13 * np.diag(products))).T / 100


def differences(
    function: Callable[[np.ndarray], np.ndarray], place: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The slopes of a function of the place, one row a coordinate.

    Second derivatives come this way from first ones, since they then need no kernel of their own.
    """
    changes = [(function(place + step) - function(place - step)) / 2 for step in steps]
    return np.linalg.inv(steps) @ changes if changes else np.zeros((0, len(function(place))))
