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

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.density import log_density_by_slope
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.local_errors import NO_ERRORS, LocalErrors
from jaxtail.numerics.arguments import refuse_override
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, once_per_instance, xp


class ComposedMarginal(AbstractMarginal):
    """A subclass writes `_build_law`, and `_tails` unless it is bounded."""

    _users_method: ClassVar[str | None] = None

    def __check_init__(self) -> None:
        refuse_override(self, "sf", ComposedMarginal, "jt.AbstractMarginal")

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def atoms_and_kinks(self) -> Numeric:
        places = self._law().points().places
        return np.unique(places) if is_concrete(places) else jnp.sort(places)

    @abc.abstractmethod
    def _build_law(self) -> Law: ...

    def _build_local_errors(self) -> LocalErrors:
        """A wrapper writes this from its parts' `_local_errors`."""
        return NO_ERRORS

    def _local_errors(self) -> LocalErrors:
        return _local_errors_of(self)

    def _tails(self) -> Sequence[AbstractMarginal]:
        """The marginals that decide how fast its tail falls."""
        return ()

    def _with_whole_lower_tail(self) -> AbstractMarginal:
        return _with_whole_parts(self) or self

    def _has_lower_end(self) -> Numeric | bool:
        parts, start = _parts_of(self)[0], self._lower()
        ends = (p._has_lower_end() | (p._lower() != start) for p in parts if _is_marginal(p))
        return functools.reduce(operator.and_, ends, True)

    def _own_law(self) -> Law:
        return _law_of(self)

    def _log_density(self, excess: Numeric) -> Numeric:
        law = self._law()
        values = log_density_by_slope(law, excess, law.start, law.end - law.start)
        # With no gap, a density of 0 inside the support is one that has underflowed.
        is_lost = (values == -np.inf) & (excess > TINY) & (law.start + excess < law.end)
        is_lost = (is_lost & (not law.has_gaps)) | law.trust.gives_out(law._hazard(excess))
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
def _law_of(marginal: ComposedMarginal) -> Law:
    return marginal._build_law()


@once_per_instance
def _local_errors_of(marginal: ComposedMarginal) -> LocalErrors:
    return marginal._build_local_errors()


def _is_marginal(part: Any) -> bool:
    return isinstance(part, AbstractMarginal)


def _parts_of(marginal: ComposedMarginal) -> tuple[list[Any], Any]:
    """Its leaves, with each marginal among its fields as one; and their structure."""
    return jax.tree.flatten(marginal, lambda part: _is_marginal(part) and part is not marginal)


@once_per_instance
def _with_whole_parts(marginal: ComposedMarginal) -> AbstractMarginal | None:
    """None if it would be the same, since what is remembered must not keep the marginal alive."""
    parts, structure = _parts_of(marginal)
    whole = [part._with_whole_lower_tail() if _is_marginal(part) else part for part in parts]
    return None if all(map(operator.is_, parts, whole)) else structure.unflatten(whole)
