"""Every verb on a coupled book.

A pilot gives a rough law of S. The value at risk is read from the tail at some of its quantiles,
and the other measures are then means at that threshold.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtail.convolution.read import Measure
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request, nan_if_invalid, tail_beyond, with_ties
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.dispatch import count_below, take
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Purpose, SobolPoints, hashed
from jaxtail.numerics.tracing import (
    Numeric,
    change_of,
    is_concrete,
    may_hold,
    running_maximum,
    stop_gradient,
    to_host,
    xp,
)
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.portfolio import Portfolio, require_own_ranks
from jaxtail.portfolio.stand_alone import OwnStopLosses, declared_infinite, mean_less
from jaxtail.portfolio.thresholds import ONE, ZERO, SupportCheck
from jaxtail.simulation.coupled.draws import CoupledBook, Proposer
from jaxtail.simulation.coupled.kernels import ExcessesKernel, TailsKernel, WindowMeansKernel
from jaxtail.simulation.driver.entries import measure_each
from jaxtail.simulation.driver.run import run
from jaxtail.simulation.host import precision_at
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.baselines import Crude
from jaxtail.simulation.methods.tilted_radial import TiltedRadial

_PILOT_DRAWS = 2**13
_OFFSETS = np.array([-1.0, -0.4, -0.2, -0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0])
"""In the logit of the tail, from the level to the pilot's quantiles."""
_ROUGH_RTOL = 0.01


def simulate_coupled(
    measure: Measure,
    portfolio: Portfolio,
    method: AbstractMethod,
    values: Numeric,
    request: Request,
) -> Results:
    if type(method) not in (TiltedRadial, Crude):
        require_own_ranks(portfolio, f"method={type(method).__name__}()", "Leave method out.")
    book = CoupledBook.of(portfolio)
    own = Book(None, book.risks, False)
    task = _Task(book, own, declared_infinite(portfolio, own), isinstance(method, Crude))
    at = _at_level if measure.at_levels else _at_threshold
    return measure_each(functools.partial(at, measure), (task,), values, request)


class _Task(NamedTuple):
    book: CoupledBook
    own: Book
    """The risks with any gradient."""
    has_no_mean: np.ndarray
    is_plain: bool

    def in_order(self, by_row: Numeric) -> Numeric:
        return take(to_host(by_row), to_host(stop_gradient(self.own.risks.position)))


class _Pilot(NamedTuple):
    """Outcomes in the order of their rising totals."""

    proposer: Proposer
    losses: Any
    totals: Any
    tails: Any
    """The chance of each total or a later one; and then 0."""

    @staticmethod
    def near(task: _Task, s: Numeric, seed: Numeric) -> "_Pilot":
        proposer = task.book.near(stop_gradient(s), seed, task.is_plain)
        losses, weights = to_host(_pilot_draws(stop_gradient(proposer), seed))
        order = xp.argsort(losses.sum(0))
        losses = xp.take(losses, order, 1)
        weights = take(weights, order) / len(order)
        tails = xp.append(xp.cumsum(weights[::-1])[::-1], 0.0)
        tails = tails + xp.where(to_host(proposer.of_complement), 1 - tails[0], 0.0)
        return _Pilot(proposer, losses, losses.sum(0), tails)

    def quantiles(self, tail: Numeric, offsets: Numeric) -> Any:
        odds = tail / (1 - tail) * xp.exp(-offsets)
        return take(self.totals, count_below(-self.tails[1:-1], -odds / (1 + odds)))

    def beyond(self, s: Numeric) -> Any:
        return take(self.tails, count_below(self.totals, s, or_equal=True))

    def ties(self, s: Numeric) -> Any:
        """How far a total may be from each of these and still count as equal."""
        return 2 * (self.proposer.book.model.above_ties(s) - s) + 1e-13 * xp.abs(s) + 1e-200

    def window(self, s: Numeric, request: Request) -> Any:
        """Half of one about s that holds a small part of the tail, and no atom but any at s."""
        tail = xp.clip(self.beyond(s), 1e-200, 1 - 1e-9)
        offset = min(2.5 * math.sqrt(request.rtol), 0.25)
        points = self.quantiles(tail, offset * np.linspace(-1, 1, 9))
        ties = self.ties(points)
        first, last = (count_below(self.totals, points + k * ties) for k in (-1, 1))
        distances = xp.abs(points - s)
        to_atoms = xp.where((last - first > 2) & (distances > ties), distances, np.inf).min()
        return xp.maximum(xp.minimum((points[-1] - points[0]) / 2, to_atoms), 100 * self.ties(s))

    def means_within(self, s: Numeric, window: Numeric) -> tuple[Any, Any]:
        """Each risk's, and the window's mass."""
        place = xp.clip((self.totals - s) / window, -1.0, 1.0)
        weights = 0.75 * (1 - place**2) * -xp.diff(self.tails) + TINY
        return xp.where(
            weights[None] > TINY, self.losses, 0.0
        ) @ weights / weights.sum(), weights.sum()


@compiled(BRIEF)
def _pilot_draws(proposer: Proposer, seed: Numeric) -> tuple[Any, Any]:
    points = SobolPoints(hashed(hashed(seed, Purpose.PILOT), 1), 0, _PILOT_DRAWS)
    losses, weights = proposer.each(lambda outcomes: outcomes, points)
    return jnp.concatenate(losses, 1), weights.ravel()


def _at_threshold(measure: Measure, task: _Task, s: Numeric, request: Request) -> Outcome:
    model, is_mean = task.book.model, measure.with_means
    support = SupportCheck.of(model, stop_gradient(s))

    def below() -> Outcome:
        return mean_less(task.own, s, task.has_no_mean, request) if is_mean else ONE

    if support.is_below or support.is_above:
        return below() if support.is_below else ZERO
    s = xp.where(support.sure | support.never, support.inside, s)
    precision_at(model, support.inside).check()
    pilot = _Pilot.near(task, s, request.seed)
    window = pilot.window(stop_gradient(s), request)
    probability = pilot.beyond(support.inside)
    if is_mean:
        shares = s * np.full(model.size, 1 / model.size)
        outcome = _excesses(task, pilot, s, window, shares, None, False, request).select(slice(1))
    else:
        outcome = run(TailsKernel.of(pilot.proposer, s, window, np.zeros(0)), request).select(
            slice(1)
        )
    outcome = _with_table_errors(task, outcome, support.inside, probability, request)
    return support.merged(below(), outcome) if support.is_traced else outcome


def _with_table_errors(
    task: _Task, outcome: Outcome, s: Numeric, tail: Numeric, request: Request
) -> Outcome:
    error = precision_at(task.book.model, s).error_bounds.error(tail) / (tail + TINY)
    return outcome.with_error_at_least(
        error * abs(stop_gradient(outcome.value)), request.required_rtol
    )


def _excesses(
    task: _Task,
    pilot: _Pilot,
    s: Numeric,
    window: Numeric,
    shares: Numeric,
    tail: Numeric | None,
    by_risk: bool,
    request: Request,
) -> Outcome:
    """E[X_i - share_i; S > s]; or given a `tail`, the share plus that over it. P(S > s) follows."""
    offset, factor = (0.0, np.ones(())) if tail is None else (shares, 1 / tail)
    caps = task.own.caps(stop_gradient(s))
    own = OwnStopLosses.of(task.own, caps, task.has_no_mean)
    own = own._replace(errors=task.in_order(own.errors)) if by_risk else own
    known = offset + factor * task.in_order(own.values)
    known = xp.append(known if by_risk else known.sum(), 0.0)
    floor = xp.asarray(
        task.own.rtol_floor_of_parts(s) if by_risk else task.own.rtol_floor() * (tail is not None)
    )
    fields = xp.asarray(shares, float), task.in_order(caps), xp.asarray(factor, float), by_risk
    outcome = run(ExcessesKernel(known, pilot.proposer, s, window, floor, *fields), request)
    means = own.allowed_for(outcome.select(slice(-1)), factor, request, by_risk)
    return outcome._replace(
        std_error=xp.append(means.std_error, outcome.std_error[-1]), trouble=means.trouble
    )


class _ValueAtRisk(NamedTuple):
    pilot: _Pilot
    outcome: Outcome
    is_on_atom: Numeric
    window: Numeric

    @property
    def s(self) -> Numeric:
        return self.outcome.value[0]

    @staticmethod
    def of(task: _Task, tail: Numeric, rtol: float, request: Request) -> "_ValueAtRisk":
        """With no gradient, and to its own `rtol`."""
        task, tail = stop_gradient((task, tail))
        model, (_, cum_hazards, losses) = task.book.model, task.book.rough
        s = model.start() + xp.interp(-xp.log(tail), cum_hazards, losses.sum(0))
        pilot = _Pilot.near(task, s, request.seed)
        pilot = _Pilot.near(task, pilot.quantiles(tail, np.zeros(1))[0], request.seed)
        points = pilot.quantiles(tail, _OFFSETS)
        s, ties = points[len(points) // 2], pilot.ties(points)
        precision = precision_at(model, model.above_ties(s))
        precision.check_level(tail)

        # Each point comes twice, without any atom there and with it.
        thresholds = (points[:, None] + ties[:, None] * np.array([[-1.0, 1.0]])).ravel()
        watched = xp.where(pilot.beyond(s) < tail / 2, s - pilot.ties(s), s)
        kernel = TailsKernel.of(pilot.proposer, watched, np.ones(()), thresholds)
        size = xp.maximum(abs(s), model.rtol_floor())
        # That of s in the log of the tail.
        slope = (points[-3] - points[2]) / ((_OFFSETS[-3] - _OFFSETS[2]) * (1 - tail))
        wanted = _ROUGH_RTOL
        if is_concrete(slope) and slope:
            wanted = float(min(0.8 * rtol * size / slope or 1, wanted * min(1, 1 / tail - 1)))
        while True:
            found = run(kernel, request._replace(rtol=wanted))
            value, error, is_on_atom, is_covered = _inverted(points, found, tail, model)
            is_stuck = request.num_samples or found.trouble or not (is_covered and size)
            if is_stuck or error <= rtol * size:
                break
            wanted *= max(0.8 * rtol * size / error, 0.3)

        # Draws that all lie on one side of an atom at an end of the support have no spread.
        trouble = xp.where(
            is_on_atom & (found.trouble == Trouble.NO_SPREAD.value), 0, found.trouble
        )
        errors = xp.maximum(error, RESOLUTION * size)[None], found.deviation[:1] * slope / tail
        outcome = Outcome(value[None], *errors, trouble, found.num_samples)
        by_tables = xp.where(is_on_atom, 0.0, slope * precision.error_bounds.error(tail) / tail)
        outcome = outcome.with_error_at_least(by_tables, request.required_rtol)
        outcome = outcome.with_trouble(Trouble.FEW_DRAWS, ~is_covered)
        window = xp.where(is_on_atom, 100 * pilot.ties(value), pilot.window(value, request))
        return _ValueAtRisk(pilot, outcome, is_on_atom, window)

    def proposer(self, task: _Task) -> Proposer:
        """With the gradients."""
        return self.pilot.proposer._replace(
            book=task.book._replace(model=self.pilot.proposer.book.model)
        )

    def moving(self, task: _Task, tail: Numeric, request: Request) -> Numeric:
        """s with its gradient, which is the tail's over the density."""
        if is_concrete(task, tail):
            return self.s
        found, mass = run(
            TailsKernel.of(self.proposer(task), self.s, self.window, np.zeros(0)), request
        ).value
        return self.s + change_of(found - tail) * self.window / (stop_gradient(mass) + TINY)

    def means(self, task: _Task, s: Numeric, request: Request) -> Outcome:
        """Each risk's given S = s."""
        lower = task.in_order(stop_gradient(task.own.risks.lower))
        means, mass = self.pilot.means_within(self.s, self.window)
        slopes = xp.abs(means - lower) / (xp.abs(means - lower).sum() + TINY)
        known = xp.append(means + slopes * (s - means.sum()), 0.0)
        floor = xp.asarray(task.own.rtol_floor_of_parts(self.s))
        kernel = WindowMeansKernel(
            known, self.proposer(task), s, self.window, floor, slopes, 1 / mass
        )
        outcome = run(kernel, request)
        mass = outcome.value[-1] + TINY
        outcome = outcome.select(slice(-1))
        error = xp.hypot(outcome.std_error / stop_gradient(mass), slopes * self.outcome.std_error)
        value = known[:-1] + (outcome.value - known[:-1]) / mass
        return outcome._replace(
            value=value, std_error=error, trouble=xp.maximum(outcome.trouble, self.outcome.trouble)
        )


def _inverted(points: Any, found: Outcome, tail: Numeric, model: Any) -> tuple[Any, ...]:
    """The quantile, its error, whether it is an atom and whether it lies among the points."""
    tails = -running_maximum(-found.value[2:])
    points = xp.repeat(points, 2)
    error = xp.interp(-tail, -tails, found.std_error[2:])
    wanted = with_ties(tail) + error * np.array([2.0, 0.0, -2.0])
    low, value, high = xp.interp(
        -xp.log(xp.maximum(wanted, TINY)), -xp.log(xp.maximum(tails, TINY)), points
    )
    least, greatest = model.support()
    is_covered = (tails[0] >= tail) | (points[0] <= model.above_ties(least))
    is_covered &= (tails[-1] <= tail) | (model.above_ties(points[-1]) >= greatest)
    return value, xp.maximum(high - value, value - low) / 2, (points == value).any(), is_covered


def _at_level(measure: Measure, task: _Task, level: Numeric, request: Request) -> Outcome:
    tail, n = tail_beyond(level), task.book.model.size
    least, greatest = task.book.model.support()
    if is_concrete(least, greatest) and least == greatest:
        lower = task.in_order(task.own.risks.lower)
        return Outcome.exactly(lower if measure.by_risk else lower.sum(keepdims=True))
    # A shortfall is least at the value at risk, so an error there is of second order.
    quantile = _ValueAtRisk.of(
        task,
        tail,
        request.rtol * (3 if measure.with_means else 0.7 if measure.by_risk else 1),
        request,
    )
    is_stationary = measure.with_means and not may_hold(quantile.is_on_atom)
    s = quantile.s if is_stationary else quantile.moving(task, tail, request)
    if not measure.has_curves_of_means:
        return nan_if_invalid(quantile.outcome._replace(value=s[None]), level)
    if not measure.with_means:
        return nan_if_invalid(quantile.means(task, s, request), level)

    shares = s * np.full(n, 1 / n)
    errors = quantile.outcome.std_error
    if measure.by_risk:
        rough = request._replace(rtol=max(request.rtol, 0.05))
        means = (
            quantile.means(stop_gradient(task), s, rough)
            if is_stationary
            else quantile.means(task, s, request)
        )
        shares, errors = means.value, means.std_error
    pilot = quantile.pilot._replace(proposer=quantile.proposer(task))
    outcome = _excesses(task, pilot, s, quantile.window, shares, tail, measure.by_risk, request)
    # The part of the tail that is not beyond s counts at the shares.
    missing = stop_gradient(abs(1 - outcome.value[-1] / tail))
    outcome = outcome.select(slice(-1))
    outcome = outcome._replace(std_error=xp.hypot(outcome.std_error, missing * errors))
    outcome = outcome.with_trouble(
        Trouble.FEW_DRAWS, quantile.outcome.trouble == Trouble.FEW_DRAWS.value
    )
    return nan_if_invalid(
        _with_table_errors(task, outcome, quantile.s, stop_gradient(tail), request), level
    )
