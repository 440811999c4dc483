"""A pickle holds public names and arguments, so that the package's inside can change.

`format-1.pickle` pins the format. It was written by `python -m tests.test_pickles`, and must go on
opening: a later format gets a file of its own.
"""

import functools
import io
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.released import formulas
from tests.released.test_pickles import load

STORED = Path(__file__).with_name("format-1.pickle")


@functools.cache
def things():
    pair = jt.Portfolio({"a": jt.Lomax(2.2, 10), "b": jt.Gamma(3, 4)}, jt.Clayton(2), survival=True)
    losses = stats.lomax.ppf((np.arange(60) + 0.5) / 60, 2.5, scale=10)
    table = {"fire": losses, "flood": np.roll(losses, 5) * (np.arange(60) % 7 > 0)}
    counts = jt.Empirical([0, 1, 1, 3])
    return {
        "pair": pair,
        "layer": jt.Layer(jt.ZeroInflated(jt.Pareto(1.8, 3), 0.8), 5, 100, 0.5),
        "mixture": jt.Mixture([jt.Weibull(2, 3), jt.Truncated(jt.Burr(2, 1), 1)], [0.9, 0.1]),
        "spliced": jt.Spliced(jt.LogNormal(0, 1), jt.GeneralizedPareto(0.4, 2, 5), 5),
        "formula": jt.Marginal(formulas.lomax),
        "scipy": jt.Layer(stats.beta(2, 3, loc=1, scale=9)),
        "scipy discrete": jt.Layer(stats.binom(9, 0.5)),
        "compound": jt.Compound(stats.poisson(3), jt.Gamma(2, 5)),
        "listed count": jt.Compound(counts, jt.Empirical([2, 5])),
        "aggregate": jt.aggregate(jt.Portfolio({"a": counts, "b": counts}, jt.Independence())),
        "methods": [jt.Convolution(), jt.TiltedRadial(), jt.NR3(0.01), jt.NR4(), jt.Crude()],
        "allocation": jt.allocate(pair, [0.99, 0.995]),
        "summary": jt.summary(pair, 0.995),
        "tuning and others": load("5fa7ca9"),
        "bounds": jt.Bounds(0.0123, 0.0124, 8),
        "fit": jt.fit(table, {"fire": jt.Empirical, "flood": jt.Lomax}, jt.Gumbel, survival=False),
        "fit of one risk": jt.fit_marginal(losses, jt.Lomax),
    }


def described(thing):
    """What a user can see of it."""
    figures = []
    if isinstance(thing, jt.AbstractMarginal):
        figures = [thing.sf(6.0), thing.ppf(0.99), thing.mean()]
    elif isinstance(thing, jt.Fit):
        figures = [thing.bic, *thing.std_errors.values(), thing.candidates[0].aic]
    return repr(thing), np.array(figures, float)


def assert_alike(thing, description):
    text, figures = described(thing)
    assert text == description[0]
    np.testing.assert_allclose(figures, description[1], rtol=1e-9, atol=0)


def names_in(data):
    names = set()

    class Lister(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Lister(io.BytesIO(data)).load()
    return names


@pytest.mark.parametrize("release", [None, "6e9d672"])
def test_a_new_pickle_names_no_class_of_the_package(release):
    names = names_in(pickle.dumps(load(release) if release else things()))
    assert {name for name in names if name.startswith("jaxtail")} == {"jaxtail._pickles.restore"}


def test_everything_comes_back():
    for name, thing in pickle.loads(pickle.dumps(things())).items():
        assert_alike(thing, described(things()[name]))


def test_the_stored_file_opens():
    stored, descriptions = pickle.loads(STORED.read_bytes())
    assert stored.keys() == things().keys()
    for name, thing in stored.items():
        text, figures = descriptions[name]
        assert_alike(
            thing, (text.replace("Compound(poisson(3)", "Compound(Poisson(mean=3)"), figures)
        )
    assert stored["allocation"]["b"].shape == (2,)
    assert stored["aggregate"].portfolio.names == ("a", "b")
    assert jax.tree.leaves(stored["compound"]) == [3, 2, 5]
    fitted = stored["fit of one risk"]
    found = fitted.std_error_of(lambda risk: risk.alpha)
    assert found == pytest.approx(fitted.std_errors["alpha"], rel=1e-9, abs=0)


def test_an_object_is_stored_as_its_constructors_arguments():
    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            is_own = module.startswith("jaxtail")
            return (lambda *args: args) if is_own else super().find_class(module, name)

    stored = Reader(io.BytesIO(pickle.dumps(jt.Layer(jt.Lomax(2, 3), limit=9)))).load()
    lomax = 1, "Lomax", {"alpha": 2, "scale": 3}
    assert stored == (1, "Layer", {"risk": lomax, "deductible": 0, "limit": 9, "share": 1})


def test_a_gradient_comes_back_though_no_constructor_would_take_it():
    book = things()["pair"]
    slopes = jax.tree.map(np.negative, book)
    book, restored = pickle.loads(pickle.dumps((book, slopes)))
    assert not any(jax.tree.leaves(jax.tree.map(np.add, book, restored)))


def test_a_later_format_says_to_upgrade():
    stored = b"cjaxtail._pickles\nrestore\n(I99\nVLomax\n(dtR."
    with pytest.raises(pickle.UnpicklingError, match=r"has format 99.*Upgrade"):
        pickle.loads(stored)


if __name__ == "__main__":
    with STORED.open("xb") as file:
        pickle.dump((things(), {name: described(x) for name, x in things().items()}), file)
