"""What the losses above a threshold say of it: their mean excess, and their tail index."""

from typing import Any

import numpy as np

from jaxtail.fitting.data import Column
from jaxtail.fitting.empirical import KaplanMeier, at_risk
from jaxtail.fitting.one_risk import fit_family
from jaxtail.fitting.optimise import NoFit
from jaxtail.fitting.parameters import marginal_parameters
from jaxtail.fitting.quadrature import WeightedRows
from jaxtail.fitting.splice import LEAST_ON_A_SIDE, tail_guess
from jaxtail.numerics.arguments import finite_vector
from jaxtail.numerics.devices import outside_mesh
from jaxtail.numerics.tracing import tolerating_nan

_THRESHOLDS = 40
_FEWEST_ABOVE = 10


def thresholds_to_try(column: Column, given: Any) -> np.ndarray:
    """In rising order. By default the numbers of losses above them fall geometrically."""
    amounts = np.sort(column.values[column.is_exact])[::-1]
    if given is None:
        if len(amounts) <= 2 * _FEWEST_ABOVE:
            raise ValueError(
                f"{column.subject} has {len(amounts)} amounts that are neither zero nor censored, "
                f"and the choice of a threshold needs over {2 * _FEWEST_ABOVE}. Give more."
            )
        ranks = np.geomspace(_FEWEST_ABOVE, len(amounts) // 2, _THRESHOLDS).astype(int)
        thresholds = np.unique(amounts[ranks])
    else:
        thresholds = np.unique(finite_vector("thresholds", np.atleast_1d(given)))
    is_too_high = np.array([(amounts > u).sum() < LEAST_ON_A_SIDE for u in thresholds])
    if is_too_high.all() or (given is not None and is_too_high.any()):
        raise ValueError(
            f"The threshold {thresholds[is_too_high][0]:g} has fewer than {LEAST_ON_A_SIDE} "
            f"amounts of {column.subject} above it. Give lower ones in thresholds."
        )
    return thresholds[~is_too_high]


def mean_excess(column: Column, threshold: float) -> tuple[float, float]:
    """With its standard error: the area under Kaplan and Meier's curve, up to the largest value."""
    above = column.above(threshold)
    estimate = KaplanMeier.of(above)
    widths = np.diff(np.concatenate([[threshold], estimate.x, [above.values.max()]]))
    onward = np.cumsum((estimate.at_least * widths)[::-1])[::-1]
    # Greenwood's formula, in which the last amount has no term if no loss is left beyond it.
    before = estimate.at_least[:-1]
    after = estimate.at_least[1:]
    odds = np.divide(before - after, after, np.zeros_like(after), where=after > 0)
    variance = (onward[1:] ** 2 * odds / at_risk(above, estimate.x)).sum()
    return float(onward[0]), float(np.sqrt(variance))


@outside_mesh()
@tolerating_nan()
def tail_index(column: Column, threshold: float) -> tuple[float, float]:
    """The generalized Pareto xi and its standard error, or NaN if there is no maximum."""
    above = column.above(threshold)
    start = marginal_parameters(tail_guess(above, threshold))
    try:
        verdict = fit_family(above, WeightedRows.of(above), [start])[1]
    except NoFit:
        return np.nan, np.nan
    if not verdict.converged:
        return np.nan, np.nan
    return float(verdict.values[0]), float(np.sqrt(verdict.covariance[0, 0]))
