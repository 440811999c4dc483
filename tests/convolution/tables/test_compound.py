"""Compound laws against series, recursions and published quantiles."""

import math
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import jaxtail as jt
from tests.cases import assert_near, slow_unless

LOGNORMAL, PARETO = jt.LogNormal(0, 2), jt.GeneralizedPareto(1)
QUANTILES = [
    (LOGNORMAL, 0.1, 105.36281),
    (LOGNORMAL, 10, 1779.1585),
    (LOGNORMAL, 100, 5853.0601),
    (LOGNORMAL, 1000, 21149.396),
    (PARETO, 0.1, 99.352197),
    (PARETO, 10, 10081.060),
    (PARETO, 1000, 1012811.8),
]


def counts(frequency):
    """The positive numbers of claims that matter, and their probabilities."""
    mean, spread = frequency.mean(), frequency.std()
    numbers = np.arange(1, mean + 15 * spread + 100 * (1 + spread**2 / mean))
    chances = frequency.pmf(numbers)
    return numbers[chances > 1e-40], chances[chances > 1e-40]


def gamma_series(frequency, shape, x):
    numbers, chances = counts(frequency)
    return stats.gamma.sf(np.asarray(x)[..., None], shape * numbers) @ chances


def by_convolution(frequency, masses, size):
    """The masses of the sum of claims of 0, 1, 2, ..., term by term."""
    total, power = np.zeros(size), np.eye(1, size)[0]
    for chance in frequency.pmf(np.arange(counts(frequency)[0].max() + 1)):
        total, power = total + chance * power, np.convolve(power, masses)[:size]
    return total


def stated_error(risk, tails):
    """What the table says of its own relative error at these probabilities."""
    errors = risk._law().error_bounds.relative
    return np.array([errors[: math.ceil(-math.log(tail)) + 1].max() for tail in tails]) + 1e-9


@pytest.mark.parametrize(("severity", "mean", "quantile"), QUANTILES)
def test_quantiles_of_poisson_sums(severity, mean, quantile):
    found = jt.Compound(stats.poisson(mean), severity).ppf(0.999)
    assert float(found) == pytest.approx(quantile, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("mean", "shape", "x", "truth"), [(20, 2, 100, 5.4181315e-6), (0.05, 0.5, 30, 5.7481992e-16)]
)
def test_poisson_sums_of_gammas(mean, shape, x, truth):
    found = jt.Compound(stats.poisson(mean), jt.Gamma(shape)).sf(x)
    assert float(found) == pytest.approx(truth, rel=1e-6, abs=0)


def check_against_series(frequency, shape):
    risk = jt.Compound(frequency, jt.Gamma(shape))
    tails = np.geomspace(1e-17, 0.999 * frequency.sf(0), 25)
    x = np.asarray(risk.isf(tails))
    truth, stated = gamma_series(frequency, shape, x), stated_error(risk, tails)
    assert stated.max() < 1e-5
    assert np.all(np.abs(risk.sf(x) / truth - 1) <= 3 * stated)
    assert np.all(np.abs(tails / truth - 1) <= 3 * stated)
    assert float(risk.cdf(0)) == pytest.approx(frequency.pmf(0), rel=1e-9, abs=1e-280)
    assert float(risk.mean()) == pytest.approx(frequency.mean() * shape, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "frequency",
    [
        slow_unless(True, stats.poisson(0.001)),
        slow_unless(True, stats.nbinom(0.3, 0.05)),
        slow_unless(True, stats.binom(10, 1)),
        slow_unless(True, stats.binom(n=1, p=0.3)),
        slow_unless(False, stats.poisson(1e5)),
        slow_unless(False, stats.nbinom(1000, 0.01)),
        slow_unless(False, stats.binom(10**6, 0.1)),
    ],
)
def test_every_count_holds_to_the_error_that_it_states(frequency):
    check_against_series(frequency, 2)


def test_a_geometric_sum_of_exponentials_is_exponential():
    x = np.array([0.1, 10, 200])
    found = jt.Compound(stats.geom(0.2), stats.expon()).sf(x)
    np.testing.assert_allclose(found, np.exp(-x / 5), rtol=1e-6, atol=0)


@pytest.mark.parametrize("claim", [jt.GeneralizedPareto(0.9, 1, loc=10), jt.Weibull(0.5) + 3])
def test_claims_may_start_where_their_formula_has_no_value_at_0(claim):
    tails = np.array([0.5, 1e-3, 1e-9])
    total = jt.Compound(jt.Binomial(1, 0.25), claim)
    np.testing.assert_allclose(total.sf(claim.isf(tails)), 0.25 * tails, rtol=1e-5, atol=0)


def test_a_count_may_start_above_0():
    risk = jt.Compound(stats.poisson(2, loc=1), stats.expon())
    assert float(risk.sf(5)) == pytest.approx(0.1685689, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "frequency",
    [
        slow_unless(True, stats.bernoulli(0.3)),
        slow_unless(True, stats.rv_discrete(values=([0, 2, 50], [0.5, 0.3, 0.2]))()),
        slow_unless(True, stats.rv_discrete(name="poisson", values=([1, 3], [0.5, 0.5]))()),
        slow_unless(False, stats.binom(10, 0.4, loc=3)),
        slow_unless(False, stats.logser(0.9)),
        slow_unless(False, stats.poisson(1e4, loc=1)),
    ],
)
def test_a_listed_count_holds_to_the_error_that_it_states(frequency):
    check_against_series(frequency, 2)


class AtLeastOne(type(stats.poisson)):
    def _pmf(self, k, mu):
        return stats.poisson.pmf(k - 1, mu)

    def _ppf(self, q, mu):
        return stats.poisson.ppf(q, mu) + 1


@pytest.mark.parametrize(
    ("frequency", "same"),
    [
        (lambda: stats.Binomial(n=10, p=0.4), stats.binom(10, 0.4)),
        (lambda: AtLeastOne(name="poisson")(2), stats.poisson(2, loc=1)),
        (lambda: jt.Empirical([0, 1, 1, 2]), stats.binom(2, 0.5)),
        (lambda: jt.Truncated(stats.nbinom(1, 0.5), lower=0), stats.geom(0.5)),
    ],
)
def test_a_count_is_known_by_its_masses(frequency, same):
    risk, x = jt.Compound(frequency(), jt.Gamma(2)), np.array([0.0, 3.0, 30.0])
    np.testing.assert_allclose(risk.sf(x), gamma_series(same, 2, x), rtol=1e-6, atol=0)
    assert float(risk.mean()) == pytest.approx(2 * same.mean(), rel=1e-9, abs=0)


def test_a_listed_count_of_claims_that_may_be_0_is_exact():
    frequency, masses = stats.poisson(2, loc=2), np.array([0.3, 0.2, 0.0, 0.5])
    truth = np.cumsum(by_convolution(frequency, masses, 200)[::-1])[::-1][1:50]
    found = jt.Compound(frequency, jt.Empirical(np.arange(4), masses)).sf(np.arange(49))
    np.testing.assert_allclose(found, truth, rtol=1e-9, atol=0)


@pytest.mark.parametrize("chance", [0.5, 1.0])
def test_at_most_one_claim_is_a_risk_with_zeros(chance):
    claim = jt.LogNormal(10, 1)
    risks = jt.Compound(stats.binom(1, chance), claim), jt.ZeroInflated(claim, 1 - chance)
    books = (jt.Portfolio([risk, jt.Lomax(2.5, 1e4)], jt.Gumbel(1.5)) for risk in risks)
    found, same = (jt.expected_shortfall(book, 0.995) for book in books)
    assert found.reliable
    assert_near(found, same.value)


@settings(max_examples=5)
@given(st.floats(-3, 3), st.floats(-1, 1.5), st.sampled_from([0.0, 0.5, 4.0]))
def test_random_sums_of_gammas(log_mean, log_shape, excess):
    mean = 10**log_mean
    frequency = stats.nbinom(mean / excess, 1 / (1 + excess)) if excess else stats.poisson(mean)
    check_against_series(frequency, 10**log_shape)


@pytest.mark.parametrize("frequency", [stats.poisson(3), stats.nbinom(2, 0.5), stats.binom(4, 0.6)])
def test_claims_on_a_common_span_are_exact(frequency):
    masses = np.array([0.1, 0.4, 0.0, 0.3, 0.0, 0.0, 0.0, 0.2])
    risk = jt.Compound(frequency, jt.Empirical(np.arange(8) / 10, masses))
    truth = np.cumsum(by_convolution(frequency, masses, 1200)[::-1])[::-1]
    steps = np.flatnonzero(truth[1:] > 1e-18)
    np.testing.assert_allclose(risk.sf(steps / 10), truth[steps + 1], rtol=1e-9, atol=0)
    np.testing.assert_allclose(risk.sf(steps / 10 - 1e-9), truth[steps], rtol=1e-9, atol=0)


@given(st.floats(-9, 1), st.lists(st.integers(1, 12), min_size=1, max_size=3))
def test_rare_whole_claims_are_exact_far_out(log_mean, values):
    frequency = stats.poisson(10**log_mean)
    masses = by_convolution(frequency, np.bincount(values) / len(values), 800)
    truth = np.cumsum(masses[::-1])[::-1][1:]
    found = jt.Compound(frequency, jt.Empirical(values)).sf(np.flatnonzero(truth > 1e-18))
    np.testing.assert_allclose(found, truth[truth > 1e-18], rtol=1e-8, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [10.0, 1e3, 1e4])
def test_a_limit_changes_nothing_below_itself(limit):
    plain = jt.Compound(stats.poisson(2), LOGNORMAL)
    capped = jt.Compound(stats.poisson(2), jt.Layer(LOGNORMAL, limit=limit))
    x, alone = limit * np.array([0.1, 0.9, 0.999]), 2 * math.exp(-2) * LOGNORMAL.sf(limit)
    np.testing.assert_allclose(capped.sf(x), plain.sf(x), rtol=3e-6, atol=0)
    np.testing.assert_allclose(capped.sf(limit), plain.sf(limit) - alone, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_it_warns_beside_a_kink_that_is_too_sharp_for_it():
    capped = jt.Compound(stats.poisson(2), jt.Layer(LOGNORMAL, limit=1e6))
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"At x = 1e\+06 .* sharp kink") as seen:
        capped.sf([9e5, 1e6])
    assert seen[0].filename == __file__
    book = jt.Portfolio({"fire": capped, "motor": jt.Gamma(2)}, jt.Independence())
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"at s = 1000010 is not reliable"):
        assert jt.tail_probability(book, [9e5, 1e6 + 10]).reliable.tolist() == [True, False]


@pytest.mark.parametrize("refund", [1, 100, 1000])
def test_whole_claims_may_be_negative(refund):
    risk = jt.Compound(stats.poisson(2), jt.Empirical([-refund, 1], [0.01, 0.99]))
    x, refunds = np.array([-2.0 * refund, -1, 0, 5, 15]), np.arange(30)[:, None]
    truth = stats.poisson(0.02).pmf(refunds.T) @ stats.poisson(1.98).sf(x + refund * refunds)
    np.testing.assert_allclose(risk.sf(x), truth[0], rtol=1e-6, atol=0)


def test_ties_are_decided_on_the_users_decimals():
    net = jt.Layer(jt.Empirical([1000.1, 1000.2, 1000.7]), deductible=1000)
    masses = by_convolution(stats.poisson(2), np.bincount([1, 2, 7]) / 3, 30)
    found = jt.Compound(stats.poisson(2), net).cdf(np.arange(30) / 10)
    np.testing.assert_allclose(found, np.cumsum(masses), rtol=1e-9, atol=0)
    signed = jt.Compound(stats.binom(3, 1), jt.Empirical([-0.3, 0.1, 0.2, math.pi]))
    assert float(signed.sf(0)) == pytest.approx(48 / 64, rel=1e-9, abs=0)


@pytest.mark.slow
def test_atoms_that_are_too_many_to_list_count_in_the_error():
    frequency = stats.nbinom(2, 1e-4)
    risk, numbers = jt.Compound(frequency, jt.Empirical([1000])), frequency.isf([0.5, 1e-4, 1e-12])
    truth = frequency.sf(numbers)
    assert np.all(np.abs(risk.sf(1000 * numbers) / truth - 1) <= 2 * stated_error(risk, truth))


def test_a_few_claims_with_no_common_span_are_exact():
    risk = jt.Compound(stats.poisson(3), jt.Empirical([1, math.pi], [2 / 3, 1 / 3]))
    x, large = np.array([0, 1, math.pi, 2 + math.pi + 1e-12, 7.3, 60]), np.arange(60)[:, None]
    truth = stats.poisson(1).pmf(large.T) @ stats.poisson(2).sf(x - math.pi * large)
    np.testing.assert_allclose(risk.sf(x), truth[0], rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "frequency", [slow_unless(True, stats.poisson(2)), slow_unless(False, stats.binom(4, 0.5))]
)
def test_a_layer_has_atoms_at_the_multiples_of_its_limit(frequency):
    risk = jt.Compound(frequency, jt.Layer(jt.Lomax(1.5, 10), deductible=5, limit=40))
    x, step = np.array([0.0, 17.0, 40.0, 41.0, 80.0, 119.0]), 1 / 128

    def bounded(shift):
        """With every claim rounded down, or up."""
        edges = step * np.arange(40 / step + 1)
        masses = -np.diff((1.5 + edges / 10) ** -1.5, append=0.0)
        inner, limit = (
            np.pad(masses[:-1], (shift, 1 - shift)),
            np.eye(len(edges), 1, 1 - len(edges)),
        )
        claim = inner + masses[-1] * limit[:, 0] + (1 - masses.sum()) * np.eye(1, len(edges))[0]
        total, power = np.zeros(2**14), np.eye(1, 2**14)[0]
        for chance in frequency.pmf(np.arange(25)):
            total, power = total + chance * power, signal.fftconvolve(power, claim)[: 2**14]
        return 1 - np.cumsum(total)[np.int64(x / step)]

    low, high = bounded(0) * (1 - 1e-7), bounded(1) * (1 + 1e-7)
    assert np.all((low <= risk.sf(x)) & (risk.sf(x) <= high) & (high < 1.003 * low))
    numbers, chances = counts(frequency)
    twice = chances @ (
        stats.binom.pmf(2, numbers, 5.5**-1.5)
        * ((1 - 1.5**-1.5) / (1 - 5.5**-1.5)) ** (numbers - 2)
    )
    assert float(risk.sf(80 - 1e-9) - risk.sf(80)) == pytest.approx(twice, rel=1e-6, abs=0)
    assert float(risk.ppf(risk.cdf(80) - twice / 2)) == 80


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [stats.poisson(0.5), stats.binom(3, 0.5), stats.poisson(500)])
def test_claims_may_be_negative(frequency):
    risk, (numbers, chances) = jt.Compound(frequency, stats.norm(1, 2)), counts(frequency)
    x = np.asarray(risk.isf([0.99, 0.2, 1e-3, 1e-16]))
    truth = stats.norm.sf(x[:, None], numbers, 2 * np.sqrt(numbers)) @ chances
    np.testing.assert_allclose(risk.sf(x), truth + frequency.pmf(0) * (x < 0), rtol=1e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.001, 2, 50])
def test_claims_from_data(mean):
    """Against a partner whose tail is exponential there, which needs only the claims' mgf."""
    data = np.random.default_rng(0).lognormal(0, 1, 500)
    risk, scale = jt.Compound(stats.poisson(mean), jt.Empirical(data)), 2 * data.max()
    s = float(risk.isf(1e-17))
    book = jt.Portfolio([risk, jt.Weibull(1, scale)], jt.Independence())
    estimate = jt.tail_probability(book, s)
    assert estimate.reliable
    assert_near(estimate, math.exp(mean * np.expm1(data / scale).mean() - s / scale))


def test_heavy_tails_keep_their_index_and_their_infinite_mean():
    risk = jt.Compound(stats.poisson(10), PARETO)
    assert risk.mean() == np.inf
    assert float(risk.sf(1e18)) == pytest.approx(1e-17, rel=1e-6, abs=0)
    book = jt.Portfolio([risk, jt.Lomax(2.5)], jt.Independence())
    assert float(jt.tail_asymptote(book, 1e12)) == pytest.approx(1e-11, rel=1e-6, abs=0)
    assert jt.expected_shortfall(book, 0.99).value == np.inf


def test_its_error_reaches_an_estimate_and_its_depth_is_enforced():
    risk = jt.Compound(stats.poisson(10), jt.Gamma(2))
    book = jt.Portfolio({"motor": risk, "fleet": risk}, jt.Independence())
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"too few digits"):
        estimate = jt.tail_probability(book, 100, method=jt.Convolution(), rtol=1e-8)
    assert_near(estimate, gamma_series(stats.poisson(20), 2, 100.0), 3, 0)
    assert_near(jt.tail_probability(book, 180), gamma_series(stats.poisson(20), 2, 180.0))
    with pytest.raises(ValueError, match=r"below 2e-21.*marginals\['motor'\]"):
        jt.tail_probability(book, 300)
    for beyond in lambda: risk.sf(300.0), lambda: risk.isf(1e-30):
        with pytest.raises(FloatingPointError, match=r"holds down to a probability of 1e-24"):
            beyond()


def test_a_pickle_holds_the_same_law():
    risk = jt.Compound(stats.nbinom(5, 0.2), LOGNORMAL)
    copy, x = pickle.loads(pickle.dumps(risk)), np.geomspace(1e-3, 1e7, 20)
    assert (
        repr(copy) == "Compound(NegativeBinomial(mean=20, variance=100), LogNormal(mu=0, sigma=2))"
    )
    np.testing.assert_array_equal(copy.sf(x), risk.sf(x))
    assert copy.mean() == risk.mean()


@pytest.mark.parametrize(
    ("frequency", "severity"),
    [(stats.poisson(0), LOGNORMAL), (stats.poisson(3), jt.Empirical([0]))],
)
def test_no_claims_sum_to_0(frequency, severity):
    risk = jt.Compound(frequency, severity)
    assert (risk.sf(0), risk.ppf(0.99), risk.mean()) == (0, 0, 0)


@pytest.mark.parametrize(
    ("frequency", "severity", "message"),
    [
        (10, LOGNORMAL, r"frequency must be the law of a count, such as jt.Poisson\(10\)"),
        (stats.poisson, LOGNORMAL, r"frequency is the family scipy.stats.poisson, not one"),
        (stats.poisson(-1), LOGNORMAL, r"frequency is scipy.stats.poisson with the invalid"),
        (stats.poisson([1, 2]), LOGNORMAL, r"frequency is scipy.stats.poisson with array param"),
        (stats.poisson(1, -2), LOGNORMAL, r"frequency must be a law on 0, 1.* the value -2"),
        (jt.Empirical([1, 2.5]), LOGNORMAL, r"frequency must be a law on 0, 1.* the value 2.5"),
        (LOGNORMAL, stats.poisson(1), r"frequency .* is continuous. Pass the count first"),
        (stats.randint(0, 10**6), LOGNORMAL, r"frequency = randint.* is spread too widely"),
        (stats.poisson(1), 3.0, r"severity"),
        (stats.poisson(1), [1, 2], r"severity must be one law.*jt\.Empirical"),
    ],
)
def test_bad_input_is_named(frequency, severity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.Compound(frequency, severity)


def test_under_jit_it_has_a_mean_and_needs_a_plan_for_more():
    def risk(mean):
        return jt.Compound(jt.Poisson(mean), jt.Lomax(3, 4))

    assert jax.jit(lambda mean: risk(mean).mean())(2.5) == 5
    with pytest.raises(TypeError, match=r"has no table.*jt\.plan"):
        jax.jit(lambda mean: risk(mean).sf(1.0))(2.0)


@pytest.mark.parametrize("limit", [slow_unless(False, 690.0), 715.0, slow_unless(False, 740.0)])
def test_a_limit_whose_atom_all_but_underflows(limit):
    risk, x = jt.Compound(stats.poisson(2), jt.Layer(stats.expon(), limit=limit)), 12.0
    counts = np.arange(1, 60)
    truth = stats.poisson.pmf(counts, 2) @ stats.gamma.sf(x, counts)
    assert_near(jt.tail_probability(risk, x), truth)


@pytest.mark.parametrize("count", [stats.bernoulli(0.5), stats.poisson(1e-9)], ids=["one", "rare"])
def test_a_single_claim_keeps_the_gaps_between_its_modes(count):
    weights = [0.9, 0.01, 0.09]
    modes = [stats.gamma(2), stats.lognorm(1e-3, scale=1e3), stats.lognorm(1e-2, scale=1e5)]
    x = np.append(np.geomspace(0.01, 1e5, 300), np.linspace(995, 1005, 21))
    truth = count.sf(0) * np.dot(weights, [mode.sf(x) for mode in modes])
    risk = jt.Compound(count, jt.Mixture(modes, weights))
    np.testing.assert_allclose(risk.sf(x), truth, rtol=1e-5, atol=0)
