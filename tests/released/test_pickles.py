"""What users stored with commit 5fa7ca9 opens and works. Never write these files again."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near
from tests.copulas.reference import assert_close

HERE = Path(__file__).parent
TRUTH = 8.6345839361e-05


def load(name="5fa7ca9"):
    return pickle.loads((HERE / f"{name}.pickle").read_bytes())


def test_they_print_as_they_did():
    printed = "".join(f"{name}: {thing!r}\n" for name, thing in load().items())
    assert printed == (HERE / "5fa7ca9.txt").read_text(encoding="utf-8")


def test_they_can_be_stored_again():
    assert repr(pickle.loads(pickle.dumps(load()))) == repr(load())


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("driver.estimate", "Estimate"),
        pytest.param("methods.nr4", "NR4", marks=pytest.mark.slow),
        ("bounds.result", "Bounds"),
        pytest.param("tuning.result", "Tuning", marks=pytest.mark.slow),
    ],
)
def test_an_old_module_may_be_the_first_that_a_process_asks_for(module, name):
    stored = f"cjaxtail.{module}\n{name}\n.".encode()
    code = f"import pickle; c = pickle.loads({stored}); import jaxtail; assert c is jaxtail.{name}"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_same_key_gives_the_stored_estimates():
    stored = load()
    for name, s in ("estimate", 200), ("curve", [20, 200]):
        again = jt.tail_probability(stored["book"], s, key=0)
        assert_close(again.value, stored[name].value, 1e-10)
        assert_close(again.interval(0.99), stored[name].interval(0.99), 1e-10)


def test_results_keep_their_methods():
    stored = load()
    assert_near(stored["estimate"], TRUTH)
    assert float(stored["curve"][1]) == float(stored["estimate"])
    assert stored["estimate"].relative_error < 1e-3
    assert stored["bounds"].lower < TRUTH < stored["bounds"].upper
    assert stored["tuning"].cv == stored["tuning"].history.cv.min()
    for name in "book", "mixed", "estimate", "curve", "bounds", "tuning":
        assert "<table>" in stored[name]._repr_html_()


@pytest.mark.parametrize("how_many", [0, pytest.param(None, marks=pytest.mark.slow)])
def test_methods_run(how_many):
    stored = load()
    for method in *stored["methods"][:how_many], stored["tuning"].method:
        estimate = jt.tail_probability(stored["book"], 20, method=method, num_samples=2e5)
        assert_near(estimate, 0.016629466194, 4)


def test_copulas_and_marginals_are_the_same_laws():
    stored = load()
    fresh = [jt.Frank(3), jt.Joe(2), jt.AMH(0.5), jt.Independence()]
    assert stored["copulas"] == fresh
    assert_close([copula.tau for copula in stored["copulas"]], [copula.tau for copula in fresh])
    mixed = stored["mixed"]
    assert_close(mixed.marginals[-1].sf(9), stats.lomax(3, loc=2).sf(9))
    hazards = sum((-np.log(risk.cdf(50.0))) ** 1.5 for risk in mixed.marginals)
    assert_close(jt.max_tail_probability(mixed, 50), -np.expm1(-(hazards ** (1 / 1.5))))


@pytest.mark.slow
def test_the_mixed_book_runs():
    mixed = load()["mixed"]
    hits = np.asarray(jt.sample(mixed, 1e6)).sum(1) > 50
    assert abs(jt.tail_probability(mixed, 50).value - hits.mean()) < 4 * stats.sem(hits)


def test_formulas_and_subclasses():
    stored = load("5fa7ca9-formulas")
    assert_close([stored["marginal"].sf(3), stored["marginal"].isf(2**-5)], [2**-5, 3])
    for name in "with an array", "marginal subclass":
        assert_close(stored[name].cdf(1.0), 1 - (np.exp(-1) + np.exp(-3)) / 2)
    for name in "generator", "generator subclass":
        assert_close(stored[name].derivative(3.0, 1), -2.5 * 2**-7)
    estimate = jt.tail_probability(stored["book"], 50, method=stored["method subclass"])
    assert_near(estimate, stats.betaprime(2, 2.5).sf(50))
    assert_close(jt.tail_asymptote(stored["book"], 1e20), stats.betaprime(2, 2.5).sf(1e20), 1e-7)
