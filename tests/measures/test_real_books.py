"""Books with layers, zeros, splices, data and SciPy's laws, against their reference values."""

import functools

import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import REAL_ROWS, assert_near

ROWS = {row["kind"]: row for row in REAL_ROWS}
VERBS = {
    "probability": jt.tail_probability,
    "value_at_risk": jt.value_at_risk,
    "expected_shortfall": jt.expected_shortfall,
    "allocation": jt.allocate,
}


@functools.cache
def book_of(kind):
    return eval(ROWS[kind]["book"], {"jt": jt, "stats": stats})


@pytest.mark.parametrize("quantity", VERBS)
@pytest.mark.parametrize(
    "options", [{}, pytest.param({"key": 1}, marks=pytest.mark.slow)], ids=["default", "key"]
)
@pytest.mark.parametrize("kind", ROWS)
def test_reference_values(kind, options, quantity):
    row = ROWS[kind]
    at = row["s" if quantity == "probability" else "level"]
    estimate = VERBS[quantity](book_of(kind), at, **options)
    assert np.all(estimate.reliable)
    assert isinstance(estimate.method, jt.TiltedRadial if options else jt.Convolution)
    assert_near(estimate, np.array(row[quantity]), 5, row["relative_error"])
