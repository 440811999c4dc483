"""Everything that follows from a risk's survival function."""

import abc
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.estimates.labels import UnreliableEstimateWarning, callers_level
from jaxtail.formulas.defined import DefinedByFunction, unless_a_field
from jaxtail.formulas.formula import in_range
from jaxtail.formulas.hazard import log_hazard
from jaxtail.marginals.density import refuse_atoms
from jaxtail.marginals.laws.continuous import Continuous
from jaxtail.marginals.laws.law import NEVER, Law
from jaxtail.marginals.laws.stated import Stated
from jaxtail.marginals.local_errors import NO_ERRORS, LocalErrors
from jaxtail.marginals.stop_loss import mean_excess, refuse_mean
from jaxtail.marginals.tabulated import TabulatedRisk, support_of, width_of
from jaxtail.marginals.trust import LARGEST_ERROR, Trust
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.either import EPSILON
from jaxtail.numerics.elementary import TINY, expm1, log, log1p
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    frozen,
    is_concrete,
    may_hold,
    once_per_instance,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.taylor import expand


class AbstractMarginal(DefinedByFunction):
    """A risk. Subclass it to carry parameters, and write `sf`.

    Fields are pytree leaves, so `jax.grad` reaches them.

    >>> class LogLogistic(jt.AbstractMarginal):
    ...     shape: float
    ...     def sf(self, x):
    ...         return 1 / (1 + x**self.shape)
    >>> round(float(LogLogistic(2.0).isf(0.1)), 6)
    3.0
    """

    _users_method: ClassVar[str | None] = "sf"
    _mean_tolerance: ClassVar[float] = 1e-6
    """A mean has no error bar, so it is refused if it may be off by more than this share."""

    @abc.abstractmethod
    def sf(self, x: Any) -> Any:
        """P(X > x)."""

    def atoms_and_kinks(self) -> Any:
        """The points at which `sf` jumps or bends. Write it for a risk that has atoms.

        A negative point lets the support start there. Smooth built-in families list none.

        >>> jt.Layer(jt.Lomax(2.0), limit=9).atoms_and_kinks().tolist()
        [0.0, 9.0]
        """
        return ()

    @tolerating_nan()
    def logsf(self, x: Any) -> Array:
        """log P(X > x)."""
        self._check_parameters()
        return self._with_whole_lower_tail()._logsf(real_array("x", x))

    def _logsf(self, x: Numeric) -> Array:
        if law := self._own_law():
            hazard = law.hazard(x)
            is_lost = xp.isnan(x) | (law.trust.gives_out(hazard) & (x < law.end))
            log_sf = xp.where(hazard < NEVER, 0.0 - hazard, -np.inf)
            log_sf = in_range(xp.where(is_lost, np.nan, log_sf), "x", x)
            self._warn_beside_kinks(x, xp.exp(-hazard))
            return log_sf
        excess = x - self._lower()
        inside = (excess > 0) & (excess < jnp.inf)
        hazard = self._hazard(jnp.where(inside, excess, 1.0))
        outside = jnp.where(excess > 0, -jnp.inf, jnp.where(excess <= 0, 0.0, jnp.nan))
        return in_range(jnp.where(inside, -hazard, outside), "x", x)

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return 0.0 - expm1(self.logsf(x))

    @unless_a_field
    @tolerating_nan()
    def logpdf(self, x: Any) -> Array:
        """The log of the density. A risk that has atoms has none, and raises."""
        self._check_parameters()
        return self._with_whole_lower_tail()._logpdf(real_array("x", x))

    def _logpdf(self, x: Numeric) -> Array:
        if law := self._own_law():
            refuse_atoms(law, self)
        excess, width = x - self._lower(), self._width()
        is_inside = (excess >= 0) & (excess <= width) & (x < np.inf)
        excess = xp.where(is_inside, excess, frozen(xp.minimum(width / 2, 1.0)))
        values = self._log_density(xp.where(excess > 0, excess, TINY))
        if may_hold(excess == 0):
            # Two points tell a limit at the lower end from a power that falls or grows there.
            nearest, near = frozen(self._log_density(np.array([TINY, 1e-200])))
            is_power = (excess == 0) & ~(jnp.abs(nearest - near) < 1e-9)
            values = jnp.where(is_power, jnp.where(nearest > near, jnp.inf, -jnp.inf), values)
        is_past_table = (x < self._lower()) & (x > -np.inf) & xp.logical_not(self._has_lower_end())
        values = jnp.where(is_inside, values, jnp.where(is_past_table, np.nan, -jnp.inf))
        return in_range(jnp.where(xp.isnan(x), np.nan, values), "x", x)

    @unless_a_field
    def pdf(self, x: Any) -> Array:
        """The density.

        >>> round(float(jt.Lomax(2.0).pdf(1.0)), 6)
        0.25
        """
        return jnp.exp(self.logpdf(x))

    @tolerating_nan()
    def ppf(self, q: Any) -> Array:
        """The least x at which P(X <= x) reaches q."""
        q = real_array("q", q, 0, 1)
        self._check_parameters()
        whole = self._with_whole_lower_tail()
        return in_range(whole._quantile(-log1p(-q), EPSILON * q / (1 - q)), "q", q)

    @tolerating_nan()
    def isf(self, q: Any) -> Array:
        """The least x at which P(X > x) falls to q."""
        q = real_array("q", q, 0, 1)
        self._check_parameters()
        whole = self._with_whole_lower_tail()
        return in_range(whole._quantile(-log(q), np.full(np.shape(q), EPSILON)), "q", q)

    @unless_a_field
    @tolerating_nan()
    def mean(self) -> Array:
        """E[X], which is infinite for a tail index of at most 1.

        >>> float(jt.Lomax(3.0, scale=10).mean())
        5.0
        """
        self._check_parameters()
        mean, index = jnp.asarray(self._lower() + self._mean_excess()), self._variation()
        if index is not None and is_concrete(mean, index) and index > 1 and mean == np.inf:
            raise ValueError(
                f"The mean of {self!r} is finite, but too much of it lies beyond float64's range. "
                "Check the parameters, or use larger units."
            )
        return mean

    def _quantile(self, hazard: Numeric, rounding: Numeric) -> Numeric:
        """`rounding` is what that of the user's probability may have added to the hazard."""
        if law := self._own_law():
            hazard = to_host(hazard)
            x = law.quantile(xp.where((hazard > 0) & (hazard < np.inf), hazard, 1.0), rounding)
            x = xp.where(xp.isnan(hazard) | law.trust.gives_out(hazard), np.nan, x)
            if is_concrete(x, errors := self._local_errors()):
                self._warn_at(errors.rough_quantiles(np.ravel(x), np.exp(-np.ravel(hazard))))
            return xp.where(hazard == 0, law.start, xp.where(hazard == np.inf, law.end, x))
        at_end = (hazard == 0) | (hazard == jnp.inf)
        excess = self._excess(jnp.where(at_end, 1.0, hazard))
        return self._lower() + jnp.where(at_end, jnp.where(hazard > 0, self._width(), 0.0), excess)

    def _warn_beside_kinks(self, x: Numeric, probability: Numeric) -> None:
        """For probabilities that rest on P(X > x), and have no error bar to say so."""
        if is_concrete(x, probability, errors := self._local_errors()):
            self._warn_at(errors.rough_points(np.ravel(x), np.ravel(probability)))

    def _warn_at(self, x: np.ndarray) -> None:
        if len(x):
            warnings.warn(
                f"At x = {x[0]:g} the table of {self!r} may be off by more than "
                f"{LARGEST_ERROR:.1%}: it is beside a very sharp kink, or far into the tail.",
                UnreliableEstimateWarning,
                stacklevel=callers_level(),
            )

    def _with_whole_lower_tail(self) -> "AbstractMarginal":
        """The same risk, with no SciPy law in it cut off where a sum can do without the rest."""
        return self

    def _has_lower_end(self) -> Numeric | bool:
        """False if `_lower` is only where a table starts."""
        return True

    def _own_law(self) -> Law | None:
        """None for a risk that has no atoms or kinks to state."""
        return _stated_law_of(self)

    def _law(self) -> Law:
        """The risk in the form that wrappers take."""
        return self._own_law() or _continuous_law_of(self)

    # A risk is its lower end plus an excess, which is a function of the hazard -log P(X > x).
    # A family overrides what follows only to be more exact or faster.

    def _lower(self) -> Real:
        """The lower end of the support."""
        return law.start if (law := self._own_law()) else _support_of(self)[0]

    def _width(self) -> Real:
        """The largest possible excess."""
        law = self._own_law()
        return law.end - law.start if law else width_of(_support_of(self)[1], self._trust())

    def _hazard(self, excess: Numeric) -> Numeric:
        """The hazard at a positive, finite excess; infinite beyond the support."""
        return jnp.exp(log_hazard(self._formula(), log(excess), self._lower())[0])

    def _excess(self, hazard: Numeric) -> Numeric:
        """The inverse of `_hazard`."""
        return jnp.exp(_table_of(self).forward.invert(self._formula(), self._lower(), hazard))

    def _log_density(self, excess: Numeric) -> Numeric:
        """At a positive, finite excess within the support."""
        log_excess = xp.log(excess)
        return expand(self._formula(), log_excess, 1, self._lower()).log_abs[1] - log_excess

    def _mean_excess(self) -> Real:
        """By quadrature. Where that fails it raises, or under a trace gives NaN."""
        index, trust = self._variation(), self._trust()
        has_no_mean = xp.asarray(index is not None and index <= 1)
        mean, error = mean_excess(self._fast(), trust, has_no_mean)
        error = error + self._local_errors().of_mean(np.ones(1))[0]
        is_lost = ~(error <= _loosest_tolerance(self) * (abs(self._lower()) + mean))
        if is_concrete(is_lost) and is_lost:
            refuse_mean("This risk's mean", trust.depth)
        return jnp.where(is_lost, np.nan, mean)

    def _fast(self) -> Any:
        """A pytree with `_hazard` and `_excess`, cheap enough for kernels, that stacks."""
        return self._own_law() or _table_of(self)

    def _trust(self) -> Trust:
        """How far `_fast` can be trusted."""
        return law.trust if (law := self._own_law()) else _trust_of(self)

    def _local_errors(self) -> LocalErrors:
        """Where the table of a sum within it is further off than `_trust` says."""
        return NO_ERRORS

    def _variation(self) -> Real | None:
        """The α of P(X > x) ~ x^-α, infinite for a lighter tail; None if it is not known."""
        return getattr(self, "tail_index", None)


def _loosest_tolerance(marginal: AbstractMarginal) -> float:
    """For its mean: its own, or that of any marginal within it."""
    parts = jax.tree.leaves(vars(marginal), lambda part: isinstance(part, AbstractMarginal))
    inner = [_loosest_tolerance(part) for part in parts if isinstance(part, AbstractMarginal)]
    return max([marginal._mean_tolerance, *inner])


@once_per_instance
def _stated_law_of(marginal: AbstractMarginal) -> Law | None:
    points = marginal.atoms_and_kinks()
    return Stated.of(marginal._formula(), points) if xp.size(xp.asarray(points)) else None


@once_per_instance
def _continuous_law_of(marginal: AbstractMarginal) -> Law:
    parts = marginal._fast(), marginal._lower(), marginal._width(), marginal._trust()
    return Continuous.of(*to_host(parts))


@once_per_instance
@sealed
def _support_of(marginal: AbstractMarginal) -> tuple[Numeric, Numeric]:
    return support_of(marginal._formula())


@once_per_instance
@sealed
def _table_of(marginal: AbstractMarginal) -> TabulatedRisk:
    return TabulatedRisk.of(marginal._formula(), *_support_of(marginal))


@once_per_instance
def _trust_of(marginal: AbstractMarginal) -> Trust:
    return Trust.of(_table_of(marginal).forward)
