"""The cases and checks that tests share."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtail as jt
from tests.references import name_of, portfolio_of

TABLES = tuple(f"table {number}" for number in range(1, 7))
METHODS = [
    jt.TiltedRadial(),
    jt.NR1(),
    jt.NR2(),
    jt.NR3(),
    jt.NR4(),
    jt.Crude(),
    jt.AsmussenKroese(),
]


def slow_unless(is_quick, *values):
    """A test's parameters, for the slow run alone unless they are quick."""
    return pytest.param(*values, marks=() if is_quick else pytest.mark.slow)


def cases(selected, quick=lambda row: True):
    """Pytest parameters for the rows; those that are not `quick` run only as slow tests."""
    return [
        pytest.param(row, id=name_of(row), marks=() if quick(row) else pytest.mark.slow)
        for row in selected
    ]


def five(copula, survival=False):
    """The paper's five Lomax(2.5) risks."""
    return jt.Portfolio([jt.Lomax(2.5)] * 5, copula, survival)


def as_marginal(law):
    """What a portfolio makes of a SciPy law."""
    return jt.Portfolio([law], jt.Independence()).marginals[0]


def exact_tail(phi, scales, s):
    """P(S > s) under the survival copula of phi, if risk i has the tail phi(y/scale_i)."""
    return math.fsum(
        float(phi(s / a)) * math.prod(a / (a - b) for b in scales if b != a) for a in scales
    )


def in_plain_float64(value):
    """The same value, through an operation that has no Taylor rule."""
    return value * jnp.cos(0.0 * value)


def assert_near(estimate, truth, errors=5.0, slack=1e-8):
    """The estimate is within `errors` standard errors, plus `slack` relative, of the truth."""
    miss = np.abs(estimate.value - truth)
    assert np.all(miss <= errors * estimate.std_error + slack * np.abs(truth)), (estimate, truth)


def scaled_book(alpha, scales=(1, 2, 4)):
    """A multivariate Lomax law, for which `exact_tail` holds with phi(t) = (1 + t)^-alpha."""
    return jt.Portfolio([jt.Lomax(alpha, scale) for scale in scales], jt.Clayton(1 / alpha), True)


def meets_row(row, method, num_samples=200_000):
    """The estimate, after checking that it is near the truth or says that it is unreliable."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = jt.tail_probability(
            portfolio_of(row), row["s"], method=method, num_samples=num_samples, key=1
        )
    assert bool(caught) == (not estimate.reliable)
    if estimate.reliable:
        assert_near(estimate, row["probability"], 4, 1e-4 + row["relative_error"])
    return estimate


def covers(estimate, truth):
    low, high = estimate.interval(0.95)
    return (low <= truth) & (truth <= high)
