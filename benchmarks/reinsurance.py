"""Reinsurance: ten net lines from a fresh process beside PAL, and many programmes on one line."""

import importlib.util
import statistics

import numpy as np

import jaxtail as jt
from tests.references import REINSURED_ROWS

from .start_up import NO_CACHE, one_start
from .timing import in_new_process, warm_seconds

TEN_LINES = REINSURED_ROWS[0]
OURS = """
import json
import jaxtail as jt

claims = [jt.GeneralizedPareto(0.25 + 0.02 * k, 1 + 0.2 * k, 1) for k in range(10)]
gross = jt.Portfolio([jt.Compound(jt.Poisson(5), claim) for claim in claims], jt.Gumbel(1.5))
book = jt.net(gross, dict.fromkeys(range(10), jt.ExcessOfLoss(20, 10, reinstatements=[0, 0])))
quantile, parts = (verb(book, 0.995, progress=False) for verb in (jt.value_at_risk, jt.allocate))
assert quantile.reliable and parts.reliable.all()
print(json.dumps([float(quantile.value), *parts.value.tolist()]))
"""
PAL = """
import json
import numpy as np
from pal import config, contracts, copulas, distributions, frequency_severity

config.n_sims, config.rng = {years}, np.random.default_rng({seed})
totals, recoveries = [], []
for k in range(10):
    severity = distributions.GPD(0.25 + 0.02 * k, 1 + 0.2 * k, 1)
    model = frequency_severity.FrequencySeverityModel(distributions.Poisson(5), severity)
    claims = model.generate()
    layer = contracts.XoL("layer", limit=20, excess=10, premium=0, aggregate_limit=60)
    totals.append(claims.aggregate())
    recoveries.append(layer.apply(claims).recoveries.aggregate())
# This also reorders all that was derived from those totals.
copulas.GumbelCopula(1.5).apply(totals)
net = np.array([(total - paid).values for total, paid in zip(totals, recoveries)])
quantile = np.quantile(net.sum(0), 0.995)
print(json.dumps([quantile, *net[:, net.sum(0) > quantile].mean(1)]))
"""
LINES = {
    "5 claims a year": lambda: jt.Compound(jt.Poisson(5), jt.GeneralizedPareto(0.35, 2, 1)),
    "200 claims a year": lambda: jt.Compound(jt.Poisson(200), jt.GeneralizedPareto(0.6, 1, 1)),
}
TERMS = {"no annual terms": {}, "two paid reinstatements": {"reinstatements": [1, 1], "premium": 5}}


def from_fresh_processes(codes):
    """The median wait, the peak memory, and the root mean square of the true errors."""
    rounds = [(one_start(), *in_new_process(NO_CACHE + code)) for code in codes]
    starts, seconds, megabytes, figures = zip(*rounds, strict=True)
    start, wait = statistics.median(starts), statistics.median(seconds)
    misses = np.array(figures) / [TEN_LINES["value_at_risk"], *TEN_LINES["allocation"]] - 1
    errors = 100 * np.sqrt((misses**2).mean(0))
    return (
        f"{wait / start:.1f} starts ({wait:.1f} s), {max(megabytes):,.0f} MB; "
        f"VaR off by {errors[0]:.2g} %, and a part by up to {errors[1:].max():.2g} %"
    )


def twenty_programmes(line, terms):
    for attachment in np.linspace(5, 30, 20):
        kept = jt.net(line, jt.ExcessOfLoss(80, attachment, **terms))
        assert jt.value_at_risk(kept, 0.995).reliable


def run():
    yield "VaR and allocation of ten net lines", from_fresh_processes([OURS] * 3), "<= 8, 1,000 MB"
    for years in 100_000, 1_000_000:
        codes = (PAL.format(years=years, seed=seed) for seed in range(3))
        measured = (
            from_fresh_processes(codes) if importlib.util.find_spec("pal") else "not installed"
        )
        yield f"... by PAL, with {years:,} years", measured, ""
    for size, make in LINES.items():
        for name, terms in TERMS.items():
            line = make()
            seconds = warm_seconds(lambda line=line, terms=terms: twenty_programmes(line, terms), 2)
            yield f"VaR under twenty programmes, warm: {size}, {name}", f"{seconds:.1f} s", "<= 3 s"
