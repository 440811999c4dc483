import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxtail.bounds.rounded import add_within
from jaxtail.convolution import sums


def poisson_tails(means, count):
    return stats.poisson.sf(np.arange(count)[:, None], np.asarray(means)[..., None, :])


@given(
    counts=st.lists(st.integers(1, 9), min_size=1, max_size=7),
    size=st.sampled_from([32, 64, 256]),
    seed=st.integers(0, 99),
)
def test_poisson_risks_add_to_poisson_risks_at_any_depth(counts, size, seed):
    counts = np.array(counts)
    means = np.random.default_rng(seed).uniform(0.5, 3, (len(counts), sums.LANES))
    tails, total = poisson_tails(means, size), counts @ means
    groups = sums.with_copies(tails, tails, counts - 1)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-290)
    close(sums.total_of(groups), poisson_tails(total, size))
    others = np.maximum(total - counts[:, None] * means, 0)
    close(sums.all_but_one(groups), poisson_tails(others, size))


@given(size=st.sampled_from([2**10, 2**13, 2**16]), seed=st.integers(0, 99))
def test_the_fft_keeps_within_its_stated_rounding(size, seed):
    rng = np.random.default_rng(seed)
    first = np.sort(rng.uniform(size=(1, size, 2)) ** rng.uniform(0.01, 30), 1)[:, ::-1]
    masses, places = np.zeros_like(first), rng.choice(size, 3, replace=False)
    masses[:, places] = rng.dirichlet([0.3] * 3)[None, :, None]
    shifted = (np.pad(first, ((0, 0), (k, 0), (0, 0)))[:, :size] for k in places)
    truth = sum(masses[:, [k]] * own for k, own in zip(places, shifted, strict=True))
    assert abs(sums.convolve_by_fft(first, masses) - truth).max() < sums.FFT_ROUNDING


@pytest.mark.parametrize("allowed", [1e-12, 1e-200])
def test_the_transform_is_used_only_within_the_allowed_error(allowed):
    means = np.linspace(50, 300, sums.LANES)[None]
    tails, truth = poisson_tails(means, 1024), poisson_tails(2 * means, 1024)
    total = add_within(np.full(sums.LANES, allowed), tails, tails)
    np.testing.assert_allclose(total, truth, rtol=1e-10, atol=allowed)
