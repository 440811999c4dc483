"""The names of the risks, in the portfolio and in messages."""

import inspect
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtail as jt
from jaxtail.portfolio.portfolio import naming_risks, position_of
from tests.cases import five
from tests.released.test_pickles import load

RISKS, COPULA = {"motor": jt.Lomax(2.5), "fire": jt.Lomax(2.5, 2)}, jt.Clayton(2)
BOOK = jt.Portfolio(RISKS, COPULA, True)


def named(*names):
    return jt.Portfolio(dict.fromkeys(names, jt.Lomax(2.5)), COPULA, True)


def test_a_dict_or_a_series_names_the_risks():
    assert BOOK.names == ("motor", "fire")
    assert BOOK.marginals == tuple(RISKS.values())
    assert jt.Portfolio(pd.Series(RISKS), COPULA, True) == BOOK == pickle.loads(pickle.dumps(BOOK))
    assert jax.tree.map(lambda leaf: leaf, BOOK).names == BOOK.names


def test_positions_are_the_names_of_a_list():
    laws = list(RISKS.values())
    book = jt.Portfolio(laws, COPULA)
    assert book.names == (0, 1)
    assert book == jt.Portfolio(pd.Series(laws), COPULA) == jt.Portfolio(np.array(laws), COPULA)


@pytest.mark.filterwarnings("error")
def test_any_hashable_is_a_name():
    book = named(np.str_("fire"), ("motor", np.int64(2024)), None)
    assert repr(book.names) == "('fire', ('motor', 2024), None)"


def test_an_old_pickle_is_a_book_without_names():
    stored = load()["book"]
    assert stored.names == (0, 1, 2, 3, 4)
    assert stored == five(COPULA, True)


def test_printing():
    assert repr(BOOK) == (
        "Portfolio({'motor': Lomax(alpha=2.5, scale=1), 'fire': Lomax(alpha=2.5, scale=2)}, "
        "Clayton(theta=2), survival=True)"
    )
    assert "..., 'g': Lomax(alpha=2.5, scale=1)} (7 risks)" in repr(named(*"abcdefg"))
    assert "<td>P&amp;C</td><td>Lomax" in named("P&C", "life")._repr_html_()


@pytest.mark.parametrize(
    ("marginals", "error", "message"),
    [
        (pd.Series([jt.Lomax(2)] * 2, ["a", "a"]), ValueError, "2 risks named 'a'"),
        (pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}), TypeError, "DataFrame looks like data"),
        (pd.Series([1.0, 2]), TypeError, "Series looks like data"),
        (np.ones((5, 2)), TypeError, "ndarray looks like data"),
        ({"motor": jt.Lomax(2), "fire": "big"}, TypeError, r"marginals\['fire'\] must be"),
        ({}, ValueError, "marginals is empty"),
    ],
)
def test_refusals(marginals, error, message):
    with pytest.raises(error, match=message):
        jt.Portfolio(marginals, COPULA)


def test_names_reach_the_errors_of_lower_layers():
    risks = RISKS | {"flood": jt.Marginal(lambda x: (1 + x) ** -2)}
    with pytest.raises(ValueError, match=r"tail index of marginals\['flood'\]"):
        jt.tail_asymptote(portfolio=jt.Portfolio(risks, COPULA), s=100)
    with pytest.raises(ValueError, match=r"tail index of marginals\[2\]"):
        jt.tail_asymptote(jt.Portfolio(risks.values(), COPULA), 100)


def test_a_verb_within_a_verb_renames_once():
    @naming_risks
    def inner(portfolio):
        raise FloatingPointError("marginals[0] and marginals[7]")

    with pytest.raises(FloatingPointError, match=r"^marginals\[1\] and marginals\[7\]$"):
        naming_risks(inner)(named(1, 0))
    assert list(inspect.signature(inner).parameters) == ["portfolio"]


def test_a_new_name_compiles_nothing(compilations):
    first = jt.allocate(BOOK, 0.99)
    compilations.clear()
    renamed = jt.Portfolio(dict(zip("ab", RISKS.values(), strict=True)), COPULA, True)
    assert jt.allocate(renamed, 0.99)["b"].value == first["fire"].value
    assert not compilations


def test_an_int_is_a_position_and_anything_else_a_name():
    book = named(2, "fire", ("motor", 1), 0)
    given = [0, -1, 2.0, np.array(1), "fire", ("motor", 1)]
    assert [position_of(book, "index", risk) for risk in given] == [0, 3, 2, 1, 1, 2]
    with pytest.raises(ValueError, match=r"index = 'flood' names no risk.*'motor', 'fire'"):
        jt.sample_conditional(BOOK, 10, "flood", 1, 2)


@pytest.mark.slow
def test_conditioning_on_a_name():
    fire = jt.sample_conditional(BOOK, 100, "fire", 50, 60)[:, 1]
    assert 50 < fire.min() < fire.max() <= 60
