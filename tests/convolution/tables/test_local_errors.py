"""Where a sum's table is rough, every wrapper and verb must say so, or be right."""

import dataclasses
import functools
import pickle
import re
import warnings
from typing import Any

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, slow_unless

LIMIT = 1e6
unreliable = functools.partial(pytest.warns, jt.UnreliableEstimateWarning)


@functools.cache
def capped():
    return jt.Compound(stats.poisson(2), jt.Layer(jt.Lomax(1.5, 1), limit=LIMIT))


@functools.cache
def of_data():
    claims = np.round(np.random.default_rng(0).lognormal(15, 1.5, 1000))
    return jt.Compound(stats.poisson(2), jt.Empirical(claims))


def test_a_kink_under_a_layer(costly_route):
    book = jt.Portfolio([jt.Layer(capped(), limit=1e9), jt.Lomax(3, 1e-3)], jt.Independence())
    with unreliable(match="at s = 1000005 is not reliable"):
        estimate = jt.tail_probability(book, LIMIT + 5, **costly_route)
    assert_near(estimate, 3.69e-10, 2)


def test_an_unlisted_atom_under_a_layer():
    book = jt.Portfolio([jt.Layer(of_data(), 6.4e8), jt.Empirical([0.0])], jt.Independence())
    with unreliable():
        assert_near(jt.tail_probability(book, 9.82e6), 1.78696e-6, 2)
    bounds = jt.tail_bounds(book, 9.82e6)
    assert bounds.lower < 1.78696e-6 < bounds.upper


def test_results_with_no_error_bar_warn():
    risk = pickle.loads(pickle.dumps(jt.ZeroInflated(jt.Layer(capped(), LIMIT - 10), 0.5)))
    for call in (
        lambda: risk.sf(15.0),
        lambda: risk.isf(2e-10),
        lambda: jt.max_tail_probability(jt.Portfolio([risk] * 2, jt.Independence()), 15.0),
    ):
        with unreliable(match="very sharp kink"):
            call()
    with pytest.raises(ValueError, match="mean cannot be computed"):
        jt.Layer(capped(), LIMIT, 10).mean()


def test_the_error_is_there_under_jit():
    estimate = jax.jit(lambda d: jt.tail_probability(jt.Layer(capped(), d), 5.0))(LIMIT)
    assert not estimate.reliable
    assert_near(estimate, 3.69e-10, 2)


@pytest.mark.parametrize(
    "other",
    [
        slow_unless(False, jt.Empirical([0.0])),
        slow_unless(False, jt.LogNormal(15, 1)),
        jt.ZeroInflated(jt.Lomax(2.5, 1e7), 0.8),
    ],
)
def test_capital_from_data_stays_reliable(other):
    book = jt.Portfolio([of_data(), other], jt.Gumbel(1.5))
    assert jt.summary(book, 0.995).to_pandas()["reliable"].all()
    assert jt.stop_loss(book, 3e8).reliable


def test_a_kink_matters_only_beside_it_and_beside_narrow_risks():
    narrow, wide = (jt.Portfolio([capped(), jt.Gamma(2, b)], jt.Independence()) for b in (1, 1e5))
    assert jt.tail_probability(narrow, [0.9 * LIMIT, 1.1 * LIMIT]).reliable.all()
    assert jt.tail_probability(wide, LIMIT + 5).reliable
    assert jt.value_at_risk(capped(), 1 - 4e-10).reliable


@dataclasses.dataclass(repr=False)
class Exact:
    """A risk beside its law as a list of values, which are `step` apart where it is continuous."""

    risk: Any
    values: np.ndarray
    masses: np.ndarray
    step: float
    rough: np.ndarray
    """Points beside which its table is rough."""

    def _repr_pretty_(self, printer, cycle):
        printer.text(repr(self.risk))

    def sf(self, s):
        return self.masses[self.values > s].sum()

    def stop_loss(self, s):
        return self.masses @ np.maximum(self.values - s, 0)

    def quantile(self, tail):
        order = np.argsort(-self.values, kind="stable")
        return self.values[order][np.searchsorted(np.cumsum(self.masses[order]), tail, "right")]

    def given(self, lower, upper):
        is_kept = (self.values > lower) & (self.values <= upper)
        assume(self.masses[is_kept].sum() > 1e-7)
        return self.values[is_kept], self.masses[is_kept] / self.masses[is_kept].sum()


@functools.cache
def exact_data():
    """Whole claims, too large for their sums to be listed, by a plain Fourier transform."""
    claims = np.round(np.random.default_rng(3).lognormal(8, 1.5, 60))
    spectrum = np.fft.rfft(np.bincount(claims.astype(int), minlength=2**22) / len(claims))
    masses = np.fft.irfft(np.exp(2 * (spectrum - 1)))
    values = np.flatnonzero(masses > 1e-18)
    largest, second = np.sort(claims)[[-1, -2]]
    rough = np.array([3 * largest + second, 4 * largest, 5 * largest])
    risk = jt.Compound(stats.poisson(2), jt.Empirical(claims))
    return Exact(risk, values.astype(float), masses[values], 0.0, rough)


@functools.cache
def exact_kink():
    """Exponential claims, and some at a far limit: two independent Poisson sums."""
    claim = jt.Mixture([stats.expon(), jt.Empirical([LIMIT])], [0.9, 0.1])
    small, numbers = np.arange(0, 80, 2.0**-7), np.arange(1, 50)
    tails = stats.gamma.sf(small[:, None], numbers) @ stats.poisson(1.8).pmf(numbers)
    large = np.arange(15)[:, None]
    masses = stats.poisson(0.2).pmf(large) * -np.diff(tails, prepend=1.0)
    values, rough = np.ravel(LIMIT * large + small), LIMIT * np.array([1.0, 4.0])
    return Exact(jt.Compound(stats.poisson(2), claim), values, masses.ravel(), small[1], rough)


@functools.cache
def exact_smooth():
    """Exponential claims alone, whose table is rough nowhere, so that any points will do."""
    values, numbers = np.arange(25_000.0), np.arange(1, 50)
    tails = stats.gamma.sf(values[:, None], numbers, scale=300) @ stats.poisson(2).pmf(numbers)
    risk = jt.Compound(stats.poisson(2), stats.expon(scale=300))
    return Exact(risk, values, -np.diff(tails, prepend=1.0), 1.0, np.array([1200.0, 3000.0]))


def test_a_truncation_at_a_kink_can_move_a_quantile_across_a_gap():
    law, at = exact_kink(), 4 * LIMIT + 10
    tail = 0.93
    with unreliable():
        estimate = jt.value_at_risk(jt.Truncated(law.risk, at), 1 - tail)
    assert_near(estimate, law.quantile(tail * law.sf(at)))


@pytest.mark.slow
def test_at_most_one_claim_adds_little_to_the_claims_error():
    law, s = exact_kink(), 1.5 * LIMIT
    estimate = jt.tail_probability(
        jt.Compound(stats.bernoulli(0.5), jt.ZeroInflated(law.risk, 0.75)), s
    )
    assert estimate.reliable
    assert_near(estimate, law.sf(s) / 8)


@st.composite
def points(draw, law):
    """Mostly right beside a rough point."""
    offset = draw(st.sampled_from([-1000, -10, -2, 0, 1, 2, 5, 10, 30, 1000]))
    return max(draw(st.sampled_from(list(law.rough))) + offset, 0.0)


@st.composite
def wrapped(draw, law, kinds):
    (risk, values, masses, step, rough), kind = vars(law).values(), draw(st.sampled_from(kinds))
    at, other = draw(points(law)), jt.Empirical([0.0, 7.0])
    if kind == "layer":
        deductible = draw(st.sampled_from([0.0, at]))
        limit, share = draw(st.sampled_from([20, 1e9])), draw(st.sampled_from([1, 0.5]))
        values, rough = (share * np.clip(x - deductible, 0, limit) for x in (values, rough))
        risk = jt.Layer(risk, deductible, limit, share)
    elif kind == "zeros":
        values, masses = np.append(values, 0.0), np.append(0.25 * masses, 0.75)
        risk = jt.ZeroInflated(risk, 0.75)
    elif kind == "mixture":
        values, masses = np.append(values, [0.0, 7.0]), np.append(0.5 * masses, [0.25, 0.25])
        risk = jt.Mixture([risk, other], [0.5, 0.5])
    elif kind == "truncation":
        ends = draw(st.sampled_from([(at, np.inf), (-np.inf, at)]))
        values, masses = law.given(*ends)
        risk = jt.Truncated(risk, *ends)
    elif kind == "splice":
        assume(at > 7)
        values, masses = law.given(at, np.inf)
        values, masses = np.append(values, [0.0, 7.0]), np.append(0.1 * masses, [0.45, 0.45])
        risk = jt.Spliced(other, risk, at, 0.1)
    elif kind == "one claim or none":
        values, masses = np.append(values, 0.0), np.append(0.5 * masses, 0.5)
        risk = jt.Compound(stats.bernoulli(0.5), risk)
    else:
        values, masses = np.append(values, values + 7), np.append(masses, masses) / 2
        risk = jt.aggregate(jt.Portfolio([risk, other], jt.Independence()), progress=False)
    return Exact(risk, values, masses, step, rough)


WRAPPERS = ["layer", "layer", "zeros", "mixture", "truncation", "splice"]
SUMS = ["aggregate", "one claim or none"]
ROUGH = [exact_data, exact_kink]


def check_a_nesting(draw, laws, last):
    """How many of four verbs gave a reliable result."""
    law = draw(st.sampled_from(laws))()
    for _ in range(draw(st.integers(1, 3))):
        law = draw(wrapped(law, WRAPPERS))
    law = draw(wrapped(law, last))
    s = draw(points(law))
    tail = law.sf(s)
    assume(1e-9 < tail < 0.9)
    # Just off the edge of an atom, where the value at risk would jump.
    level = 1 - 0.93 * tail
    quantile = law.quantile(1 - level)
    shortfall = quantile + law.stop_loss(quantile) / (1 - level)
    reliable = 0
    # The reference has rounding errors, and rounds a continuous part up to its step.
    for verb, at, truth, slack in [
        (jt.tail_probability, s, tail, 1e-13 + 1e-6 * tail),
        (jt.stop_loss, s, law.stop_loss(s), (law.step + 1e-5 * s) * tail),
        (jt.value_at_risk, level, quantile, law.step),
        (jt.expected_shortfall, level, shortfall, law.step + 1e-6 * shortfall),
    ]:
        with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
            try:
                estimate = verb(law.risk, at, progress=False)
            except ValueError as error:
                assert re.search("too rough|cannot be computed|has too many kinks", str(error))
                continue
        # An unreliable result is held to its error bar too.
        assert abs(estimate.value - truth) <= 5 * estimate.std_error + slack, (
            verb,
            estimate,
            truth,
        )
        reliable += estimate.reliable
    return reliable


@pytest.mark.parametrize(
    ("laws", "last", "examples", "fewest"),
    [
        slow_unless(True, ROUGH, WRAPPERS, 12, 1),
        slow_unless(False, ROUGH, WRAPPERS, 100, 1),
        # These tables have errors near the limit of 0.1 % already, which a further sum may pass.
        slow_unless(False, ROUGH, SUMS, 8, 0),
        slow_unless(False, [exact_smooth], SUMS, 12, 3),
    ],
)
def test_wrappers_around_sums(laws, last, examples, fewest):
    reliable = []

    # Each example takes seconds, which is too long to shrink a failure.
    @settings(
        max_examples=examples, phases=[Phase.generate], suppress_health_check=[HealthCheck.too_slow]
    )
    @given(st.data())
    def check(data):
        reliable.append(check_a_nesting(data.draw, laws, last))

    check()
    # Refusing or doubting everything is no way to pass.
    assert np.mean(reliable) > fewest
