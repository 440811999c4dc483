"""The four risk measures that users call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.driver.estimate import Estimate
from jaxtail.driver.outcome import Outcome, Trouble
from jaxtail.driver.run import Request, run
from jaxtail.driver.sweep import Sweep
from jaxtail.measures import quantile
from jaxtail.measures.kernels import ExcessKernel
from jaxtail.measures.marginal_part import OwnStopLosses
from jaxtail.methods.tilted_radial import TiltedRadial
from jaxtail.model import Model, model_of
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, namespace, to_host
from jaxtail.portfolio import Portfolio, check_portfolio
from jaxtail.probability import kernel_of
from jaxtail.thresholds import support, within_support

_ADVICE = "Give more draws with num_samples."
_LOWEST_LEVEL = 1e-9


def value_at_risk(
    portfolio: Portfolio,
    level: Any,
    *,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The s at which P(S <= s) equals `level`, which may be an array.

    The other arguments are those of `tail_probability`.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> print(f"{jt.value_at_risk(book, 0.999, rtol=1e-4):.1f}")
    84.5
    """
    request = Request.of(num_samples, rtol, key, progress)
    return _at_levels(_value_at_risk, portfolio, level, request, by_risk=False)


def expected_shortfall(
    portfolio: Portfolio,
    level: Any,
    *,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """E[S | S > VaR] at `level`, which may be an array; infinite if a risk has no mean.

    The other arguments are those of `tail_probability`.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> print(f"{jt.expected_shortfall(book, 0.999, rtol=1e-4):.0f}")
    144
    """
    request = Request.of(num_samples, rtol, key, progress)
    return _at_levels(_shortfall, portfolio, level, request, by_risk=False)


def allocate(
    portfolio: Portfolio,
    level: Any,
    *,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The Euler contributions E[X_i | S > VaR], which sum to the expected shortfall.

    They lie along a last axis, after those of `level`, and each is taken to `rtol`. A risk with
    no mean gets an infinite one. The other arguments are those of `tail_probability`.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> jt.allocate(book, 0.999, rtol=1e-4).value.round()
    array([15., 35., 93.])
    """
    request = Request.of(num_samples, rtol, key, progress)
    return _at_levels(_shortfall, portfolio, level, request, by_risk=True)


def stop_loss(
    portfolio: Portfolio,
    s: Any,
    *,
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
    check_portfolio(portfolio)
    thresholds, request = real_array("s", s), Request.of(num_samples, rtol, key, progress)
    model = model_of(portfolio)

    def inside(s: Numeric) -> Outcome:
        shares = s * np.full(model.size, 1 / model.size)
        return _excess(portfolio, model, s, shares, 0.0, 1.0, request, by_risk=False)

    def one(s: Numeric) -> Outcome:
        def mean_less_s() -> Outcome:
            own = OwnStopLosses.of(portfolio, model, np.float64(0.0))
            mean = own.values.sum(keepdims=True) + support(model)[0]
            outcome = own.allowed_for(Outcome.exactly(mean), 1.0, request, by_risk=False)
            return outcome._replace(value=mean - s)

        return within_support(model, s, inside, mean_less_s)

    return Sweep("s", (), True, _ADVICE).estimate(one, thresholds, request, model)


def _at_levels(
    measure: Callable[..., Outcome],
    portfolio: Portfolio,
    level: Any,
    request: Request,
    by_risk: bool,
) -> Estimate:
    check_portfolio(portfolio)
    levels, model = _levels(level), model_of(portfolio)

    def one(level: Numeric) -> Outcome:
        xp, valid = namespace(level), (level >= _LOWEST_LEVEL) & (level < 1)
        outcome = measure(portfolio, model, xp.where(valid, 1 - level, 0.5), request, by_risk)
        # Only a traced level can be invalid here.
        outcome = outcome._replace(value=outcome.value * xp.where(valid, 1.0, np.nan))
        return outcome.with_trouble(Trouble.NOT_A_NUMBER, ~valid)

    sweep = Sweep("level", (model.size,) if by_risk else (), True, _ADVICE)
    return sweep.estimate(one, levels, request, model)


def _levels(level: Any) -> Numeric:
    levels = real_array("level", level)
    wrong = levels[(levels < _LOWEST_LEVEL) | (levels >= 1)] if is_concrete(levels) else ()
    for value in wrong:
        hint = "It is a probability, such as 0.995; beyond 1 - 1e-16 use tail_probability."
        if 1 < value < 100:
            hint = f"For {value:.12g} % write {value / 100:.12g}."
        elif 0 < value < 1:
            hint = f"The lowest that can be computed is {_LOWEST_LEVEL:g}."
        raise ValueError(f"level must lie strictly between 0 and 1, but got {value:.12g}. {hint}")
    return levels


def _value_at_risk(
    portfolio: Portfolio, model: Model, tail: Numeric, request: Request, by_risk: bool
) -> Outcome:
    return quantile.value_at_risk(model, tail, request)


def _shortfall(
    portfolio: Portfolio, model: Model, tail: Numeric, request: Request, by_risk: bool
) -> Outcome:
    # s + E[(S - s)+]/tail is least at the value at risk, where it is the expected shortfall.
    (s, error, noise, is_regular), _, shares = quantile.centre_for_shortfall(
        model, tail, request, by_risk
    )
    outcome = _excess(portfolio, model, s, shares, shares, 1 / tail, request, by_risk)
    if by_risk:
        outcome = outcome.select(to_host(model.risks.position))
    # The mass between s and the value at risk counts at s, and is split as the shares are.
    misplaced = 2 * noise / frozen(tail) * (s if by_risk else 2 * error)
    misplaced = namespace(is_regular, misplaced).where(is_regular, 0.0, misplaced)
    return outcome.allowing_for(misplaced, request.wanted, Trouble.THIN)


def _excess(
    portfolio: Portfolio,
    model: Model,
    s: Numeric,
    shares: Numeric,
    offset: Numeric,
    factor: Numeric,
    request: Request,
    by_risk: bool,
) -> Outcome:
    """offset + factor E[X_i - share_i; S > s], for each risk or summed over them."""
    base, reach = kernel_of(TiltedRadial(), model, s, request.seed)
    own = OwnStopLosses.of(portfolio, model, s)
    known = offset + factor * own.values
    known = known if by_risk else known.sum(keepdims=True)
    shares, factor = (namespace(part).asarray(part, float) for part in (shares, factor))
    outcome = run(ExcessKernel(known, base.problem, base.state, by_risk, shares, factor), request)
    probability = sum(to_host((base.state.known, base.state.mean)))
    outcome = own.allowed_for(reach.checked(outcome, probability), factor, request, by_risk)
    share = reach.precision.error(probability) / (probability + 1e-300)
    return outcome.allowing_for(share * abs(frozen(outcome.value)), request.wanted)
