"""Random books: the two routes against each other, and the lattice's error against the truth."""

import itertools
import warnings

import mpmath as mp
import numpy as np
import pytest

import jaxtail as jt
from tests.cases import cases, covers
from tests.convolution.books import (
    COPULAS,
    MARGINALS,
    random_book,
    random_probability,
    threshold_near,
)
from tests.convolution.truths import tail_of_matched, tail_of_pair
from tests.references import MIXED_ROWS, ROWS, portfolio_of, rows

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
    """The default, a simulation on its own, and a finer lattice."""
    with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
        default = jt.tail_probability(book, s, progress=False)
        drawn = jt.tail_probability(book, s, num_samples=2**15, key=1, progress=False)
        finer = jt.tail_probability(book, s, method=jt.Convolution(), rtol=3e-5, progress=False)
    return default, drawn, finer


def distance(first, second):
    return abs(first.value - second.value) / np.hypot(first.std_error, second.std_error)


@pytest.mark.slow
def test_the_routes_agree():
    compared = []
    for book, s in books():
        default, drawn, finer = compare(book, s)
        assert default.reliable, (book, s)
        for lattice in default, finer:
            if lattice.reliable and drawn.reliable:
                assert distance(lattice, drawn) < 5, (book, s, lattice, drawn)
        compared.append(drawn.reliable)
    assert len(compared) >= 300 and sum(compared) >= 250


def pairs():
    """Every copula on each side, with any two marginals. The truth is by quadrature."""
    rng = np.random.default_rng(15)
    for _, family, survival in itertools.product(range(10), COPULAS, (False, True)):
        book = random_book(rng, 2, rng.choice(list(MARGINALS), 2), family, survival)
        s = threshold_near(book, random_probability(rng))
        yield book, s, tail_of_pair(book, s)


def matched_books():
    """Up to fifty risks whose tails are their survival copula's generator: a closed form."""
    rng = np.random.default_rng(16)
    for _, n in itertools.product(range(6), SIZES):
        alpha, shape = rng.uniform(0.3, 5), rng.uniform(0.2, 0.95)
        for family, index, copula, phi in [
            (jt.Lomax, alpha, jt.Clayton(1 / alpha), lambda t, a=alpha: (1 + t) ** -a),
            (jt.Weibull, shape, jt.Gumbel(1 / shape), lambda t, a=shape: mp.exp(-(t**a))),
            (jt.Weibull, 1.0, jt.Independence(), lambda t: mp.exp(-t)),
        ]:
            scales = 10 ** rng.uniform(-2, 6) * 20 ** rng.uniform(size=n)
            book = jt.Portfolio([family(index, scale) for scale in scales], copula, True)
            s = threshold_near(book, random_probability(rng))
            yield book, s, tail_of_matched(phi, scales, s)


def reference_books():
    """These bring many risks under the other copulas, and mixed families."""
    for row in ROWS + MIXED_ROWS:
        if row["theta"] >= 0 and row["relative_error"] <= 1e-6:
            yield portfolio_of(row), row["s"], row["probability"]


@pytest.mark.slow
@pytest.mark.parametrize("source", [pairs, matched_books, reference_books])
def test_the_lattice_covers_the_truth(source):
    covered = []
    for book, s, truth in source():
        estimate = jt.tail_probability(book, s, method=jt.Convolution(), progress=False)
        assert estimate.reliable, (book, s)
        covered.append(covers(estimate, truth))
    assert len(covered) >= 85
    assert np.mean(covered) >= 0.94


@pytest.mark.slow
@pytest.mark.parametrize("row", cases(rows("table 1", "table 3")))
def test_the_quadrature_meets_the_references(row):
    found = tail_of_pair(portfolio_of(row), row["s"])
    assert found == pytest.approx(row["probability"], rel=row["relative_error"], abs=0)
