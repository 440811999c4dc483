import pickle
import warnings

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxtail as jt

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")


def negative_binomial(counts, exposure, mean, variance):
    r = mean**2 / (variance - mean)
    return stats.nbinom(r, r / (r + mean * exposure)).logpmf(counts).sum()


def test_poisson_has_its_closed_form():
    fitted = jt.fit_frequency([3, 0, 9, 0], jt.Poisson, exposure=[1, 0.5, 2.5, 0])
    assert fitted.parameters == {"mean": 3} and isinstance(fitted.marginal, jt.Poisson)
    assert fitted.std_errors["mean"] == pytest.approx(np.sqrt(3 / 4), rel=1e-6, abs=0)
    highest = stats.poisson([3, 1.5, 7.5]).logpmf([3, 0, 9]).sum()
    assert [fitted.aic, fitted.bic] == pytest.approx(
        [2 - 2 * highest, np.log(3) - 2 * highest], rel=1e-6, abs=0
    )


def test_the_negative_binomial_is_scipys_optimum():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.2, 3, 400)
    counts = rng.poisson(exposure * rng.gamma(4, 5, 400))
    fitted = jt.fit_frequency(counts, exposure=exposure)
    best = optimize.minimize(
        lambda x: -negative_binomial(counts, exposure, *x), [20, 120], method="Nelder-Mead"
    )
    assert list(fitted.parameters.values()) == pytest.approx(best.x, rel=1e-4, abs=0)
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    for direction in np.linalg.cholesky(fitted.covariance).T:
        sides = [
            negative_binomial(counts, exposure, *(best.x + s * direction)) for s in (0.1, -0.1)
        ]
        assert (-2 * best.fun - sum(sides)) / 0.01 == pytest.approx(1, abs=0.02)
    assert fitted.goodness_of_fit["frequency"]["anderson_darling"] < 3.9
    poisson = jt.fit_frequency(counts, stats.poisson, exposure=exposure)
    assert poisson.goodness_of_fit["frequency"]["anderson_darling"] > 3.9
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


def test_the_binomial_has_the_best_n_and_its_trials_follow_the_exposure():
    rng = np.random.default_rng(1)
    exposure = rng.integers(1, 4, 200)
    counts = rng.binomial(12 * exposure, 0.6)
    fitted = jt.fit_frequency(counts, exposure=exposure)
    rate = counts.sum() / exposure.sum()
    profile = {n: stats.binom(n * exposure, rate / n).logpmf(counts).sum() for n in range(8, 60)}
    n = max(profile, key=profile.get)
    assert (fitted.marginal.n, fitted.marginal.p) == (n, pytest.approx(rate / n, rel=1e-6, abs=0))
    assert fitted.aic == pytest.approx(4 - 2 * profile[n], rel=1e-6, abs=0)
    assert fitted.goodness_of_fit["frequency"]["anderson_darling"] < 3.9
    given = jt.fit_frequency(counts, jt.Binomial(30, 0.5), exposure=exposure)
    assert given.aic == pytest.approx(2 - 2 * profile[30], rel=1e-6, abs=0)
    assert pickle.loads(pickle.dumps(given)).std_error_of(lambda n: n.mean()) == pytest.approx(
        np.sqrt(rate * (1 - rate / 30) / exposure.sum()), rel=1e-6, abs=0
    )


@hypothesis.given(
    st.lists(st.integers(0, 10**6), min_size=1, max_size=12).filter(any), st.floats(0.01, 100)
)
def test_any_counts_keep_their_mean_and_the_lowest_aic_wins(counts, exposure):
    with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
        fitted = jt.fit_frequency(counts, exposure=exposure)
    assert fitted.marginal.mean() * exposure == pytest.approx(np.mean(counts), rel=1e-9, abs=0)
    assert fitted.aic <= min(row.aic for row in fitted.candidates if row.converged) + 1e-4
    assert np.isfinite(fitted.covariance).all() and "nan" not in repr(fitted)


def test_labelled_exposure_is_matched_by_label():
    counts = pd.Series([10, 0], [2020, 2021])
    assert jt.fit_frequency(counts, jt.Poisson, exposure={2021: 0, 2020: 2}).parameters["mean"] == 5


@pytest.mark.parametrize(
    ("counts", "family", "words"),
    [
        ([7], None, "only one count"),
        ([5, 5, 5], None, "always 5"),
        ([4, 5, 6], jt.NegativeBinomial, "on the boundary"),
        ([1, 5, 9], jt.Binomial, "no maximum"),
    ],
)
def test_counts_that_do_not_settle_the_variance_are_warned_of(counts, family, words):
    with pytest.warns(jt.UnreliableEstimateWarning, match=words):
        fitted = jt.fit_frequency(counts, family)
    assert fitted.converged == (words != "no maximum")


@pytest.mark.parametrize(
    ("counts", "options", "words"),
    [
        ([1, 2.5], {}, "counts holds 2.5 in row 1"),
        ([1, -2], {}, "counts holds -2 in row 1"),
        ([1, np.nan], {}, "counts is NaN in row 1"),
        ([0, 0], {}, "no claim"),
        ([1, 2], {"exposure": [1]}, "exposure has 1 entries"),
        ([1, 2], {"exposure": [1, 0]}, "exposure is 0 in row 1"),
        ([1, 9], {"family": jt.Binomial(5, 0.5)}, "need 9 trials"),
        ([1, 2], {"family": jt.Lomax}, "family must be jt.Poisson"),
    ],
)
def test_refusals(counts, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jt.fit_frequency(counts, **options)


@pytest.mark.parametrize("family", [jt.Poisson, jt.Binomial(9, 0.5), stats.nbinom, stats.geom(0.5)])
def test_fit_marginal_points_here(family):
    with pytest.raises(TypeError, match=r"discrete family.*jt.fit_frequency"):
        jt.fit_marginal(np.arange(20), family)
