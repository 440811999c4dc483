"""Ordinary books that are hard for the lattice or the likelihood, each from a fresh process."""

import statistics

from .start_up import NO_CACHE, one_start
from .timing import in_new_process

IMPORTS = """
import numpy as np
import jaxtail as jt
rng = np.random.default_rng(0)
"""
SPLICES = """
def spliced():
    body = np.round(rng.lognormal(0.3, 0.8, 1600), 2)
    return jt.Spliced(jt.Empirical(body[body < 5]), jt.GeneralizedPareto(0.5, 2.5, 5), 5, 0.05)
book = jt.Portfolio([spliced() for _ in range(3)], jt.Gumbel.from_tau(0.3))
result = jt.aggregate(book, progress=False).ppf([0.5, 0.995])
"""
COMPOUNDS = """
risks = [
    jt.Compound(jt.Poisson(20), jt.LogNormal(0, 1.2)),
    jt.Compound(jt.Poisson(2), jt.Lomax(1.8, 10)),
    jt.Lomax(2.5, 20),
    jt.LogNormal(2, 0.8),
]
result = jt.aggregate(jt.Portfolio(risks, jt.Gumbel(1.5)), progress=False).ppf([0.5, 0.995])
"""
STRONG = """
risks = [jt.Lomax(2 + k / 10, 1 + k) if k % 2 else jt.LogNormal(k / 10, 1) for k in range(20)]
book = jt.Portfolio(risks, jt.Gumbel.from_tau(0.8))
result = jt.aggregate(book, progress=False).ppf([0.5, 0.995])
"""
ATOMS = """
risks = [
    jt.Empirical([0, 1.4e6, 9.1e6], [0.988, 0.002, 0.01]),
    jt.Empirical([0, 1.3e6], [0.999, 0.001]),
    jt.Empirical([0, 3.1e8], [0.998, 0.002]),
    jt.Lomax(1.5, 11000),
]
result = jt.allocate(jt.Portfolio(risks, jt.AMH(0.943)), 0.99, progress=False)
assert np.allclose(result.value[:3], [7_278_939, 3015.2, 6.2e7], rtol=1e-3, atol=0)
"""
MANY = """
kinds = [
    lambda scale: jt.Lomax(2.5, scale),
    lambda scale: jt.LogNormal(np.log(scale), 1.0),
    lambda scale: jt.Layer(jt.Lomax(1.5, scale), deductible=scale, limit=20 * scale),
    lambda scale: jt.ZeroInflated(jt.Lomax(2.0, scale), 0.8),
]
risks = [kinds[k % 4](scale) for k, scale in enumerate(np.geomspace(1e5, 1e7, 200))]
result = jt.summary(jt.Portfolio(risks, jt.Gumbel(1.5)), 0.995, progress=False)
"""
TABLE = """
def table(rows, zeros):
    frailty = rng.gamma(2.0, size=(rows, 1))
    tails = (1 + rng.exponential(size=(rows, len(zeros))) / frailty) ** -2.0
    above = np.minimum(tails / (1 - np.array(zeros)), 1.0)
    return 1000 * (above ** (-1 / 2.5) - 1)
"""
ZEROS = TABLE + "result = jt.fit(table(2000, [0.9] * 8), jt.LogNormal, joint=False)"
SPARSE = TABLE + "result = jt.fit(table(176_000, 1 - np.geomspace(0.15, 0.001, 8)))"
LONG = TABLE + "result = jt.fit(table(100_000, [0.0, 0.0]))"
SESSIONS = {
    "`aggregate` of three splices, each with 1,500 amounts as its body": (SPLICES, 6),
    "... of four risks, two of them compound": (COMPOUNDS, 4),
    "... of 20 risks with a Kendall's tau of 0.8": (STRONG, 6),
    "`allocate` of three rare, fixed losses and a small Lomax risk": (ATOMS, 4),
    "`summary` of 200 risks, with layers and zeros": (MANY, 15),
    "A fit in two steps of 2,000 rows by 8, with 90 % zeros": (ZEROS, 8),
    "An automatic fit of 176,000 rows by 8, with 85 to 99.9 % zeros": (SPARSE, 60),
    "... and of 100,000 rows by 2, with none": (LONG, 20),
}


def run():
    for name, (code, target) in SESSIONS.items():
        session = NO_CACHE + IMPORTS + code
        rounds = [(one_start(), *in_new_process(session)[:2]) for _ in range(3)]
        start, seconds, megabytes = map(statistics.median, zip(*rounds, strict=True))
        measured = f"{seconds / start:.1f} starts ({seconds:.1f} s), {megabytes:.0f} MB"
        yield name, measured, f"<= {target} starts"
