"""`Poisson`, `NegativeBinomial` and `Binomial`, against SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import as_marginal

PAIRS = [
    (jt.Poisson(3), stats.poisson(3)),
    (jt.Poisson(1e-3), stats.poisson(1e-3)),
    (jt.Poisson(1e5), stats.poisson(1e5)),
    (jt.NegativeBinomial(20, 100), stats.nbinom(5, 0.2)),
    (jt.NegativeBinomial(9.9, 990), stats.nbinom(0.1, 0.01)),
    (jt.NegativeBinomial(4, 4), stats.poisson(4)),
    (jt.Binomial(12, 0.25), stats.binom(12, 0.25)),
    (jt.Binomial(5000, 0.999), stats.binom(5000, 0.999)),
]


@pytest.mark.parametrize(("count", "truth"), PAIRS, ids=[repr(count) for count, _ in PAIRS])
def test_the_law_is_scipys(count, truth):
    x = np.append(truth.ppf([1e-12, 0.01, 0.5]), truth.isf([0.01, 1e-12]) + np.array([0, 5]))
    np.testing.assert_allclose(count.sf(x), truth.sf(x), rtol=1e-8, atol=0)
    np.testing.assert_allclose(count.cdf(x), truth.cdf(x), rtol=1e-8, atol=0)
    np.testing.assert_array_equal(count.ppf([0.3, 0.999]), truth.ppf([0.3, 0.999]))
    np.testing.assert_allclose([count.mean(), count.var()], truth.stats(), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("count", "value"),
    [
        (jt.Poisson(0), 0),
        (jt.NegativeBinomial(0, 0), 0),
        (jt.Binomial(0, 0.5), 0),
        (jt.Binomial(4, 0), 0),
        (jt.Binomial(4, 1), 4),
    ],
    ids=repr,
)
def test_a_constant_count(count, value):
    assert count.ppf([0.0, 0.5, 1.0]).tolist() == [value] * 3


def test_scipys_counts_become_these():
    assert as_marginal(stats.poisson(3)) == jt.Poisson(3)
    assert as_marginal(stats.binom(4, 0.5, loc=2)).ppf(1.0) == 6
    assert jt.Compound(stats.nbinom(2, 0.5), jt.Lomax(3)).frequency == jt.NegativeBinomial(2, 4)


@pytest.mark.parametrize("wrap", [jax.jit, pytest.param(lambda f: f, marks=pytest.mark.slow)])
def test_the_parameters_are_leaves(wrap):
    slope = wrap(jax.grad(lambda count: count.sf(4.0)))
    for mean in 3.0, 1e-3:
        assert slope(jt.Poisson(mean)).mean() == pytest.approx(
            stats.poisson.pmf(4, mean), rel=1e-9, abs=0
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.Poisson(-1), r"^mean must lie in \[0, inf\)"),
        (lambda: jt.NegativeBinomial(3, 2), "variance must be at least the mean.*Binomial"),
        (lambda: jt.Binomial(2.5, 0.5), "n must be a whole number"),
        (lambda: jt.Binomial(2, 50), "p must lie in"),
        (lambda: jt.Poisson(1e12).sf(1.0), "too many to list"),
        (
            lambda: eqx.tree_at(lambda x: x.variance, jt.NegativeBinomial(3, 4), 1.0).sf(1),
            "at least",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_wide_count_under_jit_is_right_or_nan():
    truth = stats.nbinom(4, 0.002)
    found = jax.jit(lambda count: count.sf(3500.0))(as_marginal(truth))
    assert float(found) == pytest.approx(truth.sf(3500), rel=1e-8, abs=0)
    built_there = jax.jit(lambda *moments: jt.NegativeBinomial(*moments).sf(moments[0]))
    assert np.isnan(built_there(*truth.stats()))
    assert float(built_there(20.0, 100.0)) == pytest.approx(stats.nbinom(5, 0.2).sf(20), abs=1e-12)
