import warnings

import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import special, stats

import jaxtail as jt
from tests.fitting.losses import LogLogistic, inverse_curvature, maximum

pytestmark = pytest.mark.filterwarnings("error")

FAMILIES = {
    jt.Lomax: (lambda a, s: stats.lomax(a, scale=s), [1.5, 2e6]),
    jt.LogNormal: (lambda m, s: stats.lognorm(s, scale=np.exp(m)), [9, 1.5]),
    jt.Weibull: (lambda k, s: stats.weibull_min(k, scale=s), [0.6, 1e-3]),
    jt.Gamma: (lambda k, s: stats.gamma(k, scale=s), [2.5, 40]),
    jt.InverseGamma: (lambda k, s: stats.invgamma(k, scale=s), [2.5, 40]),
    jt.Frechet: (lambda a, s: stats.invweibull(a, scale=s), [1.8, 5]),
    jt.Burr: (lambda c, k, s: stats.burr12(c, k, scale=s), [2, 0.8, 300]),
    jt.GeneralizedPareto: (lambda xi, s: stats.genpareto(xi, scale=s), [0.4, 7]),
}


def draws(law, rows=2000, seed=0):
    return law.rvs(rows, random_state=np.random.default_rng(seed))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_censored_and_truncated_losses_against_scipy(family):
    law_of, truth = FAMILIES[family]
    low, high = law_of(*truth).ppf([0.1, 0.95])
    x = draws(law_of(*truth))
    x, censored = np.minimum(x, high)[x > low], x[x > low] > high

    def rows(values):
        law = law_of(*values)
        return np.where(censored, law.logsf(x), law.logpdf(x)) - law.logsf(low)

    fitted, best = (
        jt.fit_marginal(x, family, censored=censored, truncated_below=low),
        maximum(rows, truth),
    )
    errors = np.sqrt(np.diag(inverse_curvature(rows, best)))
    assert fitted.converged and type(fitted.marginal) is family
    assert np.abs((list(fitted.parameters.values()) - best) / errors).max() < 1e-3
    assert fitted.log_likelihood == pytest.approx(rows(best).sum(), abs=1e-6)
    assert list(fitted.std_errors.values()) == pytest.approx(errors, rel=2e-3, abs=0)


@hypothesis.given(st.floats(-25, 25), st.floats(1e-3, 5), st.integers(0, 40), st.integers(0, 999))
def test_a_lognormal_with_zeros_has_its_closed_form(mu, sigma, zeros, seed):
    logs = draws(stats.norm(mu, sigma), 60, seed)
    fitted = jt.fit_marginal(np.append(np.exp(logs), np.zeros(zeros)), jt.LogNormal)
    share = zeros / (60 + zeros)
    expected = {"mu": logs.mean(), "sigma": logs.std(), "zero_probability": share}
    errors = [
        logs.std() / 60**0.5,
        logs.std() / 120**0.5,
        (share * (1 - share) / (60 + zeros)) ** 0.5,
    ]
    for (name, value), error in zip(fitted.parameters.items(), errors, strict=False):
        assert value == pytest.approx(expected[name], abs=1e-4 * error)
        assert fitted.std_errors[name] == pytest.approx(error, rel=1e-3, abs=0)
    assert isinstance(fitted.marginal, jt.ZeroInflated) == bool(zeros)


def test_pareto_is_hills_estimate():
    x = draws(stats.pareto(1.7, scale=5))
    for threshold, scale, count in (None, x.min(), 2), (5, 5, 1), (4.5, x.min(), 2):
        fitted = jt.fit_marginal(x, jt.Pareto, truncated_below=threshold)
        assert fitted.marginal.scale == scale
        assert fitted.marginal.alpha == pytest.approx(1 / np.log(x / scale).mean(), abs=1e-7)
        assert fitted.aic == pytest.approx(2 * count - 2 * fitted.log_likelihood, abs=1e-9)


def test_each_row_may_have_its_own_threshold():
    x = draws(stats.lomax(2, scale=10))
    thresholds = np.resize([0.0, 2.0, 5.0], len(x))
    x, thresholds = x[x > thresholds], thresholds[x > thresholds]

    def rows(values):
        law = stats.lomax(values[0], scale=values[1])
        return law.logpdf(x) - law.logsf(thresholds)

    found = jt.fit_marginal(x, jt.Lomax, truncated_below=thresholds).parameters
    assert list(found.values()) == pytest.approx(maximum(rows, [2, 10]), rel=1e-5, abs=0)


def test_peaks_over_a_threshold_keep_the_instances_loc():
    x = draws(stats.genpareto(0.4, 10, 7))
    risk = jt.fit_marginal(x, jt.GeneralizedPareto(-0.1, 1, loc=10)).marginal
    best = maximum(lambda v: stats.genpareto(v[0], 10, v[1]).logpdf(x), [0.4, 7])
    assert [risk.xi, risk.scale, risk.loc] == pytest.approx([*best, 10], rel=1e-5, abs=0)


@pytest.mark.parametrize("family", [jt.LogNormal, jt.Burr, jt.InverseGamma, jt.Lomax])
def test_the_family_is_chosen_by_aic(family):
    law_of, truth = FAMILIES[family]
    fitted = jt.fit_marginal(draws(law_of(*truth), 2000))
    own = next(row for row in fitted.candidates if row.family == family.__name__)
    aics = [round(row.aic, 4) for row in fitted.candidates if row.converged]
    assert len(fitted.candidates) == 9 and aics == sorted(aics)
    # A wider family may win by chance, but only narrowly.
    assert fitted.aic == fitted.candidates[0].aic and 0 <= own.aic - fitted.aic < 6


def test_lomax_on_a_light_tail_is_a_ridge():
    x = draws(stats.weibull_min(2.0))
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"flat ridge.* alpha = .* scale = "):
        fitted = jt.fit_marginal(x, jt.Lomax)
    assert not fitted.converged and "NOT CONVERGED" in repr(fitted)
    assert fitted.log_likelihood == pytest.approx(-len(x) * (1 + np.log(x.mean())), abs=1e-3)
    lomax = next(row for row in jt.fit_marginal(x).candidates if row.family == "Lomax")
    assert not lomax.converged and "ridge" in lomax.note


def test_a_likelihood_with_no_top_is_not_called_converged():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"boundary"):
        fitted = jt.fit_marginal(draws(stats.beta(1, 0.5)), jt.GeneralizedPareto)
    assert not fitted.converged


@pytest.mark.parametrize("scale", [pytest.param(1e-6, marks=pytest.mark.slow), 3e7])
def test_a_users_subclass_from_a_far_start(scale):
    x = draws(stats.fisk(1.7, scale=scale), 500)
    best = maximum(lambda v: stats.fisk(v[0], scale=v[1]).logpdf(x), [1.7, scale])
    risk = jt.fit_marginal(x, LogLogistic(1, 1)).marginal
    assert isinstance(risk, LogLogistic)
    assert [risk.shape, risk.scale] == pytest.approx(best, rel=1e-5, abs=0)


@pytest.mark.parametrize(("loc", "scale"), [(-3, 2), (0, 1e6), (1e7, 1)])
def test_a_scipy_family_on_the_whole_line(loc, scale):
    x = draws(stats.norm(), 400)
    fitted = jt.fit_marginal(loc + scale * (x - x.mean()) / x.std(), stats.norm)
    assert fitted.parameters == pytest.approx({"loc": loc, "scale": scale}, abs=1e-6 * scale)
    assert fitted.std_errors["loc"] == pytest.approx(scale / 20, rel=1e-3, abs=0)
    assert float(fitted.marginal.ppf(0.5)) == pytest.approx(loc, abs=1e-6 * scale)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0.0, -5.0])
def test_a_users_field_may_be_zero_or_change_its_sign(mu):
    class LogisticLogs(jt.AbstractMarginal):
        mu: float
        shape: float

        def sf(self, x):
            return 1 / (1 + (x * jnp.exp(-self.mu)) ** self.shape)

    logs = draws(stats.logistic(), 100)
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"no mean: its tail index is 0\.88"):
        fitted = jt.fit_marginal(np.exp(mu + np.append(logs, -logs)), LogisticLogs(1e-3, 1.0))
    assert fitted.converged and fitted.parameters["mu"] == pytest.approx(mu, abs=1e-6)


@pytest.mark.parametrize("level", [30, 300, 1000])
def test_the_errors_hold_where_two_parameters_are_almost_one(level):
    fitted = jt.fit_marginal(draws(stats.norm(level), 500), jt.Gamma)
    shape = fitted.parameters["shape"]
    expected = (500 * (special.polygamma(1, shape) - 1 / shape)) ** -0.5
    assert fitted.std_errors["shape"] == pytest.approx(expected, rel=0.01, abs=0)


def test_coarse_rounding_does_not_hand_the_choice_to_pareto():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"are their least, 10, .* rounding"):
        fitted = jt.fit_marginal(np.round(draws(stats.lomax(2.5, scale=100), 500), -1))
    assert fitted.candidates[-1].family == "Pareto" and "rounding" in fitted.candidates[-1].note


@pytest.mark.slow
def test_a_law_that_ends_must_win_clearly_and_then_warns():
    # Lomax may be the best with no end, and on exponential data it is close to its ridge.
    warnings.filterwarnings("ignore", "The data barely determine alpha")
    fits = [jt.fit_marginal(draws(stats.expon(), 200, seed)) for seed in range(6)]
    assert all(fitted.marginal.ppf(1.0) == np.inf for fitted in fits)
    assert any("having no end" in fitted.candidates[0].note for fitted in fits)
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"ends at 3\.\d+, so that no larger"):
        jt.fit_marginal(draws(stats.genpareto(-0.3)))


def test_a_forgotten_limit_is_pointed_out():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"largest, 5, as at .* censored="):
        jt.fit_marginal(np.minimum(draws(stats.lomax(1.5)), 5), jt.Weibull)


@pytest.mark.slow
def test_a_field_against_a_wall_does_not_hold_the_others_back():
    class Power(jt.AbstractMarginal):
        alpha: float
        start: float

        def sf(self, x):
            return jnp.minimum(1.0, (x / self.start) ** -self.alpha)

    x = draws(stats.pareto(2, scale=100), 500)
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"boundary"):
        found = jt.fit_marginal(x, Power(1.0, 90.0)).parameters
    hill = 1 / np.log(x / x.min()).mean()
    assert found == pytest.approx({"alpha": hill, "start": x.min()}, rel=3e-3, abs=0)


def test_subclasses_that_a_fit_would_betray_are_refused():
    class Exponential(jt.Weibull):
        def __init__(self, scale):
            super().__init__(1.0, scale)

    class WithIndex(LogLogistic):
        tail_index: float = 2.0

    x = draws(stats.expon(), 50)
    with pytest.raises(TypeError, match=r"Exponential, a Weibull with other arguments"):
        jt.fit_marginal(x, Exponential(2.0))
    with pytest.raises(TypeError, match=r"the field tail_index, which its sf does not use"):
        jt.fit_marginal(x, WithIndex(2.0, 1.0))


def test_a_far_better_family_is_not_passed_over_in_silence():
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"GeneralizedPareto has an AIC lower"):
        assert jt.fit_marginal(draws(stats.uniform(), 300)).converged


PEAKS = 50 + stats.genpareto.ppf((np.arange(200) + 0.5) / 200, 0.7, scale=10)


@pytest.mark.parametrize(
    "family", [None, jt.GeneralizedPareto, stats.genpareto], ids=["chosen", "named", "scipy"]
)
def test_a_generalized_pareto_law_may_start_at_the_threshold(family):
    fitted = jt.fit_marginal(PEAKS, family, truncated_below=50)
    usual = stats.genpareto(*stats.genpareto.fit(PEAKS, floc=50))
    assert fitted.converged and fitted.marginal.cdf(50.0) == 0
    assert fitted.aic == pytest.approx(4 - 2 * usual.logpdf(PEAKS).sum(), abs=1e-5)
    quantile = float(jt.Truncated(fitted.marginal, lower=50).ppf(0.99))
    assert quantile == pytest.approx(387.80, abs=0.005)


@pytest.mark.parametrize("shift", [0, -55])
def test_it_starts_at_the_least_of_the_rows_thresholds(shift):
    thresholds = np.resize([50.0, 60.0], 200) + shift
    x, thresholds = (part[PEAKS + shift > thresholds] for part in (PEAKS + shift, thresholds))
    x, censored = np.minimum(x, 200), x > 200

    def rows(values):
        law = stats.genpareto(values[0], 50 + shift, values[1])
        return np.where(censored, law.logsf(x), law.logpdf(x)) - law.logsf(thresholds)

    risk = jt.fit_marginal(x, censored=censored, truncated_below=thresholds).marginal
    best = [*maximum(rows, [0.7, 10]), 50 + shift]
    assert [risk.xi, risk.scale, risk.loc] == pytest.approx(best, rel=1e-5, abs=0)


@pytest.mark.parametrize("threshold", [None, 40])
def test_a_forgotten_threshold_is_pointed_out(threshold):
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"starts abruptly at 50\.02"):
        jt.fit_marginal(PEAKS, truncated_below=threshold)


@pytest.mark.parametrize("family", [jt.Lomax, jt.GeneralizedPareto(0.5)], ids=["Lomax", "loc"])
def test_a_law_held_at_zero_runs_to_its_boundary_and_says_so(family):
    with pytest.warns(jt.UnreliableEstimateWarning, match=r"no maximum.* start at the threshold"):
        assert not jt.fit_marginal(PEAKS, family, truncated_below=50).converged
