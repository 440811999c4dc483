"""The delta method: the standard error that estimates give to a figure."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtail.estimates.estimate import figure_of
from jaxtail.estimates.request import Progress
from jaxtail.estimates.warning import UnreliableEstimateWarning
from jaxtail.fitting.transform import ParameterTransform
from jaxtail.marginals.empirical import Empirical

_CHECK_STEP = 0.05


def by_gradient(
    function: Callable[[Any], Any],
    law_at: Callable[[Any], Any],
    values: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray | None:
    """The delta method by a backward pass for each output; None if that gives no derivative."""
    if not len(values):
        return None

    def figure(values: Any) -> tuple[Any, Any]:
        value = figure_of(function(law_at(values)))
        return value, value

    # A comparison, or `.item()`, silently drops its part of a derivative. A difference shows it.
    step = _CHECK_STEP * _principal_directions(covariance).sum(0)
    try:
        with warnings.catch_warnings(action="error", category=UnreliableEstimateWarning):
            slopes, value = map(np.asarray, jax.jacrev(figure, has_aux=True)(values))
            change = _figure(function(law_at(values + step))) - value
    except (TypeError, ValueError, NotImplementedError, UnreliableEstimateWarning):
        # An error that is not the trace's comes up again in the differences.
        return None
    error = np.sqrt(np.maximum(np.einsum("...i,ij,...j->...", slopes, covariance, slopes), 0.0))
    agrees = np.abs(change - slopes @ step) < 0.15 * _CHECK_STEP * error
    return error if (agrees & (error < np.inf)).all() else None


def _principal_directions(covariance: np.ndarray) -> np.ndarray:
    """Each is one standard error long. The estimates along them are uncorrelated."""
    sizes = np.sqrt(np.diag(covariance))
    units = np.where(sizes > 0, sizes, 1.0)
    shares, axes = np.linalg.eigh(covariance / np.outer(units, units))
    return (sizes[:, None] * axes * np.sqrt(np.maximum(shares, 0.0))).T


# The delta method by differences, which takes any function.

_STEP = 0.25
"""In standard errors: long beside a verb's numerical error, and short beside its curvature."""


def propagate(
    function: Callable[[Any], Any],
    law_at: Callable[[np.ndarray], Any],
    transform: ParameterTransform,
    values: np.ndarray,
    covariance: np.ndarray,
    progress: Progress,
) -> np.ndarray:
    """The standard error of `function(law_at(values))`."""

    def toward(direction: np.ndarray) -> tuple[float, np.ndarray]:
        """As far along it as there is a law, and at most halfway to the end of a range."""
        with np.errstate(all="ignore"):
            room = (
                np.where(direction > 0, transform.high - values, transform.low - values) / direction
            )
        longest = min(_STEP, 0.5 * room[direction != 0].min(initial=np.inf))
        for length in longest * 0.25 ** np.arange(4):
            try:
                law = law_at(values + length * direction)
            except ValueError:
                continue
            return length, _figure(function(law))
        return 0.0, _figure(function(law_at(values)))

    # Along these no large terms cancel.
    directions = _principal_directions(covariance)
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
    figure = np.asarray(figure_of(result))
    if not np.isfinite(figure).all():
        raise ValueError(
            f"function gives {figure} at the fit or within a fraction of a standard error of it, "
            "so it has no standard error. A tail index near 1 does that to a mean or a shortfall; "
            "use the value at risk."
        )
    return figure


# The sampling error of an `Empirical` law, which is that of its weights.

_MOMENTS = 2
_FEWEST_PROBES = 2
_MOST_PROBES = 50
_NEGLIGIBLE = 0.01


def variance_from_data(
    function: Callable[[Any], Any], law: Any, known: np.ndarray, progress: Progress
) -> np.ndarray:
    """What the sampling of the law's one `Empirical` part adds to a `known` variance.

    The weights move along the data's first orthogonal polynomials, which hold nearly all that a sum
    of claims depends on. Random directions estimate the rest (Hutchinson), with more if it matters.
    """
    (data,) = empirical_parts(law)
    rows = len(data.values)
    weights = np.full(rows, 1 / rows) if data.weights is None else data.weights
    roots = np.sqrt(weights)
    scaled = (data.values - data.values.mean()) / data.values.std()
    degree = min(_MOMENTS, len(np.unique(scaled)) - 1)
    basis = np.linalg.qr(roots[:, None] * np.vander(scaled, degree + 1, increasing=True))[0]

    def figure_at(weights: np.ndarray) -> np.ndarray:
        return _figure(function(with_parts(law, lambda _: Empirical(data.values, weights))))

    def squared_slope(direction: np.ndarray) -> np.ndarray:
        change = roots * direction / np.sqrt(rows)
        length = _STEP / max(1.0, np.abs(change / weights).max())
        rise = figure_at(weights + length * change) - figure_at(weights - length * change)
        progress.advance(1)
        return (rise / (2 * length)) ** 2

    def probes(count: int) -> list[np.ndarray]:
        progress.expect(count)
        signs = (rng.choice([-1.0, 1.0], rows) for _ in range(count))
        return [squared_slope(x - basis @ (basis.T @ x)) for x in signs]

    rng = np.random.default_rng(0)
    progress.expect(degree)
    of_moments = np.sum([squared_slope(direction) for direction in basis.T[1:]], 0)
    rest = probes(_FEWEST_PROBES)
    if (np.mean(rest, 0) > _NEGLIGIBLE * (known + of_moments)).any():
        rest += probes(_MOST_PROBES - _FEWEST_PROBES)
    return of_moments + np.mean(rest, 0)


def empirical_parts(law: Any) -> list[Empirical]:
    return list(filter(_is_empirical, jax.tree.leaves(law, _is_empirical)))


def with_parts(law: Any, change: Callable[[Empirical], Empirical]) -> Any:
    """The law with each `Empirical` part changed. A sum makes its table again on first use."""
    return jax.tree.map(lambda x: change(x) if _is_empirical(x) else x, law, is_leaf=_is_empirical)


def _is_empirical(part: Any) -> bool:
    return isinstance(part, Empirical)
