"""Any verb on one risk, whose own law needs neither a lattice nor draws."""

import functools

import numpy as np

from jaxtail.book.book import Book, book_of
from jaxtail.book.own_stop_loss import OwnStopLosses, declared_infinite
from jaxtail.estimates.levels import nan_if_invalid, tail_beyond
from jaxtail.estimates.outcome import NORMAL, RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.lattice.convolution.answers import Convolution
from jaxtail.lattice.convolution.readings import Goal
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.either import log1p
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, to_host, tolerating_nan, xp
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.driver.entries import for_each
from jaxtail.simulation.measures.first_order import measure_each


@tolerating_nan()
def answer_one_risk(portfolio: Portfolio, goal: Goal, values: Numeric, request: Request) -> Results:
    """`values` are thresholds or levels."""
    law, book = portfolio.marginals[0]._law(), book_of(portfolio)
    at = functools.partial(_outcome, goal, declared_infinite(portfolio, book), request)
    each = measure_each if goal.with_means or goal.at_levels else for_each
    # With no draws, a traced call need not say how many.
    results = each(at, (law, book), values, request._replace(num_samples=1))
    return Results(results.outcome, 0, NORMAL, "Ask for a larger rtol.", Convolution())


def _outcome(
    goal: Goal,
    has_no_mean: np.ndarray,
    request: Request,
    law: Law,
    book: Book,
    value: Numeric,
    _: Request,
) -> Outcome:
    if goal.at_levels:
        tail = tail_beyond(value)
        # A small level has more digits than its tail. One that is out of range has a stand-in.
        hazard = -log1p(-xp.where(tail == 1 - value, value, 0.5))
        s = _quantile(law, hazard)
    else:
        s, hazard = value, law.hazard(law.past(value))
        tail = xp.where(xp.isnan(s), np.nan, xp.where(hazard < NEVER, xp.exp(-hazard), 0.0))

    precision = book.errors_in(hazard, law.end - s)
    is_inside = goal.at_levels | ((s >= law.start) & (law.past(s) < law.end))
    is_beyond = is_inside & (tail < precision.floor)
    if is_concrete(is_beyond, frozen(value)) and is_beyond:
        precision.refuse(f"{'level' if goal.at_levels else 's'} = {frozen(value):.16g}")
    error = xp.where(is_inside, precision.error(tail), 0.0)

    if goal.with_means:
        own = OwnStopLosses.of(book, xp.minimum(s, law.end), has_no_mean)
        factor = 1 / tail if goal.at_levels else 1.0
        offset = s if goal.at_levels else xp.where(s < law.start, law.start - s, 0.0)
        mean = offset + factor * xp.where(s < law.end, own.values, 0.0)
        outcome = own.allowed_for(Outcome.exactly(mean), factor, request, by_risk=False)
        error = xp.abs(mean) * error / (tail + TINY)
    elif goal.at_levels:
        beside = xp.maximum(hazard + np.array([-1.0, 1.0]) * error / tail, TINY)
        low, high = _quantile(*frozen((law, beside)))
        outcome, error = Outcome.exactly(s[None]), (high - low) / 2
    else:
        outcome = Outcome.exactly(tail[None])
    error = to_host(frozen(xp.maximum(error, RESOLUTION * xp.abs(outcome.value))))
    outcome = outcome.allowing_for(error, request.wanted)
    outcome = outcome.with_trouble(Trouble.OUT_OF_RANGE, is_beyond)
    outcome = outcome.with_trouble(Trouble.NOT_A_NUMBER, xp.isnan(outcome.value).any())
    return nan_if_invalid(outcome, value) if goal.at_levels else outcome


def _quantile(law: Law, hazard: Numeric) -> Numeric:
    """A level that ties with the top of an atom, to its own rounding, takes that atom."""
    return law.quantile(hazard, EPSILON * xp.expm1(hazard))
