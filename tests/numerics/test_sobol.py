"""Run as a script, this file rebuilds the table of direction numbers."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jaxtail.numerics import random
from jaxtail.numerics.random import BITS, SCRAMBLES, SobolPoints


def directions_from_scipy(dimensions, bits):
    """In SciPy's Gray-code order, unscrambled point 2^(k+1) - 1 is direction k."""
    engine = stats.qmc.Sobol(dimensions, scramble=False)
    table = np.zeros((dimensions, bits), np.uint32)
    for k in range(bits):
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        point = engine.random(1)[0]
        for digit in range(k + 1):
            table[:, k] |= (np.floor(point * 2 ** (digit + 1)) % 2).astype(np.uint32) << digit
    return table


def sequences(seed, first, size, rows):
    points = SobolPoints(np.uint64(seed), first * SCRAMBLES, size * SCRAMBLES)
    return np.asarray(points.uniforms(rows)).reshape(rows, size, SCRAMBLES)


@pytest.mark.parametrize(("dimensions", "bits"), [(32, BITS), (2048, 14)])
def test_table_is_scipys(dimensions, bits):
    expected = directions_from_scipy(dimensions, bits)
    np.testing.assert_array_equal(random.directions()[:dimensions, :bits], expected)


@pytest.mark.parametrize("first", [0, 256, 2**BITS + 512])
def test_every_scramble_is_a_net(first):
    u = sequences(3, first, 256, 40)
    assert (np.sort(np.floor(u * 256), axis=1) == np.arange(256)[:, None]).all()
    for split in range(9):
        boxes = np.floor(u[0] * 2**split) * 2 ** (8 - split) + np.floor(u[1] * 2 ** (8 - split))
        assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).all()


def test_points_do_not_depend_on_the_batch():
    np.testing.assert_array_equal(sequences(1, 0, 256, 3)[:, 192:], sequences(1, 192, 64, 3))


def test_one_point_is_uniform_over_scrambles():
    assert stats.kstest(sequences(5, 0, 4, 1024)[:, 3].ravel(), "uniform").pvalue > 1e-3


def test_variance_is_that_of_owens_scramble():
    # For f(u) = u a nested scramble leaves each of N points uniform in its own cell.
    errors = sequences(7, 0, 64, 256).mean(1).ravel() - 0.5
    assert errors.var() * 12 * 64**3 == pytest.approx(1, abs=0.15)


if __name__ == "__main__":
    np.save(Path(random.__file__).with_name("sobol.npy"), directions_from_scipy(2048, BITS))
