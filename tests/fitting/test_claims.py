"""`fit_claims`. Run as a module, it prints how often its 95 % intervals hold the truth."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtail as jt
from tests.fitting.test_splice import THRESHOLD, draws

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")

COUNTS = [90, 140, 0, 170]
YEARS = np.random.default_rng(0).permutation(np.repeat(np.arange(2020, 2024), COUNTS))
PAID = np.random.default_rng(1).lognormal(1, 1, 400)


def test_a_years_mean_and_its_error_have_their_closed_forms():
    exposure = [1, 1.5, 0, 1.5]
    fitted = jt.fit_claims(
        PAID, YEARS, exposure=exposure, frequency=jt.Poisson, severity=jt.LogNormal
    )
    assert list(fitted.parameters) == ["frequency.mean", "severity.mu", "severity.sigma"]
    mu, sigma = np.log(PAID).mean(), np.log(PAID).std()
    mean = 100 * np.exp(mu + sigma**2 / 2)
    assert isinstance(fitted.marginal, jt.Compound)
    assert fitted.marginal.mean() == pytest.approx(mean, rel=1e-6, abs=0)
    error = mean * np.sqrt((1 + sigma**2 + sigma**4 / 2) / 400)
    assert fitted.std_error_of(lambda year: year.mean()) == pytest.approx(error, rel=1e-3, abs=0)
    of_counts = stats.poisson([100, 150, 150]).logpmf([90, 140, 170]).sum()
    highest = of_counts + stats.lognorm(sigma, scale=np.exp(mu)).logpdf(PAID).sum()
    assert fitted.bic == pytest.approx(np.log(3) + 2 * np.log(400) - 2 * highest, rel=1e-6, abs=0)
    stored = pickle.loads(pickle.dumps(fitted))
    assert repr(stored) == repr(fitted) and stored.bic == fitted.bic


def test_it_prints_the_counts_by_period():
    dates = np.repeat(["2020-10-01", "2021-06-30"], 200)
    fitted = jt.fit_claims(
        PAID, dates, period="quarter", frequency=jt.Poisson, severity=jt.LogNormal
    )
    table = [line.split() for line in repr(fitted).splitlines()[-3:]]
    assert table == [["claims", "Q1", "Q2", "Q3", "Q4"], ["2020", "200"], ["2021", "0", "200"]]
    assert "400 claims in the 3 quarters from 2020Q4 to 2021Q2" in fitted._repr_html_()


def test_above_a_reporting_threshold_it_is_the_sum_of_the_reported_claims():
    paid, years = PAID[PAID > 2], YEARS[PAID > 2]
    options = {"frequency": jt.Poisson, "severity": jt.LogNormal, "truncated_below": 2}
    fitted = jt.fit_claims(paid, years, **options)
    _, mu, sigma = fitted.parameters.values()
    claim = stats.lognorm(sigma, scale=np.exp(mu)).expect(lb=2, conditional=True)
    assert fitted.marginal.mean() == pytest.approx(len(paid) / 4 * claim, rel=1e-6, abs=0)


@pytest.mark.parametrize("body", [jt.Empirical, pytest.param(jt.LogNormal, marks=pytest.mark.slow)])
def test_a_splice_is_of_the_reported_claims_too(body):
    paid = draws(1000, 2)
    paid = np.append(paid[paid > 2][:399], 2.0)
    fitted = jt.fit_claims(paid, YEARS, severity=body, threshold=THRESHOLD, truncated_below=2)
    claim = fitted.marginal.severity
    assert claim.cdf(1.99) == 0
    assert claim.sf(THRESHOLD) == pytest.approx(np.mean(paid > THRESHOLD), rel=1e-6, abs=0)
    xi, _, scale = stats.genpareto.fit(paid[paid > THRESHOLD], floc=THRESHOLD)
    assert [claim.tail.xi, claim.tail.scale] == pytest.approx([xi, scale], rel=1e-3, abs=0)
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


@pytest.mark.slow
def test_empirical_claims_bring_their_sampling_error():
    fitted = jt.fit_claims(PAID, YEARS, frequency=jt.Poisson, severity=jt.Empirical)
    assert fitted.marginal.mean() == pytest.approx(PAID.sum() / 4, rel=1e-6, abs=0)
    found = pickle.loads(pickle.dumps(fitted)).std_error_of(
        lambda year: year.mean(), progress=False
    )
    assert found == pytest.approx(np.sqrt((PAID**2).sum()) / 4, rel=1e-6, abs=0)


@pytest.mark.slow
def test_a_frame_gives_lines_that_share_their_events():
    rng = np.random.default_rng(3)
    fire = draws(400, 4)
    frame = pd.DataFrame({"fire": fire, "profits": fire**0.5 * rng.lognormal(0, 1, 400)})
    frame.loc[frame["profits"] < 0.8, "profits"] = 0
    options = {"frequency": jt.Poisson, "severity": jt.LogNormal, "threshold": {"fire": THRESHOLD}}
    with warnings.catch_warnings(action="ignore"):
        fitted = jt.fit_claims(frame, YEARS, **options)
    lines = fitted.marginal.severity.portfolio
    assert lines.names == ("fire", "profits") and lines.copula.tau > 0.1
    alone = jt.fit_marginal(fire, jt.LogNormal, threshold=THRESHOLD)
    assert fitted.parameters["severity.fire.tail.xi"] == pytest.approx(
        alone.parameters["tail.xi"], rel=1e-6, abs=0
    )
    assert fitted.std_errors["severity.fire.tail.xi"] == pytest.approx(
        alone.std_errors["tail.xi"], rel=0.5, abs=0
    )
    parts = jt.allocate(fitted.marginal, 0.99, nested=True, rtol=0.01)
    assert parts.value.sum() == pytest.approx(
        jt.expected_shortfall(fitted.marginal, 0.99).value, 1e-3, abs=0
    )
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)
    assert len(jt.plot.fit(fitted)) == 4


def with_row(value):
    return pd.Series(PAID, range(100, 500)).mask(np.arange(400) == 7, value)


@pytest.mark.parametrize(
    ("amounts", "options", "words"),
    [
        (with_row(-3), {}, r"amounts is negative: it holds -3 in row 7 \(index 107\)"),
        (with_row(np.nan), {}, "amounts is NaN in row 7"),
        ({"a": PAID, "b": with_row(-3)}, {}, r"amounts\['b'\] is negative"),
        (PAID[1:], {}, "dates has 400 rows, but amounts has 399"),
        (with_row(1), {"dates": pd.Series(YEARS)}, "different indexes"),
        (PAID, {"truncated_below": 1}, "below truncated_below"),
        (PAID, {"truncated_below": PAID / 2}, "differs by row"),
        ({"a": PAID, "b": PAID}, {"truncated_below": 0}, "one column"),
        (
            {"a": PAID, "b": PAID},
            {"threshold": {"c": 1}},
            "names 'c', which is no column of amounts",
        ),
        (PAID, {"severity": jt.Empirical, "censored": PAID > 9}, "threshold="),
    ],
)
def test_refusals(amounts, options, words):
    with pytest.raises(ValueError, match=words):
        jt.fit_claims(amounts, **{"dates": YEARS} | options)


def test_a_partial_year_is_warned_of_at_the_callers_line():
    dates = np.datetime64("2020-01-01") + np.arange(400) * 2
    with pytest.warns(jt.UnreliableEstimateWarning, match="2022 only in part") as caught:
        jt.fit_claims(PAID, dates, frequency=jt.Poisson, severity=jt.LogNormal)
    assert caught[0].filename == __file__


def test_fit_points_here_when_it_is_handed_a_listing():
    with pytest.raises(ValueError, match=r"jt.fit_claims\(amounts, dates\)"):
        jt.fit({"date": ["2020-01-03"] * 400, "paid": PAID})


COUNT = jt.NegativeBinomial(100, 300)
CASES = {
    "lognormal claims above a reporting threshold": (jt.LogNormal, None, 1.0),
    "an empirical body and a Pareto tail": (jt.Empirical, THRESHOLD, None),
}


def figures(year):
    return np.log([year.mean(), year.ppf(0.995)])


def hits(listings, periods, severity, threshold, low):
    """Whether each interval holds the mean, and the value at risk at 0.995."""
    body, tail = jt.LogNormal(1, 1), jt.GeneralizedPareto(0.4, 5, THRESHOLD)
    claim = jt.Spliced(body, tail, THRESHOLD, 0.1) if threshold else jt.Truncated(body, low)
    truth = figures(jt.Compound(COUNT, claim))
    for seed in range(listings):
        rng = np.random.default_rng(seed)
        years = np.repeat(1960 + np.arange(periods), rng.negative_binomial(50, 1 / 3, periods))
        paid = np.asarray(claim.isf(rng.random(len(years))))
        options = {"severity": severity, "threshold": threshold, "truncated_below": low}
        with warnings.catch_warnings(action="ignore"):
            fitted = jt.fit_claims(paid, years, **options)
        error = fitted.std_error_of(figures, progress=False)
        yield abs(figures(fitted.marginal) - truth) < 1.96 * error


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    """Of 30 intervals at 95 %, over five miss with a chance of 0.003.

    The delta method is asymptotic, and a count's variance needs many years to get there.
    """
    found = sum(hits(30, 60, *CASES[case]))
    print(case, found)
    assert (found >= 25).all()


if __name__ == "__main__":
    for listings, (name, case) in zip([150, 80], CASES.items(), strict=True):
        print(name, "15 years:", sum(hits(listings, 15, *case)), "of", listings, flush=True)
        print(name, "60 years:", sum(hits(30, 60, *case)), "of 30", flush=True)
