"""The four risk measures that users call.

Each checks its arguments, has `Routes` choose a route and run it, and labels the result.
"""

from typing import Any

from jaxtail.convolution.method import Convolution
from jaxtail.convolution.planned.method import PlannedConvolution
from jaxtail.convolution.read import ALLOCATION, SHORTFALL, STOP_LOSS, VALUE_AT_RISK
from jaxtail.estimates.estimate import Estimate, to_estimate
from jaxtail.estimates.request import Request, checked_levels
from jaxtail.numerics.arguments import some_reals
from jaxtail.numerics.sealing import sealed
from jaxtail.portfolio.portfolio import PortfolioLike, as_portfolio, naming_risks
from jaxtail.routes import Routes
from jaxtail.simulation.measures.quantile import simulate_values_at_risk
from jaxtail.simulation.measures.shortfall import (
    simulate_allocations,
    simulate_shortfalls,
    simulate_stop_losses,
)
from jaxtail.simulation.methods.tilted_radial import TiltedRadial

Method = Convolution | PlannedConvolution | TiltedRadial | None


@naming_risks
@sealed
def value_at_risk(
    portfolio: PortfolioLike,
    level: Any,
    *,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The least s at which P(S <= s) reaches `level`, where S is the sum of the risks.

    `level` may be an array. The other arguments are those of `tail_probability`, though of the
    methods only `Convolution` and `TiltedRadial` serve a risk measure.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> print(f"{jt.value_at_risk(book, 0.999, rtol=1e-4):.1f}")
    84.5
    """
    portfolio = as_portfolio(portfolio)
    _check_method(method)
    levels, request = checked_levels(level), Request.of(num_samples, rtol, key, progress)
    results = Routes(VALUE_AT_RISK, simulate_values_at_risk).run(portfolio, method, levels, request)
    return to_estimate(results, "level", levels)


@naming_risks
@sealed
def expected_shortfall(
    portfolio: PortfolioLike,
    level: Any,
    *,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean of S over its worst 1 - `level`; infinite if a risk has no mean.

    That is E[S | S > VaR], unless S has an atom at VaR. `level` may be an array, and the other
    arguments are those of `tail_probability`.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> print(f"{jt.expected_shortfall(book, 0.999, rtol=1e-4):.0f}")
    144
    """
    portfolio = as_portfolio(portfolio)
    _check_method(method)
    levels, request = checked_levels(level), Request.of(num_samples, rtol, key, progress)
    results = Routes(SHORTFALL, simulate_shortfalls).run(portfolio, method, levels, request)
    return to_estimate(results, "level", levels)


@naming_risks
@sealed
def allocate(
    portfolio: PortfolioLike,
    level: Any,
    *,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The Euler contributions: each risk's mean over the outcomes of the expected shortfall.

    They lie along a last axis, after those of `level`, and each is taken to `rtol`. A risk with
    no mean gets an infinite one. They carry the portfolio's names, as in `result["fire"]`. The
    other arguments are those of `tail_probability`.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> jt.allocate(book, 0.999, rtol=1e-4).value.round()
    array([15., 35., 93.])
    """
    portfolio = as_portfolio(portfolio)
    _check_method(method)
    levels, request = checked_levels(level), Request.of(num_samples, rtol, key, progress)
    results = Routes(ALLOCATION, simulate_allocations).run(portfolio, method, levels, request)
    return to_estimate(results, "level", levels, portfolio.names)


@naming_risks
@sealed
def stop_loss(
    portfolio: PortfolioLike,
    s: Any,
    *,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """E[(S - s)+], where `s` may be an array; infinite if a risk has no mean.

    The other arguments are those of `tail_probability`.

    >>> print(f"{jt.stop_loss(jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2)), 20):.2f}")
    0.26
    """
    portfolio = as_portfolio(portfolio)
    _check_method(method)
    thresholds, request = some_reals("s", s), Request.of(num_samples, rtol, key, progress)
    results = Routes(STOP_LOSS, simulate_stop_losses).run(portfolio, method, thresholds, request)
    return to_estimate(results, "s", thresholds)


def _check_method(method: Any) -> None:
    if method is not None and type(method) not in (Convolution, PlannedConvolution, TiltedRadial):
        raise TypeError(
            f"method must be None, jt.Convolution(), a plan or jt.TiltedRadial() for a risk measure, not "
            f"{method!r}. The other methods serve tail_probability alone."
        )
