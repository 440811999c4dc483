"""A quantile and its error bar, from estimates of P(S > s) near it.

A Newton step and its error bar take the density of S to be constant nearby, which it is not at a
kink, a zero or a gap. What holds for any law is to invert the probability's confidence interval, as
in Woodruff's method. That gives the *band*: the thresholds whose estimated probability is within a
few standard errors of the one that is sought. Newton's step stands only if it agrees with the band.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION, Outcome
from jaxtail.estimates.request import Request, with_ties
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
from jaxtail.portfolio.thresholds import RangeCheck
from jaxtail.simulation.driver.run import cap, run
from jaxtail.simulation.host import range_check_at
from jaxtail.simulation.maximum import above_least
from jaxtail.simulation.measures.kernels import LocalKernel, has_rows
from jaxtail.simulation.model import Model
from jaxtail.simulation.preparation import piloted

THIN_DRAWS = 2**14
"""Where S has little density, draws start at this many and grow fourfold."""

_NEAREST = 1e-12
"""A quantile above the least value of S is sought no nearer to it than this share of its bound."""


class Target(NamedTuple):
    """The probability that is sought, and what the marginals alone say of its threshold."""

    model: Model
    tail: Numeric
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
            range_check_at(model, target.threshold(target.low)).check_level(target.tail)
        return target

    def scale(self, s: Numeric) -> Numeric:
        """What `rtol` is a share of, for an amount like s."""
        return xp.maximum(xp.abs(s), self.model.least_size())

    def threshold(self, log_shifted_s: Numeric) -> Numeric:
        return self.model.support()[0] + xp.exp(log_shifted_s)


class LocalEstimate(NamedTuple):
    """P(S > s) and its slope near one threshold, from a run of a `LocalKernel`."""

    kernel: LocalKernel
    outcome: Outcome
    range_check: RangeCheck
    request: Request
    """One that repeats the same draws."""

    @staticmethod
    def at(
        model: Model, s: Numeric, width: Numeric, request: Request, by_risk: bool
    ) -> "LocalEstimate":
        if model.risks.has_atoms:
            # The quantile may be the greatest value of S, beyond which no pilot could adapt.
            least, greatest = stop_gradient(model.support())
            s = xp.minimum(s, least + (1 - RESOLUTION) * (greatest - least))
        window = LocalKernel.window(model, s, s - model.support()[0], width)
        rows = has_rows(window, by_risk)
        kernel, range_check = piloted(
            model,
            LocalKernel.middle(window),
            request.seed,
            lambda proposal: LocalKernel.on(window, proposal, width, rows),
        )
        outcome = run(kernel, request)
        count = request.num_samples or int(outcome.num_samples)
        return LocalEstimate(kernel, outcome, range_check, request._replace(num_samples=count))

    @property
    def probability(self) -> Numeric:
        return self.outcome.value[LocalKernel.TAIL]

    def shares(self, s: Numeric) -> Numeric:
        """E[X_i | S = s] by row, if the kernel gives them; in any case they sum to s."""
        shares = self.outcome.value[LocalKernel.SHARES]
        if not self.kernel.has_rows:
            shares = np.ones(self.kernel.rows)
        # Within a gap no draw has a share to give, and any shares serve.
        shares = xp.where(shares.sum() > 0, shares, 1.0)
        origins = self.kernel.problem.model.origins()
        return origins + (s - origins.sum()) * shares / shares.sum()

    @property
    def noise(self) -> Numeric:
        """The error of that probability, from the draws or from the tables."""
        sampled = stop_gradient(self.outcome.std_error[LocalKernel.TAIL])
        tabulated = self.range_check.error_bounds.error(self.probability)
        return xp.maximum(sampled, tabulated)


class Quantile(NamedTuple):
    """An estimate of the value at risk."""

    s: Numeric
    error: Numeric
    noise: Numeric
    """The error of the probability that it rests on."""
    is_regular: Numeric
    """Whether the density of S is about constant over its error bar."""
    is_on_atom: Numeric
    """Whether its band has closed on one of the atoms that the risks give to S."""
    size: Numeric
    """s, measured from `Book.origins`."""

    def misplaced(self, tail: Numeric, by_risk: bool) -> Numeric:
        """The error that s leaves in a shortfall, or in each risk's part of it.

        The mass between s and the value at risk counts at s, and is split as the shares at s are.
        """
        error = 2 * self.noise / tail * (self.size if by_risk else 2 * self.error)
        return xp.where(self.is_regular | self.is_on_atom, 0.0, error)

    def second_order(self, tail: Numeric) -> Numeric:
        """The error that even a regular s leaves in a shortfall, as a share of `size`."""
        return xp.where(self.is_regular, self.noise / tail * self.error / self.size, 0.0)


def checked_quantile(
    target: Target,
    local: LocalEstimate,
    newton: Numeric,
    density: Numeric,
    noise: Numeric,
    may_be_regular: Numeric | bool,
) -> Quantile:
    """Newton's threshold and error if the same draws bear them out, and else the band's."""
    kernel, request = stop_gradient(local.kernel), local.request
    least = target.model.support()[0]

    def tails(log_shifted_s: Numeric, width: Numeric) -> Numeric:
        s, shifted_s = (target.threshold(log_shifted_s), xp.exp(log_shifted_s))
        window = LocalKernel.window(target.model, s, shifted_s, width)
        moved = dataclasses.replace(kernel, problem=window, width=xp.asarray(width))
        return run(moved, request).value[LocalKernel.TAILS]

    # Comonotone and bounded risks can put the quantile on a bound itself.
    limits = target.low - target.width, target.high + target.width
    shifted_s = xp.clip(newton - least, *map(xp.exp, limits))
    noise = xp.maximum(noise, RESOLUTION * target.tail / 2)
    error = noise / density
    is_plausible = may_be_regular & (shifted_s == newton - least) & (error < 0.1 * shifted_s)
    guess = Guess(xp.log(shifted_s), xp.minimum(error / shifted_s, 0.1), is_plausible)
    band = find_band(tails, target.tail, noise, guess, limits, (target, kernel, request.seed))
    low, high = target.threshold(band.low), target.threshold(band.high)
    is_regular = band.agrees
    middle = (low + high) / 2
    s = xp.where(is_regular | (xp.abs(newton - middle) < (high - low) / 8), newton, middle)
    # A band with no width is an atom of S, and the level is reached only on its far side.
    is_closed = ~is_regular & (band.high - band.low < RESOLUTION)
    s = xp.where(is_closed, high, s)
    # Two standard errors then span the whole band, whatever the law does within it.
    error = xp.where(is_regular, error, xp.maximum(s - low, high - s) / 2)
    is_on_atom = is_closed & target.model.risks.sum_has_atoms
    size = s - target.model.origins().sum()
    return Quantile(s, xp.maximum(error, 1e-12 * size), noise, is_regular, is_on_atom, size)


def narrowed(
    target: Target,
    local: LocalEstimate,
    quantile: Quantile,
    relative_error: Callable[[Quantile], Numeric],
    rtol: float,
) -> tuple[LocalEstimate, Quantile]:
    """Draw more until the error meets `rtol`, or stops shrinking, as it does across a gap."""
    count, shrinks = int(local.outcome.num_samples), True
    # A band takes several runs, and a jump in a risk makes each root slow to find.
    most = cap(local.kernel) / 32
    while relative_error(quantile) > rtol and shrinks and count < most:
        count, before = max(4 * count, THIN_DRAWS), quantile
        draws = local.request._replace(num_samples=count)
        local = LocalEstimate.at(target.model, before.s, target.width, draws, local.kernel.has_rows)
        density = before.noise / before.error
        quantile = checked_quantile(target, local, before.s, density, local.noise, False)
        shrinks = relative_error(quantile) < 0.9 * relative_error(before)
    return local, quantile


@tolerating_nan()
def _bracket(book: Book, tail: Numeric, n: int) -> Numeric:
    """For the log of the shifted threshold: bounds under any copula, a start, and a small step."""
    cum_hazard = -xp.log(tail)
    nearby = xp.logaddexp(0.0, xp.log(xp.expm1(cum_hazard)) + 0.005)
    # The bounds take the outer side of a gap in a risk's support that lies just at their level.
    below, above = cum_hazard * (1 - 1e-9), (cum_hazard + np.log(n)) * (1 + 1e-9)
    cum_hazards = xp.stack([below, above, cum_hazard, nearby])
    shifted_loss = book.risks.shifted_loss(xp.broadcast_to(cum_hazards, (book.size, 4)))
    _, high, together, further = xp.log(book.total(shifted_loss)[0])
    low, width = xp.log(shifted_loss[:, 0].max()), xp.maximum(further - together, 1e-12)
    if book.risks.has_atoms or book.risks.has_gaps:
        # Comonotone risks may all be at 0, on other atoms, or about to jump.
        low = xp.where(low > -np.inf, low, high + np.log(_NEAREST))
        width = xp.where(width > 1e-4, xp.minimum(width, 1e-2), 1e-4)
        together = xp.where(together > -np.inf, together, high - 1)
    return xp.stack([low, high, together, width])


def is_least(model: Model, tail: Numeric) -> tuple[Numeric, Numeric]:
    """Whether the least value of S reaches the level, and a tail for which it does not."""
    if not model.risks.sum_has_atoms:
        return np.array(False), tail
    may_be = xp.exp(-to_host(model.risks.at_lower).min()) <= with_ties(tail)
    if is_concrete(may_be) and not may_be:
        return may_be, tail
    above = to_host(above_least(stop_gradient(model.without_host())))
    reaches = above <= with_ties(tail)
    return reaches, xp.where(reaches, above / 2, tail)


# The search for the band.

_ERRORS = 4.0
"""The band's half-width, in standard errors of the probability."""
_FIRST_REACH = 5.0
"""For Newton's step to stand, the band must hold it, and lie within this many of its errors."""
_TOLERANCE = 0.06
_NARROWEST = 1e-9
_MOST_STEPS = 60


TailsAbout = Callable[[Numeric, Numeric], Numeric]
"""Given u and h, P(S > s) on the same draws at the log shifted thresholds u - h, u and u + h."""


class Guess(NamedTuple):
    """The log of the shifted threshold by Newton's step."""

    value: Numeric
    error: Numeric
    may_stand: Numeric
    """False if it is only a place to start."""


class Band(NamedTuple):
    """Its ends are logs of the shifted threshold."""

    low: Numeric
    high: Numeric
    agrees: Numeric
    """Whether Newton's step and error bar stand."""


class _Search(NamedTuple):
    """Two bisections at once: one for each end of the band."""

    steps: Numeric
    low: Numeric
    not_low: Numeric
    not_high: Numeric
    high: Numeric
    probes: Numeric
    is_done: Numeric


def find_band(
    tails: TailsAbout,
    tail: Numeric,
    noise: Numeric,
    guess: Guess,
    limits: tuple[Numeric, Numeric],
    inputs: Any,
) -> Band:
    """The band about the threshold at which the probability is `tail`.

    Args:
        tails: the estimates.
        tail: the probability that is sought.
        noise: their standard error.
        guess: where the band is thought to be.
        limits: logs of the shifted threshold between which the quantile is known to lie.
        inputs: what else `tails` depends on.
    """
    reach = xp.maximum(_FIRST_REACH * guess.error, _NARROWEST)

    def step(search: _Search) -> _Search:
        middle = search.probes.mean()
        half = xp.maximum(xp.abs(search.probes[1] - middle), 1e-3 * _NARROWEST)
        at = middle + half * xp.array([-1.0, 0.0, 1.0])
        miss = tails(middle, half) - tail
        is_low, is_high = miss > _ERRORS * noise, miss < -_ERRORS * noise
        low = xp.where(is_low, at, search.low).max()
        high = xp.where(is_high, at, search.high).min()
        not_low = xp.minimum(search.not_low, xp.where(is_low, search.not_low, at).min())
        not_high = xp.maximum(search.not_high, xp.where(is_high, search.not_high, at).max())
        unknown = (not_low - low) + (high - not_high)
        is_done = (unknown <= _TOLERANCE * (high - low)) | (high - low < _NARROWEST)
        is_borne_out = is_low[0] & ~is_low[1] & ~is_high[1] & is_high[2]
        is_done |= (search.steps == 0) & guess.may_stand & is_borne_out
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
    return Band(end.low, end.high, guess.may_stand & (sides.min() > 0.001) & (sides.max() <= 1.001))
