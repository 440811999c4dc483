import copy
import dataclasses
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtail as jt
from jaxtail.estimates.row_labels import RowLabels
from tests.released.test_pickles import load

NAMES = ["motor", "fire", "flood"]
BOOK = jt.Portfolio({n: jt.Lomax(2.5, k + 1) for k, n in enumerate(NAMES)}, jt.Clayton(2), True)


@pytest.fixture(scope="module")
def curve():
    return jt.tail_probability(BOOK, [20, 50, 200])


@pytest.fixture(scope="module")
def shares():
    return jt.allocate(BOOK, [0.99, 0.995])


def labels(estimate):
    """The printed header, and then each row, without the three columns of results."""
    return [" ".join(line.split()[:-3]) for line in repr(estimate).splitlines()[1:]]


def made(value, argument, given, risks=()):
    """A labelled estimate with no verb behind it, so that tracing it is quick."""
    rows = RowLabels.of(value, argument, given, risks)
    return jt.Estimate(value, value / 100, value, value > 0, 64, 15, _labels=rows)


def test_rows_show_their_threshold_level_or_risk(curve, shares):
    assert labels(curve) == ["s", "20", "50", "200"]
    assert labels(jt.stop_loss(BOOK, [[20, 50], [200, 0.5]])) == ["s", "20", "50", "200", "0.5"]
    assert labels(jt.value_at_risk(BOOK, [0.99, 0.995])) == ["level", "0.99", "0.995"]
    assert labels(jt.allocate(BOOK, 0.99)) == ["risk", *NAMES]
    assert labels(shares) == ["level risk", *(f"{p} {n}" for p in (0.99, 0.995) for n in NAMES)]
    assert "<th>level</th><th>risk</th>" in shares._repr_html_()
    assert "<td>0.995</td><td>fire</td>" in shares._repr_html_()


@pytest.mark.parametrize(
    ("argument", "given", "texts"),
    [
        ("level", [0.999999, 0.9999999], "0.999999 0.9999999"),
        ("level", [0.5, 1 - 1e-13], "0.5 0.9999999999999"),
        ("s", [np.pi, 1234567, np.inf, np.pi], "3.14159 1234567 inf 3.14159"),
        ("s", [1e12, 1e12 + 1], "1e+12 1000000000001"),
    ],
)
def test_close_labels_stay_apart(argument, given, texts):
    assert labels(made(np.ones(len(given)), argument, np.array(given)))[1:] == texts.split()


def test_labels_do_not_follow_a_change_to_the_users_array():
    s = np.array([20.0, 50.0])
    estimate = jt.tail_probability(BOOK, s)
    s *= 2
    assert labels(estimate) == ["s", "20", "50"]


def test_indexing_keeps_the_right_labels(curve, shares):
    assert labels(curve[1:]) == labels(curve[curve.value < curve.value[0]]) == ["s", "50", "200"]
    assert labels(curve[::-1]) == ["s", "200", "50", "20"]
    assert labels(curve[jnp.array([2, 0])]) == ["s", "200", "20"]
    assert labels(shares[0]) == labels(shares[1, ...]) == ["risk", *NAMES]
    assert labels(shares[:, 1]) == labels(shares["fire"]) == ["level", "0.99", "0.995"]
    assert labels(shares[shares.value == shares.value.max()]) == ["level risk", "0.995 flood"]


def test_a_name_picks_its_risk(curve, shares):
    np.testing.assert_array_equal(shares["flood"].value, shares.value[:, 2])
    assert shares[1][::-1]["motor"] == shares[1, 0]
    assert isinstance(shares[1]["motor"].value, float)
    assert shares[[0, 1], [2, 2]]["flood"] == shares["flood"]
    with pytest.raises(KeyError, match=r"no risk named 'motor'.*'fire', 'flood'"):
        shares[0][1:]["motor"]
    with pytest.raises(KeyError, match="no names"):
        curve["fire"]


def test_labels_are_no_part_of_the_tree(curve, shares):
    assert len(jax.tree.leaves(shares)) == 4
    assert jax.tree.structure(shares[0]) == jax.tree.structure(shares["fire"])
    stored, fresh = load()["curve"], made(curve.value, "s", np.ones(3))
    fresh = dataclasses.replace(fresh, num_samples=stored.num_samples)
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)


def test_changed_values_lose_their_labels(curve):
    assert labels(jax.tree.map(np.array, curve)) == labels(curve)
    assert labels(jax.tree.map(np.flip, curve)) == ["", "0", "1", "2"]
    assert labels(eqx.tree_at(lambda e: e.value, curve, curve.value * 2)) == ["", "0", "1", "2"]
    assert labels(jax.tree.map(lambda part: part.tolist()[::-1], curve)) == ["", "0", "1", "2"]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), curve, curve[::-1])
    assert labels(stacked[1]) == ["", "0", "1", "2"]


def test_a_cached_tree_lends_no_labels():
    identity, value = jax.jit(lambda estimate: estimate), np.array([1.0, 2.0])
    filtered = eqx.filter_jit(lambda estimate: estimate)
    named_under_jit = jax.jit(lambda x, names: made(x, "level", x[0], names), static_argnums=1)
    for names in ("a", "b"), ("c", "d"):
        for estimate in made(value, "level", np.array(0.9), names), named_under_jit(value, names):
            assert labels(estimate) == ["risk", *names]
            assert labels(identity(estimate)) == labels(filtered(estimate)) == ["", "0", "1"]
            assert labels(jax.tree.map(jnp.flip, estimate)) == ["", "0", "1"]


def test_a_trace_keeps_what_is_concrete():
    value, s = np.array([1.0, 2.0]), np.array([20.0, 50.0])

    def curve(x):
        return made(x, "s", s)

    with jax.checking_leaks():
        assert labels(jax.jit(curve)(value)) == ["s", "20", "50"]
    assert labels(eqx.filter_jit(curve)(value)) == ["s", "20", "50"]
    assert labels(jax.jit(lambda x: curve(x)[::-1])(value)) == ["s", "50", "20"]
    assert labels(jax.jit(lambda x: jax.tree.map(jnp.flip, curve(x)))(value)) == ["", "0", "1"]
    assert labels(jax.jit(lambda x: made(x, "s", x))(value)) == ["", "0", "1"]
    assert labels(jax.vmap(curve)(np.ones((2, 2)))[:, 0]) == ["", "0", "1"]
    shares = jax.jit(lambda x: made(x, "level", x[:, 0], ("a", "b")))(np.ones((2, 2)))
    assert labels(shares) == ["position risk", "0 a", "0 b", "1 a", "1 b"]


@pytest.mark.slow
def test_a_jitted_allocation_keeps_its_names():
    shares = jax.jit(lambda book, p: jt.allocate(book, p, num_samples=4096))(BOOK, 0.99)
    assert labels(shares) == labels(pickle.loads(pickle.dumps(shares))) == ["risk", *NAMES]


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
)
def test_copies_keep_their_labels(duplicate, shares):
    assert repr(duplicate(shares)) == repr(shares)
    assert repr(duplicate(shares)["fire"]) == repr(shares["fire"])


def test_frames(curve, shares):
    columns = {"value": curve.value, "std_error": curve.std_error, "reliable": True}
    expected = pd.DataFrame(columns, pd.Index([20.0, 50, 200], name="s"))
    pd.testing.assert_frame_equal(curve.to_pandas(), expected)
    pd.testing.assert_frame_equal(curve[1].to_pandas(), expected.iloc[[1]])
    assert jt.value_at_risk(BOOK, 0.99).to_pandas().index.tolist() == [0.99]
    frame = shares.to_pandas()
    assert frame.index.names == ["level", "risk"]
    assert frame.loc[(0.995, "motor"), "value"] == shares.value[1, 0]
    pd.testing.assert_frame_equal(shares[0].to_pandas(), frame.loc[0.99])


def test_a_tuple_is_one_name():
    names = [("fire", 2024), ("fire", 2025)]
    estimate = made(np.ones(2), "level", np.array(0.9), names)
    assert estimate.to_pandas().index.tolist() == names
    assert estimate[1].to_pandas().index.tolist() == names[1:]


def test_frames_without_labels_have_positions(curve):
    assert load()["curve"].to_pandas().index.tolist() == [0, 1]
    assert load()["estimate"].to_pandas().index.tolist() == [0]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), curve, curve[::-1])
    assert stacked.to_pandas().loc[(1, 0), "value"] == curve.value[2]


def test_pandas_is_optional(curve, monkeypatch):
    code = "import sys, jaxtail; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"jaxtail\[pandas\]"):
        curve.to_pandas()


def test_an_estimate_is_a_column_of_floats(curve):
    for column in pd.DataFrame({"p": curve})["p"], pd.Series(curve):
        assert column.dtype == float
        np.testing.assert_array_equal(column, curve.value)
    assert pd.DataFrame({"p": curve[0]}, index=[0]).loc[0, "p"] == curve[0]


def test_it_is_a_sequence_of_estimates(curve, shares):
    assert (len(shares), shares.shape, shares.ndim) == (2, (2, 3), 2)
    assert [each.std_error for each in curve] == curve.std_error.tolist()
    assert curve and curve[0] and curve[:0]
    np.testing.assert_array_equal(np.asarray(list(curve)), curve.value)
    np.testing.assert_array_equal(np.asarray(list(shares)), shares.value)
    for operation in len, iter:
        with pytest.raises(TypeError, match="one value"):
            operation(curve[0])
