"""What the marginals that are built from others, or from data, share."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.density import log_density_by_slope
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.local_errors import NO_ERRORS, LocalErrors
from jaxtail.numerics.arguments import refuse_override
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

    def _own_law(self) -> Law:
        return _law_of(self)

    def _log_density(self, excess: Numeric) -> Numeric:
        law = self._law()
        values = log_density_by_slope(law, excess, law.start, law.end - law.start)
        return xp.where(law.trust.gives_out(law._hazard(excess)), np.nan, values)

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
