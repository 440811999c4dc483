"""What the local errors of some laws do to the tail of their sum.

A local error changes sign within its interval, so another risk averages it out, unless that risk
has an atom or is as narrow. The result is an estimate of the error, and no strict bound.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.marginals.laws.errors import LocalErrors
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, Real, xp

_BULK_CUM_HAZARDS = np.array([0.05, 1.5])
_TAIL_CUM_HAZARDS = np.append(TINY, 2.0 ** np.arange(7))
_MOST_INTERVALS = 24


class Concentrations(NamedTuple):
    """Where some risks, or their sum, may be concentrated."""

    low: Numeric
    high: Numeric
    weight: Numeric
    """The probability of the interval, given that it is reached."""
    spread: Numeric
    """Its length for each unit of cumulative hazard."""
    tail: Numeric
    """The probability that it is reached."""

    @staticmethod
    def at(place: float, weight: float = 1.0) -> "Concentrations":
        return Concentrations(*np.array([place, place, weight, 0.0, 1.0])[:, None])

    @staticmethod
    def joined(*parts: "Concentrations") -> "Concentrations":
        return Concentrations(*map(xp.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def between(quantiles: Numeric, cum_hazards: np.ndarray) -> "Concentrations":
        spread, tail = xp.diff(quantiles) / np.diff(cum_hazards), np.exp(-cum_hazards[:-1])
        return Concentrations(quantiles[:-1], quantiles[1:], np.ones(len(tail)), spread, tail)

    @staticmethod
    def of(law: Law) -> "Concentrations":
        """Its bulk and its heaviest atoms."""
        bulk = Concentrations.between(law.finite_value(_BULK_CUM_HAZARDS), _BULK_CUM_HAZARDS)
        if not law.has_atoms:
            return bulk
        places, masses = law.points()
        tail = xp.exp(-law.cum_hazard(law.above_ties(places))) + masses + TINY
        atoms = Concentrations(places, places, masses / tail, np.zeros(len(places)), tail)
        return Concentrations.joined(bulk, atoms._likeliest(1.0))

    def plus(self, other: "Concentrations", width: Real) -> "Concentrations":
        """Of all the sums, those that are likeliest to fall within this width."""
        steps = xp.add, xp.add, xp.multiply, xp.maximum, xp.minimum
        pairs = zip(steps, self, other, strict=True)
        sums = Concentrations(*(step(a[:, None], b[None]).ravel() for step, a, b in pairs))
        return sums._likeliest(width)

    def added_to(self, errors: LocalErrors) -> LocalErrors:
        """The errors of a risk's tail, once what lies in these intervals is added to it."""
        own = LocalErrors(*(column[:, None] for column in errors))
        low, high, weight, spread, tail = (column[None] for column in self)
        weight = weight * xp.minimum(2 * own.width / xp.maximum(spread, TINY), 1.0)
        # Under any copula, two events together are no likelier than the rarer one.
        absolute = weight * xp.minimum(own.absolute, own.relative * tail)
        ends, sizes = (own.low + low, own.high + high), (own.relative, own.shift)
        columns = *ends, absolute, *(weight * size for size in sizes), own.width + spread
        return LocalErrors(*map(xp.ravel, columns)).only()

    def _likeliest(self, width: Real) -> "Concentrations":
        # A rare atom counts for more than its mass, since tail dependence may put a risk on it.
        score = self.weight * xp.sqrt(self.tail) / (1 + self.spread / (width + TINY))
        order = xp.argsort(-score)[:_MOST_INTERVALS]
        return Concentrations(*(xp.take(column, order) for column in self))


def local_errors_of_compound(
    claim: LocalErrors, law: Law, count: float, alone: float
) -> LocalErrors:
    """From a claim's, for a sum with this law and mean count. `alone` is P(no other claim)."""
    extreme = Concentrations.between(law.finite_value(_TAIL_CUM_HAZARDS), _TAIL_CUM_HAZARDS)
    rest = Concentrations.joined(Concentrations.at(0.0, alone), Concentrations.of(law), extreme)
    return rest.added_to(claim.times(count))


def local_errors_of_sum(laws: Sequence[Law]) -> LocalErrors:
    """From those of each risk, whatever the copula: the others may be typical, or extreme too."""
    errors = [law.error_bounds.local for law in laws]
    width = xp.median(LocalErrors.joined(*errors).width)
    own = [(Concentrations.of(law), law.finite_value(_TAIL_CUM_HAZARDS)) for law in laws]

    def add(a: Any, b: Any) -> tuple[Concentrations, Numeric]:
        return a[0].plus(b[0], width), a[1] + b[1]

    nothing = Concentrations.at(0.0), np.zeros(len(_TAIL_CUM_HAZARDS))
    before = list(itertools.accumulate(own[:-1], add, initial=nothing))
    after = list(itertools.accumulate(own[:0:-1], add, initial=nothing))[::-1]
    parts = []
    for each, earlier, later in zip(errors, before, after, strict=True):
        if not each.is_empty:
            typical, extreme = add(earlier, later)
            rest = Concentrations.joined(
                typical, Concentrations.between(extreme, _TAIL_CUM_HAZARDS)
            )
            parts.append(rest.added_to(each))
    return LocalErrors.joined(*parts)
