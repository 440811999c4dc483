"""Labels, masks and dates in what users pass, and parameters that an optimiser has moved."""

import datetime

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxtail as jt

RISK = jt.Lomax(2.5)
VALUES, WEIGHTS = {"a": 1.0, "b": 100.0}, {"b": 0.1, "a": 0.9}
NAMED = jt.Portfolio({"a": jt.Lomax(2), "b": jt.Weibull(2, 50)}, jt.Independence())


@pytest.mark.parametrize("labelled", [pd.Series, dict])
def test_weights_are_matched_by_label(labelled):
    assert float(jt.Empirical(pd.Series(VALUES), labelled(WEIGHTS)).mean()) == pytest.approx(
        10.9, rel=1e-9, abs=0
    )
    risks = labelled({name: jt.Weibull(1, mean) for name, mean in VALUES.items()})
    assert float(jt.Mixture(risks, labelled(WEIGHTS)).mean()) == pytest.approx(
        10.9, rel=1e-9, abs=0
    )


def test_with_labels_on_one_side_positions_count():
    counts = pd.Series([1.0, 100.0, 100.0, 100.0]).value_counts(normalize=True)
    assert float(jt.Empirical(counts.index, counts).mean()) == pytest.approx(75.25, rel=1e-9, abs=0)
    repeated = pd.Series([1.0, 100.0], ["a", "a"]), pd.Series([0.9, 0.1], ["a", "a"])
    assert float(jt.Empirical(*repeated).mean()) == pytest.approx(10.9, rel=1e-9, abs=0)


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match="weights has no entry 'b', which is in values"):
        jt.Empirical(pd.Series(VALUES), pd.Series({"a": 0.9, "c": 0.1}))
    with pytest.raises(ValueError, match=r"weights cannot be matched to values.* repeated"):
        jt.Empirical(pd.Series([1, 2, 3], list("aab")), pd.Series([0.5, 0.25, 0.25], list("aba")))
    with pytest.raises(ValueError, match="x has no entry 'b', which is in the portfolio"):
        NAMED.logpdf(pd.Series({"a": 1.0, "c": 2.0}))


@pytest.mark.parametrize(
    "row",
    [
        {"b": 100.0, "a": 1.0},
        pd.Series({"b": 100.0, "note": "text", "a": 1.0}),
        pd.Series([1.0, 100.0]),
        pd.DataFrame({"b": [100.0], "a": [1.0]}),
        pl.DataFrame({"b": [100.0], "a": [1.0]}),
    ],
)
def test_a_row_is_read_by_name(row):
    truth = stats.lomax(2).logpdf(1) + stats.weibull_min(2, scale=50).logpdf(100)
    np.testing.assert_allclose(NAMED.logpdf(row), truth, rtol=1e-12)


def test_positions_are_labels_too():
    book = jt.Portfolio(NAMED.marginals, jt.Independence())
    assert book.logpdf(pd.Series({1: 100.0, 0: 1.0})) == NAMED.logpdf([1.0, 100.0])


MASKED = np.ma.masked_equal([1.0, -999.0], -999.0)
DATES = pd.to_datetime(["2020-01-01", "2021-01-01"])
TAKERS = [jt.Empirical, RISK.sf, NAMED.logpdf, lambda s: jt.tail_probability(NAMED, s)]


@pytest.mark.parametrize("take", TAKERS)
def test_masked_entries_are_refused(take):
    for masked in MASKED, [MASKED, MASKED]:
        with pytest.raises(ValueError, match="has masked entries"):
            take(masked)


def test_a_mask_that_hides_nothing_is_fine():
    assert float(jt.Empirical(np.ma.array([1.0, 3.0], mask=False)).mean()) == 2


@pytest.mark.parametrize("take", TAKERS)
@pytest.mark.parametrize(
    "times",
    [
        DATES.to_numpy(),
        pd.Series(DATES.tz_localize("UTC")),
        DATES - DATES[0],
        pl.Series([datetime.date(2020, 1, 1)] * 2),
        np.array([np.datetime64(1, "ns"), 2.0], object),
    ],
)
def test_dates_are_refused(take, times):
    with pytest.raises(TypeError, match="holds dates or durations"):
        take(times)


def moved(law, field, value):
    return eqx.tree_at(lambda law: getattr(law, field), law, value)


@pytest.mark.parametrize(
    ("copula", "theta"),
    [(jt.Gumbel(2), 0.7), (jt.Joe(2), 0.9), (jt.AMH(0.5), 1.0), (jt.Clayton(1), -2.0)],
)
def test_a_moved_theta_is_refused(copula, theta):
    wrong = moved(copula, "theta", theta)
    book = moved(jt.Portfolio([RISK] * 2, copula), "copula", wrong)
    for call in (
        lambda: jt.value_at_risk(book, 0.99),
        lambda: jt.tail_bounds(book, 10),
        lambda: jt.sample(book, 10),
        lambda: jt.aggregate(book),
        lambda: book.logpdf([1, 1]),
        lambda: wrong.cdf([0.5, 0.5]),
        lambda: wrong.phi(1.0),
        lambda: wrong.tau,
    ):
        with pytest.raises(ValueError, match=rf"theta must lie in .* but got {theta:g}. Keep it"):
            call()


def test_a_moved_theta_must_suit_the_number_of_risks():
    book = eqx.tree_at(lambda b: b.copula.theta, jt.Portfolio([RISK] * 3, jt.Frank(1)), -1.0)
    with pytest.raises(ValueError, match="gives no Frank copula for 3 risks"):
        jt.tail_probability(book, 10)

    def tail(theta):
        book = jt.Portfolio([RISK] * 3, jt.Clayton(theta))
        return jt.tail_probability(book, 10, method=jt.NR2(), num_samples=4096)

    with pytest.raises(ValueError, match="gives no Clayton copula for 3 risks"):
        jax.grad(lambda theta: tail(theta).value)(-0.9)


RISKS = [
    jt.Lomax(2),
    jt.Pareto(2),
    jt.Burr(2, 2),
    jt.Frechet(2),
    jt.Weibull(2),
    jt.LogNormal(0, 1),
    jt.Gamma(2),
    jt.InverseGamma(2),
    jt.GeneralizedPareto(0.2),
    jt.Layer(RISK, 1, 5),
    jt.ZeroInflated(RISK, 0.5),
    jt.Truncated(RISK, 1, 5),
    jt.Spliced(RISK, RISK, 2, 0.1),
    jt.Mixture([RISK, RISK], [0.5, 0.5]),
    jt.Empirical([1, 2], [0.5, 0.5]),
    jt.Portfolio([stats.invgauss(1, 2, 3)], jt.Independence()).marginals[0],
]
ANY_SIGN = {"mu", "xi", "loc", "lower", "upper", "threshold", "values"}


@pytest.mark.parametrize("risk", RISKS, ids=repr)
def test_every_parameter_of_every_risk_is_checked(risk):
    book = jt.Portfolio({"fire": RISK, "flood": risk}, jt.Gumbel(2))
    leaves, structure = jax.tree.flatten_with_path(risk)
    for k, (path, leaf) in enumerate(leaves):
        values = [each for _, each in leaves]
        values[k] = np.full(np.shape(leaf), np.nan if path[-1].name in ANY_SIGN else -0.5)
        wrong, name = structure.unflatten(values), path[-1].name
        with pytest.raises(ValueError, match=rf"marginals\['flood'\]\S*\.{name} must lie in"):
            jt.tail_probability(moved(book, "marginals", (RISK, wrong)), 10)
        for method, arguments in ("sf", [1]), ("ppf", [0.5]), ("logpdf", [1]), ("mean", []):
            with pytest.raises(ValueError, match=rf"{name} must lie in"):
                getattr(wrong, method)(*arguments)


def test_a_step_of_optax_that_leaves_the_range_is_refused():
    book = jt.Portfolio([RISK] * 2, jt.Gumbel(1.2))
    stepped = optax.apply_updates(book, jax.tree.map(lambda _: -0.5, book))
    with pytest.raises(ValueError, match=r"copula.theta must lie in \[1, inf\), but got 0.7"):
        jt.value_at_risk(stepped, 0.99)


def test_a_scale_of_0_is_refused_under_grad_and_unreliable_under_jit():
    def tail(scale):
        book = jt.Portfolio([jt.Lomax(2.5, scale), RISK], jt.Independence())
        return jt.tail_probability(book, 10.0, method=jt.NR2(), num_samples=4096)

    with pytest.raises(ValueError, match=r"marginals\[0\].scale must lie in \(0, inf\), but got 0"):
        jax.grad(lambda scale: tail(scale).value)(0.0)
    estimate = jax.jit(jax.vmap(tail))(np.array([0.0, -1.0, 1.0]))
    assert estimate.reliable.tolist() == [False, False, True]
    assert np.isnan(estimate.value).tolist() == [True, True, False]
