"""The atoms of a compound sum, which it takes when every claim is on an atom."""

import math
from typing import NamedTuple

import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import EXACT
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric
from jaxtail.totals.compound.claims import Claims
from jaxtail.totals.compound.common_span import on_common_span
from jaxtail.totals.compound.counts import Count, exactly
from jaxtail.totals.compound.transform import Term
from jaxtail.totals.tables.source import DEEPEST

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
        log_weight, count = float(count.log_pgf(claims.smooth)), count.given_none(claims.smooth)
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
