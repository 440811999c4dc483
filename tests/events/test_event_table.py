"""`event_table`, against SciPy's beta functions and plain simulation."""

import pickle

import hypothesis
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from tests.events.tables import SMALL, Events, random_events, small_storm

KINDS = ["skewed", "U-shaped", "narrow", "certain", "mixed"]
ignoring_reliability = pytest.mark.filterwarnings("ignore::jaxtail.UnreliableEstimateWarning")


def assert_within_errors(estimate, truth, slack=0.0):
    misses = np.abs(estimate.value - truth)
    np.testing.assert_array_less(misses, 4 * estimate.std_error + slack + 1e-300)


def assert_agrees_with_draws(risk, draws):
    x = 1.001 * np.quantile(draws, [0.5, 0.9, 0.99, 0.999])
    shares = (draws[:, None] > x).mean(0)
    sampling_error = np.sqrt(shares * (1 - shares) / len(draws))
    assert_within_errors(jt.tail_probability(risk, x), shares, 4 * sampling_error)


def test_closed_forms():
    storm, (rate, mean, std, _) = small_storm(), SMALL
    assert isinstance(storm, jt.Compound)
    assert storm.mean() == pytest.approx(rate @ mean, rel=1e-14, abs=0)
    assert storm.var() == pytest.approx(rate @ (mean**2 + std**2), rel=1e-14, abs=0)
    assert storm.cdf(0.0) == pytest.approx(np.exp(-rate[mean > 0].sum()), rel=1e-12, abs=0)
    x = np.array([0.0, 0.01, 3, 50, 400, 1500, 1990])
    largest = jt.tail_probability(jt.largest_claim(storm), x)
    assert_within_errors(largest, -np.expm1(-SMALL.rate_above(x)))
    assert largest.relative_error[largest.value > 1e-20].max() < 1e-6


def test_against_plain_simulation():
    period, losses = SMALL.simulated(periods := 400_000)
    assert_agrees_with_draws(small_storm(), np.bincount(period, losses, periods))
    kept = losses - np.clip(losses - 50, 0, 200)
    net = jt.net(small_storm(), jt.ExcessOfLoss(200, 50))
    assert_agrees_with_draws(net, np.bincount(period, kept, periods))


def test_with_no_uncertainty_each_event_is_a_poisson_count():
    for storm in jt.event_table([2, 0], [10, 7]), jt.event_table(2, 10, 0, 10):
        np.testing.assert_allclose(storm.sf(10 * np.arange(9.0)), stats.poisson(2).sf(np.arange(9)))


@pytest.mark.slow
@ignoring_reliability
@hypothesis.given(
    st.lists(
        st.tuples(st.floats(-9, -8), st.floats(2, 11), st.floats(-3, 3), st.floats(-3, 3)),
        min_size=1,
        max_size=4,
    )
)
def test_any_rare_events_have_the_tail_of_their_betas(rows):
    rate, exposure, a, b = 10 ** np.array(rows).T
    mean = exposure * a / (a + b)
    events = Events(rate, mean, np.sqrt(mean * (exposure - mean) / (a + b + 1)), exposure)
    storm = jt.event_table(*events)
    x = np.outer(exposure, [1e-20, 1e-6, 0.01, 0.5, 0.99, 1 - 1e-9, 1]).ravel()
    truth = -np.expm1(-events.rate_above(x))
    x, truth = x[truth > 1e-18], truth[truth > 1e-18]
    assert_within_errors(jt.tail_probability(jt.largest_claim(storm), x), truth)
    # The total differs from the largest only with two events.
    assert_within_errors(jt.tail_probability(storm, x), truth, rate.sum() ** 2)


@pytest.mark.slow
@ignoring_reliability
@pytest.mark.parametrize("rows", [5, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_tables_keep_to_their_errors(kind, rows):
    events, random = random_events(rows, kind, 1e-7), np.random.default_rng(1)
    storm = jt.event_table(*events)
    ends = random.choice(events.exposure, 30)
    x = np.concatenate([ends * (1 - 10 ** random.uniform(-12, 0, 30)), np.geomspace(1e-9, 1e9, 30)])
    truth = -np.expm1(-events.rate_above(x))
    x, truth = x[truth > 1e-16], truth[truth > 1e-16]
    assert_within_errors(jt.tail_probability(jt.largest_claim(storm), x), truth)
    assert_within_errors(jt.tail_probability(storm, x), truth, 1e-14)
    s = 0.9 * np.asarray(storm.severity.isf(np.array([0.1, 0.01, 1e-3])))
    truth = events.stop_loss(s)
    assert_within_errors(jt.stop_loss(jt.largest_claim(storm), s), truth, 1e-7 * truth)


@pytest.mark.slow
@ignoring_reliability
@pytest.mark.parametrize(
    ("kind", "rows"), [*((kind, 1000) for kind in KINDS), ("skewed", 100_000), ("mixed", 100_000)]
)
def test_awkward_tables_against_plain_simulation(kind, rows):
    events = random_events(rows, kind, 3.0)
    storm = jt.event_table(*events)
    period, losses = events.simulated(periods := 1_000_000)
    assert_agrees_with_draws(storm, np.bincount(period, losses, periods))
    assert_within_errors(jt.stop_loss(storm, 0.0), events.rate @ events.mean)
    assert jt.value_at_risk(storm, 0.995).relative_error < 2e-3


def test_columns_are_matched_by_label_or_else_by_position():
    rate = pd.Series([0.5, 0.1], ["a", "b"])
    mean = pd.Series([30, 10], ["b", "a"])
    assert jt.event_table(rate, mean).mean() == pytest.approx(8, abs=1e-12)
    assert jt.event_table(rate.to_dict(), mean.to_dict()).mean() == pytest.approx(8, abs=1e-12)
    assert jt.event_table(rate, [30, 10]).mean() == pytest.approx(16, abs=1e-12)
    assert jt.event_table([0.1, 0.5], mean, 0, pd.Series([10, 30], ["a", "b"])).mean() == 8
    polars = pytest.importorskip("polars")
    assert jt.event_table(polars.Series([0.5, 0.1]), polars.Series([10, 30])).mean() == 8


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([1, -1], [1, 2]), "rate is negative in row 1"),
        (([1, 1], [np.inf, 2]), "mean is infinite in row 0"),
        (([1, 1], [1, None]), "mean is missing in row 1"),
        (([1, 1], np.ma.array([1, 2], mask=[0, 1])), "mean is missing in row 1"),
        (([1, 1], pd.Series([1, None], ["a", "b"], "Int64")), "mean is missing in row 'b'"),
        ((pd.Series([1, 1], [7, 9]), [1, 5], None, 4), "above exposure in row 9. There rate = 1,"),
        ((1, [1] * 9, 2, 5), "too large for a beta law in rows 0, 1, 2, 3, 4 and 4 more"),
        ((1, [0, 2, 4], 0.1, 4), "too large for a beta law in rows 0, 2"),
        (([1, 1], [1, 2, 3]), "rate has 2, mean has 3"),
        (({"a": 1}, {"b": 1}), "mean has no entry 'a'"),
        (([0, 0], [1, 2]), "rate is 0 in every row"),
        (([], []), "rate is empty"),
        (([[1, 2]], [1, 2]), "one column"),
        ((["1"], [1]), "rate must be a real number"),
        ((1, 2, 1), "std needs exposure"),
    ],
)
def test_impossible_tables_are_refused(columns, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.event_table(*columns)


def test_it_prints_and_pickles():
    storm = small_storm()
    assert repr(storm) == "Compound(Poisson(mean=1.345), EventLoss(5 events, mean=10.1115))"
    for risk in storm, storm.severity, jt.largest_claim(2 * storm):
        stored = pickle.dumps(risk)
        assert b"jaxtail.convolution" not in stored
        assert pickle.loads(stored).ppf(0.99) == pytest.approx(
            float(risk.ppf(0.99)), rel=1e-12, abs=0
        )


def test_traced_columns_with_uncertainty_say_what_to_do():
    with pytest.raises(TypeError, match=r"storm\.severity"):
        jax.grad(lambda k: jt.event_table(k * SMALL.rate, *SMALL[1:]).mean())(1.0)


@pytest.mark.slow
def test_gradients_against_differences():
    storm = small_storm()

    def by_frequency(mean):
        return jt.value_at_risk(jt.Compound(jt.Poisson(mean), storm.severity), 0.99).value

    def by_attachment(attachment):
        return jt.expected_shortfall(jt.net(storm, jt.ExcessOfLoss(200, attachment)), 0.99).value

    def by_rates(factor):
        largest = jt.largest_claim(jt.event_table(factor * SMALL.rate, SMALL.mean))
        return jt.expected_shortfall(largest, 0.99).value

    for function, x in (by_frequency, 1.345), (by_attachment, 50.0), (by_rates, 1.0):
        difference = (function(1.001 * x) - function(0.999 * x)) / (0.002 * x)
        assert jax.grad(function)(x) == pytest.approx(difference, rel=2e-3, abs=0)
    table = jt.sensitivities(lambda risk: jt.value_at_risk(risk, 0.99), storm).to_pandas()
    assert list(table.index) == ["frequency.mean"]


@pytest.mark.slow
def test_both_routes_agree_in_a_portfolio():
    risks = {"storm": small_storm(), "worst": jt.largest_claim(small_storm())}
    book = jt.Portfolio(risks, jt.Gumbel(1.5))
    on_lattice, drawn = jt.value_at_risk(book, 0.995), jt.value_at_risk(book, 0.995, key=0)
    assert_within_errors(drawn, on_lattice.value, 4 * on_lattice.std_error)
    assert_agrees_with_draws(book, np.asarray(jt.sample(book, 200_000, key=0)).sum(1))
