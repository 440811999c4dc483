import pickle

import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import five

BOOK = five(jt.Clayton(2), True)


@pytest.mark.parametrize(("method", "degrees"), [(None, 15), (jt.NR2(), 4999)], ids=repr)
def test_interval_is_students(method, degrees):
    estimate = jt.tail_probability(BOOK, 200, method=method, num_samples=5000)
    expected = stats.t(degrees, estimate.value, estimate.std_error).interval(0.9)
    assert estimate.interval(0.9) == pytest.approx(expected, rel=1e-12, abs=0)
    with pytest.raises(ValueError, match=r"0\.95"):
        estimate.interval(95)


def test_conversions():
    one, many = jt.tail_probability(BOOK, 200), jt.tail_probability(BOOK, [20, 200])
    assert float(one) == one.value == np.asarray(one) == many[1].value
    assert one.reliable is True
    assert one.relative_error == one.std_error / one.value
    assert f"{one:.1e}" == "8.6e-05"
    np.testing.assert_array_equal(np.asarray(many), many.value)
    with pytest.raises(TypeError, match=r"\.value"):
        float(many)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (8.634583e-05, 2.34e-08, "8.6346e-05 ± 2.3e-08"),
        (143.7358633, 0.0523, "143.736 ± 0.052"),
        (12720.33, 234.0, "1.272e+04 ± 2.3e+02"),
        (3044365.4, 71.3, "3,044,365 ± 71"),
        (-451234.0, 230.0, "-451,230 ± 230"),
        (1.0, 0.0, "1 ± 0"),
        (np.inf, 0.0, "inf ± 0"),
    ],
)
def test_no_more_digits_than_the_error_supports(value, error, text):
    estimate = jt.Estimate(value, error, 1.0, False, 64, 15)
    assert repr(estimate) == f"Estimate({text}, num_samples=64, reliable=False)"


def test_tables():
    estimate = jt.tail_probability(BOOK, np.geomspace(1, 1e3, 30))
    assert len(repr(estimate).splitlines()) == 23
    assert estimate._repr_html_().count("<tr>") == 22


@pytest.mark.parametrize("thing", [jt.NR4(0.6), jt.NR3(), jt.TiltedRadial(), BOOK], ids=repr)
def test_pickling(thing):
    assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)


def test_a_pickled_estimate_keeps_its_interval():
    estimate = jt.tail_probability(pickle.loads(pickle.dumps(BOOK)), 200)
    assert pickle.loads(pickle.dumps(estimate)).interval() == estimate.interval()
