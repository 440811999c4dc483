"""Risks with a heavy lower tail."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtail as jt
from tests.simulation.correlated.truths import Linear, assert_agrees

slow = pytest.mark.slow
MARKET = stats.t(3, 2, 5)


def risk_of(law):
    return jt.Portfolio([law], jt.Independence()).marginals[0]


@pytest.mark.parametrize(
    "law",
    [
        MARKET,
        stats.cauchy(),
        *(pytest.param(x, marks=slow) for x in (stats.levy_l(), stats.johnsonsu(1, 1))),
    ],
    ids=lambda law: law.dist.name,
)
def test_its_own_methods_against_scipy(law):
    risk, x = pickle.loads(pickle.dumps(risk_of(law))), np.array([-1e8, -30, -1, -0.5])
    np.testing.assert_allclose(risk.cdf(x), law.cdf(x), rtol=1e-8, atol=0)
    np.testing.assert_allclose(risk.pdf(x), law.pdf(x), rtol=1e-6, atol=0)
    np.testing.assert_allclose(risk.ppf([0, 1e-4, 0.7]), law.ppf([0, 1e-4, 0.7]), rtol=1e-7, atol=0)


@slow
def test_moments():
    risk = 2 * risk_of(MARKET) - 1
    np.testing.assert_allclose([risk.mean(), risk.var()], [3, 300], rtol=1e-9, atol=0)
    assert risk_of(stats.cauchy()).mean() == np.inf
    assert risk_of(stats.levy_l()).mean() == -np.inf


@slow
def test_verbs_on_it_alone():
    case, z = Linear(3), np.array([-30, -1, 0, 6, 1e20])
    levels = np.array([0.001, 0.5, 0.999])
    for found, truth in [
        (jt.stop_loss(stats.t(3), z), case.standard_stop_loss(z)),
        (jt.tail_probability(stats.t(3), z), case.law.sf(z)),
        (jt.expected_shortfall(stats.t(3), levels), case.standard_shortfall(levels)),
    ]:
        np.testing.assert_allclose(found.value, truth, rtol=1e-7, atol=0)
    slope = jax.grad(lambda s: jt.stop_loss(stats.t(3), s).value)(-4.0)
    assert slope == pytest.approx(-case.law.sf(-4), rel=1e-7, abs=0)


def frank_given(theta):
    def cdf(v, u):
        a, b = np.expm1(-theta * u), np.expm1(-theta * v)
        return (a + 1) * b / (np.expm1(-theta) + a * b)

    return cdf


def clayton_given(v, u):
    return (1 + u**2 * (v**-2.0 - 1)) ** -1.5


@slow
@pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")
@pytest.mark.parametrize(
    ("copula", "given"),
    [
        (jt.Independence(), lambda v, u: v),
        (jt.Frank(-4), frank_given(-4)),
        (jt.Clayton(2), clayton_given),
    ],
    ids=["independence", "negative", "Clayton"],
)
def test_beside_a_claim_under_a_generator_against_quadrature(copula, given):
    """`given` is the cdf of the second uniform variate given the first."""
    claim = stats.lomax(2.5, scale=8)
    book = jt.Portfolio({"claim": claim, "market": MARKET}, copula)

    def mean_beyond(function, s):
        def integrand(x):
            return function(x) * claim.pdf(x) * (1 - given(MARKET.cdf(s - x), claim.cdf(x)))

        edges = [0, 1, 10, abs(s) + 10, 2 * abs(s) + 20, np.inf]
        return sum(integrate.quad(integrand, *ends)[0] for ends in itertools.pairwise(edges))

    for s in -20.0, 5.0, 150.0:
        assert_agrees(jt.tail_probability(book, s), mean_beyond(lambda x: 1, s))
    table = jt.summary(book, 0.99).to_pandas()
    quantile, part = table.loc["total", "value_at_risk"], table.loc["claim", "allocation"]
    assert table.loc["market", "mean"] == pytest.approx(2, rel=1e-9, abs=0)
    assert mean_beyond(lambda x: 1, quantile) == pytest.approx(0.01, rel=0.012, abs=0)
    assert part == pytest.approx(
        mean_beyond(lambda x: x, quantile) / mean_beyond(lambda x: 1, quantile), rel=0.007, abs=0
    )


BOOK = {"fire": jt.Lomax(2.5), "market": MARKET}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda book: jt.value_at_risk(book, 0.9, method=jt.Convolution()), "heavy lower tail"),
        (lambda book: jt.plan(book, level=0.9), r"marginals\['market'\] has a heavy lower tail"),
        (lambda book: jt.tail_bounds(book, 9), "needs risks that have a lower end"),
        (lambda book: jt.tail_asymptote(book, 9), "needs risks that have a lower end"),
        (jt.aggregate, "needs risks that have a lower end"),
        (lambda book: jt.tail_probability(book, 9, method=jt.NR2()), "can be negative"),
        (lambda book: jt.ZeroInflated(book.marginals[1], 0.5), "has no lower end"),
        (lambda book: jt.Compound(jt.Poisson(2), MARKET), "has no lower end"),
    ],
)
def test_what_needs_a_lower_end_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call(jt.Portfolio(BOOK, jt.Gumbel(2)))
