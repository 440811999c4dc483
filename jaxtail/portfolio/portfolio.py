"""The risks and their dependence."""

import collections
import functools
import numbers
import re
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.copulas import distributions
from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.copulas.independence import Independence
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.from_scipy import as_one_risk, as_risk, is_a, is_law
from jaxtail.marginals.laws.errors import EXACT
from jaxtail.numerics.arguments import (
    aligned,
    flag,
    instance,
    labels_of,
    plain_name,
    real_array,
    require_float64,
    whole_number,
)
from jaxtail.numerics.elementary import log1mexp
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.printing import html_table, runs
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    may_hold,
    once_per_instance,
    stop_gradient,
    tolerating_nan,
    xp,
)

P = ParamSpec("P")
T = TypeVar("T")

Copula = AbstractGenerator | EllipticalCopula


class Portfolio(eqx.Module):
    """Risks that are joined by a copula.

    Args:
        marginals: one law for each risk: a jaxtail marginal, a `scipy.stats` one, or a
            `Portfolio`, which stands for its sum. The keys of a dict, or the index of a pandas
            Series, name the risks in results and messages.
        copula: an Archimedean generator, a `GaussianCopula` or a `StudentCopula`.
        survival: whether `copula` joins the survival functions (the paper's Y) and not the
            cdfs (its X). The Gaussian and Student copulas are the same either way.

    >>> jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    Portfolio([Lomax(alpha=2.5, scale=1)] * 5, Clayton(theta=2), survival=True)
    >>> jt.Portfolio({"fire": jt.Lomax(2.5), "flood": jt.Lomax(2)}, jt.Gumbel(2)).names
    ('fire', 'flood')
    """

    marginals: tuple[AbstractMarginal, ...]
    copula: Copula
    survival: bool = eqx.field(static=True)
    _names: tuple[Hashable, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        marginals: Iterable[Any] | Mapping[Any, Any],
        copula: Copula,
        survival: bool = False,
    ) -> None:
        require_float64()
        self._names, given = _names_and_laws(marginals)
        if not given:
            raise ValueError("marginals is empty; give a law for each risk.")
        example = "jt.Clayton(2.0), jt.GaussianCopula(matrix) or jt.Generator(phi)"
        instance("copula", copula, Copula, example)
        if isinstance(copula, EllipticalCopula):
            copula = copula._for_risks(self._names or range(len(given)))
        self.survival = flag("survival", survival)
        copula._check_dimension(max(len(given), 2))
        self.copula = copula
        converted: dict[int, AbstractMarginal] = {}
        for name, marginal in zip(self._names or range(len(given)), given, strict=True):
            if id(marginal) not in converted:
                converted[id(marginal)] = as_risk(f"marginals[{name!r}]", marginal)
                # Finding the support is what refuses a function that is no survival function.
                if is_concrete(known := stop_gradient(converted[id(marginal)])):
                    known._lower()
        self.marginals = tuple(converted[id(marginal)] for marginal in given)
        for name, risk in self._items() if _is_dependent(self) else ():
            if not risk._has_gross_ranks():
                raise ValueError(
                    f"marginals[{name!r}] is a group of reinsured risks. A copula joins gross "
                    "totals, and how a group's net total goes with its gross one is not known. Put "
                    "its risks into the portfolio itself, or cover the group's total instead."
                )

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The risks' names, in order; their positions if they came in a list."""
        return self._names or tuple(range(len(self.marginals)))

    # In arithmetic it stands for its sum, as it does wherever a risk is wanted.

    def __mul__(self, factor: Real) -> AbstractMarginal:
        return as_one_risk(self) * factor

    def __truediv__(self, divisor: Real) -> AbstractMarginal:
        return as_one_risk(self) / divisor

    def __add__(self, amount: Real) -> AbstractMarginal:
        return as_one_risk(self) + amount

    def __sub__(self, amount: Real) -> AbstractMarginal:
        return as_one_risk(self) - amount

    __rmul__, __radd__ = __mul__, __add__

    @tolerating_nan()
    def logpdf(self, x: Any) -> Array:
        """The log of the joint density at x, whose last axis runs over the risks.

        If the risks have names, a frame, Series or dict is read by those. No risk may have atoms.
        At the very start of a support, where a copula has no density, the cdf counts as 1e-300.

        >>> book = jt.Portfolio([jt.Lomax(2.0)] * 2, jt.Independence())
        >>> round(float(jnp.exp(book.logpdf([1.0, 1.0]))), 6)
        0.0625
        """
        x = real_array("x", self._in_order(x))
        if x.shape[-1:] != (len(self.marginals),):
            raise ValueError(
                f"x needs a value for each of the {len(self.marginals)} risks on its last axis, "
                f"but has shape {x.shape}."
            )
        own = sum(risk.logpdf(x[..., k]) for k, risk in enumerate(self.marginals))
        if not _is_dependent(self):
            return jnp.asarray(own)
        require_own_ranks(self, "logpdf", "Take that of the gross portfolio.")
        has_valid_parameters(self)
        cum_hazards = jnp.stack(
            [-risk.logsf(x[..., k]) for k, risk in enumerate(self.marginals)], -1
        )
        is_possible = jnp.asarray(own > -jnp.inf)
        cum_hazards = jnp.where(is_possible[..., None], cum_hazards, 1.0)
        whole = [risk._with_whole_lower_tail() for risk in self.marginals]
        starts = xp.stack([-np.inf if risk._is_two_sided() else risk._lower() for risk in whole])
        of_copula = functools.partial(log_copula_density, self.copula, self.survival)
        is_too_low = (cum_hazards < TINY) & (x > xp.broadcast_to(starts, x.shape))
        joint = of_copula(cum_hazards := jnp.maximum(cum_hazards, TINY))
        if may_hold(is_too_low):
            # That 1e-300 stands in only if the copula's density has reached its limit.
            nearby = stop_gradient(of_copula(jnp.where(is_too_low, 1e-200, cum_hazards)))
            joint = jnp.where(is_too_low.any(-1) & ~(abs(nearby - joint) < 1e-9), np.nan, joint)
        if is_concrete(joint) and np.isnan(joint).any():
            raise FloatingPointError(
                f"At x = {np.asarray(x)[np.isnan(joint)][0]} a risk is so far into its tail that "
                "the copula runs out of float64's range. Stay above a probability of 1e-300."
            )
        return jnp.where(is_possible | jnp.isnan(own), own + joint, -jnp.inf)

    def _in_order(self, x: Any) -> Any:
        own, positions = labels_of(x) or [], list(range(len(self.marginals)))
        # A Series with pandas' default index is a plain row, and so is any for unnamed risks,
        # unless its labels are just the risks' own.
        is_plain = self._names is None or (own == positions and np.ndim(x) == 1)
        is_by_name = set(own) == set(self.names) or not is_plain
        return aligned("x", x, self.names if is_by_name else None, "the portfolio")

    def __repr__(self) -> str:
        groups = runs(self.marginals)
        if self._names:
            items = [f"{name!r}: {law!r}" for name, law in self._items()]
            ends = f"{{{items[0]}, ..., {items[-1]}}} ({len(items)} risks)"
            listed = ends if len(items) > 6 else f"{{{', '.join(items)}}}"
        elif len(groups) > 6:
            listed = f"[{groups[0][0]}, ..., {groups[-1][0]}] ({len(self.marginals)} risks)"
        elif len(groups) == len(self.marginals):
            listed = f"[{', '.join(name for name, _ in groups)}]"
        else:
            listed = " + ".join(f"[{name}]" + f" * {count}" * (count > 1) for name, count in groups)
        return f"Portfolio({listed}, {self.copula!r}{', survival=True' * self.survival})"

    def _repr_html_(self) -> str:
        role = "survival copula" if self.survival else "copula"
        caption = f"{len(self.marginals)} risks, {role} {self.copula!r}"
        if self._names:
            return html_table(["risk", "marginal"], self._items(), caption)
        return html_table(["marginal", "risks"], runs(self.marginals), caption)

    def _items(self) -> list[tuple[Hashable, AbstractMarginal]]:
        return list(zip(self.names, self.marginals, strict=True))


def log_copula_density(copula: Copula, survival: bool, cum_hazards: Numeric) -> Numeric:
    """The risks are along the last axis."""
    if isinstance(copula, EllipticalCopula):
        return copula._log_density(jnp.where(cum_hazards <= -np.log(TINY), cum_hazards, np.nan))
    cum_hazards = cum_hazards if survival else -log1mexp(cum_hazards)
    return copula._evaluate(
        distributions.log_density, jnp.where(cum_hazards >= TINY, cum_hazards, np.nan)
    )


PortfolioLike = Portfolio | AbstractMarginal | Any
"""A portfolio or one risk; SciPy's distributions have no common public type."""


def as_portfolio(value: Any) -> Portfolio:
    """A verb's first argument, which may be one risk, with its parameters checked."""
    require_float64()
    for part in "portfolio", "marginal":
        if is_a(value, "Fit") and hasattr(value, part):
            raise TypeError(f"portfolio must be a jt.Portfolio, not a whole fit: pass its .{part}.")
    if is_law(value):
        value = Portfolio([as_risk("portfolio", value)], Independence())
    instance("portfolio", value, Portfolio, "jt.Portfolio(marginals, copula) or jt.Lomax(2.5)")
    has_valid_parameters(value)
    return value


@once_per_instance
def has_valid_parameters(portfolio: Portfolio) -> Numeric | bool:
    """It raises for one that is known to be out of range, so only a traced result can be false."""
    copula, n = portfolio.copula, max(len(portfolio.marginals), 2)
    is_valid = copula._check_parameters("copula.") & (suits := copula._suits(n))
    # Under `grad` alone theta is known, and one that does not suit n can be refused too.
    (copula if may_hold(suits) else stop_gradient(copula))._check_dimension(n)
    for k, risk in {id(risk): (k, risk) for k, risk in enumerate(portfolio.marginals)}.values():
        is_valid &= risk._check_parameters(f"marginals[{k}].")
    return is_valid


def archimedean(portfolio: Portfolio) -> AbstractGenerator:
    """Its copula, where that is already known to be Archimedean."""
    return cast(AbstractGenerator, portfolio.copula)


def require_archimedean(portfolio: Portfolio, subject: str, instead: str) -> AbstractGenerator:
    if isinstance(portfolio.copula, EllipticalCopula):
        raise ValueError(
            f"{subject} needs an Archimedean copula, and this portfolio has a "
            f"{type(portfolio.copula).__name__}. {instead}"
        )
    return portfolio.copula


def two_sided_risk(portfolio: Portfolio) -> str | None:
    """What messages call the first risk that is, if any."""
    places = [k for k, risk in enumerate(portfolio.marginals) if risk._is_two_sided()]
    return f"marginals[{places[0]}] has a heavy lower tail" if places else None


def require_lower_ends(portfolio: Portfolio, subject: str) -> None:
    if risk := two_sided_risk(portfolio):
        raise ValueError(
            f"{subject} needs risks that have a lower end, and {risk}. Say where it stops, as in "
            "jt.Truncated(law, lower=-100)."
        )


def _is_dependent(portfolio: Portfolio) -> bool:
    return len(portfolio.marginals) > 1 and type(portfolio.copula) is not Independence


def coupling_errors(portfolio: Portfolio) -> Numeric:
    """By depth, the relative error that the couplings may leave in P(S > s)."""
    errors = (risk._coupling_errors() for risk in portfolio.marginals if _is_dependent(portfolio))
    return functools.reduce(np.maximum, errors, EXACT.relative)


def coupled_parts(portfolio: Portfolio) -> dict[int, AbstractMarginal]:
    """By position, for the reinsured risks that the copula joins through their gross totals."""
    if not _is_dependent(portfolio):
        return {}
    parts = enumerate(risk._coupled_part() for risk in portfolio.marginals)
    return {k: part for k, part in parts if part is not None}


def require_own_ranks(portfolio: Portfolio, subject: str, instead: str) -> None:
    for k in coupled_parts(portfolio):
        raise ValueError(
            f"{subject} needs a copula that joins the risks themselves, and marginals[{k}] is "
            f"reinsured claim by claim, so that it joins its gross total. {instead}"
        )


def with_whole_lower_tails(portfolio: Portfolio) -> Portfolio:
    """For an event that may be rarer than the 1e-20 at which a light lower tail is cut off.

    Under a Gaussian or Student copula one risk may then be as far down as another is up.
    """
    is_elliptical = isinstance(portfolio.copula, EllipticalCopula)
    return (is_elliptical and _with_whole_lower_tails(portfolio)) or portfolio


@once_per_instance
def _with_whole_lower_tails(portfolio: Portfolio) -> Portfolio | None:
    """None if it would be the same, since what is remembered must not keep the portfolio alive."""
    whole = {id(risk): risk._with_whole_lower_tail() for risk in portfolio.marginals}
    if all(whole[id(risk)] is risk for risk in portfolio.marginals):
        return None
    risks = {name: whole[id(risk)] for name, risk in portfolio._items()}
    return Portfolio(risks, portfolio.copula, portfolio.survival)


def position_of(portfolio: Portfolio, argument: str, risk: Any) -> int:
    """The place of a risk that is given by name or by position. An int is always a position."""
    n = len(portfolio.marginals)
    places = {name: k for k, name in enumerate(portfolio.names) if not isinstance(name, int)}
    is_name = isinstance(risk, Hashable) and not isinstance(risk, numbers.Integral | jax.Array)
    if is_name and risk in places:
        return places[risk]
    if is_name and places and not isinstance(risk, numbers.Real):
        raise ValueError(
            f"{argument} = {risk!r} names no risk. Give a position, or one of "
            f"{reprlib.repr(list(places))}."
        )
    return whole_number(argument, risk, -n, n - 1) % n


def naming_risks(verb: Callable[P, T]) -> Callable[P, T]:
    """Make a verb's errors say `marginals['fire']` where a lower layer said `marginals[3]`."""

    @functools.wraps(verb)
    def named(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return verb(*args, **kwargs)
        except (ValueError, TypeError, ArithmeticError) as error:
            portfolio = args[0] if args else kwargs.get("portfolio")
            if isinstance(portfolio, Portfolio) and portfolio._names:
                _rename(error, portfolio._names)
            raise

    return named


def _rename(error: Exception, names: tuple[Hashable, ...]) -> None:
    """Only once, though one verb may call another: a name may itself look like a position."""
    if vars(error).get("_has_names"):
        return
    labels = {f"marginals[{k}]": f"marginals[{name!r}]" for k, name in enumerate(names)}
    rewrite = functools.partial(re.sub, r"marginals\[\d+\]", lambda m: labels.get(m[0], m[0]))
    error.args = tuple(rewrite(arg) if isinstance(arg, str) else arg for arg in error.args)
    vars(error)["_has_names"] = True


def _names_and_laws(marginals: Any) -> tuple[tuple[Hashable, ...] | None, list[Any]]:
    """The names are None if there are none but the positions."""
    if not isinstance(marginals, Iterable) or isinstance(marginals, str):
        raise TypeError(
            "marginals must be a list or a dict with one law for each risk, such as "
            f"[jt.Lomax(2.5)] * 5, not {marginals!r}."
        )
    kind = getattr(getattr(marginals, "dtype", None), "kind", "O")
    if kind in "fiu" or len(getattr(marginals, "shape", ())) > 1:
        raise TypeError(
            f"marginals must hold one law for each risk, but this {type(marginals).__name__} "
            "looks like data. Fit a portfolio to it with jt.fit(data), or take each risk's losses "
            "as they are, with jt.Empirical(losses)."
        )
    items = getattr(marginals, "items", None)
    if items is None:
        return None, list(marginals)
    pairs = list(items())
    names = tuple(plain_name(name) for name, _ in pairs)
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ValueError(
                f"marginals has {count} risks named {name!r}. Give each a name of its own, or "
                "pass a list."
            )
    are_positions = all(type(name) is int and name == k for k, name in enumerate(names))
    return None if are_positions else names, [law for _, law in pairs]
