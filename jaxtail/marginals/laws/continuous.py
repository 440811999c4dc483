"""Laws with a density: a family's closed forms, or a table.

Each writes `_hazard` and `_excess` alone. On the host these run through one small program of a
fixed shape for each family, so that a new book compiles only for the families that are new.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import Trust
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.float64 import FORMULA_HAZARD, NEVER, TINY
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete, once_per_instance, xp

MOST_KINKS = 64
ROWS, COLUMNS = 16, 256
"""The shape of that program: so many members of the family, each at so many values."""

LawFunction = Callable[[Law, Numeric], Numeric]


class Continuous(Law):
    width: Numeric
    """`end` less `start`, without the rounding of that difference."""
    kinks: Numeric
    """As shifted losses, for quadratures to place edges at."""

    @classmethod
    def of(cls, lower: Real, width: Real, trust: Trust, kinks: Numeric, *own: Any) -> Self:
        """`own` are the subclass's fields."""
        start, end = xp.asarray(lower, float), xp.asarray(lower + width, float)
        common = start, end, np.zeros(()), trust, False, False
        return cls(*common, xp.asarray(width, float), kinks, *own)

    @abc.abstractmethod
    def _hazard(self, excess: Numeric) -> Numeric:
        """At a positive, finite shifted loss."""

    @abc.abstractmethod
    def _excess(self, hazard: Numeric) -> Numeric: ...

    def hazard(self, x: Numeric) -> Numeric:
        excess = x - self.start
        is_inside = (excess > TINY) & (x < self.end)
        hazard = self._applied(hazard_of, xp.where(is_inside, excess, 1.0))
        outside = xp.where(x < self.end, 0.0, NEVER)
        return xp.where(is_inside & ~(hazard > NEVER), hazard, xp.where(is_inside, NEVER, outside))

    def value(self, hazard: Numeric) -> Numeric:
        return self.start + self._applied(excess_of, xp.clip(hazard, TINY, FORMULA_HAZARD + 5))

    def points(self) -> Atoms:
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        kinks = frozen(xp.minimum(self.start + self.kinks, self.end))
        return Atoms(xp.concatenate([ends, kinks]), np.zeros(2 + len(kinks)))

    def for_kernels(self) -> Self:
        """With only what `_hazard` and `_excess` read, so that all of a family stacks."""
        unused = dict.fromkeys(["start", "end", "slack", "trust", "width", "kinks"])
        return dataclasses.replace(self, **unused)

    def _applied(self, function: LawFunction, values: Numeric) -> Numeric:
        if not is_concrete(self, values):
            return function(self, values)
        started = [
            by_row(function, _repeated(self), piece.reshape(ROWS, COLUMNS))
            for piece in pieces(np.append(values, 1.0), ROWS * COLUMNS)
        ]
        return np.concatenate(started, None)[: np.size(values)].reshape(np.shape(values))


class ClosedForm(Continuous):
    family: Any
    """A `ClosedFormMarginal`."""

    def _hazard(self, excess: Numeric) -> Numeric:
        return self.family._hazard(excess)

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.family._excess(hazard)


class Scaled(Continuous):
    standard: Continuous
    scale: Numeric

    def _hazard(self, excess: Numeric) -> Numeric:
        return self.standard._hazard(excess / self.scale)

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.scale * self.standard._excess(hazard)


def excess_of(law: Law, hazard: Numeric) -> Numeric:
    return law._excess(hazard)


def hazard_of(law: Law, excess: Numeric) -> Numeric:
    return law._hazard(excess)


@compiled(PILOT)
def by_row(function: LawFunction, family: Law, rows: Numeric) -> Numeric:
    return jax.vmap(function)(family, rows)


@once_per_instance
def _repeated(law: Continuous) -> Continuous:
    """As a family of `ROWS` members, which compiles nothing that a stack of them would not."""
    leaves, structure = jax.tree.flatten(law.for_kernels())
    return structure.unflatten(np.broadcast_to(np.asarray(x, float), (ROWS, *np.shape(x))) for x in leaves)
