"""The law of a portfolio's sum, alone and within other portfolios."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxtail as jt
from tests.cases import assert_near, cases, exact_tail, scaled_book
from tests.measures.test_real_books import book_of
from tests.references import MIXED_ROWS, portfolio_of

FREE = jt.Independence()
TAILS = np.array([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6, 1e-10, 1e-15])


def test_the_whole_curve_of_dependent_risks():
    total = pickle.loads(pickle.dumps(jt.aggregate(scaled_book(2.5))))
    x = np.asarray(total.isf(np.append(TAILS, 1e-17)))
    truth = [exact_tail(lambda t: (1 + t) ** -2.5, (1, 2, 4), s) for s in x]
    np.testing.assert_allclose(total.sf(x), truth, rtol=2e-6, atol=0)
    assert float(total.mean()) == pytest.approx(7 / 1.5, rel=1e-12, abs=0)
    cover = exact_tail(lambda t: (1 + t) ** -1.5 / t, (1, 2, 4), 10) * 10 / 1.5
    assert float(jt.Layer(total, deductible=10).mean()) == pytest.approx(cover, rel=1e-5, abs=0)
    book = jt.Portfolio([total, jt.Lomax(3)], FREE)
    assert float(jt.tail_asymptote(book, x[-1])) == pytest.approx(1e-17, rel=1e-5, abs=0)
    with pytest.raises(FloatingPointError, match=r"aggregate\(Portfolio.*holds down to"):
        total.sf(1e15)


def check_against_the_verb(book):
    total = jt.aggregate(book)
    x = np.asarray(total.isf(TAILS))
    estimate = jt.tail_probability(book, x, rtol=1e-4)
    assert np.all(estimate.reliable)
    assert_near(estimate, np.asarray(total.sf(x)), 5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["layers", "zeros", "SciPy", "splices", "empirical"])
def test_it_equals_tail_probability(kind):
    check_against_the_verb(book_of(kind))


@pytest.mark.parametrize("row", cases(MIXED_ROWS[::4], quick=lambda row: False))
def test_it_has_the_references_of_the_mixed_books(row):
    found = jt.aggregate(portfolio_of(row)).sf(row["s"])
    tolerance = 1e-5 + 5 * row["relative_error"]
    assert float(found) == pytest.approx(row["probability"], rel=tolerance, abs=0)


def test_a_tree_of_independent_groups_is_the_flat_portfolio(costly_route):
    inner = jt.aggregate(jt.Portfolio([jt.Gamma(2), jt.Gamma(0.5)], FREE))
    outer = jt.aggregate(jt.Portfolio([inner, jt.Gamma(2), inner], FREE))
    book, flat = jt.Portfolio([outer, jt.Gamma(2)], FREE, survival=True), stats.gamma(9)
    s = flat.isf([0.5, 1e-4] if costly_route else [0.5, 1e-4, 1e-16])
    estimate = jt.tail_probability(book, s, **costly_route)
    assert np.all(estimate.reliable)
    assert_near(estimate, flat.sf(s))
    beyond = 9 * stats.gamma(10).sf(flat.ppf(0.99)) / 0.01
    assert_near(jt.allocate(book, 0.99, **costly_route), beyond * np.array([7, 2]) / 9)


def test_atoms_stay_exact():
    dice = jt.aggregate(jt.Portfolio([jt.Empirical([1, 2, 3, 4, 5, 6])] * 2, FREE))
    np.testing.assert_allclose(dice.sf([10 - 1e-9, 10, 12]), [1 / 6, 1 / 12, 0], rtol=1e-9, atol=0)
    assert dice.ppf(0.95) == 11
    net = jt.Layer(jt.Empirical([1000.1, 1000.2, 1000.7]), deductible=1000)
    for risks, s, truth in (
        ([net] * 2, 0.3, 6 / 9),
        ([jt.Empirical([-0.3, 0.1, 0.2])] * 3, 0, 11 / 27),
    ):
        found = jt.aggregate(jt.Portfolio(risks, FREE)).sf(s)
        assert float(found) == pytest.approx(truth, rel=1e-9, abs=0)
    zeros = jt.aggregate(jt.Portfolio([jt.ZeroInflated(jt.Weibull(1), 0.7)] * 2, FREE))
    np.testing.assert_allclose(zeros.sf([0, 5]), [0.51, 0.96 * np.exp(-5)], rtol=1e-6, atol=0)
    assert zeros.ppf(0.3) == 0


@pytest.mark.slow
def test_a_bounded_sum_with_an_atom_at_its_end():
    caps = jt.aggregate(jt.Portfolio([jt.Layer(jt.Weibull(1), limit=2)] * 2, FREE))
    x = np.array([0.5, 1.9, 2.1, 3.0, 3.9])
    truth = np.exp(-x) * (1 + np.minimum(x, 4 - x))
    np.testing.assert_allclose(caps.sf(x), truth, rtol=1e-5, atol=0)
    assert (caps.sf(4), caps.ppf(0.99)) == (0, 4)


@pytest.mark.slow
def test_a_bounded_sum_holds_right_up_to_its_end():
    total = jt.aggregate(jt.Portfolio([stats.uniform(-3, 1)] * 2, FREE))
    distances = np.geomspace(1e-8, 1, 9)
    np.testing.assert_allclose(total.sf(-4 - distances), distances**2 / 2, rtol=2e-6, atol=0)


@pytest.mark.slow
def test_risks_from_data_with_too_many_sums_to_list():
    columns = np.random.default_rng(0).lognormal(0, 1, (3, 300))
    total = jt.aggregate(jt.Portfolio(list(map(jt.Empirical, columns)), FREE))
    pairs, s = np.sort(np.ravel(columns[0][:, None] + columns[1][None])), 60.0
    estimate = jt.tail_probability(jt.Portfolio([total, jt.Weibull(1, 5)], FREE), s)
    gaps = np.maximum(s - pairs[:, None] - columns[2][None], 0)
    assert estimate.reliable
    assert_near(estimate, np.exp(-gaps / 5).mean())
    assert float(total.sf(columns.max(1).sum() - 1e-6)) == pytest.approx(300**-3, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bodies_of_data_with_tails_against_the_frailty(survival):
    """Amounts in cents, from 0. Given a gamma frailty the two risks are convolved directly."""
    rng = np.random.default_rng(0)
    cents = [np.append(np.zeros(40), rng.integers(1, 500, 150)) for _ in range(2)]
    tail = jt.GeneralizedPareto(0.5, 2.5, 5)
    risks = [jt.Spliced(jt.Empirical(own / 100), tail, 5, 0.05) for own in cents]
    total = jt.aggregate(jt.Portfolio(risks, jt.Clayton(0.5), survival))
    # Below the splice both risks are on their atoms.
    grid, at = np.arange(500), np.array([0, 17, 250, 499])
    cdfs = [0.95 * np.mean(own[:, None] <= grid, 0) for own in cents]
    frailty, weights = special.roots_genlaguerre(150, 1)

    def masses(cdf):
        given = np.exp(-frailty[:, None] * ((1 - cdf if survival else cdf) ** -0.5 - 1)[None])
        return np.diff(1 - given if survival else given, prepend=0.0)

    sums = np.array(list(map(np.convolve, *map(masses, cdfs))))
    truth = np.cumsum(weights @ sums)[at]
    np.testing.assert_allclose(total.cdf(at / 100), truth, rtol=0, atol=2e-6)
    x = np.array([5.5, 8.005, 11, 300])
    estimate = jt.tail_probability(total.portfolio, x, rtol=1e-4)
    assert_near(estimate, np.asarray(total.sf(x)), 5, 1e-5)


def test_negative_risks():
    total = jt.aggregate(jt.Portfolio([stats.norm(1, 3), stats.norm(-3, 4)], FREE))
    np.testing.assert_allclose(total.sf(stats.norm(-2, 5).isf(TAILS)), TAILS, rtol=2e-6, atol=0)


@pytest.mark.slow
def test_totals_nest_in_one_another_and_in_layers():
    line = jt.Compound(stats.poisson(2), jt.Gamma(2))
    twice = jt.Compound(stats.binom(2, 1), jt.aggregate(jt.Portfolio([line, line], FREE)))
    x, numbers = np.array([0.0, 3.0, 20.0, 90.0]), np.arange(1, 200)
    truth = stats.gamma.sf(x[:, None] + 5, 2 * numbers) @ stats.poisson(8).pmf(numbers)
    np.testing.assert_allclose(jt.Layer(twice, deductible=5).sf(x), truth, rtol=1e-5, atol=0)


def test_a_table_of_the_lattice_says_when_that_no_longer_applies():
    group = jt.aggregate(jt.Portfolio([jt.Empirical([0, 1])] * 2, jt.Frank(2)))
    with pytest.raises(ValueError, match=r"no longer applies.*dependence is negative"):
        eqx.tree_at(lambda x: x.portfolio.copula.theta, group, np.float64(-2)).sf(1.0)


def test_under_jit_it_needs_a_plan():
    with pytest.raises(TypeError, match=r"has no table.*jt\.plan"):
        jax.jit(lambda book: jt.aggregate(book).sf(1.0))(scaled_book(2.5))


def test_a_portfolio_as_a_risk_is_its_sum():
    layer = jt.Layer(jt.Portfolio([jt.Gamma(1, 2), jt.Gamma(2, 2)], FREE), 1)
    assert layer.sf(9.0) == pytest.approx(stats.gamma.sf(10, 3, scale=2), rel=1e-5, abs=0)
