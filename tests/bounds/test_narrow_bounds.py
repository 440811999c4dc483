"""`tail_bounds` with `rtol`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from jaxtail.copulas.frailty import CONSTANT
from tests.cases import cases, five
from tests.references import MIXED_ROWS, portfolio_of, rows, size_of


def assert_holds(bounds, truth, rtol, slack=0.0):
    assert np.all((bounds.lower <= truth * (1 + slack)) & (truth * (1 - slack) <= bounds.upper))
    assert np.all(bounds.upper - bounds.lower <= rtol * bounds.lower)


@pytest.mark.parametrize(
    "row",
    cases(
        MIXED_ROWS + rows(where=lambda row: size_of(row) <= 25),
        lambda row: row["group"] == "heavy" and size_of(row) <= 8,
    ),
)
def test_references(row):
    bounds = jt.tail_bounds(portfolio_of(row), row["s"], rtol=0.01)
    assert_holds(bounds, row["probability"], 0.01, row["relative_error"])


@settings(max_examples=10)
@given(n=st.integers(2, 30), alpha=st.floats(0.5, 4), decades=st.floats(-1, 40))
def test_any_size_and_depth(n, alpha, decades):
    book, s = jt.Portfolio([jt.Lomax(alpha)] * n, jt.Clayton(1 / alpha), True), n * 10**decades
    assert_holds(jt.tail_bounds(book, s, rtol=0.1), stats.betaprime(n, alpha).sf(s), 0.1)


def test_light_tails_below_the_rounding_of_a_transform():
    book = jt.Portfolio([jt.Weibull(1.0)] * 3, jt.Independence())
    assert_holds(jt.tail_bounds(book, 100, rtol=0.1), stats.gamma(3).sf(100), 0.1)


def test_an_array_with_sure_thresholds():
    s = np.array([[-1, 20], [np.inf, 200]])
    bounds = jt.tail_bounds(five(jt.Clayton(0.4), True), s, rtol=0.1)
    assert_holds(bounds, stats.betaprime(5, 2.5).sf(s), 0.1)
    assert bounds.m is None and "m =" not in bounds._repr_html_()


def test_without_a_frailty_the_papers_grid_is_refined():
    row = rows("negative dependence")[0]
    bounds = jt.tail_bounds(portfolio_of(row), row["s"], rtol=0.01)
    assert_holds(bounds, row["probability"], 0.01)
    assert bounds.m > 1


@pytest.mark.parametrize(
    ("copula", "options", "words"),
    [
        (jt.Clayton(2), {"rtol": 0.01, "m": 2}, "m or rtol"),
        (jt.Clayton(2), {"rtol": 0}, "rtol"),
        (jt.Clayton(2), {"rtol": 1e-9}, "out of reach.*larger rtol"),
        (jt.Clayton(-0.1), {"rtol": 1e-4}, "dependence is negative.*larger rtol"),
    ],
)
def test_refusals(copula, options, words):
    with pytest.raises(ValueError, match=words):
        jt.tail_bounds(five(copula), 20, **options)


@pytest.mark.parametrize("decades", range(20, 200, 30))
def test_a_bracket_that_one_risk_decides_still_allows_for_rounding(decades):
    book = jt.Portfolio([jt.Lomax(1.0), jt.Weibull(1.0)], jt.Independence())
    bounds = jt.tail_bounds(book, 10.0**decades, rtol=0.1)
    assert bounds.lower < 10.0**-decades * (1 - 1e-13) < bounds.upper


def test_bounds_that_contradict_each_other_are_not_returned(monkeypatch):
    far_off = CONSTANT._replace(log_v=np.array([-40.0]))
    monkeypatch.setattr(jt.Clayton, "_frailty_rule", lambda *_: far_off)
    with pytest.raises(FloatingPointError, match="contradict each other"):
        jt.tail_bounds(five(jt.Clayton(2)), 20, rtol=0.01)
