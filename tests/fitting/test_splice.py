"""`fit_marginal` with a threshold, long columns, and goodness of fit."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import jaxtail as jt
from jaxtail.fitting import quadrature

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")

THRESHOLD = 10.0


def draws(rows, seed):
    """Lognormal(1, 1) up to 10, and in 10 % of the rows generalized Pareto(0.4, 5) above."""
    rng, body = np.random.default_rng(seed), stats.lognorm(1, scale=np.e)
    small = body.ppf(rng.random(rows) * body.cdf(THRESHOLD))
    return np.where(
        rng.random(rows) < 0.1, stats.genpareto(0.4, THRESHOLD, 5).rvs(rows, rng), small
    )


def log_likelihood(parameters, x, censored, low):
    mu, sigma, xi, scale, p = parameters
    body, tail = stats.lognorm(sigma, scale=np.exp(mu)), stats.genpareto(xi, THRESHOLD, scale)
    factor = (1 - p) / body.cdf(THRESHOLD)

    def sf(x):
        return np.where(x <= THRESHOLD, 1 - factor * body.cdf(x), p * tail.sf(x))

    pdf = np.where(x <= THRESHOLD, factor * body.pdf(x), p * tail.pdf(x))
    return np.log(np.where(censored, sf(x), pdf) / sf(low)).sum()


def awkward(rows, seed):
    """Limits and reporting thresholds on both sides of the splice."""
    rng, x = np.random.default_rng(seed), draws(rows, seed + 1)
    low = rng.choice([0.5, 2, 12], rows)
    x, low = x[x > low], low[x > low]
    limits = low + rng.choice([5, 30, np.inf], len(x))
    return np.minimum(x, limits), x > limits, low


X = draws(1500, 0)


def test_the_estimates_and_their_errors_are_those_of_the_likelihood():
    x, censored, low = awkward(3000, 1)
    options = {"censored": censored, "truncated_below": low, "threshold": THRESHOLD}
    fitted = jt.fit_marginal(x, jt.LogNormal, **options)
    names = ["body.mu", "body.sigma", "tail.xi", "tail.scale", "tail_probability"]
    assert list(fitted.parameters) == names
    values = np.array(list(fitted.parameters.values()))
    assert fitted.log_likelihood == pytest.approx(
        log_likelihood(values, x, censored, low), abs=1e-8
    )
    # One standard error along each uncorrelated direction costs 1/2, on either side.
    for direction in np.linalg.cholesky(fitted.covariance).T:
        up, down = (log_likelihood(values + s * direction, x, censored, low) for s in (0.01, -0.01))
        assert abs(up - down) / 0.02 < 1e-4
        assert (2 * fitted.log_likelihood - up - down) / 1e-4 == pytest.approx(1, abs=1e-2)
    assert (abs(values - [1, 1, 0.4, 5, 0.1]) < 4 * np.sqrt(np.diag(fitted.covariance))).all()
    assert fitted.marginal.sf(THRESHOLD) == pytest.approx(values[-1], rel=1e-12, abs=0)
    assert "law of all losses" in repr(fitted) and "lower=0.5" in repr(fitted)


def test_an_empirical_body_is_the_data_and_the_tail_is_scipys():
    fitted = jt.fit_marginal(X, jt.Empirical, threshold=THRESHOLD)
    large, p = X[X > THRESHOLD], np.mean(X > THRESHOLD)
    xi, _, scale = stats.genpareto.fit(large, floc=THRESHOLD)
    assert list(fitted.parameters.values()) == pytest.approx([xi, scale, p], rel=1e-3, abs=0)
    assert fitted.std_errors["tail_probability"] ** 2 == pytest.approx(
        p * (1 - p) / 1500, rel=1e-4, abs=0
    )
    points = np.array([0.5, 3, THRESHOLD])
    assert np.asarray(fitted.marginal.cdf(points)) == pytest.approx(
        stats.ecdf(X).cdf.evaluate(points), rel=1e-6, abs=0
    )
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


@pytest.mark.slow
def test_an_empirical_body_brings_its_sampling_error():
    fitted = jt.fit_marginal(X, jt.Empirical, threshold=THRESHOLD)
    found = fitted.std_error_of(lambda risk: float(jt.Layer(risk, limit=THRESHOLD).mean()))
    assert found == pytest.approx(np.minimum(X, THRESHOLD).std() / np.sqrt(1500), rel=0.01, abs=0)
    # Fifty random directions give the rough part of a variance to 20 %, and it is a third of this.
    share = np.mean(X <= 3)
    found = fitted.std_error_of(lambda risk: float(risk.cdf(3.0)))
    assert found == pytest.approx(np.sqrt(share * (1 - share) / 1500), rel=0.1, abs=0)


def test_a_censored_empirical_body_is_kaplan_and_meiers():
    limits = np.random.default_rng(2).uniform(2, 60, len(X))
    x, censored = np.minimum(X, limits), limits < X
    risk = jt.fit_marginal(x, jt.Empirical, censored=censored, threshold=THRESHOLD).marginal
    points = np.array([1, 4, 8, THRESHOLD])
    expected = stats.ecdf(stats.CensoredData.right_censored(x, censored)).sf.evaluate(points)
    assert np.asarray(risk.sf(points)) == pytest.approx(expected, rel=1e-6, abs=0)


def test_amounts_at_the_reporting_threshold_and_zeros_count():
    x = np.round(X)
    reported = x[x >= 2]
    fitted = jt.fit_marginal(reported, jt.Empirical, truncated_below=2, threshold=THRESHOLD)
    assert fitted.marginal.cdf(2.0) == pytest.approx(np.mean(reported == 2), rel=1e-6, abs=0)
    risk = jt.fit_marginal(x, jt.Empirical, threshold=THRESHOLD).marginal
    assert [risk.cdf(0.0), risk.sf(10.0)] == pytest.approx(
        [np.mean(x == 0), np.mean(x > 10)], rel=1e-6, abs=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, stats.lognorm, jt.LogNormal(3, 2)])
def test_any_kind_of_family_may_be_the_body(family):
    fitted = jt.fit_marginal(X, family, threshold=THRESHOLD)
    best = optimize.minimize(
        lambda values: -log_likelihood(values, X, False, 0.0),
        [1, 1, 0.4, 5, 0.1],
        method="Nelder-Mead",
    )
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


@pytest.mark.parametrize(
    ("threshold", "words"), [(0.01, "at or below it: 0.*not a share"), (1e6, "above it: 0.*Lower")]
)
def test_each_side_needs_amounts(threshold, words):
    with pytest.raises(ValueError, match=f"threshold = .*{words}"):
        jt.fit_marginal(X, threshold=threshold)


def test_a_tail_that_ends_or_has_no_mean_is_warned_of():
    u = (np.arange(400) + 0.5) / 400
    for xi, words in (-0.3, "negative xi, and ends at"), (1.5, "has no mean"):
        with pytest.warns(jt.UnreliableEstimateWarning, match=words):
            jt.fit_marginal(stats.genpareto(xi).ppf(u), jt.Empirical, threshold=1)


def test_a_long_column_has_the_estimates_of_all_its_rows(monkeypatch):
    x, censored, low = awkward(45_000, 3)
    options = {"censored": censored, "truncated_below": low, "threshold": THRESHOLD}
    short = jt.fit_marginal(x, jt.LogNormal, **options)
    assert quadrature.WeightedRows.of(short._model.column).weights.sum() == pytest.approx(
        len(x), rel=1e-6, abs=0
    )
    monkeypatch.setattr(quadrature, "_MOST_ROWS", np.inf)
    whole = jt.fit_marginal(x, jt.LogNormal, **options)
    for name, error in whole.std_errors.items():
        assert abs(short.parameters[name] - whole.parameters[name]) < 1e-3 * error
        assert short.std_errors[name] == pytest.approx(error, rel=1e-4, abs=0)
    assert short.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)


def statistics_of(x, law):
    """Kolmogorov and Smirnov's, and Anderson and Darling's."""
    x, weights = np.sort(x), 2 * np.arange(1, len(x) + 1) - 1
    a2 = -len(x) - np.mean(weights * (law.logcdf(x) + law.logsf(x[::-1])))
    return [len(x), stats.kstest(x, law.cdf).statistic, a2]


def test_goodness_of_fit_has_the_usual_statistics():
    fitted = jt.fit_marginal(np.append(X, np.zeros(50)), jt.LogNormal, threshold=THRESHOLD)
    tail = stats.genpareto(fitted.parameters["tail.xi"], THRESHOLD, fitted.parameters["tail.scale"])
    found = fitted.goodness_of_fit
    assert list(found) == ["marginal", "marginal.tail"] and "anderson_darling" in repr(fitted)
    assert list(found["marginal.tail"].values()) == pytest.approx(
        statistics_of(X[X > 10], tail), rel=1e-6, abs=0
    )
    x = np.random.default_rng(4).lognormal(size=300)
    fitted = jt.fit_marginal(x, jt.LogNormal)
    law = stats.lognorm(np.log(x).std(), scale=stats.gmean(x))
    found = list(fitted.goodness_of_fit["marginal"].values())
    assert found == pytest.approx(statistics_of(x, law), rel=1e-5, abs=0)


def test_goodness_of_fit_allows_for_limits_and_thresholds():
    x, censored, low = awkward(3000, 1)
    options = {"censored": censored, "truncated_below": low, "threshold": THRESHOLD}
    # A known law passes 3.9 once in a hundred samples.
    true = jt.fit_marginal(x, jt.LogNormal, **options).goodness_of_fit["marginal"]
    with pytest.warns(jt.UnreliableEstimateWarning):
        wrong = jt.fit_marginal(x, jt.Weibull, censored=censored).goodness_of_fit["marginal"]
    assert true["anderson_darling"] < 3.9 < wrong["anderson_darling"]
