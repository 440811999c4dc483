"""Every method on portfolios that the reference rows leave out."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtail as jt
from tests.cases import METHODS, assert_near, five, slow_unless


@pytest.mark.parametrize("method", [jt.Crude(), jt.AsmussenKroese()], ids=repr)
@pytest.mark.parametrize(("survival", "truth"), [(False, 0.0061215750767), (True, 0.016629466194)])
def test_baselines(method, survival, truth):
    estimate = jt.tail_probability(
        five(jt.Clayton(2), survival), 20, method=method, num_samples=5e5
    )
    assert estimate.reliable
    assert_near(estimate, truth, 4)


def test_crude_has_the_binomial_error():
    estimate = jt.tail_probability(five(jt.Clayton(2)), 5, method=jt.Crude(), num_samples=10_001)
    p = estimate.value
    assert p * 10_001 == pytest.approx(round(p * 10_001), abs=1e-8)
    assert estimate.std_error == pytest.approx(np.sqrt(p * (1 - p) / 10_000), rel=1e-10, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [slow_unless(m is METHODS[0], m) for m in METHODS], ids=repr)
@pytest.mark.parametrize("survival", [pytest.param(False, marks=pytest.mark.slow), True])
def test_mixed_families_whose_support_starts_above_zero(method, survival):
    first, second = stats.pareto(1.5, scale=2), stats.genpareto(-0.5, loc=1, scale=3)
    book = jt.Portfolio([first, second], jt.Independence(), survival)
    truth = integrate.quad(lambda x: second.pdf(x) * first.sf(12 - x), 1, 7, epsabs=1e-12)[0]
    assert_near(jt.tail_probability(book, 12, method=method, num_samples=2**17), truth, 4)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("survival", [False, True])
def test_countermonotone_risks_whose_radius_is_one_point(method, survival):
    # With U and 1 - U, the sum 1/U + 1/(1 - U) - 2 exceeds s where U (1 - U) < 1/(s + 2).
    book = jt.Portfolio([jt.Lomax(1.0)] * 2, jt.Clayton(-1), survival)
    truth = 1 - np.sqrt(1 - 4 / 12)
    assert_near(jt.tail_probability(book, 10, method=method, num_samples=2**18), truth, 4)


def test_a_method_of_ones_own():
    class Counting(jt.AbstractMethod):
        name: str = "counting"

        def draw(self, problem, state, points):
            return problem.losses(points).sum(0) > problem.s

    book, options = five(jt.Clayton(2)), {"num_samples": 5000, "key": 3}
    mine = jt.tail_probability(book, 5, method=Counting(), **options)
    assert mine.value == jt.tail_probability(book, 5, method=jt.Crude(), **options).value


def test_a_method_that_gives_nan_or_the_wrong_shape_is_refused():
    class Broken(jt.AbstractMethod):
        rows: int

        def draw(self, problem, state, points):
            return jnp.log(points.uniforms(self.rows) - 0.001)

    with pytest.raises(FloatingPointError, match="NaN"):
        jt.tail_probability(five(jt.Clayton(2)), 5, method=Broken(1))
    with pytest.raises(ValueError, match="one value for each"):
        jt.tail_probability(five(jt.Clayton(2)), 5, method=Broken(2))


@pytest.mark.slow
def test_scrambles_that_agree_about_a_jump_claim_no_false_precision():
    book = jt.Portfolio([jt.Lomax(1.0)] * 2, jt.Clayton(-1))
    for key in range(24):
        estimate = jt.tail_probability(book, 10, num_samples=2**18, key=key)
        assert_near(estimate, 1 - np.sqrt(1 - 4 / 12), 4)
