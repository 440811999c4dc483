"""`largest_claim`, against the generating function in many digits."""

import pickle

import equinox as eqx
import hypothesis
import jax
import mpmath
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import special, stats

import jaxtail as jt
from tests.events.tables import SMALL, small_storm

DATA = jt.Empirical([1, 2, 2, 5])
COUNTS = [
    (jt.Poisson(3), lambda z: mpmath.exp(3 * (z - 1))),
    (jt.Poisson(500), lambda z: mpmath.exp(500 * (z - 1))),
    (jt.Poisson(1e-9), lambda z: mpmath.exp(1e-9 * (z - 1))),
    (jt.NegativeBinomial(2, 8), lambda z: (4 - 3 * z) ** (-mpmath.mpf(2) / 3)),
    (jt.Binomial(4, 0.25), lambda z: ((3 + z) / 4) ** 4),
    (jt.Binomial(3, 1.0), lambda z: z**3),
    (jt.Empirical([0, 1, 1, 7]), lambda z: (1 + 2 * z + z**7) / 4),
    (jt.Empirical([2, 5]), lambda z: (z**2 + z**5) / 2),
    (jt.ZeroInflated(jt.Poisson(3), 0.5), lambda z: (1 + mpmath.exp(3 * (z - 1))) / 2),
]


def largest(frequency, severity):
    """With no wait for the table of the total, which is made only when it is used."""
    compound = jt.Compound(jt.Poisson(0), DATA)
    return jt.largest_claim(
        eqx.tree_at(lambda x: (x.frequency, x.severity), compound, (frequency, severity))
    )


@pytest.mark.parametrize(("frequency", "pgf"), COUNTS, ids=lambda x: type(x).__name__)
def test_both_tails_are_exact(frequency, pgf):
    risk, x = largest(frequency, jt.Lomax(2.0)), np.array([1e-30, 1e-6, 0.3, 9, 1e4, 1e20, 1e100])
    with mpmath.workdps(260):
        cdf = [pgf(1 - (1 + mpmath.mpf(y)) ** -2) for y in x]
        cdf, sf = np.array(cdf, float), np.array([1 - p for p in cdf], float)
    np.testing.assert_allclose(risk.cdf(x), cdf, rtol=1e-11)
    np.testing.assert_allclose(risk.sf(x), sf, rtol=1e-11)
    is_upper, is_lower = (sf < 0.5) & (x > 0.1), (cdf < 0.5) & (cdf > 1.01 * float(pgf(0)))
    np.testing.assert_allclose(risk.isf(sf[is_upper]), x[is_upper], rtol=1e-9)
    np.testing.assert_allclose(risk.ppf(cdf[is_lower]), x[is_lower], rtol=1e-9)


@hypothesis.given(
    st.sampled_from(COUNTS), st.lists(st.integers(-3, 9), min_size=1, max_size=6), st.booleans()
)
def test_claims_with_atoms(count, claims, is_layered):
    (frequency, pgf), severity = count, jt.Empirical(claims)
    if is_layered:
        severity, claims = jt.Layer(severity, 1, 4), np.clip(np.array(claims) - 1, 0, 4)
    risk, x = largest(frequency, severity), np.arange(-4.0, 10)
    cdf = np.array([float(pgf(np.mean(np.array(claims) <= y))) for y in x])
    cdf -= float(pgf(0.0)) * (x < 0)
    np.testing.assert_allclose(risk.cdf(x), cdf, rtol=1e-9, atol=1e-15)
    masses = np.diff(cdf, prepend=0.0)
    is_atom = masses > 1e-6
    np.testing.assert_array_equal(risk.ppf(risk.cdf(x[is_atom]))[:-1], x[is_atom][:-1])
    assert risk.mean() == pytest.approx(masses @ x, rel=1e-6, abs=1e-12)


def test_a_poisson_count_of_pareto_claims_is_frechet():
    risk = largest(jt.Poisson(100), jt.Pareto(2.5))
    law = stats.invweibull(2.5, scale=100**0.4)
    assert risk.mean() == pytest.approx(100**0.4 * special.gamma(0.6), rel=1e-8, abs=0)
    assert risk.var() == pytest.approx(law.var(), rel=1e-7, abs=0)
    assert largest(jt.Poisson(2), jt.Pareto(0.9)).mean() == np.inf
    assert largest(jt.Poisson(0), jt.Pareto(2.0)).ppf(0.99) == 0


def test_scaled_net_and_ceded_claims():
    storm, layer, q = small_storm(), jt.ExcessOfLoss(200, 50), np.array([0.2, 0.9, 0.99, 0.999])
    gross = np.asarray(jt.largest_claim(storm).ppf(q))
    paid = np.clip(gross - 50, 0, 200)
    for risk, expected in [
        (2 * storm, 2 * gross),
        (jt.net(storm, layer), gross - paid),
        (jt.ceded(storm, layer), paid),
        (jt.net(jt.net(storm, layer), jt.QuotaShare(0.25)) / 3, (gross - paid) / 4),
        (jt.Portfolio([storm], jt.Independence()), gross),
    ]:
        np.testing.assert_allclose(jt.largest_claim(risk).ppf(q), expected, rtol=1e-9)
    net = jt.largest_claim(jt.net(storm, layer))
    assert net.sf(50.0) == pytest.approx(-np.expm1(-SMALL.rate_above([250.0])[0]), rel=1e-6, abs=0)
    assert pickle.loads(pickle.dumps(net)).ppf(0.99) == 50


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: jt.net(x, jt.ExcessOfLoss(9, 1, reinstatements=[1])), "has annual terms"),
        (lambda x: 2 * jt.ceded(x, jt.AggregateExcess(9, 1)), "has annual terms"),
        (lambda x: jt.Layer(x, 5), "layer of the period's total"),
        (lambda x: x + 1, "belongs to no claim"),
        (lambda x: x.severity, "no sum of claims"),
        (lambda x: jt.Portfolio([x, x], jt.Gumbel(2)), "says nothing of their claims"),
        (lambda x: 3, "compound must be"),
    ],
)
def test_what_has_no_claims_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.largest_claim(make(small_storm()))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_gradients(transform):
    def quantile(parameters):
        mean, alpha = parameters
        return jt.largest_claim(jt.Compound(jt.Poisson(mean), jt.Pareto(alpha))).ppf(0.99)

    def closed_form(parameters):
        mean, alpha = parameters
        return (mean / -np.log(0.99)) ** (1 / alpha)

    found, expected = transform(quantile)((3.0, 2.0)), jax.grad(closed_form)((3.0, 2.0))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "frequency",
    [
        lambda t: jt.NegativeBinomial(2.0, 8 * t),
        lambda t: jt.Binomial(4, t / 4),
        lambda t: jt.Binomial(3, 1.0),
        lambda t: jt.ZeroInflated(jt.Poisson(3 * t), t / 2),
    ],
)
def test_gradients_of_a_shortfall_in_a_count_and_a_limit(frequency):
    def shortfall(t):
        risk = largest(frequency(t), jt.Layer(jt.Lomax(2.0), limit=20 * t))
        return jt.expected_shortfall(risk, 0.95).value

    difference = (shortfall(1 + 1e-4) - shortfall(1 - 1e-4)) / 2e-4
    assert jax.grad(shortfall)(1.0) == pytest.approx(difference, rel=1e-5, abs=0)
