"""From a listing of dated claims to a year's value at risk, in a fresh process."""

import statistics

from .start_up import NO_CACHE, one_start
from .timing import in_new_process

# The small listing has the size and shape of the Danish fire claims, and its dates are text too.
CAPITAL = """
import numpy as np
import pandas as pd
import jaxtail as jt
rng = np.random.default_rng(0)
years = np.repeat(np.arange(10, 21), rng.negative_binomial(55, 55 / (55 + {claims} / 11), 11))
dates = years.astype("M8[Y]") + rng.integers(0, 365, len(years)).astype("m8[D]")
paid = 1 + 1.58 * rng.pareto(1.65, len(years))
listing = pd.DataFrame({{"date": dates.astype(str), "paid": paid}})
options = dict(severity={body}, threshold=10, truncated_below=1)
fitted = jt.fit_claims(listing["paid"], listing["date"], **options)
assert jt.value_at_risk(fitted.marginal, 0.995, progress=False).reliable
"""
BODIES = {"an empirical body": "jt.Empirical", "the body chosen by AIC": "None"}
TARGETS = {2200: 5, 1_000_000: 15}


def run():
    for claims, target in TARGETS.items():
        for name, body in BODIES.items():
            code = NO_CACHE + CAPITAL.format(claims=claims, body=body)
            rounds = [(one_start(), *in_new_process(code)[:2]) for _ in range(3)]
            start, seconds, megabytes = map(statistics.median, zip(*rounds, strict=True))
            yield (
                f"A year's VaR from about {claims:,} dated claims, with {name}",
                f"{seconds / start:.1f} starts ({seconds:.1f} s), {megabytes:.0f} MB",
                f"<= {target} starts, < 1.5 GB",
            )
