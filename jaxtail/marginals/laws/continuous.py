"""Laws with a density: a family's closed forms, or a table.

Each writes `_cum_hazard` and `_shifted_loss` alone. On the host these run through one small program
of a fixed shape for each family, so that a new book compiles only for the families that are new.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import HOST_BRIEF, compiled
from jaxtail.numerics.float64 import FORMULA_CUM_HAZARD, NEVER, TINY
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    once_per_instance,
    stop_gradient,
    xp,
)

MOST_KINKS = 64
ROWS, COLUMNS = 16, 256
"""The shape of a family's program: so many members of the family, each at so many values."""

LawFunction = Callable[[Law, Numeric], Numeric]


class ContinuousLaw(Law):
    width: Numeric
    """`end` less `start`, without the rounding of that difference."""
    kinks: Numeric
    """As shifted losses, for quadratures to place edges at."""

    @classmethod
    def of(
        cls, lower: Real, width: Real, error_bounds: ErrorBounds, kinks: Numeric, *own: Any
    ) -> Self:
        """`own` are the subclass's fields."""
        start, end = xp.asarray(lower, float), xp.asarray(lower + width, float)
        common = start, end, np.zeros(()), error_bounds, False, False
        return cls(*common, xp.asarray(width, float), kinks, *own)

    @abc.abstractmethod
    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        """At a positive, finite shifted loss."""

    @abc.abstractmethod
    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric: ...

    def cum_hazard(self, x: Numeric) -> Numeric:
        shifted_loss = x - self.start
        is_inside = (shifted_loss > (-np.inf if self.is_two_sided else TINY)) & (x < self.end)
        cum_hazard = self._applied(cum_hazard_of, xp.where(is_inside, shifted_loss, 1.0))
        outside = xp.where(x < self.end, 0.0, NEVER)
        return xp.where(
            is_inside & ~(cum_hazard > NEVER), cum_hazard, xp.where(is_inside, NEVER, outside)
        )

    def value(self, cum_hazard: Numeric) -> Numeric:
        return self.start + self._applied(
            shifted_loss_of, xp.clip(cum_hazard, TINY, FORMULA_CUM_HAZARD + 5)
        )

    def points(self) -> Atoms:
        ends = xp.stack([self.start, xp.where(self.end < np.inf, self.end, self.start)])
        kinks = stop_gradient(xp.minimum(self.start + self.kinks, self.end))
        return Atoms(xp.concatenate([ends, kinks]), np.zeros(2 + len(kinks)))

    def for_kernels(self) -> Self:
        """With only what `_cum_hazard` and `_shifted_loss` read, so that all of a family stacks."""
        unused = dict.fromkeys(["start", "end", "tie_tolerance", "error_bounds", "width", "kinks"])
        return dataclasses.replace(self, **unused)

    def _applied(self, function: LawFunction, values: Numeric) -> Numeric:
        if not is_concrete(self, values):
            return function(self, values)
        started = [
            by_row(function, _repeated(self), piece.reshape(ROWS, COLUMNS))
            for piece in pieces(np.append(values, 1.0), ROWS * COLUMNS)
        ]
        return np.concatenate(started, None)[: np.size(values)].reshape(np.shape(values))


class ClosedFormLaw(ContinuousLaw):
    family: Any
    """A `ClosedFormMarginal`."""

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self.family._cum_hazard(shifted_loss)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.family._shifted_loss(cum_hazard)


class ScaledLaw(ContinuousLaw):
    standard: ContinuousLaw
    scale: Numeric

    @property
    def is_two_sided(self) -> bool:
        return self.standard.is_two_sided

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self.standard._cum_hazard(shifted_loss / self.scale)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * self.standard._shifted_loss(cum_hazard)


def shifted_loss_of(law: Law, cum_hazard: Numeric) -> Numeric:
    return law._shifted_loss(cum_hazard)


def cum_hazard_of(law: Law, shifted_loss: Numeric) -> Numeric:
    return law._cum_hazard(shifted_loss)


@compiled(HOST_BRIEF)
def by_row(function: LawFunction, family: Law, rows: Numeric) -> Numeric:
    return jax.vmap(function)(family, rows)


@once_per_instance
def _repeated(law: ContinuousLaw) -> ContinuousLaw:
    """As a family of `ROWS` members, which compiles nothing that a stack of them would not."""
    leaves, structure = jax.tree.flatten(law.for_kernels())
    return structure.unflatten(
        np.broadcast_to(np.asarray(x, float), (ROWS, *np.shape(x))) for x in leaves
    )
