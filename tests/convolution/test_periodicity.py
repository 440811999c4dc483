"""Many risks with two narrow modes each, whose sum has regular peaks."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import ndtr
from scipy import optimize, stats

import jaxtail as jt
from tests.cases import assert_near

LATTICE = jt.Convolution()


def two_modes(n, share, width):
    """Normal humps at 1 and 2, and the tail of the sum: a binomial mixture of normal laws."""
    risk = jt.Marginal(
        lambda x: (1 - share) * ndtr((1 - x) / width) + share * ndtr((2 - x) / width)
    )
    highs = np.arange(n + 1)

    def tail(s):
        return stats.binom(n, share).pmf(highs) @ stats.norm(n + highs, width * n**0.5).sf(s)

    return jt.Portfolio([risk] * n, jt.Independence()), tail


def quantile(tail, level):
    return optimize.brentq(lambda s: tail(s) - (1 - level), 0, 1e4)


@pytest.mark.parametrize(
    ("n", "share", "width", "level"),
    [
        (100, 0.5, 0.01, 0.995),
        pytest.param(307, 0.125, 0.01, 0.5, marks=pytest.mark.slow),
        pytest.param(43, 0.065, 0.0174, 0.883, marks=pytest.mark.slow),
    ],
    ids=["peaks within a cell", "peaks that many sums wear down", "one mode far lower"],
)
def test_lattices_that_hide_the_peaks_are_not_believed(n, share, width, level):
    book, tail = two_modes(n, share, width)
    estimate = jt.value_at_risk(book, level, method=LATTICE)
    assert estimate.reliable
    assert_near(estimate, quantile(tail, level), 2)


@pytest.mark.slow
def test_two_wide_humps_cost_no_finer_lattice_than_one():
    one = jt.Marginal(lambda x: jnp.exp(-x / 2))
    two = jt.Marginal(lambda x: 0.7 * jnp.exp(-x) + 0.3 * ndtr(5 - x))
    plain, humped = (
        jt.value_at_risk(jt.Portfolio([risk] * 100, jt.Independence()), 0.995, method=LATTICE)
        for risk in (one, two)
    )
    assert humped.reliable
    assert humped.num_samples <= plain.num_samples


@pytest.mark.slow
@settings(max_examples=12)
@given(
    n=st.integers(10, 400),
    share=st.floats(0.1, 0.9),
    decades=st.floats(1, 3),
    level=st.floats(0.5, 0.999),
)
def test_any_periodic_law_is_within_its_error(n, share, decades, level):
    book, tail = two_modes(n, share, 10**-decades)
    s = quantile(tail, level)
    assert_near(jt.value_at_risk(book, level, method=LATTICE, progress=False), s, 3)
    # The finest combs need more cells than a lattice has, and the error must say so.
    with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
        assert_near(jt.tail_probability(book, s, method=LATTICE, progress=False), 1 - level, 3)
