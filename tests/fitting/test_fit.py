import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtail as jt
from tests.fitting.losses import (
    LogLogistic,
    OwnClayton,
    OwnGumbel,
    clayton_pair,
    inverse_curvature,
    levels,
    lomax_losses,
    maximum,
    slopes,
)

pytestmark = pytest.mark.filterwarnings("error")

U = levels("Clayton", 1.5, 800, 2, seed=0)
X = lomax_losses(U)[0]
TRUTH = [2, 10, 2, 10, 0.3, 1.5]


def fit(*args, **options):
    return jt.fit(*args, progress=False, **options)


def values_of(fitted):
    return np.array(list(fitted.parameters.values()))


def bounded(survival):
    return lomax_losses(U, survival, zeros=[0, 0.3], limits=[15, np.inf])


@pytest.mark.parametrize("survival", [False, True])
def test_a_joint_fit_with_zeros_and_censoring_against_scipy(survival):
    x, censored = bounded(survival)
    fitted = fit(x, jt.Lomax, jt.Clayton, censored=censored)

    def rows(values):
        return clayton_pair(values, x, censored, survival)

    best = maximum(rows, TRUTH)
    assert fitted.converged and fitted.portfolio.survival == survival
    assert isinstance(fitted.portfolio.marginals[1], jt.ZeroInflated)
    assert values_of(fitted) == pytest.approx(best, rel=1e-5, abs=0)
    assert fitted.log_likelihood == pytest.approx(rows(best).sum(), abs=1e-7)
    assert fitted.covariance == pytest.approx(inverse_curvature(rows, best), rel=1e-3, abs=1e-6)
    assert fitted.aic == pytest.approx(12 - 2 * rows(best).sum(), abs=1e-6)
    assert fitted.bic == pytest.approx(6 * np.log(800) - 2 * rows(best).sum(), abs=1e-6)


def test_two_steps_have_godambes_covariance():
    x, censored = bounded(False)
    fitted = fit(x, jt.Lomax, jt.Clayton, survival=False, censored=censored, joint=False)

    def alone(values):
        a, b = stats.lomax(values[0], scale=values[1]), stats.lomax(values[2], scale=values[3])
        first = np.where(censored[:, 0], a.logsf(x[:, 0]), a.logpdf(x[:, 0]))
        return first + np.log(np.where(x[:, 1] == 0, values[4], (1 - values[4]) * b.pdf(x[:, 1])))

    def equations(values):
        together = slopes(lambda v: clayton_pair(v, x, censored, False), values)
        return np.vstack([slopes(alone, values)[:5], together[5]])

    values = values_of(fitted)
    scores = equations(values)
    assert np.abs(scores.sum(1) / np.sqrt((scores**2).sum(1))).max() < 1e-3
    influences = np.linalg.solve(slopes(lambda v: equations(v).sum(1), values).T, scores)
    expected = np.sqrt((influences**2).sum(1))
    assert list(fitted.std_errors.values()) == pytest.approx(expected, rel=1e-3, abs=0)


def test_ranks_average_their_ties_and_match_the_jackknife():
    x = np.round(X[:300], 1)

    def estimate(x):
        u = stats.rankdata(x, axis=0) / (len(x) + 1)

        def rows(theta):
            powers = np.log((u**-theta).sum(1) - 1) * (2 + 1 / theta)
            return np.log1p(theta) - (1 + theta) * np.log(u).sum(1) - powers

        return maximum(rows, [1.5])[0]

    fitted = fit(x, jt.Empirical, jt.Clayton, survival=False)
    assert fitted.parameters == pytest.approx({"copula.theta": estimate(x)}, rel=1e-6, abs=0)
    assert np.array_equal(fitted.portfolio.marginals[1].values, x[:, 1])
    # The two agree only as the rows grow; leaving out the ranks' part would lose a quarter.
    jackknife = np.std([estimate(np.delete(x, row, 0)) for row in range(300)]) * np.sqrt(299)
    assert fitted.std_errors["copula.theta"] == pytest.approx(jackknife, rel=0.1, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e7])
def test_the_unit_of_money_does_not_matter(unit):
    plain, scaled = (fit(x, jt.Lomax, jt.Clayton, survival=False) for x in (X, X * unit))
    expected = values_of(plain) * [1, unit, 1, unit, 1]
    assert values_of(scaled) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("theta", [40, 0])
def test_a_poor_start_reaches_the_same_fit(theta):
    expected = values_of(fit(X * 1e6, jt.Lomax, jt.Clayton, survival=False))
    found = fit(X * 1e6, [jt.Lomax(50), jt.Lomax(0.1, 1e12)], jt.Clayton(theta), survival=False)
    assert values_of(found) == pytest.approx(expected, rel=1e-5, abs=0)


def test_names_and_the_result():
    frame = pd.DataFrame(X, columns=["fire", "flood"])
    fitted = fit(frame, {"fire": jt.Lomax, "flood": jt.Empirical}, jt.Clayton)
    names = ["fire.alpha", "fire.scale", "copula.theta"]
    assert fitted.portfolio.names == ("fire", "flood") and list(fitted.std_errors) == names
    assert fitted.to_pandas()["value"].to_dict() == fitted.parameters
    assert [row.survival for row in fitted.candidates] == [False, True]
    assert fitted.candidates.to_pandas()["aic"][0] == fitted.aic
    assert "fire.alpha" in repr(fitted) and "fire.alpha" in fitted._repr_html_()
    stored = pickle.loads(pickle.dumps(fitted))
    assert stored.std_errors == fitted.std_errors and stored.candidates == fitted.candidates
    with pytest.raises(AttributeError, match=r"portfolio\.marginals"):
        _ = fitted.marginal
    with pytest.raises(TypeError, match=r"pass its \.portfolio"):
        jt.summary(fitted, 0.995)
    with pytest.raises(TypeError, match=r"not this Fit\.$"):
        jt.plot.allocation(fitted)


def test_the_likelihood_is_the_portfolios_own():
    fitted = fit(X, jt.Lomax, jt.Clayton, survival=True)
    total = float(fitted.portfolio.logpdf(X).sum())
    assert fitted.log_likelihood == pytest.approx(total, abs=1e-8)


def test_other_rows_and_values_compile_nothing(compilations):
    fit(X, jt.Lomax, jt.Clayton)
    compilations.clear()
    x, censored = lomax_losses(levels("Clayton", 0.7, 3000, 2, seed=1), True, 0.2, 30)
    fit(x, jt.Lomax, jt.Clayton, censored=censored, survival=True)
    # Only the fitted zeros' own law may add a program.
    assert len(compilations) <= 1


def test_std_error_of():
    fitted = fit(X, jt.Lomax, jt.Clayton, survival=False)
    alpha, scale, *_, theta = values_of(fitted)
    found = fitted.std_error_of(lambda book: book.copula.theta)
    assert found == pytest.approx(fitted.std_errors["copula.theta"], rel=1e-9, abs=0)
    gradients = np.array(
        [[-scale / (alpha - 1) ** 2, 1 / (alpha - 1), 0, 0, 0], [0, 0, 0, 0, 2 / (theta + 2) ** 2]]
    )
    expected = np.sqrt(np.diag(gradients @ fitted.covariance @ gradients.T))
    calls = []

    def figures(book):
        calls.append(book)
        return [book.marginals[0].mean(), book.copula.tau]

    assert fitted.std_error_of(figures) == pytest.approx(expected, rel=1e-9, abs=0)
    assert len(calls) == 2
    # JAX takes `.item()` as a constant, and says nothing.
    in_part = fitted.std_error_of(lambda book: 0.01 * figures(book)[1] + figures(book)[0].item())
    assert in_part == pytest.approx(expected[0], rel=0.01, abs=0)
    by_differences = fitted.std_error_of(lambda book: np.array(figures(book)))
    assert by_differences == pytest.approx(expected, rel=0.01, abs=0)
    with pytest.raises(TypeError, match=r"must return a number"):
        fitted.std_error_of(lambda book: book)
    with pytest.raises(ValueError, match=r"has no standard error"):
        fitted.std_error_of(lambda book: np.inf)


@pytest.mark.slow
def test_the_std_error_of_a_value_at_risk_is_its_spread_over_samples():
    def capital(book):
        return jt.value_at_risk(book, 0.99, progress=False)

    samples = (lomax_losses(levels("Gumbel", 1.5, 3000, 2, seed))[0] for seed in range(200))
    # One of these 1.2 million losses has a chance of 7e-9, and its fit rightly points it out.
    with pytest.warns(jt.UnreliableEstimateWarning, match="too light a tail") as caught:
        fits = [fit(x, jt.Lomax, jt.Gumbel, survival=False) for x in samples]
    assert len(caught) == 1
    spread = np.std([float(capital(fitted.portfolio)) for fitted in fits], ddof=1)
    stated = np.mean([fitted.std_error_of(capital, progress=False) for fitted in fits[:30]])
    # The spread of 200 values is known to 5 %.
    assert stated == pytest.approx(spread, rel=0.15, abs=0)


@pytest.mark.parametrize("survival", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_retyped_generator_gives_the_familys_fit(survival):
    x, censored = (part[:300] for part in bounded(survival))
    options = {"survival": survival, "censored": censored}
    own, built_in = (fit(x, jt.Lomax, copula, **options) for copula in (OwnClayton(4), jt.Clayton))
    assert isinstance(own.portfolio.copula, OwnClayton)
    assert own.parameters == pytest.approx(built_in.parameters, rel=1e-6, abs=0)
    assert own.std_errors == pytest.approx(built_in.std_errors, rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_users_marginal_and_scipys_give_one_fit():
    choices = LogLogistic(1, 1), stats.fisk
    # The losses have a tail index of 2, and the fitted log-logistic laws one of about 1.3.
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"too heavy a tail"):
        own, scipys = (fit(X, choice, jt.Clayton, survival=False) for choice in choices)
    assert own.log_likelihood == pytest.approx(scipys.log_likelihood, abs=1e-7)
    assert sorted(values_of(own)) == pytest.approx(sorted(values_of(scipys)), rel=1e-6, abs=0)


@pytest.mark.slow
def test_a_generator_with_no_fields_is_held():
    fixed = jt.Generator(lambda t: (1 + t) ** (-1 / 1.5))
    fitted = fit(X, jt.Lomax, fixed, survival=False, joint=False)
    book = jt.Portfolio(fitted.portfolio.marginals, jt.Clayton(1.5))
    assert fitted.portfolio.copula is fixed and len(fitted.parameters) == 4
    assert fitted.log_likelihood == pytest.approx(float(book.logpdf(X).sum()), abs=1e-7)


def test_negative_dependence_is_fitted_where_a_family_has_it():
    u, w = np.random.default_rng(2).uniform(size=(2, 1000))
    v = ((w ** (0.3 / 0.7) - 1) * u**0.3 + 1) ** (1 / 0.3)
    fitted = fit(np.column_stack([u, v]), jt.Empirical, jt.Clayton, survival=False)
    assert abs(fitted.parameters["copula.theta"] + 0.3) < 4 * fitted.std_errors["copula.theta"]


OPPOSED = np.column_stack([X[:, 0], 1 / X[:, 1]])


def test_a_boundary_is_reached_and_reported():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"boundary .* copula.theta = 1"):
        fitted = fit(OPPOSED, jt.Empirical, jt.Gumbel)
    assert fitted.converged and fitted.portfolio.copula.theta == 1
    assert 0 < fitted.std_error_of(lambda book: book.copula.tau) < 0.2
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"depends on an Empirical marginal"):
        fitted.std_error_of(lambda book: book.marginals[0].ppf(0.99))


@pytest.mark.slow
def test_a_users_generator_stops_where_it_is_still_one():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"stopped at a boundary"):
        fitted = fit(OPPOSED, jt.Empirical, OwnGumbel(1.5), survival=False)
    assert not fitted.converged and 1 <= fitted.portfolio.copula.theta < 1.001


def test_pareto_marginals_have_a_copula_density_at_their_least_values():
    fitted = fit(X + 10, jt.Pareto, jt.Clayton, survival=False)
    assert fitted.portfolio.marginals[0].scale == X[:, 0].min() + 10
    assert abs(fitted.parameters["copula.theta"] - 1.5) < 4 * fitted.std_errors["copula.theta"]


@pytest.mark.slow
def test_a_value_beyond_the_copulas_range_is_named():
    x = np.vstack([X, [1e7, 1.0]])
    with pytest.raises(ValueError, match=r"data\[0\] holds 1e\+07 in row 800, which the fitted"):
        fit(x, [jt.Marginal(lambda x: 1 / (1 + x**60)), jt.Lomax], jt.Clayton)


def test_a_boundary_leaves_the_other_errors_as_they_are():
    logs = np.random.default_rng(0).normal(size=(12, 1)) * [1, -1] + np.log(X[:12]) / 10
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"on the boundary"):
        fitted = fit(np.exp(logs), jt.LogNormal, jt.Gumbel)
    expected = np.outer(logs.std(0), [12**-0.5, 24**-0.5]).ravel()
    assert list(fitted.std_errors.values())[:4] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.slow
def test_risks_in_lockstep_are_not_called_independent():
    with pytest.warns(jt.UnreliableEstimateWarning) as caught:
        fitted = fit({"gross": X[:, 0], "ceded": 0.3 * X[:, 0]}, jt.Empirical)
    assert not fitted.converged and fitted.portfolio.copula.tau > 0.99
    assert any("'gross' and 'ceded' move in lockstep" in str(w.message) for w in caught)


@pytest.mark.slow
def test_a_near_tie_goes_to_tail_dependence():
    # Weak dependence in few rows leaves the families hard to tell apart.
    passed_over = 0
    for seed in range(20):
        with warnings.catch_warnings(action="ignore"):
            chosen, *others = fit(levels("Gumbel", 1.3, 100, 2, seed), jt.Empirical).candidates
        best = min((row for row in others if row.converged), key=lambda row: row.aic)
        assert chosen.aic < best.aic + 2
        if chosen.aic > best.aic + 1e-5:
            passed_over += 1
            joining = {("Gumbel", False), ("Joe", False), ("Clayton", True)}
            assert (chosen.family, chosen.survival) in joining and "tail dependence" in chosen.note
            assert (best.family, best.survival) not in joining and best.family != "Independence"
    assert passed_over


@pytest.mark.slow
def test_zeros_need_a_family_that_starts_at_zero():
    with pytest.raises(ValueError, match=r"data\[1\] has zeros .* also goes below 0"):
        fit(bounded(False)[0], [jt.Lomax, stats.logistic], jt.Clayton)


def test_many_tied_ranks_are_warned_of():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"data\[1\] is 0 in \d+% of its rows"):
        fit(bounded(False)[0], jt.Empirical, jt.Clayton)


@pytest.mark.slow
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    "copula", [jt.Clayton(2), jt.Gumbel(2), jt.Joe(2.5), jt.Frank(6)], ids=repr
)
def test_everything_is_chosen(copula, survival):
    risks = [jt.LogNormal(1, 1), jt.ZeroInflated(jt.Frechet(2, 1e6), 0.2), jt.Weibull(0.7, 5)]
    fitted = fit(jt.sample(jt.Portfolio(risks, copula, survival), 3000, key=0))
    book = fitted.portfolio
    assert (type(book.copula), book.survival) == (type(copula), survival)
    assert isinstance(book.marginals[0], jt.LogNormal) and len(fitted.candidates) == 11 + 3 * 9
    assert abs(book.copula.theta - copula.theta) < 4 * fitted.std_errors["copula.theta"]
    aics = [row.aic for row in fitted.candidates[:11] if row.converged]
    assert aics == sorted(aics) and aics[0] == fitted.aic


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Clayton", "Gumbel"])
def test_a_hundred_columns(family):
    u = levels(family, 2.0, 1000, 100, seed=3)
    fitted = fit(u, jt.Empirical, getattr(jt, family))
    assert not fitted.portfolio.survival
    assert abs(fitted.parameters["copula.theta"] - 2) < 4 * fitted.std_errors["copula.theta"]


@pytest.mark.slow
def test_thirty_columns_that_are_mostly_zeros():
    x = lomax_losses(levels("Gumbel", 1.5, 600, 30, seed=4), survival=True, zeros=0.6)[0]
    fitted = fit(x, jt.Lomax, jt.Gumbel, survival=True, joint=False)
    assert abs(fitted.parameters["copula.theta"] - 1.5) < 4 * fitted.std_errors["copula.theta"]
    with pytest.raises(ValueError, match=r"each of them doubles the work"):
        fit(x, jt.Lomax, OwnGumbel(1.5), survival=True)
