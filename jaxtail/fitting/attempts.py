"""Climbing from one start after another, until one leads to an ordinary maximum."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.search.surface import NoFit, Surface
from jaxtail.fitting.search.verdict import Summit, Verdict, examine

T = TypeVar("T")

Prepare = Callable[[Parameters], tuple[T, Surface, np.ndarray]]
"""It gives a model, its surface and its starting values, or raises `NoFit`."""

_COARSE = 0.02
"""A chart is too coarse for differences if one row's share of a standard error is below this."""


def best_of(starts: Iterable[Parameters], prepare: Prepare[T]) -> tuple[T, Verdict]:
    """If none is ordinary, the one that climbs highest. It raises `NoFit` if all of them do."""
    found, faults = [], []
    for start in starts:
        try:
            found += _climbs(start, prepare)
        except NoFit as fault:
            faults.append(fault)
        if found and not found[-1][1].remark:
            break
    if not found:
        raise faults[-1]
    highest = max(verdict.point.height for _, verdict in found)
    level = [pair for pair in reversed(found) if pair[1].point.height > highest - 1e-6]
    return min(level, key=lambda pair: (not pair[1].converged, bool(pair[1].remark)))


def _climbs(start: Parameters, prepare: Prepare[T]) -> Iterator[tuple[T, Verdict]]:
    """A chart that was only guessed from the starting values is drawn again from the scores."""
    model, verdict = _climb(start, prepare)
    yield model, verdict
    count = len(start.chart)
    units = np.mean(verdict.point.scores[:count] ** 2, 1) ** -0.5
    if start.is_guessed and (verdict.remark or (units < _COARSE).any()):
        units = np.where(np.isfinite(units), units, 1.0) * verdict.slopes[:count]
        yield _climb(start.around(verdict.values[:count], units), prepare)


def _climb(start: Parameters, prepare: Prepare[T]) -> tuple[T, Verdict]:
    model, surface, values = prepare(start)
    return model, examine(Summit.of(surface, surface.at(surface.chart.place(values))))
