"""Derivatives where a parameter is at a closed end of its range, against SciPy's functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtail as jt
from tests.cases import slow_unless

LOMAX, WEIBULL = jt.Lomax(2.5), jt.Weibull(2, 3)
lomax, weibull = stats.lomax(2.5).sf, stats.weibull_min(2, scale=3).sf
X = np.array([0.0, 1.0, 3.0])


def zeros(p):
    return jt.ZeroInflated(LOMAX, p)


def mixture(p):
    return jt.Mixture([LOMAX, WEIBULL], jnp.stack([1 - p, p]))


def splice(p):
    return jt.Spliced(WEIBULL, LOMAX, 2.0, p)


def data(p):
    return jt.Empirical([0.5, 1.5, 4.0], jnp.stack([0.5, 0.5 - p, p]))


def slope_of_splice(x):
    body = np.maximum(weibull(x) - weibull(2), 0) / (1 - weibull(2))
    return lomax(np.maximum(x, 2)) / lomax(2) - body


# Each has the derivative of P(X > x) in the parameter.
CASES = {
    "no zeros": (zeros, 0.0, lambda x: -lomax(x)),
    "all zeros": (zeros, 1.0, lambda x: -lomax(x)),
    "a light part of weight 0": (mixture, 0.0, lambda x: weibull(x) - lomax(x)),
    "a heavy part of weight 0": (mixture, 1.0, lambda x: weibull(x) - lomax(x)),
    "no tail": (splice, 0.0, slope_of_splice),
    "no body": (splice, 1.0, slope_of_splice),
    "a largest value of weight 0": (data, 0.0, lambda x: 1.0 * ((x >= 1.5) & (x < 4))),
    "a middle value of weight 0": (data, 0.5, lambda x: 1.0 * ((x >= 1.5) & (x < 4))),
    "no deductible": (lambda d: jt.Layer(LOMAX, d), 0.0, lambda x: -2.5 * (1 + x) ** -3.5),
}


def integral(function, start):
    pieces = np.append(np.clip([0, 1.5, 2, 4, 30], start, None), np.inf)
    return sum(map(lambda a, b: integrate.quad(function, a, b)[0], pieces[:-1], pieces[1:]))


@pytest.mark.parametrize("name", CASES)
def test_probabilities(name):
    build, end, slope = CASES[name]
    found = jax.jit(jax.jacrev(lambda p: jnp.stack([build(p).sf(X), -build(p).cdf(X)])))(end)
    np.testing.assert_allclose(found, [slope(X)] * 2, rtol=1e-9, atol=1e-12)


def test_with_no_jit():
    slope = jax.grad(lambda p: jt.ZeroInflated(jt.Lomax(2.0), p).sf(1.0))
    assert [float(slope(p)) for p in (0.0, 1.0)] == pytest.approx([-0.25] * 2, rel=1e-12, abs=0)


@pytest.mark.parametrize("name", [slow_unless(name == "no zeros", name) for name in CASES])
def test_means_and_shortfalls(name):
    build, end, slope = CASES[name]
    found = jax.jit(jax.grad(lambda p: build(p).mean()))(end)
    assert float(found) == pytest.approx(integral(slope, 0), rel=1e-6, abs=0)
    found = jax.jit(jax.grad(lambda p: jt.expected_shortfall(build(p), 0.9).value))(end)
    assert float(found) == pytest.approx(
        integral(slope, build(end).ppf(0.9)) / 0.1, rel=1e-6, abs=0
    )


def test_a_limit_of_0():
    found = jax.jit(jax.grad(lambda limit: jt.Layer(LOMAX, 1, limit).mean()))(0.0)
    assert float(found) == pytest.approx(lomax(1), rel=1e-9, abs=0)


def beside_an_exponential(build, p, key=0):
    book = jt.Portfolio([build(p), jt.Weibull(1.0)], jt.Independence())
    return jt.tail_probability(book, 3.0, num_samples=2**12, key=key)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["no zeros", "a light part of weight 0", "no deductible"])
def test_simulation(name):
    build, end, slope = CASES[name]
    truth = integrate.quad(lambda x: slope(x) * np.exp(x - 3), 0, 3, points=[2])[0]
    gradient = jax.jit(jax.grad(lambda p, key: beside_an_exponential(build, p, key).value))
    found = [gradient(end, key) for key in range(16)]
    assert abs(np.mean(found) - truth) < 5 * stats.sem(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["all zeros", "a heavy part of weight 0", "no tail", "no body", "a middle value of weight 0"],
)
def test_simulation_says_when_no_draw_can_see_the_slope(name):
    build, end, _ = CASES[name]

    def value_and_verdict(p):
        estimate = beside_an_exponential(build, p)
        return estimate.value, estimate.reliable

    with pytest.warns(jt.UnreliableEstimateWarning, match="weight of exactly 0"):
        assert not jax.grad(value_and_verdict, has_aux=True)(end)[1]
    if name == "no tail":
        assert not jax.jit(jax.grad(value_and_verdict, has_aux=True))(end)[1]
        assert jax.jit(value_and_verdict)(end)[1]
