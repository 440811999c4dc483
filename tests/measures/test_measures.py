import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, cases, five, scaled_book
from tests.coverage import CAPITAL, capital_coverage
from tests.references import portfolio_of, rows, size_of

MEASURES = [jt.value_at_risk, jt.expected_shortfall, jt.allocate]


@pytest.mark.parametrize(
    "row",
    cases(
        rows(where=lambda row: 1e-10 <= row["probability"] <= 0.1),
        lambda row: row["copula"] == "Clayton" and size_of(row) == 5,
    ),
)
def test_value_at_risk_gives_back_the_threshold(row, costly_route):
    estimate = jt.value_at_risk(portfolio_of(row), 1 - row["probability"], **costly_route)
    assert estimate.reliable
    assert estimate.relative_error <= 1e-3
    rounding = 1e-16 / row["probability"]
    assert_near(estimate, row["s"], 5, row["relative_error"] + rounding)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
@pytest.mark.parametrize("alpha", CAPITAL)
@pytest.mark.parametrize("which", range(3))
def test_capital(which, alpha, rtol, route):
    estimate = MEASURES[which](scaled_book(alpha), 0.999, rtol=rtol, **route)
    assert np.all(estimate.reliable)
    assert np.all(estimate.relative_error <= rtol)
    assert_near(estimate, np.array(CAPITAL[alpha][which]), 5, 1e-7)


@pytest.mark.parametrize(
    ("copula", "truth"),
    [pytest.param(jt.Gumbel(2), 0.2563913, marks=pytest.mark.slow), (jt.Clayton(2), 0.0603139)],
)
def test_stop_loss(copula, truth, costly_route):
    estimate = jt.stop_loss(five(copula), 20, **costly_route)
    assert estimate.relative_error <= 1e-3
    assert_near(estimate, truth, 5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", CAPITAL)
@pytest.mark.parametrize("measure", MEASURES[:2])
def test_intervals_cover(measure, alpha):
    assert 0.92 <= capital_coverage(measure, alpha) <= 0.99


@pytest.mark.parametrize(
    "method", [jt.Convolution(), pytest.param(jt.TiltedRadial(), marks=pytest.mark.slow)], ids=repr
)
@given(alpha=st.floats(1.01, 8), logit=st.floats(-8, 30))
def test_any_level_against_the_beta_prime_law(method, alpha, logit):
    book, level = (
        jt.Portfolio([jt.Lomax(alpha)] * 5, jt.Clayton(1 / alpha), True),
        1 / (1 + np.exp(-logit)),
    )
    at_risk = 1 / stats.beta(alpha, 5).ppf(1 - level) - 1
    shortfall = 5 / (alpha - 1) * stats.betaprime(6, alpha - 1).sf(at_risk) / (1 - level)
    assert_near(jt.value_at_risk(book, level, method=method), at_risk, 6)
    assert_near(jt.expected_shortfall(book, level, method=method), shortfall, 6)


def test_stop_loss_from_below_the_support_to_the_far_tail(route):
    s = np.array([-2, 0, 0.1, 5, 1e40, np.inf])
    inside = s[2:-1]
    truth = 5 / 1.5 * stats.betaprime(6, 1.5).sf(inside) - inside * stats.betaprime(5, 2.5).sf(
        inside
    )
    estimate = jt.stop_loss(five(jt.Clayton(0.4), True), s, **route)
    assert estimate.reliable.all()
    assert_near(estimate, np.array([10 / 3 + 2, 10 / 3, *truth, 0]))


def test_contributions_sum_to_the_shortfall():
    book, options = scaled_book(1.5), {"num_samples": 8192, "key": 5}
    shares = jt.allocate(book, [0.9, 0.999], **options)
    assert shares.value.shape == shares.std_error.shape == (2, 3)
    total = jt.expected_shortfall(book, [0.9, 0.999], **options)
    np.testing.assert_allclose(shares.value.sum(-1), total.value, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, True])
def test_allocation_of_mixed_families_against_plain_simulation(survival, route):
    marginals = [jt.Lomax(5, 4), jt.LogNormal(0.5, 0.5), jt.Pareto(6, 2), jt.Lomax(6, 1)]
    book = jt.Portfolio(marginals, jt.Frank(4), survival)
    draws = np.asarray(jt.sample(book, 2e6, method="frailty"))
    worst = draws[np.argsort(draws.sum(1))[-100_000:]]
    estimate = jt.allocate(book, 0.95, **route)
    # Doubling the plain error allows for that of the quantile.
    error = np.hypot(2 * stats.sem(worst), estimate.std_error)
    assert (np.abs(estimate.value - worst.mean(0)) < 4 * error).all()


@pytest.mark.parametrize("alpha", [0.5, 1.0])
def test_an_infinite_mean(alpha, route):
    marginals = [jt.Lomax(2.5), jt.Lomax(alpha), jt.Lomax(3.0)]
    book = jt.Portfolio(marginals, jt.Clayton(2), True)
    assert np.isfinite(jt.value_at_risk(book, 0.99, **route).value)
    assert jt.expected_shortfall(book, 0.99, **route).value == np.inf
    assert (jt.stop_loss(book, [0, 10], **route).value == np.inf).all()
    shares = jt.allocate(book, 0.99, **route)
    assert np.isinf(shares.value).tolist() == [False, True, False]
    assert shares.reliable.all()


@pytest.mark.slow
def test_an_infinite_mean_is_found_from_a_formula(route):
    def shortfall(risk):
        return jt.expected_shortfall(jt.Portfolio([risk] * 2, jt.Gumbel(2)), 0.99, **route).value

    def barely(x):
        return 1 / ((1 + x) * jnp.log(jnp.e + x))

    assert shortfall(jt.Marginal(lambda x: 1 / (1 + x))) == np.inf
    assert shortfall(jt.Marginal(barely, tail_index=1)) == np.inf
    with pytest.raises(ValueError, match="tail_index"):
        shortfall(jt.Marginal(barely))


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("level", "words"),
    [
        (99.5, r"write 0\.995"),
        (1, "level"),
        (0, "level"),
        (1e-12, "too close to 0"),
        ([0.9, -1], "level"),
        (np.nan, "level"),
    ],
)
def test_bad_level(measure, level, words):
    with pytest.raises(ValueError, match=words):
        measure(scaled_book(2.5), level)


@pytest.mark.slow
def test_directions_that_cannot_reach_the_threshold():
    # True values by quadrature over the first risk's conditional law.
    risks = [jt.GeneralizedPareto(0.5, 0.5), jt.GeneralizedPareto(0.0, 0.2)]
    book = jt.Portfolio(risks, jt.Clayton(-0.5), True)
    assert_near(jt.value_at_risk(book, 0.9999), 99.002007, 5, 1e-7)
    assert_near(jt.allocate(book, 0.9999), np.array([199.0, 0.001337]), 5, 1e-3)
    uniforms = [jt.GeneralizedPareto(-1, 1), jt.GeneralizedPareto(-1, 2)]
    assert_near(jt.value_at_risk(jt.Portfolio(uniforms, book.copula, True), 0.99), 2.2908088)


@pytest.mark.parametrize(
    ("sf", "mean"),
    [
        (lambda x: 0.999 * jnp.exp(-x) + 0.001 * (1 + x / 1e4) ** -2, 10.999),
        (
            lambda x: jnp.where(x < 1, 1 - 0.9 * x, 0.1 * (jnp.maximum(x, 10) / 10) ** -2.5),
            0.55 + 0.9 + 2 / 3,
        ),
    ],
    ids=["mixture", "gap"],
)
def test_the_mean_of_a_spliced_risk(sf, mean, costly_route):
    book = jt.Portfolio([jt.Marginal(sf)] * 2, jt.Clayton(2), True)
    assert jt.stop_loss(book, 0, **costly_route).value == pytest.approx(2 * mean, rel=1e-8, abs=0)


@pytest.mark.slow
def test_a_dominant_risks_error_allows_for_the_threshold():
    book = jt.Portfolio([jt.Lomax(4, 1e4), jt.Lomax(1.5, 1e-2), jt.Lomax(3)], jt.Frank(2), True)
    truth = jt.allocate(book, 0.99, rtol=1e-6).value
    for key in range(8):
        assert_near(jt.allocate(book, 0.99, key=key), truth)
