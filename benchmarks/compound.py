"""Compound risks: one against the `aggregate` package, and a bank's book of 56."""

import itertools
from statistics import geometric_mean

from scipy import stats

import jaxtail as jt
from tests.convolution.tables.test_compound import LOGNORMAL, QUANTILES

from .start_up import NO_CACHE, one_start
from .timing import in_new_process, warm_seconds

RTOL = 1e-5
BANK = """
import numpy as np
from scipy import stats
import jaxtail as jt

def cell(k, draw):
    mean, scale = 10 ** draw(-1, 3), 10 ** draw(0, 2)
    frequency = stats.poisson(mean) if k % 3 else stats.nbinom(4, 4 / (4 + mean))
    severities = (
        lambda: jt.LogNormal(draw(0, 3), draw(1, 2.2)),
        lambda: jt.GeneralizedPareto(draw(0.2, 0.8), scale),
        lambda: jt.Weibull(draw(0.3, 0.9), scale),
        lambda: jt.Gamma(draw(0.5, 3), scale),
    )
    return jt.Compound(frequency, severities[k % 4]())

draw = np.random.default_rng(0).uniform
book = jt.Portfolio([cell(k, draw) for k in range(56)], jt.Gumbel(1.5))
assert jt.value_at_risk(book, 0.999, progress=False).reliable
assert jt.allocate(book, 0.999, progress=False).reliable.all()
"""


def peer_seconds(severity, mean, quantile):
    """With the fewest buckets that come within `RTOL`, over a range set from the true answer."""
    from aggregate import build

    law = "lognorm 2" if severity is LOGNORMAL else "genpareto 1"

    def found(log2, padding):
        # At 2^16 buckets each is just twice the tolerance; a wider one is right only by luck.
        program, size = f"agg Line {mean} claims sev 1 * {law} poisson", 1.31 * quantile / 2**log2
        return build(program, bs=size, log2=log2, normalize=False, padding=padding).q(0.999)

    for setting in itertools.product(range(16, 23), (1, 2)):
        if abs(found(*setting) / quantile - 1) <= RTOL:
            break
    return warm_seconds(lambda: found(*setting))


def run():
    ours, theirs = [], []
    for severity, mean, quantile in QUANTILES:

        def found(severity=severity, mean=mean):
            return float(jt.Compound(stats.poisson(mean), severity).ppf(0.999))

        assert abs(found() / quantile - 1) <= RTOL
        ours.append(warm_seconds(found))
        theirs.append(peer_seconds(severity, mean, quantile))
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    yield (
        "A warm `Compound` and its 99.9 % quantile, over the `aggregate` package's time",
        f"{geometric_mean(ratios):.2f}x ({1e3 * geometric_mean(ours):.0f} ms)",
        "<= 1x",
    )
    yield "... at worst", f"{max(ratios):.2f}x", "<= 1x"
    elapsed, megabytes, _ = in_new_process(NO_CACHE + BANK)
    yield (
        "VaR and allocation of 56 compound risks under Gumbel, from a fresh process",
        f"{elapsed / one_start():.1f} starts ({elapsed:.1f} s), {megabytes:.0f} MB",
        "<= 30 starts, 2 GB",
    )
