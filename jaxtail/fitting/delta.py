"""The delta method, by differences, so that it takes any function and either route."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.estimates.progress import Progress
from jaxtail.fitting.search.chart import Chart

_STEP = 0.25
"""In standard errors: long beside a verb's numerical error, and short beside its curvature."""


def propagate(
    function: Callable[[Any], Any],
    law_at: Callable[[np.ndarray], Any],
    chart: Chart,
    values: np.ndarray,
    covariance: np.ndarray,
    progress: Progress,
) -> np.ndarray:
    """The standard error of `function(law_at(values))`."""

    def toward(direction: np.ndarray) -> tuple[float, np.ndarray]:
        """As far along it as there is a law, and at most halfway to the end of a range."""
        with np.errstate(all="ignore"):
            room = np.where(direction > 0, chart.high - values, chart.low - values) / direction
        longest = min(_STEP, 0.5 * room[direction != 0].min(initial=np.inf))
        for length in longest * 0.25 ** np.arange(4):
            try:
                law = law_at(values + length * direction)
            except ValueError:
                continue
            return length, _figure(function(law))
        return 0.0, _figure(function(law_at(values)))

    # Along these directions the estimates are uncorrelated, so no large terms cancel.
    sizes = np.sqrt(np.diag(covariance))
    shares, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    directions = (sizes[:, None] * axes * np.sqrt(np.maximum(shares, 0.0))).T
    variance = np.zeros_like(_figure(function(law_at(values))))
    progress.expect(len(directions))
    for direction in directions:
        (ahead, above), (behind, below) = toward(direction), toward(-direction)
        if not ahead + behind:
            raise ValueError(
                "The fit is so tight against a boundary that no parameters beside it give a law, "
                "so a figure has no slope there. Fit another family."
            )
        variance += ((above - below) / (ahead + behind)) ** 2
        progress.advance(1)
    return np.sqrt(variance)


def _figure(result: Any) -> np.ndarray:
    try:
        figure = np.asarray(result if result is not None else "", float)
    except (TypeError, ValueError):
        raise TypeError(
            "function must return a number, an array or an Estimate, but returned "
            f"{type(result).__name__}. Pick the figures out of it."
        ) from None
    if not np.isfinite(figure).all():
        raise ValueError(
            f"function gives {figure} at the fit or within a fraction of a standard error of it, "
            "so it has no standard error. A tail index near 1 does that to a mean or a shortfall; "
            "use the value at risk."
        )
    return figure
