"""Every verb on books with atoms, gaps and negative risks, against closed forms."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near

ZEROS = jt.Portfolio([jt.ZeroInflated(jt.Weibull(1), 0.7)] * 2, jt.Independence())
CAPS = jt.Portfolio([jt.Layer(jt.Lomax(1), limit=9)] * 2, jt.Independence())
DICE = jt.Portfolio([jt.Empirical([1, 2, 3, 4, 5, 6])] * 2, jt.Independence())
COINS = [jt.Empirical([0, 1, 4], [0.5, 0.3, 0.2]), jt.Empirical([0, 2, 3], [0.6, 0.3, 0.1])]


@pytest.fixture(
    params=[{}, pytest.param({"key": 1}, marks=pytest.mark.slow)], ids=["default", "simulation"]
)
def options(request):
    return request.param


def check(estimate, truth):
    assert np.all(estimate.reliable)
    assert_near(estimate, np.asarray(truth))


def test_two_risks_that_are_often_zero(options):
    check(jt.tail_probability(ZEROS, [-1e-9, 0, 5], **options), [1, 0.51, 0.96 * math.exp(-5)])
    check(jt.value_at_risk(ZEROS, 0.3, **options), 0)
    check(jt.expected_shortfall(ZEROS, 0.3, **options), 6 / 7)
    check(jt.stop_loss(ZEROS, 0, **options), 0.6)


def test_two_risks_that_are_often_at_their_limits(options):
    assert jt.tail_probability(CAPS, 18, **options).value == 0
    check(jt.tail_probability(CAPS, 18 - 1e-9, **options), 0.01)
    check(jt.value_at_risk(CAPS, 0.995, **options), 18)
    check(jt.expected_shortfall(CAPS, 0.995, **options), 18)
    check(jt.allocate(CAPS, 0.995, **options), [9, 9])


def test_two_dice(options):
    check(jt.tail_probability(DICE, [10 - 1e-9, 10, 10.5], **options), [1 / 6, 1 / 12, 1 / 12])
    check(jt.value_at_risk(DICE, 0.95, **options), 11)
    check(jt.expected_shortfall(DICE, 0.95, **options), 104 / 9)
    check(jt.allocate(DICE, 0.95, **options), [52 / 9] * 2)


def test_a_tie_is_decided_on_the_users_decimals(options):
    book = jt.Portfolio([jt.Empirical([0, 0.1, 1]), jt.Empirical([0, 0.2, 1])], jt.Independence())
    check(jt.tail_probability(book, [0.3 - 1e-12, 0.3], **options), [6 / 9, 5 / 9])


def test_normal_risks_have_a_normal_sum(options):
    book = jt.Portfolio([stats.norm(-1, 3), stats.norm(0.5, 4)], jt.Independence())
    total, z = stats.norm(-0.5, 5), stats.norm.ppf(0.99)
    check(jt.tail_probability(book, [-4, 15], **options), total.sf([-4, 15]))
    check(jt.value_at_risk(book, 0.99, **options), total.ppf(0.99))
    beyond = stats.norm.pdf(z) / 0.01 / 5
    check(jt.allocate(book, 0.99, **options), [-1 + 9 * beyond, 0.5 + 16 * beyond])


def joint_masses(survival):
    """Each pair of the coins' values and its probability, under Clayton(2)."""

    def copula(u, v):
        return (u**-2 + v**-2 - 1) ** -0.5 if u * v > 0 else 0.0

    edges = [np.append(0, np.cumsum(coin.weights)) for coin in COINS]
    u, v = (np.maximum(1 - own, 0) for own in edges) if survival else edges
    grid = np.array([[copula(a, b) for b in v] for a in u])
    values = np.array(list(itertools.product(*(coin.values for coin in COINS))))
    return values, np.diff(np.diff(grid, axis=0), axis=1).ravel()


@pytest.mark.parametrize("survival", [False, True])
def test_dependent_atoms_share_out_the_one_at_the_quantile(options, survival):
    book, (values, masses) = jt.Portfolio(COINS, jt.Clayton(2), survival), joint_masses(survival)
    sums, thresholds = values.sum(1), np.array([0.0, 3.0, 4.0])
    check(jt.tail_probability(book, thresholds, **options), masses @ (sums[:, None] > thresholds))
    # The sum is 4 in two ways, which give the risks different shares.
    above, on = masses * (sums > 4), masses * (sums == 4)
    tail = above.sum() + on.sum() / 3
    check(jt.value_at_risk(book, 1 - tail, **options), 4)
    check(jt.allocate(book, 1 - tail, **options), (above + on / 3) @ values / tail)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula", [jt.Clayton(2), jt.Generator(lambda t: (1 + t) ** -0.5)], ids=["built-in", "custom"]
)
def test_the_maximum_and_the_bounds_leave_out_an_atom_at_the_threshold(copula):
    book, (values, masses) = jt.Portfolio(COINS, copula), joint_masses(False)
    for s in 0.0, 2.5, 3.0:
        truth = masses @ (values.max(1) > s)
        assert float(jt.max_tail_probability(book, s)) == pytest.approx(truth, rel=1e-7, abs=0)
    bounds, truth = jt.tail_bounds(book, 3.0), masses @ (values.sum(1) > 3)
    assert truth - 1e-3 < bounds.lower <= truth * (1 + 1e-9)
    assert truth + 1e-3 > bounds.upper >= truth * (1 - 1e-9)


@pytest.mark.slow
def test_a_custom_generator_simulates_and_samples_atoms_exactly():
    book = jt.Portfolio(COINS, jt.Generator(lambda t: (1 + t) ** -0.5))
    values, masses = joint_masses(False)
    check(jt.tail_probability(book, 3.0), masses @ (values.sum(1) > 3))
    count = 2**15
    hits = (np.asarray(jt.sample(book, count))[:, None] == values[None]).all(2).sum(0)
    assert hits.sum() == count
    assert np.all(np.abs(hits - count * masses) <= 5 * np.sqrt(count * masses))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.NR2(), jt.Crude()], ids=repr)
def test_methods_that_take_atoms(method):
    check(jt.tail_probability(DICE, 10, method=method, num_samples=2**16), 1 / 12)


@pytest.mark.parametrize("method", [jt.NR1(), jt.NR3(), jt.NR4(), jt.AsmussenKroese()], ids=repr)
def test_the_other_methods_refuse_atoms_by_name(method):
    book = jt.Portfolio({"fire": jt.Lomax(2), "cover": CAPS.marginals[0]}, jt.Independence())
    name = type(method).__name__
    with pytest.raises(ValueError, match=rf"{name}.*marginals\['cover'\] has atoms"):
        jt.tail_probability(book, 10, method=method)


@pytest.mark.parametrize("method", [jt.NR1(), jt.NR2(), jt.NR3(), jt.NR4()], ids=repr)
def test_the_papers_methods_refuse_negative_risks_by_name(method):
    book = jt.Portfolio([jt.Lomax(2), jt.GeneralizedPareto(0.5, loc=-1)], jt.Independence())
    with pytest.raises(ValueError, match=rf"{type(method).__name__}.*marginals\[1\] can be neg"):
        jt.tail_probability(book, 10, method=method)


@pytest.mark.slow
def test_gradients_reach_a_deductible_and_a_limit():
    s = 6.0

    def estimated(terms, key):
        risks = [jt.Layer(jt.Weibull(1), terms[0], terms[1]), jt.Weibull(1)]
        book = jt.Portfolio(risks, jt.Independence())
        return jt.tail_probability(book, s, num_samples=2**14, key=key).value

    # P(S > s) is exp(-s) E[exp(layer)], which is exp(-s) (1 + limit exp(-deductible)).
    deductible, limit = terms = jnp.array([0.5, 2.0])
    truth = np.exp(-s - deductible) * np.array([-limit, 1.0])
    gradient = jax.jit(jax.grad(estimated))
    runs = np.array([gradient(terms, jax.random.key(k)) for k in range(16)])
    assert np.all(np.abs(runs.mean(0) - truth) <= 5 * runs.std(0, ddof=1) / 4)
    assert np.all(runs.std(0) < 0.1 * np.abs(truth))


@pytest.mark.slow
def test_a_partial_list_of_atoms_does_not_hide_the_others():
    book = jt.Portfolio([stats.poisson(mean) for mean in (900, 1000, 1100, 1200)], jt.Frank(1e-9))
    check(jt.tail_probability(book, 4300), stats.poisson(4200).sf(4300))


def test_the_summary_of_risks_with_atoms():
    table = jt.summary(DICE, 0.95).to_pandas()
    truth = [[3.5, 6, 6, 52 / 9, 2 / 9]] * 2 + [[7, 11, 104 / 9, 104 / 9, 4 / 9]]
    np.testing.assert_allclose(table.iloc[:, :5], truth, rtol=1e-7, atol=0)
    assert table["reliable"].all()
