"""Any verb on one risk, which needs no lattice or draws."""

import functools

import numpy as np

from jaxtail.convolution.method import Convolution
from jaxtail.convolution.read import Measure
from jaxtail.estimates.outcome import INFINITE_DOF, RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request, nan_if_invalid, tail_beyond
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.dispatch import log1p
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.book import Book, book_of
from jaxtail.portfolio.parts import Split
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.portfolio.stand_alone import OwnStopLosses, declared_infinite
from jaxtail.simulation.driver.entries import for_each, measure_each


@tolerating_nan()
def answer_one_risk(
    portfolio: Portfolio, measure: Measure, values: Numeric, request: Request
) -> Results:
    """`values` are thresholds or levels."""
    law, book = portfolio.marginals[0]._law(), book_of(portfolio)
    at = functools.partial(_outcome, measure, declared_infinite(portfolio, book), request)
    each = measure_each if measure.with_means else for_each
    # With no draws, a traced call need not say how many.
    results = each(at, (law, book), values, request._replace(num_samples=1))
    outcome = results.outcome
    if measure.splits:
        outcome = _by_part(outcome, law, measure.splits[0], measure, np.ravel(values))
    return Results(outcome, 0, INFINITE_DOF, "Ask for a larger rtol.", Convolution())


def _outcome(
    measure: Measure,
    has_no_mean: np.ndarray,
    request: Request,
    law: Law,
    book: Book,
    value: Numeric,
    _: Request,
) -> Outcome:
    if measure.at_levels:
        tail = tail_beyond(value)
        # A small level has more digits than its tail. One that is out of range has a stand-in.
        cum_hazard = -log1p(-xp.where(tail == 1 - value, value, 0.5))
        s = _quantile(law, cum_hazard)
    else:
        s, cum_hazard = value, law.cum_hazard(law.above_ties(value))
        tail = xp.where(xp.isnan(s), np.nan, xp.where(cum_hazard < NEVER, xp.exp(-cum_hazard), 0.0))

    error_bounds = book.errors_in(cum_hazard, law.end - s)
    is_inside = measure.at_levels | (
        (s > -np.inf) & (s >= law.lower_end) & (law.above_ties(s) < law.end)
    )
    is_beyond = is_inside & (tail < error_bounds.floor)
    if is_concrete(is_beyond, stop_gradient(value)) and is_beyond:
        error_bounds.refuse(
            f"{'level' if measure.at_levels else 's'} = {stop_gradient(value):.16g}"
        )
    error = xp.where(is_inside, error_bounds.error(tail), 0.0)

    if measure.with_means:
        own = OwnStopLosses.of(book, xp.minimum(s, law.end), has_no_mean)
        factor = 1 / tail if measure.at_levels else 1.0
        offset = s if measure.at_levels else xp.where(s < law.lower_end, law.start - s, 0.0)
        mean = offset + factor * xp.where(s < law.end, own.values, 0.0)
        outcome = own.allowed_for(Outcome.exactly(mean), factor, request, by_risk=False)
        error = xp.abs(mean) * error / (tail + TINY)
    elif measure.at_levels:
        beside = xp.maximum(cum_hazard + np.array([-1.0, 1.0]) * error / tail, TINY)
        low, high = _quantile(*stop_gradient((law, beside)))
        outcome, error = Outcome.exactly(s[None]), (high - low) / 2
    else:
        outcome = Outcome.exactly(tail[None])
    error = to_host(stop_gradient(xp.maximum(error, RESOLUTION * xp.abs(outcome.value))))
    outcome = outcome.with_error_at_least(error, request.required_rtol)
    outcome = outcome.with_trouble(Trouble.OUT_OF_RANGE, is_beyond)
    outcome = outcome.with_trouble(Trouble.NOT_A_NUMBER, xp.isnan(outcome.value).any())
    return nan_if_invalid(outcome, value) if measure.at_levels else outcome


def _quantile(law: Law, cum_hazard: Numeric) -> Numeric:
    """A level that ties with the top of an atom, to its own rounding, takes that atom."""
    return law.quantile(cum_hazard, EPSILON * xp.expm1(cum_hazard))


def _by_part(
    outcome: Outcome, law: Law, split: Split, measure: Measure, levels: np.ndarray
) -> Outcome:
    """The risk's value at risk or shortfall at each level, divided among its parts."""
    tails, cum_hazards = 1 - levels, -np.log1p(-levels)
    shifted_s, shifted = _quantile(law, cum_hazards) - law.start, outcome.value[:, 0] - law.start
    if measure.with_means:
        excesses = zip(shifted_s, shifted - shifted_s, tails, strict=True)
        beyond = [split.of_stop_loss(s, tail * excess) * excess for s, excess, tail in excesses]
        amounts, errors = (split.beyond(tails) * shifted_s / tails).T + np.array(beyond), 0.0
    else:
        step = np.searchsorted(split.edges[1:], cum_hazards * (1 - 1e-12))
        amounts = (split.shares[:, step] * shifted).T
        # A share is a mean over its step, so off an atom it may be off by the change to the next.
        changes = np.abs(np.diff(split.shares, append=split.shares[:, -1:]))
        errors = ((changes * (np.ptp(split.shifted_losses, axis=0) > 0))[:, step] * shifted).T
    errors = errors + outcome.std_error * np.abs(amounts) / (
        np.abs(amounts).sum(1, keepdims=True) + TINY
    )
    return outcome._replace(value=split.lower + amounts, std_error=errors, deviation=0 * errors)
