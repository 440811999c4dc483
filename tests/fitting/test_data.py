"""What `fit` takes as data, and how it refuses the rest."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import jaxtail as jt
from jaxtail.fitting.data import columns_of
from tests.fitting.losses import LogLogistic, OwnClayton, inverse_curvature, maximum

A, B = np.arange(1.0, 13), np.arange(12.0, 0, -1) ** 2
FRAME = pd.DataFrame({"a": A, "b": B})
MASK = np.column_stack([A > 10, B < 0])
CENSORED = stats.CensoredData.right_censored(A, A % 4 == 0)


def changed(entry, dtype=None):
    return FRAME.assign(b=pd.Series([*B[:7], entry, *B[8:]], dtype=dtype))


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.astype("Int64"),
        FRAME.astype(object),
        FRAME.astype("category"),
        FRAME.to_records(index=False),
        pl.DataFrame({"a": A.astype(int), "b": B}),
        pl.DataFrame({"a": A, "b": B}).cast(pl.Int128),
        pa.table({"a": A.astype(int), "b": [decimal.Decimal(b) for b in B]}),
        pa.table({"a": pa.chunked_array([A[:5], A[5:]]), "b": pa.array(B).dictionary_encode()}),
        pa.record_batch({"a": A, "b": B}),
        {"a": list(A), "b": [decimal.Decimal(b) for b in B]},
    ],
    ids=lambda data: type(data).__name__,
)
@pytest.mark.parametrize(
    "censored",
    [
        MASK,
        MASK.astype(int).tolist(),
        {"a": MASK[:, 0]},
        pd.DataFrame({"b": MASK[:, 1], "a": MASK[:, 0]}),
        pl.DataFrame({"a": MASK[:, 0]}),
        pl.DataFrame({"a": MASK[:, 0]}).cast(pl.Int128),
        pa.table({"a": MASK[:, 0]}),
    ],
    ids=lambda mask: type(mask).__name__,
)
def test_every_form_gives_the_same_columns(data, censored):
    columns = columns_of(data, censored)
    assert [column.name for column in columns] == ["a", "b"]
    assert np.array_equal([column.values for column in columns], [A, B])
    assert np.array_equal([column.is_censored for column in columns], MASK.T)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (changed(np.nan), r"data\['b'\] is NaN in row 7"),
        (changed(np.inf).set_axis(range(2000, 2012)), r"infinite in row 7 \(index 2007\)"),
        (changed(None, "Float64"), r"data\['b'\] is .*NaN.* in row 7"),
        (changed("n/a"), r"data\['b'\] holds 'n/a' in row 7, which is text"),
        (changed("n/a").astype({"b": str}), r"holds 'n/a' in row 7"),
        (FRAME.assign(day=pd.date_range("2020", periods=12)), r"\['day'\] .* row 0.* a date"),
        (pl.DataFrame({"a": A, "day": [datetime.date(2020, 1, 1)] * 12}), r"\['day'\] .* a date"),
        (pl.DataFrame({"a": A, "b": [None, *B[1:]]}), r"data\['b'\] is NaN in row 0"),
        (np.ma.masked_array(FRAME, MASK), r"data\[0\] is NaN in row 10, and likewise in 1 more"),
        (list(np.ma.masked_array(FRAME, MASK)), r"data\[0\] is NaN in row 10"),
        ({"a": A, "b": np.ma.masked_array(A.astype("M8[D]"), A > 3)}, r"row 0.* a date"),
        (pl.DataFrame({"a": A, "b": [None, *B[1:]]}).cast(pl.Int128), r"is NaN in row 0"),
        (pa.table({"a": A, "b": [*B[1:], None]}), r"data\['b'\] is missing.* in row 11"),
        (pa.table({"a": A, "b": pa.array([*B[1:], None]).dictionary_encode()}), r"NaN.* in row 11"),
        (pa.table({"a": A, "b": A.astype("M8[s]")}), r"data\['b'\] .* a date"),
        (pa.table([A, B], names=["a", "a"]), r"several columns named 'a'"),
        ({"a": CENSORED, "b": B}, r"data\['a'\] is a CensoredData.* censored="),
        (FRAME.assign(b=A > 3), r"data\['b'\] holds 'False' in row 0"),
        (FRAME.assign(b=3.0), r"data\['b'\] is constant"),
        (FRAME[:4], r"data\['a'\] has too few rows: 4"),
        (FRAME.assign(b=B * (A < 4)), r"data\['b'\] has too few rows that are neither zero"),
        (FRAME.assign(b=B - 2), r"data\['b'\].* negative values.* -1 in row 11.* refunds"),
        (FRAME[["a"]], r"two or more risks.*fit_marginal"),
        (A, r"fit_marginal"),
        (FRAME.set_axis(["a", "a"], axis=1), r"several columns named 'a'"),
        ({"a": A, "b": B[1:]}, r"data\['b'\] has 11 rows, but data\['a'\] has 12"),
        ({"a": FRAME["a"], "b": FRAME["b"][::-1]}, r"different indexes"),
    ],
)
def test_bad_data_are_named(data, words):
    with pytest.raises(ValueError, match=words):
        jt.fit(data, jt.LogNormal, jt.Clayton)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"censored": MASK[:, 0]}, ValueError, r"censored has shape \(12,\)"),
        ({"censored": [MASK[:, 0], None]}, ValueError, r"censored has shape \(2,\)"),
        ({"censored": {"c": MASK[:, 0]}}, ValueError, r"censored names 'c'"),
        ({"censored": {"a": A}}, ValueError, r"censored\['a'\] holds 2.0 in row 1"),
        ({"censored": {"a": MASK[1:, 0]}}, ValueError, r"11 entries for 12 rows"),
        ({"censored": MASK, "marginals": jt.Empirical}, ValueError, r"lower bound has no rank"),
        ({"marginals": [jt.Lomax]}, ValueError, r"marginals has 1 entries"),
        ({"marginals": {"c": jt.Lomax}}, ValueError, r"marginals names 'c'"),
        ({"marginals": "lomax"}, TypeError, r"marginals must be a family"),
        ({"marginals": {"b": jt.Mixture}}, TypeError, r"marginals\['b'\] is Mixture"),
        ({"marginals": LogLogistic}, TypeError, r"Pass an instance, LogLogistic\(\.\.\.\)"),
        ({"marginals": jt.Empirical(A)}, TypeError, r"Pass the class jt.Empirical"),
        ({"copula": jt.Lomax}, TypeError, r"copula must be a family"),
        ({"copula": OwnClayton}, TypeError, r"Pass an instance"),
        ({"survival": "yes"}, TypeError, r"survival must be True or False"),
        ({"joint": None}, TypeError, r"joint must be True or False"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jt.fit(FRAME, **options)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (FRAME, {}, r"values must be one column"),
        (pl.DataFrame({"a": A}).cast(pl.Int128), {}, r"values must be one column"),
        (A, {"truncated_below": pl.Series([3] * 12, dtype=pl.Int128)}, r"holds 1 in row 0"),
        (CENSORED, {"censored": A > 3}, r"says itself what is censored"),
        (CENSORED, {"truncated_below": A / 2}, r"lost the order of its rows"),
        (stats.CensoredData(A + 2, left=[1]), {"truncated_below": 2}, r"a loss of at most 1"),
        (stats.CensoredData(A + 2, left=[1]), {"family": jt.Pareto}, r"which is censored"),
        (A, {"truncated_below": 3}, r"holds 1 in row 0.* below truncated_below = 3"),
        (A, {"truncated_below": [0, 1]}, r"truncated_below has 2 entries"),
        (A, {"family": jt.Empirical}, r"nothing to fit"),
        (
            A,
            {"family": jt.GeneralizedPareto(0.5, loc=2)},
            r"below loc = 2, and there is 1 in row 0",
        ),
    ],
)
def test_bad_arguments_for_one_risk_are_named(values, options, words):
    with pytest.raises(ValueError, match=words):
        jt.fit_marginal(values, **options)


@pytest.mark.parametrize("entry", [np.ma.masked, np.datetime64("2020-01-01")], ids=str)
def test_an_entry_of_a_list_is_refused_by_its_row(entry):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=r"in row 3"):
        jt.fit_marginal([*A[:3], entry, *A[3:]])


def test_names_that_read_the_same_stay_apart():
    x = np.random.default_rng(0).lognormal([0, 1, 2, 3], size=(50, 4))
    frame = pd.DataFrame(x, columns=[1, "1", "copula", "(copula)"])
    with warnings.catch_warnings(action="ignore"):
        fitted = jt.fit(frame, jt.LogNormal, jt.Clayton, survival=False, joint=False)
    means = [fitted.parameters[f"{owner}.mu"] for owner in ("1", "'1'", "copula", "(copula)")]
    assert means == pytest.approx(np.log(x).mean(0), abs=1e-6)
    assert len(fitted.std_errors) == 9 and fitted.to_pandas().index.is_unique
    assert "((copula)).theta" in fitted.parameters and fitted.portfolio.names[:2] == (1, "1")


@pytest.mark.filterwarnings("error")
def test_scipys_right_censored_data():
    x = np.arange(1.0, 21)
    risk = jt.fit_marginal(stats.CensoredData.right_censored(x, x % 4 == 0), jt.Weibull).marginal
    assert [risk.shape, risk.scale] == pytest.approx([1.65877, 13.7215], rel=1e-5, abs=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("threshold", [None, 1.0])
@pytest.mark.parametrize("exact_share", [0.0, 0.5])
def test_scipys_left_and_interval_censored_data(threshold, exact_share):
    rng = np.random.default_rng(0)
    x = 10 * rng.weibull(1.3, 400)
    x, edges = x[x > (threshold or 0)], np.array([-np.inf, 2, 5, 10, 20, np.inf])
    is_exact, place = rng.uniform(size=len(x)) < exact_share, np.searchsorted(edges, x)
    low, high = np.where(is_exact, x, edges[[place - 1, place]])

    def rows(values):
        law = stats.weibull_min(values[0], scale=values[1])
        chance = law.sf(np.maximum(low, threshold or 0)) - law.sf(high)
        return np.log(np.where(is_exact, law.pdf(x), chance) / law.sf(threshold or 0))

    data, best = stats.CensoredData.interval_censored(low, high), maximum(rows, [1.3, 10])
    fitted = jt.fit_marginal(data, jt.Weibull, truncated_below=threshold)
    assert list(fitted.parameters.values()) == pytest.approx(best, rel=1e-5, abs=0)
    assert fitted.log_likelihood == pytest.approx(rows(best).sum(), abs=1e-6)
    assert fitted.covariance == pytest.approx(inverse_curvature(rows, best), rel=2e-3, abs=0)


@pytest.mark.filterwarnings("error")
def test_a_value_left_censored_at_zero_is_no_zero():
    x = np.random.default_rng(0).normal(0.3, 1, 300)
    data = stats.CensoredData.left_censored(np.maximum(x, 0), x < 0)
    found = jt.fit_marginal(data, stats.norm).parameters
    assert list(found.values()) == pytest.approx(stats.norm.fit(data), abs=2e-4)


def test_thresholds_are_matched_to_values_by_label():
    values = pd.Series(np.random.default_rng(0).lognormal(size=50))
    ordered, backward = (
        jt.fit_marginal(values, jt.LogNormal, truncated_below=values[::step] / 20)
        for step in (1, -1)
    )
    assert backward.parameters == ordered.parameters
