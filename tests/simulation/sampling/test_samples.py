import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxtail as jt

slow = pytest.mark.slow
COUNT = 100_000
MIXED = [jt.Lomax(2.5), jt.Pareto(1.5, 2.0), jt.Lomax(0.9, 3.0)]
METHODS = ["radial", "kendall", "frailty"]


def copula_scale(book, draws):
    side = "sf" if book.survival else "cdf"
    return np.stack([getattr(m, side)(draws[:, i]) for i, m in enumerate(book.marginals)], 1)


def assert_frequency(hits, p):
    assert stats.binomtest(int(hits.sum()), len(hits), float(p)).pvalue > 1e-4


def assert_law(book, draws):
    u, copula = copula_scale(book, np.asarray(draws)), book.copula
    for margin in u.T:
        assert stats.kstest(margin, "uniform").pvalue > 1e-4
    # Kendall's tau has a variance of at most 2 (1 - tau²)/n.
    tau = float(copula.tau)
    assert abs(stats.kendalltau(u[:, 0], u[:, -1])[0] - tau) <= 4 * np.sqrt(
        2 * (1 - tau**2) / len(u)
    )
    for corner in 0.02, 0.5, 0.98:
        assert_frequency((u <= corner).all(1), copula.cdf([corner] * u.shape[1]))
    assert_frequency((u[:, -2:] > 0.98).all(1), max(copula.cdf([0.98, 0.98]) - 0.96, 0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("copula", "survival"),
    [
        (jt.Clayton(2), True),
        pytest.param(jt.Gumbel(2), False, marks=slow),
        pytest.param(jt.Gumbel(60), False, marks=slow),
        pytest.param(jt.Frank(100), False, marks=slow),
        pytest.param(jt.Joe(8), True, marks=slow),
        pytest.param(jt.AMH(0.7), False, marks=slow),
        pytest.param(jt.Independence(), True, marks=slow),
    ],
    ids=repr,
)
def test_samplers_agree_in_law(copula, survival, method):
    book = jt.Portfolio(MIXED, copula, survival)
    assert_law(book, jt.sample(book, COUNT, key=1, method=method))


@slow
@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize(
    ("copula", "n"),
    [
        (jt.Clayton(-0.5), 2),
        pytest.param(jt.Clayton(-0.5), 3, marks=slow),
        pytest.param(jt.Frank(-3), 2, marks=slow),
        pytest.param(jt.Generator(lambda t: (1 + t**0.7) ** -1.5), 3, marks=slow),
        pytest.param(jt.Generator(lambda t: jnp.maximum(1 - t**0.8, 0) ** 4), 3, marks=slow),
    ],
    ids=repr,
)
def test_generators_with_no_frailty(copula, n, method):
    book = jt.Portfolio(MIXED[:n], copula)
    assert_law(book, jt.sample(book, COUNT, key=1, method=method))
    with pytest.raises(ValueError, match="radial"):
        jt.sample(book, 10, method="frailty")


def test_keys_counts_and_tracing():
    book = jt.Portfolio(MIXED, jt.Clayton(2), True)
    draws = jt.sample(book, 2e4, key=3)
    assert draws.shape == (20_000, 3)
    np.testing.assert_array_equal(draws[:7], jt.sample(book, 7, key=jax.random.PRNGKey(3)))
    assert (draws[:7] != jt.sample(book, 7, key=4)).all()
    traced = jax.jit(lambda key: jt.sample(book, 7, key=key))(jax.random.key(3))
    np.testing.assert_allclose(traced, draws[:7], rtol=1e-9)


@pytest.mark.parametrize(
    ("copula", "survival"), [pytest.param(jt.Gumbel(2), False, marks=slow), (jt.Clayton(2), True)]
)
@pytest.mark.parametrize(
    ("index", "lower", "upper"), [(1, 3.0, 8.0), (-1, 20.0, np.inf), (0, -1, 0.2)]
)
def test_conditional_draws_match_filtered_ones(copula, survival, index, lower, upper):
    book = jt.Portfolio(MIXED, copula, survival)
    plain = np.asarray(jt.sample(book, 4e5, method="frailty"))
    plain = plain[(plain[:, index] > lower) & (plain[:, index] <= upper)]
    draws = np.asarray(jt.sample_conditional(book, COUNT, index, lower, upper, key=1))
    assert ((draws[:, index] > lower) & (draws[:, index] <= upper)).all()
    for summary in [*np.eye(3), np.ones(3)]:
        assert stats.ks_2samp(plain @ summary, draws @ summary).pvalue > 1e-4


@slow
@given(decades=st.floats(-3, 70), width=st.floats(1e-6, 100))
def test_conditional_draws_in_the_far_tail(decades, width):
    # Given Y_0 = y under this law, Y_1/(1 + y) is Lomax(alpha + 1).
    book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Clayton(0.4), survival=True)
    lower = 10**decades
    upper = lower * (1 + width)
    draws = np.asarray(jt.sample_conditional(book, 5000, 0, lower, upper))
    assert stats.kstest(draws[:, 1] / (1 + draws[:, 0]), stats.lomax(3.5).cdf).pvalue > 1e-4
    if lower * width > 1e-6:
        head = -np.expm1(-2.5 * np.log1p((np.append(draws[:, 0], upper) - lower) / (1 + lower)))
        assert stats.kstest(head[:-1] / head[-1], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, 0, 1, 2), "num_samples"),
        ((10, 3, 1, 2), "index"),
        ((10, 0, 2, 2), "lower must be below upper"),
        ((10, 0, np.nan, 2), "lower"),
        ((10, 1, 0.5, 1.5), "probability 0"),
        ((10, 0, 1e200, np.inf), "too small"),
    ],
)
def test_bad_conditions(arguments, words):
    with pytest.raises(ValueError, match=words):
        jt.sample_conditional(jt.Portfolio(MIXED, jt.Gumbel(2)), *arguments)


def test_bad_method():
    with pytest.raises(ValueError, match="method must be one of"):
        jt.sample(jt.Portfolio(MIXED, jt.Gumbel(2)), 10, method="best")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1.0, 1e-2, 1e-7])
def test_conditional_draws_where_the_radius_is_one_point(width):
    # The three coordinates 1 - sqrt(u) then sum to 1, and the last two share the rest uniformly.
    book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Clayton(-0.5), survival=True)
    draws = np.asarray(jt.sample_conditional(book, 20_000, 0, 1, 1 + width))
    t = 1 - np.sqrt(copula_scale(book, draws))
    np.testing.assert_allclose(t.sum(1), 1, rtol=1e-8)
    assert stats.kstest(t[:, 1] / (1 - t[:, 0]), "uniform").pvalue > 1e-4
    low, high, *tails = (1 + np.r_[1 + width, 1, draws[:, 0]]) ** -2.5
    assert stats.kstest(tails, "uniform", (low, high - low)).pvalue > 1e-4


@pytest.mark.parametrize(
    "copula",
    [
        jt.AMH(0.5),
        jt.AMH(-0.5),
        jt.AMH(0.0),
        *(pytest.param(c(1.0), marks=pytest.mark.slow) for c in (jt.Gumbel, jt.Joe, jt.Frank)),
        pytest.param(jt.Clayton(0.0), marks=pytest.mark.slow),
        pytest.param(jt.Independence(), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_key_gives_the_same_rows_under_jit(copula):
    book = jt.Portfolio([jt.Lomax(2.5)] * 2, copula)
    np.testing.assert_allclose(JITTED(book, 1), jt.sample(book, 1000, key=1), rtol=1e-6)


JITTED = jax.jit(lambda book, key: jt.sample(book, 1000, key=key))


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-0.5, 0.0, 0.5])
def test_rows_from_a_whole_frailty_have_a_gradient(theta):
    """E[UV] is the integral of the copula."""

    def products(theta):
        book = jt.Portfolio([jt.GeneralizedPareto(-1.0)] * 2, jt.AMH(theta))
        return jt.sample(book, 10**5, key=1).prod(1)

    def slope(u, v):
        return u * v * (1 - u) * (1 - v) / (1 - theta * (1 - u) * (1 - v)) ** 2

    slopes = jax.jit(jax.jacfwd(products))(theta)
    assert abs(slopes.mean() - integrate.dblquad(slope, 0, 1, 0, 1)[0]) < 4 * stats.sem(slopes)
