"""The continuous parts of a sum as one table, with the whole tail's error at each depth."""

from typing import NamedTuple

import numpy as np

from jaxtail.marginals.curves.panels import Stretch
from jaxtail.marginals.errors import EXACT, by_depth
from jaxtail.marginals.laws.continuous import Continuous
from jaxtail.numerics.tracing import Numeric
from jaxtail.totals.tables.fit import Tail, fit
from jaxtail.totals.tables.ladder import Ladder
from jaxtail.totals.tables.source import DEEPEST, Source

_USELESS = 0.05
"""The relative error at which a table stops."""


class Smooth(NamedTuple):
    law: Continuous | None
    """None if it is too light to matter anywhere."""
    errors: Numeric
    reached: float
    """The x up to which the lattices converged."""
    x: np.ndarray = np.zeros(0)
    peaks: np.ndarray = np.zeros(0)
    """Rising points, and the largest error of the whole tail near each."""

    @staticmethod
    def of(source: Source) -> "Smooth":
        if not source.weight:
            return Smooth(None, EXACT.relative, source.top)
        ladder = Ladder.of(source)
        ends, errors, sizes = ladder.blocks()
        if source.has_hidden_atoms:
            # A block that starts on a large jump has next to none of the tail that is in doubt.
            sizes = np.append(sizes[0], sizes[:-1])
        good = int(np.argmax(np.append(errors / sizes, 1.0) > _USELESS))
        ends, errors, sizes = (part[: max(good, 1)] for part in (ends, errors, sizes))

        law, below, (tail, moved) = None, EXACT.relative, _tail(ladder, ends, errors)
        x, peaks = np.hstack([(rung.x, rung.peaks) for rung in ladder.rungs])
        peaks = np.interp(tail.x, x, peaks) + moved
        if len(tail.x) > 1:
            law, misses = fit(tail, source.kinks)
            misses, block = source.weight * misses, np.searchsorted(ends, tail.x)
            peaks, widths = peaks + misses, np.gradient(tail.x)
            missed, lengths = (np.bincount(block, a * widths, len(ends)) for a in (misses, 1.0))
            errors = errors + np.append(0.0, missed[1:] / np.where(lengths > 0, lengths, 1.0)[1:])
            # With next to no chance of two claims, the first block reaches far into the tail.
            tails = (source.weight * tail.values + source.atoms.beyond(tail.x))[block == 0]
            below = by_depth(np.append(1.0, tails), misses[block == 0] / (tails + DEEPEST))
        whole = ladder.at(ends) + source.known(ends) + source.atoms.beyond(ends)
        errors = below + by_depth(np.append(1.0, whole), errors / sizes)
        # An error is as wide as a lattice's cells, however closely the marks lie within them.
        is_edge = np.isin(tail.x, x) | (tail.x < x[0])
        is_edge[:1] = is_edge[-1:] = True
        peaks = np.maximum.reduceat(peaks, np.flatnonzero(is_edge))
        return Smooth(law, errors, float(ends[-1]), tail.x[is_edge], peaks)


def _tail(ladder: Ladder, ends: np.ndarray, errors: np.ndarray) -> tuple[Tail, np.ndarray]:
    """Over the blocks with these ends and errors, wherever it stands clear of rounding.

    With how far each value had to be moved for the tail to fall throughout.
    """
    from scipy.optimize import isotonic_regression

    source, weight = ladder.source, ladder.source.weight
    x = np.concatenate([*(rung.x for rung in ladder.rungs), ends, source.marks, source.kinks])
    x = np.unique(x[(x > source.lower) & (x <= ends[-1]) & (x < source.end)])
    # A lattice overshoots beside a jump. A running maximum would carry that far to the left.
    given = np.maximum(ladder.at(x) + source.known(x), 0.0)
    widths = np.diff(x, prepend=source.lower)
    values = isotonic_regression(given, weights=widths, increasing=False).x
    allowed = source.allowed(values, values + source.atoms.beyond(x))
    first = np.flatnonzero((weight - values < 1e-3 * allowed) | (weight < allowed)).max(initial=-1)
    kept = slice(first + 1, np.flatnonzero(values > 1e-4 * allowed).max(initial=-2) + 2)
    x, values, allowed, moved = (part[kept] for part in (x, values, allowed, abs(values - given)))

    def at(points: np.ndarray) -> np.ndarray:
        # Noise must not make it rise.
        low = values[np.minimum(np.searchsorted(x, points), len(x) - 1)]
        high = values[np.maximum(np.searchsorted(x, points, "right") - 1, 0)]
        return np.clip(ladder.at(points) + source.known(points), low, high) / weight

    upper = source.end if source.is_whole else np.inf
    stretch = Stretch(np.array(source.lower), np.array(upper), bool(upper < np.inf))
    allowed = np.maximum(allowed / 10, np.append(0.0, errors[1:])[np.searchsorted(ends, x)] / 2)
    return Tail(at, stretch, x, values / weight, allowed / weight), moved
