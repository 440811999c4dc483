"""Fitting: the wait from a fresh process, a wide table against `rcopula`, and a long one."""

import statistics
import warnings

import jaxtail as jt
from tests.fitting.losses import levels, lomax_losses

from .start_up import NO_CACHE, one_start
from .timing import in_new_process, seconds, warm_seconds

FRESH = """
import numpy as np
import jaxtail as jt

# Survival Clayton losses, of which the first is censored at a limit.
rng = np.random.default_rng(0)
x = 1e4 * rng.exponential(size=(1500, 2)) / rng.gamma(1.5, size=(1500, 1))
censored = x > [2e5, np.inf]
fitted = jt.fit(np.where(censored, 2e5, x), {choices}censored=censored, progress=False)
assert fitted.converged
"""


def fresh_starts(choices):
    code = NO_CACHE + FRESH.format(choices=choices)
    rounds = [(one_start(), in_new_process(code)[0]) for _ in range(3)]
    start, elapsed = map(statistics.median, zip(*rounds, strict=True))
    return f"{elapsed / start:.1f} starts ({elapsed:.1f} s)"


def against_rcopula():
    """Clayton's family, since for Gumbel's the peer does not finish in five minutes."""
    import rcopula

    u = levels("Clayton", 1.5, 5000, 100, seed=0)

    def ours():
        return jt.fit(u, jt.Empirical, jt.Clayton, survival=False, progress=False)

    def theirs():
        ranks = rcopula.pseudo_obs(u)
        return rcopula.fit(rcopula.ClaytonCopula(dim=100), ranks, "mpl", estimate_variance=False)

    with warnings.catch_warnings(action="ignore"):
        peer, result = seconds(theirs)
    assert abs(result.copula.params[0] / ours().portfolio.copula.theta - 1) < 1e-3
    own = warm_seconds(ours)
    return f"{peer / own:.0f}x ({own:.2f} s against {peer:.1f} s)"


def joint_seconds(rows):
    x, censored = lomax_losses(levels("Gumbel", 1.5, rows, 2, 0), zeros=[0, 0.3], limits=[60, 1e9])
    options = {"survival": False, "censored": censored, "progress": False}
    return warm_seconds(lambda: jt.fit(x, jt.Lomax, jt.Gumbel, **options))


def run():
    gumbel = fresh_starts("jt.Lomax, jt.Gumbel, ")
    yield "A Gumbel fit of 1,500 rows by 2, from a fresh process", gumbel, "<= 5 starts"
    yield "... choosing the marginals and the copula too", fresh_starts(""), "<= 15 starts"
    yield "By ranks, 5,000 rows by 100, warm: speed over `rcopula`", against_rcopula(), ">= 10x"
    few, many = joint_seconds(20_000), joint_seconds(200_000)
    yield (
        "A joint fit, warm: 200,000 rows over 20,000",
        f"{many / few:.1f}x ({many:.1f} s)",
        "about 10x",
    )
