"""`plot.return_periods`."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxtail as jt
from tests.events.tables import SMALL, small_storm

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_totals_and_largest_claims_by_name():
    storm = small_storm()
    risks = {"$gross$": storm, "_half": storm / 2, "capped": jt.Layer(storm, limit=99)}
    ax = jt.plot.return_periods(risks, [200, 10])
    assert legend_of(ax) == [
        "$gross$, total (AEP)",
        "$gross$, largest claim (OEP)",
        "_half, total (AEP)",
        "_half, largest claim (OEP)",
        "capped, total (AEP)",
    ]
    assert not any(text.get_parse_math() for text in ax.get_legend().texts)
    total, largest = ax.lines[:2]
    assert total.get_color() == largest.get_color() != ax.lines[2].get_color()
    np.testing.assert_array_equal(total.get_xdata(), [10, 200])
    np.testing.assert_allclose(storm.sf(total.get_ydata()), [0.1, 0.005])
    rates = SMALL.rate_above(largest.get_ydata())
    np.testing.assert_allclose(-np.expm1(-rates), [0.1, 0.005], rtol=1e-6)


def test_one_risk_or_a_list_on_given_axes():
    storm, ax = small_storm(), pyplot.subplots()[1]
    assert jt.plot.return_periods(storm, 100, largest=False, ax=ax) is ax
    assert legend_of(ax) == ["total (AEP)"]
    ax = jt.plot.return_periods([storm, jt.largest_claim(storm)], 100)
    assert legend_of(ax) == ["risk 0", "risk 1"]


def test_unreliable_points_are_crossed():
    with pytest.warns(jt.UnreliableEstimateWarning):
        ax = jt.plot.return_periods(small_storm(), [10, 100], largest=False, rtol=1e-8)
    assert legend_of(ax)[-1] == "not reliable"
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), ax.lines[0].get_xydata())


@pytest.mark.slow
def test_a_portfolio():
    book = jt.Portfolio([jt.Lomax(2.5), jt.Lomax(3)], jt.Gumbel(2))
    (line,) = jt.plot.return_periods(book).lines
    tails = jt.tail_probability(book, line.get_ydata()).value
    np.testing.assert_allclose(tails, 1 / line.get_xdata(), rtol=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"risks": {}}, "risks is empty"),
        ({"risks": {"a": 3}}, r"risks\['a'\] must be"),
        ({"risks": jt.Lomax(2), "periods": [0.995]}, "periods must lie in"),
        ({"risks": jt.Lomax(2), "largest": True}, "no sum of claims"),
    ],
)
def test_bad_arguments_draw_nothing(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.plot.return_periods(**arguments)
    assert not pyplot.get_fignums()
