"""What a second call need not compile."""

import jax
import pytest

import jaxtail as jt
from tests.cases import assert_near, scaled_book
from tests.coverage import CAPITAL


def test_the_measures_share_their_kernels(compilations):
    book, (at_risk, shortfall, parts) = scaled_book(2.5), CAPITAL[2.5]
    assert_near(jt.expected_shortfall(book, 0.999, key=1), shortfall)
    compilations.clear()
    assert_near(jt.value_at_risk(book, 0.999, key=1), at_risk)
    assert_near(jt.allocate(book, 0.999, key=1), parts)
    assert not compilations


def test_other_families_share_them_too(compilations):
    jt.allocate(scaled_book(2.5), 0.999, key=1)
    risks = [jt.Weibull(0.5), jt.Lomax(3), jt.Weibull(0.7)]
    # This leaves the small programs of those families compiled, and no kernel for three risks.
    small = jt.Portfolio(risks[:2], jt.Clayton(1), True)
    jt.expected_shortfall(small, 0.999)
    book = jt.Portfolio(risks, jt.Clayton(1), True)
    truth = jt.allocate(book, 0.999, rtol=1e-5).value
    compilations.clear()
    assert_near(jt.allocate(book, 0.999, key=1), truth, slack=5e-5)
    assert not compilations


def test_any_mix_of_layers_and_zeros_shares_them(compilations):
    lomax, weibull = jt.Lomax(2.5), jt.Weibull(0.7)
    first = [jt.Layer(lomax, 1, 20), jt.Layer(weibull, 1, 20), weibull]
    jt.tail_probability(jt.Portfolio(first, jt.Clayton(1), True), 15, key=1)
    risks = [jt.ZeroInflated(weibull, 0.3), lomax, jt.Layer(lomax, 0, 9)]
    book = jt.Portfolio(risks, jt.Clayton(2), True)
    truth = jt.tail_probability(book, 15, rtol=1e-5).value
    compilations.clear()
    assert_near(jt.tail_probability(book, 15, key=1), truth, slack=5e-5)
    assert not compilations


@pytest.mark.slow
def test_a_second_gradient_compiles_nothing(compilations):
    def shortfall(theta, **route):
        book = jt.Portfolio([jt.Lomax(2.5), jt.LogNormal(0, 1), jt.Weibull(0.5)], jt.Gumbel(theta))
        return jt.expected_shortfall(book, 0.995, **route).value

    gradient = jax.grad(lambda theta: shortfall(theta, num_samples=2**16))
    gradient(1.5)
    compilations.clear()
    slope = gradient(2.0)
    assert not compilations
    difference = (shortfall(2.02, rtol=1e-6) - shortfall(1.98, rtol=1e-6)) / 0.04
    assert slope == pytest.approx(difference, rel=0.01, abs=0)
