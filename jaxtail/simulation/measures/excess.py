"""The measures that are means of an excess: stop-loss, expected shortfall and allocation."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.placement import ZERO, Placement
from jaxtail.estimates.levels import nan_if_invalid, tail_beyond
from jaxtail.estimates.outcome import Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.tracing import Numeric, Real, frozen, to_host, xp
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.driver.entries import for_each
from jaxtail.simulation.driver.run import run
from jaxtail.simulation.measures.centre import centre_for_shortfall
from jaxtail.simulation.measures.kernels import ExcessKernel
from jaxtail.simulation.measures.marginal_part import OwnStopLosses, declared_infinite
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.model import Model, model_of
from jaxtail.simulation.preparation import prepare


class _Excess(NamedTuple):
    """What all the thresholds or levels of one call share."""

    model: Model
    has_no_mean: np.ndarray
    by_risk: bool

    @staticmethod
    def of(portfolio: Portfolio, by_risk: bool) -> "_Excess":
        model = model_of(portfolio)
        return _Excess(model, declared_infinite(portfolio, model), by_risk)

    def estimate(
        self, s: Numeric, shares: Numeric, offset: Real, factor: Real, request: Request
    ) -> Outcome:
        """offset + factor E[X_i - share_i; S > s], for each risk or summed over them."""
        model, has_no_mean, by_risk = self
        base, reach = prepare(TiltedRadial(), model, s, request.seed)
        reach.check(base.state.ceiling)
        own = OwnStopLosses.of(model, s, has_no_mean)
        known = offset + factor * own.values
        known = known if by_risk else known.sum(keepdims=True)
        shares, factor = xp.asarray(shares, float), xp.asarray(factor, float)
        kernel = ExcessKernel(known, base.problem, base.state, by_risk, shares, factor)
        probability = base.state.probability
        outcome = reach.checked(run(kernel, request), probability)
        outcome = own.allowed_for(outcome, factor, request, by_risk)
        share = reach.precision.error(probability) / (probability + TINY)
        return outcome.allowing_for(share * abs(frozen(outcome.value)), request.wanted)

    def mean_less(self, s: Numeric, request: Request) -> Outcome:
        own = OwnStopLosses.of(self.model, np.zeros(()), self.has_no_mean)
        mean = own.values.sum(keepdims=True) + self.model.support()[0]
        outcome = own.allowed_for(Outcome.exactly(mean), 1.0, request, by_risk=False)
        return outcome._replace(value=mean - s)


def simulate_stop_losses(portfolio: Portfolio, thresholds: Numeric, request: Request) -> Results:
    return for_each(_stop_loss, (_Excess.of(portfolio, False),), thresholds, request)


def simulate_shortfalls(
    portfolio: Portfolio, levels: Numeric, request: Request, by_risk: bool
) -> Results:
    return for_each(_shortfall, (_Excess.of(portfolio, by_risk),), levels, request)


def _stop_loss(excess: _Excess, s: Numeric, request: Request) -> Outcome:
    place, n = Placement.of(excess.model, s), excess.model.size
    if place.is_below or place.is_above:
        return excess.mean_less(s, request) if place.is_below else ZERO
    outcome = excess.estimate(place.inside, place.inside * np.full(n, 1 / n), 0.0, 1.0, request)
    return place.merged(excess.mean_less(s, request), outcome) if place.is_traced else outcome


def _shortfall(excess: _Excess, level: Numeric, request: Request) -> Outcome:
    model, _, by_risk = excess
    tail = tail_beyond(level)
    # s + E[(S - s)+]/tail is least at the value at risk, where it is the expected shortfall.
    (s, error, noise, is_regular), _, shares = centre_for_shortfall(model, tail, request, by_risk)
    outcome = excess.estimate(s, shares, shares, 1 / tail, request)
    if by_risk:
        outcome = outcome.select(to_host(model.risks.position))
    # The mass between s and the value at risk counts at s, and is split as the shares are.
    misplaced = xp.where(is_regular, 0.0, 2 * noise / frozen(tail) * (s if by_risk else 2 * error))
    return nan_if_invalid(outcome.allowing_for(misplaced, request.wanted, Trouble.THIN), level)
