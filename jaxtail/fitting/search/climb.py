"""Maximising by optax's L-BFGS.

optax gives each direction, and the line search runs on the host. So one small program serves every
likelihood, where optax's own search would compile each of them again inside its loop.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxtail.fitting.search.chart import Chart
from jaxtail.fitting.search.surface import Point, Surface, whitening
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.either import padded
from jaxtail.numerics.tracing import Numeric

_ROUNDS, _STEPS_A_ROUND, _TRIALS = 12, 25, 9
_LEVEL = 3e-7
"""A climb ends this many standard errors from the top, times the number of parameters."""
_STUCK = 0.1
"""One that has stalled this many from it may have met a wall."""
_LONGEST_STEP = 2.0


def climb(surface: Surface, start: Point) -> Point:
    """The highest point that it reaches. Whether that is a top is for `examine` to say."""
    point = _rounds(surface, start, np.ones(len(start.place), bool))
    if not len(point.place) or not distance(surface.chart, point) > _STUCK:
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


def distance(chart: Chart, point: Point) -> float:
    """To the top, in standard errors, by the scores alone."""
    return float(np.linalg.norm(_whitening(chart, point).T @ point.gradient))


def _whitening(chart: Chart, point: Point) -> np.ndarray:
    """It makes the search the same whatever the data's units."""
    count, rows = point.scores.shape
    products = point.scores @ point.scores.T
    # Few rows say little of how different laws' parameters go together.
    doubt = min(count / rows, 0.9)
    products = (1 - doubt) * products + doubt * chart.by_law(products)
    # What is added keeps a flat direction from taking the whole step.
    return whitening(products + np.diag(1 + 1e-10 * np.diag(products)))


def _round(surface: Surface, point: Point, is_free: np.ndarray) -> Point:
    """Steps with one whitening and one memory, until they fail or the gradient vanishes."""
    basis = _whitening(surface.chart, point._replace(scores=point.scores * is_free[:, None]))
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
