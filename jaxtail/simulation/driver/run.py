"""Drawing until there are enough draws, or the error is small enough.

The spread of 16 scrambles is itself about a fifth off, so a run that stopped on it alone would stop
when it happens to look small. A second estimate must be as small, from how far each scramble's mean
moved with the second half of its draws. The first is what is reported.
"""

import math

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.estimates.request import Request
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import SCRAMBLES
from jaxtail.numerics.tracing import Numeric, is_concrete, stop_gradient, xp
from jaxtail.simulation.driver.chunks import AbstractKernel, Moments
from jaxtail.simulation.driver.gradients import differentiable_moments
from jaxtail.simulation.driver.workers import blocks

_FIRST_SOBOL_DRAWS = 2**12
_FIRST_RANDOM_DRAWS = 2**14
_CAP_NANOSECONDS = 2e11

_MOST_CHANGE = 1.0
"""In units of `rtol`. The spread of 16 scrambles is itself a fifth off, so a run that stopped on
that alone would stop when it happens to look small, and its interval would be too short."""


def max_draws(kernel: AbstractKernel) -> int:
    """The most draws that `rtol` may take: a few minutes' worth on one core, at most."""
    return 2 ** min(max(round(math.log2(_CAP_NANOSECONDS / kernel.cost)), 12), 26)


def run(kernel: AbstractKernel, request: Request) -> Outcome:
    """The mean of a kernel's draws: `num_samples` of them, or as many as `rtol` takes."""
    if not is_concrete(kernel, request.seed):
        assert request.num_samples is not None
        moments = differentiable_moments(kernel, request.seed, request.num_samples)
        return outcome_of(kernel, moments, request.num_samples)

    # Kinks skew the means of short scrambles, whose spread then understates the error.
    is_smooth = kernel.quasi_random and not kernel.has_kinks
    first = _FIRST_SOBOL_DRAWS if is_smooth else _FIRST_RANDOM_DRAWS
    target = request.num_samples or min(first, max_draws(kernel))
    needs_half = kernel.quasi_random and not request.num_samples
    done = target // 2 if needs_half else 0
    moments = _extended(None, kernel, request, 0, done) if done else None
    while True:
        before, moments = moments, _extended(moments, kernel, request, done, target)
        done, outcome = target, outcome_of(kernel, moments, target)
        if request.num_samples or outcome.trouble == Trouble.NOT_A_NUMBER:
            return outcome

        watched = outcome.select(slice(kernel.watched))
        sizes = np.maximum(np.abs(watched.value), max(kernel.rtol_floor, TINY))
        error = np.max(watched.std_error / sizes)
        if error <= request.rtol and not outcome.trouble:
            if before is None or not needs_half or done >= max_draws(kernel):
                return outcome
            change = change_since(before, moments)[: kernel.watched]
            if np.max(change / sizes) <= _MOST_CHANGE * request.rtol:
                return outcome
        elif done >= max_draws(kernel) or (error <= 1.01 * RESOLUTION and not outcome.trouble):
            return outcome.with_trouble(Trouble.CAPPED)
        # Sobol points are at their best in powers of two.
        doubles = kernel.quasi_random or outcome.trouble
        growth = 2 if doubles else np.clip(1.05 * min(error / request.rtol, 10) ** 2, 1.1, 16)
        target = min(math.ceil(done * growth), max_draws(kernel))


def _extended(
    moments: Moments | None, kernel: AbstractKernel, request: Request, start: int, stop: int
) -> Moments:
    """Joined by those of the draws from `start` to `stop`."""
    request.progress.expect(stop - start)
    for more in blocks(kernel, request.seed, start, stop):
        request.progress.advance(int(more.draws[0]))
        moments = more if moments is None else moments.joined_by(more)
        if np.isnan(moments.sums[: kernel.watched]).any():
            break
    assert moments is not None
    return moments


# From the moments of some draws to an outcome.

_FEWEST_DRAWS = 25
"""How many draws must share the variance, counted as (Σ d²)² / Σ d⁴ over their deviations d."""


def outcome_of(kernel: AbstractKernel, moments: Moments, count: int) -> Outcome:
    known = xp.asarray(kernel.known)
    value = known + moments.mean
    known, moments = stop_gradient((known, moments))
    deviation = moments.scale * xp.sqrt(moments.squares / (count - 1))
    error = _between_scrambles(moments, count) if kernel.quasi_random else deviation / count**0.5
    # Every scramble may put as many points before a jump, so the error is at least one draw's
    # worth.
    one_draw = 2 * (xp.abs(moments.mean) + deviation) / count
    error = xp.where(kernel.has_jumps, xp.maximum(error, one_draw), error)
    floor = RESOLUTION * xp.abs(known + moments.mean)

    few = moments.squares**2 < _FEWEST_DRAWS * moments.fourths
    trouble = xp.where(few, Trouble.FEW_DRAWS.value, Trouble.NONE.value)
    # The mean's own rounding leaves equal draws a spread of a few units in the last place.
    flat = deviation <= 1e-14 * xp.abs(moments.mean)
    trouble = xp.where(flat, 0 if kernel.may_be_constant else Trouble.NO_SPREAD.value, trouble)
    if kernel.quasi_random:
        trouble = xp.where(xp.abs(moments.mean) + deviation < floor, 0, trouble)
    trouble = xp.where(xp.isinf(known), 0, trouble)
    trouble = xp.where(xp.isnan(value + deviation), Trouble.NOT_A_NUMBER.value, trouble)
    error = xp.where(xp.isinf(known), 0.0, xp.maximum(error, floor))
    return Outcome(value, error, deviation, trouble[: kernel.watched].max(), np.array(count))


def change_since(half: Moments, whole: Moments) -> Numeric:
    """A second estimate of the standard error, whose own error is independent of the first's.

    It is from how far each scramble's mean moved with the second half of its draws.
    """
    unit = np.maximum(whole.scale, TINY)
    before, after = (m.sums / (unit * m.draws / SCRAMBLES)[:, None] for m in (half, whole))
    return unit * np.sqrt(((after - before) ** 2).mean(1) / SCRAMBLES)


def _between_scrambles(moments: Moments, count: int) -> Numeric:
    used = min(count, SCRAMBLES)
    sizes = (count - 1 - np.arange(used)) // SCRAMBLES + 1
    unit = xp.maximum(moments.scale, TINY)
    means = moments.sums[:, :used] / sizes[None].astype(float)
    return unit * xp.sqrt(((means - means[:, :1]) / unit[:, None]).var(1, ddof=1) / used)
