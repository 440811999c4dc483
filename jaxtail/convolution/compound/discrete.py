"""The atoms of a compound sum, which it takes when every claim is on an atom."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.compound.claims import Claims, Side
from jaxtail.convolution.compound.counts import Count, exactly
from jaxtail.convolution.compound.transform import Term, Transform, highest, lowest
from jaxtail.convolution.tables.scales import DEEPEST
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import EXACT, by_depth
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric

_NEGLIGIBLE = 1e-6 * DEEPEST
_MOST_CLAIMS, _FEW_CLAIMS = 400, 8
_LEAST_MASS = 1e10 * TINY


class CompoundAtoms(NamedTuple):
    atoms: Atoms
    terms: list[Term]
    """The same part of the law, for a transform."""
    is_complete: bool
    left_out: float
    """The probability of everything else."""
    errors: Numeric = EXACT.relative
    """Relative, by depth."""

    @staticmethod
    def of(count: Count, claims: Claims, most: int, with_one: bool) -> "CompoundAtoms":
        """All of them, if they are at most so many; else those of the fewest claims.

        `with_one` takes those of a single claim, however many they are.
        """
        log_weight = float(count.log_pgf(claims.continuous))
        count = count.given_none(claims.continuous)
        weight, (places, masses) = math.exp(log_weight), claims.atoms
        if len(places) and count.mean and weight > _NEGLIGIBLE:
            atoms = Atoms.rising(places, masses / claims.atoms.total)
            if exact := on_common_span(count, atoms, most):
                # Their weight can only move an error deeper.
                errors = np.maximum.accumulate(exact[1])
                found = CompoundAtoms(exact[0], [Term(1.0, count)], True, 0.0, errors)
            else:
                found = _listed(count, atoms, most // 4, with_one)
        else:
            none = float(np.exp(count.log_pgf(1.0)))
            found = CompoundAtoms(_at_zero(none), [Term(none, exactly(0))], True, 1 - none)
        left_out = weight * found.left_out - math.expm1(log_weight)
        return found.times(weight)._replace(left_out=left_out)

    def times(self, factor: float) -> "CompoundAtoms":
        masses = factor * self.atoms.masses
        terms = [term._replace(weight=factor * term.weight) for term in self.terms]
        return self._replace(
            atoms=Atoms.rising(self.atoms.places, masses * (masses > _LEAST_MASS)),
            terms=[term for term in terms if term.weight],
        )


def _at_zero(mass: float) -> Atoms:
    return Atoms.rising(np.zeros(1), np.array([mass]))


def _listed(count: Count, claims: Atoms, most: int, with_one: bool) -> CompoundAtoms:
    """By the number of claims."""
    chances = count.masses(np.arange(_MOST_CLAIMS))
    is_all_there = chances.sum() > 0.5 and chances[-1] < _NEGLIGIBLE / _MOST_CLAIMS
    needed = np.count_nonzero(np.cumsum(chances[::-1]) > _NEGLIGIBLE) if is_all_there else math.inf
    sums, total = [_at_zero(1.0)], 0
    while len(sums) < (needed if is_all_there else _FEW_CLAIMS):
        last = sums[-1]
        # The same claims in another order give the same sum.
        expected = total + len(last.places) * len(claims.places) / len(sums)
        if expected > most and not (with_one and len(sums) == 1):
            break
        places, masses = last.places[:, None] + claims.places, last.masses[:, None] * claims.masses
        sums.append(Atoms.rising(places.ravel(), masses.ravel()))
        total += len(sums[-1].places)
    is_complete = len(sums) == needed
    sums = sums if is_complete else sums[:_FEW_CLAIMS]
    places = np.concatenate([each.places for each in sums])
    masses = np.concatenate([chances[k] * each.masses for k, each in enumerate(sums)])
    if is_complete:
        return CompoundAtoms(Atoms.rising(places, masses), [Term(1.0, count)], True, 0.0)
    terms = [Term(chances[k], exactly(k)) for k in range(len(sums))]
    left_out = chances[len(sums) :].sum() if is_all_there else 1 - chances[: len(sums)].sum()
    return CompoundAtoms(Atoms.rising(places, masses), terms, False, left_out)


# Claims that are all whole numbers of one span, whose sum a lattice of that step holds exactly.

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
