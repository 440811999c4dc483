"""A formula with too few digits gives a right answer or a refusal with that cause."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special
from jax.scipy import stats as jax_stats
from scipy import integrate, stats

import jaxtail as jt
from tests.cases import assert_near

slow = pytest.mark.slow
BOTH = None, jt.TiltedRadial()
CAUSE = r"marginals\[0\].*runs out of float64's range or precision"


def pair(risk):
    return jt.Portfolio([risk] * 2, jt.Independence())


def one_minus_gamma_cdf(shape, scale=1.0):
    return jt.Marginal(lambda x: 1 - jax_stats.gamma.cdf(x, shape, scale=scale))


def gamma_stop_loss(shape, s):
    return shape * stats.gamma(shape + 1).sf(s) - s * stats.gamma(shape).sf(s)


GAMMAS = pair(one_minus_gamma_cdf(2))
TOTAL = stats.gamma(4)


def test_it_is_right_while_it_has_digits(costly_route):
    s = np.array([10.0, 25, 30])
    for estimate, truth in [
        (jt.tail_probability(GAMMAS, s, **costly_route), TOTAL.sf(s)),
        (jt.stop_loss(GAMMAS, s, **costly_route), gamma_stop_loss(4, s)),
        (jt.value_at_risk(GAMMAS, [0.99, 1 - 2**-30], **costly_route), TOTAL.isf([0.01, 2**-30])),
    ]:
        assert estimate.reliable.all()
        assert_near(estimate, truth)


@pytest.mark.parametrize(
    ("verb", "argument"),
    [
        (jt.tail_probability, 55),
        (jt.tail_probability, 100),
        (jt.stop_loss, 55),
        (jt.stop_loss, 100),
        (jt.value_at_risk, 1 - 1e-15),
        (jt.expected_shortfall, 1 - 1e-15),
        (jt.allocate, 1 - 1e-15),
        pytest.param(functools.partial(jt.tail_probability, key=0), 55, marks=slow),
        pytest.param(functools.partial(jt.tail_probability, key=0), 100, marks=slow),
        pytest.param(functools.partial(jt.stop_loss, key=0), 55, marks=slow),
        pytest.param(functools.partial(jt.stop_loss, key=0), 100, marks=slow),
        pytest.param(functools.partial(jt.value_at_risk, key=0), 1 - 1e-15, marks=slow),
        pytest.param(functools.partial(jt.expected_shortfall, key=0), 1 - 1e-15, marks=slow),
        pytest.param(functools.partial(jt.allocate, key=0), 1 - 1e-15, marks=slow),
        (functools.partial(jt.tail_bounds, rtol=0.01), 55),
        (jt.max_tail_probability, 50),
        (jt.tail_bounds, 55),
        (lambda book, s: jt.sample_conditional(book, 10, 0, s, np.inf), 40),
        pytest.param(lambda book, s: jt.autotune(book, s, jt.NR4()), 100, marks=slow),
    ],
)
def test_every_verb_refuses_beyond_them(verb, argument):
    with pytest.raises(ValueError, match=CAUSE + ".*not as 1 - cdf"):
        verb(GAMMAS, argument)


def test_the_point_at_which_it_rounds_to_zero_is_no_end():
    assert GAMMAS.marginals[0].isf(0) == np.inf


def test_more_digits_than_it_has_are_not_claimed(costly_route):
    with pytest.warns(jt.UnreliableEstimateWarning, match="too few digits"):
        estimate = jt.tail_probability(GAMMAS, 32, rtol=1e-6, **costly_route)
    assert_near(estimate, TOTAL.sf(32), slack=0)


@slow
def test_under_jit_it_is_flagged():
    estimate = jax.jit(lambda s: jt.tail_probability(GAMMAS, s, num_samples=4096))
    assert [bool(estimate(s).reliable) for s in (20.0, 55.0, 100.0)] == [True, False, False]


@slow
def test_the_refusal_names_the_risk(costly_route):
    risks = [jt.Weibull(1.0), GAMMAS.marginals[0], jt.Weibull(2.0)]
    with pytest.raises(ValueError, match=r"formula of marginals\[1\]"):
        jt.tail_probability(jt.Portfolio(risks, jt.Independence()), 60, **costly_route)


def assert_right_or_refused(verb, book, s, truth, probability, methods=BOTH):
    for method in methods:
        try:
            estimate = verb(book, s, method=method)
        except ValueError as error:
            assert "runs out of float64's range or precision" in str(error)
            assert probability < 1e-8
        else:
            assert estimate.reliable
            assert_near(estimate, truth)


@pytest.mark.parametrize(("examples", "methods"), [(3, [None]), pytest.param(60, BOTH, marks=slow)])
def test_any_gamma_law_at_any_depth(examples, methods):
    @settings(max_examples=examples)
    @given(shape=st.floats(0.5, 30), decades=st.integers(-9, 9), start=st.floats(1, 3))
    def check(shape, decades, start):
        scale, book = 10.0**decades, pair(one_minus_gamma_cdf(shape, 10.0**decades))
        for probability in 10 ** -np.arange(start, 26, 2):
            s = stats.gamma(2 * shape).isf(probability)
            assert_right_or_refused(
                jt.tail_probability, book, s * scale, probability, probability, methods
            )
            truth = scale * gamma_stop_loss(2 * shape, s)
            assert_right_or_refused(jt.stop_loss, book, s * scale, truth, probability, methods)

    check()


@slow
@given(alpha=st.floats(1.2, 5), depth=st.floats(1, 25))
def test_a_heavy_tail_that_cancels_in_exact_arithmetic(alpha, depth):
    risk = jt.Marginal(lambda x: 1 - ((1 + x) ** alpha - 1) / (1 + x) ** alpha)
    book, total = jt.Portfolio([risk] * 2, jt.Clayton(1 / alpha), True), stats.betaprime(2, alpha)
    s = 10 ** (depth / alpha)
    assert_right_or_refused(jt.tail_probability, book, s, total.sf(s), total.sf(s))
    truth = 2 / (alpha - 1) * stats.betaprime(3, alpha - 1).sf(s) - s * total.sf(s)
    assert_right_or_refused(jt.stop_loss, book, s, truth, total.sf(s))


@slow
def test_a_generator_that_cancels():
    def book(phi):
        return jt.Portfolio([jt.Lomax(2.5)] * 2, jt.Generator(phi), survival=True)

    mine = book(lambda t: 1 - special.gammainc(0.5, t))
    truth = jt.tail_probability(book(lambda t: special.erfc(jnp.sqrt(t))), 100, rtol=1e-6)
    assert_near(jt.tail_probability(mine, 100), truth.value, slack=5e-6)
    with pytest.raises(ValueError, match="the generator runs out"):
        jt.tail_probability(mine, 1e8)


def smooth_step(x):
    u = jnp.clip(x, 0, 1)
    return 1 - 3 * u**2 + 2 * u**3


@slow
def test_a_true_end_that_rounding_blurs_is_still_an_end(route):
    book, law = pair(jt.Marginal(smooth_step)), stats.beta(2, 2)
    truth = integrate.quad(lambda x: law.pdf(x) * law.sf(1.999 - x), 0.999, 1, epsabs=0)[0]
    estimate = jt.tail_probability(book, [1.999, 2], **route)
    assert estimate.reliable.all()
    assert_near(estimate, np.array([truth, 0]))
    with pytest.raises(ValueError, match=CAUSE):
        jt.tail_probability(book, 2 - 1e-7, **route)


@slow
def test_beside_a_heavy_tail_that_end_limits_nothing(costly_route):
    book = jt.Portfolio([jt.Marginal(smooth_step), jt.Lomax(2.0)], jt.Independence())
    assert_near(jt.tail_probability(book, 1e25, **costly_route), 1e-50)


def inverse_gaussian(mean):
    def sf(x):
        below, above = (x / mean - 1) / jnp.sqrt(x), (x / mean + 1) / jnp.sqrt(x)
        return special.ndtr(-below) - jnp.exp(2 / mean + special.log_ndtr(-above))

    return jt.Marginal(sf)


@slow
def test_an_inverse_gaussian_with_a_tiny_mean():
    s = 2e-9 + 3 * np.sqrt(2e-27)
    truth = stats.invgauss(2e-9 / 4, scale=4).sf(s)
    assert truth == pytest.approx(0.00135, rel=1e-3, abs=0)
    estimate = jt.tail_probability(pair(inverse_gaussian(1e-9)), s)
    assert estimate.reliable
    assert_near(estimate, truth)


@pytest.mark.parametrize("examples", [5, pytest.param(50, marks=slow)])
def test_any_narrow_law(examples):
    @settings(max_examples=examples)
    @given(log_mean=st.floats(-12, 12), log_spread=st.floats(-7, -2), z=st.floats(-3, 8))
    def check(log_mean, log_spread, z):
        mean, spread = 10**log_mean, 10 ** (log_mean + log_spread)
        risk = jt.Marginal(lambda x: special.ndtr((mean - x) / spread))
        estimate = jt.tail_probability(pair(risk), 2 * mean + z * np.sqrt(2) * spread)
        assert estimate.reliable
        assert_near(estimate, stats.norm.sf(z))

    check()


def test_a_law_too_narrow_for_float64_is_refused_as_that():
    risk = jt.Marginal(lambda x: special.ndtr((1e-9 - x) / 1e-20))
    with pytest.raises(ValueError, match=CAUSE + ".*too steeply"):
        jt.tail_probability(pair(risk), 2e-9 + 4e-20)
