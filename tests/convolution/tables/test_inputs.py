"""A `Compound` or an `aggregate` keeps what it was built from, and its table follows that."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near


@pytest.fixture(scope="module")
def yearly():
    return jt.Compound(stats.poisson(3), jt.Gamma(2, 5))


@pytest.fixture(scope="module")
def group():
    risks = {"fire": jt.Gamma(2, 5), "flood": jt.Gamma(3, 5)}
    return jt.aggregate(jt.Portfolio(risks, jt.Independence()))


def poisson_gamma_tail(mean, scale, x):
    counts = np.arange(1, 80)
    return stats.poisson.pmf(counts, mean) @ stats.gamma.sf(x, 2 * counts, scale=scale)


def test_the_inputs_are_the_leaves(yearly, group):
    assert jax.tree.leaves(yearly) == [3, 2, 5]
    assert yearly.severity == jt.Gamma(2, 5)
    assert jax.tree.leaves(group) == [2, 5, 3, 5]
    assert group.portfolio.names == ("fire", "flood")


def test_a_changed_leaf_changes_the_law(yearly, group):
    moved = jax.tree.structure(yearly).unflatten([np.float64(x) for x in (4, 2, 7)])
    assert repr(moved) == "Compound(poisson(4), Gamma(shape=2, scale=7))"
    assert moved.mean() == pytest.approx(56, rel=1e-12, abs=0)
    assert_near(jt.tail_probability(moved, 150), poisson_gamma_tail(4, 7, 150))
    assert_near(jt.tail_probability(yearly, 150), poisson_gamma_tail(3, 5, 150))

    moved = eqx.tree_at(lambda risk: risk.portfolio.marginals[0].shape, group, np.float64(4))
    assert_near(jt.tail_probability(moved, 100), stats.gamma.sf(100, 7, scale=5))


def test_a_leaf_that_is_out_of_range_is_refused(yearly):
    with pytest.raises(ValueError, match=r"severity\.scale must lie in"):
        eqx.tree_at(lambda risk: risk.severity.scale, yearly, np.float64(-1)).sf(1.0)


def test_under_jit_a_stale_table_is_never_used(yearly):
    tail = jax.jit(lambda risk: jt.tail_probability(risk, 50.0))
    assert_near(tail(yearly), poisson_gamma_tail(3, 5, 50))
    stale = tail(eqx.tree_at(lambda risk: risk.severity.scale, yearly, np.float64(6)))
    assert np.isnan(stale.value) and not stale.reliable


def test_a_derivative_that_does_not_reach_the_inputs_warns(yearly):
    layer = jt.Layer(yearly, 10.0)
    with pytest.warns(jt.UnreliableEstimateWarning, match="No derivative reaches"):
        slopes = jax.grad(lambda risk: risk.sf(40.0))(layer)
    density = (poisson_gamma_tail(3, 5, 49.99) - poisson_gamma_tail(3, 5, 50.01)) / 0.02
    assert slopes.deductible == pytest.approx(-density, rel=1e-4, abs=0)
