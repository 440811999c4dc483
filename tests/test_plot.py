import itertools
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from scipy import stats

import jaxtail as jt
from jaxtail import plot
from tests.fitting.losses import levels, lomax_losses

matplotlib.use("Agg")

S = np.array([100.0, 1.0, 10.0])


def estimate(value, reliable=True):
    value = np.asarray(value, float)
    error = abs(value) / 100
    return jt.Estimate(value, error, value, np.broadcast_to(reliable, value.shape), 64, 15)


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


def test_amounts_are_in_words_that_a_reader_knows():
    ax = plot.allocation(estimate([2.8664e7, 999_900, -45_000, 2153.03, 0.25]))
    ax.figure.draw_without_rendering()
    amounts = [text.get_text() for text in ax.child_axes[0].get_yticklabels()]
    assert amounts == ["28.7M", "1M", "-45k", "2153", "0.25"]
    assert {"0", "10M", "20M"} <= set(map(Text.get_text, shown_ticks(ax.xaxis)))
    assert not ax.xaxis.get_offset_text().get_text()


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    labels = axis.get_ticklabels(which="both")
    along = "xy".index(axis.axis_name)
    return [t for t in labels if t.get_text() and low <= t.get_position()[along] <= high]


def assert_legible(ax):
    """Each axis has labels, and they and the bars' are apart and inside the picture."""
    ax.figure.draw_without_rendering()
    x, y = shown_ticks(ax.xaxis), shown_ticks(ax.yaxis)
    assert len(x) >= 2 and len(y) >= 2
    for texts, frame in (x, ax.figure.bbox), (y, ax.figure.bbox), (ax.texts, ax.bbox):
        boxes = [text.get_window_extent() for text in texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert all(frame.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize("count", [2, 7, 56])
@pytest.mark.parametrize("scale", [1e-3, 1, 3e8])
def test_an_allocation_is_legible(count, scale):
    names = [f"clients, products and business practices in line {k}" for k in range(count)]
    assert_legible(plot.allocation(estimate(scale * np.linspace(-1, 4, count)), names))


@pytest.mark.parametrize("ratio", [1.1, 4, 6, 60, 100, 200, 1000, 1e11, 1e40])
@pytest.mark.parametrize("start", [0.03, 2.2e6])
def test_a_tail_curve_is_legible(start, ratio):
    s = np.geomspace(start, start * ratio, 9)
    assert_legible(plot.tail_curve(s, estimate(np.geomspace(0.1, 1e-6, 9))))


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


def test_a_marginal_fit_is_drawn_against_kaplan_and_meier():
    rng = np.random.default_rng(0)
    losses, limits = rng.pareto(2.0, 300), rng.uniform(0.5, 9, 300)
    x, censored = np.minimum(losses, limits), losses > limits
    fitted = jt.fit_marginal(x, jt.Lomax, censored=censored)
    (points, shares), (grid, curve) = (line.get_data() for line in plot.fit(fitted).lines)
    expected = stats.ecdf(stats.CensoredData.right_censored(x, censored)).sf
    assert shares == pytest.approx(expected.evaluate(points * (1 - 1e-12)), abs=1e-12)
    alpha, scale = fitted.parameters.values()
    assert curve == pytest.approx(stats.lomax(alpha, scale=scale).sf(grid), abs=1e-12)


@pytest.mark.parametrize("survival", [False, True])
def test_a_portfolios_fit_has_a_panel_a_risk_and_the_joint_tail(survival):
    x = lomax_losses(levels("Clayton", 2, 4000, 2, seed=0), survival, zeros=[0, 0.6])[0]
    fitted = jt.fit(dict(zip("ab", x.T, strict=True)), jt.Lomax, jt.Clayton, progress=False)
    panels = plot.fit(fitted)
    titles = ["a: Lomax", "b: Lomax with zeros", f"joint tail: {'survival ' * survival}Clayton"]
    assert [panel.get_title() for panel in panels] == titles
    (shares, both), model, _ = (line.get_data() for line in panels[-1].lines)
    expected = np.exp(np.interp(np.log(shares), *np.log(model)))
    assert shares.max() < 0.4 and (abs(both - expected) < 4 * np.sqrt(expected / 4000)).all()
    for panel in panels:
        assert_legible(panel)
    assert len(plot.fit(fitted, "b")) == 2
    with pytest.raises(ValueError, match=r"there are 3 panels"):
        plot.fit(fitted, ax=panels[0])
