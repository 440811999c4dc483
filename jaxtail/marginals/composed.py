"""What the marginals that are built from others, or from data, share."""

import abc
import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal, is_marginal
from jaxtail.marginals.laws.law import Law, log_density_by_slope
from jaxtail.numerics.arguments import refuse_override
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, once_per_instance, xp


class ComposedMarginal(AbstractMarginal):
    """A subclass writes `_build_law`, and `_tails` unless it is bounded."""

    _users_method: ClassVar[str | None] = None

    def __check_init__(self) -> None:
        refuse_override(self, "sf", ComposedMarginal, "jt.AbstractMarginal")

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def pdf(self, x: Any) -> Array:
        return self._pdf_past_tables(x)

    def atoms_and_kinks(self) -> Numeric:
        places = self._law().points().places
        return np.unique(places) if is_concrete(places) else jnp.sort(places)

    @abc.abstractmethod
    def _build_law(self) -> Law: ...

    def _tails(self) -> Sequence[AbstractMarginal]:
        """The marginals that decide how fast its tail falls."""
        return ()

    def _with_whole_lower_tail(self) -> AbstractMarginal:
        return _with_whole_parts(self) or self

    def _has_lower_end(self) -> Numeric | bool:
        ends = (part._has_lower_end() | (part._lower() != self._lower()) for part in self._parts())
        return functools.reduce(operator.and_, ends, True)

    def _has_breakpoints(self) -> bool:
        return True

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        law = self._law()
        values = log_density_by_slope(law, shifted_loss)
        # With no gap, a density of 0 inside the support is one that has underflowed.
        is_lost = (values == -np.inf) & (shifted_loss > TINY) & (law.start + shifted_loss < law.end)
        is_lost = (is_lost & (not law.has_gaps)) | law.error_bounds.gives_out(
            law._cum_hazard(shifted_loss)
        )
        return xp.where(is_lost, np.nan, values)

    def _variation(self) -> Real | None:
        is_bounded = self._law().end < np.inf
        if is_concrete(is_bounded) and is_bounded:
            return np.inf
        indices = [tail._variation() for tail in self._tails()]
        if not indices or any(index is None for index in indices):
            return None
        return xp.where(is_bounded, np.inf, xp.array(indices).min())[()]


@once_per_instance
def _with_whole_parts(marginal: ComposedMarginal) -> AbstractMarginal | None:
    """None if it would be the same, since what is remembered must not keep the marginal alive."""
    parts, structure = jax.tree.flatten(marginal, lambda x: is_marginal(x) and x is not marginal)
    whole = [part._with_whole_lower_tail() if is_marginal(part) else part for part in parts]
    return None if all(map(operator.is_, parts, whole)) else structure.unflatten(whole)
