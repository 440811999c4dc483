"""How often 95 % intervals hold the truth. Run this module to print the docs' figure."""

import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import covers
from tests.simulation.correlated.truths import Linear, copula_of, tail_of_pair

KEYS = range(150)
PAIRS = [
    (stats.lognorm(1), stats.lognorm(1), 0.9, None, 1e4),
    (stats.gamma(2), stats.weibull_min(1.5, scale=3), 0.3, None, 60),
    (stats.gamma(2), stats.weibull_min(1.5, scale=3), -0.7, None, 14),
    (stats.lomax(2.5), stats.lomax(3, scale=2), -0.5, None, 100),
    (stats.lomax(1.5), stats.gamma(2), -0.6, 3, 500),
    (stats.gamma(2), stats.weibull_min(1.5, scale=3), 0.2, 4, 30),
    (stats.lomax(2.5), stats.lognorm(1), 0.5, 1.5, 5),
]


def cases():
    """Each is a verb, a book, a threshold or a level, options and the truth."""
    for *laws, rho, df, s in PAIRS:
        book = jt.Portfolio(laws, copula_of(rho, df))
        yield jt.tail_probability, book, s, {}, tail_of_pair(*laws, rho, df, s)
    risks = [jt.Lomax(2 + k / 4, 1 + k) if k % 2 else jt.Gamma(2, 1 + k) for k in range(10)]
    ten = jt.Portfolio(risks, jt.GaussianCopula(0.25))
    for s in 300, 3000:
        yield jt.tail_probability, ten, s, {}, jt.tail_probability(ten, s, rtol=1e-6).value
    for case in Linear(), Linear(5):
        book, (s, truths) = case.book(), case.at_threshold(5.0)
        yield from ((verb, book, s, {}, truth) for verb, truth in truths)
        yield from ((verb, book, 0.995, *rest) for verb, *rest in case.at_level(0.995)[:2])


def shares():
    return [
        np.mean([covers(verb(book, at, key=key, progress=False, **options), truth) for key in KEYS])
        for verb, book, at, options, truth in cases()
    ]


@pytest.mark.slow
def test_intervals_cover_as_they_should():
    found = shares()
    assert 0.93 <= np.mean(found) <= 0.97
    assert min(found) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(KEYS))


if __name__ == "__main__":
    found = shares()
    print(f"{np.mean(found):.1%} of {len(found) * len(KEYS):,} runs; by case", np.round(found, 3))
