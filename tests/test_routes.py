"""Which route answers, and how the result says so."""

import copy
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, five, scaled_book

BOOK, TOTAL = five(jt.Clayton(0.4), True), stats.betaprime(5, 2.5)
VERBS = [jt.tail_probability, jt.value_at_risk, jt.expected_shortfall, jt.allocate, jt.stop_loss]


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, jt.Convolution()),
        ({"rtol": 1e-4}, jt.Convolution()),
        ({"key": 0}, jt.TiltedRadial()),
        ({"num_samples": 4096}, jt.TiltedRadial()),
        ({"method": jt.TiltedRadial()}, jt.TiltedRadial()),
    ],
    ids=str,
)
def test_the_arguments_choose(verb, options, method):
    assert verb(scaled_book(2.5), 0.9, **options).method == method


def test_a_lattice_estimate_serves_a_program_written_for_draws():
    estimate = jt.tail_probability(BOOK, [20, 200])
    assert not estimate.cv.any()
    assert isinstance(estimate.num_samples, int) and estimate.num_samples >= 128
    low, high = estimate.interval()
    np.testing.assert_allclose(high - low, 2 * 1.959964 * estimate.std_error, rtol=1e-6)
    assert "lattice points" in repr(estimate)
    for twin in estimate[0], copy.deepcopy(estimate), pickle.loads(pickle.dumps(estimate)):
        assert twin.method == jt.Convolution()


@pytest.mark.slow
def test_a_sum_that_is_narrower_than_a_cell_is_simulated():
    book = jt.Portfolio([jt.LogNormal(0, 1e-8)] * 2, jt.Independence())
    estimate = jt.tail_probability(book, 2 + 2e-8)
    assert estimate.method == jt.TiltedRadial() and estimate.reliable
    assert_near(estimate, stats.norm.sf(2**0.5))


def test_a_long_lattice_is_preferred_to_a_far_longer_simulation():
    risks = [
        jt.Empirical([0, 1.4e6, 9.1e6], [0.988, 0.002, 0.01]),
        jt.Empirical([0, 1.3e6], [0.999, 0.001]),
        jt.Empirical([0, 3.1e8], [0.998, 0.002]),
        jt.Lomax(1.5, 11000),
    ]
    parts = jt.allocate(jt.Portfolio(risks, jt.AMH(0.943)), 0.99)
    assert parts.method == jt.Convolution() and parts.reliable.all()
    np.testing.assert_allclose(parts.value[:3], [7_278_939, 3015.2, 6.2e7], rtol=1e-4, atol=0)


@pytest.mark.slow
def test_hundreds_of_layers_stay_on_the_lattice():
    scales = np.geomspace(1e5, 1e7, 200)
    risks = [jt.Layer(jt.Lomax(1.5, scale), scale, 20 * scale) for scale in scales]
    parts = jt.allocate(jt.Portfolio(risks, jt.Gumbel(1.5)), 0.995)
    assert parts.method == jt.Convolution() and parts.reliable.all()


def test_dependence_too_strong_for_a_rule_is_simulated():
    estimate = jt.tail_probability(five(jt.Clayton(1e6), True), 200)
    assert estimate.method == jt.TiltedRadial()
    assert_near(estimate, 41**-2.5, slack=1e-5)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("copula", "words"),
    [
        (jt.Generator(lambda t: 1 / (1 + t)), "only the built-in families"),
        (jt.Clayton(-0.2), "dependence is negative"),
        (jt.Clayton(1e6), "dependence is so strong"),
    ],
    ids=["custom", "negative", "strong"],
)
def test_asked_for_where_it_does_not_apply(verb, copula, words):
    with pytest.raises(ValueError, match=words + ".*TiltedRadial"):
        verb(five(copula), 0.9, method=jt.Convolution())


def test_asked_for_beyond_the_range_of_float64():
    book = jt.Portfolio([jt.Lomax(0.01)] * 2, jt.Independence())
    with pytest.raises(ValueError, match="float64's range"):
        jt.value_at_risk(book, 0.9999, method=jt.Convolution())


@pytest.mark.parametrize("options", [{"key": 1}, {"num_samples": 1000}], ids=str)
def test_asked_for_with_draws(options):
    with pytest.raises(ValueError, match="draws nothing"):
        jt.tail_probability(BOOK, 20, method=jt.Convolution(), **options)


@pytest.mark.parametrize("verb", VERBS[1:])
@pytest.mark.parametrize("method", [jt.NR2(), jt.Convolution, "convolution"], ids=repr)
def test_a_measure_refuses_other_methods(verb, method):
    with pytest.raises(TypeError, match=r"method must be None, jt\.Convolution\(\) or"):
        verb(BOOK, 0.9, method=method)


def test_under_a_trace():
    with pytest.raises(ValueError, match=r"jit or vmap is tracing.*jt\.plan"):
        jax.jit(lambda s: jt.tail_probability(BOOK, s, method=jt.Convolution()).value)(20.0)
    constant = jax.jit(lambda: jt.tail_probability(BOOK, 20))()
    assert constant.method == jt.Convolution()
    assert_near(constant, TOTAL.sf(20))


def test_a_method_keeps_its_parameters_and_a_users_own_is_stored_by_name():
    class Half(jt.AbstractMethod):
        def draw(self, problem, state, points):
            return points.uniforms(1)[0]

    assert jt.tail_probability(BOOK, -1, method=jt.NR4(0.3)).method.kappa == 0.3
    estimate = jt.tail_probability(BOOK, -1, method=Half())
    assert isinstance(estimate.method, Half)
    assert pickle.loads(pickle.dumps(estimate)).method == "Half"
