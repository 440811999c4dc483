"""Polynomial panels through a tail that is known only to some error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.marginals.curves.fits import Fits, law_through
from jaxtail.marginals.curves.panels import Interpolated, Stretch
from jaxtail.marginals.errors import EXACT
from jaxtail.numerics.either import padded
from jaxtail.numerics.mesh import NODES
from jaxtail.numerics.table import polynomial_at

_MOST_PANELS = 2**15 - 2
_FIRST_RISE = 2.0
_LINE = np.eye(NODES)[1]
_PLACES = np.linspace(-0.5, 0.5, 17)
_FADE = 40.0
"""How much further the logit goes beyond each end, along a line."""


class Tail(NamedTuple):
    """A continuous law, as the share of it that is above x."""

    at: Callable[[np.ndarray], np.ndarray]
    stretch: Stretch
    x: np.ndarray
    """Rising points at which the panels are checked, and may end."""
    values: np.ndarray
    allowed: np.ndarray

    def logit(self, x: np.ndarray) -> np.ndarray:
        return _logit(self.at(x))


def fit(tail: Tail, kinks: np.ndarray) -> tuple[Interpolated, np.ndarray]:
    """The law, and its error at each of the tail's points."""
    logits = np.maximum.accumulate(_logit(tail.values))
    stages = np.floor(logits / _FIRST_RISE)
    is_edge = (np.diff(stages, prepend=-np.inf) > 0) | np.isin(tail.x, kinks)
    edges = np.union1d(np.flatnonzero(is_edge), len(tail.x) - 1)
    left, right, done, errors = edges[:-1], edges[1:], [], np.zeros(len(tail.x))
    while len(left):
        fits, misses = _tried(tail, left, right, errors)
        misses[right - left < 2] = 0.0
        room = _MOST_PANELS - len(left) - sum(len(part.left) for part in done)
        is_open = misses > max(1.0, np.sort(misses)[::-1][room:].max(initial=0.0))
        done.append(fits.rows(~is_open))
        middle = (left + right)[is_open] // 2
        left, right = np.append(left[is_open], middle), np.append(middle, right[is_open])
    fits = Fits(*map(np.concatenate, zip(*done, *_fading(tail, logits), strict=True)))
    inside = kinks[(kinks > tail.x[0]) & (kinks < tail.x[-1])]
    shifted = padded(inside - tail.stretch.lower, 0.0) if len(inside) else inside
    return law_through(fits.rows(np.argsort(fits.left)), tail.stretch, EXACT, shifted), errors


def _logit(tail: np.ndarray) -> np.ndarray:
    tail = np.clip(tail, 1e-60, 1 - 1e-16)
    return np.log1p(-tail) - np.log(tail)


def _tried(
    tail: Tail, left: np.ndarray, right: np.ndarray, errors: np.ndarray
) -> tuple[Fits, np.ndarray]:
    """Panels between these points, and their errors over those allowed. It fills in `errors`."""
    fits = _rising(Fits.of(tail.logit, tail.stretch, tail.x[left], tail.x[right]))
    firsts = np.cumsum(right - left) - (right - left)
    panel = np.repeat(np.arange(len(left)), right - left)
    point = np.arange(len(panel)) + (left - firsts)[panel]
    low, high = (np.asarray(tail.stretch.place(x))[panel] for x in (fits.left, fits.right))
    place = np.clip((tail.stretch.place(tail.x[point]) - low) / np.where(high > low, high - low, 1.0), 0, 1) - 0.5
    rise = (fits.top - fits.bottom)[panel]
    logit = fits.bottom[panel] + rise * (polynomial_at(fits.forward.ravel(), panel, place) + 0.5)
    values = tail.values[point]
    by_inverse = _round_trip(fits)[panel] * np.abs(rise * values * (1 - values))
    errors[point] = np.abs(1 / (1 + np.exp(logit)) - values) + by_inverse
    return fits, np.maximum.reduceat(errors[point] / tail.allowed[point], firsts)


def _rising(fits: Fits) -> Fits:
    """With a line in each panel whose polynomials do not rise throughout."""
    powers = np.vander(_PLACES, NODES, increasing=True).T
    steps = np.minimum(np.diff(fits.forward @ powers), np.diff(fits.backward @ powers))
    falls = steps.min(1, keepdims=True) < 0
    forward, backward = (np.where(falls, _LINE, part) for part in (fits.forward, fits.backward))
    return fits._replace(forward=forward, backward=backward)


def _round_trip(fits: Fits) -> np.ndarray:
    """How far each panel's two polynomials are from undoing each other."""
    there = np.polynomial.polynomial.polyval(_PLACES, fits.backward.T)
    back = np.polynomial.polynomial.polyval(there, fits.forward.T[:, :, None], tensor=False)
    return np.abs(back - _PLACES).max(1)


def _fading(tail: Tail, logits: np.ndarray) -> list[Fits]:
    """A last panel on each side, in which the law goes on as a power.

    Past its depth a table is not trusted, but a cliff there would hold up any sum that it is in.
    """
    stretch, panels = tail.stretch, []
    places = np.asarray(stretch.place(tail.x))
    for side, outer, end in (-1, 0, stretch.lower), (1, -1, min(stretch.upper, 1e300)):
        inner = np.argmin(np.abs(logits - (logits[outer] - side)))
        slope = (logits[outer] - logits[inner]) / (places[outer] - places[inner])
        nearest = end - side * max(1e-15 * (abs(end) + abs(stretch.lower)), 1e-300)
        x = side * min(side * stretch.x(places[outer] + side * _FADE / slope), side * nearest)
        if side * (x - tail.x[outer]) > 0:

            def line(x: np.ndarray, at: int = outer, slope: float = slope) -> np.ndarray:
                return logits[at] + slope * (np.asarray(stretch.place(x)) - places[at])

            ends = np.sort(np.append(x, tail.x[outer]))
            panels.append(_rising(Fits.of(line, stretch, ends[:1], ends[1:])))
    return panels
