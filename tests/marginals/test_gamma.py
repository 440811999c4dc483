"""`Gamma` and `InverseGamma`."""

import pickle

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt

TAILS = np.array([0.9, 0.5, 1e-2, 1e-10, 1e-100, 1e-250])


def assert_agrees(estimate, truth):
    assert np.all(estimate.reliable)
    assert np.all(np.abs(estimate.value - truth) <= 5 * estimate.std_error)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-2, 4), st.floats(1e-6, 1e9))
def test_both_tails_are_mpmaths(log_shape, scale):
    shape = 10**log_shape
    risk = jt.Gamma(shape, scale)
    x = np.asarray(risk.isf(TAILS))
    above = [float(mpmath.gammainc(shape, at / scale, regularized=True)) for at in x]
    np.testing.assert_allclose(above, TAILS, rtol=1e-8)
    np.testing.assert_allclose(risk.sf(x), above, rtol=1e-8)
    assert risk.mean() == pytest.approx(shape * scale, rel=1e-6, abs=0)


@pytest.mark.parametrize("shape", [0.9, 2.5, 40.0])
def test_the_inverse_is_scipys(shape):
    risk, law = jt.InverseGamma(shape, 3.0), stats.invgamma(shape, scale=3.0)
    np.testing.assert_allclose(law.sf(risk.isf(TAILS)), TAILS, rtol=1e-8)
    np.testing.assert_allclose(law.cdf(risk.ppf(TAILS)), TAILS, rtol=1e-8)
    assert float(risk.mean()) == pytest.approx(law.mean(), rel=1e-6, abs=0)


def test_the_ends():
    risk = pickle.loads(pickle.dumps(jt.Gamma(2.0, 3.0)))
    assert repr(risk) == "Gamma(shape=2, scale=3)"
    assert risk.sf([-1, 0, 1e5, np.inf]).tolist() == [1, 1, 0, 0]
    assert risk.ppf([0, 1]).tolist() == [0, np.inf]


@pytest.mark.parametrize("family", [jt.Gamma, jt.InverseGamma])
def test_bad_parameters_are_named(family):
    with pytest.raises(ValueError, match="shape"):
        family(0)
    with pytest.raises(ValueError, match="scale"):
        family(2, -1)


def test_three_unequal_rates_far_in_the_tail():
    risks = [stats.gamma(shape, scale=1 / rate) for shape, rate in [(3, 2), (4, 3), (5, 4)]]
    estimate = jt.tail_probability(jt.Portfolio(risks, jt.Independence()), 30)
    assert estimate.reliable
    assert abs(estimate.value - 2.6396e-20) < 5 * estimate.std_error + 5e-25


def test_fifty_have_the_law_of_their_sum():
    book, total = jt.Portfolio([jt.Gamma(0.864)] * 50, jt.Independence()), stats.gamma(43.2)
    tails = np.array([0.005, 1e-6])
    quantiles = total.isf(tails)
    assert_agrees(jt.tail_probability(book, quantiles), tails)
    assert_agrees(jt.value_at_risk(book, 1 - tails), quantiles)
    shortfalls = 43.2 * stats.gamma(44.2).sf(quantiles) / tails
    assert_agrees(jt.expected_shortfall(book, 1 - tails), shortfalls)


@pytest.mark.slow
def test_simulation_shares_a_gamma_sum_by_shape():
    book, quantile = jt.Portfolio([jt.Gamma(0.5), jt.Gamma(3.0)], jt.Independence()), 12.0
    tail = stats.gamma(3.5).sf(quantile)
    assert_agrees(jt.tail_probability(book, quantile, key=1), tail)
    shares = np.array([0.5, 3.0]) * stats.gamma(4.5).sf(quantile) / tail
    assert_agrees(jt.allocate(book, 1 - tail, key=1), shares)


@pytest.mark.slow
def test_gradients_reach_the_scale_and_the_shape():
    def probability(shape, scale):
        book = jt.Portfolio([jt.Gamma(shape, scale), jt.Gamma(2.0, scale)], jt.Independence())
        return jt.tail_probability(book, 9.0, num_samples=2**16, key=1).value

    total = stats.gamma
    by_shape = (total(3.5 + 1e-5).sf(9) - total(3.5 - 1e-5).sf(9)) / 2e-5
    by_scale = 9 * total(3.5).pdf(9)
    assert jax.grad(probability, 1)(1.5, 1.0) == pytest.approx(by_scale, rel=0.01, abs=0)
    assert jax.grad(probability, 0)(1.5, 1.0) == pytest.approx(by_shape, rel=0.01, abs=0)
