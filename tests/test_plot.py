import io
import itertools
import sys
from xml.etree import ElementTree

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


def test_one_risk_has_a_quantile_plot_where_there_is_room():
    x = np.random.default_rng(0).pareto(2.0, 300)
    fitted = jt.fit_marginal(x, jt.Lomax)
    tail = plot.fit(fitted)
    assert [panel.get_title() for panel in tail.figure.axes] == ["Lomax", "quantiles"]
    assert pyplot.gca() is tail
    quantiles, amounts = tail.figure.axes[1].lines[0].get_data()
    alpha, scale = fitted.parameters.values()
    assert quantiles == pytest.approx(
        stats.lomax(alpha, scale=scale).ppf(np.arange(0.5, 300) / 300), rel=1e-6, abs=0
    )
    assert amounts.tolist() == sorted(x)
    given = pyplot.subplots()[1]
    assert plot.fit(fitted, ax=given) is given and len(given.figure.axes) == 1
    with pytest.raises(ValueError, match=r"there are 2 panels"):
        plot.fit(fitted, quantiles=True, ax=given)


def test_a_listings_fit_shows_its_counts_too():
    x, years = np.random.default_rng(0).pareto(2.0, 300), np.repeat([2020, 2021], [140, 160])
    panels = plot.fit(jt.fit_claims(x, years, severity=jt.Empirical, threshold=1))
    titles = ["Poisson", "Empirical, then GeneralizedPareto", "quantiles"]
    assert [panel.get_title() for panel in panels] == titles
    assert panels[0].lines[0].get_ydata().tolist() == [140, 160]
    for panel in panels:
        assert_legible(panel)
    counts = np.random.default_rng(0).poisson(2, 500)
    k, tail = plot.fit(jt.fit_frequency(counts, jt.Poisson)).lines[1].get_data()
    assert tail == pytest.approx(stats.poisson(counts.mean()).sf(k - 1), rel=1e-6, abs=0)


def test_the_choice_of_a_threshold():
    x, points = np.random.default_rng(0).pareto(2.0, 1000), [0.5, 1.0, 2.0]
    means, indices = plot.threshold(x, points[::-1])
    for k, u in enumerate(points):
        excesses = x[x > u] - u
        assert means.lines[0].get_ydata()[k] == pytest.approx(excesses.mean(), rel=1e-6, abs=0)
        xi = stats.genpareto.fit(excesses, floc=0)[0]
        assert indices.lines[0].get_ydata()[k] == pytest.approx(xi, abs=1e-3)
        # That of xi is from the expected information, which the observed one is near.
        for panel, spread, rel in (means, excesses.std(), 1e-3), (indices, 1 + xi, 0.2):
            band = panel.collections[0].get_paths()[0].vertices
            width = np.ptp(band[band[:, 0] == u, 1])
            assert width == pytest.approx(
                2 * 1.96 * spread / np.sqrt(len(excesses)), rel=rel, abs=0
            )
    for panel in plot.threshold(np.minimum(x, 8), censored=x > 8):
        assert_legible(panel)
    with pytest.raises(ValueError, match="threshold 1000 has fewer than 5"):
        plot.threshold(x, [1, 1000])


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
    assert plot.fit(fitted, "b", quantiles=True)[1].get_title() == "b: quantiles"
    with pytest.raises(ValueError, match=r"there are 3 panels"):
        plot.fit(fitted, ax=panels[0])


LAYER = "$5m 50% xs $1m"
TEXTS = [LAYER, "$a$", r"\$1m", r"$\alpha\$", "a\\b\\", "_x_1^2", "<b>P&C</b>", "{#~}", "1"]


def drawn(ax):
    """The strings in the saved picture. Math is saved glyph by glyph, so it is not among them."""
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.BytesIO(), format="svg")
    texts = ElementTree.fromstring(file.getvalue()).findall(".//{*}text")
    return [text.text for text in texts if not len(text)]


def texts_of(artists):
    return [artist.get_text() for artist in artists]


def allocation_of(names, **options):
    return plot.allocation(estimate(1 + np.arange(len(names))), names, **options)


def comparison_of(names, **options):
    return plot.compare_methods({name: estimate(0.1) for name in names}, **options)


BARS = pytest.mark.parametrize("bars", [allocation_of, comparison_of])


@BARS
@pytest.mark.parametrize("is_given", [False, True])
def test_the_names_of_bars_are_drawn_as_typed(bars, is_given):
    ax = bars([*TEXTS, 1], ax=pyplot.subplots()[1] if is_given else None)
    names = [*TEXTS, "1"]

    def check():
        assert "\n".join(names) in "\n".join(drawn(ax))
        assert texts_of(ax.get_yticklabels()) == names

    assert [bar.get_center()[1] for bar in ax.patches] == pytest.approx(range(10), abs=1e-9)
    check()
    # Each of these throws the ticks away.
    ax.spines["left"].set_position(("outward", 5))
    ax.figure.set_size_inches(9, 7)
    check()
    ax.tick_params(axis="y", reset=True, labelleft=False, labelright=True)
    check()


@BARS
def test_axes_that_share_rows_keep_each_bar_beside_its_name(bars):
    left, right, empty = pyplot.subplots(1, 3, sharey=True)[1]
    left.barh(["mine"], [1.0])
    bars([LAYER, "b"], ax=left)
    bars(["$c$", LAYER], ax=right)
    empty.tick_params(labelleft=True)
    strings = drawn(left)
    assert strings.count(LAYER) == strings.count("$c$") == 2
    assert texts_of(left.get_yticklabels()) == ["mine", LAYER, "b", "$c$"]
    assert [bar.get_center()[1] for bar in right.patches] == pytest.approx([3, 1], abs=1e-9)
    assert min(left.get_ylim()) < 0 and max(left.get_ylim()) > 3


def test_labels_are_drawn_as_typed_beside_the_users_own_math():
    ax = pyplot.subplots()[1]
    ax.plot(S, 1 / S, label="$x^2$")
    ax.plot(S, 1 / S, label="_hidden")
    for label in *TEXTS, None, "", "_nolegend_":
        plot.tail_curve(S, estimate(1 / S), label=label, ax=ax)
    assert texts_of(ax.get_legend().texts) == ["$x^2$", *TEXTS]
    colors = [line.get_color() for line in ax.lines[2 : 2 + len(TEXTS)]]
    assert [line.get_color() for line in ax.get_legend().get_lines()[1:]] == colors
    strings = drawn(ax)
    assert strings[-len(TEXTS) :] == TEXTS and "$x^2$" not in strings


def test_a_legend_that_the_user_makes_later_has_the_labels_as_typed():
    ax, labels = pyplot.subplots()[1], [text for text in TEXTS if not text.startswith("_")]
    for label in labels:
        plot.tail_curve(S, estimate(1 / S), label=label, ax=ax)
    ax.legend(loc="lower left")
    assert drawn(ax)[-len(labels) :] == labels


def test_a_label_that_the_user_changes_stays_changed():
    ax = plot.tail_curve(S, estimate(1 / S), label="_old")
    ax.lines[0].set_label("new")
    plot.tail_curve(S, estimate(1 / S), ax=ax)
    assert texts_of(ax.get_legend().texts) == ["new", "estimate"]


def test_the_ticks_of_log_axes_are_still_math():
    curve = plot.tail_curve(S**10, estimate(1 / S), label=LAYER)
    for axis in curve.xaxis, curve.yaxis, comparison_of([LAYER]).xaxis:
        strings, ticks = drawn(axis.axes), texts_of(shown_ticks(axis))
        assert ticks and all("10^" in tick and tick not in strings for tick in ticks)


def test_users_text_does_not_go_to_tex():
    with matplotlib.rc_context({"text.usetex": True}):
        label = plot.tail_curve(S, estimate(1 / S), label="50%").get_legend().texts[0]
        ax = comparison_of(["50%"])
        assert ax.xaxis.label.get_usetex()
        assert not label.get_usetex() and not ax.get_yticklabels()[0].get_usetex()


def test_a_fits_titles_are_drawn_as_typed():
    x = lomax_losses(levels("Clayton", 2, 4000, 2, seed=0), False, zeros=[0, 0.6])[0]
    data = dict(zip([LAYER, "_a\n\\$"], x.T, strict=True))
    fitted = jt.fit(data, jt.Lomax, jt.Clayton, progress=False)
    for given in None, pyplot.subplots(1, 3)[1]:
        panels = plot.fit(fitted, ax=given)
        assert panels[0].get_title() == f"{LAYER}: Lomax"
        assert {f"{LAYER}: Lomax", "_a", r"\$: Lomax with zeros"} <= set(drawn(panels[0]))


def test_the_names_of_users_families_are_drawn_as_typed():
    rng = np.random.default_rng(0)
    law = type(stats.invgauss)(a=0.0, name=f"{LAYER} (net)")
    copula = type("$a^$", (jt.Clayton,), {})
    data = {name: stats.invgauss(0.8).rvs(100, rng) for name in "ab"}
    fitted = jt.fit(data, [law, jt.Empirical], copula(1.0), survival=False, progress=False)
    assert {f"a: {LAYER} (net)", "joint tail: $a^$"} <= set(drawn(plot.fit(fitted)[0]))


def test_a_risks_name_stays_text_in_an_allocation_and_in_html():
    names = [LAYER, "<b>P&C</b>"]
    risks = dict(zip(names, [jt.Lomax(2.5), jt.Lomax(2.5, 2)], strict=True))
    book = jt.Portfolio(risks, jt.Clayton(2), True)
    shares = jt.allocate(book, 0.99)
    assert set(names) <= set(drawn(plot.allocation(shares)))
    data = dict(zip(names, np.random.default_rng(0).pareto(2.0, (2, 50)), strict=True))
    fitted = jt.fit(data, jt.Empirical, jt.Independence(), progress=False)
    for result in book, shares, jt.summary(book, 0.99), fitted:
        page = ElementTree.fromstring(result._repr_html_())
        assert all(name in "".join(page.itertext()) for name in names)
        assert set(page.get("class").split()) == {"tex2jax_ignore", "mathjax_ignore"}


def test_an_allocation_says_what_it_sums_to():
    book = jt.Portfolio([jt.Lomax(2.5), jt.Gamma(9)], jt.Gumbel(2))
    parts = jt.allocate(book, [0.9, 0.99], measure="value_at_risk", over_mean=True)
    assert "the value at risk over the mean, " in jt.plot.allocation(parts[1]).get_xlabel()
