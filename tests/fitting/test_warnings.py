"""Data and fits that would mislead, and the clean ones that look like them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtail as jt
from jaxtail.fitting import diagnostics
from jaxtail.fitting.data import column_of, columns_of
from tests.fitting.losses import LogLogistic, levels, lomax_losses

X = 100 * np.random.default_rng(0).pareto(2.5, 2000)
PAIR = lomax_losses(levels("Clayton", 1.5, 300, 2, seed=0))[0]


def said(verb, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        verb(*args, **options)
    assert all(w.category is jt.UnreliableEstimateWarning for w in caught)
    assert all(w.filename == __file__ for w in caught)
    return " ".join(str(w.message) for w in caught)


def of_one(*args, **options):
    return said(jt.fit_marginal, *args, **options)


def of_pair(data, marginals=jt.Lomax, **options):
    return said(jt.fit, data, marginals, jt.Clayton, survival=False, progress=False, **options)


def changed(rows, amounts, x=X):
    x = x.copy()
    x[rows] = amounts
    return x


def column(x):
    return column_of(x, None, "a")


@pytest.mark.parametrize("family", [jt.Lomax, stats.lomax, LogLogistic(1, 1)])
def test_a_law_with_no_mean(family):
    x = stats.lomax(0.7).ppf((np.arange(300) + 0.5) / 300)
    assert "has no mean" in of_one(np.append(x, np.zeros(50)), family)
    assert "has no mean" not in of_one(X[:300], family)


def test_the_mean_is_judged_after_the_joint_fit():
    def index(x, joint):
        with warnings.catch_warnings(action="ignore"):
            fitted = jt.fit(x, jt.Pareto, jt.Clayton, survival=False, joint=joint)
        return fitted.parameters["0.alpha"]

    # A power of a Pareto risk divides its index, and leaves the copula alone.
    x = 1 + PAIR / 10
    alone, together = index(x, False), index(x, True)
    x[:, 0] **= np.sqrt(alone * together)
    assert ("has no mean" in of_pair(x, jt.Pareto, joint=False)) == (alone < together)
    assert ("has no mean" in of_pair(x, jt.Pareto, joint=True)) == (together < alone)


def test_residue_is_named_by_its_rows():
    text = of_one(changed(np.arange(20) * 7 + 3, 5.5e-17))
    assert re.search(r"almost zero in row 3, and also rows 10, 17, .* and 10 more", text)
    assert "data[1] is almost zero in row 9:" in of_pair(changed((9, 1), 1e-15, PAIR))
    with pytest.raises(ValueError, match=r"almost zero in row 4, and also row 8:"):
        jt.fit_marginal(changed([4, 8], [-5.5e-17, 1e-16]))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(("count", "rows"), [(1, 30), (1, 2000), (20, 2000), (1500, 2000)])
def test_residue_of_any_size_and_number(unit, count, rows):
    x = unit * changed(np.arange(count), np.geomspace(1e-13, 1e-16, count), X[:rows])
    named = column(x).rows(np.arange(rows) < count)
    assert f"almost zero in {named}:" in diagnostics.residue(column(x))


def test_a_law_with_many_tiny_values_has_no_residue():
    samples = np.random.default_rng(0).gamma(0.05, size=(200, 300))
    assert not any(diagnostics.residue(column(x)) for x in samples)


@pytest.mark.parametrize("row", [0, 120, 300])
def test_a_total_row(row):
    x = np.insert(PAIR, row, PAIR.sum(0), 0)
    assert f"total of other rows in row {row}." in of_one(x[:, 0], jt.Lomax)
    assert f"columns [0, 1], seems to hold a total of other rows in row {row}." in of_pair(x)
    assert f"in row {row}." in of_pair(np.round(x, 1), jt.Empirical)


def test_other_totals():
    def remark(x):
        return diagnostics.total_rows([column(x)])

    x, labels = X[:300], [*range(300), "Total"]
    assert "row 300." in remark(np.append(x, float(f"{x.sum():.3g}")))
    assert "row 300 (index Total)" in remark(pd.Series([*x, 1.2 * x.sum()], labels))
    assert "row 300, and also row 301." in remark([*x, x.sum(), x.sum()])
    assert "row 10." in remark([*range(1, 11), 55])
    assert "row 100, and also row 301." in remark([*x[:100], sum(x[:100]), *x[100:], sum(x[100:])])
    assert not remark(np.append(x, 1.2 * x.sum()))


def test_a_total_column():
    table = {"a": PAIR[:, 0], "all": PAIR.sum(1), "b": PAIR[:, 1]}
    assert "data['all'] is the sum of the other columns" in of_pair(table)
    assert not diagnostics.total_column(columns_of(table | {"all": X[:300]}, None))


def test_equal_reserves_are_named_by_their_rows():
    text = of_one(changed(np.arange(1200, 2000), 50))
    assert re.search(r"800 amounts are exactly 50, in row 1200, .* 790 more", text)
    assert "In data[0], 90 amounts are exactly 4" in of_pair(changed((slice(90), 0), 4, PAIR))


@pytest.mark.parametrize("x", [X, np.round(X), np.round(X, -1)], ids=["exact", "units", "tens"])
@pytest.mark.parametrize(("count", "amount"), [(800, 20), (800, 200), (100, 150), (25, 500)])
def test_a_pile_anywhere(x, count, amount):
    assert not diagnostics.pile_within(column(x), True)
    assert f"exactly {amount}," in diagnostics.pile_within(
        column(changed(slice(count), amount, x)), True
    )


def test_a_taste_for_round_numbers_makes_no_pile():
    rng = np.random.default_rng(0)
    for x in rng.lognormal(9, 1.5, (20, 2000)):
        step = 10 ** np.floor(np.log10(x)) * rng.choice([1, 0.5, 0.1, 1e-4], 2000)
        assert not diagnostics.pile_within(column(np.round(x / step) * step), True)


def test_piles_at_the_least_value_and_side_by_side():
    assert "exactly 0.01," in of_one(changed(slice(300), 0.01), jt.Lomax)
    text = diagnostics.pile_within(
        column(changed(slice(300), np.repeat([50, 100, 200], 100))), True
    )
    assert all(f"100 amounts are exactly {amount}," in text for amount in (50, 100, 200))


def test_a_censored_pile_is_none():
    is_open = (X > 50) & (np.arange(2000) < 1000)
    assert not of_one(np.where(is_open, 50, X), jt.Lomax, censored=is_open)


@pytest.mark.parametrize("form", ["plain", "zeros", "limits", "threshold", "thresholds"])
@pytest.mark.parametrize(
    ("law", "right", "wrong", "words"),
    [
        (stats.lomax(1.5), jt.Lomax, jt.Gamma, "too light a tail"),
        (stats.weibull_min(1.5), jt.Weibull, jt.Frechet, "too heavy a tail"),
    ],
    ids=["light", "heavy"],
)
def test_a_missed_tail(form, law, right, wrong, words):
    rng = np.random.default_rng(0)
    x, options = law.rvs(3000, random_state=rng), {}
    if form == "zeros":
        x[::2] = 0
    elif form == "limits":
        limits = law.isf(rng.uniform(0, 1, 3000) ** 4)
        x, options = np.minimum(x, limits), {"censored": x > limits}
    elif form != "plain":
        below = np.broadcast_to(law.ppf(rng.uniform(0, 0.4, 3000 if form[-1] == "s" else 1)), 3000)
        x, options = x[x > below], {"truncated_below": below[x > below]}
    assert not of_one(x, right, **options)
    assert words in of_one(x, wrong, **options)


def test_a_missed_tail_quotes_both_chances_and_the_rows():
    x = changed(7, 200.0, np.random.default_rng(0).lognormal(0, 0.5, 500))
    chance = stats.norm(np.log(x).mean(), np.log(x).std()).sf(np.log(200))
    expected = f"chance of {chance:.2g} to reach 200, where the data give 0.002: see row 7."
    assert expected in of_one(x, jt.LogNormal)


def test_a_tail_that_no_family_has():
    rng = np.random.default_rng(0)
    x = np.append(rng.gamma(3, size=1940), 200 * rng.gamma(8, 1 / 8, 60))
    assert "too light a tail" in of_one(x)
    assert re.search(r"data\[1\], .* too light", of_pair(np.c_[X, x], [jt.Lomax, jt.LogNormal]))
