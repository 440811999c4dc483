"""A catastrophe model's event loss table: the wait and the memory, from its columns to capital."""

import statistics

from .start_up import NO_CACHE, one_start
from .timing import in_new_process

# Losses from 1e2 to 1e10, of which the larger are rarer. Most beta laws have a first shape below 1,
# and about one in ten a second shape below 1 too.
CAPITAL = """
import numpy as np, jaxtail as jt
random = np.random.default_rng(0)
mean = 10 ** random.uniform(2, 10, {events})
rate = 10 ** random.uniform(-3, 0, {events}) * mean**-0.4
exposure = mean * 10 ** random.uniform(0.3, 4, {events})
std = np.minimum(mean * random.uniform(0.3, 4, {events}), 0.9 * np.sqrt(mean * (exposure - mean)))
storm = jt.event_table(5 * rate / rate.sum(), mean, std, exposure)
capital = jt.value_at_risk(storm, 0.995)
assert capital.reliable
print(float(capital.relative_error))
"""


def run():
    for events, most_starts, most_memory in (1000, "", ""), (100_000, "<= 8 starts", "< 1.5 GB"):
        code = NO_CACHE + CAPITAL.format(events=events)
        rounds = [(one_start(), *in_new_process(code)) for _ in range(3)]
        start, seconds, megabytes, error = map(statistics.median, zip(*rounds, strict=True))
        yield (
            f"VaR at 0.995 of {events:,} events with secondary uncertainty",
            f"{seconds / start:.1f} starts ({seconds:.1f} s)",
            most_starts,
        )
        yield "... its memory", f"{megabytes / 1024:.2f} GB", most_memory
        yield "... its relative error", f"{error:.0e}", ""
