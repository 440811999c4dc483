"""Scaled and shifted risks, and variances."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from tests.cases import as_marginal, assert_near, exact_tail

RISK = jt.Lomax(3, 10)
DATA = np.array([0.0, 0.1, 0.7, 2.3])


@given(a=st.floats(1e-3, 1e3), b=st.floats(-100, 100))
def test_a_scaled_and_shifted_family(a, b):
    risk, truth = a * RISK + b, stats.lomax(3, b, 10 * a)
    x = truth.isf([0.9, 1e-9])
    for name, at in ("sf", x), ("pdf", x), ("isf", np.array([0.5, 1e-50])):
        np.testing.assert_allclose(
            getattr(risk, name)(at), getattr(truth, name)(at), rtol=1e-8, atol=0
        )
    np.testing.assert_allclose(
        [risk.mean(), risk.std()], [truth.mean(), truth.std()], rtol=1e-12, atol=1e-12
    )


@given(a=st.floats(1e-3, 1e3), b=st.floats(-100, 100))
def test_atoms_stay_on_their_side(a, b):
    risk = a * jt.Empirical(DATA) + b
    np.testing.assert_allclose(risk.sf(a * DATA + b), [0.75, 0.5, 0.25, 0], rtol=1e-12, atol=0)
    np.testing.assert_array_equal(risk.ppf([0.2, 0.9]), a * DATA[[0, 3]] + b)


def test_every_operator():
    risks = [
        RISK * 2,
        np.float64(2) * RISK,
        jax.numpy.array(2.0) * RISK,
        RISK / 0.5,
        5 + RISK,
        RISK - -5,
    ]
    assert [float(risk.mean()) for risk in risks] == [10] * 6
    assert (0 * jt.Lomax(0.5) + 3).ppf([0.0, 1.0]).tolist() == [3, 3]
    assert (0 * jt.Lomax(0.5)).mean() == 0
    assert repr(pickle.loads(pickle.dumps(2 * RISK))) == "2 * Lomax(alpha=3, scale=10)"


def test_in_a_portfolio(costly_route):
    book = jt.Portfolio([a * jt.Lomax(2.5) - 1 for a in (1, 2, 4)], jt.Clayton(0.4), True)
    assert_near(
        jt.tail_probability(book, 47, **costly_route),
        exact_tail(lambda t: (1 + t) ** -2.5, (1, 2, 4), 50),
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RISK + RISK, r"use jt\.Portfolio"),
        (lambda: sum([RISK, RISK]), r"use jt\.Portfolio"),
        (lambda: RISK - stats.norm(), r"use jt\.Portfolio"),
        (lambda: -2 * RISK, r"factor of a risk must lie in \[0"),
        (lambda: RISK / 0, "divisor of a risk"),
        (lambda: 5 - RISK, "cannot be negated"),
        (lambda: np.ones(3) * RISK, "must be one number"),
        (lambda: RISK + np.inf, "added to a risk"),
        (lambda: jt.Gamma.from_moments(1, 0), "std must lie in"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "law",
    [
        stats.pareto(2.1, scale=3),
        stats.lognorm(1e-4, scale=9),
        stats.gamma(0.3),
        stats.invgamma(4.5),
        stats.genpareto(-0.7),
        stats.weibull_min(0.4),
        stats.invweibull(3),
        stats.burr12(2, 1.2),
        stats.norm(-3, 2),
        stats.geom(0.2),
        stats.lomax(2),
        stats.invgamma(1.5),
        stats.lomax(0.5),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_the_variance_is_scipys(law):
    assert as_marginal(law).var() == pytest.approx(law.var(), rel=1e-6, abs=0)


def test_the_variance_of_composed_risks():
    capped = stats.expon.expect(lambda x: min(x, 2) ** 2) - (1 - np.exp(-2)) ** 2
    pairs = [
        (jt.Empirical(DATA), DATA.var()),
        (jt.Layer(stats.expon(), limit=2), capped),
        (jt.ZeroInflated(RISK, 0.2), 0.8 * 100 - 16),
        (jt.Marginal(lambda x: (1 + x) ** -1.5), np.inf),
        (jt.Compound(jt.NegativeBinomial(2, 5), RISK), 2 * 75 + 5 * 25),
        (jt.aggregate(jt.Portfolio([RISK, jt.Gamma(2, 3)], jt.Independence())), 75 + 18),
    ]
    for risk, variance in pairs:
        assert risk.var() == pytest.approx(variance, rel=1e-5, abs=0)


@pytest.mark.parametrize("family", [jt.LogNormal, jt.Gamma])
def test_from_moments(family):
    risk = family.from_moments(mean=900, std=70)
    np.testing.assert_allclose([risk.mean(), risk.std()], [900, 70], rtol=1e-12, atol=0)
    slopes = jax.grad(lambda x: family.from_moments(*x).std())(np.array([9.0, 7.0]))
    np.testing.assert_allclose(slopes, [0, 1], rtol=0, atol=1e-12)


def test_a_portfolio_stands_for_its_sum():
    group = jt.Portfolio([jt.Gamma(1, 2), jt.Gamma(3, 2)], jt.Independence())
    risk = (np.float64(3) * group + 4) / 2 - 1
    true = stats.gamma(4, loc=1, scale=3).sf(30)
    assert float(risk.sf(30)) == pytest.approx(true, rel=1e-5, abs=0)
