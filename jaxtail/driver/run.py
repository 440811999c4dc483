"""Drawing until there are enough draws, or the error is small enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.driver.chunks import traced_moments
from jaxtail.driver.kernel import AbstractKernel
from jaxtail.driver.moments import Moments
from jaxtail.driver.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.driver.progress import Progress
from jaxtail.driver.workers import blocks
from jaxtail.numerics.arguments import parameter, whole_number
from jaxtail.numerics.points import seed_of
from jaxtail.numerics.tracing import Numeric, is_concrete

DEFAULT_RTOL = 1e-3

_FIRST_SOBOL_DRAWS = 2**12
_FIRST_RANDOM_DRAWS = 2**14
_CAP_NANOSECONDS = 2e11


class Request(NamedTuple):
    """The arguments that all estimates share, checked."""

    num_samples: int | None
    rtol: float
    seed: Numeric
    progress: Progress

    @staticmethod
    def of(num_samples: Any, rtol: Any, key: Any, progress: Any) -> "Request":
        if num_samples is not None and rtol is not None:
            raise ValueError(
                "Give num_samples or rtol, not both: num_samples fixes the number of draws, and "
                "rtol draws until the relative standard error is that small."
            )
        if not is_concrete(rtol):
            raise TypeError("rtol cannot be traced; under jit, vmap or grad give num_samples.")
        if num_samples is not None:
            num_samples = whole_number("num_samples", num_samples, 2, 2**50)
        hint = "It is a relative error: 1e-3 means 0.1 %."
        rtol = DEFAULT_RTOL if rtol is None else float(parameter("rtol", rtol, 0, 1, hint=hint))
        return Request(num_samples, rtol, seed_of(key), Progress(progress, "draws"))

    @property
    def wanted(self) -> float:
        """The relative error that the result must reach to count as reliable."""
        return math.inf if self.num_samples else self.rtol

    def preliminary(self, num_samples: int | None, rtol: float) -> "Request":
        """A request on draws of its own, for a run that prepares this one."""
        seed = self.seed ^ np.uint64(0xA5A5A5A5A5A5A5A5)
        return Request(num_samples, rtol, seed, self.progress)


def cap(kernel: AbstractKernel) -> int:
    """The most draws that `rtol` may take: a few minutes' worth on one core, at most."""
    return 2 ** min(max(round(math.log2(_CAP_NANOSECONDS / kernel.cost)), 12), 26)


def run(kernel: AbstractKernel, request: Request) -> Outcome:
    if not is_concrete(kernel, request.seed):
        assert request.num_samples is not None
        moments = traced_moments(kernel, request.seed, request.num_samples)
        return Outcome.of(kernel, moments, request.num_samples)

    first = _FIRST_SOBOL_DRAWS if kernel.quasi_random else _FIRST_RANDOM_DRAWS
    parts: list[Moments] = []
    done, target = 0, request.num_samples or min(first, cap(kernel))
    while True:
        request.progress.expect(target - done)
        for moments in blocks(kernel, request.seed, done, target):
            request.progress.advance(int(moments.count[0]))
            if parts:
                moments = Moments.unpack(np.stack([parts[0].pack(), moments.pack()])).merged()
            parts = [moments]
            if np.isnan(moments.sums).any():
                break
        done, outcome = target, Outcome.of(kernel, parts[0], target)
        if request.num_samples or outcome.trouble == Trouble.NOT_A_NUMBER:
            return outcome

        watched = outcome.select(slice(kernel.watched))
        error = np.max(watched.std_error / np.maximum(np.abs(watched.value), 1e-300))
        if error <= request.rtol and not outcome.trouble:
            return outcome
        if done >= cap(kernel) or (error <= 1.01 * RESOLUTION and not outcome.trouble):
            return outcome.with_trouble(Trouble.CAPPED)
        # Sobol points are at their best in powers of two.
        doubles = kernel.quasi_random or outcome.trouble
        growth = 2 if doubles else np.clip(1.05 * min(error / request.rtol, 10) ** 2, 1.1, 16)
        target = min(math.ceil(done * growth), cap(kernel))
