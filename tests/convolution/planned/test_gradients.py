"""`jax.grad` of a verb with no options, against closed forms and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxtail as jt
from tests.cases import scaled_book, slow_unless
from tests.convolution.planned.books import LAYER, LOMAX, MIXED, assert_gradient, on_host, three

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")
slow = pytest.mark.slow
SCALES = np.array([1.0, 2.0, 4.0])


def capital(book):
    return jt.value_at_risk(book, 0.995).value


def test_the_derivatives_of_a_value_at_risk(compilations):
    value, slopes = jax.value_and_grad(capital)(three())
    lomax, lognormal, gamma = slopes.marginals
    assert value == capital(three()) == pytest.approx(158.85336, abs=1e-3)
    found = [10 * lomax.scale, lognormal.mu, 4 * gamma.scale, 1.5 * slopes.copula.theta]
    np.testing.assert_allclose(found, [66.954, 58.971, 32.929, 49.147], rtol=1e-4, atol=0)
    compilations.clear()
    jax.grad(capital)(three(1.52))
    assert not compilations


def test_forward_mode_agrees_and_a_second_derivative_is_refused():
    _, slope = jax.jvp(capital, (three(),), (jax.tree.map(np.ones_like, three()),))
    assert slope == pytest.approx(
        np.sum(jax.tree.leaves(jax.grad(capital)(three()))), rel=1e-9, abs=0
    )
    with pytest.raises(TypeError, match="no second derivative"):
        jax.hessian(lambda theta: capital(three(theta)))(1.5)


def lomax_sum(power, alpha, scales, s):
    """P(S > s), or with a power of 1 E[(S - s)+], for the multivariate Lomax law."""
    gaps = scales[:, None] - scales[None] + np.diag(scales)
    terms = (1 + s / scales) ** (power - alpha) * (scales / (alpha - 1)) ** power
    return (np.prod(scales[:, None] / gaps, 1) * terms).sum()


def by_complex_step(function, x):
    return np.array([function(x + step).imag / 1e-30 for step in 1e-30j * np.eye(len(x))])


@slow
@pytest.mark.parametrize("s", [3.0, 1e3, 1e30])
@pytest.mark.parametrize(("power", "verb"), [(0, jt.tail_probability), (1, jt.stop_loss)])
def test_closed_forms_at_thresholds(power, verb, s):
    x = np.array([2.5, *SCALES, s])
    found = jax.grad(lambda x: verb(scaled_book(x[0], x[1:4]), x[4]).value)(x) * x
    true = by_complex_step(lambda x: lomax_sum(power, x[0], x[1:4], x[4]), x) * x
    np.testing.assert_allclose(found, true, rtol=1e-3, atol=0)


@slow
def test_closed_forms_at_levels():
    levels, x = np.array([0.5, 0.99, 1 - 1e-6]), np.array([2.5, *SCALES])
    found = jax.jacrev(
        lambda x, levels: jt.expected_shortfall(scaled_book(x[0], x[1:]), levels).value, (0, 1)
    )(x, levels)
    for level, by_parameter, by_level in zip(levels, found[0], np.diag(found[1]), strict=True):
        s = optimize.brentq(
            lambda s, level=level: lomax_sum(0, 2.5, SCALES, s) - (1 - level), 0.1, 1e5
        )
        true = by_complex_step(lambda x, s=s: lomax_sum(1, x[0], x[1:], s), x) / (1 - level)
        np.testing.assert_allclose(by_parameter, true, rtol=1e-3, atol=0)
        assert by_level == pytest.approx(
            lomax_sum(1, 2.5, SCALES, s) / (1 - level) ** 2, rel=1e-3, abs=0
        )


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        slow_unless(False, "layers", jt.expected_shortfall),
        slow_unless(False, "all on atoms", jt.value_at_risk),
        slow_unless(False, "all on atoms", jt.allocate),
        slow_unless(False, "wrappers", jt.stop_loss),
        slow_unless(False, "counts", jt.value_at_risk),
        slow_unless(False, "compounds", jt.tail_probability),
        slow_unless(False, "compounds", jt.allocate),
        slow_unless(False, "many claims, some negative", jt.expected_shortfall),
        slow_unless(False, "shared events", jt.expected_shortfall),
        slow_unless(False, "groups within groups", jt.value_at_risk),
    ],
)
def test_mixed_books(name, verb):
    book = MIXED[name]()
    at_levels = verb not in (jt.tail_probability, jt.stop_loss)
    assert_gradient(verb, book, 0.995 if at_levels else 1.01 * jt.value_at_risk(book, 0.99).value)


@slow
@settings(max_examples=6, phases=[Phase.generate])
@given(
    factors=st.lists(st.floats(0.7, 1.5), min_size=8, max_size=8),
    copula=st.sampled_from([jt.Gumbel(1.4), jt.Clayton(1.0), jt.Frank(4.0)]),
    survival=st.booleans(),
    verb=st.sampled_from([jt.value_at_risk, jt.expected_shortfall]),
    level=st.sampled_from([0.95, 0.995]),
)
def test_any_book_of_a_layer_a_compound_and_a_group(factors, copula, survival, verb, level):
    a, b, c, d, e, f, g, h = factors
    risks = [
        jt.Layer(jt.Lomax(1.6 * a, 10), 4 * b, 80 * c),
        jt.Compound(jt.Poisson(3 * d), jt.Layer(jt.LogNormal(1.5, e), limit=40 * f)),
        jt.Portfolio([jt.Lomax(3, 15 * g), jt.Weibull(0.8, 6)], jt.Frank(3 * h)),
    ]
    assert_gradient(verb, jt.Portfolio(risks, copula, survival), level)


@slow
@pytest.mark.parametrize(
    ("verb", "count", "limit"),
    [(jt.expected_shortfall, 100, 1e4), (jt.value_at_risk, 5, 20.0), (jt.allocate, 5, 20.0)],
)
def test_a_risk_that_is_repeated(verb, count, limit):
    def figure(x, call=verb):
        risks = [jt.Layer(jt.Lomax(x[0], 10), x[1], limit * x[2])] * count + [LAYER]
        return call(jt.Portfolio(risks, jt.Gumbel(x[3])), 0.95).value.ravel()[0]

    x, exactly = np.array([2.5, 3.0, 1.0, 1.3]), functools.partial(on_host, verb)
    true = [(figure(x + h, exactly) - figure(x - h, exactly)) / 6e-3 for h in np.diag(3e-3 * x)]
    found = jax.grad(figure)(x) * x
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-3 * np.abs(true).max())


@slow
def test_the_allocation_of_a_value_at_risk():
    assert_gradient(jt.allocate, three(), 0.995, measure="value_at_risk", over_mean=True)


@slow
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    ("family", "theta"),
    [(jt.Gumbel, 1.0), (jt.Joe, 1.0), (jt.Clayton, 0.0), (jt.Frank, 0.0), (jt.AMH, 0.0)],
)
def test_at_independence_the_derivative_is_one_sided(family, theta, survival):
    def tail(theta, verb=jt.tail_probability):
        return verb(jt.Portfolio([LOMAX, jt.Weibull(0.8, 9)], family(theta), survival), 90.0).value

    first, second, third = (
        tail(theta + h, functools.partial(on_host, jt.tail_probability)) for h in (0, 0.01, 0.02)
    )
    assert jax.grad(tail)(theta) == pytest.approx(
        (4 * second - 3 * first - third) / 0.02, rel=2e-3, abs=0
    )


@slow
def test_a_factor_of_0_has_the_risks_mean_in_the_tail_as_its_derivative():
    def shortfall(weights):
        risks = [w * risk for w, risk in zip(weights, [jt.Gamma(2, 3), LOMAX], strict=True)]
        return jt.expected_shortfall(jt.Portfolio(risks, jt.Independence()), 0.99).value

    true = [6.0, stats.lomax(2.5, scale=10).isf(0.01) * 5 / 3 + 20 / 3]
    np.testing.assert_allclose(jax.grad(shortfall)(np.array([0.0, 1.0])), true, rtol=1e-3, atol=0)


@slow
def test_a_value_at_risk_on_an_atom_moves_with_the_limits():
    def capitals(limits):
        book = jt.Portfolio([jt.Layer(LOMAX, 9, limit) for limit in limits], jt.Gumbel(2))
        return jt.value_at_risk(book, np.array([0.5, 0.995])).value

    np.testing.assert_allclose(
        jax.jacrev(capitals)(np.array([10.0, 15.0])), [[0, 0], [1, 1]], rtol=0, atol=1e-9
    )


@slow
def test_outside_the_support():
    def stop_losses(x):
        book = jt.Portfolio([jt.Pareto(3, x[0]), jt.Gamma(2, x[1])], jt.Frank(2))
        return jt.stop_loss(book, x[2]).value

    np.testing.assert_allclose(
        jax.grad(stop_losses)(np.array([4.0, 3.0, 1.0])), [1.5, 2, -1], rtol=1e-4, atol=0
    )


def poisson_gamma_tail(mean, scale, x):
    counts = np.arange(1.0, 80)
    return jax.scipy.stats.poisson.pmf(counts, mean) @ jax.scipy.special.gammaincc(
        2 * counts, jnp.full(79, x / scale)
    )


@slow
@pytest.mark.parametrize(
    "tail", [lambda risk, x: jt.tail_probability(risk, x).value, jt.Compound.sf]
)
def test_a_compound_sum_on_its_own(tail):
    found = jax.grad(lambda x: tail(jt.Compound(jt.Poisson(x[0]), jt.Gamma(2, x[1])), x[2]))
    x = np.array([3.0, 5.0, 110.0])
    np.testing.assert_allclose(
        found(x), jax.grad(lambda x: poisson_gamma_tail(*x))(x), rtol=1e-3, atol=0
    )


@slow
def test_the_quantile_of_a_compound_sum_moves_with_its_scale():
    def quantile(scale):
        return jt.Compound(jt.Poisson(3), jt.Lomax(2.5, scale)).ppf(0.99)

    assert jax.grad(quantile)(2.0) == pytest.approx(float(quantile(2.0)) / 2, rel=1e-3, abs=0)


@slow
def test_a_derivative_on_an_atom_that_is_smoothed_warns():
    def tail(mean):
        return jt.Compound(jt.Poisson(mean), jt.Empirical([1.0, 2.0, 5.0])).sf(7.0)

    with pytest.warns(jt.UnreliableEstimateWarning, match="atoms are smoothed"):
        jax.grad(tail)(2.0)


@slow
def test_where_the_lattice_does_not_apply_it_simulates():
    def shortfall(x, **options):
        risks = [jt.Compound(jt.Poisson(x[0]), jt.Lomax(3, x[1])), LOMAX]
        return jt.expected_shortfall(jt.Portfolio(risks, jt.Frank(-x[2])), 0.99, **options).value

    x = np.array([3.0, 5.0, 2.0])
    value, found = jax.value_and_grad(shortfall)(x)
    true = [
        (shortfall(x + step, num_samples=2**17) - shortfall(x - step, num_samples=2**17)) / 0.06
        for step in np.diag(0.03 * x)
    ]
    assert value == shortfall(x)
    # A simulated derivative has no error bar, and a wrong one misses a whole term.
    np.testing.assert_allclose(found * x, true, rtol=0, atol=0.01 * max(true))


@slow
def test_a_sum_refuses_a_mixed_second_derivative():
    def tail(mean, x):
        return jt.Compound(jt.Poisson(mean), jt.Lomax(3)).sf(x)

    with pytest.raises(TypeError, match="no second derivative"):
        jax.grad(jax.grad(tail, 1), 0)(2.0, 3.0)
