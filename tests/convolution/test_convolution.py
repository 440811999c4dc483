"""The lattice against references and closed forms. `tests/measures` runs on it too."""

import _thread
import contextlib
import io
import re
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxtail as jt
from tests.cases import assert_near, cases, exact_tail, five, scaled_book
from tests.measures.test_gaps import Blocks
from tests.references import MIXED_ROWS, ROWS, portfolio_of, size_of

LATTICE = jt.Convolution()
UNIFORM = jt.GeneralizedPareto(-1, 1)


def independent(*risks):
    return jt.Portfolio(risks, jt.Independence())


def points_shown(text):
    """The points that a progress bar last showed as done."""
    figure, unit = re.findall(r"([\d.]+)([kMG]?)points \[", text)[-1]
    return float(figure) * {"": 1, "k": 1e3, "M": 1e6, "G": 1e9}[unit]


@pytest.mark.parametrize("row", cases(ROWS + MIXED_ROWS, lambda row: row["theta"] >= 0))
def test_every_reference_by_default(row):
    estimate = jt.tail_probability(portfolio_of(row), row["s"])
    assert estimate.method == (LATTICE if row["theta"] >= 0 else jt.TiltedRadial())
    assert estimate.reliable
    assert estimate.relative_error <= 1e-3
    assert_near(estimate, row["probability"], 5, row["relative_error"])
    assert abs(estimate.value / row["probability"] - 1) <= 1e-3 + row["relative_error"]


@pytest.mark.parametrize("row", cases(MIXED_ROWS, lambda row: size_of(row) <= 8))
def test_six_digits(row):
    estimate = jt.tail_probability(portfolio_of(row), row["s"], method=LATTICE, rtol=1e-6)
    assert estimate.reliable
    assert estimate.relative_error <= 1e-6
    assert_near(estimate, row["probability"], 2, row["relative_error"])


@given(alpha=st.floats(0.3, 8), depth=st.floats(0, 240), decades=st.floats(0.2, 3))
def test_unequal_risks_at_any_depth(alpha, depth, decades):
    scales = 10 ** (decades * np.arange(3))
    s = scales[-1] * 10 ** min(depth / alpha, 280)
    estimate = jt.tail_probability(scaled_book(alpha, scales), s, method=LATTICE)
    assert estimate.reliable
    assert_near(estimate, exact_tail(lambda t: (1 + t) ** -alpha, scales, s), 2)


@pytest.mark.parametrize(("n", "s"), [(2, 570), (8, 1e-3), (8, 30), (8, 590), (50, 120)])
def test_light_tails(n, s):
    estimate = jt.tail_probability(independent(*[jt.Weibull(1.0)] * n), s, method=LATTICE)
    assert estimate.reliable
    assert_near(estimate, stats.gamma(n).sf(s), 2)


def test_a_probability_near_one_keeps_its_complement():
    estimate = jt.tail_probability(five(jt.Clayton(0.4), True), 0.03)
    assert 1 - estimate.value == pytest.approx(stats.betaprime(5, 2.5).cdf(0.03), rel=0.01, abs=0)


def test_the_four_measures_to_six_digits_far_out():
    book, level, total = five(jt.Clayton(0.4), True), 1 - 2**-40, stats.betaprime(5, 2.5)
    at_risk = 1 / stats.beta(2.5, 5).ppf(2**-40) - 1
    beyond = 5 / 1.5 * stats.betaprime(6, 1.5).sf(at_risk)
    for verb, argument, truth in [
        (jt.value_at_risk, level, at_risk),
        (jt.expected_shortfall, level, beyond * 2**40),
        (jt.allocate, level, np.full(5, beyond * 2**40 / 5)),
        (jt.stop_loss, at_risk, beyond - at_risk * total.sf(at_risk)),
    ]:
        estimate = verb(book, argument, method=LATTICE, rtol=1e-6)
        assert np.all(estimate.reliable & (estimate.relative_error <= 1e-6))
        assert_near(estimate, truth, 2)


def test_a_small_risk_keeps_its_mean_beside_a_huge_one():
    small = [jt.Weibull(1.0, 1e-6), jt.Pareto(3.0, 2e-6)]
    shares = jt.allocate(independent(small[0], jt.Lomax(1.5), *small), 1 - 1e-12, method=LATTICE)
    assert shares.reliable.all()
    assert_near(shares, np.array([1e-6, 3 / (1 - (1 - 1e-12)) ** (2 / 3), 1e-6, 3e-6]), 2, 1e-7)


@pytest.mark.parametrize("verb", [jt.tail_probability, jt.value_at_risk])
def test_arrays_share_their_lattices(verb, capsys):
    book, total = five(jt.Clayton(0.4), True), stats.betaprime(5, 2.5)

    def points(s):
        given, truth = (s, total.sf(s)) if verb is jt.tail_probability else (total.cdf(s), s)
        assert_near(verb(book, given, progress=True), truth, 2)
        return points_shown(capsys.readouterr().err)

    many = np.random.default_rng(0).permutation(np.geomspace(1, 100, 60)).reshape(6, 10)
    assert 0 < points(many) <= sum(points(s) for s in np.geomspace(1, 100, 7))


def test_bounded_risks():
    s = np.array([0.3, 1, 1.5, 1.99])
    estimate = jt.tail_probability(independent(UNIFORM, UNIFORM), s, method=LATTICE)
    assert estimate.reliable.all()
    assert_near(estimate, stats.triang(0.5, scale=2).sf(s), 2)


def test_a_custom_marginal_beside_built_in_ones():
    risks = [jt.Lomax(2.5, 1), jt.Marginal(lambda x: (1 + x / 2) ** -2.5), jt.Lomax(2.5, 4)]
    estimate = jt.tail_probability(jt.Portfolio(risks, jt.Clayton(0.4), True), 1e30, rtol=1e-6)
    assert estimate.method == LATTICE
    assert_near(estimate, exact_tail(lambda t: (1 + t) ** -2.5, (1, 2, 4), 1e30), 2)


@pytest.mark.parametrize(
    ("book", "s", "truth"),
    [
        (independent(*[jt.LogNormal(0, 1e-8)] * 2), 2 + 2e-8, stats.norm.sf(2**0.5)),
        (independent(UNIFORM, UNIFORM), 2 - 1e-6, 5e-13),
    ],
    ids=["a sum narrower than a cell", "the last sliver of the support"],
)
def test_what_no_lattice_resolves_is_flagged(book, s, truth):
    with pytest.warns(jt.UnreliableEstimateWarning, match="had not converged.*TiltedRadial"):
        estimate = jt.tail_probability(book, s, method=LATTICE)
    assert not estimate.reliable
    assert_near(estimate, truth)


def test_lattices_that_agree_about_a_small_step_are_not_believed():
    # With probability 0.01 both risks are within 1e-7 of 1, and the threshold is just above 2.
    spiked = jt.Marginal(lambda x: 0.9 * jnp.exp(-x) + 0.1 * jnp.clip((1 - x) * 1e7, 0, 1))
    with pytest.warns(jt.UnreliableEstimateWarning, match="had not converged"):
        estimate = jt.tail_probability(independent(spiked, spiked), 2.000001, method=LATTICE)
    assert_near(estimate, 0.81 * stats.gamma(2).sf(2) + 0.18 * np.exp(-1))


@pytest.mark.parametrize("s", [620, 800])
def test_a_probability_below_the_limit_is_refused(s):
    with pytest.raises(ValueError, match="below 1e-250"):
        jt.tail_probability(independent(*[jt.Weibull(1.0)] * 2), s, method=LATTICE)


def test_a_changed_book_compiles_only_its_new_families(compilations):
    def measures(risks, copula, survival=False):
        for verb in jt.value_at_risk, jt.expected_shortfall, jt.allocate:
            verb(jt.Portfolio(risks, copula, survival), 0.995, rtol=1e-5)

    risks = [jt.Lomax(2.5), jt.Weibull(0.7), jt.LogNormal(0, 1)]
    measures(risks, jt.Gumbel(2))
    compilations.clear()
    measures([*risks[:2] * 3, jt.Lomax(1.5, 9)], jt.Gumbel(1.3))
    assert not compilations
    measures([*risks, jt.Burr(2, 2)], jt.AMH(0.5), True)
    assert len(compilations) <= 3


def test_progress(capsys):
    jt.tail_probability(five(jt.Clayton(2)), 200, progress=True)
    assert "points/s" in capsys.readouterr().err


@pytest.fixture
def heeding_interrupts():
    """A process started in the background of a shell ignores them."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


class InterruptingScreen(io.StringIO):
    """A user who presses Ctrl-C on seeing the progress bar, however soon or late that comes."""

    def __init__(self):
        super().__init__()
        # The short wait lets the bar release its lock, which an interrupt would leave held.
        self.finger = threading.Timer(0.02, _thread.interrupt_main)

    def write(self, text):
        if not self.tell() and text:
            self.finger.start()
        return super().write(text)


def test_an_interrupt_stops_a_long_run(heeding_interrupts):
    book = jt.Portfolio([jt.Weibull(1 + k / 100) for k in range(60)], jt.Clayton(4), True)
    screen = InterruptingScreen()
    with contextlib.redirect_stderr(screen), pytest.raises(KeyboardInterrupt):
        try:
            jt.tail_probability(book, 2000, method=LATTICE, rtol=1e-9, progress=True)
        finally:
            screen.finger.cancel()
    assert points_shown(screen.getvalue()) > 0
    assert_near(
        jt.tail_probability(five(jt.Clayton(0.4), True), 20), stats.betaprime(5, 2.5).sf(20)
    )


@pytest.mark.parametrize("seed", range(4))
def test_laws_given_the_frailty_that_are_narrower_than_a_cell(seed):
    # Under a survival Clayton copula these risks are log(1 + E/V) scale/4, for exponentials E.
    scales = np.random.default_rng(seed).uniform(1, 3, 25)
    book = jt.Portfolio([jt.Weibull(1.0, scale) for scale in scales], jt.Clayton(4), True)
    s = 20 * scales.sum()
    # So far out the 1 is lost, and P(V < v) is v^(1/4)/Γ(5/4), to 30 digits.
    moments = special.gamma(1 + scales / scales.sum() / 4)
    truth = np.exp(-20) * moments.prod() / special.gamma(1.25)
    estimate = jt.tail_probability(book, s, method=LATTICE, rtol=1e-4)
    assert estimate.reliable
    assert_near(estimate, truth, 2)


@pytest.mark.parametrize("share", [0.03, 0.3, 0.9])
def test_a_value_at_risk_inside_a_narrow_bump(share):
    law, level = Blocks((0.999, 0, 0.0027), (0.001, 0.5536, 0.57)), 0.999 + share / 1000
    estimate = jt.value_at_risk(law.book, level, method=LATTICE)
    assert estimate.reliable
    assert_near(estimate, law.value_at_risk(level), 2)


@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize("size", [5e-324, 1e-300, 5.55e-17, 1e-15, 1e-12])
@pytest.mark.parametrize(
    ("family", "origin"), [(jt.Clayton, 0), (jt.Frank, 0), (jt.AMH, 0), (jt.Gumbel, 1), (jt.Joe, 1)]
)
def test_next_to_no_dependence(family, origin, size, survival):
    book = jt.Portfolio([jt.Weibull(1.0)] * 3, family(origin + size), survival)
    estimate = jt.tail_probability(book, 8, method=LATTICE)
    assert estimate.reliable
    assert_near(estimate, stats.gamma(3).sf(8), 2)


@pytest.mark.parametrize(
    ("n", "levels"),
    [
        (700, [0.31]),
        (1000, [0.06]),
        *(
            pytest.param(n, np.linspace(0.02, 0.98, 49), marks=pytest.mark.slow)
            for n in (300, 1500)
        ),
    ],
)
def test_lattices_whose_curves_cross_at_the_level_are_not_believed(n, levels):
    book = independent(*[jt.Weibull(1.0)] * n)
    for level in levels:
        estimate = jt.value_at_risk(book, level, method=LATTICE)
        assert estimate.reliable
        assert_near(estimate, stats.gamma(n).ppf(level), 2)
