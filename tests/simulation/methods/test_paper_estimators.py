import numpy as np
import pytest

import jaxtail as jt
from tests.cases import TABLES, assert_near, cases, five, meets_row
from tests.references import name_of, rows, size_of

METHODS = [jt.NR1(), jt.NR2(), jt.NR3(), jt.NR4()]


def is_quick(row):
    """Five Clayton risks on both sides share their compilations."""
    return row["copula"] == "Clayton" and size_of(row) == 5 and row.get("tau") != 0.9


# Far out under a copula with little or no tail dependence, these methods seldom hit a part of the
# event. They may say so, and must then be this close. Every other method and row must be reliable.
MAY_OWN_UP = {
    "table-1-Clayton(1.2)-n2-s10000": ({"NR3"}, 1e-3),
    "table-1-Clayton(1.2)-n2-s1e+06": ({"NR1", "NR2", "NR3", "NR4"}, 1e-4),
    "table-2-Clayton(0.4)-n3-s10000": ({"NR1", "NR2", "NR3"}, 1e-3),
    "table-6-Clayton(0.222)-n5-s200": ({"NR2", "NR3"}, 0.1),
    "table-6-Clayton(2)-n5-s200": ({"NR2", "NR3"}, 0.1),
    "table-6-Clayton(18)-n5-s200": ({"NR2", "NR3"}, 0.1),
    "table-6-Gumbel(1.11)-n5-s200": ({"NR2"}, 0.02),
}


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("row", cases(rows(*TABLES), lambda row: is_quick(row) and row["survival"]))
def test_tables(row, method):
    estimate = meets_row(row, method)
    excused, tolerance = MAY_OWN_UP.get(name_of(row), (set(), None))
    if not estimate.reliable:
        assert type(method).__name__ in excused
        assert estimate.value == pytest.approx(row["probability"], rel=tolerance, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.NR2(), jt.NR4()], ids=repr)
@pytest.mark.parametrize(
    "row", cases(rows(where=lambda row: row["group"] not in TABLES and size_of(row) <= 100))
)
def test_other_rows(row, method):
    estimate = meets_row(row, method)
    assert estimate.value == pytest.approx(row["probability"], rel=0.2, abs=0)


@pytest.mark.parametrize(
    ("book", "s", "cv"),
    [
        (five(jt.Clayton(2 / 9), True), 20, 0.089),
        pytest.param(five(jt.Gumbel(10 / 9)), 20, 1.22, marks=pytest.mark.slow),
        pytest.param(five(jt.Gumbel(2), True), 200, 0.26, marks=pytest.mark.slow),
    ],
)
def test_cv_of_nr2(book, s, cv):
    estimate = jt.tail_probability(book, s, method=jt.NR2(), num_samples=2e6)
    assert estimate.cv == pytest.approx(cv, rel=0.05, abs=0)


@pytest.mark.parametrize("method", [jt.NR1(), jt.NR2(), jt.NR4()], ids=repr)
def test_relative_error_is_bounded(method):
    book = five(jt.Clayton(2), True)
    near, far = jt.tail_probability(book, [1e4, 1e40], method=method, num_samples=1e5).cv
    assert far == pytest.approx(near, rel=0.1, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jt.NR3(0.001), jt.NR3(0.19), jt.NR4(0.21), jt.NR4(0.9), jt.NR4(0.9999)], ids=repr
)
def test_any_parameter_is_unbiased(method):
    estimate = jt.tail_probability(five(jt.Clayton(2)), 20, method=method, num_samples=2e5)
    assert_near(estimate, 0.0061215750767, 4)


@pytest.mark.slow
def test_nr3_does_not_hide_an_unseen_radial_part():
    with pytest.warns(UserWarning, match="TiltedRadial"):
        estimate = jt.tail_probability(
            five(jt.Clayton(2 / 9)), 1000, method=jt.NR3(0.1), num_samples=2e4
        )
    assert not estimate.reliable


@pytest.mark.parametrize(("make", "name"), [(jt.NR3, "lam"), (jt.NR4, "kappa")], ids=["NR3", "NR4"])
@pytest.mark.parametrize("value", [0, -0.1, 1, 1.5, np.nan, 0.2])
def test_parameter_out_of_range(make, name, value):
    with pytest.raises(ValueError, match=name):
        jt.tail_probability(five(jt.Clayton(2)), 20, method=make(value))


@pytest.mark.slow
def test_a_part_that_is_never_hit_is_found_out():
    book = jt.Portfolio([jt.Lomax(2.5), jt.Lomax(2.5, 50)], jt.Clayton(2), True)
    with pytest.warns(UserWarning, match="these draws missed"):
        assert not jt.tail_probability(book, 1e5, method=jt.NR3(), num_samples=2**16).reliable
