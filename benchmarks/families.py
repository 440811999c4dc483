"""What each family costs a simulation: in time a draw, and in draws."""

import statistics
import warnings

import jax.numpy as jnp

import jaxtail as jt
from tests.coverage import HARD_ROWS, draws_needed

from .draws import a_draw

COPULAS = [jt.Independence(), jt.Clayton(2), jt.Gumbel(2), jt.Frank(5), jt.Joe(2), jt.AMH(0.7)]
MARGINALS = {
    "Lomax": [jt.Lomax(2.5)] * 4,
    "lognormal": [jt.LogNormal(0, 1)] * 4,
    "mixed": [jt.Weibull(0.5), jt.Frechet(2.5), jt.LogNormal(0, 1), jt.Burr(2, 1.5)],
    "bounded custom": [
        jt.Marginal(lambda x, end=end: jnp.maximum(1 - x / end, 0) ** 3) for end in (30, 40, 50, 60)
    ],
}


def run():
    # The runs are only timed, and NR2 suits only some of these books.
    warnings.filterwarnings("ignore", "The estimate at")
    times = {}
    for name, risks in MARGINALS.items():
        own = [
            (a_draw(risks, copula, survival, 100, jt.NR2(), 2**21), copula, survival)
            for copula in COPULAS
            for survival in (False, True)
        ]
        times[name] = min(time for time, *_ in own), *max(own, key=lambda each: each[0])
    best = min(least for least, *_ in times.values())
    yield (
        "NR2, four risks, six copulas on both sides: the best",
        f"{1e-6 / best:.1f} million a second",
        "",
    )
    for name, (_, worst, copula, survival) in times.items():
        where = f"{'survival ' * survival}{type(copula).__name__}"
        yield (
            f"... its speed over the worst of the {name} books",
            f"{worst / best:.1f}x ({where})",
            "<= 4x",
        )
    draws = statistics.geometric_mean(map(draws_needed, HARD_ROWS))
    label = "Draws for 0.1 %: five or more unequal risks, survival, no tail dependence"
    yield label, f"{draws:,.0f}", "<= 70,000"
