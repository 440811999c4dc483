"""Fitting Gaussian and Student copulas, against SciPy's densities and probabilities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxtail as jt
from jaxtail.fitting.empirical import model_joint_tail
from jaxtail.fitting.likelihood.correlated import CorrelatedTerm, ScoreLaw, both_below
from jaxtail.fitting.parameters import elliptical_parameters
from tests.simulation.correlated.truths import MATRIX, copula_of, plain_draws

PAIRS = np.triu_indices(3, 1)
FAMILIES = [jt.Gumbel, jt.GaussianCopula, jt.StudentCopula]


def losses(df, rows=1500):
    return pd.DataFrame(plain_draws([stats.lognorm(1)] * 3, MATRIX, df, rows), columns=list("abc"))


def term_of(df, bounds):
    parameters = elliptical_parameters(
        copula_of(MATRIX[: len(bounds), : len(bounds)], df), range(len(bounds))
    )
    return CorrelatedTerm(parameters, bounds > 0, bounds < 0), parameters.start()


def box(df, matrix, t, bounds):
    """The probability that each score is below its value, or for a bound of -1 above."""
    matrix, t = matrix * np.outer(bounds, bounds), t * bounds
    if df:
        return stats.multivariate_t(shape=matrix, df=df).cdf(t, maxpts=10**5, random_state=0)
    return stats.multivariate_normal(cov=matrix, seed=0).cdf(t)


@pytest.mark.parametrize("df", [None, 3.5])
def test_slopes_against_differences(df):
    rng = np.random.default_rng(0)
    bounds, cum_hazards = rng.integers(-1, 2, (3, 60)), rng.exponential(2, (3, 60))
    for own in bounds, 0 * bounds:
        term, values = term_of(df, own)
        found = term.at(values, cum_hazards)
        for step, slope in zip(1e-5 * np.eye(len(values)), found.by_parameter, strict=True):
            high, low = (term.at(values + k * step, cum_hazards).value for k in (1, -1))
            np.testing.assert_allclose(slope, (high - low) / 2e-5, rtol=1e-5, atol=1e-7)
        for step, slope in zip(1e-6 * np.eye(3)[:, :, None], found.by_cum_hazard, strict=True):
            high, low = (term.at(values, cum_hazards * (1 + k * step)).value for k in (1, -1))
            np.testing.assert_allclose(
                slope * (step * cum_hazards).sum(0) / 1e-6,
                (high - low) / 2e-6,
                rtol=1e-5,
                atol=1e-7,
            )


@pytest.mark.parametrize("df", [None, 3.5])
def test_bounds_against_scipy(df):
    score, cum_hazards = stats.t(df) if df else stats.norm(), np.array([0.4, 2.0, 0.9])
    t = score.isf(np.exp(-cum_hazards))
    for bounds in np.array([[1, 1, 1], [1, -1, 1], [-1, -1, 1]]):
        pair, values = term_of(df, bounds[:2, None])
        truth = box(df, MATRIX[:2, :2], t[:2], bounds[:2])
        assert np.exp(pair.at(values, cum_hazards[:2, None]).value[0]) == pytest.approx(
            truth, abs=3e-5
        )
        term, values = term_of(df, np.tile(bounds[:, None], 50))
        chances = np.exp(term.whole(values, np.tile(cum_hazards[:, None], 50)))
        assert chances.mean() == pytest.approx(box(df, MATRIX, t, bounds), rel=5e-3, abs=0)


@pytest.mark.parametrize("df", [None, 3.5])
def test_for_two_risks_the_whole_likelihood_is_that_of_the_pair(df):
    rng = np.random.default_rng(0)
    (term, values), cum_hazards = (
        term_of(df, rng.integers(-1, 2, (2, 90))),
        rng.exponential(1, (2, 90)),
    )
    np.testing.assert_allclose(
        term.whole(values, cum_hazards), term.at(values, cum_hazards).value, rtol=0, atol=0.03
    )


def test_far_out_both_tails_tend_to_the_tail_dependence():
    book = jt.Portfolio([jt.Lomax(2)] * 3, jt.StudentCopula(0.5, 4))
    share = model_joint_tail(book, np.array([1e-30]))[0] / 1e-30
    assert share == pytest.approx(book.copula.tail_dependence[1], rel=1e-8, abs=0)
    t = np.array([-9.0])
    assert both_below(ScoreLaw(np.inf), 0.0, t, t) == pytest.approx(
        stats.norm.cdf(t) ** 2, rel=1e-9, abs=0
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("df", [None, 4])
def test_a_list_chooses_the_true_family(df):
    data = losses(df)
    fitted = pickle.loads(pickle.dumps(jt.fit(data, jt.LogNormal, FAMILIES)))
    assert type(fitted.portfolio.copula) is type(copula_of(0, df))
    assert fitted.log_likelihood == pytest.approx(
        float(fitted.portfolio.logpdf(data).sum()), abs=1e-5
    )
    for name, truth in {"correlation[a, c]": -0.4, **({"df": df} if df else {})}.items():
        assert (
            abs(fitted.parameters[f"copula.{name}"] - truth)
            < 4 * fitted.std_errors[f"copula.{name}"]
        )


def test_the_default_choice_stays_archimedean_and_points_to_a_matrix():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"taus differ.*jt\.StudentCopula"):
        fitted = jt.fit(losses(None), jt.LogNormal, jt.Gumbel, survival=False)
    assert isinstance(fitted.portfolio.copula, jt.Gumbel)


def test_one_correlation_stays_one_number_and_a_frame_follows_the_columns():
    data = losses(None)
    assert list(jt.fit(data[["a", "b"]], jt.Empirical, jt.GaussianCopula(0.1)).parameters) == [
        "copula.correlation"
    ]
    start = jt.GaussianCopula(pd.DataFrame(np.eye(3), list("cab"), list("cab")))
    found, fresh = (
        jt.fit(data, jt.Empirical, copula).portfolio.copula for copula in (start, jt.GaussianCopula)
    )
    np.testing.assert_allclose(found.correlation, fresh.correlation, rtol=0, atol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="copula is empty"):
        jt.fit(losses(None), jt.LogNormal, [])
    with pytest.raises(ValueError, match="at most 40"):
        jt.fit(np.random.default_rng(0).lognormal(size=(50, 41)), jt.LogNormal, jt.GaussianCopula)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtail.UnreliableEstimateWarning")
@pytest.mark.parametrize(
    ("marginals", "joint", "has_bounds"),
    [
        (jt.LogNormal, True, False),
        (jt.Empirical, True, False),
        (jt.LogNormal, True, True),
        (jt.LogNormal, False, True),
    ],
)
def test_standard_errors_match_the_spread_of_estimates(marginals, joint, has_bounds):
    truths, scores = np.append(MATRIX[PAIRS], 4), []
    for data in losses(4, 80 * 1000).to_numpy().reshape(80, -1, 3):
        is_censored = (data > 5) & has_bounds
        if has_bounds:
            # Amounts in the lowest 30 % become zeros, and the rest is again lognormal.
            u = np.maximum((stats.lognorm(1).cdf(data) - 0.3) / 0.7, 0)
            data, is_censored = np.minimum(stats.lognorm(1).ppf(u), 5), u > stats.lognorm(1).cdf(5)
        fitted = jt.fit(
            data, marginals, jt.StudentCopula, joint=joint, censored=is_censored, progress=False
        )
        values, errors = fitted.to_pandas().to_numpy()[-4:].T
        scores.append((values - truths) / errors)
    # By ranks the df has a bias of its own. The test below holds that estimator to SciPy's.
    unbiased = slice(3 if marginals is jt.Empirical else 4)
    assert np.abs(np.mean(scores, 0)[unbiased]).max() < 4 / np.sqrt(80)
    assert np.abs(np.std(scores, 0) - 1).max() < 4 / np.sqrt(2 * 80)


def test_df_by_ranks_against_scipy():
    data = losses(4, 1000)
    copula, u = jt.fit(data, jt.Empirical, jt.StudentCopula).portfolio.copula, data.rank() / 1001

    def loss(df):
        t = stats.t.ppf(u, df)
        joint = stats.multivariate_t(shape=copula.correlation, df=df).logpdf(t)
        return stats.t.logpdf(t, df).sum() - joint.sum()

    assert copula.df == pytest.approx(optimize.minimize_scalar(loss, bounds=(2, 20)).x, abs=1e-4)
