import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from jaxtail.numerics.random import Points
from jaxtail.simulation.host import hosted_model_of, problem_at
from jaxtail.simulation.problem import Problem
from tests.cases import assert_near, exact_tail, scaled_book, slow_unless


def tables_at(book, s):
    return problem_at(hosted_model_of(book), np.float64(s)).model.loss_tables


def gumbel_latents(theta, tails, survival):
    cum_hazards = -np.log(tails) if survival else -np.log1p(-tails)
    return (1 if survival else -1) * theta * np.log(cum_hazards)


@given(
    theta=st.floats(0.05, 30),
    shapes=st.tuples(st.floats(0.3, 8), st.floats(0.2, 4), st.floats(0.05, 3)),
    survival=st.booleans(),
)
def test_tables_against_scipy(theta, shapes, survival):
    alpha, shape, sigma = shapes
    risks = [jt.Lomax(alpha, 3), jt.Weibull(shape), jt.LogNormal(1, sigma)]
    laws = [stats.lomax(alpha, scale=3), stats.weibull_min(shape), stats.lognorm(sigma, scale=np.e)]
    tables = tables_at(jt.Portfolio(risks, jt.Gumbel(1 + theta), survival), 100)
    tails = np.geomspace(1e-30, 0.999, 64)
    latents = gumbel_latents(1 + theta, tails, survival)
    found = np.log(tables.shifted_loss(np.tile(latents, (3, 1))))
    truth = np.log([law.isf(tails) for law in laws])
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-8)


@given(
    theta=st.floats(0.05, 10),
    terms=st.tuples(st.floats(0, 20), st.floats(0.1, 500), st.floats(0.01, 0.999)),
    # With the first three the loss is all but a polynomial in the latent coordinate.
    shape=st.sampled_from([0.2, 0.25, 0.5, 2.0]),
    survival=st.booleans(),
)
def test_tables_of_layers_and_zeros_against_scipy(theta, terms, shape, survival):
    deductible, limit, zeros = terms
    layer = jt.Layer(jt.Lomax(1.5, 3), deductible, limit)
    risks = [layer, jt.ZeroInflated(jt.Weibull(shape), zeros)]
    tables = tables_at(jt.Portfolio(risks, jt.Gumbel(1 + theta), survival), limit)
    tails = np.geomspace(1e-12, 0.999, 256)
    latents = gumbel_latents(1 + theta, tails, survival)
    truth = [
        np.clip(stats.lomax(1.5, scale=3).isf(tails) - deductible, 0, limit),
        stats.weibull_min(shape).isf(np.minimum(tails / (1 - zeros), 1)),
    ]
    found = np.asarray(tables.shifted_loss(np.tile(latents, (2, 1))))
    np.testing.assert_allclose(found, truth, rtol=1e-7, atol=1e-9)
    assert np.array_equal(found[0] == limit, truth[0] == limit)


def test_tables_stop_at_a_kink():
    spliced = jt.Spliced(jt.Weibull(1.0), jt.Pareto(2.0, 5.0), 5.0)
    book = jt.Portfolio([spliced, jt.Weibull(1.0)], jt.Gumbel(2))
    assert tables_at(book, 2) is not None
    assert tables_at(book, 6) is None


def test_tables_leave_the_end_of_the_sum_to_the_formulas():
    book = jt.Portfolio([jt.GeneralizedPareto(-1.0, 1.0)] * 2, jt.Gumbel(2))
    assert tables_at(book, 1.9) is not None
    assert tables_at(book, 2 - 1e-6) is None


@pytest.mark.parametrize("s", [1e-200, 1e200])
def test_tables_stop_far_from_the_median(s):
    book = jt.Portfolio([jt.Lomax(0.2), jt.Weibull(0.2)], jt.Gumbel(2))
    assert tables_at(book, 1e20) is not None
    assert tables_at(book, s) is None


@pytest.mark.slow
@pytest.mark.parametrize("s", [1e125, 1e135, 1e290])
def test_answers_on_both_sides_of_the_last_table(s):
    truth = exact_tail(lambda t: (1 + t) ** -0.3, (1, 2, 4), s)
    assert_near(jt.tail_probability(scaled_book(0.3), s, key=0), truth)


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    "copula",
    [jt.Clayton(-0.2), jt.Frank(5), jt.Joe(3), jt.Generator(lambda t: (1 + t**0.7) ** -1.5)],
    ids=["Clayton", "Frank", "Joe", "custom"],
)
def test_roots_on_tables_are_those_of_the_formulas(copula, survival):
    bounded = jt.Marginal(lambda x: jnp.maximum(1 - x / 40, 0) ** 3)
    mixture = jt.Mixture([jt.Gamma(2), jt.Lomax(3)], [0.7, 0.3])
    risks = [bounded, mixture, jt.Frechet(2.5), jt.GeneralizedPareto(0.3, 1, -3)]
    model = hosted_model_of(jt.Portfolio(risks, copula, survival))
    direction = model.sign * np.log(np.random.default_rng(0).dirichlet(np.ones(4), 256).T)
    for s in 10.0, 1e4:
        problem = problem_at(model, np.float64(s))
        exact = problem._replace(model=dataclasses.replace(problem.model, loss_tables=None))
        found, truth = problem.tail_given(direction), exact.tail_given(direction)
        np.testing.assert_allclose(found, truth, rtol=1e-6, atol=1e-12 * truth.max())


AMOUNTS = np.random.default_rng(0).lognormal(0.5, 1.2, (3, 400)).round(2)


@given(theta=st.floats(0.05, 10), share=st.floats(0.01, 0.5), survival=st.booleans())
def test_tables_of_data_and_a_splice_against_scipy(theta, share, survival):
    body = AMOUNTS[1][AMOUNTS[1] < 5]
    spliced = jt.Spliced(jt.Empirical(body), jt.GeneralizedPareto(0.5, 2.5, 5), 5, share)
    book = jt.Portfolio([jt.Empirical(AMOUNTS[0]), spliced], jt.Gumbel(1 + theta), survival)
    tails = np.append(np.geomspace(1.1e-30, 1e-3, 64), np.random.default_rng(1).uniform(size=256))
    latents = gumbel_latents(1 + theta, tails, survival)
    data, splice = np.asarray(tables_at(book, 30).shifted_loss(np.tile(latents, (2, 1))))[
        np.asarray(hosted_model_of(book).risks.position)
    ]
    truth = np.quantile(AMOUNTS[0], 1 - tails, method="inverted_cdf")
    assert np.array_equal(data, truth - AMOUNTS[0].min())
    in_body = np.quantile(body, np.minimum((1 - tails) / (1 - share), 1), method="inverted_cdf")
    truth = np.where(tails < share, stats.genpareto(0.5, 5, 2.5).isf(tails / share), in_body)
    np.testing.assert_allclose(splice + body.min(), truth, rtol=1e-8, atol=0)


def test_tables_keep_apart_amounts_that_differ_by_a_cent_in_a_billion():
    risks = [jt.Empirical([0, 1e9, 1e9 + 0.01], [0.8, 0.1, 0.1]), jt.Empirical([0, 1e9])]
    estimate = jt.tail_probability(jt.Portfolio(risks, jt.Clayton(1)), 2e9, key=0)
    assert_near(estimate, 1 - 0.9 - 0.5 + 1 / (1 / 0.9 + 1 / 0.5 - 1))


BOOKS_WITH_JUMPS = {
    "data": lambda: [jt.Empirical(np.round(x)) for x in AMOUNTS],
    "data and formulas": lambda: [jt.Empirical(AMOUNTS[0]) - 3, jt.Poisson(4), jt.Lomax(1.5)],
    "layers": lambda: [
        jt.Layer(jt.Empirical(AMOUNTS[0]), 1, 10),
        jt.Layer(jt.Lomax(1), 2, 10),
        jt.ZeroInflated(jt.Gamma(0.1, 100), 0.9),
    ],
    "gaps with no atoms": lambda: [
        jt.Mixture([stats.uniform(0, 1), stats.uniform(5, 2)], [0.6, 0.4]),
        jt.Mixture([stats.uniform(1, 1), jt.Pareto(2, 9)], [0.9, 0.1]),
        jt.Weibull(3),
    ],
    "compounds": lambda: [
        jt.Compound(jt.Poisson(2), jt.Layer(jt.Lomax(1.5, 3), 1, 5)),
        jt.Compound(jt.Poisson(300), jt.LogNormal(-4, 1)),
        jt.Empirical([2.0]),
    ],
}


@pytest.mark.parametrize("survival", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [slow_unless(name.startswith("data"), name) for name in BOOKS_WITH_JUMPS]
)
@pytest.mark.parametrize(
    "copula",
    [
        jt.Frank(5),
        slow_unless(False, jt.Clayton(-0.2)),
        slow_unless(False, jt.Clayton(60)),
        slow_unless(False, jt.Generator(lambda t: (1 + t**0.7) ** -1.5)),
        slow_unless(False, jt.StudentCopula(0.4, 3)),
    ],
    ids=["Frank", "negative", "strong", "custom", "Student"],
)
def test_roots_at_jumps_are_those_of_the_formulas(copula, name, survival):
    model = hosted_model_of(jt.Portfolio(BOOKS_WITH_JUMPS[name](), copula, survival))
    direction = model.plain_direction(Points(np.uint64(0), 0, 512))
    for s in 10.0, 20.0, 37.0:
        problem = problem_at(model, model.above_ties(np.float64(s)))
        assert problem.model.loss_tables is not None
        exact = problem._replace(model=dataclasses.replace(problem.model, loss_tables=None))
        found, truth = (jax.jit(Problem.tail_given)(x, direction) for x in (problem, exact))
        np.testing.assert_allclose(found, truth, rtol=1e-6, atol=1e-12 * truth.max())


def test_tables_keep_the_digits_of_a_bounded_risk_near_its_end():
    """The other risk is all but sure to be 0, so the first one's last 1e-10 still matters."""
    risks = [jt.GeneralizedPareto(-1.0, 1.0), jt.Empirical([0, 10], [1 - 1e-12, 1e-12])]
    tables = tables_at(jt.Portfolio(risks, jt.Gumbel(2)), 1)
    tails = np.geomspace(1e-11, 0.1, 64)
    found = tables.shifted_loss(np.tile(gumbel_latents(2, tails, False), (2, 1)))[0]
    np.testing.assert_allclose(1 - found, tails, rtol=1e-7, atol=1e-14)


def test_tables_keep_the_digits_of_a_risk_beyond_a_wide_gap():
    risks = [jt.ZeroInflated(jt.Lomax(2.5) + 1e11, 0.5)] * 2
    tails = np.geomspace(1e-9, 0.49, 64)
    tables = tables_at(jt.Portfolio(risks, jt.Gumbel(2)), 1e11 + 10)
    found = tables.shifted_loss(np.tile(gumbel_latents(2, tails, False), (2, 1)))[0]
    np.testing.assert_allclose(found - 1e11, stats.lomax(2.5).isf(2 * tails), rtol=0, atol=1e-3)


def test_a_risk_whose_median_underflows_has_no_table():
    assert tables_at(jt.Portfolio([jt.Weibull(3e-4), jt.Poisson(1)], jt.Gumbel(2)), 2) is None
