"""`.mean()` against SciPy and closed forms."""

import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxtail as jt

shapes, scales = st.floats(1.05, 30), st.floats(1e-6, 1e9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(shapes, st.floats(0.2, 5), scales)
def test_families_have_scipys_means(index, shape, scale):
    pairs = [
        (jt.Lomax(index, scale), stats.lomax(index, scale=scale)),
        (jt.Pareto(index, scale), stats.pareto(index, scale=scale)),
        (jt.GeneralizedPareto(1 / index, scale, 2), stats.genpareto(1 / index, 2, scale)),
        (jt.GeneralizedPareto(-shape, scale), stats.genpareto(-shape, scale=scale)),
        (jt.Burr(shape, index / shape, scale), stats.burr12(shape, index / shape, scale=scale)),
        (jt.Frechet(index, scale), stats.invweibull(index, scale=scale)),
        (jt.LogNormal(math.log(scale), shape), stats.lognorm(shape, scale=scale)),
        (jt.Weibull(shape, scale), stats.weibull_min(shape, scale=scale)),
    ]
    for ours, theirs in pairs:
        assert float(ours.mean()) == pytest.approx(theirs.mean(), rel=1e-9, abs=0), ours


def test_a_scipy_law_keeps_its_loc():
    book = jt.Portfolio([stats.lomax(3, loc=7, scale=10)] * 2, jt.Independence())
    assert book.marginals[0].mean() == 12


@pytest.mark.parametrize("index", [0.3, 1.0])
def test_a_tail_index_of_at_most_one_leaves_no_mean(index):
    risks = jt.Lomax(index), jt.Frechet(index), jt.GeneralizedPareto(1 / index), jt.Burr(index, 1)
    assert [float(risk.mean()) for risk in risks] == [np.inf] * 4


def test_a_finite_mean_is_never_called_infinite():
    with pytest.raises(ValueError, match=r"is finite, but .* beyond float64's range"):
        jt.LogNormal(0, 40).mean()


def test_gradients_reach_the_parameters():
    slopes = jax.grad(lambda *both: jt.Lomax(*both).mean(), (0, 1))(3.0, 10.0)
    assert np.array(slopes) == pytest.approx([-2.5, 0.5], rel=1e-6, abs=0)


class Exponential(jt.AbstractMarginal):
    mean: float
    floor: float

    def sf(self, x):
        return jnp.exp(-jnp.maximum(x - self.floor, 0) / self.mean)


def test_a_subclass_may_have_a_field_called_mean():
    assert [field.default for field in dataclasses.fields(Exponential)] == [dataclasses.MISSING] * 2
    risk = pickle.loads(pickle.dumps(Exponential(2.0, 1.0)))
    assert risk.mean == 2
    assert jax.tree.map(lambda leaf: 2 * leaf, risk).mean == 4


def test_a_formula_has_a_mean():
    assert jt.Marginal(lambda x: 1 / (1 + x**2)).mean() == pytest.approx(np.pi / 2, rel=1e-8, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sf", "mean"),
    [
        (lambda x: jnp.clip((5 - x) / 2, 0, 1), 4.0),
        (lambda x: jnp.minimum(x**-1.1, 1), 11.0),
        (lambda x: jnp.where(x < 2, jnp.exp(-x), 4 * np.exp(-2) / x**2), 1 + np.exp(-2)),
        (lambda x: 1 / (1 + x), np.inf),
    ],
)
def test_formulas_with_ends_kinks_and_heavy_tails(sf, mean):
    assert float(jt.Marginal(sf).mean()) == pytest.approx(mean, rel=1e-7, abs=0)


@pytest.mark.slow
def test_a_mean_that_lies_out_of_reach_is_refused():
    risk = jt.Marginal(lambda x: 1 / ((1 + x) * (1 + jnp.log1p(x)) ** 2))
    with pytest.raises(ValueError, match="mean cannot be computed: too much of it lies"):
        risk.mean()


@pytest.mark.slow
def test_gradients_pass_through_the_quadrature():
    burr = jax.grad(lambda c: jt.Burr(c, 1.0).mean())(2.0)
    formula = jax.grad(lambda alpha: jt.Marginal(lambda x: (1 + x) ** -alpha).mean())(3.0)
    assert [burr, formula] == pytest.approx([-np.pi / 4, -0.25], rel=1e-6, abs=0)


@pytest.mark.parametrize("weight", [1e-6, 1e-12, 1e-15, 1e-100])
def test_a_rare_part_may_hold_most_of_the_mean(weight):
    for rare, mean in [
        (jt.Lomax(1.5, 1 / weight), 2),
        (jt.LogNormal(-np.log(weight), 3), np.exp(4.5)),
        (jt.Weibull(8, 1 / weight), special.gamma(1.125)),
    ]:
        risk = jt.Mixture([jt.Gamma(1), rare], [1 - weight, weight])
        assert float(risk.mean()) == pytest.approx(1 - weight + mean, rel=1e-8, abs=0)


def test_a_rare_part_reaches_wrappers_and_measures():
    risk = jt.Mixture([jt.Gamma(1), jt.Lomax(1.5, 1e15)], [1 - 1e-15, 1e-15])
    assert float(jt.Layer(risk, 1).mean()) == pytest.approx(np.exp(-1) + 2, rel=1e-8, abs=0)
    estimate = jt.stop_loss(jt.Portfolio([risk, jt.Gamma(1)], jt.Independence()), 3)
    assert abs(estimate.value - (5 * np.exp(-3) + 2)) < 5 * estimate.std_error
