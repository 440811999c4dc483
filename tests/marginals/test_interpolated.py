"""A survival function that is interpolated through a sample, and so has a kink at every point."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtail as jt
from tests.cases import assert_near

slow = pytest.mark.slow


def tail_of_two(points, tails, s):
    """The integrand is linear between these edges, so the midpoint rule is exact."""
    edges = np.union1d(points, np.clip(s - points, 0, points[-1]))
    masses = -np.diff(np.interp(edges, points, tails))
    return masses @ np.interp(s - (edges[:-1] + edges[1:]) / 2, points, tails)


@slow
@pytest.mark.parametrize("size", [40, 60, 300, 3000, 100_000])
def test_a_sample_of_any_size(size, route):
    points = np.append(0, np.sort(np.random.default_rng(size).lognormal(size=size)))
    tails, s = np.linspace(1, 0, size + 1), np.array([2.0, 6.0])
    risk = jt.Marginal(lambda x: jnp.interp(x, points, tails))
    estimate = jt.tail_probability(jt.Portfolio([risk] * 2, jt.Independence()), s, **route)
    assert estimate.reliable.all()
    assert np.all(estimate.relative_error <= 1e-3)
    assert_near(estimate, np.array([tail_of_two(points, tails, each) for each in s]))
