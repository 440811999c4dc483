"""The choice of a route, which follows from the arguments alone."""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.book.book import local_errors_of
from jaxtail.estimates.labels import UnreliableEstimateWarning, callers_level
from jaxtail.estimates.outcome import Outcome, Results, Trouble
from jaxtail.estimates.request import DEFAULT_RTOL, Request
from jaxtail.generators.frailty import TooManyNodes
from jaxtail.lattice.convolution.answers import Convolution, convolve_portfolio, obstacle
from jaxtail.lattice.convolution.plan import ALL_OUT, Effort, GaveUp
from jaxtail.lattice.convolution.readings import PROBABILITY, Goal
from jaxtail.numerics.tracing import Numeric, eagerly, frozen, is_concrete, xp
from jaxtail.portfolio import Portfolio, has_valid_parameters
from jaxtail.routes.one_risk import answer_one_risk
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.tilted_radial import TiltedRadial, on_easier_side
from jaxtail.simulation.tails import simulate_tails

_CHECK_DRAWS = 2**13


class Routes(NamedTuple):
    """The two ways to one quantity."""

    goal: Goal
    simulate: Callable[[Portfolio, AbstractMethod, Numeric, Request], Results]

    def run(
        self,
        portfolio: Portfolio,
        method: AbstractMethod | Convolution | None,
        values: Numeric,
        request: Request,
    ) -> Results:
        """A route's results, with the checks and errors that are the same for every route."""
        results = self._by_best_route(portfolio, method, values, request)
        outcome = results.outcome.nan_unless(has_valid_parameters(portfolio))
        if not all(risk._local_errors().is_empty for risk in portfolio.marginals):
            error = self._local_error(portfolio, outcome, xp.ravel(values), request)
            outcome = outcome.allowing_for(error, request.wanted)
        return results._replace(outcome=outcome)

    def _local_error(
        self, portfolio: Portfolio, outcome: Outcome, values: Numeric, request: Request
    ) -> Numeric:
        """By entry and output. Both routes take a table as it is, so this is in neither's error."""
        found, goal = outcome.value[:, 0], self.goal
        if not goal.with_means and goal.at_levels:
            return local_errors_of(portfolio).of_quantile(found, 1 - values)[:, None]
        if not goal.with_means:
            return local_errors_of(portfolio).of_probability(values, found)[:, None]
        if goal.at_levels:
            tails, factor = 1 - values, 1 / frozen(1 - values)
        else:
            tails = _rough_tails(frozen(portfolio), frozen(values), request)
            factor = np.ones(len(values))
        by_risk = xp.stack([r._local_errors().of_mean(tails) for r in portfolio.marginals], 1)
        return factor[:, None] * (by_risk if goal.by_risk else by_risk.sum(1, keepdims=True))

    def _by_best_route(
        self,
        portfolio: Portfolio,
        method: AbstractMethod | Convolution | None,
        values: Numeric,
        request: Request,
    ) -> Results:
        """With no method and no word of draws, try the lattice, and simulate if it gives up."""
        if len(portfolio.marginals) == 1:
            return answer_one_risk(portfolio, self.goal, values, request)
        if isinstance(method, Convolution):
            return self._insist(portfolio, values, request)
        if method is None and not request.asks_for_draws and not obstacle(portfolio, values):
            effort = Effort.before_simulating(request.rtol, self.goal.with_means)
            with contextlib.suppress(GaveUp, TooManyNodes):
                return self._convolve(portfolio, values, request, effort)
        method = (TiltedRadial() if method is None else method)._for_size(len(portfolio.marginals))
        if isinstance(method, TiltedRadial):
            portfolio = on_easier_side(portfolio)
        results = self.simulate(portfolio, method, values, request)._replace(method=method)
        if not is_concrete(portfolio):
            results = _checked_for_slopes(results, portfolio)
        if method._may_miss_mass and is_concrete(results.outcome):
            return self._cross_checked(results, portfolio, values, request)
        return results

    def _cross_checked(
        self, results: Results, portfolio: Portfolio, values: Numeric, request: Request
    ) -> Results:
        """No test of a sample can see what was never drawn, but the default routes can."""
        outcome = results.outcome
        unchecked = (outcome.trouble == 0) & (outcome.num_samples > 0)
        if not unchecked.any():
            return results
        brief = request.preliminary(_CHECK_DRAWS, DEFAULT_RTOL)._replace(asks_for_draws=False)
        other = self.run(portfolio, None, np.ravel(values)[unchecked], brief).outcome
        error = np.hypot(outcome.std_error[unchecked], other.std_error)
        is_apart = np.zeros_like(unchecked)
        is_apart[unchecked] = (abs(outcome.value[unchecked] - other.value) > 6 * error)[:, 0]
        return results._replace(outcome=outcome.with_trouble(Trouble.CONTRADICTED, is_apart))

    def _insist(self, portfolio: Portfolio, values: Numeric, request: Request) -> Results:
        reason = obstacle(portfolio, values)
        if not reason and request.asks_for_draws:
            raise ValueError(
                "method=Convolution() draws nothing, so it takes no key and no num_samples. Leave "
                "them out and give rtol, or simulate with method=jt.TiltedRadial()."
            )
        if not reason:
            try:
                return self._convolve(portfolio, values, request, ALL_OUT)
            except (GaveUp, TooManyNodes) as error:
                reason = str(error)
        raise ValueError(
            f"method=Convolution() does not apply: {reason}. Use method=jt.TiltedRadial(), or "
            "leave method out."
        )

    def _convolve(
        self, portfolio: Portfolio, values: Numeric, request: Request, effort: Effort
    ) -> Results:
        results = eagerly(convolve_portfolio, portfolio, self.goal, np.asarray(values), request, effort)
        return results._replace(method=Convolution())


def _checked_for_slopes(results: Results, portfolio: Portfolio) -> Results:
    moving = (r for r in portfolio.marginals if r._has_breakpoints() and not is_concrete(r))
    is_unseen = xp.stack([False, *(risk._law().has_unseen_slope() for risk in moving)]).any()
    if is_concrete(is_unseen) and is_unseen:
        warnings.warn(
            "The derivative in a weight of exactly 0 is wrong where that part lies apart from the "
            "rest of its risk, since no draw goes there. Start from a weight such as 0.01.",
            UnreliableEstimateWarning,
            stacklevel=callers_level(),
        )
    return results._replace(outcome=results.outcome.with_trouble(Trouble.FEW_DRAWS, is_unseen))


def _rough_tails(portfolio: Portfolio, thresholds: Numeric, request: Request) -> Numeric:
    """P(S > s) to about a tenth, by the route that the request would take."""
    brief = request._replace(num_samples=request.num_samples and _CHECK_DRAWS, rtol=0.1)
    routes = Routes(PROBABILITY, simulate_tails)
    return routes._by_best_route(portfolio, None, thresholds, brief).outcome.value[:, 0]
