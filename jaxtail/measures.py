"""The four risk measures that users call.

Each checks its arguments, has `Routes` choose a route and run it, and labels the result.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxtail.convolution.aggregate import Aggregate
from jaxtail.convolution.method import Convolution
from jaxtail.convolution.planned.method import PlannedConvolution
from jaxtail.convolution.read import (
    ALLOCATED_VALUE_AT_RISK,
    ALLOCATION,
    SHORTFALL,
    STOP_LOSS,
    VALUE_AT_RISK,
)
from jaxtail.convolution.splits import parts_of, splits_of
from jaxtail.estimates.estimate import Estimate, to_estimate
from jaxtail.estimates.outcome import Results, Trouble
from jaxtail.estimates.request import Request, checked_levels
from jaxtail.marginals.base import mean_of
from jaxtail.numerics.arguments import flag, some_reals
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete, stop_gradient, xp
from jaxtail.portfolio.portfolio import Portfolio, PortfolioLike, as_portfolio, naming_risks
from jaxtail.routes import Routes
from jaxtail.simulation.measures.quantile import (
    simulate_allocated_values_at_risk,
    simulate_values_at_risk,
)
from jaxtail.simulation.measures.shortfall import (
    simulate_allocations,
    simulate_shortfalls,
    simulate_stop_losses,
)
from jaxtail.simulation.methods.tilted_radial import TiltedRadial

Method = Convolution | PlannedConvolution | TiltedRadial | None

_ALLOCATIONS = {
    "expected_shortfall": Routes(ALLOCATION, simulate_allocations),
    "value_at_risk": Routes(ALLOCATED_VALUE_AT_RISK, simulate_allocated_values_at_risk),
}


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
    methods only `Convolution`, `TiltedRadial` and a plan serve a risk measure.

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
    measure: str = "expected_shortfall",
    over_mean: bool = False,
    nested: bool = False,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The Euler contributions, which sum to a risk measure: its derivative in each risk's scale.

    They lie along a last axis, after those of `level`, and each is taken to `rtol`. They carry the
    portfolio's names, as in `result["fire"]`. The other arguments are those of `tail_probability`.

    Args:
        measure: "expected_shortfall" gives each risk's mean over the worst outcomes, which is
            infinite if it has no mean. "value_at_risk" gives its mean given that S is at that.
        over_mean: whether to take each risk's own mean off its contribution.
        nested: whether to go down to the innermost risks, through groups and through lines that
            share their events. They are named by their paths, as in `result["property.fire"]`.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> jt.allocate(book, 0.999, rtol=1e-4).value.round()
    array([15., 35., 93.])
    """
    portfolio = as_portfolio(portfolio)
    _check_method(method)
    levels, request = checked_levels(level), Request.of(num_samples, rtol, key, progress)
    if not isinstance(measure, str) or measure not in _ALLOCATIONS:
        raise ValueError(
            f'measure must be "expected_shortfall" or "value_at_risk", not {measure!r}.'
        )
    routes, over_mean = _ALLOCATIONS[measure], flag("over_mean", over_mean)
    names, means = (
        portfolio.names,
        [functools.partial(mean_of, risk) for risk in portfolio.marginals],
    )
    is_planned = isinstance(method, PlannedConvolution)
    if flag("nested", nested) and len(parts := parts_of(portfolio)) > len(names):
        if is_planned or not is_concrete(portfolio, levels, request.seed):
            raise TypeError(
                "nested=True takes no plan and no traced values. Scale each innermost risk by a "
                "number, as in a * risk, and take jax.grad of the measure in those numbers."
            )
        names, means = [part.label for part in parts], [part.mean for part in parts]
        if len(set(names)) < len(names):
            raise ValueError(
                f"nested=True would name two risks {max(names, key=names.count)!r}, since it "
                "joins a path with dots. Rename the one that has a dot in its own name."
            )
        results = eagerly(_nested, routes, portfolio, method, levels, request)
    else:
        if (
            over_mean
            and is_planned
            and not is_concrete(portfolio)
            and any(risk._holds_sum() for risk in portfolio.marginals)
        ):
            routes = routes._replace(measure=routes.measure._replace(over_mean=True))
        results = routes.run(portfolio, method, levels, request)
    if over_mean and not routes.measure.over_mean:
        results = _less_means(results, names, xp.stack([mean() for mean in means]))
    total = f"the {measure.replace('_', ' ')}{' over the mean' * over_mean}"
    return to_estimate(results, "level", levels, names, total)


def _nested(
    routes: Routes, portfolio: Portfolio, method: Method, levels: Numeric, request: Request
) -> Results:
    while len(portfolio.marginals) == 1 and isinstance(portfolio.marginals[0], Aggregate):
        portfolio = portfolio.marginals[0].portfolio
    for k, risk in enumerate(portfolio.marginals):
        if routes.measure.with_means and len(parts_of(risk)) > 1 and mean_of(risk) == np.inf:
            raise ValueError(
                f"marginals[{k}] has no mean, so its infinite contribution cannot be divided among "
                'its parts. Use measure="value_at_risk", or leave nested out.'
            )
    splits = splits_of(portfolio, float(1 - levels.max()), request.rtol / 4)
    routes = Routes(
        routes.measure._replace(splits=splits), functools.partial(routes.simulate, splits=splits)
    )
    results = routes.run(portfolio, method, levels, request)
    lower, errors = (
        np.concatenate([getattr(split, name) for split in splits]) for name in ("lower", "errors")
    )
    outcome = results.outcome
    return results._replace(
        outcome=outcome.with_error_at_least(
            errors * abs(outcome.value - lower), request.required_rtol
        )
    )


def _less_means(results: Results, names: Sequence[Hashable], means: Numeric) -> Results:
    if is_concrete(known := stop_gradient(means)) and np.isinf(known).any():
        name = names[int(np.argmax(known))]
        raise ValueError(
            f"over_mean=True needs each risk's mean, but that of {name!r} is infinite. Leave it "
            "out, or give that risk a limit with jt.Layer."
        )
    outcome = results.outcome._replace(value=results.outcome.value - means[None])
    return results._replace(
        outcome=outcome.with_trouble(Trouble.NOT_A_NUMBER, ~xp.isfinite(means).all())
    )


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
            "method must be None, jt.Convolution() or jt.TiltedRadial(), or a plan, for a risk "
            f"measure, not {method!r}. The other methods serve tail_probability alone."
        )
