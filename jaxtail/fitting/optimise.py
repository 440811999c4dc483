"""Maximising a log-likelihood by SciPy's BFGS, in coordinates that the scores have whitened.

The outer product of the scores estimates the information, so after whitening a unit step is about
one standard error, whatever the data's units. Far from the optimum that estimate is poor, so the
search restarts with a new whitening for as long as it gains.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.transform import ParameterTransform


class NoFit(Exception):
    """This law cannot be fitted to these data. The message says why, and what to do."""


class Rows(NamedTuple):
    """Each row's term of a log-likelihood."""

    log_likelihoods: np.ndarray
    scores: np.ndarray
    """Their slopes, with one row a parameter."""

    def is_lost(self) -> np.ndarray:
        return ~(np.isfinite(self.log_likelihoods) & np.isfinite(self.scores).all(0))


class Point(NamedTuple):
    position: np.ndarray
    log_likelihood: float
    """-inf where it or a slope is no number."""
    rounding: float
    """About how far that may be off."""
    scores: np.ndarray
    """In the transformed coordinates, and times the roots of any weights."""
    gradient: np.ndarray


class Objective(NamedTuple):
    """A log-likelihood as a function of the transformed parameters."""

    rows: Callable[[np.ndarray], Rows]
    """Of the parameters' own values."""
    transform: ParameterTransform
    check: Callable[[np.ndarray], object]
    """It raises ValueError at values that give no law, and may be slow."""
    weights: np.ndarray | None = None
    """How many observations each row stands for."""

    def fault(self, position: np.ndarray) -> str:
        """Why there is no law at this position; empty if there is one."""
        try:
            self.check(self.transform.values(position))
        except ValueError as error:
            return str(error)
        return ""

    def at(self, position: np.ndarray) -> Point:
        values = self.transform.values(position)
        rows = self.rows(values)
        weights = np.ones(len(rows.log_likelihoods)) if self.weights is None else self.weights
        terms = weights * rows.log_likelihoods
        log_likelihood = -np.inf if rows.is_lost().any() else float(terms.sum())
        rounding = 1e-13 * float(np.abs(terms).sum() + weights.sum())
        scores = rows.scores * self.transform.slopes(values)[:, None]
        if self.weights is None:
            return Point(position, log_likelihood, rounding, scores, scores.sum(1))
        gradient = (scores * weights).sum(1)
        return Point(position, log_likelihood, rounding, scores * np.sqrt(weights), gradient)


def whitening(products: np.ndarray) -> np.ndarray:
    """Columns that are uncorrelated steps of one standard error, given the scores' products."""
    return np.linalg.inv(np.linalg.cholesky(products)).T


def probes(transform: ParameterTransform, point: Point) -> np.ndarray:
    """Rows that are steps of a hundredth of a standard error, for `differences`.

    A law's parameters may be very strongly correlated, so they move together. Each step moves one
    law alone, which leaves the others' terms as they were.
    """
    products = transform.by_law(point.scores @ point.scores.T)
    # What is added keeps a step in a flat direction below a thousandth of a coordinate.
    return whitening(products + np.diag(100 + 1e-13 * np.diag(products))).T / 100


def differences(
    function: Callable[[np.ndarray], np.ndarray], position: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The slopes of a function of the position, one row a coordinate.

    Second derivatives come this way from first ones, since they then need no kernel of their own.
    """
    changes = [(function(position + step) - function(position - step)) / 2 for step in steps]
    return np.linalg.inv(steps) @ changes if changes else np.zeros((0, len(function(position))))


_ROUNDS, _EVALUATIONS_A_ROUND = 12, 40
_TOLERANCE = 3e-7
"""The search ends this many standard errors from the optimum, times the number of parameters."""
_STUCK = 0.1
"""One that has stalled this many from it may have met a boundary."""
_LONGEST_STEP = 4.0
"""In any one coordinate. A longer one could leap to a far ridge of the likelihood."""


def optimise(objective: Objective, start: Point) -> Point:
    """The best point that it reaches. `examine` says whether that is a maximum."""
    point = _rounds(objective, start, np.ones(len(start.position), bool))
    if not len(point.position) or not distance(objective.transform, point) > _STUCK:
        return point
    # A parameter at a boundary, as the end of a support is, must not hold the others back.
    moves = np.diag(1e-3 * np.sign(point.gradient))
    is_free = np.array(
        [objective.at(point.position + move).log_likelihood > -np.inf for move in moves]
    )
    return point if is_free.all() else _rounds(objective, point, is_free)


def _rounds(objective: Objective, point: Point, is_free: np.ndarray) -> Point:
    for _ in range(_ROUNDS if is_free.any() else 0):
        before, point = point, _round(objective, point, is_free)
        if point.log_likelihood - before.log_likelihood < max(1e-9, point.rounding):
            break
    return point


def distance(transform: ParameterTransform, point: Point) -> float:
    """To the optimum, in standard errors, by the scores alone."""
    return float(np.linalg.norm(_whitening(transform, point).T @ point.gradient))


def _whitening(transform: ParameterTransform, point: Point) -> np.ndarray:
    """It makes the search the same whatever the data's units."""
    count, rows = point.scores.shape
    products = point.scores @ point.scores.T
    # Few rows say little of how different laws' parameters go together.
    shrinkage = min(count / rows, 0.9)
    products = (1 - shrinkage) * products + shrinkage * transform.by_law(products)
    # What is added keeps a flat direction from taking the whole step.
    return whitening(products + np.diag(1 + 1e-10 * np.diag(products)))


def _round(objective: Objective, start: Point, is_free: np.ndarray) -> Point:
    """The best point that one run of BFGS evaluates. Its own result may be an earlier one."""
    from scipy.optimize import minimize

    free_scores = start._replace(scores=start.scores * is_free[:, None])
    basis = _whitening(objective.transform, free_scores)[:, is_free]
    best, best_loss, evaluations = start, 0.0, iter(range(_EVALUATIONS_A_ROUND))

    def loss_and_gradient(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, best_loss
        position = start.position + basis @ whitened
        step = position - best.position
        if not np.abs(step).max() <= _LONGEST_STEP:
            return np.inf, np.zeros_like(whitened)
        next(evaluations)
        point = objective.at(position) if step.any() else best
        gain = point.log_likelihood - best.log_likelihood
        if not np.isfinite(gain):
            return np.inf, np.zeros_like(whitened)
        # Near the optimum a gain is lost in rounding, and the trapezoidal rule is more accurate.
        if abs(gain) < max(1e-6, best.rounding):
            gain = (point.gradient + best.gradient) @ step / 2
        loss = float(best_loss - gain)
        if gain > 0:
            best, best_loss = point, loss
        return loss, -basis.T @ point.gradient

    origin = np.zeros(basis.shape[1])
    options = {"gtol": _TOLERANCE * len(origin), "norm": 2}
    with contextlib.suppress(StopIteration):
        minimize(loss_and_gradient, origin, method="BFGS", jac=True, options=options)
    return best
