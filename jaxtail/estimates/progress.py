"""A progress bar that appears once a run has lasted about two seconds."""

import time
import warnings
from typing import Any, Self

from jaxtail.numerics.arguments import flag

DELAY = 2.0
_LONGEST_STEP = 0.4


class Progress:
    """`progress=None` shows the bar after `DELAY` seconds, True at once, and False never."""

    def __init__(self, progress: bool | None, unit: str) -> None:
        self._wanted = None if progress is None else flag("progress", progress)
        self._delay = {None: DELAY, True: 0.0, False: float("inf")}[self._wanted]
        self._unit, self._bar = unit, None
        self._done, self._total = 0, 0
        self._elapsed, self._last = 0.0, time.monotonic()

    def counting(self, unit: str) -> "Progress":
        """A new bar with the same setting, for another kind of work."""
        return Progress(self._wanted, unit)

    def expect(self, count: int) -> None:
        """Add to the work that is known to lie ahead."""
        self._total += count

    def advance(self, count: int) -> None:
        self._done += count
        # A long wait for one step is a compilation, which says nothing of the work ahead.
        now = time.monotonic()
        self._elapsed, self._last = self._elapsed + min(now - self._last, _LONGEST_STEP), now
        if self._bar is None and self._elapsed >= self._delay:
            self._bar = self._open()
        elif self._bar is not None:
            self._bar.total = self._total
            self._bar.update(count)

    def _open(self) -> Any:
        # Importing tqdm would cost a short first run more than its draws do.
        with warnings.catch_warnings():
            # In a notebook with no ipywidgets it falls back to a bar of text, which will do.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        is_long = self._total >= 1000
        return tqdm(total=self._total, initial=self._done, unit=self._unit, unit_scale=is_long)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
