"""The two routes on random books."""

import itertools
import warnings

import numpy as np
import pytest

import jaxtail as jt
from tests.cases import covers
from tests.lattice.convolution.books import (
    COPULAS,
    MARGINALS,
    random_book,
    random_probability,
    threshold_near,
)

SIZES = 2, 3, 5, 8, 13, 25, 50


def books():
    """Simulation compiles for each shape of book, so 24 shapes get 13 books each."""
    rng, sizes = np.random.default_rng(14), itertools.cycle(SIZES)
    for family, survival, has_light_tails in itertools.product(COPULAS, (False, True), (0, 1)):
        n, others = next(sizes), list(rng.choice(list(MARGINALS), 2, replace=False))
        names = ["Weibull"] if has_light_tails and rng.integers(2) else others
        names = [*names, "Weibull"] if has_light_tails else names
        for _ in range(13):
            book = random_book(rng, n, names, family, survival)
            yield book, threshold_near(book, random_probability(rng))


def compare(book, s):
    """The default; a simulation on its own; and the best reference that either route gives."""
    with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
        default = jt.tail_probability(book, s, progress=False)
        drawn = jt.tail_probability(book, s, num_samples=2**15, key=1, progress=False)
        finer = jt.tail_probability(book, s, method=jt.Convolution(), rtol=3e-5, progress=False)
    return default, drawn, finer


def distance(first, second):
    return abs(first.value - second.value) / np.hypot(first.std_error, second.std_error)


@pytest.mark.slow
def test_the_routes_agree_and_the_default_covers():
    covered, compared = [], 0
    for book, s in books():
        default, drawn, finer = compare(book, s)
        assert default.reliable, (book, s)
        for lattice in default, finer:
            if lattice.reliable and drawn.reliable:
                assert distance(lattice, drawn) < 5, (book, s, lattice, drawn)
        compared += drawn.reliable
        references = [each for each in (drawn, finer) if each.reliable]
        covered.append(covers(default, min(references, key=lambda each: each.std_error).value))
    assert len(covered) >= 300 and compared >= 250
    assert np.mean(covered) >= 0.94
