"""The choice of a route for any verb, and the checks that hold on every route.

A plan runs as it is, and one risk is read from its own law. Otherwise a call that says nothing of
draws goes to the convolution, and to simulation if that does not apply or gives up. The choice
follows from the arguments alone, so the same call always takes the same route, also under `grad`.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxtail.convolution.method import (
    Convolution,
    convolve_portfolio,
    obstacle,
    with_one_correlation,
)
from jaxtail.convolution.plan import MAX_EFFORT, Effort, GaveUp
from jaxtail.convolution.planned.method import PlannedConvolution, differentiated
from jaxtail.convolution.planned.sums import without_traced_tables
from jaxtail.convolution.read import PROBABILITY, VALUE_AT_RISK, Measure
from jaxtail.convolution.tables.marginal import warn_if_differentiated, with_known_sums
from jaxtail.copulas.frailty import TooManyNodes
from jaxtail.copulas.independence import Independence
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import DEFAULT_RTOL, Progress, Request
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.formulas.defined import formulas_in
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.lomax import Lomax
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.sealing import traced_once
from jaxtail.numerics.tracing import (
    Numeric,
    change_of,
    eagerly,
    is_concrete,
    once_per_instance,
    stop_gradient,
    xp,
)
from jaxtail.one_risk import answer_one_risk
from jaxtail.portfolio.book import has_local_errors, local_errors_of
from jaxtail.portfolio.host import host_book_of
from jaxtail.portfolio.portfolio import (
    Portfolio,
    coupled_parts,
    coupling_errors,
    has_valid_parameters,
    with_whole_lower_tails,
)
from jaxtail.reinsurance.samples import gross_of
from jaxtail.simulation.coupled.measures import simulate_coupled
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.tilted_radial import TiltedRadial, as_survival_if_independent
from jaxtail.simulation.tails import simulate_tails

_USUAL_DRAWS, _SECONDS_A_LOSS, _SECONDS_TO_COMPILE = 5e4, 2e-7, 3.0
_CHECK_DRAWS = 2**13
_GRADIENT_DRAWS = 2**16
"""The fewest for a derivative, which is noisier than its value."""


class Routes(NamedTuple):
    """The two ways to one quantity: what the convolution reads, and what simulates it."""

    measure: Measure
    simulate: Callable[..., Results]
    """Of the portfolio, the method, the thresholds or levels, and the request."""

    def run(
        self,
        portfolio: Portfolio,
        method: AbstractMethod | Convolution | PlannedConvolution | None,
        values: Numeric,
        request: Request,
    ) -> Results:
        """A route's results, with the checks and errors that are the same for every route."""
        if self.measure is VALUE_AT_RISK and _argument_of(portfolio) and not is_concrete(portfolio):
            return self._through_treaty(portfolio, method, values, request)
        if isinstance(method, PlannedConvolution):
            results, portfolio = self._by_plan(portfolio, method, values, request)
        else:
            if (constant := with_known_sums(portfolio)) is not portfolio:
                warn_if_differentiated(jax.tree.leaves(portfolio))
            results = self._by_best_route(constant, method, values, request)
        outcome = results.outcome.nan_unless(has_valid_parameters(portfolio))
        if has_local_errors(portfolio := stop_gradient(portfolio)):
            error = self._local_error(portfolio, outcome, xp.ravel(values), request)
            outcome = outcome.with_error_at_least(error, request.required_rtol)
        if (errors := coupling_errors(portfolio)).any():
            error = self._coupling_error(errors, portfolio, outcome, xp.ravel(values), request)
            outcome = outcome.with_error_at_least(error, request.required_rtol)
        return results._replace(outcome=outcome)

    def _through_treaty(
        self, portfolio: Portfolio, method: Any, levels: Numeric, request: Request
    ) -> Results:
        """A quantile is that function of its argument's. A lattice would smooth the atoms."""
        risk = portfolio.marginals[0]
        method = _plan_for_argument(method) if isinstance(method, PlannedConvolution) else method
        results = self.run(Portfolio([risk._argument()], Independence()), method, levels, request)
        value, error = results.outcome[:2]
        low, high = (stop_gradient(risk._of_argument(value + k * error)) for k in (-2, 2))
        error = xp.where(
            error < np.inf, xp.maximum((high - low) / 4, RESOLUTION * abs(high)), error
        )
        outcome = results.outcome._replace(value=risk._of_argument(value), std_error=error)
        return results._replace(outcome=outcome.nan_unless(_has_valid_terms(risk)))

    def _coupling_error(
        self,
        errors: Numeric,
        portfolio: Portfolio,
        outcome: Outcome,
        values: Numeric,
        request: Request,
    ) -> Numeric:
        """By entry and output, from the relative errors by depth. An exact value has none."""
        found, values = stop_gradient((outcome.value, values))
        tails = 1 - values if self.measure.at_levels else found[:, 0]
        if self.measure.with_means and not self.measure.at_levels:
            tails = _rough_tails(portfolio, values, request)
        relative = xp.interp(-xp.log(xp.maximum(tails, TINY)), DEPTHS, errors)
        return xp.where(outcome.std_error > 0, relative[:, None] * xp.abs(found), 0.0)

    def _local_error(
        self, portfolio: Portfolio, outcome: Outcome, values: Numeric, request: Request
    ) -> Numeric:
        """By entry and output: a table's error near its kinks. A route covers only its average."""
        found, measure = outcome.value[:, 0], self.measure
        if not measure.with_means and measure.at_levels:
            return local_errors_of(portfolio).of_quantile(outcome.value.sum(1), 1 - values)[:, None]
        if not measure.with_means:
            return local_errors_of(portfolio).of_probability(values, found)[:, None]
        if measure.at_levels:
            tails, factor = 1 - values, 1 / stop_gradient(1 - values)
        else:
            tails = _rough_tails(stop_gradient(portfolio), stop_gradient(values), request)
            factor = np.ones(len(values))
        by_risk = xp.stack([r._local_errors().of_mean(tails) for r in portfolio.marginals], 1)
        if measure.splits:
            by_risk = by_risk.repeat(np.array([len(split.lower) for split in measure.splits]), 1)
        return factor[:, None] * (by_risk if measure.by_risk else by_risk.sum(1, keepdims=True))

    def _by_plan(
        self, portfolio: Portfolio, plan: PlannedConvolution, values: Numeric, request: Request
    ) -> tuple[Results, Portfolio]:
        """With the portfolio as it ran, in which no table stands for a traced sum."""
        if request.asks_for_draws or request.rtol not in (DEFAULT_RTOL, plan.rtol):
            raise ValueError(
                "A plan draws nothing and has its own rtol, so with one as method leave out key, "
                "num_samples and rtol. Give rtol to jt.plan."
            )
        if len(portfolio.marginals) == 1 and (
            is_concrete(portfolio) or not portfolio.marginals[0]._holds_sum()
        ):
            return self._by_best_route(
                portfolio, None, values, request._replace(rtol=plan.rtol)
            ), portfolio
        try:
            lattices = plan.prepared(portfolio, self.measure)
        except (GaveUp, TooManyNodes) as error:
            raise ValueError(f"method is a plan, which does not apply: {error}.") from None
        results = plan.run(lattices, self.measure, values)
        return results, without_traced_tables(portfolio, lattices[-1].portfolio)

    def _by_best_route(
        self,
        portfolio: Portfolio,
        method: AbstractMethod | Convolution | None,
        values: Numeric,
        request: Request,
    ) -> Results:
        """With no method, key or num_samples, try the lattice, and simulate if it gives up."""
        if len(portfolio.marginals) == 1:
            return self._of_one_risk(portfolio, values, request)
        portfolio = with_one_correlation(portfolio)
        if isinstance(method, Convolution):
            return self._by_convolution_only(portfolio, values, request)
        known = stop_gradient((portfolio, values))
        if not (request.num_samples or is_concrete(known, stop_gradient(method), request.seed)):
            raise ValueError(
                "Under jax.jit or jax.vmap the size of the work must be fixed. Give "
                "method=jt.plan(book, level=...) or jt.plan(book, s=...), made from a concrete "
                "book, or simulate with num_samples, such as num_samples=2**16, and no rtol."
            )
        if method is None and not request.asks_for_draws and not obstacle(*known):
            # The coarser lattices before it take about as long again as the last.
            seconds = _seconds_to_simulate(known[0], self.measure, request.rtol) / 2
            effort = MAX_EFFORT._replace(
                seconds=min(seconds, MAX_EFFORT.seconds), has_fallback=True
            )
            with contextlib.suppress(GaveUp, TooManyNodes):
                return self._convolve(portfolio, values, request, effort)
        method = (TiltedRadial() if method is None else method)._for_size(len(portfolio.marginals))
        # A coupled book's derivative takes other draws than its value.
        is_one_run = request.num_samples and not (
            coupled_parts(portfolio) and is_concrete(known, request.seed)
        )
        if is_one_run or is_concrete(portfolio, method, values):
            # A bound method would be equal to no other call's.
            simulate = jax.tree_util.Partial(Routes._by_simulation, self)
            return _compiled_once(simulate, portfolio, method, values, request)._replace(
                method=method
            )
        # Under `grad` alone, the same call on the known values says how many draws it takes.
        results = self._by_simulation(known[0], stop_gradient(method), known[1], request)
        count = request.num_samples or max(_GRADIENT_DRAWS, results.num_samples)
        traced = self._by_simulation(portfolio, method, values, request._replace(num_samples=count))
        return _with_gradient_of(traced, results)

    def _of_one_risk(self, portfolio: Portfolio, values: Numeric, request: Request) -> Results:
        known = stop_gradient((portfolio, values))
        if (
            portfolio.marginals[0]._holds_sum()
            and not _argument_of(portfolio)
            and is_concrete(known)
            and not is_concrete(portfolio)
        ):
            # The same lattices as in any other book give the derivative inside a sum.
            results = answer_one_risk(known[0], self.measure, known[1], request)
            with contextlib.suppress(GaveUp):
                alone = Portfolio(portfolio.marginals, Independence())
                brief = request._replace(rtol=max(request.rtol, DEFAULT_RTOL))
                traced = self._convolve(alone, values, brief, Effort(0.1))
                return _with_gradient_of(traced, results)
        return _compiled_once(answer_one_risk, portfolio, self.measure, values, request)

    def _by_simulation(
        self, portfolio: Portfolio, method: AbstractMethod, values: Numeric, request: Request
    ) -> Results:
        if isinstance(method, TiltedRadial):
            portfolio = as_survival_if_independent(portfolio)
        if not self.measure.at_levels:
            portfolio = with_whole_lower_tails(portfolio)
        if coupled_parts(portfolio):
            results = simulate_coupled(self.measure, portfolio, method, values, request)
        else:
            results = self.simulate(portfolio, method, values, request)
        results = results._replace(method=method)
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

    def _by_convolution_only(
        self, portfolio: Portfolio, values: Numeric, request: Request
    ) -> Results:
        reason = obstacle(*stop_gradient((portfolio, values)))
        if not reason and request.asks_for_draws:
            raise ValueError(
                "method=Convolution() draws nothing, so it takes no key and no num_samples. Leave "
                "them out and give rtol, or simulate with method=jt.TiltedRadial()."
            )
        if not reason:
            try:
                return self._convolve(portfolio, values, request, MAX_EFFORT)
            except (GaveUp, TooManyNodes) as error:
                reason = str(error)
        raise ValueError(
            f"method=Convolution() does not apply: {reason}. Use method=jt.TiltedRadial(), or "
            "leave method out. Under jit or vmap, use jt.plan or num_samples."
        )

    def _convolve(
        self, portfolio: Portfolio, values: Numeric, request: Request, effort: Effort
    ) -> Results:
        known, at = stop_gradient((portfolio, values))
        results, finest = eagerly(
            convolve_portfolio, known, self.measure, np.asarray(at), request, effort
        )
        if is_concrete(portfolio, values):
            return results
        return differentiated(results, finest, portfolio, self.measure, values, request.rtol)


def _seconds_to_simulate(portfolio: Portfolio, measure: Measure, rtol: float) -> float:
    """Roughly, on one core and from a fresh process: its compilation, and then its draws."""
    risks, n = host_book_of(portfolio).risks, len(portfolio.marginals)
    # A quantile takes several passes, and the least part of an allocation sets its draws.
    draws = _USUAL_DRAWS * (DEFAULT_RTOL / rtol) ** 2
    draws *= (3 if measure.at_levels else 1) * (n if measure.by_risk else 1)
    # A root takes more steps at a kink. Where a draw jumps, quasi-random points also gain less.
    a_draw = n * _SECONDS_A_LOSS * (30 if risks.has_gaps else 4 if risks.has_atoms else 1)
    return _SECONDS_TO_COMPILE * (2 if measure.at_levels else 1) + draws * a_draw


def _argument_of(portfolio: Portfolio) -> AbstractMarginal | None:
    """What its one risk is a function of, by a treaty."""
    risk, *others = portfolio.marginals
    return risk._argument() if not others and risk._is_reinsured() else None


def _has_valid_terms(risk: AbstractMarginal) -> Numeric | bool:
    """Its own parameters, apart from its argument's."""
    valid = Lomax(np.ones(()), np.ones(()))
    return eqx.tree_at(lambda x: x._argument(), risk, valid)._check_parameters()


@once_per_instance
def _plan_for_argument(plan: PlannedConvolution) -> PlannedConvolution:
    if not (argument := _argument_of(plan.portfolio)):
        return plan
    tails = np.exp(-plan.portfolio.marginals[0]._law().cum_hazard(plan.s))
    levels = np.append(plan.level, np.clip(1 - tails[tails > 0], 0.01, 1 - 1e-15))
    return PlannedConvolution(Portfolio([argument], Independence()), np.zeros(0), levels, plan.rtol)


def _with_gradient_of(traced: Results, results: Results) -> Results:
    value = results.outcome.value + change_of(traced.outcome.value)
    return results._replace(outcome=results.outcome._replace(value=value), warns_under_grad=True)


def _compiled_once(
    function: Callable[..., Results],
    portfolio: Portfolio,
    other: Any,
    values: Numeric,
    request: Request,
) -> Results:
    """`function` of these. Under a bare `vmap`, the same call would else compile each time."""
    if is_concrete(stop_gradient((portfolio, other, values, request.seed))):
        return function(portfolio, other, values, request)
    sizes = request.num_samples, request.rtol
    return traced_once(
        _with_request,
        formulas_in(portfolio),
        (function, portfolio, other, values, sizes),
        request.seed,
    )


def _with_request(call: tuple[Any, ...], seed: Numeric) -> Results:
    function, *arguments, (num_samples, rtol) = call
    return function(*arguments, Request(num_samples, rtol, seed, Progress(False, "draws")))


def _warn_of_gaps(portfolio: Portfolio) -> None:
    """A coupled book's draws do not see the mass that crosses a gap in a risk's values."""
    tails = np.exp(-np.logaddexp(0.0, np.linspace(-6, 12, 600)))
    for k, risk in enumerate(portfolio.marginals):
        if is_concrete(risk) or not is_concrete(known := stop_gradient(risk)):
            continue
        law = known._law()
        if law.has_gaps and (
            not is_concrete(gross_of(risk)) or gross_of(known)._law().is_discrete()
        ):
            rises = np.diff(law.finite_value(-np.log(tails)))
            is_gap = rises[1:-1] > 10 * np.minimum(rises[:-2], rises[2:])
            if (rises * (tails * (1 - tails))[1:])[1:-1] @ is_gap > 0.02 * rises @ tails[1:]:
                warnings.warn(
                    f"The derivative in the parameters of marginals[{portfolio.names[k]!r}] is not "
                    "reliable, since that risk has gaps between its values, and a simulated book "
                    "that is reinsured claim by claim misses what crosses them. Compare it with a "
                    "difference, taken with one key.",
                    UnreliableEstimateWarning,
                    stacklevel=callers_stacklevel(),
                )


def _checked_for_slopes(results: Results, portfolio: Portfolio) -> Results:
    if coupled_parts(portfolio):
        _warn_of_gaps(portfolio)
    moving = (r for r in portfolio.marginals if r._has_breakpoints() and not is_concrete(r))
    is_unseen = xp.stack([False, *(risk._law().has_unseen_slope() for risk in moving)]).any()
    if is_concrete(is_unseen) and is_unseen:
        warnings.warn(
            "The derivative in a weight of exactly 0 is wrong where that part lies apart from the "
            "rest of its risk, since no draw goes there. Start from a weight such as 0.01.",
            UnreliableEstimateWarning,
            stacklevel=callers_stacklevel(),
        )
    return results._replace(outcome=results.outcome.with_trouble(Trouble.FEW_DRAWS, is_unseen))


def _rough_tails(portfolio: Portfolio, thresholds: Numeric, request: Request) -> Numeric:
    """P(S > s) to about a tenth, by the route that the request would take."""
    brief = request._replace(num_samples=request.num_samples and _CHECK_DRAWS, rtol=0.1)
    routes = Routes(PROBABILITY, simulate_tails)
    return routes._by_best_route(portfolio, None, thresholds, brief).outcome.value[:, 0]
