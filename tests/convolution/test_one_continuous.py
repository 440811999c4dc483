"""Discrete risks beside a narrow continuous one, against differences of the copula's cdf."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtail as jt

THETA, ALPHA = 0.8, 2.5
LOSSES = [([0, 1.4e6, 9.1e6], [0.988, 0.002, 0.01]), ([0, 3.1e8], [0.998, 0.002])]


def book_of(scale, survival):
    risks = [*(jt.Empirical(*each) for each in LOSSES), jt.Lomax(ALPHA, scale)]
    return jt.Portfolio(risks, jt.Clayton(THETA), survival)


def clayton(*u):
    return (sum(x**-THETA for x in u) - len(u) + 1) ** (-1 / THETA) if min(u) > 0 else mp.mpf(0)


class Truth:
    def __init__(self, scale, survival):
        self.scale, self.survival = scale, survival
        self.cells = list(itertools.product(*(range(len(values)) for values, _ in LOSSES)))
        self.amounts = np.array([[LOSSES[i][0][k] for i, k in enumerate(c)] for c in self.cells])

    def beyond(self, cell, x):
        """P(the discrete risks are on these atoms, and the continuous one exceeds x)."""
        with mp.workdps(40):
            tail, total = (1 + mp.mpf(max(x, 0)) / self.scale) ** -ALPHA, 0
            for ups in itertools.product((0, 1), repeat=len(cell)):
                sf = [
                    min(sum(map(mp.mpf, map(str, chances[k + up :]))), 1)
                    for (_, chances), k, up in zip(LOSSES, cell, ups, strict=True)
                ]
                cdf = [1 - x for x in sf]
                if self.survival:
                    total += (-1) ** sum(ups) * clayton(*sf, tail)
                else:
                    total += (-1) ** sum(ups) * (clayton(*cdf) - clayton(*cdf, 1 - tail))
            return total

    def by_cell(self, function, s):
        pairs = zip(self.cells, self.amounts.sum(1), strict=True)
        return np.array([float(function(cell, s - total)) for cell, total in pairs])

    def quantile(self, level):
        def excess(s):
            return self.by_cell(self.beyond, s).sum() - (1 - level)

        return optimize.brentq(excess, 0, 1e9, xtol=1e-10, rtol=1e-15)

    def means_beyond(self, s):
        def own(cell, x):
            x = max(x, 0)
            points = [x + self.scale * k for k in (0, 1, 1e2, 1e4, 1e6, 1e9)]
            rest = mp.quad(lambda y: self.beyond(cell, y), points, maxdegree=4)
            return x * self.beyond(cell, x) + rest

        return np.append(self.by_cell(self.beyond, s) @ self.amounts, self.by_cell(own, s).sum())

    def means_at(self, s):
        def density(cell, x):
            x, step = mp.mpf(x), 1e-6 * abs(x)
            return (self.beyond(cell, x - step) - self.beyond(cell, x + step)) / (2 * step)

        densities = self.by_cell(density, s)
        amounts = np.column_stack([self.amounts, s - self.amounts.sum(1)])
        return densities @ amounts / densities.sum()


def assert_close(estimate, truth):
    assert isinstance(estimate.method, jt.Convolution)
    assert np.all(estimate.reliable)
    assert np.all(abs(estimate.value - truth) <= 3 * estimate.std_error + 1e-7 * abs(truth))


@pytest.mark.parametrize("survival", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("scale", [30.0, pytest.param(11_000.0, marks=pytest.mark.slow)])
def test_every_verb_just_above_an_atom(scale, survival):
    book, truth, level = book_of(scale, survival), Truth(scale, survival), 0.995
    s = truth.quantile(level)
    means = truth.means_beyond(s)
    assert_close(jt.tail_probability(book, s), 1 - level)
    assert_close(jt.value_at_risk(book, level, rtol=1e-7), s)
    assert_close(jt.allocate(book, level), means / (1 - level))
    assert_close(jt.expected_shortfall(book, level, rtol=1e-7), means.sum() / (1 - level))
    assert_close(jt.stop_loss(book, s, rtol=1e-7), means.sum() - s * (1 - level))
    assert_close(jt.allocate(book, level, measure="value_at_risk"), truth.means_at(s))


def test_equal_discrete_risks_and_a_lower_end_above_0():
    """Independent, so the level falls a known share of the way into the atom of one loss."""
    loss, small = jt.Empirical([5, 1e9], [0.99, 0.01]), jt.Pareto(3.0, 2.0)
    book = jt.Portfolio([loss, small, loss], jt.Independence())
    one, both = 2 * 0.99 * 0.01, 0.01**2
    quantile = 2 * ((0.01 - both) / one) ** (-1 / 3)
    own = (both * 3 + (0.01 - both) * 1.5 * quantile) / 0.01
    large = (both * 1e9 + (0.01 - both) * (1e9 + 5) / 2) / 0.01
    assert_close(jt.allocate(book, 0.99), np.array([large, own, large]))


@pytest.mark.parametrize(
    ("small", "level"), [(jt.GeneralizedPareto(-1.0), 0.99), (jt.LogNormal(0, 1), 0.995)]
)
def test_a_level_that_ties_with_an_atom_is_not_left_to_rounding(small, level):
    book = jt.Portfolio([jt.Empirical([0, 1e6], [level, 1 - level]), small], jt.Independence())
    with pytest.warns(jt.UnreliableEstimateWarning):
        found = jt.value_at_risk(book, level, method=jt.Convolution())
    assert not found.reliable and np.isfinite(found.std_error)


def test_the_error_covers_the_rounding_of_the_threshold():
    risks = [jt.Empirical([0, 1e7], [0.99, 0.01]), jt.Weibull(1.0, 1e-3)]
    found = jt.tail_probability(jt.Portfolio(risks, jt.Independence()), 1e7 + 2**-10)
    assert_close(found, 0.01 * np.exp(-(2**-10) / 1e-3))


@pytest.mark.slow
def test_a_derivative_that_the_lattice_cannot_give_is_flagged():
    def part(scale):
        return jt.allocate(book_of(scale, True), 0.995).value[2]

    with pytest.warns(jt.UnreliableEstimateWarning, match="derivative is not reliable"):
        jax.grad(part)(30.0)


def test_a_coarse_lattice_that_allocates_nothing_has_not_converged():
    """The level ties with the large loss, so the value at risk is only just past a wide gap."""
    risks = [jt.Empirical([0, 1e6], [0.99, 0.01]), jt.Lomax(1.5, 10), jt.Empirical([0, 5.0])]
    amounts = np.array([[0, 0], [0, 5], [1e6, 0], [1e6, 5]])
    masses, small = np.array([0.495, 0.495, 0.005, 0.005]), stats.lomax(1.5, scale=10)
    gaps = 1e6 - amounts.sum(1)
    gaps += optimize.brentq(lambda x: masses @ small.sf(gaps + x) - 0.01, 0, 1, xtol=1e-18)
    weights = masses * small.pdf(gaps) / (masses @ small.pdf(gaps))
    truth = weights @ np.insert(amounts, 1, gaps, 1)
    parts = jt.allocate(jt.Portfolio(risks, jt.Independence()), 0.99, measure="value_at_risk")
    assert parts.reliable.all()
    np.testing.assert_allclose(parts.value, truth, rtol=1e-3, atol=0)
