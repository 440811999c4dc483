"""From a route's results to an `Estimate`, with a warning about those not to be trusted."""

import sys
import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from jaxtail.estimates.estimate import Estimate, ratio_to
from jaxtail.estimates.outcome import RESOLUTION, Results, Trouble
from jaxtail.estimates.row_labels import RowLabels
from jaxtail.estimates.source import Source
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, xp


class UnreliableEstimateWarning(UserWarning, RuntimeWarning):
    """An estimate came back with `reliable=False`. Filter it like any warning.

    >>> import warnings
    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
    ...     jt.tail_probability(book, 200, num_samples=20).reliable
    False
    """


_EXPLANATIONS = {
    Trouble.CAPPED: (
        f"rtol was not reached within the cap on draws, or is below the resolution of "
        f"{RESOLUTION:g}"
    ),
    Trouble.UNSETTLED: (
        "the lattice had not converged to rtol at its largest size, so the error bar may be too "
        f"small, or rtol is below the resolution of {RESOLUTION:g}"
    ),
    Trouble.FEW_DRAWS: "a few draws carry most of the variance, so the error bar may be too small",
    Trouble.NO_SPREAD: "nothing was hit (every draw gave the same value), so there is no error bar",
    Trouble.CONTRADICTED: "another method finds mass that these draws missed",
    Trouble.IMPRECISE: (
        "a custom formula, or the table of a sum, has too few digits there for rtol, and more "
        "draws would not help"
    ),
    Trouble.THIN: (
        "rtol was not reached, since S has little or no density at that level; the error bar spans "
        "the values that fit it"
    ),
}
_BEYOND_DRAWS = Trouble.IMPRECISE, Trouble.THIN


def labelled(
    results: Results, argument: str, values: Numeric, risks: Sequence[Hashable] = ()
) -> Estimate:
    """An estimate shaped like the `values` of the user's `argument`, then like any `risks`."""
    outcome = results.outcome
    if is_concrete(outcome, values):
        _report(results, argument, np.ravel(values))
    reliable = xp.broadcast_to(outcome.trouble[:, None] == 0, outcome.value.shape)
    cv = ratio_to(frozen(outcome.value), outcome.deviation, reliable)
    shape = values.shape + (outcome.value.shape[1:] if risks else ())
    parts = [outcome.value, outcome.std_error, cv, reliable]
    value, error, cv, reliable = (part.reshape(shape)[()] for part in parts)
    reliable = bool(reliable) if isinstance(reliable, np.bool_) else reliable
    counts = results.num_samples, results.degrees_of_freedom
    labels = RowLabels.of(value, argument, values, risks)
    return Estimate(value, error, cv, reliable, *counts, Source(results.method), labels)


def _report(results: Results, argument: str, values: np.ndarray) -> None:
    troubles = results.outcome.trouble
    lost = values[(troubles == Trouble.NOT_A_NUMBER) | np.isnan(results.outcome.value).any(1)]
    if lost.size:
        raise FloatingPointError(
            f"The result at {argument} = {lost[0]:g} was NaN: a formula or a parameter has run "
            "out of float64's range. Rescale the risks, or write a custom formula with log1p and "
            "expm1."
        )
    for trouble, explanation in _EXPLANATIONS.items():
        where = values[troubles == trouble]
        if where.size:
            advice = "Ask for a larger rtol." if trouble in _BEYOND_DRAWS else results.advice
            listed = ", ".join(f"{value:.10g}" for value in where[:4])
            warnings.warn(
                f"The estimate at {argument} = {listed}{', ...' * (where.size > 4)} is not "
                f"reliable: {explanation}. {advice}",
                UnreliableEstimateWarning,
                stacklevel=callers_level(),
            )


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package and the wrappers of its methods."""
    frame, level = sys._getframe(1), 1
    inside = "jaxtail.", "equinox.", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    return level
