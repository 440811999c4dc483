"""A correlation matrix: the draws and the wait for twelve risks, beside plain NumPy simulation."""

import statistics
import time

import numpy as np
from scipy import stats

import jaxtail as jt
from tests.references import CORRELATED_ROWS, portfolio_of

from .start_up import NO_CACHE, one_start
from .timing import in_new_process

ROWS = [row for row in CORRELATED_ROWS if len(row["correlation"]) == 12]
LEVEL, RTOL = 0.995, 1e-3
CAPITAL = """
import jaxtail as jt
from scipy import stats
matrix, df = {correlation}, {df}
book = jt.Portfolio({risks}, jt.StudentCopula(matrix, df) if df else jt.GaussianCopula(matrix))
assert jt.value_at_risk(book, 0.995, progress=False).reliable
assert jt.allocate(book, 0.995, progress=False).reliable.all()
"""


def plain_seconds(row, batches=16, size=50_000):
    """For the value at risk, and for its allocation too: scaled from the spread of some batches."""
    laws, df, rng = eval(row["risks"], {"stats": stats}), row["df"], np.random.default_rng(0)
    root, figures, start = np.linalg.cholesky(row["correlation"]), [], time.perf_counter()
    for _ in range(batches):
        scores = root @ rng.standard_normal((len(laws), size))
        tails = (
            stats.t.sf(scores / np.sqrt(rng.chisquare(df, size) / df), df)
            if df
            else stats.norm.sf(scores)
        )
        losses = np.array([law.isf(own) for law, own in zip(laws, tails, strict=True)])
        quantile = np.quantile(total := losses.sum(0), LEVEL)
        figures.append([quantile, *losses[:, total > quantile].mean(1)])
    errors = np.std(figures, 0, ddof=1) / np.mean(figures, 0) / np.sqrt(batches)
    return (time.perf_counter() - start) * (np.array([errors[0], errors.max()]) / RTOL) ** 2


def run():
    for df in None, 4:
        rows, name = [row for row in ROWS if row["df"] == df], "Student's" if df else "the Gaussian"
        draws = [
            jt.tail_probability(portfolio_of(r), r["s"], progress=False).num_samples for r in rows
        ]
        listed = ", ".join(f"{count:,}" for count in draws)
        yield f"Draws for 0.1 % at three thresholds, under {name} copula", listed, "<= 130,000"
        code = NO_CACHE + CAPITAL.format(**rows[0])
        rounds = [(one_start(), in_new_process(code)[0]) for _ in range(3)]
        start, seconds = map(statistics.median, zip(*rounds, strict=True))
        yield (
            "... VaR and allocation at 0.995",
            f"{seconds / start:.1f} starts ({seconds:.1f} s)",
            "<= 8 starts",
        )
        quantile, both = plain_seconds(rows[0])
        yield (
            "... by plain NumPy, scaled to that error",
            f"{quantile:.0f} s for VaR, {both:.0f} s for both",
            "",
        )
