"""What `Compound` and `aggregate` share."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.book.precision import LARGEST_ERROR
from jaxtail.estimates.labels import UnreliableEstimateWarning, callers_level
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.either import EPSILON, cdf_of, count_below, take
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    eagerly,
    is_concrete,
    once_per_instance,
    tolerating_nan,
    xp,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """It is static, so that JAX neither traces nor differentiates it."""

    law: Law
    blurred: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))
    """Rows of two ends, between which a sharp kink is rounded off."""
    terms: tuple[AbstractMarginal, ...] = ()
    counts: tuple[float, ...] = ()
    """How often each term is in the sum, on average."""
    label: str = ""


class Total(ComposedMarginal):
    """A sum, as a table."""

    _mean_tolerance: ClassVar[float] = LARGEST_ERROR
    table: Table = eqx.field(static=True)

    def __repr__(self) -> str:
        return self.table.label

    @tolerating_nan()
    def logsf(self, x: Any) -> Array:
        x, law = self._past_ties(real_array("x", x)), self._law()
        if is_concrete(x):
            hazards = np.where(x < law.end, law.hazard(x), 0.0)
            self._refuse_beyond(hazards, "x =", x)
            self._warn_if_rough(x, hazards)
        return super().logsf(x)

    @tolerating_nan()
    def cdf(self, x: Any) -> Array:
        x, law = real_array("x", x), self._law()
        if np.exp(-law.trust.depth) > EPSILON:
            return super().cdf(x)
        # Beyond such a table the cdf is 1 to the last digit.
        return jnp.where(xp.isnan(x), np.nan, cdf_of(law.hazard(self._past_ties(x))))

    def _quantile(self, hazard: Numeric, rounding: Numeric) -> Numeric:
        if is_concrete(hazard):
            inside = np.where(hazard < np.inf, hazard, 0.0)
            self._refuse_beyond(inside, "a tail of", np.exp(-inside))
        return super()._quantile(hazard, rounding)

    def _past_ties(self, x: Numeric) -> Numeric:
        """x, or an atom that only the rounding of its sum has carried past x."""
        atoms, most = _atoms_of(self._law()), x + self._law().slack + 8 * EPSILON * xp.abs(x)
        last = take(atoms, count_below(atoms[1:], most, or_equal=True))
        return xp.where((last > x) & (x > -np.inf), last, x)

    def _refuse_beyond(self, hazards: np.ndarray, name: str, values: Numeric) -> None:
        depth = self._law().trust.depth
        if (is_beyond := hazards > depth).any():
            raise FloatingPointError(
                f"The table of {self!r} holds down to a probability of {np.exp(-depth):.0e}, and "
                f"{name} {np.asarray(values)[is_beyond][0]:g} is beyond that. Go less far into the "
                "tail."
            )

    def _warn_if_rough(self, x: Numeric, hazards: np.ndarray) -> None:
        law, (low, high) = self._law(), self.table.blurred.T
        errors = law.trust.errors[np.searchsorted(DEPTHS, hazards, "right") - 1]
        is_blurred = np.searchsorted(np.sort(low), x, "right") > np.searchsorted(np.sort(high), x)
        is_rough = (is_blurred | (errors > LARGEST_ERROR)) & (x >= law.start) & (x < law.end)
        if is_rough.any():
            warnings.warn(
                f"At x = {np.asarray(x)[is_rough][0]:g} the table of {self!r} may be off by more "
                f"than {LARGEST_ERROR:.1%}: it is beside a very sharp kink, or far into the tail.",
                UnreliableEstimateWarning,
                stacklevel=callers_level(),
            )

    def _blurred(self) -> np.ndarray:
        return self.table.blurred

    def _build_law(self) -> Law:
        return self.table.law

    def _tails(self) -> Sequence[AbstractMarginal]:
        return self.table.terms

    def _mean_excess(self) -> Real:
        pairs = zip(self.table.terms, self.table.counts, strict=True)
        return (
            sum(count * float(eagerly(term.mean)) for term, count in pairs if count) - self._lower()
        )


@once_per_instance
def _atoms_of(law: Law) -> np.ndarray:
    places, masses = map(np.asarray, law.points())
    return np.append(-np.inf, np.unique(places[masses > 0]))
