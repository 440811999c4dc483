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
from jaxtail.formulas.hazard import HazardTable, log_hazard
from jaxtail.marginals.density import refuse_atoms
from jaxtail.marginals.errors import LARGEST_ERROR, NO_ERRORS, LocalErrors
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.stated import Stated
from jaxtail.marginals.stop_loss import mean_excess, refuse_mean
from jaxtail.marginals.tabulated import FormulaLaw, errors_of, support_of, width_of
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.elementary import expm1, log, log1p
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    frozen,
    is_concrete,
    may_hold,
    nan_unless,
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
        is_valid = self._check_parameters()
        return nan_unless(is_valid, self._with_whole_lower_tail()._logsf(real_array("x", x)))

    def _logsf(self, x: Numeric) -> Array:
        if self._has_breakpoints():
            law = self._law()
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
        is_valid = self._check_parameters()
        return nan_unless(is_valid, self._with_whole_lower_tail()._logpdf(real_array("x", x)))

    def _logpdf(self, x: Numeric) -> Array:
        if self._has_breakpoints():
            refuse_atoms(self._law(), self)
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
        is_valid, whole = self._check_parameters(), self._with_whole_lower_tail()
        return nan_unless(is_valid, in_range(whole._quantile(-log1p(-q), EPSILON * q / (1 - q)), "q", q))

    @tolerating_nan()
    def isf(self, q: Any) -> Array:
        """The least x at which P(X > x) falls to q."""
        q = real_array("q", q, 0, 1)
        is_valid, whole = self._check_parameters(), self._with_whole_lower_tail()
        return nan_unless(is_valid, in_range(whole._quantile(-log(q), np.full(np.shape(q), EPSILON)), "q", q))

    @unless_a_field
    @tolerating_nan()
    def mean(self) -> Array:
        """E[X], which is infinite for a tail index of at most 1.

        >>> float(jt.Lomax(3.0, scale=10).mean())
        5.0
        """
        is_valid = self._check_parameters()
        mean, index = jnp.asarray(self._lower() + self._mean_excess()), self._variation()
        if index is not None and is_concrete(mean, index) and index > 1 and mean == np.inf:
            raise ValueError(
                f"The mean of {self!r} is finite, but too much of it lies beyond float64's range. "
                "Check the parameters, or use larger units."
            )
        return nan_unless(is_valid, mean)

    def _quantile(self, hazard: Numeric, rounding: Numeric) -> Numeric:
        """`rounding` is what that of the user's probability may have added to the hazard."""
        if self._has_breakpoints():
            law, hazard = self._law(), to_host(hazard)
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


    def _law(self) -> Law:
        """The risk as the routes and the wrappers take it."""
        return _law_of(self)

    def _build_law(self) -> Law:
        if self._has_breakpoints():
            return Stated.of(self._formula(), self.atoms_and_kinks())
        return _formula_law(self)

    def _has_breakpoints(self) -> bool:
        """Whether it may have atoms or kinks. If so its methods read `_law`, and else its formulas."""
        return xp.asarray(self.atoms_and_kinks()).size > 0

    def _parts(self) -> list["AbstractMarginal"]:
        """The marginals that it is made from."""
        return [x for x in jax.tree.leaves(vars(self), is_marginal) if is_marginal(x)]

    def _holds_sum(self) -> bool:
        """Whether a `Compound` or an `aggregate` lies anywhere within it."""
        return any(part._holds_sum() for part in self._parts())

    def _local_errors(self) -> LocalErrors:
        return self._law().trust.local if self._holds_sum() else NO_ERRORS

    # A risk is its lower end plus an excess, which is a function of the hazard -log P(X > x).
    # A family overrides what follows only to be more exact or faster.

    def _lower(self) -> Real:
        """The lower end of the support."""
        return self._law().start if self._has_breakpoints() else _support_of(self)[0]

    def _width(self) -> Real:
        """The largest possible excess."""
        if self._has_breakpoints():
            law = self._law()
            return law.end - law.start
        return width_of(_support_of(self)[1], errors_of(_table_of(self)))

    def _hazard(self, excess: Numeric) -> Numeric:
        """The hazard at a positive, finite excess; infinite beyond the support."""
        return jnp.exp(log_hazard(self._formula(), log(excess), self._lower())[0])

    def _excess(self, hazard: Numeric) -> Numeric:
        """The inverse of `_hazard`."""
        return jnp.exp(_table_of(self).invert(self._formula(), self._lower(), hazard))

    def _log_density(self, excess: Numeric) -> Numeric:
        """At a positive, finite excess within the support."""
        log_excess = xp.log(excess)
        return expand(self._formula(), log_excess, 1, self._lower()).log_abs[1] - log_excess

    def _mean_excess(self) -> Real:
        """By quadrature. Where that fails it raises, or under a trace gives NaN."""
        index, law = self._variation(), self._law()
        mean, error = mean_excess(law, xp.asarray(index is not None and index <= 1))
        error = error + law.trust.local.of_mean(np.ones(1))[0]
        # A mean has no error bar, so it is refused if it may be off by more than this share.
        tolerance = LARGEST_ERROR if self._holds_sum() else 1e-6
        is_lost = ~(error <= tolerance * (abs(law.start) + mean))
        if is_concrete(is_lost) and is_lost:
            refuse_mean("This risk's mean", law.trust.depth)
        return jnp.where(is_lost, np.nan, mean)




    def _variation(self) -> Real | None:
        """The α of P(X > x) ~ x^-α, infinite for a lighter tail; None if it is not known."""
        return getattr(self, "tail_index", None)

def is_marginal(value: Any) -> bool:
    return isinstance(value, AbstractMarginal)


@once_per_instance
def _law_of(marginal: AbstractMarginal) -> Law:
    return marginal._build_law()








@once_per_instance
@sealed
def _support_of(marginal: AbstractMarginal) -> tuple[Numeric, Numeric]:
    return support_of(marginal._formula())


@once_per_instance
@sealed
def _table_of(marginal: AbstractMarginal) -> HazardTable:
    return HazardTable.of(marginal._formula(), *_support_of(marginal))




@sealed
def _formula_law(marginal: AbstractMarginal) -> FormulaLaw:
    return FormulaLaw.of_table(_table_of(marginal), *_support_of(marginal))
