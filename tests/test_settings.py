"""JAX's own settings. The whole suite runs with strict promotion of ranks and dtypes."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import jaxtail as jt
from jaxtail.numerics.compiling import submit
from jaxtail.simulation.driver import workers
from tests.cases import METHODS, assert_near, five
from tests.copulas.reference import assert_close
from tests.fitting.losses import levels, lomax_losses

slow = pytest.mark.slow
TOTAL = stats.betaprime(5, 2.5)


def test_the_suite_is_strict():
    with pytest.raises(ValueError, match="jax_numpy_rank_promotion='raise'"):
        jnp.ones(2) + jnp.ones((2, 2))
    with pytest.raises(ValueError, match="jax_numpy_dtype_promotion=strict"):
        jnp.ones(2) + jnp.arange(2)


def test_a_thread_takes_the_callers_settings():
    def settings():
        names = "debug_nans", "numpy_rank_promotion", "numpy_dtype_promotion", "disable_jit"
        return [getattr(jax.config, f"jax_{name}") for name in names]

    with ThreadPoolExecutor(1) as pool:
        usual = submit(pool, settings).result()
        with (
            jax.debug_nans(True),
            jax.numpy_rank_promotion("warn"),
            jax.numpy_dtype_promotion("standard"),
            jax.disable_jit(),
        ):
            assert submit(pool, settings).result() == settings() != usual
        assert submit(pool, settings).result() == usual


def test_a_method_is_traced_once_and_under_the_callers_settings(monkeypatch):
    traces = []

    class Broadcasts(jt.AbstractMethod):
        def draw(self, problem, state, points):
            traces.append(threading.current_thread())
            return (points.uniforms(2) * jnp.ones(points.size))[0]

    monkeypatch.setattr(workers, "cores", lambda: 2)
    with jax.numpy_rank_promotion("allow"):
        estimate = jt.tail_probability(five(jt.Clayton(2)), 5, method=Broadcasts(), num_samples=1e6)
    assert_near(estimate, 0.5)
    assert len(traces) == 1 and traces[0] is not threading.current_thread()


@pytest.fixture
def debug_nans():
    with jax.debug_nans(True):
        yield


def lomax(x):
    return (1 + x) ** -2.5


@pytest.mark.usefixtures("debug_nans")
class TestUnderDebugNans:
    def test_marginals(self):
        for risk in (
            jt.Lomax(2.5),
            jt.Marginal(lomax),
            pickle.loads(pickle.dumps(jt.Marginal(lomax))),
        ):
            x = np.array([-1, 0, 3, np.inf])
            assert_close([risk.sf(x), risk.cdf(x)], [[1, 1, 2**-5, 0], [0, 0, 1 - 2**-5, 1]])
            assert_close(
                [risk.isf([1, 2**-5, 0]), risk.ppf([0, 1 - 2**-5, 1])], [[0, 3, np.inf]] * 2
            )

    def test_generators(self):
        for generator in jt.Clayton(0.4), copy.deepcopy(jt.Generator(lomax)):
            assert_close(generator.tau, 1 / 6)
            assert_close(generator.cdf([[1, 0.3], [0, 0.5]]), [0.3, 0])
            assert_close(generator.radial_sf([0, 2], 5), TOTAL.sf([0, 2]))

    @pytest.mark.parametrize("is_custom", [False, pytest.param(True, marks=slow)])
    def test_verbs(self, is_custom, route):
        book = five(jt.Clayton(0.4), True)
        if is_custom:
            book = jt.Portfolio([jt.Marginal(lomax)] * 5, jt.Generator(lomax), True)
        assert_near(jt.tail_probability(book, [0, 20], **route), TOTAL.sf([0, 20]))
        assert_near(jt.value_at_risk(book, 0.99, **route), TOTAL.ppf(0.99))
        shortfall = TOTAL.expect(lb=TOTAL.ppf(0.99), conditional=True)
        assert_near(jt.expected_shortfall(book, 0.99, **route), shortfall)
        assert_near(jt.stop_loss(book, 0, **route), TOTAL.mean())

    @slow
    @pytest.mark.parametrize("survival", [False, True])
    @pytest.mark.parametrize(
        "copula",
        [jt.Clayton(-0.3), jt.Gumbel(2), jt.Frank(3), jt.Joe(2), jt.AMH(0.5), jt.Independence()],
        ids=repr,
    )
    def test_every_family_with_mixed_risks(self, copula, survival):
        plain = jt.Marginal(lambda x: special.gammaincc(2.0, x))
        book = jt.Portfolio([jt.Pareto(2.5), jt.LogNormal(0, 1), plain], copula, survival)
        bounds, estimate = jt.tail_bounds(book, 12, m=4), jt.tail_probability(book, 12)
        assert jt.max_tail_probability(book, 12) < bounds.lower < estimate.value < bounds.upper
        assert_near(estimate, (np.asarray(jt.sample(book, 1e6)).sum(1) > 12).mean(), slack=0.02)

    @slow
    def test_a_fit(self):
        x = lomax_losses(levels("Clayton", 2, 300, 2, seed=0), zeros=[0, 0.3])[0]
        fitted = jt.fit(x, jt.Lomax, jt.Clayton, censored=x > 50, progress=False)
        assert fitted.converged and fitted.std_error_of(lambda book: book.copula.tau) > 0

    @slow
    def test_the_other_verbs(self, route):
        book = five(jt.Clayton(0.4), True)
        for method in METHODS:
            assert_near(jt.tail_probability(book, 5, method=method, num_samples=1e5), TOTAL.sf(5))
        assert_near(
            jt.allocate(book, 0.9, **route), TOTAL.expect(lb=TOTAL.ppf(0.9), conditional=True) / 5
        )
        assert jt.sample_conditional(book, 100, 0, 3, 4)[:, 0].min() > 3
        assert jt.autotune(book, 20, jt.NR3()).cv < 1
        assert_close(jt.tail_asymptote(book, 1e20), TOTAL.sf(1e20), 1e-7)
        heavy = jt.Portfolio([jt.Lomax(0.5), jt.Lomax(2.5)], jt.Clayton(2))
        assert jt.expected_shortfall(heavy, 0.9, **route).value == np.inf

    @slow
    @pytest.mark.parametrize("compile", [lambda f: f, jax.jit], ids=["eager", "jit"])
    def test_a_gradient(self, compile):
        def probability(alpha):
            book = jt.Portfolio([jt.Lomax(alpha)] * 5, jt.Clayton(1 / alpha), True)
            return jt.tail_probability(book, 20.0, num_samples=2**15).value

        above, below = stats.betaprime(5, [2.5001, 2.4999]).sf(20)
        assert_close(compile(jax.grad(probability))(2.5), (above - below) / 2e-4, 2e-3)
