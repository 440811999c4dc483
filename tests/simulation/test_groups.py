"""`aggregate` where there is no lattice, against the lattice where there is one too, and SciPy."""

import functools
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.simulation.correlated.truths import assert_agrees, tail_of_pair

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning"),
]
HEAVY, LIGHT = jt.Lomax(2.5, 10), jt.LogNormal(2, 0.7)
RISKS = {
    "continuous": [HEAVY, LIGHT],
    "zeros": [jt.ZeroInflated(HEAVY, 0.4), jt.ZeroInflated(LIGHT, 0.3)],
    "layers": [jt.Layer(HEAVY, 3, 20), jt.Layer(LIGHT, 3, 20)],
    "discrete": [jt.Empirical([0, 1.5, 7], [0.8, 0.19, 0.01]), jt.Binomial(6, 0.1)],
    "bounded": [stats.beta(2, 3), stats.uniform(-1, 2)],
}


class Retyped(jt.AbstractGenerator):
    """Clayton's, with no lattice."""

    theta: float

    def phi(self, t):
        return (1 + t) ** (-1 / self.theta)


@functools.cache
def both(name):
    books = (jt.Portfolio(RISKS[name], kind(0.7), True) for kind in (Retyped, jt.Clayton))
    return [jt.aggregate(book, progress=False) for book in books]


@pytest.mark.parametrize("name", RISKS)
def test_the_table_is_within_its_recorded_error(name):
    simulated, exact = both(name)
    x = np.unique(exact.isf(np.geomspace(0.99, 1e-5 if name == "bounded" else 2e-10, 60)))
    x = x[np.asarray(exact.sf(x)) > 0]
    estimate = jt.tail_probability(simulated, x)
    assert estimate.relative_error.max() < 1e-3
    assert_agrees(estimate, exact.sf(x))
    assert simulated.mean() == exact.mean()


@pytest.mark.parametrize("name", ["zeros", "layers", "discrete"])
def test_atoms_stay_atoms(name):
    simulated, exact = both(name)
    level = {"zeros": 0.1, "layers": 0.9999, "discrete": 0.9}[name]
    assert simulated.ppf(level) == exact.ppf(level)


def test_a_student_pair_against_quadrature_and_after_a_pickle():
    laws = stats.lomax(1.5), stats.gamma(2)
    group = jt.aggregate(jt.Portfolio(laws, jt.StudentCopula(-0.6, 3)), progress=False)
    x = np.array([2.0, 500, 3e6])
    stored = pickle.loads(pickle.dumps(group))
    assert_agrees(jt.tail_probability(stored, x), [tail_of_pair(*laws, -0.6, 3, s) for s in x])
    with pytest.raises(FloatingPointError, match="holds down to"):
        group.sf(1e12)


def test_its_error_adds_up_over_claims_and_groups():
    def books(group):
        tree = jt.Portfolio([group, 1.1 * group, 1.2 * group], jt.Gumbel(1.3))
        return jt.Compound(jt.Poisson(20), group), jt.aggregate(tree, progress=False)

    for simulated, exact in zip(*map(books, both("continuous")), strict=True):
        for verb in jt.value_at_risk, jt.expected_shortfall:
            assert_agrees(verb(simulated, 0.995, rtol=0.02), verb(exact, 0.995).value)


def test_its_lower_tail_warns():
    group = both("continuous")[0]
    for call in lambda: group.cdf(0.1), lambda: group.pdf(0.1), lambda: group.ppf(1e-6):
        with pytest.warns(jt.UnreliableEstimateWarning, match="may be off"):
            call()


def beside(group):
    return jt.Portfolio([group, jt.Lomax(3, 30)], jt.Gumbel(1.5))


@pytest.mark.parametrize("name", ["continuous", "zeros", "layers"])
def test_its_parts_in_an_allocation(name):
    simulated, exact = (jt.allocate(beside(g), 0.99, nested=True, rtol=2e-3) for g in both(name))
    assert_agrees(simulated, exact.value, exact.std_error)


@pytest.mark.parametrize("name", ["continuous", "zeros"])
def test_its_derivatives(name):
    def shortfall(book):
        return jt.expected_shortfall(book, 0.99)

    tables = (jt.sensitivities(shortfall, beside(group)).to_pandas() for group in both(name))
    simulated, exact = (table["elasticity"] for table in tables)
    np.testing.assert_allclose(simulated, exact, rtol=0.01, atol=1e-3)


def test_what_it_cannot_follow_is_refused():
    book = beside(both("layers")[0])
    with pytest.raises(ValueError, match="several atoms"):
        jt.sensitivities(lambda book: jt.value_at_risk(book, 0.9), book)
    method = jt.plan(book, level=0.9)
    with pytest.raises(ValueError, match="simulated aggregate"):
        jax.jit(lambda book: jt.value_at_risk(book, 0.9, method=method))(book)
