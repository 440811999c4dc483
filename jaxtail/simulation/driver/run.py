"""Drawing until there are enough draws, or the error is small enough."""

import math

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import is_concrete
from jaxtail.simulation.driver.gradients import differentiable_moments
from jaxtail.simulation.driver.kernel import AbstractKernel
from jaxtail.simulation.driver.moments import Moments
from jaxtail.simulation.driver.verdict import change_since, outcome_of
from jaxtail.simulation.driver.workers import blocks

_FIRST_SOBOL_DRAWS = 2**12
_FIRST_RANDOM_DRAWS = 2**14
_CAP_NANOSECONDS = 2e11

_MOST_CHANGE = 1.0
"""In units of `rtol`. The spread of 16 scrambles is itself a fifth off, so a run that stopped on
that alone would stop when it happens to look small, and its interval would be too short."""


def cap(kernel: AbstractKernel) -> int:
    """The most draws that `rtol` may take: a few minutes' worth on one core, at most."""
    return 2 ** min(max(round(math.log2(_CAP_NANOSECONDS / kernel.cost)), 12), 26)


def run(kernel: AbstractKernel, request: Request) -> Outcome:
    if not is_concrete(kernel, request.seed):
        assert request.num_samples is not None
        moments = differentiable_moments(kernel, request.seed, request.num_samples)
        return outcome_of(kernel, moments, request.num_samples)

    # Kinks skew the means of short scrambles, whose spread then understates the error.
    is_smooth = kernel.quasi_random and not kernel.has_kinks
    first = _FIRST_SOBOL_DRAWS if is_smooth else _FIRST_RANDOM_DRAWS
    target = request.num_samples or min(first, cap(kernel))
    needs_half = kernel.quasi_random and not request.num_samples
    done = target // 2 if needs_half else 0
    moments = _extended(None, kernel, request, 0, done) if done else None
    while True:
        before, moments = moments, _extended(moments, kernel, request, done, target)
        done, outcome = target, outcome_of(kernel, moments, target)
        if request.num_samples or outcome.trouble == Trouble.NOT_A_NUMBER:
            return outcome

        watched = outcome.select(slice(kernel.watched))
        sizes = np.maximum(np.abs(watched.value), max(kernel.least_size, 1e-300))
        error = np.max(watched.std_error / sizes)
        if error <= request.rtol and not outcome.trouble:
            if before is None or not needs_half or done >= cap(kernel):
                return outcome
            change = change_since(before, moments)[: kernel.watched]
            if np.max(change / sizes) <= _MOST_CHANGE * request.rtol:
                return outcome
        elif done >= cap(kernel) or (error <= 1.01 * RESOLUTION and not outcome.trouble):
            return outcome.with_trouble(Trouble.CAPPED)
        # Sobol points are at their best in powers of two.
        doubles = kernel.quasi_random or outcome.trouble
        growth = 2 if doubles else np.clip(1.05 * min(error / request.rtol, 10) ** 2, 1.1, 16)
        target = min(math.ceil(done * growth), cap(kernel))


def _extended(
    moments: Moments | None, kernel: AbstractKernel, request: Request, start: int, stop: int
) -> Moments:
    """Joined by those of the draws from `start` to `stop`."""
    request.progress.expect(stop - start)
    for more in blocks(kernel, request.seed, start, stop):
        request.progress.advance(int(more.draws[0]))
        moments = more if moments is None else moments.joined_by(more)
        if np.isnan(moments.sums).any():
            break
    assert moments is not None
    return moments
