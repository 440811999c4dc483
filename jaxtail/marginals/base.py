"""Everything that follows from a risk's survival function."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.formulas.defined import DefinedByFunction
from jaxtail.formulas.formula import in_range
from jaxtail.formulas.hazard import log_hazard
from jaxtail.marginals.stop_loss import mean_excess, refuse_mean
from jaxtail.marginals.tabulated import TabulatedRisk, check_survival_function
from jaxtail.marginals.trust import Trust
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.elementary import expm1, log, log1p
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    once_per_instance,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.taylor import find_end, find_start

_MEAN_TOLERANCE = 1e-6
"""A mean has no error bar, so it is refused if it may be off by more than this share."""


class _UnlessAField:
    """A method that gives way to a subclass's field of the same name.

    A dataclass would take a plain method for that field's default.
    """

    def __init__(self, method: Callable[[Any], Array]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: type) -> Callable[[], Array]:
        name = self.method.__name__
        if any(name in inspect.get_annotations(kind) for kind in owner.__mro__):
            raise AttributeError(name)
        return self.method.__get__(instance, owner)


class AbstractMarginal(DefinedByFunction):
    """A continuous, non-negative risk. Subclass it to carry parameters, and write `sf`.

    Fields are pytree leaves, so `jax.grad` reaches them.

    >>> class LogLogistic(jt.AbstractMarginal):
    ...     shape: float
    ...     def sf(self, x):
    ...         return 1 / (1 + x**self.shape)
    >>> round(float(LogLogistic(2.0).isf(0.1)), 6)
    3.0
    """

    _users_method: ClassVar[str | None] = "sf"

    @abc.abstractmethod
    def sf(self, x: Any) -> Any:
        """P(X > x)."""

    @tolerating_nan()
    def logsf(self, x: Any) -> Array:
        """log P(X > x)."""
        x = real_array("x", x)
        excess = x - self._lower()
        inside = (excess > 0) & (excess < jnp.inf)
        hazard = self._hazard(jnp.where(inside, excess, 1.0))
        outside = jnp.where(excess > 0, -jnp.inf, jnp.where(excess <= 0, 0.0, jnp.nan))
        return in_range(jnp.where(inside, -hazard, outside), "x", x)

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return jnp.abs(expm1(self.logsf(x)))

    @tolerating_nan()
    def ppf(self, q: Any) -> Array:
        """The x at which P(X <= x) = q."""
        q = real_array("q", q, 0, 1)
        return in_range(self._quantile(-log1p(-q)), "q", q)

    @tolerating_nan()
    def isf(self, q: Any) -> Array:
        """The x at which P(X > x) = q."""
        q = real_array("q", q, 0, 1)
        return in_range(self._quantile(-log(q)), "q", q)

    @_UnlessAField
    @tolerating_nan()
    def mean(self) -> Array:
        """E[X], which is infinite for a tail index of at most 1.

        >>> float(jt.Lomax(3.0, scale=10).mean())
        5.0
        """
        mean, index = jnp.asarray(self._lower() + self._mean_excess()), self._variation()
        if index is not None and is_concrete(mean, index) and index > 1 and mean == np.inf:
            raise ValueError(
                f"The mean of {self!r} is finite, but too much of it lies beyond float64's range. "
                "Check the parameters, or use larger units."
            )
        return mean

    def _quantile(self, hazard: Numeric) -> Numeric:
        at_end = (hazard == 0) | (hazard == jnp.inf)
        excess = self._excess(jnp.where(at_end, 1.0, hazard))
        return self._lower() + jnp.where(at_end, jnp.where(hazard > 0, self._width(), 0.0), excess)

    # A risk is its lower end plus an excess, which is a function of the hazard -log P(X > x).
    # A family overrides what follows only to be more exact or faster.

    def _lower(self) -> Real:
        """The lower end of the support."""
        return _support_of(self)[0]

    def _width(self) -> Real:
        """The largest possible excess."""
        width = jnp.exp(_support_of(self)[1])
        return jnp.where(self._trust().sliver < np.inf, width, np.inf)

    def _hazard(self, excess: Numeric) -> Numeric:
        """The hazard at a positive, finite excess; infinite beyond the support."""
        return jnp.exp(log_hazard(self._formula(), log(excess), self._lower())[0])

    def _excess(self, hazard: Numeric) -> Numeric:
        """The inverse of `_hazard`."""
        return jnp.exp(_table_of(self).forward.invert(self._formula(), self._lower(), hazard))

    def _mean_excess(self) -> Real:
        """By quadrature. Where that fails it raises, or under a trace gives NaN."""
        index, trust = self._variation(), self._trust()
        has_no_mean = xp.asarray(index is not None and index <= 1)
        mean, error = mean_excess(self._fast(), trust, has_no_mean)
        is_lost = ~(error <= _MEAN_TOLERANCE * (abs(self._lower()) + mean))
        if is_concrete(is_lost) and is_lost:
            refuse_mean("This risk's mean", trust.depth)
        return jnp.where(is_lost, np.nan, mean)

    def _fast(self) -> Any:
        """A pytree with `_hazard` and `_excess`, cheap enough for kernels, that stacks."""
        return _table_of(self)

    def _trust(self) -> Trust:
        """How far `_fast` can be trusted."""
        return _trust_of(self)

    def _variation(self) -> Real | None:
        """The α of P(X > x) ~ x^-α, infinite for a lighter tail; None if it is not known."""
        return getattr(self, "tail_index", None)


@once_per_instance
def _support_of(marginal: AbstractMarginal) -> tuple[Numeric, Numeric]:
    """The lower end, and the log of the excess at which the formula first gives 0."""
    sf = marginal._formula()
    if is_concrete(sf):
        check_survival_function(sf)
    lower, log_upper = find_start(sf), find_end(sf)
    bounded = log_upper < np.inf
    width = jnp.exp(jnp.where(bounded, log_upper, 0.0)) - jnp.where(bounded, lower, 0.0)
    return to_host((lower, jnp.where(bounded, jnp.log(width), np.inf)))


@once_per_instance
def _table_of(marginal: AbstractMarginal) -> TabulatedRisk:
    return TabulatedRisk.of(marginal._formula(), *_support_of(marginal))


@once_per_instance
def _trust_of(marginal: AbstractMarginal) -> Trust:
    return Trust.of(_table_of(marginal).forward)
