"""Elementary functions, roots, random points, tilts and reductions."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxtail.numerics import compiling, elementary, rows
from jaxtail.numerics.random import Points, hashed
from jaxtail.numerics.roots import find_root
from jaxtail.numerics.tilt import Tilt, spread_knots

SMALL = np.geomspace(1e-290, 600, 300)
NEAR_ONE = np.linspace(0.02, 3, 300)


@pytest.mark.parametrize(
    ("name", "exact", "x"),
    [
        ("log", mpmath.log, np.r_[SMALL, 1 / SMALL, NEAR_ONE]),
        ("log1p", mpmath.log1p, np.r_[SMALL, NEAR_ONE - 1]),
        ("expm1", mpmath.expm1, np.r_[SMALL, -SMALL, NEAR_ONE - 1]),
        ("log1mexp", lambda h: mpmath.log(-mpmath.expm1(-h)), np.r_[SMALL, NEAR_ONE]),
        ("softplus", lambda x: mpmath.log1p(mpmath.exp(x)), np.r_[SMALL, -SMALL]),
    ],
)
def test_elementary_functions_long_and_short(name, exact, x):
    with mpmath.workdps(300):
        expected = np.array([float(exact(mpmath.mpf(value))) for value in x])
    function = jax.jit(getattr(elementary, name))
    np.testing.assert_allclose(function(x), expected, rtol=2e-15)
    np.testing.assert_allclose(function(x[::20]), expected[::20], rtol=1e-14)


@jax.jit
def lambert(y):
    return find_root(lambda x, y: x * jnp.exp(x) - y, y, 0.0 * y, 30.0 + 0 * y, 30.0 + 0 * y, 1e-8)


@given(st.floats(1e-3, 1e6))
def test_root_and_its_gradient(y):
    exact = special.lambertw(y).real
    root, slope = jax.value_and_grad(lambert)(y)
    assert root == pytest.approx(exact, rel=1e-12, abs=0)
    assert slope == pytest.approx(exact / (y * (1 + exact)), rel=1e-10, abs=0)


def test_bisection_takes_over_where_the_slope_is_useless():
    target = jnp.array([0.3, jnp.nan])
    root = find_root(lambda x, y: jnp.sign(x - y), target, jnp.zeros(2), jnp.ones(2), jnp.ones(2))
    np.testing.assert_allclose(root, target, rtol=1e-14)


def test_hash_is_splitmix64():
    assert int(hashed(np.uint64(0), 0)) == 0xE220A8397B1DCDAF


def test_points_are_uniform_and_independent():
    points = Points(np.uint64(0), 0, 50_000)
    others = points.fork(0), points.fork(1), Points(np.uint64(1), 0, 50_000)
    u = np.concatenate([each.uniforms(3) for each in (points, *others)])
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(np.concatenate([u[:, 1:], u[:, :-1]])) - np.eye(24)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(50_000)
    np.testing.assert_array_equal(Points(np.uint64(0), 10, 5).uniforms(2, skip=1), u[1:3, 10:15])


@given(centre=st.floats(-2, 2), width=st.floats(2, 5))
def test_a_tilts_weights_restore_the_logistic_law(centre, width):
    knots = spread_knots(30.0, 48)
    tilt = Tilt.through(knots, -np.abs(knots - centre) / width, 1.5)
    logit, weight = jax.jit(Tilt.draw)(tilt, (np.arange(2**14) + 0.5) / 2**14)
    assert np.mean(weight) == pytest.approx(1, abs=1e-5)
    assert np.mean(weight * logit**2) == pytest.approx(np.pi**2 / 3, abs=1e-4)


def test_sums_of_others_do_not_cancel():
    values = jnp.array([[1e-30, 2.0], [1.0, 2.0], [3e-30, 1.0]])
    expected = [[1.0, 3.0], [4e-30, 3.0], [1.0, 4.0]]
    np.testing.assert_allclose(rows.sum_of_others(values), expected, rtol=1e-15)
    np.testing.assert_allclose(
        np.exp(rows.log_sum_of_others(jnp.log(values))), expected, rtol=1e-13
    )
    np.testing.assert_array_equal(rows.largest_of_others(values), [[1, 2], [3e-30, 2], [1, 2]])


def test_only_the_compiler_options_that_are_rejected_are_left_out():
    known = ("xla_backend_optimization_level", 1)
    role = compiling.Role((("no_such_option", 1), known))
    assert compiling.compiled(role)(jnp.sqrt)(np.float64(9)) == 3
    assert compiling._accepted(role.cpu_options) == dict([known])
