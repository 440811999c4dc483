"""What the built-in marginals share: closed forms in place of the generic route."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.continuous import ClosedFormLaw, ContinuousLaw
from jaxtail.marginals.laws.errors import EXACT
from jaxtail.numerics.arguments import FINITE, refuse_override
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


class Shifted(ClosedFormMarginal):
    """`marginal` plus a constant, for SciPy's `loc`."""

    marginal: ClosedFormMarginal
    loc: Numeric
    _domains: ClassVar = {"loc": FINITE}

    def _with_whole_lower_tail(self) -> "Shifted":
        whole: Any = self.marginal._with_whole_lower_tail()
        return self if whole is self.marginal else Shifted(whole, self.loc)

    def _has_lower_end(self) -> Numeric | bool:
        return self.marginal._has_lower_end()

    def _lower(self) -> Real:
        return self.marginal._lower() + self.loc

    def _width(self) -> Real:
        return self.marginal._width()

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self.marginal._cum_hazard(shifted_loss)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.marginal._shifted_loss(cum_hazard)

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        return self.marginal._log_density(shifted_loss)

    def _build_law(self) -> ContinuousLaw:
        # Only the ends move, so this stacks with the rest of its family.
        law = self.marginal._build_law()
        start = law.start + self.loc
        return dataclasses.replace(law, start=start, end=start + law.width)

    def _mean_shifted_loss(self) -> Real:
        return self.marginal._mean_shifted_loss()

    def _variation(self) -> Real | None:
        return self.marginal._variation()
