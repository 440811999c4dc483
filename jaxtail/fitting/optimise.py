"""Maximising by optax's L-BFGS.

optax gives each direction, and the line search runs on the host. So one small program serves every
likelihood, where optax's own search would compile each of them again inside its loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtail.fitting.transform import ParameterTransform
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.dispatch import padded
from jaxtail.numerics.tracing import Numeric

# A likelihood as a function of a chart's coordinates.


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
    transform: ParameterTransform
    check: Callable[[np.ndarray], object]
    """It raises ValueError at values that give no law, and may be slow."""

    def fault(self, place: np.ndarray) -> str:
        """Why there is no law at this place; empty if there is one."""
        try:
            self.check(self.transform.values(place))
        except ValueError as error:
            return str(error)
        return ""

    def at(self, place: np.ndarray) -> Point:
        values = self.transform.values(place)
        rows = self.rows(values)
        height = -np.inf if rows.is_lost().any() else float(rows.log_likelihoods.sum())
        rounding = 1e-13 * float(np.abs(rows.log_likelihoods).sum() + len(rows.log_likelihoods))
        return Point(place, height, rounding, rows.scores * self.transform.slopes(values)[:, None])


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
    function: Callable[[np.ndarray], np.ndarray], place: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The slopes of a function of the place, one row a coordinate.

    Second derivatives come this way from first ones, since they then need no kernel of their own.
    """
    changes = [(function(place + step) - function(place - step)) / 2 for step in steps]
    return np.linalg.inv(steps) @ changes if changes else np.zeros((0, len(function(place))))


_ROUNDS, _STEPS_A_ROUND, _TRIALS = 12, 25, 9
_LEVEL = 3e-7
"""A climb ends this many standard errors from the top, times the number of parameters."""
_STUCK = 0.1
"""One that has stalled this many from it may have met a wall."""
_LONGEST_STEP = 2.0


def optimise(surface: Surface, start: Point) -> Point:
    """The highest point that it reaches. Whether that is a top is for `examine` to say."""
    point = _rounds(surface, start, np.ones(len(start.place), bool))
    if not len(point.place) or not distance(surface.transform, point) > _STUCK:
        return point
    # A parameter against a wall, as the end of a support is, must not hold the others back.
    moves = np.diag(1e-3 * np.sign(point.gradient))
    is_free = np.array([surface.at(point.place + move).height > -np.inf for move in moves])
    return point if is_free.all() else _rounds(surface, point, is_free)


def _rounds(surface: Surface, point: Point, is_free: np.ndarray) -> Point:
    for _ in range(_ROUNDS if is_free.any() else 0):
        before, point = point, _round(surface, point, is_free)
        if point.height - before.height < max(1e-9, point.rounding):
            break
    return point


def distance(transform: ParameterTransform, point: Point) -> float:
    """To the top, in standard errors, by the scores alone."""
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


def _round(surface: Surface, point: Point, is_free: np.ndarray) -> Point:
    """Steps with one whitening and one memory, until they fail or the gradient vanishes."""
    basis = _whitening(surface.transform, point._replace(scores=point.scores * is_free[:, None]))
    basis, moved = basis[:, is_free], np.zeros(is_free.sum())
    memory = _no_memory(len(_filled(moved)))
    for _ in range(_STEPS_A_ROUND):
        gradient = basis.T @ point.gradient
        if np.linalg.norm(gradient) < _LEVEL * len(gradient):
            break
        descent, memory = _direction(_filled(-gradient), memory, _filled(moved))
        direction = -np.asarray(descent)[: len(moved)]
        length, point = _along(surface, point, basis @ direction)
        if not length:
            break
        moved = moved + length * direction
    return point


def _along(surface: Surface, start: Point, direction: np.ndarray) -> tuple[float, Point]:
    """A length that meets Wolfe's conditions, or else one that gains, or else 0; and its point."""
    slope, best = start.gradient @ direction, (0.0, start)
    if not 0 < slope < np.inf:
        return best
    longest = _LONGEST_STEP / np.abs(direction).max()
    low, high, length = 0.0, np.inf, min(1.0, longest)
    for _ in range(_TRIALS):
        point = surface.at(start.place + length * direction)
        gain, left = point.height - start.height, point.gradient @ direction / slope
        # Close to the top a gain is lost in rounding, and only the slope can tell.
        if gain > 1e-4 * length * slope or (gain > -start.rounding and abs(left) < 0.9):
            best, low = (length, point), length
            if left < 0.9 or length == longest:
                break
        else:
            high = length
        length = min(4 * length, longest) if high == np.inf else low + 0.3 * (high - low)
        if high < np.inf and (low or high * slope < 1e-3 * start.rounding):
            break
    return best


def _filled(vector: np.ndarray) -> np.ndarray:
    return padded(vector, 0.0, 32)


def _lbfgs() -> Any:
    import optax

    # The whitening has already set the scale.
    return optax.scale_by_lbfgs(_STEPS_A_ROUND, scale_init_precond=False)


@functools.cache
def _no_memory(size: int) -> Any:
    shapes = jax.eval_shape(_lbfgs().init, np.zeros(size))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@compiled(STEP)
def _direction(gradient: Numeric, memory: Any, place: Numeric) -> tuple[Numeric, Any]:
    with jax.numpy_dtype_promotion("standard"):
        direction, ahead = _lbfgs().update(gradient, memory, place)
    return direction, ahead
