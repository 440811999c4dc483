"""What `Compound` and `aggregate` share."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.either import EPSILON
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, tolerating_nan, xp


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """It is static, so that JAX neither traces nor differentiates it."""

    law: Law
    terms: tuple[AbstractMarginal, ...]
    counts: tuple[float, ...]
    """How often each term is in the sum, on average."""
    label: str


class Total(ComposedMarginal):
    """A sum, as a table."""

    table: Table = eqx.field(static=True)

    def __repr__(self) -> str:
        return self.table.label

    @tolerating_nan()
    def logsf(self, x: Any) -> Array:
        # An atom is a sum, whose rounding must not carry it past the user's own number.
        x = real_array("x", x)
        past = x * (1 + 8 * EPSILON * xp.sign(x))
        self._check_depth("x", x, xp.where(past < self._law().end, self._law().hazard(past), 0.0))
        return super().logsf(past)

    def _quantile(self, hazard: Numeric, rounding: Numeric) -> Numeric:
        self._check_depth("a tail of", xp.exp(-hazard), xp.where(hazard < np.inf, hazard, 0.0))
        return super()._quantile(hazard, rounding)

    def _check_depth(self, name: str, values: Numeric, hazards: Numeric) -> None:
        depth = self._law().trust.depth
        if is_concrete(hazards) and (is_beyond := np.asarray(hazards) > depth).any():
            raise FloatingPointError(
                f"The table of {self!r} holds down to a probability of {np.exp(-depth):.0e}, and "
                f"{name} {np.asarray(values)[is_beyond].flat[0]:g} is beyond that. Go less far "
                "into the tail."
            )

    def _build_law(self) -> Law:
        return self.table.law

    def _tails(self) -> Sequence[AbstractMarginal]:
        return self.table.terms

    def _mean_excess(self) -> Real:
        pairs = zip(self.table.terms, self.table.counts, strict=True)
        return sum(count * float(term.mean()) for term, count in pairs if count) - self._lower()
