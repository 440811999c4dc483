"""A quantile and its error bar, from estimates of P(S > s) near it.

A Newton step and its error bar take the density of S to be constant nearby, which it is not at a
kink, a zero or a gap. What holds for any law is to invert the probability's confidence interval
(Woodruff, 1952): take the thresholds whose estimated probability is within a few standard errors of
the one that is sought. Newton's step is accepted only if it agrees with that interval.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION, Outcome
from jaxtail.estimates.request import Request, with_ties
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.roots import repeat_while
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.thresholds import PrecisionCheck
from jaxtail.simulation.driver.run import max_draws, run
from jaxtail.simulation.host import precision_at
from jaxtail.simulation.maximum import above_least
from jaxtail.simulation.measures.kernels import WindowKernel, has_risk_outputs
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.model import EllipticalModel, Model
from jaxtail.simulation.preparation import adapted_kernel, prepare

LOW_DENSITY_DRAWS = 2**14
"""Where S has little density, draws start at this many and grow fourfold."""

_NEAREST = 1e-12
"""A quantile above the least value of S is sought no nearer to it than this share of its bound."""


class Target(NamedTuple):
    """The probability that is sought, and what the marginals alone say of its threshold."""

    model: Model
    tail: Numeric
    origin: Numeric
    """What a threshold is shifted by: the least sum, or with none, a point below the quantile."""
    low: Numeric
    high: Numeric
    """Bounds on the log of the shifted threshold, under any copula."""
    start: Numeric
    width: Numeric
    """A small step in the log of the shifted threshold."""

    @staticmethod
    def of(model: Model, tail: Numeric) -> "Target":
        model, tail = stop_gradient((model, tail))
        tail = to_host(tail)
        book = model.host.book if model.host and is_concrete(tail) else model
        target = Target(model, tail, *_bracket(book, tail, model.size))
        if is_concrete(target) and target.tail < model.errors_in().floor:
            precision_at(model, target.threshold(target.low)).check_level(target.tail)
        return target

    def scale(self, s: Numeric) -> Numeric:
        """What `rtol` is a share of, for an amount like s."""
        return xp.maximum(xp.abs(s), self.model.rtol_floor())

    def threshold(self, log_shifted_s: Numeric) -> Numeric:
        return self.origin + xp.exp(log_shifted_s)


class WindowEstimate(NamedTuple):
    """P(S > s) and its slope near one threshold, from a run of a `WindowKernel`."""

    kernel: WindowKernel
    outcome: Outcome
    precision: PrecisionCheck
    request: Request
    """One that repeats the same draws."""

    @staticmethod
    def at(
        model: Model, s: Numeric, target: Target, request: Request, by_risk: bool
    ) -> "WindowEstimate":
        """`model` is the target's, with any gradient."""
        minimum, width = target.origin, target.width
        if model.risks.has_atoms:
            # The quantile may be the greatest value of S, beyond which no pilot could adapt.
            greatest = stop_gradient(model.support()[1])
            s = xp.minimum(s, minimum + (1 - RESOLUTION) * (greatest - minimum))
        window = WindowKernel.window(model, s, s - minimum, width)
        rows = has_risk_outputs(window, by_risk)
        kernel, precision = adapted_kernel(
            model,
            WindowKernel.middle(window),
            request.seed,
            lambda proposal: WindowKernel.on(window, proposal, width, rows),
        )
        outcome = run(kernel, request)
        count = request.num_samples or int(outcome.num_samples)
        return WindowEstimate(kernel, outcome, precision, request._replace(num_samples=count))

    @property
    def probability(self) -> Numeric:
        return self.outcome.value[WindowKernel.TAIL]

    def shares(self, s: Numeric) -> Numeric:
        """E[X_i | S = s] by row, if the kernel gives them; in any case they sum to s."""
        shares = self.outcome.value[WindowKernel.SHARES]
        if not self.kernel.has_risk_outputs:
            shares = np.ones(self.kernel.rows)
        model = self.kernel.problem.model
        origins = model.origins()
        if model.risks.is_two_sided and self.kernel.has_risk_outputs:
            shares = origins + shares / (self.outcome.value[WindowKernel.RATE] + TINY)
            return shares + (s - shares.sum()) / len(shares)
        # Within a gap no draw has a share to give, and any shares serve.
        shares = xp.where(shares.sum() > 0, shares, 1.0)
        return origins + (s - origins.sum()) * shares / shares.sum()

    @property
    def tail_error(self) -> Numeric:
        """The error of that probability, from the draws or from the tables."""
        sampled = stop_gradient(self.outcome.std_error[WindowKernel.TAIL])
        tabulated = self.precision.error_bounds.error(self.probability)
        return xp.maximum(sampled, tabulated)


class Quantile(NamedTuple):
    """An estimate of the value at risk."""

    s: Numeric
    error: Numeric
    tail_error: Numeric
    """The error of the probability that it rests on."""
    is_regular: Numeric
    """Whether the density of S is about constant over its error bar."""
    is_on_atom: Numeric
    """Whether its interval has shrunk to one of the atoms that the risks give to S."""
    magnitude: Numeric
    """s, measured from `Book.origins`."""

    def misplaced(self, tail: Numeric, by_risk: bool) -> Numeric:
        """The error that s leaves in a shortfall, or in each risk's part of it.

        The mass between s and the value at risk counts at s, and is split as the shares at s are.
        """
        error = 2 * self.tail_error / tail * (self.magnitude if by_risk else 2 * self.error)
        return xp.where(self.is_regular | self.is_on_atom, 0.0, error)

    def second_order(self, tail: Numeric) -> Numeric:
        """The error that even a regular s leaves in a shortfall, as a share of `magnitude`."""
        return xp.where(self.is_regular, self.tail_error / tail * self.error / self.magnitude, 0.0)


def checked_quantile(
    target: Target,
    estimate: WindowEstimate,
    newton: Numeric,
    density: Numeric,
    tail_error: Numeric,
    may_be_regular: Numeric | bool,
) -> Quantile:
    """Newton's threshold and error if the same draws confirm them, and else Woodruff's."""
    kernel, request = stop_gradient(estimate.kernel), estimate.request
    minimum = target.origin

    def survival(log_shifted_s: Numeric, width: Numeric) -> Numeric:
        s, shifted_s = (target.threshold(log_shifted_s), xp.exp(log_shifted_s))
        window = WindowKernel.window(target.model, s, shifted_s, width)
        moved = dataclasses.replace(kernel, problem=window, width=xp.asarray(width))
        return run(moved, request).value[WindowKernel.TAILS]

    # Comonotone and bounded risks can put the quantile on a bound itself.
    limits = target.low - target.width, target.high + target.width
    if target.model.risks.sum_has_atoms:
        greatest = target.model.above_ties(target.model.support()[1])
        limits = limits[0], xp.minimum(limits[1], xp.log(greatest - minimum))
    shifted_s = xp.clip(newton - minimum, *map(xp.exp, limits))
    tail_error = xp.maximum(tail_error, RESOLUTION * target.tail / 2)
    error = tail_error / density
    is_plausible = may_be_regular & (shifted_s == newton - minimum) & (error < 0.1 * shifted_s)
    guess = Guess(xp.log(shifted_s), xp.minimum(error / shifted_s, 0.1), is_plausible)
    interval = woodruff_interval(
        survival, target.tail, tail_error, guess, limits, (target, kernel, request.seed)
    )
    low, high = target.threshold(interval.low), target.threshold(interval.high)
    is_regular = interval.accepts_newton
    middle = (low + high) / 2
    s = xp.where(is_regular | (xp.abs(newton - middle) < (high - low) / 8), newton, middle)
    # An interval with no width is an atom of S, and the level is reached only on its far side.
    has_no_width = ~is_regular & (interval.high - interval.low < RESOLUTION)
    s = xp.where(has_no_width, high, s)
    # s ± 2 error then covers the whole interval, whatever the law does within it.
    error = xp.where(is_regular, error, xp.maximum(s - low, high - s) / 2)
    is_on_atom = has_no_width & target.model.risks.sum_has_atoms
    magnitude = s - xp.minimum(target.model.origins().sum(), minimum)
    return Quantile(
        s, xp.maximum(error, 1e-12 * magnitude), tail_error, is_regular, is_on_atom, magnitude
    )


def narrowed(
    target: Target,
    estimate: WindowEstimate,
    quantile: Quantile,
    relative_error: Callable[[Quantile], Numeric],
    rtol: float,
) -> tuple[WindowEstimate, Quantile]:
    """Draw more until the error meets `rtol`, or stops shrinking, as it does across a gap."""
    count, shrinks = int(estimate.outcome.num_samples), True
    # An interval takes several runs, and a jump in a risk makes each root slow to find.
    most = max_draws(estimate.kernel) / 32
    while relative_error(quantile) > rtol and shrinks and count < most:
        count, before = max(4 * count, LOW_DENSITY_DRAWS), quantile
        larger_request = estimate.request._replace(num_samples=count)
        estimate = WindowEstimate.at(
            target.model, before.s, target, larger_request, estimate.kernel.has_risk_outputs
        )
        density = before.tail_error / before.error
        quantile = checked_quantile(target, estimate, before.s, density, estimate.tail_error, False)
        shrinks = relative_error(quantile) < 0.9 * relative_error(before)
    return estimate, quantile


@tolerating_nan()
def _bracket(book: Book, tail: Numeric, n: int) -> Numeric:
    """The fields of a `Target` from `origin` on."""
    cum_hazard = -xp.log(tail)
    nearby = xp.logaddexp(0.0, xp.log(xp.expm1(cum_hazard)) + 0.005)
    # The bounds take the outer side of a gap in a risk's support that lies just at their level.
    below, above = cum_hazard * (1 - 1e-9), (cum_hazard + np.log(n)) * (1 + 1e-9)
    cum_hazards = xp.stack([below, above, cum_hazard, nearby])
    shifted_loss = book.risks.shifted_loss(xp.broadcast_to(cum_hazards, (book.size, 4)))
    offset, least = 0.0, shifted_loss[:, 0].max()
    if book.risks.is_two_sided:
        # S is below the sum of the risks' p-quantiles with a probability of at most n p.
        cum_hazards = -xp.log1p((tail - 1) / np.array([2.0 * n, n]))
        lowest = book.risks.shifted_loss(xp.broadcast_to(cum_hazards, (book.size, 2)))
        offset, least = book.total(lowest)[0]
    _, high, together, further = xp.log(book.total(shifted_loss)[0] - offset)
    low, width = xp.log(least - offset), xp.maximum(further - together, 1e-12)
    if book.risks.has_atoms or book.risks.has_gaps:
        # Comonotone risks may all be at 0, on other atoms, or about to jump.
        low = xp.where(low > -np.inf, low, high + np.log(_NEAREST))
        width = xp.where(width > 1e-4, xp.minimum(width, 1e-2), 1e-4)
        together = xp.where(together > -np.inf, together, high - 1)
    return xp.stack([book.start() + offset, low, high, together, width])


def reaches_minimum(model: Model, tail: Numeric, request: Request) -> tuple[Numeric, Numeric]:
    """Whether the quantile is the least value of S; and `tail`, or a stand-in for it if so."""
    if not model.risks.sum_has_atoms:
        return np.array(False), tail
    may_be = xp.exp(-to_host(model.risks.at_lower).min()) <= with_ties(tail)
    if is_concrete(may_be) and not may_be:
        return may_be, tail
    model, error = stop_gradient(model), 0.0
    if isinstance(model, EllipticalModel):
        # It has no formula. A level that is too close to tell is left to the search.
        kernel, _ = prepare(TiltedRadial(), model, model.above_ties(model.start()), request.seed)
        outcome = run(kernel, request.preliminary(LOW_DENSITY_DRAWS, request.rtol))
        above, error = outcome.value[0], outcome.std_error[0]
    else:
        above = to_host(above_least(model.without_host()))
    reaches = above + _Z * error <= with_ties(tail)
    return reaches, xp.where(reaches, above / 2, tail)


# The search for Woodruff's interval.

_Z = 4.0
"""The interval's half-width, in standard errors of the probability."""
_FIRST_REACH = 5.0
"""Newton's step is accepted if the interval holds it, and lies within this many of its errors.
Against `_Z`, that lets the density be a fifth too high."""
_TOLERANCE = 0.06
_NARROWEST = 1e-9
_MOST_STEPS = 60


SurvivalAbout = Callable[[Numeric, Numeric], Numeric]
"""Given u and h, P(S > s) on the same draws at the log shifted thresholds u - h, u and u + h."""


class Guess(NamedTuple):
    """The log of the shifted threshold by Newton's step."""

    value: Numeric
    error: Numeric
    may_accept: Numeric
    """False if it is only a place to start."""


class WoodruffInterval(NamedTuple):
    """Its ends are logs of the shifted threshold."""

    low: Numeric
    high: Numeric
    accepts_newton: Numeric
    """Whether Newton's step and its error bar are accepted."""


class _Search(NamedTuple):
    """Two bisections at once: one for each end of the interval."""

    steps: Numeric
    low: Numeric
    not_low: Numeric
    not_high: Numeric
    high: Numeric
    probes: Numeric
    is_done: Numeric


def woodruff_interval(
    survival: SurvivalAbout,
    tail: Numeric,
    tail_error: Numeric,
    guess: Guess,
    limits: tuple[Numeric, Numeric],
    inputs: Any,
) -> WoodruffInterval:
    """The interval about the threshold at which the probability is `tail`.

    Args:
        survival: the estimates of P(S > s).
        tail: the probability that is sought.
        tail_error: their standard error.
        guess: where the interval is thought to be.
        limits: logs of the shifted threshold between which the quantile is known to lie.
        inputs: what else `survival` depends on.
    """
    reach = xp.maximum(_FIRST_REACH * guess.error, _NARROWEST)

    def step(search: _Search) -> _Search:
        middle = search.probes.mean()
        half = xp.maximum(xp.abs(search.probes[1] - middle), 1e-3 * _NARROWEST)
        at = middle + half * xp.array([-1.0, 0.0, 1.0])
        residual = survival(middle, half) - tail
        is_low, is_high = residual > _Z * tail_error, residual < -_Z * tail_error
        low = xp.where(is_low, at, search.low).max()
        high = xp.where(is_high, at, search.high).min()
        not_low = xp.minimum(search.not_low, xp.where(is_low, search.not_low, at).min())
        not_high = xp.maximum(search.not_high, xp.where(is_high, search.not_high, at).max())
        unknown = (not_low - low) + (high - not_high)
        is_done = (unknown <= _TOLERANCE * (high - low)) | (high - low < _NARROWEST)
        is_confirmed = is_low[0] & ~is_low[1] & ~is_high[1] & is_high[2]
        is_done |= (search.steps == 0) & guess.may_accept & is_confirmed
        # The ends are seldom far from the guess, so the probes move outward before they bisect.
        stride = reach * 4.0**search.steps
        below = xp.maximum((low + not_low) / 2, not_low - stride)
        above = xp.minimum((high + not_high) / 2, not_high + stride)
        probes = xp.stack([below, above])
        return _Search(search.steps + 1, low, not_low, not_high, high, probes, is_done)

    low, high = limits
    probes = xp.clip(guess.value + reach * xp.array([-1.0, 1.0]), low, high)
    start = _Search(xp.zeros(()), low, high, low, high, probes, xp.zeros((), bool))
    end = repeat_while(
        lambda search: ~search.is_done & (search.steps < _MOST_STEPS), step, start, inputs
    )
    sides = xp.stack([guess.value - end.low, end.high - guess.value]) / reach
    return WoodruffInterval(
        end.low, end.high, guess.may_accept & (sides.min() > 0.001) & (sides.max() <= 1.001)
    )
