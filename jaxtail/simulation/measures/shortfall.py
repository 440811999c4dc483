"""Stop-loss, expected shortfall and allocation by simulation: each is a mean excess over s.

Each risk's own stop-loss comes from quadrature, and only the bounded rest is drawn. For a
shortfall, s is the value at risk, whose error then enters only at second order (Rockafellar and
Uryasev).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.estimates.outcome import Outcome, Results, Trouble, either
from jaxtail.estimates.request import Request, nan_if_invalid, tail_beyond
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, may_hold, stop_gradient, xp
from jaxtail.portfolio.parts import Parts, Split
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.portfolio.stand_alone import (
    OwnStopLosses,
    declared_infinite,
    mean_less,
    shortfall_from_least,
)
from jaxtail.portfolio.thresholds import ZERO, SupportCheck
from jaxtail.simulation.driver.entries import measure_each
from jaxtail.simulation.driver.run import run
from jaxtail.simulation.host import hosted_model_of, problem_at
from jaxtail.simulation.measures.interval import Target, narrowed, reaches_minimum
from jaxtail.simulation.measures.kernels import ExcessKernel, has_risk_outputs
from jaxtail.simulation.measures.quantile import ConditionalMeans, in_order, initial_estimate
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.model import Model
from jaxtail.simulation.preparation import adapted_kernel


class _Excess(NamedTuple):
    """What all the thresholds or levels of one call share."""

    model: Model
    has_no_mean: np.ndarray
    by_risk: bool
    parts: Parts | None

    @staticmethod
    def of(portfolio: Portfolio, by_risk: bool, splits: Sequence[Split] | None = None) -> "_Excess":
        model = hosted_model_of(portfolio)
        return _Excess(
            model,
            declared_infinite(portfolio, model),
            by_risk,
            Parts.of(model, splits) if splits else None,
        )

    def estimate(
        self, s: Numeric, shares: Numeric, tail: Numeric | None, request: Request
    ) -> Outcome:
        """E[X_i - share_i; S > s], for each risk or summed over them.

        Given the `tail` that s is a quantile for, it is share_i plus that over the tail.
        """
        offset, factor = (0.0, 1.0) if tail is None else (shares, 1 / tail)
        model, has_no_mean, by_risk, parts = self
        problem = problem_at(model, s, with_families=parts is not None)
        rows = has_risk_outputs(problem, by_risk, shares, xp.asarray(factor))
        own = OwnStopLosses.of(model, model.caps(s), has_no_mean, parts)
        known = offset + factor * own.values
        known = xp.concatenate([known.sum(keepdims=True)] + [known] * rows)
        fields = xp.asarray(shares, float), xp.asarray(factor, float), np.array(by_risk), parts

        def kernel_of(proposal: Proposal) -> ExcessKernel:
            proposal = proposal.for_each_risk() if by_risk else proposal
            return ExcessKernel(known, problem, proposal, rows, *fields)

        kernel, precision = adapted_kernel(model, problem, request.seed, kernel_of)
        probability = kernel.proposal.probability if tail is None else stop_gradient(tail)
        precision.check_pilot(probability)
        outcome = run(kernel, request).select(slice(1, None) if by_risk else slice(1))
        outcome = precision.checked(outcome, probability)
        outcome = own.allowed_for(outcome, factor, request, by_risk)
        share = precision.error_bounds.error(probability) / (probability + TINY)
        return outcome.with_error_at_least(
            share * abs(stop_gradient(outcome.value)), request.required_rtol
        )

    def mean_less(self, s: Numeric, request: Request) -> Outcome:
        return mean_less(self.model, s, self.has_no_mean, request)


def simulate_stop_losses(
    portfolio: Portfolio, _: AbstractMethod, thresholds: Numeric, request: Request
) -> Results:
    return measure_each(_stop_loss, (_Excess.of(portfolio, False),), thresholds, request)


def simulate_shortfalls(
    portfolio: Portfolio, _: AbstractMethod, levels: Numeric, request: Request
) -> Results:
    return measure_each(_shortfall, (_Excess.of(portfolio, False),), levels, request)


def simulate_allocations(
    portfolio: Portfolio,
    _: AbstractMethod,
    levels: Numeric,
    request: Request,
    splits: Sequence[Split] | None = None,
) -> Results:
    return measure_each(_shortfall, (_Excess.of(portfolio, True, splits),), levels, request)


def _stop_loss(excess: _Excess, s: Numeric, request: Request) -> Outcome:
    support, n = SupportCheck.of(excess.model, s), excess.model.size
    if support.is_above:
        return ZERO
    if support.is_below or (not support.is_traced and support.on_least):
        return excess.mean_less(s, request)
    outcome = excess.estimate(support.inside, support.inside * np.full(n, 1 / n), None, request)
    return support.merged(excess.mean_less(s, request), outcome) if support.is_traced else outcome


def _shortfall(excess: _Excess, level: Numeric, request: Request) -> Outcome:
    (model, has_no_mean, by_risk, parts), tail = excess, tail_beyond(level)
    is_at_minimum, tail_above = reaches_minimum(model, tail, request)
    outcome = either(
        is_at_minimum,
        lambda: shortfall_from_least(model, tail, has_no_mean, request, by_risk, parts),
        lambda: _shortfall_at_quantile(excess, tail_above, request),
    )
    return nan_if_invalid(in_order(outcome, model, parts) if by_risk else outcome, level)


def _shortfall_at_quantile(excess: _Excess, tail: Numeric, request: Request) -> Outcome:
    """s + E[(S - s)+]/tail is least at the value at risk, where it is the expected shortfall."""
    model, _, by_risk, parts = excess
    target = Target.of(model, tail)
    estimate, quantile, _ = initial_estimate(target, request, by_risk)
    if request.num_samples is None:
        # A risk's part may be far below its even share of s, hence the margin.
        rtol = request.rtol / (4 * model.size if by_risk else 2)
        estimate, quantile = narrowed(
            target,
            estimate,
            quantile,
            lambda q: q.misplaced(tail, by_risk) / target.scale(q.s),
            rtol,
        )
    s, shares, misplaced = (
        quantile.s,
        estimate.shares(quantile.s),
        quantile.misplaced(tail, by_risk),
    )
    sizes = abs(shares - model.origins()) if by_risk else quantile.magnitude
    if parts:
        shares = ConditionalMeans.near(model, s, request, False, parts, target).summing_to(s)
        sizes = abs(shares)
    if not (model.risks.sum_has_atoms and may_hold(quantile.is_on_atom)):
        outcome = excess.estimate(s, shares, tail, request)
        outcome = outcome.with_error_at_least(
            stop_gradient(sizes * quantile.second_order(tail)), np.inf
        )
        return outcome.with_error_at_least(
            stop_gradient(misplaced), request.required_rtol, Trouble.LOW_DENSITY
        )

    atom = ConditionalMeans.near(model, s, request, by_risk, parts)
    is_on_atom = quantile.is_on_atom & atom.is_found
    shares = xp.where(is_on_atom, atom.shares, shares)
    support = SupportCheck.of(model, xp.where(is_on_atom, stop_gradient(atom.s), s))
    outcome = either(
        support.never,
        lambda: Outcome.exactly(shares if by_risk else shares.sum(keepdims=True)),
        lambda: excess.estimate(stop_gradient(support.inside), shares, tail, request),
    )
    if by_risk:
        # The part of the atom that makes up the tail is split as these shares are.
        misplaced = xp.where(
            is_on_atom & ~support.never, xp.hypot(atom.errors, outcome.std_error), misplaced
        )
    return outcome.with_error_at_least(
        stop_gradient(misplaced), request.required_rtol, Trouble.LOW_DENSITY
    )
