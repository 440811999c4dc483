"""Slopes in theta at the closed ends of each family's range, at independence, and beside those."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtail as jt
from tests.cases import slow_unless
from tests.copulas.reference import value_and_slope

BESIDE = 1e-12
THETAS = {
    jt.Gumbel: [1, 1 + BESIDE],
    jt.Joe: [1, 1 + BESIDE],
    jt.Clayton: [0, BESIDE, -BESIDE, -1e-4, -1, -1 + BESIDE, -1 / 2, -1 / 2 + BESIDE, -1 / 3],
    jt.Frank: [0, BESIDE, -BESIDE],
    jt.AMH: [0, BESIDE, -BESIDE, -1, -1 + BESIDE],
}
INDEPENDENT = {kind: float(thetas[0]) for kind, thetas in THETAS.items()}
U = [1e-12, 0.3, 0.9, 1 - 1e-9]
T = [1e-9, 1e-3, 0.3, 0.9, 7.0, 60.0]
ON_THE_SCALE_OF_T = "inverse", "derivative", "radial_cdf", "radial_sf"
slow = pytest.mark.slow


def name(value):
    return getattr(value, "__name__", str(value))


def is_copula(kind, theta, n):
    return theta >= 0 or (theta * (n - 1) >= -1 if kind is jt.Clayton else n == 2)


def points(method, n):
    if method in ("cdf", "logpdf"):
        return np.array([[first] + [rest] * (n - 1) for first in U for rest in U])
    return np.array(U if method in ("inverse", "kendall_cdf") else T)


def call(kind, method, n, theta, x):
    sizes = () if method in ("cdf", "logpdf", "inverse") else (n,)
    return getattr(kind(theta), method)(x, *sizes)


def forward(function, theta):
    return jax.jvp(function, (float(theta),), (1.0,))


QUICK = [
    (jt.Joe, "logpdf", 3),
    (jt.AMH, "logpdf", 3),
    (jt.Clayton, "cdf", 2),
    (jt.Clayton, "derivative", 3),
    (jt.Gumbel, "radial_sf", 4),
]
CALLS = [("inverse", 2), *(("derivative", k) for k in (0, 1, 2, 3, 5))] + [
    (method, n)
    for method in ("cdf", "logpdf", "radial_cdf", "radial_sf", "kendall_cdf")
    for n in (2, 3, 4)
]


@pytest.mark.parametrize(
    ("kind", "method", "n"),
    [slow_unless((kind, *case) in QUICK, kind, *case) for kind in THETAS for case in CALLS],
    ids=name,
)
def test_values_and_slopes(kind, method, n):
    x = points(method, n)
    one = jax.value_and_grad(functools.partial(call, kind, method, n))
    each = jax.jit(jax.vmap(one, (None, 0)))
    for theta in THETAS[kind]:
        if method != "derivative" and not is_copula(kind, theta, n):
            continue
        value, slope = map(np.asarray, each(float(theta), x))
        true, true_slope = np.transpose([value_and_slope(kind, theta, method, p, n) for p in x])
        is_log = method == "logpdf"
        np.testing.assert_allclose(value, true, rtol=1e-9, atol=1e-12 if is_log else 1e-299)
        if kind is jt.Clayton and theta == 0 and method in ON_THE_SCALE_OF_T:
            assert np.isnan(slope).all()
            continue
        # A density of 0 either stays 0, or its logarithm has no finite slope.
        rises = np.isinf(true_slope)
        assert not np.isfinite(slope[rises]).any()
        # Rounding in the value hides a slope that is tiny beside it.
        floor = 1e-12 * (1 if is_log else abs(true)) * (method != "cdf")
        if kind is jt.Clayton and method in ON_THE_SCALE_OF_T:
            floor = floor / abs(theta)
        is_close = abs(slope - np.nan_to_num(true_slope)) <= 1e-6 * abs(true_slope) + floor
        assert is_close[np.isfinite(true)].all(), theta


def test_known_slopes():
    assert round(float(jax.grad(lambda x: jt.Gumbel(x).logpdf([0.9, 0.9]))(1.0)), 2) == 3.51
    slope = jax.jit(jax.grad(lambda copula: copula.cdf([0.3, 0.4])))(jt.Clayton(0.0)).theta
    np.testing.assert_allclose(slope, 0.12 * np.log(0.3) * np.log(0.4), rtol=1e-12)


@slow
@pytest.mark.parametrize("kind", [jt.Gumbel, jt.Joe])
def test_a_slope_that_outlives_its_value(kind):
    # P(R <= r) underflows, and its slope does not.
    for method in "radial_cdf", "radial_sf":
        found = forward(functools.partial(call, kind, method, 50, x=1e-9), 1)
        np.testing.assert_allclose(found, value_and_slope(kind, 1, method, 1e-9, 50), rtol=1e-6)
    value, slope = forward(lambda x: kind(x).logpdf([1 - 1e-9] * 50), 1)
    assert abs(value) < 1e-10
    assert slope == np.inf


@slow
@pytest.mark.parametrize("kind", THETAS)
def test_second_derivative_at_independence(kind):
    u, theta, step = [0.3, 0.8], INDEPENDENT[kind], 2.0**-30
    here, ahead = (value_and_slope(kind, theta + h, "logpdf", u)[1] for h in (0, step))
    found = jax.jit(jax.hessian(lambda x: kind(x).logpdf(u)))(theta)
    np.testing.assert_allclose(found, (ahead - here) / step, rtol=1e-5)


@slow
@pytest.mark.parametrize(
    ("function", "theta"),
    [
        (lambda x: jt.Clayton(x).phi(0.5), 0),
        (lambda x: jt.Clayton(x).kendall_cdf(0, 3), -0.5),
        (lambda x: jt.Gumbel(x).derivative(0, 1), 1),
        (lambda x: jt.Joe(x).derivative(0, 2), 1),
    ],
)
def test_a_jump_has_no_slope(function, theta):
    value, slope = jax.value_and_grad(function)(float(theta))
    assert value == function(theta)
    assert np.isnan(slope)


@slow
def test_a_jump_in_theta_leaves_the_slope_in_t():
    slope = jax.jit(jax.grad(lambda t, theta: jt.Clayton(theta).phi(t)))(0.5, 0.0)
    np.testing.assert_allclose(slope, -np.exp(-0.5), rtol=1e-12)


@slow
@pytest.mark.parametrize(
    ("kind", "thetas"),
    [
        (jt.Gumbel, [2, 3000]),
        (jt.Joe, [2, 3000]),
        (jt.Clayton, [-0.7, 1e-200, 2, 1e4]),
        (jt.Frank, [-200, 1e-300, 5, 300]),
        (jt.AMH, [-0.4, 1e-300, 0.7, 1 - 1e-9]),
    ],
    ids=name,
)
def test_the_copula_is_the_same_when_traced(kind, thetas):
    levels = [0, 1e-100, *U, 1]
    u = np.array([[first, second] for first in levels for second in levels])
    one = jax.value_and_grad(lambda theta, u: kind(theta).cdf(u), (0, 1))
    each = jax.jit(jax.vmap(one, (None, 0)))
    for theta in map(float, thetas):
        value, slopes = each(theta, u)
        np.testing.assert_allclose(value, kind(theta).cdf(u), rtol=1e-10)
        assert all(np.isfinite(slope).all() for slope in slopes)


@slow
def test_slopes_at_the_ends_of_the_arguments():
    assert forward(lambda x: jt.Gumbel(x).inverse([0.0, 1.0]), 1)[1].tolist() == [0, 0]
    np.testing.assert_allclose(forward(lambda x: jt.AMH(x).derivative(0, 2), -1)[1], 0.25)


@pytest.mark.parametrize(
    ("kind", "theta", "slope", "upper"),
    [
        (jt.Gumbel, 1, 1, 2 * np.log(2)),
        slow_unless(False, jt.Joe, 1, 2 * np.pi**2 / 3 - 6, 2 * np.log(2)),
        (jt.Clayton, 0, 1 / 2, 0),
        (jt.Clayton, -1, 2, 0),
        slow_unless(False, jt.Frank, 0, 1 / 9, 0),
        slow_unless(False, jt.AMH, 0, 2 / 9, 0),
        slow_unless(False, jt.AMH, -1, 2 - 8 * np.log(2) / 3, 0),
    ],
    ids=name,
)
def test_tau_and_tail_dependence(kind, theta, slope, upper):
    def measures(x):
        return jnp.stack([kind(x).tau, *kind(x).tail_dependence])

    slopes = jax.jit(jax.jacrev(measures))
    inverse = jax.jit(jax.value_and_grad(lambda tau: kind.from_tau(tau).theta))
    for x in float(theta), theta + BESIDE:
        np.testing.assert_allclose(slopes(x), [slope, 0, upper], rtol=1e-9)
        np.testing.assert_allclose(inverse(kind(x).tau), [x, 1 / slope], rtol=1e-9)


@slow
def test_projected_adam_leaves_independence():
    rows = jt.sample(jt.Portfolio([jt.Lomax(2.0)] * 2, jt.Gumbel(1.5)), 500, key=0)
    book = functools.partial(jt.Portfolio, [jt.Lomax(2.0)] * 2)
    gradient = jax.jit(jax.grad(lambda x: -book(jt.Gumbel(x)).logpdf(rows).mean()))
    optimiser, theta = optax.adam(0.02), jnp.ones(())
    state = optimiser.init(theta)
    for _ in range(300):
        slope = gradient(theta)
        with jax.numpy_dtype_promotion("standard"):
            update, state = optimiser.update(slope, state)
        theta = jnp.maximum(theta + update, 1.0)
    # The estimate's standard error is about 0.055.
    assert abs(theta - 1.5) < 0.2


def book_of(kind, theta, survival=False):
    return jt.Portfolio([jt.Lomax(3.0)] * 3, kind(theta), survival)


def slope_ahead(function, theta, step):
    """A one-sided difference of the second order."""
    here, near, far = (np.asarray(function(theta + k * step)) for k in range(3))
    return (4 * near - 3 * here - far) / (2 * step)


@slow
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize("kind", THETAS)
def test_largest_risk(kind, survival):
    def chance(theta):
        return jt.max_tail_probability(book_of(kind, theta, survival), 4.0)

    traced, p = jax.jit(jax.value_and_grad(chance)), 5.0**-3
    for theta in THETAS[kind]:
        if is_copula(kind, theta, 3):
            level = p if survival else 1 - p
            pair, triple = (value_and_slope(kind, theta, "cdf", [level] * n)[1] for n in (2, 3))
            value, slope = traced(float(theta))
            np.testing.assert_allclose(value, chance(theta), rtol=1e-12)
            true = triple - 3 * pair if survival else -triple
            # Under negative dependence the slope can be exactly 0.
            np.testing.assert_allclose(slope, true, rtol=1e-6, atol=1e-13 * p * (true == 0))


@slow
@pytest.mark.parametrize("kind", THETAS)
def test_sample(kind):
    def rows(theta):
        return jt.sample(book_of(kind, theta), 16, key=0, method="radial")

    traced, theta = jax.jit(lambda x: jax.jvp(rows, (x,), (1.0,))), INDEPENDENT[kind]
    for x in theta, theta + BESIDE:
        value, slope = traced(x)
        np.testing.assert_allclose(value, rows(x), rtol=1e-9)
        np.testing.assert_allclose(slope, slope_ahead(rows, theta, 1e-4), rtol=1e-4, atol=1e-5)


@slow
@pytest.mark.parametrize(
    ("verb", "at"),
    [(jt.tail_probability, 6.0), (jt.value_at_risk, 0.95), (jt.expected_shortfall, 0.95)],
    ids=name,
)
@pytest.mark.parametrize("kind", THETAS)
def test_verbs_against_the_lattice(kind, verb, at):
    def drawn(theta, key):
        return verb(book_of(kind, theta), at, key=key, num_samples=2**14).value

    theta = INDEPENDENT[kind]
    true = slope_ahead(lambda x: verb(book_of(kind, x), at, rtol=1e-6).value, theta, 0.005)
    values, slopes = np.transpose([jax.value_and_grad(drawn)(theta, key) for key in range(8)])
    np.testing.assert_allclose(values[0], drawn(theta, 0), rtol=1e-8)
    # The lattice's difference is itself good to about a part in a thousand.
    assert abs(slopes.mean() - true) < 5 * slopes.std(ddof=1) / 8**0.5 + 1e-3 * abs(true)


@slow
@pytest.mark.parametrize(
    ("verb", "at"),
    [(jt.tail_probability, 3.0), (jt.value_at_risk, 0.9), (jt.expected_shortfall, 0.9)],
    ids=name,
)
def test_draws_give_no_slope_at_an_atom_of_the_radial_law(verb, at):
    def drawn(theta):
        return verb(book_of(jt.Clayton, theta), at, key=0, num_samples=2**14).value

    value, slope = jax.value_and_grad(drawn)(-0.5)
    np.testing.assert_allclose(value, drawn(-0.5), rtol=1e-8)
    assert np.isnan(slope)


@slow
@pytest.mark.parametrize("kind", [jt.Gumbel, jt.Joe])
def test_far_tail_at_independence(kind):
    # The slope comes from risks that are large together, which at theta = 1 they never are.
    def drawn(theta, key):
        return jt.tail_probability(book_of(kind, theta), 1e4, key=key, num_samples=2**14).value

    true = slope_ahead(
        lambda x: jt.tail_probability(book_of(kind, x), 1e4, rtol=1e-6).value, 1, 1e-3
    )
    values, slopes = np.transpose([jax.value_and_grad(drawn)(1.0, key) for key in range(8)])
    np.testing.assert_allclose(values[0], drawn(1.0, 0), rtol=1e-8)
    np.testing.assert_allclose(slopes, true, rtol=0.03)


@slow
def test_largest_risk_where_it_rounds_to_the_sum_of_the_tails():
    s = np.array([1e5, 1e6, 1e7, 1e8, 1e9])
    slopes = forward(lambda x: jt.max_tail_probability(book_of(jt.Gumbel, x), s), 1)[1]
    np.testing.assert_allclose(slopes, -3 * np.log(3) * (1 + s) ** -3, rtol=1e-6)
