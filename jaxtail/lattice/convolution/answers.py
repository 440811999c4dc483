"""`Convolution`: any verb on a lattice, and where that applies.

Thresholds or levels that are close share their lattices. `refine` gives each group's values, and
the errors of the risks' own tables are added here.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxtail.book.host import HostBook, host_book_of
from jaxtail.book.own_stop_loss import (
    OwnStopLosses,
    declared_infinite,
    mean_less,
    shortfall_from_least,
)
from jaxtail.book.placement import ONE, ZERO, Placement
from jaxtail.book.reach import Reach
from jaxtail.estimates.levels import with_ties
from jaxtail.estimates.outcome import NORMAL, RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.generators.family import ClosedFormGenerator
from jaxtail.lattice.convolution.atoms import above_least
from jaxtail.lattice.convolution.plan import HEADROOM, Effort, GaveUp, check_range
from jaxtail.lattice.convolution.readings import Goal
from jaxtail.lattice.convolution.refine import (
    Group,
    Refined,
    is_out_of_range,
    locate,
    quantile_bounds,
    refine,
)
from jaxtail.numerics.float64 import MAX_HAZARD
from jaxtail.numerics.printing import as_call
from jaxtail.numerics.tracing import is_concrete, tolerating_nan
from jaxtail.portfolio import Portfolio

_SPAN = 2.5
"""Budgets within this factor share their lattices."""

_MOST_MOVES = 4

_ADVICE = "Ask for a larger rtol, or use method=jt.TiltedRadial()."


class Convolution(eqx.Module):
    """The deterministic method: given the copula's frailty, add the risks on a lattice.

    It takes the built-in families with positive dependence or none, and any marginals. Its
    `std_error` is an estimate of the numerical error.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
    >>> print(f"{jt.tail_probability(book, 200, method=jt.Convolution(), rtol=1e-6):.4e}")
    7.9595e-05
    """

    _unit: ClassVar[str] = "lattice points"

    def __repr__(self) -> str:
        return as_call(self)


def obstacle(portfolio: Portfolio, values: Any) -> str | None:
    """Why the lattice cannot serve this portfolio at these thresholds or levels, if it cannot."""
    copula = portfolio.copula
    if not is_concrete(portfolio, values):
        return "it chooses its lattice from concrete values, and jit, vmap or grad is tracing these"
    if not isinstance(copula, ClosedFormGenerator):
        return "it needs the law of the copula's frailty, which only the built-in families give"
    if not copula._has_frailty():
        return f"it needs a frailty, and {copula!r} has none since its dependence is negative"
    return None


class _Job(NamedTuple):
    book: HostBook
    has_no_mean: np.ndarray
    goal: Goal
    request: Request
    effort: Effort


@tolerating_nan()
def convolve_portfolio(
    portfolio: Portfolio, goal: Goal, values: np.ndarray, request: Request, effort: Effort
) -> Results:
    """`values` are thresholds or levels."""
    book, values = host_book_of(portfolio), np.ravel(values)
    request = request._replace(progress=request.progress.counting("points"))
    has_no_mean = declared_infinite(portfolio, book) if goal.with_means else np.zeros(0, bool)
    job = _Job(book, has_no_mean, goal, request, effort)
    with request.progress:
        outcomes = (_at_levels if goal.at_levels else _at_thresholds)(job, values)
    outcome = Outcome(*map(np.stack, zip(*(outcomes[i] for i in range(len(values))), strict=True)))
    return Results(outcome, int(outcome.num_samples.max()), NORMAL, _ADVICE)


def _at_thresholds(job: _Job, thresholds: np.ndarray) -> dict[int, Outcome]:
    book, has_no_mean, goal, request, _ = job
    place = Placement.of(book, thresholds)
    budgets = np.asarray(place.inside - book.support()[0])
    outcomes = dict.fromkeys(np.flatnonzero(place.never).tolist(), ZERO)
    for index in np.flatnonzero(place.sure | place.on_least).tolist():
        if goal.with_means:
            outcomes[index] = mean_less(book, thresholds[index], has_no_mean, request)
        else:
            outcomes[index] = ONE if place.sure[index] else _above_least(book, request)
    inside = np.flatnonzero(~(place.sure | place.on_least | place.never))
    reaches = dict(zip(inside, book.reaches(place.inside[inside]), strict=True))
    for reach in reaches.values():
        reach.check()
    while len(inside):
        members, inside = _next_group(inside, budgets)
        own, refined = _refined(
            job, budgets[members], budgets[members], HEADROOM, float(reaches[members[0]].least)
        )
        for k, index in enumerate(members):
            outcomes[index] = _outcome(job, refined, k, reaches[index], own)
    return outcomes


def _above_least(book: HostBook, request: Request) -> Outcome:
    return book.reaches(book.support()[0][None])[0].exactly(*above_least(book), request.rtol)


def _at_levels(job: _Job, levels: np.ndarray) -> dict[int, Outcome]:
    """No lattice is needed where the sum's least value is an atom that reaches the level."""
    book, has_no_mean, goal, request, _ = job
    tails, outcomes = 1 - levels, {}
    is_least = np.exp(-book.risks.at_lower.min()) <= with_ties(tails)
    if is_least.any():
        is_least = above_least(book)[0] <= with_ties(tails)
    for index in np.flatnonzero(is_least).tolist():
        outcome = Outcome.exactly(book.support()[0][None])
        if goal.with_means:
            outcome = shortfall_from_least(book, tails[index], has_no_mean, request, goal.by_risk)
        outcomes[index] = outcome.select(book.risks.position) if goal.by_risk else outcome
    if len(rest := np.flatnonzero(~is_least)):
        outcomes |= {int(rest[k]): each for k, each in _on_lattices(job, tails[rest]).items()}
    return outcomes


def _on_lattices(job: _Job, tails: np.ndarray) -> dict[int, Outcome]:
    book, outcomes = job.book, {}
    least, _, most = quantile_bounds(book, tails)
    check_range(most.max())
    _checked_reaches(book, least, tails)
    budgets = locate(book, tails, job.request.progress)
    pending, moves = np.arange(len(tails)), np.zeros(len(tails))
    while len(pending):
        members, pending = _next_group(pending, budgets)
        headroom = 1.1 * HEADROOM
        top = headroom * budgets[members].max()
        own, refined = _refined(job, tails[members], budgets[members], headroom, 0.0)
        budgets[members] = np.clip(refined.budgets, top / 16, 1.5 * top)
        reaches = _checked_reaches(book, budgets[members], tails[members])
        # If one level left the lattice's range, those that are unfinished start again.
        is_over = refined.has_converged | ~is_out_of_range(refined.budgets, top).any()
        for k, index in enumerate(members):
            if is_over[k] or moves[index] == _MOST_MOVES:
                outcomes[index] = _outcome(job, refined, k, reaches[k], own)
            else:
                pending, moves[index] = np.append(pending, index), moves[index] + 1
    return outcomes


def _next_group(pending: np.ndarray, budgets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries that share the largest lattice, from the largest down, and the rest."""
    pending = pending[np.argsort(-budgets[pending])]
    is_member = budgets[pending] * _SPAN >= budgets[pending[0]]
    return pending[is_member], pending[~is_member]


def _checked_reaches(book: HostBook, budgets: np.ndarray, tails: np.ndarray) -> list[Reach]:
    reaches = book.reaches(budgets + float(book.support()[0]))
    for reach, tail in zip(reaches, tails, strict=True):
        reach.check_level(tail)
    return reaches


def _refined(
    job: _Job, entries: np.ndarray, budgets: np.ndarray, headroom: float, least: float
) -> tuple[OwnStopLosses, Refined]:
    book, has_no_mean, goal, request, effort = job
    top = headroom * budgets.max()
    check_range(top)
    own = OwnStopLosses(np.zeros(book.size), np.zeros(book.size), book)
    if goal.with_means:
        # The lattice caps a risk at its truncation point, or where its table ends if that is sooner.
        ends = book.risks.excess(np.minimum(book.risks.trust.depth, MAX_HAZARD))
        own = OwnStopLosses.of(book, book.risks.lower + np.minimum(ends, top), has_no_mean)
    group = Group(top, entries, budgets, least, np.asarray(own.values))
    return own, refine(book, goal, group, request, effort)


def _outcome(job: _Job, refined: Refined, k: int, reach: Reach, own: OwnStopLosses) -> Outcome:
    """For entry k of a group, with the errors that no lattice would reduce."""
    book, _, goal, request, effort = job
    has_converged = refined.has_converged[k]
    if effort.has_fallback and not has_converged:
        raise GaveUp
    value, error, sensitivity, _ = (part[:, k] for part in np.broadcast_arrays(*refined.reading))
    probability, own_error = refined.probability.value[0, k], refined.probability.error[0, k]
    error = np.where(np.isinf(value), 0.0, np.maximum(error, RESOLUTION * np.abs(value)))
    outcome = Outcome.exactly(value)._replace(std_error=error, num_samples=np.array(refined.points))
    outcome = outcome.with_trouble(Trouble.UNSETTLED, ~has_converged | (request.rtol < RESOLUTION))
    if not goal.at_levels:
        reach.check(probability if has_converged else probability + 5 * own_error)
    if goal.with_means:
        factor = 1 / probability if goal.at_levels else 1.0
        outcome = own.allowed_for(outcome, factor, request, goal.by_risk)
        sensitivity = np.abs(value) / probability
    outcome = outcome.allowing_for(sensitivity * reach.precision.error(probability), request.rtol)
    return outcome.select(book.risks.position) if goal.by_risk else outcome
