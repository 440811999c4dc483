"""What a peer is, and what it reports."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from .cases import Case

RTOL = 1e-3


@dataclass(frozen=True)
class Timing:
    """Warm seconds to a relative error of `RTOL`: one standard error, for a random method."""

    seconds: float
    note: str = ""


@dataclass(frozen=True)
class Peer:
    """`run(case, time_limit)` gives None where the peer does not apply.

    The limit is in seconds and leaves out imports. A missing package raises ImportError.
    """

    name: str
    run: Callable[[Case, float], Timing | None]


def no_answer(why):
    return Timing(math.inf, note=why)


def has_arrived(estimate, std_error, truth):
    """A random method's own error bar stands, unless its true error contradicts it."""
    return 0 < std_error <= RTOL * estimate and abs(estimate - truth) < 4 * std_error


def time_of_draws(chunks, truth, time_limit):
    """Average the chunks of unbiased values until they arrive or time is up."""
    next(chunks)
    count = total = squares = 0
    start = time.perf_counter()
    for values in chunks:
        count += values.size
        total += values.sum()
        squares += values @ values
        mean = total / count
        std_error = math.sqrt(max(squares / count - mean**2, 0) / count)
        elapsed = time.perf_counter() - start
        if has_arrived(mean, std_error, truth):
            return Timing(elapsed)
        if elapsed >= time_limit:
            return no_answer(f"{100 * abs(mean / truth - 1):.2g} % off at the time limit")
