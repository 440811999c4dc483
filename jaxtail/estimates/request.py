"""The arguments that all estimates share."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.progress import Progress
from jaxtail.numerics.arguments import parameter, whole_number
from jaxtail.numerics.points import seed_of
from jaxtail.numerics.tracing import Numeric, is_concrete

DEFAULT_RTOL = 1e-3


class Request(NamedTuple):
    num_samples: int | None
    rtol: float
    seed: Numeric
    progress: Progress
    asks_for_draws: bool = True
    """Whether a key or a number of draws was given."""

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
        asks_for_draws = key is not None or num_samples is not None
        return Request(num_samples, rtol, seed_of(key), Progress(progress, "draws"), asks_for_draws)

    @property
    def wanted(self) -> float:
        """The relative error that the result must reach to count as reliable."""
        return math.inf if self.num_samples else self.rtol

    def preliminary(self, num_samples: int | None, rtol: float) -> "Request":
        """A request on draws of its own, for a run that prepares this one."""
        seed = self.seed ^ np.uint64(0xA5A5A5A5A5A5A5A5)
        return Request(num_samples, rtol, seed, self.progress)
