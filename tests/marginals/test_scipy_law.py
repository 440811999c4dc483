"""SciPy's distributions that jaxtail tabulates."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats._distr_params import distcont

import jaxtail as jt
from jaxtail.marginals.from_scipy import as_marginal

TAILS = np.array([0.99, 0.5, 1e-3, 1e-6])
HISTOGRAM = stats.rv_histogram(([3, 0, 5, 1], [1.0, 2, 4, 5, 9]), density=False)


def pair_tail(law, s):
    """P(X + X' > s) for independent copies: both pass s/2, or the smaller one leaves room."""
    below = law.cdf(s / 2)
    kinks = [u for u in law.cdf(s - np.array(law.support())) if 0 < u < below]
    smaller = integrate.quad(lambda u: law.sf(s - law.ppf(u)), 0, below, points=kinks, epsabs=1e-9)
    return law.sf(s / 2) ** 2 + 2 * smaller[0]


def assert_pair_agrees(law, s, key=None):
    estimate = jt.tail_probability(jt.Portfolio([law] * 2, jt.Independence()), s, key=key)
    assert estimate.reliable
    assert abs(estimate.value - pair_tail(law, s)) < 5 * estimate.std_error + 2e-8


@pytest.mark.parametrize(
    "law",
    [stats.invgauss(0.5, 2, 3), stats.beta(2, 3, 1, 10), stats.chi2(3, 1, 2), HISTOGRAM],
    ids=["invgauss", "beta", "chi2", "histogram"],
)
def test_it_is_scipys_law(law):
    risk = pickle.loads(pickle.dumps(as_marginal("risk", law)))
    np.testing.assert_allclose(law.sf(risk.isf(TAILS)), TAILS, rtol=1e-7)
    np.testing.assert_allclose(risk.sf(law.isf(TAILS)), TAILS, rtol=1e-7)
    assert risk.ppf([0, 1]).tolist() == list(law.support())


@pytest.mark.parametrize(
    "law",
    [
        stats.betaprime(2, 1.5, 1, 3),
        stats.triang(0.3, 1, 4),
        stats.foldnorm(2),
        stats.rdist(1.6, loc=1),
        HISTOGRAM,
        stats.rv_histogram(([0, 3, 1, 0], np.arange(5.0)), density=False),
    ],
)
def test_it_has_scipys_mean(law):
    assert float(as_marginal("risk", law).mean()) == pytest.approx(law.mean(), rel=1e-7, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, 1])
@pytest.mark.parametrize(
    ("law", "s"), [(stats.invgauss(0.5, 2, 3), 20), (stats.beta(2, 3, 1, 10), 17), (HISTOGRAM, 14)]
)
def test_a_pair_agrees_with_quadrature(law, s, key):
    assert_pair_agrees(law, s, key)


@pytest.mark.parametrize("key", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_a_mixed_book_has_its_reference_values(key):
    """They were computed independently of this library, to a relative 1e-6."""
    laws = [
        stats.gamma(2, scale=100),
        stats.invgamma(3, scale=400),
        stats.invgauss(0.8, scale=200),
        stats.truncpareto(1.2, 100, scale=20),
    ]
    book = jt.Portfolio(laws, jt.Frank(3))
    for verb, at, truth in [
        (jt.tail_probability, 3570.0, 0.0005429174),
        (jt.value_at_risk, 0.995, 2381.0081),
        (jt.expected_shortfall, 0.995, 2962.6696),
        (jt.allocate, 0.995, np.array([419.26355, 1324.6339, 451.47521, 767.29699])),
    ]:
        estimate = verb(book, at, key=key)
        assert np.all(estimate.reliable)
        assert np.all(np.abs(estimate.value - truth) < 5 * estimate.std_error + 1e-6 * truth)


def test_a_law_of_the_newer_kind_comes_back_whole_from_a_pickle():
    book = jt.Portfolio([stats.exp(stats.Normal(mu=1, sigma=2))] * 2, jt.Independence())
    risk = pickle.loads(pickle.dumps(book)).marginals[0]
    np.testing.assert_allclose(stats.lognorm(2, scale=np.e).sf(risk.isf(TAILS)), TAILS, rtol=1e-8)


@pytest.mark.slow
def test_the_advice_for_a_law_with_no_lower_end_works():
    cut = stats.truncate(stats.make_distribution(stats.t)(df=3), lb=0)
    risk = jt.Portfolio([cut] * 2, jt.Independence()).marginals[0]
    np.testing.assert_allclose(2 * stats.t(3).sf(risk.isf(TAILS)), TAILS, rtol=1e-7)


def test_the_tail_index_is_read_off_the_table():
    book = jt.Portfolio([stats.betaprime(2, 3)] * 2, jt.Independence())
    assert jt.tail_asymptote(book, 1e4) == pytest.approx(
        2 * stats.betaprime(2, 3).sf(1e4), rel=1e-6, abs=0
    )
    assert as_marginal("risk", stats.halfcauchy()).mean() == np.inf


class OneMinusCdf(stats.rv_continuous):
    def _cdf(self, x):
        return 1 - (1 + x) ** -3.0


def test_a_law_is_trusted_only_as_deep_as_scipy_holds():
    book = jt.Portfolio([OneMinusCdf(a=0)()] * 2, jt.Independence())
    estimate = jt.tail_probability(book, 100.0)
    assert abs(estimate.value - pair_tail(stats.lomax(3), 100.0)) < 5 * estimate.std_error + 2e-8
    with pytest.raises(ValueError, match=r"marginals\[0\].*SciPy"):
        jt.tail_probability(book, 1e6)
    for method, far in [("sf", 1e6), ("isf", 1e-18)]:
        with pytest.raises(FloatingPointError, match="SciPy"):
            getattr(book.marginals[0], method)(far)


class WithAnAtom(stats.rv_continuous):
    def _cdf(self, x):
        return 0.9 * -np.expm1(-x) + 0.1 * (x > 2)


def test_an_atom_is_refused_and_not_smoothed():
    with pytest.raises(ValueError, match=r"marginals\[0\].*cdf jumps near x = 2\b"):
        jt.Portfolio([WithAnAtom(a=0)()] * 2, jt.Independence())


REFUSED = {"gausshyper": "rough or disagree", "studentized_range": "for each value"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shapes"), distcont)
def test_each_continuous_distribution_is_right_or_refused(name, shapes):
    family = getattr(stats, name)
    start = family(*shapes).support()[0]
    cause = "can be negative" if start == -np.inf else REFUSED.get(name)
    law = family(*shapes, loc=-start if -np.inf < start < 0 else 0)
    if cause:
        with pytest.raises(ValueError, match=cause):
            jt.Portfolio([law] * 2, jt.Independence())
    else:
        assert_pair_agrees(law, law.ppf(0.5) + law.ppf(0.95))
