"""What the built-in marginals share: closed forms in place of the generic route."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.continuous import ClosedFormLaw, ContinuousLaw
from jaxtail.marginals.laws.errors import EXACT
from jaxtail.numerics.arguments import refuse_override
from jaxtail.numerics.elementary import log
from jaxtail.numerics.tracing import Numeric, Real, to_host, xp


class ClosedFormMarginal(AbstractMarginal):
    """A marginal that writes out `_cum_hazard`, `_shifted_loss`, `_log_density` and `_variation`.

    The first two keep full relative precision, and have finite gradients wherever their value
    is finite, for cumulative hazards from 1e-300 to 700 and shifted losses from 1e-300 to 1e300.
    """

    _users_method: ClassVar[str | None] = None

    def __check_init__(self) -> None:
        refuse_override(self, "sf", ClosedFormMarginal, "jt.AbstractMarginal")

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    @abc.abstractmethod
    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric: ...

    @abc.abstractmethod
    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric: ...

    @abc.abstractmethod
    def _log_density(self, shifted_loss: Numeric) -> Numeric: ...

    def _has_breakpoints(self) -> bool:
        return False

    def _lower(self) -> Real:
        return 0.0

    def _width(self) -> Real:
        return np.inf

    def _build_law(self) -> ContinuousLaw:
        # `to_host` makes a copy, so that what is remembered does not keep this object alive.
        return ClosedFormLaw.of(self._lower(), self._width(), EXACT, np.zeros(0), to_host(self))


def log_ratio(shifted_loss: Numeric, scale: Numeric) -> Numeric:
    """log(shifted_loss/scale), even where that quotient is outside float64's range."""
    return log(shifted_loss) - jnp.log(scale)


def over_positive(numerator: Real, denominator: Numeric) -> Numeric:
    """The quotient where the denominator is positive, and infinity elsewhere."""
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1.0), np.inf)[()]
