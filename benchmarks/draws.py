"""What a warm draw costs."""

import warnings

import jax.numpy as jnp
import numpy as np

import jaxtail as jt

from .numpy_baselines import nr2_draws, statsmodels_vectors
from .timing import warm_seconds

RETYPED = [
    (jt.Clayton(2), lambda t: (1 + t) ** -0.5),
    (jt.Gumbel(2), lambda t: jnp.exp(-(t**0.5))),
    (jt.Frank(5), lambda t: -jnp.log1p(jnp.expm1(-5.0) * jnp.exp(-t)) / 5),
    (jt.Joe(2), lambda t: 1 - (1 - jnp.exp(-t)) ** 0.5),
    (jt.AMH(0.7), lambda t: 0.3 / (jnp.exp(t) - 0.7)),
]


def a_draw(marginals, copula, survival, s, method, count):
    book = jt.Portfolio(marginals, copula, survival)
    options = {"method": method, "num_samples": count, "progress": False}
    return warm_seconds(lambda: jt.tail_probability(book, s, **options)) / count


def against_numpy():
    ours = a_draw([jt.Lomax(2.5)] * 5, jt.Clayton(2), True, 200, jt.NR2(), 10**7)
    yield "NR2, five risks: draws a second", f"{1e-6 / ours:.1f} million", ""
    numpy = warm_seconds(lambda: nr2_draws(500_000, 0)) / 500_000
    yield "... over NumPy with 50 bisection steps", f"{numpy / ours:.1f}x", ">= 12x"
    try:
        measured = f"{warm_seconds(lambda: statsmodels_vectors(10**6, 0)) / 10**6 / ours:.1f}x"
    except ImportError:
        measured = "not installed"
    yield "... over statsmodels' Clayton vectors a second", measured, ">= 0.75x"


def custom_generators():
    ratios = []
    for family, phi in RETYPED:
        custom = jt.Generator(phi)
        for n in 2, 5, 50:
            built_in, retyped = (
                a_draw([jt.Lomax(2.5)] * n, copula, True, 40 * n, jt.NR2(), 2**22 // n)
                for copula in (family, custom)
            )
            ratios.append((retyped / built_in, f"{family!r}, n = {n}"))
    worst, where = max(ratios)
    yield (
        "A retyped family's time a draw over the built-in's, worst",
        f"{worst:.2f}x ({where})",
        "<= 2x",
    )


def growth_with_n():
    for name, scale in ("equal", lambda k: 1), ("unequal", lambda k: 1 + k / 500):
        small, large = (
            a_draw(
                [jt.Lomax(2.5, scale(k)) for k in range(n)],
                jt.Gumbel(2),
                False,
                1e5,
                None,
                2**24 // n,
            )
            for n in (10, 1000)
        )
        label = f"`TiltedRadial`, {name} risks: time a draw at n = 1,000 over n = 10"
        yield label, f"{large / small:.0f}x ({large * 1e6:.1f} µs a draw)", "about 100x"


def layers_and_data():
    smooth = [jt.Lomax(2.5, 3), jt.LogNormal(0.5, 1.2), jt.Weibull(0.7, 2), jt.Burr(2, 1.5, 4)]
    amounts = np.random.default_rng(0).lognormal(0.5, 1.2, (4, 1500))
    books = {
        "layers": [jt.Layer(risk, 1, 50) for risk in smooth],
        "risks with zeros": [jt.ZeroInflated(risk, 0.5) for risk in smooth],
        "sets of data": list(map(jt.Empirical, amounts)),
        "risks, two smooth and two of data": [*smooth[:2], *map(jt.Empirical, amounts[:2])],
    }
    plain, *others = (
        a_draw(risks, jt.Gumbel(1.5), False, 70, None, 2**19) for risks in (smooth, *books.values())
    )
    for name, other in zip(books, others, strict=True):
        yield f"A draw of four {name}, over one of smooth risks", f"{other / plain:.1f}x", "<= 3x"


def tuning():
    marginals, copula = [jt.Lomax(2.5)] * 5, jt.Clayton(2)
    book = jt.Portfolio(marginals, copula)
    for method in jt.NR3(), jt.NR4():
        elapsed = warm_seconds(lambda method=method: jt.autotune(book, 20, method, progress=False))
        draws = elapsed / a_draw(marginals, copula, False, 20, method, 2 * 10**6)
        yield f"Tuning {method!r}, in its own draws", f"{draws / 1e6:.2f} million", "<= 2 million"


def run():
    # Some runs are only timed, on too few draws for an error bar.
    warnings.filterwarnings("ignore", "The estimate at")
    for part in against_numpy, custom_generators, growth_with_n, layers_and_data, tuning:
        yield from part()
