"""Goodness of fit, by Cox and Snell's residuals.

A loss's residual is its cumulative hazard less that at its reporting threshold. Under the true law
the residuals are standard exponential, and censored where the losses are.
"""

import math

import numpy as np

from jaxtail.fitting.data import Column
from jaxtail.fitting.empirical import KaplanMeier
from jaxtail.fitting.frequency import CountModel
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.numerics.float64 import MAX_CUM_HAZARD

Statistics = dict[str, float]

_SEED = 0x6A61787461696C
"""Not one that simulated data are likely to share."""


def of_margin(margin: Parametric, values: np.ndarray) -> dict[str, Statistics]:
    """By a suffix of its name: none for the whole law, and `.tail` for a splice's tail alone."""
    column = margin.column.where(~margin.is_zero)
    parts = {}
    if not margin.is_empirical:
        parts[""] = column
    if margin.splice:
        parts[".tail"] = column.above(math.nextafter(margin.splice.threshold, math.inf))
    statistics = {}
    for suffix, part in parts.items():
        residuals = margin.family_terms(values, part.values)[0]
        if part.thresholds is not None:
            distinct, places = np.unique(part.thresholds, return_inverse=True)
            residuals = residuals - margin.family_terms(values, distinct)[0][places]
        statistics[suffix] = _statistics(residuals, part.is_censored)
    return statistics


def of_counts(model: CountModel, values: np.ndarray) -> Statistics:
    """Each count takes a random place within its jump (Dunn and Smyth, 1996), by a fixed seed."""
    counts, exposure = model.counts.exposed()
    above = model.sf(values, counts, exposure)
    at_least = model.sf(values, counts - 1, exposure)
    sf = above + np.random.default_rng(_SEED).random(len(counts)) * (at_least - above)
    with np.errstate(divide="ignore"):
        return _statistics(-np.log(sf), np.zeros(len(counts), bool))


def _statistics(residuals: np.ndarray, is_censored: np.ndarray) -> Statistics:
    """Distances of the residuals' Kaplan–Meier estimate from their law, as far as it reaches."""
    rows = len(residuals)
    # A value at the very start of a law, as Pareto's least is, takes the cdf of its rank.
    is_at_start = ~(residuals > 0)
    rank = -np.log1p(-is_at_start.sum() / 2 / rows)
    residuals = np.where(is_at_start, rank, np.minimum(residuals, MAX_CUM_HAZARD))
    estimate = KaplanMeier.of(Column(None, "", residuals, is_censored))
    steps = estimate.at_least
    edges = np.concatenate([[0.0], estimate.x, [residuals.max() if steps[-1] else np.inf]])
    sf = np.exp(-edges)
    distance = max(np.abs(steps - sf[:-1]).max(), np.abs(steps - sf[1:]).max())
    # On a step at height s, the integral of (1 - s - u)² / (u (1 - u)) over the cdf u.
    log_cdf = np.log(-np.expm1(-edges[1:]))
    lower = ((1 - steps[1:]) ** 2 * np.diff(log_cdf)).sum()
    upper = (steps[steps > 0] ** 2 * np.diff(edges)[steps > 0]).sum()
    return {
        "rows": rows,
        "kolmogorov_smirnov": float(distance),
        "anderson_darling": float(rows * (lower + upper - (1 - sf[-1]))),
    }
