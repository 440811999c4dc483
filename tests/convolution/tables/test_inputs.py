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
    assert repr(moved) == "Compound(Poisson(mean=4), Gamma(shape=2, scale=7))"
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


def test_under_jit_a_derivative_that_does_not_reach_the_inputs_warns(yearly):
    layer = jt.Layer(yearly, 10.0)
    with pytest.warns(jt.UnreliableEstimateWarning, match="No derivative reaches"):
        slopes = jax.jit(jax.grad(lambda risk: risk.sf(40.0)))(layer)
    density = (poisson_gamma_tail(3, 5, 49.99) - poisson_gamma_tail(3, 5, 50.01)) / 0.02
    assert slopes.deductible == pytest.approx(-density, rel=1e-4, abs=0)


def test_a_sum_that_is_an_argument_of_jit_is_as_good_as_a_constant(yearly):
    @jax.jit
    def tails(risk):
        pair = jt.Portfolio([risk, risk], jt.Independence())
        twice = jt.Compound(stats.binom(2, 1), risk)
        return jt.tail_probability(pair, 90.0).value, twice.sf(90.0), jt.aggregate(pair).sf(90.0)

    np.testing.assert_allclose(tails(yearly), poisson_gamma_tail(6, 5, 90), rtol=1e-3, atol=0)
    stale = eqx.tree_at(lambda risk: risk.severity.scale, yearly, np.float64(6))
    assert np.isnan(tails(stale)).all()


def test_a_sum_that_is_an_argument_of_jit_can_be_a_count():
    count = jt.Compound(stats.binom(2, 0.5), jt.Empirical([1.0]))
    tail = jax.jit(lambda count: jt.Compound(count, stats.expon()).sf(3.0))(count)
    assert tail == pytest.approx(np.exp(-3) / 2 + stats.gamma.sf(3, 2) / 4, rel=1e-5, abs=0)


def test_a_refusal_under_jit_names_the_sum():
    bounded = jt.Compound(stats.poisson(3), stats.beta(2, 3))
    with pytest.raises(FloatingPointError, match=r"Compound\(Poisson\(mean=3\), beta\(2, 3\)\)"):
        jax.jit(lambda risk: risk.sf(1e4))(bounded)


@pytest.mark.slow
def test_a_changed_sum_is_tabulated_once_under_grad(yearly, monkeypatch):
    calls, tabulate = [], jt.Compound._tabulate
    monkeypatch.setattr(jt.Compound, "_tabulate", lambda risk: calls.append(1) or tabulate(risk))
    moved = eqx.tree_at(lambda risk: risk.severity.scale, yearly, np.float64(8))
    for _ in range(2):
        tail, _ = jax.value_and_grad(lambda risk: risk.sf(40.0))(moved)
    assert tail == pytest.approx(poisson_gamma_tail(3, 8, 40), rel=1e-5, abs=0)
    assert len(calls) == 1
