"""The table of a portfolio's capital."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt

SCALES = {"fire": 1.0, "flood": 2.0, "storm": 4.0}
BOOK = jt.Portfolio(
    {name: jt.Lomax(2.5, scale) for name, scale in SCALES.items()}, jt.Clayton(0.4), survival=True
)


def test_independent_exponentials_have_the_measures_of_their_gamma_sum():
    table = jt.summary(jt.Portfolio([jt.Weibull(1.0)] * 3, jt.Independence()), 0.99).to_pandas()
    alone, quantile = np.log(100), stats.gamma(3).ppf(0.99)
    total = 3 * stats.gamma(4).sf(quantile) / 0.01
    risk = [1, alone, alone + 1, total / 3, alone + 1 - total / 3]
    expected = np.array([risk] * 3 + [[3, quantile, total, total, 3 * (alone + 1) - total]])
    assert table.index.tolist() == [0, 1, 2, "total"]
    assert table["reliable"].all()
    assert (table["std_error"] < 0.01 * table["allocation"]).all()
    misses = np.abs(table.iloc[:, :5].to_numpy() - expected).max(1)
    assert (misses < 5 * table["std_error"]).all()


def test_mixed_risks_keep_their_order_and_their_lower_ends():
    laws = [stats.lomax(3), stats.pareto(2.5, scale=2), stats.lomax(4, 5, 2), stats.lomax(3)]
    table = jt.summary(jt.Portfolio(laws, jt.Clayton(0.4), survival=True), 0.99).to_pandas()
    for (_, row), law in zip(table.iloc[:-1].iterrows(), laws, strict=True):
        shortfall = law.expect(lb=law.ppf(0.99), conditional=True)
        expected = [law.mean(), law.ppf(0.99), shortfall]
        assert row.iloc[:3].tolist() == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("key", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_it_passes_its_options_to_the_verbs(key):
    table = jt.summary(BOOK, 0.999, rtol=3e-3, key=key).to_pandas()
    shares, quantile = (v(BOOK, 0.999, rtol=3e-3, key=key) for v in (jt.allocate, jt.value_at_risk))
    assert table.index.tolist() == [*SCALES, "total"]
    assert table["allocation"].tolist()[:-1] == shares.value.tolist()
    assert table.loc["total", "value_at_risk"] == quantile.value
    assert table.loc["total", "std_error"] >= max(quantile.std_error, shares.std_error.sum())


def test_it_prints_and_pickles():
    result = jt.summary(BOOK, 0.999)
    caption, header, fire, *_, total = repr(pickle.loads(pickle.dumps(result))).splitlines()
    assert caption == "Summary at level 0.999"
    assert header.split() == ["risk", *result.to_pandas().columns]
    assert fire.split()[:3] == ["fire", "0.666667", f"{1000**0.4 - 1:.6g}"]
    assert total.split()[0] == "total"
    assert "<td>storm</td>" in result._repr_html_()


def test_millions_print_with_no_exponent():
    book = jt.Portfolio({"fire": jt.Lomax(2, 1e6), "flood": jt.Lomax(2, 3e6)}, jt.Gumbel(2))
    fire = repr(jt.summary(book, 0.99)).splitlines()[2]
    assert fire.split()[:4] == ["fire", "1,000,000", "9,000,000", "19,000,000"]


def test_a_zero_beside_millions_prints_as_one():
    book = jt.Portfolio({"fee": jt.Empirical([3.3e6]), "market": stats.norm(0, 2e6)}, jt.Frank(2))
    assert "e-" not in repr(jt.summary(book, 0.995)) + repr(jt.summary(book, 0.995, over_mean=True))


def test_several_levels_of_the_value_at_risk_over_the_mean():
    levels, one, both = [0.9, 0.99], stats.gamma(2), stats.gamma(4)
    book = jt.Portfolio({"a": one, "b": one}, jt.Independence())
    table = pickle.loads(
        pickle.dumps(jt.summary(book, levels, measure="value_at_risk", over_mean=True))
    )
    assert repr(table).startswith("Summary, allocating the value at risk, over the mean\nlevel")
    for level in levels:
        alone, total = one.ppf(level) - 2, both.ppf(level) - 4
        shortfall = both.expect(lb=total + 4, conditional=True) - 4
        found = table.to_pandas().loc[level]
        np.testing.assert_allclose(
            found.loc["a", ["allocation", "diversification"]].astype(float),
            [total / 2, alone - total / 2],
            rtol=1e-3,
            atol=0,
        )
        np.testing.assert_allclose(
            found.iloc[2, :4].astype(float), [4, total, shortfall, total], rtol=1e-3, atol=0
        )


def test_lines_that_share_their_events_stand_alone_as_compound_sums():
    lines = jt.Portfolio({"home": jt.Gamma(1, 2), "car": jt.Gamma(3, 2)}, jt.Independence())
    book = jt.Portfolio({"storm": jt.Compound(jt.Poisson(2), lines)}, jt.Independence())
    table = jt.summary(book, 0.99, nested=True).to_pandas()
    means = {"storm.home": 4, "storm.car": 12, "total": 16}
    assert table["mean"].to_dict() == pytest.approx(means, rel=1e-8, abs=0)
    counts = np.arange(1, 60)
    tail = stats.poisson.pmf(counts, 2) @ stats.gamma.sf(
        table.loc["storm.home", "value_at_risk"], counts, scale=2
    )
    assert tail == pytest.approx(0.01, rel=1e-5, abs=0)


def test_a_risk_may_be_called_total():
    book = jt.Portfolio({"total": jt.Lomax(2.5), "part": jt.Lomax(3)}, jt.Clayton(0.4), True)
    assert jt.summary(book, 0.99).to_pandas().index.tolist() == ["total", "part", "(total)"]


def test_a_risk_with_no_mean_is_named_and_spoils_no_other_row():
    book = jt.Portfolio({"fire": jt.Lomax(2.5), "quake": jt.Lomax(0.9)}, jt.Clayton(0.4), True)
    with pytest.warns(RuntimeWarning, match=r"marginals\['quake'\] has no mean") as caught:
        table = jt.summary(book, 0.99).to_pandas()
    assert [warning.filename for warning in caught] == [__file__]
    assert table["diversification"].isna().tolist() == [False, True, True]
    assert np.isinf(table["allocation"]).tolist() == [False, True, True]
    assert np.isfinite(table[["value_at_risk", "std_error"]]).all(axis=None)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="level must be one number"):
        jt.summary(BOOK, [[0.99, 0.995]])
    with pytest.raises(ValueError, match=r"write 0\.995"):
        jt.summary(BOOK, 99.5)
    with pytest.raises(TypeError, match="portfolio"):
        jt.summary([jt.Lomax(2.5)] * 2, 0.99)
    with pytest.raises(TypeError, match="summary cannot take traced values"):
        jax.jit(lambda level: jt.summary(BOOK, level))(0.99)


@pytest.mark.slow
def test_formulas_stand_alone_too():
    risks = [
        jt.Marginal(lambda x: jnp.clip((5 - x) / 2, 0, 1)),
        jt.Marginal(lambda x: (1 + x) ** -2),
    ]
    table = jt.summary(jt.Portfolio(risks, jt.Gumbel(2)), 0.99).to_pandas()
    expected = np.array([[4, 4.98, 4.99], [1, 9, 19]])
    assert table.iloc[:2, :3].to_numpy() == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.slow
def test_too_few_draws_show_in_the_table():
    with pytest.warns(jt.UnreliableEstimateWarning):
        table = jt.summary(BOOK, 0.999, num_samples=20).to_pandas()
    assert not table["reliable"].any()
