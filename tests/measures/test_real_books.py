"""Books with layers, zeros, splices, data and SciPy's laws, against their reference values."""

import functools

import numpy as np
import pytest

import jaxtail as jt
from tests.cases import assert_near
from tests.references import REAL_ROWS, REAL_VERBS, portfolio_of

ROWS = {row["kind"]: row for row in REAL_ROWS}


@functools.cache
def book_of(kind):
    return portfolio_of(ROWS[kind])


@pytest.mark.parametrize("quantity", REAL_VERBS)
@pytest.mark.parametrize(
    "options", [{}, pytest.param({"key": 1}, marks=pytest.mark.slow)], ids=["default", "key"]
)
@pytest.mark.parametrize("kind", ROWS)
def test_reference_values(kind, options, quantity):
    row = ROWS[kind]
    at = row["s" if quantity == "probability" else "level"]
    estimate = REAL_VERBS[quantity](book_of(kind), at, **options)
    assert np.all(estimate.reliable)
    assert isinstance(estimate.method, jt.TiltedRadial if options else jt.Convolution)
    assert_near(estimate, np.array(row[quantity]), 5, row["relative_error"])
