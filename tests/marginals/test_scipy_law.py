"""SciPy's distributions that jaxtail tabulates."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxtail as jt
from tests.cases import as_marginal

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
    risk = pickle.loads(pickle.dumps(as_marginal(law)))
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
    assert float(as_marginal(law).mean()) == pytest.approx(law.mean(), rel=1e-7, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, 1])
@pytest.mark.parametrize(
    ("law", "s"), [(stats.invgauss(0.5, 2, 3), 20), (stats.beta(2, 3, 1, 10), 17), (HISTOGRAM, 14)]
)
def test_a_pair_agrees_with_quadrature(law, s, key):
    assert_pair_agrees(law, s, key)


def test_a_law_of_the_newer_kind_comes_back_whole_from_a_pickle():
    book = jt.Portfolio([stats.exp(stats.Normal(mu=1, sigma=2))] * 2, jt.Independence())
    risk = pickle.loads(pickle.dumps(book)).marginals[0]
    np.testing.assert_allclose(stats.lognorm(2, scale=np.e).sf(risk.isf(TAILS)), TAILS, rtol=1e-8)


@pytest.mark.parametrize("law", [stats.norm(-3, 2), stats.logistic(1, 5), stats.gumbel_r(2)])
def test_a_light_lower_tail_needs_no_end(law):
    risk = as_marginal(law)
    np.testing.assert_allclose(risk.isf(TAILS), law.isf(TAILS), rtol=1e-8)
    np.testing.assert_allclose(risk.ppf(1e-12), law.ppf(1e-12), rtol=1e-7)
    assert float(risk.mean()) == pytest.approx(law.mean(), rel=1e-8, abs=0)


def test_the_advice_for_a_heavy_lower_tail_works():
    law = stats.t(3, loc=1, scale=2)
    np.testing.assert_allclose(
        law.sf(jt.Truncated(law, lower=-100).isf(TAILS)), law.sf(-100) * TAILS, rtol=1e-7
    )
    x = np.array([0.0, 1.0, 50.0])
    np.testing.assert_allclose(jt.Layer(law, deductible=2).sf(x), law.sf(x + 2), rtol=1e-7)


@pytest.mark.parametrize(
    ("law", "s"),
    [
        (stats.poisson(30, loc=-5), 150),
        (stats.nbinom(5, 0.2), 60),
        (stats.skellam(3, 4), 0),
        (stats.rv_discrete(values=([0.5, 2, 7], [0.5, 0.3, 0.2]))(loc=1), 4.5),
        (stats.Binomial(n=10, p=0.3), 19),
    ],
    ids=["poisson", "nbinom", "skellam", "listed", "newer kind"],
)
def test_a_discrete_pair_agrees_with_the_sum_of_its_masses(law, s):
    book = pickle.loads(pickle.dumps(jt.Portfolio([law] * 2, jt.Independence())))
    values = np.arange(-200, 1000) / 2
    sf = law.sf if hasattr(law, "sf") else lambda x: law.ccdf(np.floor(x))
    truth = law.pmf(values) @ sf(s - values)
    assert jt.tail_probability(book, s).value == pytest.approx(truth, rel=1e-9, abs=0)


def test_the_tail_index_is_read_off_the_table():
    book = jt.Portfolio([stats.betaprime(2, 3)] * 2, jt.Independence())
    assert jt.tail_asymptote(book, 1e4) == pytest.approx(
        2 * stats.betaprime(2, 3).sf(1e4), rel=1e-6, abs=0
    )
    assert as_marginal(stats.halfcauchy()).mean() == np.inf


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


REFUSED = dict.fromkeys(["gausshyper", "levy_stable"], "rough or disagree|for each value")
REFUSED["studentized_range"] = "for each value"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shapes"), distcont)
def test_each_continuous_distribution_is_right_or_refused(name, shapes):
    law = getattr(stats, name)(*shapes)
    if cause := REFUSED.get(name):
        with pytest.raises(ValueError, match=cause):
            jt.Portfolio([law] * 2, jt.Independence())
    else:
        assert_pair_agrees(law, law.ppf(0.5) + law.ppf(0.95))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shapes"), [row for row in distdiscrete if isinstance(row[0], str)]
)
def test_each_discrete_distribution_is_right(name, shapes):
    law, values = getattr(stats, name)(*shapes), np.arange(-100, 200)
    s = law.ppf(0.5) + law.ppf(0.9) - 1
    estimate = jt.tail_probability(jt.Portfolio([law] * 2, jt.Independence()), s)
    masses = law.pmf(values)
    truth = 1 - masses @ (values[:, None] + values[None] <= s) @ masses
    assert estimate.value == pytest.approx(truth, rel=1e-7, abs=0)


class GivesOut(stats.rv_discrete):
    def _pmf(self, k):
        return np.where(k < 40, 0.5 ** (k + 1), np.nan)


def test_a_pmf_that_turns_nan_is_refused_and_not_taken_for_zero():
    with pytest.raises(ValueError, match=r"its pmf is NaN at 40"):
        jt.Layer(GivesOut(name="gives_out")())
