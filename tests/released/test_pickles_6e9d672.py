"""What users stored with commit 6e9d672 opens and works. Never write these files again."""

import copy
import dataclasses
import io
import json
import pickle

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near
from tests.copulas.reference import assert_close
from tests.released.test_pickles import HERE, load

matplotlib.use("Agg")

RECORD = json.loads((HERE / "6e9d672.json").read_text(encoding="utf-8"))
QUANTILE = RECORD["value at risk of book at 0.99"]
FITS = "fit", "fit by ranks", "fit of one risk"

PAIR = jt.Portfolio({"a": jt.Lomax(2.2, 10), "b": jt.Gamma(3, 4)}, jt.Clayton(2), survival=True)
# How each risk of the stored book is written.
RISKS = {
    "gamma": lambda: jt.Gamma(2, 3),
    "inverse gamma": lambda: jt.InverseGamma(4, 9),
    "layer": lambda: jt.Layer(jt.Lomax(1.5, 10), 5, 100, 0.5),
    "zeros": lambda: jt.ZeroInflated(jt.Pareto(1.8, 3), 0.8),
    "truncated": lambda: jt.Truncated(stats.t(3), -20),
    "mixture": lambda: jt.Mixture([jt.Weibull(2, 3), jt.Lomax(2.5, 10)], [0.9, 0.1]),
    "spliced": lambda: jt.Spliced(jt.Empirical([2, 3, 5, 8]), jt.Pareto(2.5, 10), 10, 0.05),
    "empirical": lambda: jt.Empirical([0, 1, 2, 9], [0.4, 0.3, 0.2, 0.1]),
    "scipy": lambda: stats.invgauss(0.8, scale=20),
    "scipy discrete": lambda: stats.poisson(3),
    "shifted": lambda: stats.lognorm(1, loc=-2),
    "compound": lambda: jt.Compound(stats.nbinom(5, 0.5), jt.Layer(jt.LogNormal(0, 1), limit=20)),
    "aggregate": lambda: jt.aggregate(PAIR),
}
# The standard error that the release gave to each table's value at 6.
TABLE_ERRORS = {"truncated": 1e-10, "scipy": 8.4e-9, "compound": 5e-8, "aggregate": 2.1e-6}


@pytest.fixture
def stored():
    return load("6e9d672")


def risks_of(book):
    return dict(zip(book.names, book.marginals, strict=True))


def alone(risk):
    return jt.Portfolio([risk, jt.Empirical([0.0])], jt.Independence())


def parts_of(thing):
    """Every object that a pickle of it would hold."""
    parts = []

    class Lister(pickle.Pickler):
        def persistent_id(self, part):
            parts.append(part)

    Lister(io.BytesIO()).dump(thing)
    return parts


def assert_agree(found, other):
    """Within the errors of both estimates."""
    assert np.all(found.reliable)
    assert np.all(abs(found.value - other.value) <= 5 * (found.std_error + other.std_error))


def assert_as_recorded(stored):
    assert {name: repr(thing) for name, thing in stored.items()} == RECORD["repr"]
    risks = risks_of(stored["book"])
    assert list(risks) == list(RECORD["sf at 6"])
    for name, value in RECORD["sf at 6"].items():
        assert abs(risks[name].sf(6) - value) <= 1e-10 * value + TABLE_ERRORS.get(name, 0), name


@pytest.mark.parametrize("commit", ["5fa7ca9", "6e9d672"])
def test_no_part_lacks_a_field(commit):
    parts = [p for p in parts_of(load(commit)) if dataclasses.is_dataclass(type(p))]
    assert {jt.Portfolio, jt.Lomax, jt.Estimate} <= set(map(type, parts))
    fields = [(part, field.name) for part in parts for field in dataclasses.fields(part)]
    assert not {(type(part), name) for part, name in fields if not hasattr(part, name)}


@pytest.mark.parametrize(
    "copied",
    [
        lambda stored: stored,
        lambda stored: pickle.loads(pickle.dumps(stored)),
        copy.deepcopy,
        lambda stored: {name: jax.tree.map(lambda x: x, thing) for name, thing in stored.items()},
    ],
    ids=["as opened", "stored again", "copied", "rebuilt by JAX"],
)
def test_they_print_and_give_what_they_did(stored, copied):
    assert_as_recorded(copied(stored))


def test_they_have_tables_for_a_notebook(stored):
    assert "<td>scipy discrete</td><td>poisson(3)</td>" in stored["book"]._repr_html_()
    for name in "allocation", "summary", "bounds", *FITS:
        assert "<td>" in stored[name]._repr_html_()


def test_the_books_value_at_risk_is_as_recorded(stored):
    book = stored["book"]
    for estimate, truth in (
        (jt.value_at_risk(book, 0.99, method=stored["method"]), QUANTILE),
        (jt.tail_probability(book, QUANTILE), 0.01),
    ):
        assert estimate.reliable and estimate.method == jt.Convolution()
        # The recorded quantile has a standard error of 0.016, or 1.5e-4 of its tail.
        assert_near(estimate, truth, slack=1.5e-4)
    # What the verbs have cached on it does not stop it from being stored.
    assert_as_recorded(pickle.loads(pickle.dumps(stored)))


def test_the_book_works_in_the_other_measures(stored):
    book = stored["book"]
    shortfall, excess = jt.expected_shortfall(book, 0.99), jt.stop_loss(book, QUANTILE)
    assert shortfall.reliable and excess.reliable
    error = shortfall.std_error + excess.std_error / 0.01
    assert abs(shortfall.value - QUANTILE - excess.value / 0.01) < 5 * error
    table = jt.summary(book, 0.99).to_pandas()
    shares = jt.allocate(book, 0.99)
    assert table.index.tolist() == [*RISKS, "total"] and table["reliable"].all()
    assert abs(shares.value.sum() - shortfall.value) < 5 * (shares.std_error.sum() + error)


@pytest.mark.parametrize("name", RISKS)
def test_each_risk_is_the_law_that_its_call_builds_today(stored, name):
    old, new = alone(risks_of(stored["book"])[name]), alone(RISKS[name]())
    # SciPy's counts now become jaxtail's own, and print as those.
    assert repr(old) == repr(new) or name in ("scipy discrete", "compound")
    assert_close(old.marginals[0].mean(), new.marginals[0].mean(), 1e-6)
    assert_agree(*(jt.tail_probability(book, [0.5, 6.5, 25.5]) for book in (old, new)))


def test_a_stored_table_keeps_its_error(stored):
    estimate = jt.tail_probability(alone(risks_of(stored["book"])["aggregate"]), 6)
    assert 0.5 < estimate.std_error / TABLE_ERRORS["aggregate"] < 10


@pytest.mark.parametrize("name", ["spliced", "scipy", "scipy discrete", "compound", "aggregate"])
def test_a_stored_risk_goes_into_a_new_wrapper(stored, name):
    layer = jt.Layer(risks_of(stored["book"])[name], 2, 50)
    assert_near(jt.tail_probability(alone(layer), 4), RECORD["sf at 6"][name])


@pytest.mark.slow
def test_the_book_is_simulated(stored):
    estimate = jt.tail_probability(stored["book"], QUANTILE, key=0)
    assert estimate.reliable
    assert_near(estimate, 0.01, slack=1.5e-4)


@pytest.mark.slow
def test_the_book_is_sampled(stored):
    book = stored["book"]
    x = np.asarray(jt.sample(book, 2e5, key=0))
    events = [x.sum(1) > QUANTILE, x.max(1) > 100, *(x > 6).T]
    truths = [0.01, jt.max_tail_probability(book, 100), *RECORD["sf at 6"].values()]
    assert np.all(abs(np.mean(events, 1) - truths) < 5 * stats.sem(events, 1))
    given = np.asarray(jt.sample_conditional(book, 100, "compound", 5, 10, key=0))[:, -2]
    assert np.all((given > 5) & (given <= 10))


@pytest.mark.slow
def test_stored_tables_have_bounds_and_an_asymptote(stored):
    risks = risks_of(stored["book"])
    book = jt.Portfolio([risks["compound"], risks["aggregate"]], jt.Gumbel(1.5))
    bounds = jt.tail_bounds(book, 200, m=6)
    assert bounds.lower < jt.tail_probability(book, 200).value < bounds.upper < 2 * bounds.lower
    # The heaviest tail is that of the Pareto risk with zeros.
    assert_close(jt.tail_asymptote(stored["book"], 1e6), 0.2 * (1e6 / 3) ** -1.8, 1e-6)


def test_the_allocation_keeps_its_labels_and_method(stored):
    shares = stored["allocation"]
    assert_agree(shares, jt.allocate(PAIR, [0.99, 0.995]))
    assert shares.method == stored["method"] == jt.Convolution()
    assert shares["b"].value.tolist() == shares.value[:, 1].tolist()
    frame = shares.to_pandas()
    assert frame.index.names == ["level", "risk"]
    assert frame.columns.tolist() == ["value", "std_error", "reliable"]
    assert frame.loc[(0.995, "a"), "value"] == shares.value[1, 0]
    low, high = shares.interval()
    assert np.all((low < shares.value) & (shares.value < high))


def test_the_summary_and_the_bounds_hold_today(stored):
    old, new = stored["summary"].to_pandas(), jt.summary(PAIR, 0.995).to_pandas()
    assert old.index.equals(new.index) and new["reliable"].all()
    for column in "mean", "value_at_risk", "expected_shortfall", "allocation", "diversification":
        assert np.all(abs(old[column] - new[column]) < 5 * (old["std_error"] + new["std_error"]))
    bounds = stored["bounds"]
    assert bounds.lower < jt.tail_probability(PAIR, 200).value < bounds.upper and bounds.m is None


@pytest.mark.parametrize(
    ("name", "rows", "chosen"),
    [("fit", 200, "Joe"), ("fit by ranks", 160, "Gumbel"), ("fit of one risk", 200, "Lomax")],
)
def test_a_fit_keeps_its_figures_and_candidates(stored, name, rows, chosen):
    fitted = stored[name]
    count = len(fitted.parameters)
    assert fitted.converged
    assert_close(fitted.bic, count * np.log(rows) - 2 * fitted.log_likelihood)
    assert_close(list(fitted.std_errors.values()), np.sqrt(np.diag(fitted.covariance)))
    assert fitted.to_pandas()["value"].to_dict() == fitted.parameters
    best, frame = fitted.candidates[0], fitted.candidates.to_pandas()
    assert best.family == chosen and chosen in repr(fitted.candidates)
    assert_close(best.aic, fitted.aic)
    for column in "part", "family", "survival", "log_likelihood", "aic", "converged", "note":
        assert frame[column][0] == getattr(best, column)


def test_the_fits_standard_error_is_as_recorded(stored):
    fitted = stored["fit"]
    quantile = jt.value_at_risk(fitted.portfolio, 0.99)
    # The record is by differences, which a function that cannot be traced still gets.
    found = fitted.std_error_of(lambda book: float(jt.value_at_risk(book, 0.99)), progress=False)
    # Each parameter's term is a difference of two quantiles, over a step of a half.
    error = 4 * quantile.std_error * np.sqrt(len(fitted.parameters))
    assert abs(found - RECORD["std_error_of the value at risk of fit at 0.99"]) < 5 * error


def test_the_other_fits_give_laws_and_errors(stored):
    one, ranked = stored["fit of one risk"], stored["fit by ranks"]
    alpha, scale = one.parameters.values()
    assert_close(one.marginal.sf(500), stats.lomax(alpha, scale=scale).sf(500))
    assert_close(one.std_error_of(lambda risk: risk.alpha), one.std_errors["alpha"])
    found = ranked.std_error_of(lambda book: book.copula.theta)
    assert_close(found, ranked.std_errors["copula.theta"])
    book = ranked.portfolio
    fresh = jt.Portfolio([jt.Empirical(risk.values) for risk in book.marginals], book.copula)
    assert_agree(jt.value_at_risk(book, 0.99), jt.value_at_risk(fresh, 0.99))


def test_they_are_plotted(stored):
    panels = [np.ravel(jt.plot.fit(stored[name])) for name in FITS]
    bars = jt.plot.allocation(stored["allocation"][1])
    pyplot.close("all")
    assert [[ax.get_title() for ax in axes] for axes in panels] == [
        ["fire: Weibull", "flood: Lomax with zeros", "joint tail: Joe"],
        ["fire: Empirical", "flood: Empirical", "joint tail: Gumbel"],
        ["Lomax"],
    ]
    assert [text.get_text() for text in bars.get_yticklabels()] == ["a", "b"]
