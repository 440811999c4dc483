"""Claims that are all whole numbers of one span, whose sum a lattice of that step holds exactly."""

import math
from fractions import Fraction

import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import by_depth
from jaxtail.totals.compound.chernoff import highest, lowest
from jaxtail.totals.compound.claims import Side
from jaxtail.totals.compound.counts import Count
from jaxtail.totals.compound.transform import Transform
from jaxtail.totals.tables.source import DEEPEST

_NOISE = 1e-12
_DEPTH = 38


def on_common_span(count: Count, claims: Atoms, most: int) -> tuple[Atoms, np.ndarray] | None:
    """The sum's law and its errors by depth, if it ranges over fewer than `most` spans."""
    span = common_span(claims.places, most)
    if not span:
        return None
    numbers, sides = np.round(claims.places / span), []
    for sign in 1, -1:
        if (own := sign * numbers > 0).any():
            atoms = Atoms.rising(sign * numbers[own], claims.masses[own])
            sides.append(Side(sign, atoms, None, atoms.places[-1:]))
    largest, is_positive = float(np.abs(numbers).max()), numbers[0] > 0
    start = math.floor(lowest(count, sides, largest * (1 + count.mean))) - 1
    start = max(start, 0) if is_positive else start
    end = numbers[-1] * count.most if numbers[-1] > 0 else 0
    cells = math.ceil(min(highest(count, sides, largest, DEEPEST / 100), end)) - start
    if cells >= most:
        return None
    tails, noise = _tails(count, sides, start, cells)
    masses, places = -np.diff(tails, prepend=1.0, append=0.0), start + np.arange(cells + 1.0)
    masses[:-1][masses[:-1] < 2 * noise] = 0.0
    if is_positive:
        # The chance of no claim is known exactly, however small.
        masses = np.append(masses * (places > 0), np.exp(count.log_pgf(1.0)))
        places = np.append(places, 0.0)
    errors = by_depth(np.append(1.0, tails), noise / (tails + DEEPEST))
    # Large negative claims can need a steeper tilt than float64 holds.
    return (Atoms.rising(span * places, masses), errors) if errors[:_DEPTH].max() < 1e-4 else None


def common_span(places: np.ndarray, most: int) -> float | None:
    """The largest number of which all are multiples, to rounding, if at `most` so many times."""
    unit, parts = float(np.abs(places).min()), 1
    while np.abs(places).max() * parts < most * unit:
        numbers = places / unit * parts
        misses = np.abs(numbers - np.round(numbers)) / np.abs(numbers)
        if misses.max() < 1e-13:
            return unit / parts
        more = Fraction(float(numbers[misses.argmax()])).limit_denominator(most).denominator
        parts *= max(more, 2)
    return None


def _tails(count: Count, sides: list[Side], start: int, cells: int) -> np.ndarray:
    """P(S > start + k) and its error, by a transform for each range that one tilt can serve."""
    found, size = np.full((2, cells), np.inf), DEEPEST
    while cells:
        width = 1 << (cells + 1).bit_length()
        transform = Transform(count, sides, start, width, width, padding=4)
        tilt = transform.tilt_for(cells - 1, _NOISE * size / 10)
        tails, noise = transform.tails(tilt, width)[1][:cells], transform.noise(tilt, width)[:cells]
        if tails[-1] > 100 * size:
            size = tails[-1]
            continue
        found[:, :cells] = np.where(noise < found[1, :cells], (tails, noise), found[:, :cells])
        shares = noise / (np.abs(tails) + DEEPEST)
        noisy = np.flatnonzero(shares > np.clip(10 * shares[-1], _NOISE, 1e-9)).max(initial=-1)
        cells = min(int(noisy) + 1, int(0.9 * cells))
        size = abs(found[0, cells]) + DEEPEST
    return np.maximum(found, 0.0)
