"""The arguments that all verbs share: the accuracy wanted, the key, the bar and the level."""

import math
import threading
import time
import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from jaxtail.estimates.outcome import Outcome
from jaxtail.numerics.arguments import flag, parameter, some_reals, whole_number
from jaxtail.numerics.random import seed_of
from jaxtail.numerics.tracing import Numeric, is_concrete, xp

DELAY = 2.0
_LONGEST_STEP = 0.4
_LOCK = threading.Lock()
"""The threads of a fit or a lattice share one bar."""


class Progress:
    """A bar that `progress=None` shows after `DELAY` seconds, True at once, and False never.

    Work whose end is not known is only counted, with no percentage.
    """

    def __init__(self, progress: bool | None, unit: str) -> None:
        self._setting = None if progress is None else flag("progress", progress)
        self._delay = {None: DELAY, True: 0.0, False: float("inf")}[self._setting]
        self._unit, self._bar = unit, None
        self._done, self._total = 0, 0
        self._elapsed, self._last = 0.0, time.monotonic()

    def counting(self, unit: str) -> "Progress":
        """A new bar with the same setting, for another kind of work."""
        return Progress(self._setting, unit)

    def expect(self, count: int) -> None:
        """Add to the work that is known to lie ahead."""
        self._total += count
        self._show(0)

    def advance(self, count: int) -> None:
        self._done += count
        # A long wait for one step is a compilation, which says nothing of the work ahead.
        now = time.monotonic()
        self._elapsed, self._last = self._elapsed + min(now - self._last, _LONGEST_STEP), now
        self._show(count)

    def _show(self, count: int) -> None:
        with _LOCK:
            if self._bar is not None:
                self._bar.total = self._total or None
                self._bar.update(count)
            elif self._elapsed >= self._delay and self._done != self._total:
                self._bar = self._open()

    def _open(self) -> Any:
        # Importing tqdm would cost a short first run more than its draws do.
        with warnings.catch_warnings():
            # In a notebook with no ipywidgets it falls back to a bar of text, which will do.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        is_short = max(self._total, self._done) < 1000
        return tqdm(
            total=self._total or None, initial=self._done, unit=self._unit, unit_scale=not is_short
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


DEFAULT_RTOL = 1e-3


class Request(NamedTuple):
    """A verb's `num_samples`, `rtol`, `key` and `progress`, checked."""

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
    def required_rtol(self) -> float:
        """What the result must reach to count as reliable: anything, if `num_samples` was given."""
        return math.inf if self.num_samples else self.rtol

    def preliminary(self, num_samples: int | None, rtol: float) -> "Request":
        """A request on draws of its own, for a run that prepares this one."""
        seed = self.seed ^ np.uint64(0xA5A5A5A5A5A5A5A5)
        return Request(num_samples, rtol, seed, self.progress)


# The level of a risk measure.

_LOWEST_LEVEL = 1e-9


def checked_levels(level: Any) -> Numeric:
    levels = some_reals("level", level)
    wrong = levels[~_is_valid(levels)] if is_concrete(levels) else ()
    for value in wrong:
        if 0 < value < 1:
            raise ValueError(
                f"level = {value:.12g} is too close to 0. The lowest that can be computed is "
                f"{_LOWEST_LEVEL:g}."
            )
        hint = "It is a probability, such as 0.995; beyond 1 - 1e-16 use tail_probability."
        if 1 < value < 100:
            hint = f"For {value:.12g} % write {value / 100:.12g}."
        raise ValueError(f"level must lie strictly between 0 and 1, but got {value:.12g}. {hint}")
    return levels


def tail_beyond(level: Numeric) -> Numeric:
    """1 - level, with a stand-in for a traced level that is out of range."""
    return xp.where(_is_valid(level), 1 - level, 0.5)


def with_ties(tail: Numeric) -> Numeric:
    """The most that a probability may be and still count as the tail, as 1/12 is 1 - 11/12."""
    return tail * (1 + 1e-12) + xp.minimum(1.2e-16, 1e-3 * tail)


def nan_if_invalid(outcome: Outcome, level: Numeric) -> Outcome:
    return outcome.nan_unless(_is_valid(level))


def _is_valid(level: Numeric) -> Numeric:
    return (level >= _LOWEST_LEVEL) & (level < 1)
