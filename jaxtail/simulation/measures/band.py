"""Checking a quantile against the probability.

A Newton step and its error bar take the density of S to be constant nearby, which it is not at a
kink, a zero or a gap. What holds for any law is the band: the thresholds whose estimated
probability is within a few standard errors of the one that is sought.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtail.numerics.roots import repeat_while
from jaxtail.numerics.tracing import Numeric, xp

_ERRORS = 4.0
"""The band's half-width, in standard errors of the probability."""

_FIRST_REACH = 5.0
"""For Newton's step to stand, the band must hold it, and lie within this many of its errors."""

_TOLERANCE = 0.06
_NARROWEST = 1e-9
_MOST_STEPS = 60

Tails = Callable[[Numeric, Numeric], Numeric]
"""Given u and h, P(S > s) where the log of the budget is u - h, u and u + h, on the same draws."""


class Guess(NamedTuple):
    """The log of the budget by Newton's step."""

    value: Numeric
    error: Numeric
    may_stand: Numeric
    """False if it is only a place to start."""


class Band(NamedTuple):
    """Its ends are logs of the budget."""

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
    tails: Tails,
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
        limits: logs of the budget between which the quantile is known to lie.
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
