"""The arguments of `tail_probability`, and what it does at the edges."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtail as jt
from tests.cases import five

BOOK = five(jt.Clayton(2), True)


def value(s=200, **options):
    return jt.tail_probability(BOOK, s, **options).value


@pytest.mark.parametrize("s", [200, np.int32(200), np.float32(200), np.array(200), jnp.array(200)])
def test_any_kind_of_number(s):
    assert value(s) == value(200.0)
    assert np.ndim(value(s)) == 0


@pytest.mark.parametrize("method", [None, jt.NR2()], ids=repr)
def test_arrays_share_their_draws(method):
    options = {"method": method, "num_samples": 1e4, "key": 4}
    expected = [[value(s, **options) for s in row] for row in ([20, 200], [5, 1e9])]
    np.testing.assert_array_equal(value([[20, 200], [5, 1e9]], **options), expected)


def test_keys():
    assert value(key=7) == value(key=jax.random.key(7)) == value(key=jax.random.PRNGKey(7))
    assert value(key=np.int64(7)) == value(key=jnp.array(7)) == value(key=7)
    assert value(method=jt.TiltedRadial()) == value(key=0) != value(key=1)
    assert value(key=-1) == value(key=jax.random.key(-1))
    first, second = jax.random.split(jax.random.key(0))
    assert value(key=first) != value(key=second)


@pytest.mark.parametrize("method", [None, jt.TiltedRadial(), jt.NR2(), jt.Crude()], ids=repr)
def test_thresholds_with_a_known_answer(method):
    estimate = jt.tail_probability(BOOK, [-np.inf, -1, 0, np.inf], method=method)
    assert estimate.value.tolist() == [1, 1, 1, 0]
    assert estimate.reliable.all()
    assert not estimate.std_error.any()
    assert not estimate.relative_error.any()
    assert not estimate.cv.any()


def test_thresholds_outside_the_support():
    bounded = jt.GeneralizedPareto(-0.5, 1.0, loc=2.0)
    book = jt.Portfolio([bounded] * 2, jt.Gumbel(2))
    assert jt.tail_probability(book, [3, 4, 8, 9]).value.tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"s": np.nan}, ValueError, "s contains NaN"),
        ({"s": "200"}, TypeError, "s must be a real number"),
        ({"s": []}, ValueError, "s is empty"),
        ({"s": 1e120}, ValueError, "below 1e-250"),
        ({"s": 1e120, "key": 0}, ValueError, "below 1e-250"),
        ({"method": jt.Convolution}, TypeError, "method must be"),
        ({"method": jt.NR2}, TypeError, "method must be an instance"),
        ({"method": "NR2"}, TypeError, "method must be"),
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"num_samples": 10.5}, ValueError, "num_samples"),
        ({"num_samples": 100, "rtol": 0.1}, ValueError, "num_samples or rtol"),
        ({"rtol": 0}, ValueError, "rtol"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"key": 1.5}, TypeError, "key"),
        ({"key": jax.random.split(jax.random.key(0))}, TypeError, "key"),
        ({"progress": "yes"}, TypeError, "progress"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        value(**options)


def test_float64_off_in_a_running_program():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        value()


def test_float64_off_in_the_environment():
    command = [sys.executable, "-c", "import jaxtail as jt; jt.Lomax(2.5)"]
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    assert (
        "needs float64"
        in subprocess.run(command, env=environment, capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("method", [jt.TiltedRadial, jt.NR2, jt.NR4])
def test_new_values_compile_nothing(method, compilations):
    def run(s, theta, alpha, key, **options):
        book = jt.Portfolio([jt.Lomax(alpha)] * 5, jt.Clayton(theta), survival=True)
        chosen = method(0.4 + key / 10) if method is jt.NR4 else method()
        return jt.tail_probability(book, s, method=chosen, key=key, **options)

    run(200.0, 2.0, 2.5, 0, num_samples=5000)
    compilations.clear()
    run(50, 1, 3, 1, num_samples=300_001)
    run([10.0, 1e9], np.float64(0.7), np.float32(1.5), 2, rtol=0.01)
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


@pytest.mark.slow
def test_equal_risks_may_become_unequal_without_compiling(compilations):
    def run(*alphas):
        jt.tail_probability(jt.Portfolio(map(jt.Lomax, alphas), jt.Clayton(2)), 100, key=0)

    run(2.5, 2.5)
    compilations.clear()
    run(1.5, 3.0)
    assert not compilations
