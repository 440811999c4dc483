"""What `Compound` and `aggregate` share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.local_errors import NO_ERRORS, LocalErrors
from jaxtail.marginals.trust import LARGEST_ERROR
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
    local_errors: LocalErrors = NO_ERRORS
    terms: tuple[AbstractMarginal, ...] = ()
    counts: tuple[float, ...] = ()
    """How often each term is in the sum, on average."""
    label: str = ""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older table lists only the intervals, in which any of the mass may be misplaced."""
        low, high = state.pop("blurred", np.zeros((0, 2))).T
        if len(low):
            with tolerating_nan():
                before, after = np.exp(-state["law"].hazard(np.stack([low, high])))
                state["local_errors"] = LocalErrors.of(state["law"], low, high, before - after)
        vars(self).update(state)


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
            errors = law.trust.errors[np.searchsorted(DEPTHS, hazards, "right") - 1]
            is_rough = (errors > LARGEST_ERROR) & (x >= law.start) & (x < law.end)
            self._warn_at(np.asarray(x)[is_rough])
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

    def _build_local_errors(self) -> LocalErrors:
        return self.table.local_errors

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
