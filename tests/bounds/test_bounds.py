import functools
import json
import math
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtail as jt
from benchmarks.bounds import ALPHAS, THETA, paper_bounds
from jaxtail.bounds import stream
from jaxtail.bounds.lattice import Lattice, simplex_points
from jaxtail.portfolio.book import book_of
from tests.cases import cases, exact_tail
from tests.references import portfolio_of, rows, size_of

PRINTED = json.loads((Path(__file__).parents[1] / "paper_tables.json").read_text())
MISPRINTED = [row for row in PRINTED if not row.get("reproducible", True)]


def lomax(n, copula, survival=False):
    return jt.Portfolio([jt.Lomax(2.5)] * n, copula, survival)


def assert_brackets(bounds, truth, error=0.0):
    assert 0 <= bounds.lower <= truth * (1 + error), (bounds, truth)
    assert truth * (1 - error) <= bounds.upper <= 1, (bounds, truth)


def width(bounds):
    return (bounds.upper - bounds.lower) / bounds.upper


@pytest.mark.parametrize(
    "row",
    cases([r for r in PRINTED if "m" in r and r not in MISPRINTED], lambda row: row["survival"]),
)
def test_the_papers_printed_digits(row):
    bounds = jt.tail_bounds(portfolio_of(row), row["s"], m=row["m"], progress=False)
    assert abs(bounds.lower - row["lower"]) <= row["last_place"]
    assert abs(bounds.upper - row["upper"]) <= row["last_place"]


@pytest.mark.slow
@pytest.mark.parametrize("row", cases(MISPRINTED))
def test_misprinted_rows_follow_the_papers_formula(row):
    bounds = jt.tail_bounds(portfolio_of(row), row["s"], m=row["m"], progress=False)
    expected = paper_bounds(row["s"], row["m"])
    assert expected[1] - row["upper"] > 4 * row["last_place"]
    np.testing.assert_allclose([bounds.lower, bounds.upper], expected, 0, row["last_place"])
    assert_brackets(bounds, row["lower"])


def is_quick(row):
    return row["copula"] in ("Clayton", "Gumbel") and size_of(row) == 2


@pytest.mark.parametrize("row", cases(rows(where=lambda row: size_of(row) <= 5), is_quick))
def test_references_are_bracketed_ever_more_narrowly(row):
    book, last = portfolio_of(row), jt.Bounds(0.0, 1.0, 0)
    for m in {2: (1, 2, 5, 12, 17), 3: (1, 2, 4, 6), 4: (1, 2, 3, 4), 5: (1, 2, 3)}[size_of(row)]:
        bounds = jt.tail_bounds(book, row["s"], m=m, progress=False)
        assert_brackets(bounds, row["probability"], row["relative_error"])
        assert bounds.upper - bounds.lower < last.upper - last.lower
        last = bounds


@pytest.mark.parametrize("row", cases(rows("deep tail", where=lambda row: size_of(row) == 2)))
def test_width_in_the_deep_tail(row):
    bounds = jt.tail_bounds(portfolio_of(row), row["s"], m=20)
    assert_brackets(bounds, row["probability"], row["relative_error"])
    assert width(bounds) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("row", cases(rows("table 6", where=lambda row: row["theta"] > 9)[1::2]))
def test_five_risks_whose_t_is_tiny(row):
    bounds = jt.tail_bounds(portfolio_of(row), row["s"], m=2)
    assert_brackets(bounds, row["probability"])
    assert width(bounds) < 0.5


@pytest.mark.parametrize("m", [1, 2, 5])
def test_the_papers_formula_for_three_risks(m):
    book = jt.Portfolio([jt.Lomax(alpha) for alpha in ALPHAS], jt.Clayton(THETA))
    bounds = jt.tail_bounds(book, 3.0, m=m)
    np.testing.assert_allclose([bounds.lower, bounds.upper], paper_bounds(3.0, m), rtol=1e-8)


@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(("n", "m"), [(4, 3), pytest.param(7, 1, marks=pytest.mark.slow)])
def test_independent_risks_against_a_convolution(n, m, survival):
    alphas, s, steps = np.linspace(1, 3, n), 9.0, n**m
    grid = np.arange(steps + 1) * s / steps
    masses = functools.reduce(np.convolve, [-np.diff((1 + grid) ** -alpha) for alpha in alphas])
    book = jt.Portfolio([jt.Lomax(alpha) for alpha in alphas], jt.Independence(), survival)
    bounds = jt.tail_bounds(book, s, m=m)
    expected = 1 - masses[:steps].sum(), 1 - masses[: steps - n + 1].sum()
    np.testing.assert_allclose([bounds.lower, bounds.upper], expected, rtol=1e-8)


@pytest.mark.parametrize("theta", [1.001, 10.0])
def test_rounding_is_within_its_allowance(theta):
    """The paper's formula at 1e-100, where Gumbel(10) has t near 1e-1000."""
    s, lattice = 1e40, Lattice(2, 7, False)
    with mpmath.workdps(140):
        x = [mpmath.mpf(s) * k / 128 for k in range(1, 130)]
        t = [mpmath.inf] + [(-mpmath.log1p(-((1 + each) ** -2.5))) ** theta for each in x]

        def cdf(i, j):
            return mpmath.exp(-((t[i] + t[j]) ** (1 / mpmath.mpf(theta))))

        def tail(top):
            return float(1 - sum(cdf(i, top - i) - cdf(i - 1, top - i) for i in range(1, top)))

        expected = tail(129), tail(128)
    book = lomax(2, jt.Gumbel(theta))
    generator, bar = stream.exact_form(book.copula), stream.Progress(False, "cell")
    sums = stream.lattice_sums(book_of(book), generator, lattice, s, bar)
    np.testing.assert_allclose(sums[:2], expected, rtol=0, atol=sums.allowance)
    assert sums.allowance < 1e-8 * sums.lower


@given(
    st.floats(0.3, 6.0),
    st.lists(st.floats(1.3, 5.0), min_size=1, max_size=2),
    st.floats(-3.0, 35.0),
    st.integers(1, 7),
)
def test_exact_cases_are_bracketed(alpha, ratios, log_s, m):
    scales, s = np.cumprod([1.0, *ratios]), 10**log_s
    book = jt.Portfolio([jt.Lomax(alpha, scale) for scale in scales], jt.Clayton(1 / alpha), True)
    truth = exact_tail(lambda t: (1 + t) ** -alpha, scales, s)
    assert_brackets(jt.tail_bounds(book, s, m=m), min(truth, 1.0), 1e-13)


@given(st.floats(-0.5, 30.0), st.permutations([0.7, 1.5, 4.0]), st.floats(-2.0, 60.0))
def test_the_order_of_the_risks_does_not_matter(theta, alphas, log_s):
    # Each order cuts the event into different sheets, and takes the series on different strips.
    first, second = (
        jt.tail_bounds(jt.Portfolio(map(jt.Lomax, order), jt.Clayton(theta)), 10**log_s, m=5)
        for order in (alphas, [4.0, 0.7, 1.5])
    )
    np.testing.assert_allclose([first.lower, first.upper], [second.lower, second.upper], rtol=1e-7)


@pytest.mark.parametrize("survival", [False, True])
def test_countermonotonic_risks(survival):
    # The sum is q(U) + q(1 - U), which exceeds s where U or 1 - U is below a root.
    root = mpmath.findroot(lambda u: u**-0.4 + (1 - u) ** -0.4 - 12, (1e-4, 0.1), "anderson")
    bounds = jt.tail_bounds(lomax(2, jt.Clayton(-1), survival), 10.0, m=14)
    assert_brackets(bounds, 2 * float(root))
    assert width(bounds) < 1e-3


def test_supports_that_start_above_zero_and_end():
    uniform = jt.GeneralizedPareto(-1.0, 1.0, 2.0)
    book = jt.Portfolio([uniform] * 2, jt.Independence())
    bounds = jt.tail_bounds(book, [-np.inf, 0.0, 4.0, 4.5, 5.9, 6.0, np.inf], m=14)
    truth = np.array([1, 1, 1, 0.875, 0.005, 0, 0])
    assert (bounds.lower <= truth).all() and (truth <= bounds.upper).all()
    np.testing.assert_allclose(bounds.lower, bounds.upper, rtol=3e-3)
    assert (bounds.lower == truth).tolist() == [True] * 3 + [False] * 2 + [True] * 2


def test_light_tails_keep_a_valid_bracket():
    s = np.array([30.0, 100.0])
    truth = (1 + s) * np.exp(-s)
    book = jt.Portfolio([jt.Weibull(1.0)] * 2, jt.Independence())
    coarse, fine = (jt.tail_bounds(book, s, m=m) for m in (8, 16))
    assert (fine.lower > 0).all() and (fine.lower <= truth).all() and (truth <= fine.upper).all()
    assert (fine.upper - fine.lower <= coarse.upper - coarse.lower).all()


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize("s", [5.0, 1e40])
def test_custom_formulas_match_the_built_in_ones(survival, s):
    risk = jt.Marginal(lambda x: (1 + x) ** -2.5)
    custom = jt.Portfolio([risk] * 2, jt.Generator(lambda t: jnp.exp(-jnp.sqrt(t))), survival)
    ours, theirs = (
        jt.tail_bounds(book, s, m=12) for book in (custom, lomax(2, jt.Gumbel(2), survival))
    )
    np.testing.assert_allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, True])
def test_a_subclass_whose_generator_ends(survival):
    class Cube(jt.AbstractGenerator):
        power: int

        def phi(self, t):
            return jnp.maximum(1 - t, 0.0) ** self.power

    ours, theirs = (
        jt.tail_bounds(lomax(3, copula, survival), 20.0, m=3)
        for copula in (Cube(3), jt.Clayton(-1 / 3))
    )
    np.testing.assert_allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper], rtol=1e-6)


def test_simplex_points_lists_each_point_once_by_sum():
    points = simplex_points(np.arange(math.comb(8, 3)), 3, 6)
    assert len(set(zip(*points, strict=True))) == 56 and points.min() == 0
    assert (np.diff(points.sum(0)) >= 0).all() and points.sum(0).max() == 5


def test_small_blocks_give_the_same_sums(monkeypatch):
    book = lomax(3, jt.Clayton(2))
    whole = jt.tail_bounds(book, 7.0, m=5)
    monkeypatch.setattr(stream, "_BLOCK_SECONDS", 1e-9)
    np.testing.assert_allclose(jt.tail_bounds(book, 7.0, m=5).upper, whole.upper, rtol=1e-10)


def test_arrays_of_thresholds():
    book, s = lomax(2, jt.Clayton(2)), np.array([[1.0, 10.0], [0.0, 1e3]])
    bounds = jt.tail_bounds(book, s, m=8)
    assert isinstance(bounds.lower, np.ndarray) and bounds.upper.shape == (2, 2)
    assert bounds.lower[1, 1] == jt.tail_bounds(book, 1e3, m=8).lower
    assert jt.tail_bounds(book, []).lower.shape == (0,)


def test_default_m_falls_with_the_work():
    def default(n, thresholds=1):
        return jt.tail_bounds(lomax(n, jt.Clayton(2)), np.zeros(thresholds)).m

    assert [default(2), default(2, 100), default(3), default(5)] == [22, 15, 8, 2]


def test_new_numbers_compile_nothing(compilations):
    jt.tail_bounds(lomax(3, jt.Clayton(2)), 10.0, m=2)
    compilations.clear()
    jt.tail_bounds(jt.Portfolio([jt.Lomax(1, 3)] * 3, jt.Clayton(-0.2)), 7, m=4)
    assert not compilations


def test_it_runs_under_a_callers_jit_on_constants():
    book = lomax(2, jt.Clayton(2))
    doubled = jax.jit(lambda x: x * jt.tail_bounds(book, 5.0, m=4).upper)(2.0)
    assert doubled == 2 * jt.tail_bounds(book, 5.0, m=4).upper
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda s: jt.tail_bounds(book, s).upper)(5.0)


def test_progress(capsys):
    jt.tail_bounds(lomax(2, jt.Clayton(2)), 5.0, m=10, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("n", "arguments", "error", "message"),
    [
        (3, {"m": 12}, ValueError, r"m = 12 needs 1.88e\+11 cells.*largest m that fits is 10"),
        (2, {"m": 10**9}, ValueError, "more than.*largest m that fits is 33"),
        (30, {}, ValueError, "No m fits.*tail_probability"),
        (1000, {"m": 3}, ValueError, "No m fits"),
        (2, {"m": 0}, ValueError, "m must be at least 1"),
        (2, {"m": 2.5}, ValueError, "m must be a whole number"),
        (2, {"s": np.nan}, ValueError, "s contains NaN"),
        (2, {"s": "5"}, TypeError, "s must be a real number"),
        (2, {"s": [1.0, 1e120]}, ValueError, r"s = 1e\+120 is below 1e-250"),
        (2, {"progress": "yes"}, TypeError, "progress must be True or False"),
        (2, {"portfolio": None}, TypeError, "portfolio must be"),
    ],
)
def test_bad_requests(n, arguments, error, message):
    with pytest.raises(error, match=message):
        jt.tail_bounds(**{"portfolio": lomax(n, jt.Clayton(2)), "s": 5.0, **arguments})


@given(st.floats(-240.0, 0.0), st.floats(-13.0, 0.0))
def test_printing_rounds_outward_and_little(log_upper, log_width):
    upper = 10**log_upper
    lower = upper * (1 - 10**log_width)
    low, high = map(float, re.findall(r"er=([^,]+)", repr(jt.Bounds(lower, upper, 3))))
    assert low <= lower and upper <= high
    assert high - low <= 1.21 * (upper - lower)


def test_tables_and_pickling():
    bounds = jt.Bounds(np.array([1.0, 0.012341]), np.array([1.0, 0.012472]), 4)
    assert repr(bounds).split()[-6:] == ["0", "1", "1", "1", "0.01234", "0.01248"]
    assert "<td>0.01248</td>" in bounds._repr_html_()
    assert repr(pickle.loads(pickle.dumps(bounds))) == repr(bounds)
