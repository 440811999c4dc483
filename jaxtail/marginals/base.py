"""A risk, and everything that follows from its survival function."""

import abc
import contextlib
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.formulas.cum_hazard import CumHazardTable, log_cum_hazard
from jaxtail.formulas.defined import DefinedByFunction, unless_a_field
from jaxtail.formulas.formula import Formula, in_range
from jaxtail.formulas.taylor import expand
from jaxtail.marginals.laws.affine import affine_law, times
from jaxtail.marginals.laws.coupling import Coupling
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.errors import EXACT, LARGEST_ERROR, NO_ERRORS, LocalErrors
from jaxtail.marginals.laws.formula import FormulaLaw, StatedLaw, errors_of, support_of, width_of
from jaxtail.marginals.laws.law import Law, refuse_atoms
from jaxtail.marginals.laws.stop_loss import refuse_mean, shifted_moment
from jaxtail.numerics.arguments import (
    FINITE,
    Domain,
    finite_vector,
    real_array,
    regular_variation_index,
)
from jaxtail.numerics.dispatch import log
from jaxtail.numerics.elementary import expm1, log1p
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.printing import shown
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    eagerly,
    is_concrete,
    may_hold,
    nan_unless,
    once_per_instance,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)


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
    __array_ufunc__: ClassVar = None
    """So that a NumPy number leaves arithmetic with a risk to the operators below."""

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
            cum_hazard = law.cum_hazard(x)
            is_lost = xp.isnan(x) | (law.error_bounds.gives_out(cum_hazard) & (x < law.end))
            log_sf = xp.where(cum_hazard < NEVER, 0.0 - cum_hazard, -np.inf)
            log_sf = in_range(xp.where(is_lost, np.nan, log_sf), "x", x)
            self._warn_beside_kinks(x, xp.exp(-cum_hazard))
            return log_sf
        shifted_loss = x - self._lower()
        inside = (shifted_loss > 0) & (shifted_loss < jnp.inf)
        cum_hazard = self._cum_hazard(jnp.where(inside, shifted_loss, 1.0))
        outside = jnp.where(shifted_loss > 0, -jnp.inf, jnp.where(shifted_loss <= 0, 0.0, jnp.nan))
        return in_range(jnp.where(inside, -cum_hazard, outside), "x", x)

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
        shifted_loss, width = x - self._lower(), self._width()
        is_inside = (shifted_loss >= 0) | self._is_two_sided()
        is_inside = is_inside & (shifted_loss <= width) & (xp.abs(x) < np.inf)
        shifted_loss = xp.where(is_inside, shifted_loss, stop_gradient(xp.minimum(width / 2, 1.0)))
        values = self._log_density(xp.where(shifted_loss == 0, TINY, shifted_loss))
        if may_hold(shifted_loss == 0) and not self._is_two_sided():
            # Two points tell a limit at the lower end from a power that falls or grows there.
            nearest, near = stop_gradient(self._log_density(np.array([TINY, 1e-200])))
            is_power = (shifted_loss == 0) & ~(jnp.abs(nearest - near) < 1e-9)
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
    def _pdf_past_tables(self, x: Any) -> Array:
        """`pdf`, with 0 where `logpdf` would refuse only because the density has underflowed."""
        x, law = real_array("x", x), self._with_whole_lower_tail()._law()
        low, median, high = stop_gradient(law.value(np.array([1e-290, np.log(2), 667.0])))
        is_zero = np.zeros(np.shape(x), bool)
        for edge, is_beyond in (low, x < low), (high, x > high):
            with contextlib.suppress(FloatingPointError):
                at_edge = self.logpdf(edge) if may_hold(is_beyond) else 0.0
                is_zero = is_zero | (is_beyond & (at_edge < np.log(1e-280)) & (at_edge > -np.inf))
        return jnp.where(is_zero, 0.0, jnp.exp(self.logpdf(xp.where(is_zero, median, x))))

    @tolerating_nan()
    def ppf(self, q: Any) -> Array:
        """The least x at which P(X <= x) reaches q."""
        q = real_array("q", q, 0, 1)
        is_valid, whole = self._check_parameters(), self._with_whole_lower_tail()
        return nan_unless(
            is_valid, in_range(whole._quantile(-log1p(-q), EPSILON * q / (1 - q)), "q", q)
        )

    @tolerating_nan()
    def isf(self, q: Any) -> Array:
        """The least x at which P(X > x) falls to q."""
        q = real_array("q", q, 0, 1)
        is_valid, whole = self._check_parameters(), self._with_whole_lower_tail()
        return nan_unless(
            is_valid, in_range(whole._quantile(-log(q), np.full(np.shape(q), EPSILON)), "q", q)
        )

    @unless_a_field
    @tolerating_nan()
    def mean(self) -> Array:
        """E[X], which is infinite for a tail index of at most 1.

        >>> float(jt.Lomax(3.0, scale=10).mean())
        5.0
        """
        is_valid = self._check_parameters()
        mean, index = jnp.asarray(self._expectation()), self._variation()
        if index is not None and is_concrete(mean, index) and index > 1 and mean == np.inf:
            raise ValueError(
                f"The mean of {self!r} is finite, but too much of it lies beyond float64's range. "
                "Check the parameters, or use larger units."
            )
        return nan_unless(is_valid, mean)

    @unless_a_field
    @tolerating_nan()
    def var(self) -> Array:
        """The variance, which is infinite for a tail index of at most 2.

        >>> float(jt.Lomax(3.0, scale=10).var())
        75.0
        """
        return nan_unless(self._check_parameters(), jnp.asarray(self._variance()))

    @unless_a_field
    def std(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(AbstractMarginal.var(self))

    def __mul__(self, factor: Real) -> "Affine":
        """The risk times a number that is not negative.

        >>> float((2 * jt.Lomax(3.0, scale=10) + 1).mean())
        11.0
        """
        return Affine(self, scale=_operand("The factor of a risk", factor, _FACTOR))

    def __truediv__(self, divisor: Real) -> "Affine":
        return self * (
            1 / _operand("The divisor of a risk", divisor, _FACTOR._replace(include_low=False))
        )

    def __add__(self, amount: Real) -> "Affine":
        return Affine(self, loc=_operand("What is added to a risk", amount, FINITE))

    def __sub__(self, amount: Real) -> "Affine":
        return self + -_operand("What is taken from a risk", amount, FINITE)

    def __neg__(self) -> NoReturn:
        raise TypeError(f"A risk cannot be negated or taken from a number. {_FACTOR.hint}")

    def __rsub__(self, amount: Real) -> NoReturn:
        self.__neg__()

    __rmul__, __radd__ = __mul__, __add__

    def _quantile(self, cum_hazard: Numeric, rounding: Numeric) -> Numeric:
        """`rounding` is the error that the user's rounded probability leaves in `cum_hazard`."""
        if self._has_breakpoints():
            law, cum_hazard = self._law(), to_host(cum_hazard)
            x = law.quantile(
                xp.where((cum_hazard > 0) & (cum_hazard < np.inf), cum_hazard, 1.0), rounding
            )
            x = xp.where(xp.isnan(cum_hazard) | law.error_bounds.gives_out(cum_hazard), np.nan, x)
            if is_concrete(x, errors := self._local_errors()):
                self._warn_at(errors.rough_quantiles(np.ravel(x), np.exp(-np.ravel(cum_hazard))))
            return xp.where(
                cum_hazard == 0, law.lower_end, xp.where(cum_hazard == np.inf, law.end, x)
            )
        at_end = (cum_hazard == 0) | (cum_hazard == jnp.inf)
        shifted_loss = self._shifted_loss(jnp.where(at_end, 1.0, cum_hazard))
        return self._lower() + jnp.where(
            at_end, jnp.where(cum_hazard > 0, self._width(), 0.0), shifted_loss
        )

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
                stacklevel=callers_stacklevel(),
            )

    def _with_whole_lower_tail(self) -> "AbstractMarginal":
        """The same risk, with no SciPy law in it cut off where a sum can do without the rest."""
        return self

    def _has_lower_end(self) -> Numeric | bool:
        """False if `_lower` is only where a table starts."""
        return True

    def _is_two_sided(self) -> bool:
        """`Law.is_two_sided`."""
        return False

    def _law(self) -> Law:
        """The risk as the routes and the wrappers take it."""
        return _law_of(self)

    def _build_law(self) -> Law:
        if self._has_breakpoints():
            return StatedLaw.of(self._formula(), self.atoms_and_kinks())
        return _formula_law(self)

    def _has_breakpoints(self) -> bool:
        """Whether it may have atoms or kinks, so that its methods read `_law`, not formulas."""
        return xp.asarray(self.atoms_and_kinks()).size > 0

    def _parts(self) -> list["AbstractMarginal"]:
        """The marginals that it is made from."""
        return [x for x in jax.tree.leaves(vars(self), is_marginal) if is_marginal(x)]

    def _holds_sum(self) -> bool:
        """Whether a `Compound` or an `aggregate` lies anywhere within it."""
        return any(part._holds_sum() for part in self._parts())

    def _holds_draws(self) -> bool:
        """Whether a simulated `aggregate` does."""
        return any(part._holds_draws() for part in self._parts())

    def _has_steep_steps(self) -> bool:
        """Whether its continuous part may have many steps that no lattice tells from atoms."""
        return any(part._has_steep_steps() for part in self._parts())

    def _is_reinsured(self) -> bool:
        """Whether it is a risk under a cover, or a function of one."""
        return (argument := self._argument()) is not None and argument._is_reinsured()

    def _has_gross_ranks(self) -> bool:
        """False for a group whose reinsured sum is no function of its gross sum."""
        return (argument := self._argument()) is None or argument._has_gross_ranks()

    def _for_lattices(self) -> "AbstractMarginal":
        """A traced risk, as it goes into a program in which all of its leaves are traced."""
        return self

    def _equivalent(self) -> "AbstractMarginal":
        """The same risk, as a multiple of its gross one if it is under a quota share."""
        return self

    def _argument(self) -> "AbstractMarginal | None":
        """The risk of which it is a non-decreasing function, `_of_argument`, if there is one."""
        return None

    def _of_argument(self, x: Numeric) -> Numeric:
        raise NotImplementedError

    def _coupled_part(self) -> "AbstractMarginal | None":
        """The reinsured risk whose ranks it has, if those are not the ones that a copula joins."""
        argument = self._argument()
        return argument and argument._coupled_part()

    def _coupling(self) -> Coupling:
        """Only for a `_coupled_part`."""
        raise NotImplementedError

    def _coupling_errors(self) -> Numeric:
        """`Coupling.errors_beside`, for any such part. It needs concrete values."""
        argument = self._argument()
        return argument._coupling_errors() if argument else EXACT.relative

    def _local_errors(self) -> LocalErrors:
        return stop_gradient(self)._law().error_bounds.local if self._holds_sum() else NO_ERRORS

    # A risk is its lower end plus a shifted loss, which is a function of the cumulative hazard,
    # -log P(X > x). A family overrides what follows only to be more exact or faster.

    def _lower(self) -> Real:
        """The lower end of the support."""
        return self._law().start if self._has_breakpoints() else _support_of(self)[0]

    def _width(self) -> Real:
        """The largest possible shifted loss."""
        if self._has_breakpoints():
            law = self._law()
            return law.end - law.start
        return width_of(_support_of(self)[1], errors_of(_table_of(self)))

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        """The cumulative hazard at a positive, finite shifted loss; infinite beyond the support."""
        return jnp.exp(log_cum_hazard(self._formula(), log(shifted_loss), self._lower())[0])

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        """The inverse of `_cum_hazard`."""
        return jnp.exp(_table_of(self).invert(self._formula(), self._lower(), cum_hazard))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        """At a positive, finite shifted loss within the support."""
        log_shifted_loss = xp.log(shifted_loss)
        return (
            expand(self._formula(), log_shifted_loss, 1, self._lower()).log_abs[1]
            - log_shifted_loss
        )

    def _expectation(self) -> Real:
        return self._lower() + self._mean_shifted_loss()

    def _mean_shifted_loss(self) -> Real:
        (mean, error), law = self._moment(1), self._law()
        error = error + law.error_bounds.local.of_mean(np.ones(1))[0]
        return self._if_accurate("mean", mean, error, abs(law.start) + abs(mean))

    def _variance(self) -> Real:
        square, error = self._moment(2)
        if is_concrete(square) and square == np.inf:
            return np.inf
        mean = xp.where(square < np.inf, self._mean_shifted_loss(), 0.0)
        variance = xp.maximum(square - mean**2, 0.0)
        # The difference cancels where a law is narrow and far above its lower end.
        return self._if_accurate("variance", variance, error + 1e-14 * square, variance)

    def _moment(self, power: int) -> tuple[Numeric, Numeric]:
        """That of the shifted loss, by quadrature, and its error."""
        index = self._variation()
        return shifted_moment(self._law(), power, xp.asarray(index is not None and index <= power))

    def _if_accurate(self, name: str, moment: Numeric, error: Numeric, size: Numeric) -> Numeric:
        """A moment has no error bar, so one that may be off raises, or under a trace is NaN."""
        is_lost = ~(error <= (LARGEST_ERROR if self._holds_sum() else 1e-6) * size)
        if self._holds_draws():
            is_lost = ~(error <= 10 * LARGEST_ERROR * size)
            if is_concrete(is_lost) and is_lost:
                raise ValueError(
                    f"This risk's {name} may be off by more than 1 %, since it rests on a "
                    "simulated aggregate. Take it from the row sums of jt.sample instead."
                )
        if is_concrete(is_lost) and is_lost:
            refuse_mean(f"This risk's {name}", self._law().error_bounds.depth)
        return jnp.where(is_lost, np.nan, moment)

    def _variation(self) -> Real | None:
        """The α of P(X > x) ~ x^-α, infinite for a lighter tail; None if it is not known."""
        return getattr(self, "tail_index", None)


def mean_of(risk: AbstractMarginal) -> Numeric:
    """`risk.mean()`, also for a user's subclass that has a field of that name."""
    return to_host(risk.mean() if callable(risk.mean) else AbstractMarginal.mean(risk))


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
def _table_of(marginal: AbstractMarginal) -> CumHazardTable:
    return CumHazardTable.of(marginal._formula(), *_support_of(marginal))


@sealed
def _formula_law(marginal: AbstractMarginal) -> FormulaLaw:
    return FormulaLaw.of_table(_table_of(marginal), *_support_of(marginal))


# Arithmetic on a risk.

_FACTOR = Domain(
    0, include_low=True, hint="Losses count as positive, and their tail is the upper one."
)
_LEAST_FACTOR = 1e-40
"""What a traced factor of 0 counts as, so that it keeps its slope."""


def _operand(name: str, value: Any, domain: Domain) -> Numeric:
    if is_marginal(value) or hasattr(value, "cdf") or hasattr(value, "marginals"):
        raise TypeError(
            "Two risks cannot be combined by arithmetic, since that says nothing of their "
            "dependence. For their sum use jt.Portfolio([first, second], copula)."
        )
    return domain.checked(name, value)


class Affine(AbstractMarginal):
    """scale * marginal + loc. A term that is left out is None, and so is no parameter."""

    _users_method: ClassVar[str | None] = None
    marginal: AbstractMarginal
    loc: Numeric | None = None
    scale: Numeric | None = None
    _domains: ClassVar = {"loc": FINITE, "scale": _FACTOR}

    def __repr__(self) -> str:
        text = (
            repr(self.marginal)
            if self.scale is None
            else f"{shown(self.scale)} * {self.marginal!r}"
        )
        return text if self.loc is None else f"Shifted(marginal={text}, loc={shown(self.loc)})"

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def atoms_and_kinks(self) -> Any:
        if self._is_constant:
            return xp.reshape(self._shift, 1)
        return self._factor * xp.asarray(self.marginal.atoms_and_kinks(), float) + self._shift

    @property
    def _factor(self) -> Real:
        if self.scale is None or is_concrete(self.scale):
            return 1.0 if self.scale is None else self.scale
        return self.scale + xp.where(self.scale > 0, 0.0, _LEAST_FACTOR)

    @property
    def _shift(self) -> Real:
        return 0.0 if self.loc is None else self.loc

    @property
    def _is_constant(self) -> bool:
        return is_concrete(self.scale) and bool(self._factor == 0)

    def _build_law(self) -> Law:
        if self._is_constant:
            return DiscreteLaw.at(self._shift)
        scale = None if self.scale is None else self._factor
        return affine_law(self.marginal._law(), scale, self._shift)

    def _has_breakpoints(self) -> bool:
        return self._is_constant or self.marginal._has_breakpoints()

    def _argument(self) -> AbstractMarginal:
        return self.marginal

    def _of_argument(self, x: Numeric) -> Numeric:
        return self._factor * x + self._shift

    def _with_whole_lower_tail(self) -> "Affine":
        whole = self.marginal._with_whole_lower_tail()
        return self if whole is self.marginal else Affine(whole, self.loc, self.scale)

    def _has_lower_end(self) -> Numeric | bool:
        return self._is_constant or self.marginal._has_lower_end()

    def _is_two_sided(self) -> bool:
        return not self._is_constant and self.marginal._is_two_sided()

    def _lower(self) -> Real:
        return self._factor * self.marginal._lower() + self._shift

    def _width(self) -> Real:
        return 0.0 if self._is_constant else times(self._factor, self.marginal._width())

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self.marginal._cum_hazard(shifted_loss / self._factor)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self._factor * self.marginal._shifted_loss(cum_hazard)

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        return self.marginal._log_density(shifted_loss / self._factor) - xp.log(self._factor)

    def _expectation(self) -> Real:
        return self._shift + (
            0.0 if self._is_constant else times(self._factor, self.marginal._expectation())
        )

    def _variance(self) -> Real:
        return 0.0 if self._is_constant else times(self._factor**2, self.marginal._variance())

    def _variation(self) -> Real | None:
        return np.inf if self._is_constant else self.marginal._variation()


class Marginal(AbstractMarginal):
    """Any risk, from a survival function written with `jax.numpy`.

    Args:
        sf: P(X > x) for x >= 0, or from the least of `atoms_and_kinks` if that is negative.
        isf: its inverse, if you have it. Only `.isf` uses it: estimates invert `sf` numerically,
            which keeps both tails exact.
        tail_index: the α of P(X > x) ~ x^-α, or `inf` for a lighter tail. For `tail_asymptote`.
        atoms_and_kinks: the points at which `sf` jumps, and any at which it bends.

    Kinks, gaps and narrow laws are resolved, though the spread must be above about 1e-10 of the
    median. At a gap, `ppf` gives its lower end. The table's error is part of `std_error`, and is
    negligible unless the formula loses digits, has thousands of kinks, or has a kink and traced
    parameters. Hundreds of kinks far out cannot be told from lost digits, and a probability that
    needs them is refused.

    >>> risk = jt.Marginal(lambda x: 1 / (1 + x**2))
    >>> round(float(risk.isf(0.1)), 6)
    3.0
    """

    _users_method: ClassVar[str | None] = None
    _sf: Formula
    _isf: Formula | None
    tail_index: Numeric | None
    _atoms_and_kinks: Numeric | None = None

    def __init__(
        self,
        sf: Callable[[Any], Any],
        isf: Callable[[Any], Any] | None = None,
        *,
        tail_index: float | None = None,
        atoms_and_kinks: Any = (),
    ) -> None:
        self._sf = Formula(sf, "sf")
        self._isf = None if isf is None else Formula(isf, "isf")
        self.tail_index = regular_variation_index("tail_index", tail_index)
        if real_array("atoms_and_kinks", atoms_and_kinks).size:
            self._atoms_and_kinks = finite_vector("atoms_and_kinks", atoms_and_kinks)
        else:
            self._atoms_and_kinks = None
        # Where it jumps, a function has no true inverse to check.
        if self._isf and self._atoms_and_kinks is None and is_concrete(self._sf, self._isf):
            eagerly(self._sf.check_inverse, self._isf)

    def atoms_and_kinks(self) -> Any:
        return () if self._atoms_and_kinks is None else self._atoms_and_kinks

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def isf(self, q: Any) -> Array:
        return super().isf(q) if self._isf is None else self._isf(real_array("q", q, 0, 1))

    def _formula(self) -> Formula:
        return self._sf
