"""Draws of a portfolio's risks: plain, or given that one of them lies in an interval."""

from collections.abc import Hashable
from typing import Any

from jax import Array

from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.copulas.family import Family
from jaxtail.copulas.independence import Independence
from jaxtail.numerics.arguments import real_scalar, whole_number
from jaxtail.numerics.random import seed_of
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import Real, is_concrete, nan_unless
from jaxtail.portfolio.portfolio import (
    Portfolio,
    PortfolioLike,
    as_portfolio,
    coupled_parts,
    has_valid_parameters,
    naming_risks,
    position_of,
    require_archimedean,
)
from jaxtail.reinsurance.samples import from_gross, given_reinsured
from jaxtail.simulation.sampling.rows import conditional_rows, plain_rows

_METHODS = ("radial", "kendall", "frailty")


@naming_risks
@sealed
def sample(
    portfolio: PortfolioLike, num_samples: float, *, key: Any = None, method: str | None = None
) -> Array:
    """Draws of the risks, of shape (num_samples, n).

    Args:
        portfolio: the risks and their dependence.
        num_samples: how many vectors to draw.
        key: a JAX key or an int; 0 by default.
        method: "radial" (McNeil and Nešlehová), "kendall" (Brechmann) or "frailty" (Marshall
            and Olkin; for built-in families without negative dependence). The default is the
            fastest for the copula, and the only one for a Gaussian or Student copula.

    >>> jt.sample(jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Gumbel(2)), 1000, key=1).shape
    (1000, 3)
    """
    portfolio = as_portfolio(portfolio)
    count, seed = whole_number("num_samples", num_samples, 1), seed_of(key)
    n, method = len(portfolio.marginals), _checked_method(portfolio, method)
    rows = from_gross(portfolio, lambda x: plain_rows(_two_or_more(x), method, count, seed), seed)
    return nan_unless(has_valid_parameters(portfolio), rows[:, :n])


@naming_risks
@sealed
def sample_conditional(
    portfolio: PortfolioLike,
    num_samples: float,
    index: Hashable,
    lower: Real,
    upper: Real,
    *,
    key: Any = None,
) -> Array:
    """Draws of the risks given `lower < risk[index] <= upper`, of shape (num_samples, n).

    `index` is a risk's position or its name; an int is always a position. The interval may be as
    unlikely as 1e-250, and `upper` may be infinite.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Gumbel(2))
    >>> bool(jt.sample_conditional(book, 1000, 0, 1e6, np.inf)[:, 0].min() > 1e6)
    True
    """
    portfolio = as_portfolio(portfolio)
    count, seed = whole_number("num_samples", num_samples, 1), seed_of(key)
    position = position_of(portfolio, "index", index)
    lower, upper = real_scalar("lower", lower), real_scalar("upper", upper)
    if is_concrete(lower, upper) and lower >= upper:
        raise ValueError(f"lower must be below upper, but they are {lower:g} and {upper:g}.")
    if position in coupled_parts(portfolio):
        return given_reinsured(portfolio, position, lower, upper, count, seed, conditional_rows)

    def draw(gross: Portfolio) -> Array:
        return conditional_rows(_two_or_more(gross), position, lower, upper, count, seed)

    rows = from_gross(portfolio, draw, seed, keeping=position)
    return nan_unless(has_valid_parameters(portfolio), rows[:, : len(portfolio.marginals)])


def _checked_method(portfolio: Portfolio, method: Any) -> str:
    if not (method is None or (isinstance(method, str) and method in _METHODS)):
        raise ValueError(f"method must be one of {_METHODS} or None, not {method!r}.")
    if isinstance(portfolio.copula, EllipticalCopula) and method in (None, "radial"):
        return "radial"
    copula = require_archimedean(portfolio, f'method="{method}"', "Leave method out.")
    # A traced theta may be negative, and the rows are then drawn by the radial method.
    has_frailty = copula._has_frailty() if is_concrete(copula) else isinstance(copula, Family)
    if method == "frailty" and not has_frailty:
        raise ValueError(
            f'method="frailty" needs a built-in family without negative dependence, but the '
            f'copula is {copula!r}. Use method="radial".'
        )
    return method or ("frailty" if has_frailty and copula._frailty_is_quick else "radial")


def _two_or_more(portfolio: Portfolio) -> Portfolio:
    """A copula needs two risks, so one is drawn as the first of an independent pair."""
    risks = portfolio.marginals
    return Portfolio(risks * 2, Independence()) if len(risks) == 1 else portfolio
