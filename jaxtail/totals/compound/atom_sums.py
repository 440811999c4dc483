"""The atoms of a compound sum, which it takes when every claim is on an atom."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxtail.marginals.trust import EXACT, by_depth
from jaxtail.numerics.tracing import Numeric
from jaxtail.totals.compound.chernoff import highest, lowest
from jaxtail.totals.compound.claims import Claims, Side
from jaxtail.totals.compound.counts import Count
from jaxtail.totals.compound.transform import Term, Transform
from jaxtail.totals.tables.source import DEEPEST, Masses

_NEGLIGIBLE = 1e-6 * DEEPEST
_MOST_CLAIMS, _FEW_CLAIMS = 400, 8
_NOISE = 1e-12
_LEAST_MASS = 1e-290


class AtomSums(NamedTuple):
    atoms: Masses
    terms: list[Term]
    """The same part of the law, for a transform."""
    is_complete: bool
    left_out: float
    """The probability of everything else."""
    errors: Numeric = EXACT.errors
    """Relative, by depth."""

    @staticmethod
    def of(count: Count, claims: Claims, most: int, with_one: bool) -> "AtomSums":
        """All of them, if they are at most so many; else those of the fewest claims.

        `with_one` takes those of a single claim, however many they are.
        """
        log_weight, count = float(count.log_pgf(claims.smooth)), count.given_none(claims.smooth)
        weight, (places, _, masses) = math.exp(log_weight), claims.atoms
        if len(places) and count.mean and weight > _NEGLIGIBLE:
            atoms = Masses.of(places, masses / claims.atoms.total)
            found = _on_common_span(count, atoms, most)
            found = found or _listed(count, atoms, most // 4, with_one)
        else:
            none = float(np.exp(count.log_pgf(1.0)))
            found = AtomSums(_at_zero(none), [Term(none, Count.exactly(0))], True, 1 - none)
        left_out = weight * found.left_out - math.expm1(log_weight)
        return found.times(weight)._replace(left_out=left_out)

    def times(self, factor: float) -> "AtomSums":
        masses = factor * self.atoms.masses
        terms = [term._replace(weight=factor * term.weight) for term in self.terms]
        return self._replace(
            atoms=Masses.of(self.atoms.places, masses * (masses > _LEAST_MASS)),
            terms=[term for term in terms if term.weight],
        )


def _at_zero(mass: float) -> Masses:
    return Masses.of(np.zeros(1), np.array([mass]))


def _listed(count: Count, claims: Masses, most: int, with_one: bool) -> AtomSums:
    """By the number of claims."""
    chances = count.masses(np.arange(_MOST_CLAIMS))
    is_all_there = chances.sum() > 0.5 and chances[-1] < _NEGLIGIBLE / _MOST_CLAIMS
    needed = np.count_nonzero(np.cumsum(chances[::-1]) > _NEGLIGIBLE) if is_all_there else math.inf
    sums, total = [_at_zero(1.0)], 0
    while len(sums) < (needed if is_all_there else _FEW_CLAIMS):
        last = sums[-1]
        if total + len(last.places) * len(claims.places) / len(sums) > most and (
            total or not with_one
        ):
            break
        places, masses = last.places[:, None] + claims.places, last.masses[:, None] * claims.masses
        sums.append(Masses.of(places.ravel(), masses.ravel()))
        total += len(sums[-1].places)
    is_complete = len(sums) == needed
    sums = sums if is_complete else sums[:_FEW_CLAIMS]
    places = np.concatenate([each.places for each in sums])
    masses = np.concatenate([chances[k] * each.masses for k, each in enumerate(sums)])
    if is_complete:
        return AtomSums(Masses.of(places, masses), [Term(1.0, count)], True, 0.0)
    terms = [Term(chances[k], Count.exactly(k)) for k in range(len(sums))]
    left_out = chances[len(sums) :].sum() if is_all_there else 1 - chances[: len(sums)].sum()
    return AtomSums(Masses.of(places, masses), terms, False, left_out)


def _on_common_span(count: Count, claims: Masses, most: int) -> AtomSums | None:
    """Where every claim is a whole number of one span, a lattice of that step is exact."""
    span = _common_span(claims.places, most)
    if not span:
        return None
    numbers, sides = np.round(claims.places / span), []
    for sign in 1, -1:
        if (own := sign * numbers > 0).any():
            atoms = Masses.of(sign * numbers[own], claims.masses[own])
            sides.append(Side(sign, atoms, None, atoms.places[-1:]))
    largest = float(np.abs(numbers).max())
    start = math.floor(lowest(count, sides, largest * (1 + count.mean))) - 1
    top = min(highest(count, sides, largest, DEEPEST / 100), max(numbers[-1], 0) * count.most)
    if not top - start < most:
        return None
    start = start if sides[-1].sign < 0 else max(start, 0)
    tails, noise = _exact_tails(count, sides, start, math.ceil(top) - start)
    masses = -np.diff(tails, prepend=1.0, append=0.0)
    masses[:-1][masses[:-1] < 2 * noise] = 0.0
    places = span * np.arange(start, start + len(masses))
    if numbers[0] > 0:
        none = _at_zero(float(np.exp(count.log_pgf(1.0))))
        places, masses = (
            np.append(places, none.places),
            np.append(masses * (places > 0), none.masses),
        )
    errors = by_depth(np.append(1.0, tails), noise / (tails + DEEPEST))
    return AtomSums(
        Masses.of(places, masses), [Term(1.0, count)], True, 0.0, np.maximum.accumulate(errors)
    )


def _exact_tails(count: Count, sides: list[Side], start: int, cells: int) -> np.ndarray:
    """P(S > start + k) and its error, by a transform for each range that one tilt can serve."""
    found, size = np.zeros((2, cells)), DEEPEST
    while cells:
        width = 1 << (cells + 1).bit_length()
        transform = Transform(count, sides, start, width, width, padding=4)
        tilt = transform.tilt_for(cells - 1, _NOISE * size / 10)
        tails, noise = transform.tails(tilt, width)[1][:cells], transform.noise(tilt, width)[:cells]
        if tails[-1] > 100 * size:
            size = tails[-1]
            continue
        found[:, :cells], shares = (tails, noise), noise / (np.abs(tails) + DEEPEST)
        noisy = np.flatnonzero(shares > max(_NOISE, 10 * shares[-1])).max(initial=-1)
        cells = min(int(noisy) + 1, int(0.9 * cells))
        size = abs(tails[cells]) + DEEPEST
    return np.maximum(found, 0.0)


def _common_span(places: np.ndarray, most: int) -> float | None:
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
