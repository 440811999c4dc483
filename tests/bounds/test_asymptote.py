import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtail as jt
from tests.cases import assert_near, cases
from tests.references import portfolio_of, rows

FAR = 1e40
RISK = jt.Lomax(2.5)


def constant(alpha, scales, copula, survival):
    """The asymptote over s^-alpha, for Pareto risks, whose tails are exact powers."""
    book = jt.Portfolio([jt.Pareto(alpha, scale) for scale in scales], copula, survival)
    s = 2 * max(scales)
    return float(jt.tail_asymptote(book, s)) * s**alpha


@pytest.mark.parametrize(
    ("copula", "survival", "n", "expected", "error"),
    [
        (jt.Clayton(2), True, 2, 5.40823924, 1e-8),
        (jt.Clayton(2), True, 5, 51.95, 1e-3),
        (jt.Gumbel(2), False, 2, 5.13337693, 1e-8),
        (jt.Gumbel(2), False, 5, 47.89, 1e-3),
        (jt.Joe(2), False, 2, 5.13337693, 1e-8),
    ],
)
def test_known_constants(copula, survival, n, expected, error):
    value = jt.tail_asymptote(jt.Portfolio([RISK] * n, copula, survival), FAR)
    assert value / RISK.sf(FAR) == pytest.approx(expected, rel=error, abs=0)


@pytest.mark.parametrize("row", cases(rows("deep tail")))
def test_references(row):
    value = jt.tail_asymptote(portfolio_of(row), row["s"])
    assert value / row["probability"] == pytest.approx(1, rel=row["relative_error"], abs=0)


@pytest.mark.parametrize(
    ("copula", "survival"),
    [(copula, False) for copula in (jt.Clayton(2), jt.Gumbel(1), jt.Joe(1))]
    + [(copula, True) for copula in (jt.Gumbel(2), jt.Joe(2), jt.Clayton(0), jt.Clayton(1e-9))]
    + [
        (copula, survival)
        for copula in (jt.Frank(5), jt.AMH(0.7), jt.Independence(), jt.Clayton(-0.3))
        for survival in (False, True)
    ],
    ids=str,
)
def test_independent_tails_add(copula, survival):
    book = jt.Portfolio([RISK, jt.Lomax(2.5, 3), jt.Lomax(2.6, 9)], copula, survival)
    expected = RISK.sf(100.0) + jt.Lomax(2.5, 3).sf(100.0)
    np.testing.assert_allclose(jt.tail_asymptote(book, 100.0), expected, rtol=1e-12)


@pytest.mark.parametrize("alpha", [0.05, 0.7, 3.0, 40.0])
@pytest.mark.parametrize("beta", [-0.9999, -0.4, 1e-6, 0.8, 25.0])
def test_two_risks_against_quadrature(alpha, beta):
    def cross(logit):
        w, rest = 1 / (1 + mpmath.exp(-logit)), 1 / (1 + mpmath.exp(logit))
        a, b = sorted([w ** (beta / alpha), 0.4 * rest ** (beta / alpha)])
        return (b**alpha * mpmath.expm1(alpha * mpmath.log1p(a / b)) - a**alpha) * w * rest

    corner = min(max(math.log(0.4) * alpha / beta, -5), 5)
    points = sorted({corner, *(sign * 4.0**k for k in range(7) for sign in (-1, 1))})
    expected = 1 + 0.4**alpha + (1 + beta) * float(mpmath.quad(cross, points))
    copula = jt.Clayton(1 / beta) if beta > 0 else jt.Gumbel(-1 / beta)
    assert constant(alpha, [1.0, 0.4], copula, beta > 0) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("alpha", [0.5, 2.0, 7.3])
def test_a_thousand_equal_risks(alpha):
    # The sum is beta-prime.
    expected = math.exp(math.lgamma(1000 + alpha) - math.lgamma(1000) - math.lgamma(1 + alpha))
    risk = jt.Lomax(alpha)
    value = jt.tail_asymptote(jt.Portfolio([risk] * 1000, jt.Clayton(1 / alpha), True), 1e20)
    assert value / risk.sf(1e20) == pytest.approx(expected, rel=1e-8, abs=0)


@given(st.lists(st.floats(0.01, 10.0), min_size=2, max_size=30), st.floats(1.001, 50.0))
def test_the_second_moment(scales, theta):
    for copula, beta in (jt.Gumbel(theta), -1 / theta), (jt.Clayton(theta - 1), 1 / (theta - 1)):
        pair = math.exp(2 * math.lgamma(1 + beta / 2) - math.lgamma(1 + beta))
        expected = pair * sum(scales) ** 2 + (1 - pair) * sum(np.square(scales))
        np.testing.assert_allclose(constant(2.0, scales, copula, beta > 0), expected, rtol=1e-8)


@given(st.floats(0.1, 60.0), st.lists(st.floats(0.001, 10.0), min_size=2, max_size=30))
def test_strong_dependence_is_comonotonic(alpha, scales):
    value = constant(alpha, scales, jt.Gumbel(1e7), False)
    np.testing.assert_allclose(value, sum(scales) ** alpha, rtol=1e-7)


UNEQUAL = [
    jt.Lomax(2.4),
    jt.Burr(0.8, 3.0, 3.0),
    jt.Frechet(2.4, 2.0),
    jt.GeneralizedPareto(1 / 2.4, 0.5, 7.0),
    jt.Lomax(3.0, 50.0),
    jt.LogNormal(0.0, 1.0),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "survival"),
    [(jt.Gumbel(1.5), False), (jt.Clayton(1), True), (jt.Joe(3), False), (jt.Frank(4), True)],
    ids=str,
)
def test_it_agrees_with_the_estimate_for_unequal_marginals(copula, survival):
    book = jt.Portfolio(UNEQUAL, copula, survival)
    estimate = jt.tail_probability(book, FAR, progress=False)
    assert_near(estimate, float(jt.tail_asymptote(book, FAR)), slack=1e-6)


def test_it_lies_within_the_bounds_for_unequal_marginals():
    book = jt.Portfolio(
        [jt.Lomax(2.4), jt.Lomax(3.0, 50.0), jt.Lomax(2.4, 3.0)], jt.Clayton(1), True
    )
    bounds = jt.tail_bounds(book, FAR, m=7)
    assert bounds.lower < jt.tail_asymptote(book, FAR) < bounds.upper < 1.003 * bounds.lower


def test_declared_indices():
    class PowerClayton(jt.AbstractGenerator):
        index_at_zero = 0.5

        def phi(self, t):
            return 1 / (1 + jnp.sqrt(t))

    risk = jt.Marginal(lambda x: (1 + x) ** -2.5, tail_index=2.5)
    declared = jt.Generator(lambda t: (1 + t) ** -0.5, index_at_infinity=0.5)
    for copula, survival, expected in (
        (PowerClayton(), False, 5.13337693),
        (declared, True, 5.40823924),
    ):
        book = jt.Portfolio([risk, RISK], copula, survival)
        assert jt.tail_asymptote(book, FAR) * 1e100 == pytest.approx(expected, rel=1e-8, abs=0)
        name = "index_at_zero" if survival else "index_at_infinity"
        with pytest.raises(ValueError, match=rf"not known.*Generator\(phi, {name}="):
            jt.tail_asymptote(jt.Portfolio([RISK] * 2, copula, not survival), FAR)
    with pytest.raises(ValueError, match=r"marginals\[1\] is not known.*tail_index="):
        jt.tail_asymptote(jt.Portfolio([RISK, jt.Marginal(risk._sf)], jt.Gumbel(2)), FAR)


def test_arrays_of_thresholds():
    book = jt.Portfolio([RISK, jt.Lomax(2.5, 2)], jt.Gumbel(2))
    values = jt.tail_asymptote(book, [[1e3, np.inf], [10.0, 1e3]])
    assert values.shape == (2, 2) and values[0, 1] == 0 and values[0, 0] == values[1, 1]
    np.testing.assert_allclose(values[1, 0], jt.tail_asymptote(book, 10.0), rtol=1e-12)
    assert jt.tail_asymptote(book, np.inf).shape == ()
    assert jt.tail_asymptote(book, []).shape == (0,)


@pytest.mark.parametrize(
    ("marginals", "s", "message"),
    [
        ([jt.LogNormal(0, 1), jt.Weibull(0.5)], 9.0, "no regularly varying marginal"),
        ([jt.GeneralizedPareto(-0.5), jt.GeneralizedPareto(0.0)], 9.0, "no regularly varying"),
        ([RISK] * 2, np.nan, "s contains NaN"),
        ([RISK] * 2, 1e120, "below 1e-250"),
        ([jt.Lomax(1e4)] * 2, 0.001, "smallest tail index is 10000"),
    ],
)
def test_bad_requests(marginals, s, message):
    with pytest.raises(ValueError, match=message):
        jt.tail_asymptote(jt.Portfolio(marginals, jt.Gumbel(2)), s)


def test_a_traced_threshold_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda s: jt.tail_asymptote(jt.Portfolio([RISK] * 2, jt.Gumbel(2)), s))(9.0)
