"""The table "What works with what" in docs/limits.md: a yes gives the right answer, a no an error.

A row is a book with one parameter, and the right answer is the mean over plain draws of it.
"""

import functools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt

PAGE = Path(__file__).parent.parent / "docs" / "limits.md"
LOMAX, GUMBEL = jt.Lomax(4.5, 3), jt.Gumbel(1.5)
S, LEVEL, DRAWS = 5.0, 0.9, 2**18


class PowerClayton(jt.AbstractGenerator):
    index: float
    index_at_zero = 0.7

    def phi(self, t):
        return (1 + t**0.7) ** -self.index


class LogLogistic(jt.AbstractMarginal):
    scale: float
    tail_index = 4.5

    def sf(self, x):
        return 1 / (1 + (x / self.scale) ** 4.5)


def under(copula):
    return jt.Portfolio([LOMAX, LOMAX], copula)


def beside(*risks):
    return jt.Portfolio([LOMAX, *risks], GUMBEL)


def wrapped(p):
    body = jt.Mixture([jt.Truncated(jt.Lomax(3, p), 0.1, 9), jt.Weibull(2)], [0.5, 0.5])
    return jt.Spliced(body, LOMAX, 2)


# Each is found by the first words of its row.
BOOKS = {
    "built-in copulas": lambda p: under(jt.Gumbel(1.5 * p)),
    "negative `Clayton`": lambda p: under(jt.Frank(-2 * p)),
    "your own generator": lambda p: under(PowerClayton(1.5 * p)),
    "`GaussianCopula`, with one": lambda p: under(jt.GaussianCopula(0.4 * p)),
    "any other `GaussianCopula`": lambda p: under(jt.StudentCopula([[1], [-0.4 * p, 1]], 4 * p)),
    "built-in marginals": lambda p: beside(jt.LogNormal(0, 0.5 * p)),
    "your own marginal": lambda p: beside(LogLogistic(p)),
    "SciPy's other continuous": lambda p: beside(stats.invgauss(0.8 * p)),
    "`Truncated`": lambda p: beside(wrapped(p)),
    "`ZeroInflated`": lambda p: beside(jt.ZeroInflated(LOMAX, 0.3 * p)),
    "`Layer`": lambda p: beside(jt.Layer(LOMAX, 0.1, 2 * p)),
    "`Empirical`": lambda p: beside(jt.Empirical(p * np.linspace(0.11, 3, 50))),
    "counts, and SciPy's discrete": lambda p: beside(stats.poisson(p), stats.geom(0.7 * p)),
    "a family that starts below 0": lambda p: beside(jt.GeneralizedPareto(0.01, p, loc=-1)),
    "a heavy lower tail": lambda p: beside(stats.t(5, scale=p)),
    "`Compound`": lambda p: beside(jt.Compound(stats.poisson(2), jt.Gamma(2, 0.4 * p))),
    "`aggregate`": lambda p: beside(jt.aggregate(under(jt.Clayton(p)), progress=False)),
    "`net` or `ceded`, of one loss": lambda p: beside(jt.net(LOMAX, jt.ExcessOfLoss(2 * p, 1))),
    "`net` or `ceded`, of each claim": lambda p: beside(
        jt.net(jt.Compound(stats.poisson(2), LOMAX), jt.ExcessOfLoss(2 * p, 1, reinstatements=[]))
    ),
}
# What to tell `fit`, where the risk itself is no starting point.
FAMILIES = {
    "SciPy's other continuous": stats.invgauss,
    "`Empirical`": jt.Empirical,
    "a heavy lower tail": stats.t,
}


@functools.cache
def book_of(row):
    return BOOKS[row](1.0)


@functools.cache
def draws_of(row):
    return np.asarray(jt.sample(book_of(row), DRAWS, key=0))


def assert_mean(values, answer, error=0.0):
    spread = np.hypot(np.std(values, axis=0) / np.sqrt(len(values)), error)
    np.testing.assert_array_less(abs(np.mean(values, axis=0) - answer), 5 * spread)


def check_probability(row, **options):
    estimate = jt.tail_probability(book_of(row), S, progress=False, **options)
    assert_mean(draws_of(row).sum(axis=1) > S, estimate.value, estimate.std_error)


def five_verbs(row, method):
    book, options = book_of(row), {"method": method, "progress": False}
    check_probability(row, method=method)
    risks = draws_of(row)
    total = risks.sum(axis=1)
    quantile = jt.value_at_risk(book, LEVEL, **options).value
    assert_mean(total > quantile, 1 - LEVEL)
    for verb, at, values in [
        (jt.stop_loss, S, np.maximum(total - S, 0)),
        (jt.expected_shortfall, LEVEL, quantile + np.maximum(total - quantile, 0) / (1 - LEVEL)),
        (jt.allocate, LEVEL, risks[total > quantile]),
    ]:
        estimate = verb(book, at, **options)
        assert_mean(values, estimate.value, estimate.std_error)


def gradient(row):
    def probability(p, num_samples):
        return jt.tail_probability(BOOKS[row](p), S, num_samples=num_samples).value

    # A link to a gross total has only about four digits.
    rtol = 1e-3 if "of each claim" in row else 1e-5
    low, high = (jt.tail_probability(BOOKS[row](p), S, rtol=rtol).value for p in (0.95, 1.05))
    # A gradient has no error bar, and a wrong one misses a whole term.
    for num_samples, rel in (None, 0.02), (2**16, 0.1):
        slope = jax.grad(probability)(1.0, num_samples)
        assert slope == pytest.approx((high - low) / 0.1, rel=rel, abs=0)


def plainly(method):
    return lambda row: check_probability(row, method=method, num_samples=2**14)


def tuned(method):
    def check(row):
        tuning = jt.autotune(book_of(row), S, method, steps=2, progress=False)
        plainly(tuning.method)(row)

    return check


def samples(row):
    book, risks = book_of(row), draws_of(row)
    assert_mean(risks, [risk.mean() for risk in book.marginals])
    given = jt.sample_conditional(book, 4096, 0, 1.0, 2.0, key=1)[:, 1]
    wanted = risks[(risks[:, 0] > 1) & (risks[:, 0] <= 2), 1]
    assert_mean(wanted, given.mean(), given.std() / 64)


def without_sampling(row):
    book, risks = book_of(row), draws_of(row)
    assert_mean(risks.max(axis=1) > S, jt.max_tail_probability(book, S))
    bounds = jt.tail_bounds(book, S, rtol=0.02, progress=False)
    assert_mean(risks.sum(axis=1) > S, bounds.lower, (bounds.upper - bounds.lower) / 5)
    # There the lighter risks still add about 50 to the sum, and so 2 % to its tail.
    far = jt.tail_probability(book, 1e4, progress=False).value
    assert jt.tail_asymptote(book, 1e4) == pytest.approx(far, rel=0.05, abs=0)


def group(row):
    total = jt.aggregate(book_of(row), progress=False)
    assert_mean(draws_of(row).sum(axis=1) > S, total.sf(S))


def fit(row):
    book, rows = book_of(row), draws_of(row)[:2000]
    starts = [LOMAX, FAMILIES[row]] if row in FAMILIES else book.marginals
    fitted = jt.fit(rows, starts, book.copula, survival=False, joint=False, progress=False)
    assert fitted.converged
    assert_mean(rows.sum(axis=1) > S, jt.tail_probability(fitted.portfolio, S).value)


# A cell's checks must all pass, or all be refused.
CHECKS = {
    "lattice": [functools.partial(five_verbs, method=jt.Convolution())],
    "simulation": [functools.partial(five_verbs, method=jt.TiltedRadial())],
    "`jax.grad`": [gradient],
    "`fit`": [fit],
    "`aggregate`": [group],
    "samples": [samples],
    "bounds": [without_sampling],
    "NR2": [plainly(jt.NR2())],
    "NR1, NR3, NR4": [plainly(jt.NR1()), plainly(jt.NR3()), tuned(jt.NR4())],
}
REFUSALS = {
    "lattice": r"Convolution\(\) does not apply",
    "`fit`": r"cannot be fitted",
    "`aggregate`": r"aggregate needs risks that have a lower end",
    "bounds": r"needs an Archimedean copula|needs risks that have a lower end|needs a copula that",
    "NR2": r"NR2\(\) (does not apply|needs an Archimedean|needs a copula that)",
    "NR1, NR3, NR4": r"NR[134]\(\) (does not apply|needs an Archimedean|needs a copula that)",
}


def cells():
    table = re.search(r"^\| With \|.*?\n\n", PAGE.read_text(encoding="utf-8"), re.M | re.S)[0]
    (_, *columns), _, *lines = (line.strip("| ").split(" | ") for line in table.strip().split("\n"))
    rows = [next(row for row in BOOKS if line[0].startswith(row)) for line in lines]
    assert (rows, columns) == (list(BOOKS), list(CHECKS))
    for row, (_, *answers) in zip(rows, lines, strict=True):
        for column, answer in zip(columns, answers, strict=True):
            works = {"yes": True, "no": False}[answer]
            is_quick = column == "lattice" and not works
            marks = [] if is_quick else [pytest.mark.slow]
            yield pytest.param(row, column, works, id=f"{row}-{column}", marks=marks)


@pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")
@pytest.mark.parametrize(("row", "column", "works"), list(cells()))
def test_cell(row, column, works):
    for check in CHECKS[column]:
        if works:
            check(row)
        else:
            with pytest.raises((ValueError, TypeError), match=REFUSALS[column]):
                check(row)
