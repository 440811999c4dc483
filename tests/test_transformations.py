"""Estimates under a caller's `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, exact_tail, five, scaled_book

slow = pytest.mark.slow
BOOK = five(jt.Clayton(0.4), True)
TOTAL = stats.betaprime(5, 2.5)


@slow
@pytest.mark.parametrize(
    ("family", "survival", "expected"),
    [
        (jt.Gumbel, False, (1.598156e-5, -5.972496e-5)),
        (jt.Clayton, True, (5.507261e-6, -6.449629e-5)),
    ],
)
def test_sensitivities(family, survival, expected):
    def probability(theta, alpha):
        book = jt.Portfolio([jt.Lomax(alpha)] + [jt.Lomax(2.5)] * 4, family(theta), survival)
        return jt.tail_probability(book, 200.0, num_samples=2**18).value

    gradient = jax.jit(jax.grad(probability, (0, 1)))(2.0, 2.5)
    assert gradient == pytest.approx(expected, rel=0.01, abs=0)


@slow
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    ("family", "thetas"),
    [
        (jt.Clayton, [-0.4, 0.0, 2.0, 30.0]),
        (jt.Gumbel, [1.0, 2.0, 20.0]),
        (jt.Frank, [-3.0, 0.0, 5.0, 60.0]),
        (jt.Joe, [1.0, 2.0, 12.0]),
        (jt.AMH, [-0.5, 0.0, 0.7]),
    ],
)
def test_no_gradient_is_nan(family, thetas, survival):
    def log_probability(theta, alpha, s):
        book = jt.Portfolio([jt.Lomax(alpha), jt.Lomax(2.5)], family(theta), survival)
        return jnp.log(jt.tail_probability(book, s, num_samples=2**14).value)

    gradient = jax.jit(jax.grad(log_probability, (0, 1, 2)))
    for theta in thetas:
        for s in 0.1, 20.0, 1e30:
            assert np.isfinite(gradient(theta, 2.0, s)).all(), (theta, s)
    theta = thetas[-2] + 0.1
    difference = log_probability(theta + 0.02, 2.0, 20.0) - log_probability(theta - 0.02, 2.0, 20.0)
    assert gradient(theta, 2.0, 20.0)[0] == pytest.approx(
        float(difference) / 0.04, rel=0.05, abs=2e-3
    )


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(jt.NR2(), marks=slow), pytest.param(jt.NR4(), marks=slow)],
    ids=repr,
)
def test_jit_and_vmap_give_the_eager_result(method):
    def estimate(s, key):
        return jt.tail_probability(BOOK, s, method=method, num_samples=5000, key=key)

    s, key = jnp.array([-1.0, 20.0, 1e30, jnp.inf]), jax.random.key(3)
    traced, eager = jax.jit(jax.vmap(estimate, (0, None)))(s, key), estimate(s, key)
    np.testing.assert_allclose(traced.value, eager.value, rtol=1e-9)
    np.testing.assert_allclose(traced.std_error, eager.std_error, rtol=1e-5)
    assert traced.reliable.all()


@pytest.mark.parametrize("method", [jt.TiltedRadial(), jt.NR2(), jt.AsmussenKroese()], ids=repr)
@slow
def test_the_gradient_in_s_is_the_density(method):
    def probability(s):
        return jt.tail_probability(BOOK, s, method=method, num_samples=2**19).value

    assert jax.grad(probability)(5.0) == pytest.approx(-TOTAL.pdf(5.0), rel=0.02, abs=0)
    assert jax.grad(probability)(-1.0) == 0


@pytest.mark.parametrize(
    ("measure", "slope"),
    [
        pytest.param(jt.value_at_risk, lambda v, e: 1 / TOTAL.pdf(v), marks=slow),
        pytest.param(jt.expected_shortfall, lambda v, e: (e - v) / 0.01, marks=slow),
        pytest.param(jt.allocate, lambda v, e: (e - v) / 0.01, marks=slow),
    ],
)
def test_gradient_in_the_level(measure, slope):
    def total(level):
        return measure(BOOK, level, num_samples=2**15).value.sum()

    at_risk = TOTAL.ppf(0.99)
    shortfall = TOTAL.expect(lb=at_risk, conditional=True)
    value, gradient = jax.jit(jax.value_and_grad(total))(0.99)
    assert value == pytest.approx(total(0.99), rel=1e-8, abs=0)
    assert gradient == pytest.approx(slope(at_risk, shortfall), rel=2e-3, abs=0)


@slow
def test_gradient_of_the_stop_loss_is_the_probability():
    gradient = jax.vmap(jax.grad(lambda s: jt.stop_loss(BOOK, s, num_samples=2**15).value))
    s = np.array([-2.0, 3.0, 1e5])
    np.testing.assert_allclose(gradient(s), -TOTAL.sf(s), rtol=2e-3)


@slow
@pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_a_second_derivative_of_a_measure_is_refused(wrap):
    @wrap
    def stop_loss(s):
        return jt.stop_loss(BOOK, s, num_samples=2**15).value

    assert jax.grad(stop_loss)(3.0) == pytest.approx(-TOTAL.sf(3.0), rel=2e-3, abs=0)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.hessian(stop_loss)(3.0)


@slow
@pytest.mark.parametrize("risks", [1, 2])
def test_a_bare_vmap_compiles_once(risks, compilations):
    def capital(alpha):
        book = jt.Portfolio([jt.Lomax(alpha)] * risks, jt.Clayton(1 / alpha), survival=True)
        return jt.value_at_risk(book, 0.99, num_samples=2**12)

    jax.vmap(capital)(np.array([2.0, 3.0]))
    compilations.clear()
    found = jax.vmap(capital)(np.array([2.5, 3.5]))
    assert not compilations
    assert_near(found, stats.betaprime.ppf(0.99, risks, np.array([2.5, 3.5])))


@slow
def test_the_second_derivative_of_a_probability_is_right():
    def probability(s):
        return jt.tail_probability(BOOK, s, num_samples=2**15).value

    expected = (TOTAL.pdf(4.999) - TOTAL.pdf(5.001)) / 0.002
    assert jax.hessian(probability)(5.0) == pytest.approx(expected, rel=0.02, abs=0)


@slow
def test_gradient_in_the_scales_is_the_euler_allocation():
    def shortfall(scales):
        return jt.expected_shortfall(scaled_book(2.5, scales), 0.999, num_samples=2**16).value

    scales = jnp.array([1.0, 2.0, 4.0])
    contributions = scales * jax.jit(jax.grad(shortfall))(scales)
    np.testing.assert_allclose(contributions, [15.03167042, 35.26902212, 93.43517077], rtol=2e-3)


@slow
def test_gradient_through_a_subclass():
    class Power(jt.AbstractGenerator):
        beta: float

        def phi(self, t):
            return (1 + t) ** -self.beta

    def probability(beta):
        book = jt.Portfolio([jt.Lomax(beta, scale) for scale in (1, 2, 4)], Power(beta), True)
        return jt.tail_probability(book, 50.0, num_samples=2**15).value

    above, below = (
        exact_tail(lambda t, b=b: (1 + t) ** -b, (1, 2, 4), 50) for b in (2.5001, 2.4999)
    )
    assert jax.grad(probability)(2.5) == pytest.approx((above - below) / 2e-4, rel=2e-3, abs=0)


@pytest.mark.parametrize("method", [jt.NR1(), jt.NR3(), jt.NR4(), jt.Crude()], ids=repr)
def test_indicators_refuse_a_gradient(method):
    def probability(theta, s):
        return jt.tail_probability(five(jt.Clayton(theta)), s, method=method, num_samples=100).value

    for argument in 0, 1:
        with pytest.raises(TypeError, match=r"cannot be differentiated.*TiltedRadial"):
            jax.grad(probability, argument)(2.0, 20.0)


def test_tracing_needs_a_fixed_number_of_draws():
    with pytest.raises(ValueError, match="num_samples"):
        jax.jit(lambda s: jt.tail_probability(BOOK, s).value)(20.0)


def test_constants_inside_a_jit(route):
    traced = jax.jit(lambda x: x * jt.tail_probability(BOOK, 20, **route).value)(1.0)
    assert traced == jt.tail_probability(BOOK, 20, **route).value


@slow
def test_a_portfolio_as_the_argument():
    def probability(book):
        return jt.tail_probability(book, 200.0, num_samples=2**17).value

    book = five(jt.Clayton(2), True)
    compiled = jax.jit(probability)
    assert compiled(book) == pytest.approx(probability(book), rel=1e-8, abs=0)
    gradient = jax.grad(compiled)(book)
    assert gradient.copula.theta == pytest.approx(5.507261e-6, rel=0.02, abs=0)
    alphas = [float(marginal.alpha) for marginal in gradient.marginals]
    assert alphas == pytest.approx([-6.449629e-5] * 5, rel=0.02, abs=0)
