import jax
import numpy as np
import pytest

from jaxtail.numerics.dispatch import count_below


@pytest.mark.parametrize("or_equal", [False, True])
@pytest.mark.parametrize("size", [1, 6, 127])
def test_a_kernel_counts_as_numpy_does(size, or_equal):
    ordered = np.sort(np.random.default_rng(0).integers(0, 50, size)).astype(float)
    x = np.r_[-np.inf, np.arange(-1, 51, 0.5), np.inf]
    counts = jax.jit(count_below, static_argnums=2)(ordered, x, or_equal)
    assert counts.tolist() == np.searchsorted(ordered, x, "right" if or_equal else "left").tolist()
