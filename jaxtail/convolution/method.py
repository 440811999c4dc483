"""`Convolution`: any verb on a lattice, and where that applies.

Thresholds or levels that are close share their lattices. `refine` gives each group's values and
errors, and an error is raised here to that of the risks' own tables, if theirs is larger.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxtail.convolution.discrete import above_least
from jaxtail.convolution.evaluate import compiling_kernels
from jaxtail.convolution.plan import HEADROOM, Effort, GaveUp, check_truncation
from jaxtail.convolution.read import Measure
from jaxtail.convolution.refine import (
    Group,
    Refined,
    needs_new_truncation,
    quantile_bounds,
    refine,
    rough_quantiles,
)
from jaxtail.copulas.elliptical import EllipticalCopula, GaussianCopula
from jaxtail.copulas.family import ClosedFormGenerator
from jaxtail.estimates.outcome import INFINITE_DOF, RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request, with_ties
from jaxtail.numerics.float64 import MAX_CUM_HAZARD
from jaxtail.numerics.printing import as_call
from jaxtail.numerics.tracing import is_concrete, stop_gradient, tolerating_nan
from jaxtail.portfolio.host import HostBook, host_book_of
from jaxtail.portfolio.parts import Parts, book_with_parts
from jaxtail.portfolio.portfolio import Portfolio, two_sided_risk
from jaxtail.portfolio.stand_alone import (
    OwnStopLosses,
    declared_infinite,
    mean_less,
    shortfall_from_least,
)
from jaxtail.portfolio.thresholds import ONE, ZERO, PrecisionCheck, SupportCheck

_SPAN = 2.5
"""Shifted thresholds within this factor share their lattices."""

_MOST_RESTARTS = 4

_ADVICE = "Ask for a larger rtol, or use method=jt.TiltedRadial()."


class Convolution(eqx.Module):
    """The deterministic method: given the copula's common factor, add the risks on a lattice.

    It takes the built-in Archimedean families with positive dependence or none, and a
    `GaussianCopula` whose correlation is one number that is not negative. Its `std_error`
    is an estimate of the numerical error.

    - Asked for by name, it stops at a lattice that would take about half a minute, with
      `reliable=False`.
    - At a kink in the law of S, such as one risk's limit, the error only halves with each doubling.
    - It lists up to 4,096 atoms of a risk, and about two million partial sums (130,000 under
      dependence). Lighter atoms then count towards the error, as unresolved periodicity, which is
      judged as if the risks were independent.
    - Dependence so strong that log V spans two million steps, such as Clayton(1e6), is refused.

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
        return "it chooses its lattice from concrete values, and jit or vmap is tracing these"
    if risk := two_sided_risk(portfolio):
        return f"it starts at each risk's lower end, and {risk}"
    if isinstance(copula, EllipticalCopula):
        is_factor_model = isinstance(copula, GaussianCopula) and not np.ndim(copula.correlation)
        if is_factor_model and copula.correlation >= 0:
            return None
        return (
            "it needs a common factor, which only a GaussianCopula gives whose correlation is "
            f"written as one number that is not negative, and this is {copula!r}"
        )
    if not isinstance(copula, ClosedFormGenerator):
        return "it needs the law of the copula's frailty, which only the built-in families give"
    if not copula._has_frailty():
        return f"it needs a frailty, and {copula!r} has none since its dependence is negative"
    return None


def with_one_correlation(portfolio: Portfolio) -> Portfolio:
    """With one number for a Gaussian copula's matrix, if that is the same for every pair.

    A matrix stays if it is traced, since each of several pairs has a derivative of its own.
    """
    copula = portfolio.copula
    if not (isinstance(copula, GaussianCopula) and np.ndim(copula.correlation)):
        return portfolio
    matrix = copula._matrix(n := len(portfolio.marginals))
    pairs = stop_gradient(matrix)[np.triu_indices(n, 1)]
    if not is_concrete(pairs if n == 2 else matrix) or np.ptp(pairs) > 0:
        return portfolio
    return eqx.tree_at(lambda x: x.copula, portfolio, GaussianCopula(matrix[0, 1]))


class _Job(NamedTuple):
    book: HostBook
    has_no_mean: np.ndarray
    measure: Measure
    request: Request
    effort: Effort
    headroom: float
    finest: list[Refined]
    parts: Parts | None

    def in_order(self, outcome: Outcome) -> Outcome:
        """With outputs that are by row or by part in the user's order."""
        rows = self.book.risks.position
        return (
            outcome.select(self.parts.of_rows(rows) if self.parts else rows)
            if self.measure.by_risk
            else outcome
        )


@tolerating_nan()
def convolve_portfolio(
    portfolio: Portfolio,
    measure: Measure,
    values: np.ndarray,
    request: Request,
    effort: Effort,
    headroom: float = HEADROOM,
) -> tuple[Results, list[Refined]]:
    """The results at these thresholds or levels, and the lattices that gave them."""
    book, parts = (
        book_with_parts(portfolio, measure.splits)
        if measure.splits
        else (host_book_of(portfolio), None)
    )
    values = np.ravel(values)
    request = request._replace(progress=request.progress.counting("points"))
    has_no_mean = declared_infinite(portfolio, book) if measure.with_means else np.zeros(0, bool)
    job = _Job(book, has_no_mean, measure, request, effort, headroom, [], parts)
    with request.progress, compiling_kernels(book):
        outcomes = (_at_levels if measure.at_levels else _at_thresholds)(job, values)
    outcome = Outcome(*map(np.stack, zip(*(outcomes[i] for i in range(len(values))), strict=True)))
    return Results(
        outcome, int(outcome.num_samples.max()), INFINITE_DOF, _ADVICE, Convolution()
    ), job.finest


def _at_thresholds(job: _Job, thresholds: np.ndarray) -> dict[int, Outcome]:
    """By index. Those inside the support of the sum go to lattices, in groups."""
    book, has_no_mean, measure, request, *_ = job
    support = SupportCheck.of(book, thresholds)
    shifted_s = np.asarray(support.inside - book.support()[0])
    outcomes = dict.fromkeys(np.flatnonzero(support.never).tolist(), ZERO)
    for index in np.flatnonzero(support.sure | support.on_least).tolist():
        if measure.with_means:
            outcomes[index] = mean_less(book, thresholds[index], has_no_mean, request)
        else:
            outcomes[index] = ONE if support.sure[index] else _above_least(book, request)
    inside = np.flatnonzero(~(support.sure | support.on_least | support.never))
    precision_checks = dict(zip(inside, book.precision_checks(support.inside[inside]), strict=True))
    for precision in precision_checks.values():
        precision.check()
    while len(inside):
        members, inside = _next_group(inside, shifted_s)
        stop_losses, refined = _run_group(
            job,
            shifted_s[members],
            shifted_s[members],
            job.headroom,
            float(precision_checks[members[0]].least),
        )
        for k, index in enumerate(members):
            outcomes[index] = _outcome(job, refined, k, precision_checks[index], stop_losses)
    return outcomes


def _above_least(book: HostBook, request: Request) -> Outcome:
    return book.precision_checks(book.support()[0][None])[0].exactly(
        *above_least(book), request.rtol
    )


def _at_levels(job: _Job, levels: np.ndarray) -> dict[int, Outcome]:
    """By index. A level that the atom at the sum's least value reaches needs no lattice."""
    book, has_no_mean, measure, request, *_ = job
    tails, outcomes = 1 - levels, {}
    is_least = np.exp(-book.risks.at_lower.min()) <= with_ties(tails)
    if is_least.any():
        is_least = above_least(book)[0] <= with_ties(tails)
    for index in np.flatnonzero(is_least).tolist():
        outcome = Outcome.exactly(
            (job.parts or book.risks).lower if measure.by_risk else book.support()[0][None]
        )
        if measure.with_means:
            outcome = shortfall_from_least(
                book, tails[index], has_no_mean, request, measure.by_risk, job.parts
            )
        outcomes[index] = job.in_order(outcome)
    if len(rest := np.flatnonzero(~is_least)):
        outcomes |= {int(rest[k]): each for k, each in _at_inner_levels(job, tails[rest]).items()}
    return outcomes


def _at_inner_levels(job: _Job, tails: np.ndarray) -> dict[int, Outcome]:
    """Levels are grouped by a rough value at risk, and regrouped if that was far off."""
    book, outcomes = job.book, {}
    lower_bound, _, upper_bound = quantile_bounds(book, tails)
    check_truncation(upper_bound.max())
    _checked_precisions(book, lower_bound, tails)
    shifted_s = rough_quantiles(book, tails, job.request.progress)
    pending, restarts = np.arange(len(tails)), np.zeros(len(tails))
    while len(pending):
        members, pending = _next_group(pending, shifted_s)
        # A tenth more, since the value at risk may be above its rough value.
        headroom = 1.1 * job.headroom
        truncation = headroom * shifted_s[members].max()
        stop_losses, refined = _run_group(job, tails[members], shifted_s[members], headroom, 0.0)
        # Off the lattice a value says only which way to move, so the move is limited.
        shifted_s[members] = np.clip(refined.shifted_s, truncation / 16, 1.5 * truncation)
        precision_checks = _checked_precisions(book, shifted_s[members], tails[members])
        # If one level left the lattice's range, those that are unfinished start again.
        is_final = (
            refined.has_converged | ~needs_new_truncation(refined.shifted_s, truncation).any()
        )
        for k, index in enumerate(members):
            if is_final[k] or restarts[index] == _MOST_RESTARTS:
                outcomes[index] = _outcome(job, refined, k, precision_checks[k], stop_losses)
            else:
                pending, restarts[index] = np.append(pending, index), restarts[index] + 1
    return outcomes


def _next_group(pending: np.ndarray, shifted_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries that share the largest lattice, from the largest down, and the rest."""
    pending = pending[np.argsort(-shifted_s[pending])]
    is_member = shifted_s[pending] * _SPAN >= shifted_s[pending[0]]
    return pending[is_member], pending[~is_member]


def _checked_precisions(
    book: HostBook, shifted_s: np.ndarray, tails: np.ndarray
) -> list[PrecisionCheck]:
    precision_checks = book.precision_checks(shifted_s + float(book.support()[0]))
    for precision, tail in zip(precision_checks, tails, strict=True):
        precision.check_level(tail)
    return precision_checks


def _run_group(
    job: _Job, entries: np.ndarray, shifted_s: np.ndarray, headroom: float, least_probability: float
) -> tuple[OwnStopLosses, Refined]:
    """One group's lattices, with each risk's mean beyond them, which no lattice holds."""
    book, has_no_mean, measure, request, effort, *_ = job
    truncation = headroom * shifted_s.max()
    check_truncation(truncation)
    stop_losses = OwnStopLosses(np.zeros(book.size), np.zeros(book.size), book)
    if measure.with_means:
        # The lattice caps a risk at its truncation point, or where its table ends if that is
        # sooner.
        ends = book.risks.shifted_loss(np.minimum(book.risks.error_bounds.depth, MAX_CUM_HAZARD))
        stop_losses = OwnStopLosses.of(
            book, book.risks.lower + np.minimum(ends, truncation), has_no_mean, job.parts
        )
    group = Group(
        truncation, entries, shifted_s, least_probability, np.asarray(stop_losses.values), job.parts
    )
    return stop_losses, refine(book, measure, group, request, effort)


def _outcome(
    job: _Job, refined: Refined, k: int, precision: PrecisionCheck, stop_losses: OwnStopLosses
) -> Outcome:
    """For entry k of a group, with the errors that no lattice would reduce."""
    _, _, measure, request, effort, *_ = job
    has_converged = refined.has_converged[k]
    if effort.has_fallback and not has_converged:
        raise GaveUp
    if not any(refined is other for other in job.finest):
        job.finest.append(refined)
    value, error, sensitivity, _ = (part[:, k] for part in np.broadcast_arrays(*refined.reading))
    probability, probability_error = (
        refined.probability.value[0, k],
        refined.probability.error[0, k],
    )
    error = np.where(np.isinf(value), 0.0, np.maximum(error, RESOLUTION * np.abs(value)))
    outcome = Outcome.exactly(value)._replace(
        std_error=error, num_samples=np.array(refined.plan.nodes.used * refined.plan.grid.size)
    )
    outcome = outcome.with_trouble(
        Trouble.NOT_CONVERGED, ~has_converged | (request.rtol < RESOLUTION)
    )
    if not measure.at_levels:
        precision.check(probability if has_converged else probability + 5 * probability_error)
    if measure.with_means:
        factor = 1 / probability if measure.at_levels else 1.0
        outcome = stop_losses.allowed_for(outcome, factor, request, measure.by_risk)
    if measure.has_curves_of_means:
        sensitivity = np.abs(value) / probability
    outcome = outcome.with_error_at_least(
        sensitivity * precision.error_bounds.error(probability), request.rtol
    )
    return job.in_order(outcome)
