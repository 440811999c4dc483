"""Every verb on one risk, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near

LAW = stats.lomax(2.5, scale=2)
S = np.array([-1.0, 0.0, 3.0, 1e30])
FORMS = [jt.Lomax(2.5, 2), LAW, jt.Portfolio({"fire": LAW}, jt.Gumbel(2))]


def stop_loss(s):
    return np.maximum(-s, 0) + LAW.sf(s) * (2 + np.maximum(s, 0)) / 1.5


def test_the_shortfall_of_a_compound_sum():
    estimate = jt.expected_shortfall(jt.Compound(stats.poisson(10), jt.Gamma(2, 1)), 0.99)
    assert estimate.reliable and estimate.relative_error < 1e-6
    assert_near(estimate, 44.580948)


@pytest.mark.parametrize("options", [{}, {"key": 1}, {"method": jt.Convolution(), "rtol": 1e-8}])
@pytest.mark.parametrize("risk", FORMS)
def test_the_five_verbs(risk, options):
    levels = np.array([0.1, 0.995])
    quantiles = LAW.ppf(levels)
    shortfalls = quantiles + stop_loss(quantiles) / (1 - levels)
    for verb, at, truth in [
        (jt.tail_probability, S, LAW.sf(S)),
        (jt.stop_loss, S, stop_loss(S)),
        (jt.value_at_risk, levels, quantiles),
        (jt.expected_shortfall, levels, shortfalls),
        (jt.allocate, levels, shortfalls[:, None]),
    ]:
        estimate = verb(risk, at, **options)
        assert estimate.shape == truth.shape and estimate.reliable.all()
        np.testing.assert_allclose(estimate.value, truth, rtol=1e-9, atol=0)


def test_an_atom_at_the_level_is_shared_out():
    data = jt.Empirical([0, 1, 1, 5])
    assert jt.value_at_risk(data, [0.25, 0.5, 0.75, 0.8]).value.tolist() == [0, 1, 1, 5]
    levels = np.arange(1, 20) / 1000
    assert jt.value_at_risk(jt.Empirical(np.arange(1000)), levels).value.tolist() == [*range(19)]
    assert_near(jt.expected_shortfall(data, [0.5, 0.9]), np.array([3.0, 5.0]))
    assert jt.tail_probability(data, [1, 5, np.inf]).value.tolist() == [0.25, 0, 0]


def test_the_other_verbs():
    risk, truth = FORMS[0], LAW.sf(3)
    bounds = jt.tail_bounds(risk, 3, rtol=1e-3)
    assert truth * (1 - 1e-7) < bounds.lower <= truth <= bounds.upper < truth * (1 + 1e-7)
    assert float(jt.max_tail_probability(risk, 3)) == pytest.approx(truth, rel=1e-12, abs=0)
    assert float(jt.tail_asymptote(risk, 3)) == pytest.approx(truth, rel=1e-12, abs=0)
    assert float(jt.aggregate(FORMS[2]).sf(3)) == pytest.approx(truth, rel=1e-12, abs=0)
    assert float(FORMS[2].logpdf([3])) == pytest.approx(LAW.logpdf(3), rel=1e-12, abs=0)
    table = jt.summary(FORMS[2], 0.99).to_pandas()
    assert table["value_at_risk"].to_dict() == pytest.approx(
        {"fire": LAW.ppf(0.99), "total": LAW.ppf(0.99)}, rel=1e-9, abs=0
    )
    assert len(jt.plot.allocation(jt.allocate(risk, 0.99)).patches) == 1
    assert jt.plot.tail_curve(S[2:], jt.tail_probability(risk, S[2:])).get_yscale() == "log"


def test_samples():
    rows = jt.sample(LAW, 10_000, key=1)
    assert rows.shape == (10_000, 1)
    assert stats.kstest(rows[:, 0], LAW.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_conditional_samples():
    rows = jt.sample_conditional(LAW, 10_000, 0, 1e6, np.inf, key=1)
    assert stats.kstest(rows[:, 0], lambda x: 1 - LAW.sf(x) / LAW.sf(1e6)).pvalue > 1e-3


@pytest.mark.parametrize("verb", [jt.value_at_risk, jt.expected_shortfall])
def test_a_gradient_needs_no_draws(verb):
    def measure(scale):
        return verb(jt.Lomax(2.5, scale), 0.99).value

    assert float(jax.jit(jax.grad(measure))(2.0)) == pytest.approx(
        measure(2.0) / 2, rel=1e-8, abs=0
    )


def test_refusals():
    assert jt.expected_shortfall(jt.Lomax(0.9), 0.99).value == np.inf
    with pytest.raises(ValueError, match=r"s = 1e\+200 is below 1e-250"):
        jt.tail_probability(LAW, 1e200)
    with pytest.raises(ValueError, match=r"one risk.* nothing to tune"):
        jt.autotune(LAW, 10, jt.NR4())
    with pytest.raises(TypeError, match=r"portfolio is the family scipy.stats.lomax"):
        jt.value_at_risk(stats.lomax, 0.99)
    with pytest.raises(TypeError, match=r"pass its \.marginal"):
        jt.value_at_risk(jt.fit_marginal(LAW.rvs(50, random_state=0), jt.Lomax), 0.99)
