import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxtail as jt
from tests.cases import assert_near, cases, covers, exact_tail, five, scaled_book
from tests.coverage import (
    COVERAGE_ROWS,
    HARD_ROWS,
    draws_needed,
    probability_coverage,
    variance_gains,
)
from tests.references import ROWS, portfolio_of, rows, size_of


def is_quick(row):
    return row["copula"] == "Clayton" and size_of(row) == 5


@pytest.mark.parametrize("row", cases(ROWS, is_quick))
def test_every_reference(row):
    estimate = jt.tail_probability(portfolio_of(row), row["s"], key=0)
    assert estimate.reliable
    assert estimate.relative_error <= 1e-3
    assert_near(estimate, row["probability"], 5, row["relative_error"])


@pytest.mark.slow
@pytest.mark.parametrize("key", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_variance_against_the_papers_best(key):
    gains = variance_gains(key)
    assert stats.gmean(gains) > 3000
    assert min(gains) > 300


@pytest.mark.slow
@pytest.mark.parametrize("row", cases(rows("table 1", "table 2", "table 3", "table 4")))
def test_small_rtol(row):
    rtol = 1e-6 if size_of(row) == 2 else 1e-5
    estimate = jt.tail_probability(portfolio_of(row), row["s"], rtol=rtol, key=0)
    assert estimate.reliable
    assert estimate.relative_error <= rtol
    assert_near(estimate, row["probability"], 5, row["relative_error"])


@pytest.mark.slow
def test_intervals_cover():
    shares = [probability_coverage(row) for row in COVERAGE_ROWS]
    assert 0.94 <= np.mean(shares) <= 0.96
    assert min(shares) >= 0.88


@pytest.mark.slow
def test_unequal_risks_with_no_tail_dependence():
    assert stats.gmean([draws_needed(row) for row in HARD_ROWS]) < 70_000
    shares = [probability_coverage(row, range(40)) for row in HARD_ROWS]
    assert np.mean(shares) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / (40 * len(shares)))


def test_unequal_risks_under_a_generator_that_ends():
    """Only directions within 3e-5 of a vertex count. The truth conditions on the Weibull risk."""

    def room(x):
        return np.exp(-0.9 * x * x) + (101 - x) ** (-2.5 * 0.9) - 1

    def integrand(x):
        return 2 * x * np.exp(-0.9 * x * x) * room(x) ** (1 / 9)

    truth = integrate.quad(integrand, 0, optimize.brentq(room, 0, 1), epsabs=0, epsrel=1e-7)[0]
    book = jt.Portfolio([jt.Weibull(2), jt.Lomax(2.5)], jt.Clayton(-0.9), True)
    assert_near(jt.tail_probability(book, 100, key=0), truth)


def test_thresholds_over_many_decades():
    s = 10.0 ** np.array([-3, -1, 0, 1, 3, 10, 30, 79])
    estimate = jt.tail_probability(five(jt.Clayton(0.4), True), s, rtol=1e-4, key=0)
    assert estimate.reliable.all()
    assert (estimate.relative_error <= 1e-4).all()
    assert_near(estimate, stats.betaprime(5, 2.5).sf(s))


def test_a_probability_near_one_keeps_its_complement():
    estimate = jt.tail_probability(five(jt.Clayton(0.4), True), [1e-30, 0.03], key=0)
    assert estimate.reliable.all()
    assert estimate.value[0] == 1
    assert 1 - estimate.value[1] == pytest.approx(
        stats.betaprime(5, 2.5).cdf(0.03), rel=1e-3, abs=0
    )


@pytest.mark.slow
@given(
    alpha=st.floats(0.3, 8),
    ratios=st.tuples(st.floats(1.1, 100), st.floats(1.1, 100)),
    depth=st.floats(0.5, 190),
)
def test_unequal_scales_against_the_closed_form(alpha, ratios, depth):
    scales = (ratios[0], 1.0, ratios[0] * ratios[1])
    s = max(scales) * 10 ** min(depth / alpha, 290)
    estimate = jt.tail_probability(scaled_book(alpha, scales), s, key=0)
    assert estimate.reliable
    assert_near(estimate, exact_tail(lambda t: (1 + t) ** -alpha, scales, s), 6)


@pytest.mark.slow
def test_a_thousand_unequal_risks():
    scales = np.linspace(1, 3, 1000)
    with mpmath.workdps(1200):
        exact = [mpmath.mpf(scale) for scale in scales]
        truth = mpmath.fsum(
            (1 + 1e6 / a) ** -2.5 * mpmath.fprod(a / (a - b) for b in exact if b != a)
            for a in exact
        )
    assert_near(jt.tail_probability(scaled_book(2.5, scales), 1e6, key=0), float(truth))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "s"), [(2, 400), (5, 60), (100, 170), (1000, 1200)])
@pytest.mark.parametrize("survival", [False, True])
def test_independent_light_tails(n, s, survival):
    book = jt.Portfolio([jt.Weibull(1.0)] * n, jt.Independence(), survival)
    estimate = jt.tail_probability(book, s, key=0)
    assert estimate.reliable
    assert_near(estimate, stats.gamma(n).sf(s))


@pytest.mark.slow
def test_light_tails_under_a_copula_own_up():
    # Every risk must then be large at once, which two tilted variates cannot arrange.
    book = jt.Portfolio([jt.Weibull(1.0)] * 5, jt.Gumbel(1))
    with pytest.warns(UserWarning, match="a few draws"):
        assert not jt.tail_probability(book, 60, num_samples=2**16).reliable


def test_equal_risks_need_not_be_one_object():
    book = jt.Portfolio([jt.Lomax(2.5) for _ in range(5)], jt.Clayton(2), True)
    estimate = jt.tail_probability(book, 200, key=0)
    assert estimate.value == pytest.approx(
        jt.tail_probability(five(jt.Clayton(2), True), 200, key=0).value, rel=1e-8, abs=0
    )


def test_a_few_draws_are_unbiased():
    book, truth = five(jt.Clayton(2), True), 8.6345839361e-05
    with pytest.warns(UserWarning, match="not reliable"):
        runs = [jt.tail_probability(book, 200, num_samples=21, key=k) for k in range(300)]
    values = np.array([run.value for run in runs])
    assert abs(values.mean() - truth) < 4 * stats.sem(values)
    assert np.mean([covers(run, truth) for run in runs]) > 0.88
