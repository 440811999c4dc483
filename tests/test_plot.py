import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxtail as jt
from jaxtail import plot

matplotlib.use("Agg")

S = np.array([100.0, 1.0, 10.0])


def estimate(value, reliable=True):
    value = np.asarray(value, float)
    return jt.Estimate(value, value / 100, value, np.broadcast_to(reliable, value.shape), 64, 15)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_tail_curve_draws_each_part_in_order_of_s():
    given = pyplot.subplots()[1]
    bounds = jt.tail_bounds(jt.Portfolio([jt.Lomax(1.0)] * 2, jt.Clayton(2), True), S, m=3)
    curve = estimate(1 / S, [True, True, False])
    ax = plot.tail_curve(S, curve, bounds=bounds, asymptote=2 / S, ax=given)
    value, doubted, lower, upper, asymptote = (line.get_ydata() for line in ax.lines)
    assert ax is given
    assert (value.tolist(), doubted.tolist()) == ([1, 0.1, 0.01], [0.1])
    assert (lower[0], upper[0]) == (bounds.lower[1], bounds.upper[1])
    assert asymptote.tolist() == [0.2, 0.02]
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_methods_that_hit_nothing_are_marked():
    ax = plot.compare_methods({"good": estimate(0.1), "blind": estimate(0.0, False)})
    assert [text.get_text() for text in ax.texts] == ["1.0e-02", "no hit"]


def test_allocation_shows_shares():
    ax = plot.allocation(estimate([1, 3]), ["a", "b"])
    assert [text.get_text() for text in ax.texts] == ["25.0 %", "75.0 %"]


def test_allocation_takes_its_names_from_the_estimate():
    def ticks(*arguments):
        return [text.get_text() for text in plot.allocation(*arguments).get_yticklabels()]

    risks = [jt.Lomax(2.5), jt.Lomax(2.5, 2)]
    named, unnamed = (
        jt.allocate(jt.Portfolio(given, jt.Clayton(2), True), 0.99)
        for given in (dict(zip(["fire", 2024], risks, strict=True)), risks)
    )
    assert ticks(named) == ["fire", "2024"]
    assert ticks(named, ["a", "b"]) == ["a", "b"]
    assert ticks(unnamed) == ticks(estimate([1, 2])) == ["risk 0", "risk 1"]
    assert ticks(unnamed[::-1]) == ["risk 1", "risk 0"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plot.tail_curve(S[:2], estimate(S)), "same thresholds"),
        (lambda: plot.allocation(estimate([1, np.inf])), "finite"),
        (lambda: plot.allocation(estimate([1, 2]), ["a"]), "names"),
        (lambda: plot.compare_methods({"a": estimate(S)}), "several values"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_error_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxtail\[plot\]"):
        plot.allocation(estimate([1, 2]))
