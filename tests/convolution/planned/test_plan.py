"""With a plan the verbs are pure JAX, and are right or say that they are not."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxtail as jt
from tests.cases import assert_near, scaled_book
from tests.convolution.planned.books import LOMAX, MIXED, on_host, three

slow = pytest.mark.slow
PLAN = jt.plan(scaled_book(2.5), level=0.99)


def capital(alpha, factor=1.0):
    return jt.value_at_risk(
        scaled_book(alpha, factor * np.array([1.0, 2.0, 4.0])), 0.99, method=PLAN
    )


def true_capital(alpha):
    return on_host(jt.value_at_risk, scaled_book(alpha), 0.99).value


def test_under_a_bare_vmap_it_is_right_or_flagged_and_compiles_once(compilations):
    alphas, factors = np.array([2.5, 2.1, 3.2, 2.5, 2.5, -1.0]), np.array([1, 1, 1, 30, 0.01, 1])
    found = jax.vmap(capital)(alphas, factors)
    assert found.reliable.tolist() == [True] * 3 + [False] * 3
    assert_near(found[:3], np.array([true_capital(alpha) for alpha in alphas[:3]]), 2, 1e-5)
    assert np.isnan(found.value[3:]).all()
    compilations.clear()
    jax.vmap(capital)(alphas + 0.1, factors)
    assert not compilations


def test_it_is_one_program_with_no_callback():
    program = str(jax.make_jaxpr(jax.value_and_grad(lambda alpha: capital(alpha).value))(2.5))
    assert "fft" in program and "callback" not in program


@slow
def test_under_jit_grad_scan_and_shard_map():
    alphas, both = jnp.array([2.3, 2.7]), jax.value_and_grad(lambda alpha: capital(alpha).value)
    true = np.array(
        [
            (true_capital(a), (true_capital(a + 0.005) - true_capital(a - 0.005)) / 0.01)
            for a in alphas
        ]
    ).T
    mesh, spec = (
        jax.make_mesh((1,), ("books",), (jax.sharding.AxisType.Auto,)),
        PartitionSpec("books"),
    )
    sharded = jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=spec, out_specs=spec)
    scanned = jax.lax.scan(lambda _, alpha: (None, both(alpha)), None, alphas)[1]
    for found in scanned, jax.jit(sharded)(alphas):
        np.testing.assert_allclose(found, true, rtol=3e-4, atol=0)
    outside = jax.grad(lambda alphas: jax.jit(jax.vmap(capital))(alphas).value.sum())(alphas)
    np.testing.assert_allclose(outside, true[1], rtol=3e-4, atol=0)
    with pytest.raises(TypeError, match="no second derivative"):
        jax.jit(jax.hessian(lambda alpha: capital(alpha).value))(2.5)


def moved(book, random, size):
    """Amounts move by a lognormal factor, and the rest by less."""

    def move(path, x):
        name, factor = jax.tree_util.keystr(path), np.exp(size * random.normal())
        if name.endswith(("scale", "limit", "deductible")):
            return x * factor
        return (
            x * np.clip(factor, 0.9, 1.3)
            if name.endswith(("alpha", "theta", "sigma", "_mean"))
            else x
        )

    return jax.tree.map_with_path(move, book)


@slow
@pytest.mark.parametrize(
    ("name", "verb"),
    [
        ("layers", jt.stop_loss),
        ("all on atoms", jt.value_at_risk),
        ("counts", jt.tail_probability),
        ("compounds", functools.partial(jt.allocate, over_mean=True)),
        ("many claims, some negative", jt.value_at_risk),
        ("groups within groups", jt.expected_shortfall),
    ],
)
def test_a_moved_book_is_never_wrong(name, verb):
    book, random = MIXED[name](), np.random.default_rng(0)
    at = (
        1.01 * jt.value_at_risk(book, 0.99).value
        if verb in (jt.tail_probability, jt.stop_loss)
        else 0.99
    )
    planned = jax.jit(lambda book, method: verb(book, at, method=method))
    method = jt.plan(book, level=0.99)
    for size in 0.0, 0.05, 0.3, 0.6, 1.0, 2.0:
        other = moved(book, random, size)
        found = planned(other, method)
        assert size > 0.05 or np.all(found.reliable)
        if np.all(found.reliable):
            true = on_host(verb, other, at)
            assert np.all(abs(found.value - true.value) <= 2 * (found.std_error + true.std_error))


@slow
def test_a_sum_that_is_built_under_jit():
    def book(mean, scale):
        group = jt.Portfolio([jt.Lomax(3, scale), LOMAX], jt.Clayton(1))
        return jt.Portfolio([jt.Compound(jt.Poisson(mean), jt.Lomax(3, scale)), group], jt.Frank(2))

    def shortfall(x, method=None):
        return jt.expected_shortfall(book(*x), 0.99, method=method).value

    method, x = jt.plan(book(3.0, 5.0), level=0.99), np.array([3.5, 4.5])
    value, slopes = jax.jit(jax.value_and_grad(shortfall))(x, method)
    true = [(shortfall(x + step) - shortfall(x - step)) / 0.04 for step in 0.02 * np.eye(2)]
    np.testing.assert_allclose([value, *slopes], [shortfall(x), *true], rtol=1e-3, atol=0)


@slow
def test_thresholds_over_many_scales_and_outside_the_support():
    def book(scale):
        return jt.Portfolio([jt.ZeroInflated(jt.Lomax(2.5, scale), 0.3)] * 3, jt.Gumbel(2))

    s = np.array([-1.0, 0.0, 2.0, 30.0, 1e3, 1e9])
    method = jt.plan(book(1.0), s=s)
    found = jax.jit(lambda scale: jt.tail_probability(book(scale), s, method=method))(1.2)
    assert found.reliable.all()
    assert_near(found, on_host(jt.tail_probability, book(1.2), s).value, 2, 2e-5)


@slow
def test_a_concrete_call_warns_and_a_plan_pickles():
    method = pickle.loads(pickle.dumps(jt.plan(three(), level=0.995)))
    assert_near(jt.value_at_risk(three(), 0.995, method=method), 158.85336, 2, 1e-6)
    with pytest.warns(jt.UnreliableEstimateWarning, match="Make the plan again"):
        assert not jt.value_at_risk(three(), 1 - 1e-9, method=method).reliable


def test_tracing_with_neither_a_plan_nor_draws_names_both():
    with pytest.raises(ValueError, match=r"jt\.plan.*num_samples"):
        jax.jit(lambda theta: jt.value_at_risk(three(theta), 0.99).value)(1.5)
    with pytest.raises(ValueError, match=r"jt\.plan.*num_samples"):
        jax.jit(lambda lam: jt.tail_probability(three(), 90, method=jt.NR3(lam)).value)(0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.plan(three()), "needs s or level"),
        (lambda: jt.plan(three(), level=99.5), "write 0.995"),
        (lambda: jt.plan(jt.Portfolio([LOMAX] * 2, jt.Frank(-1)), s=9), "needs a frailty"),
        (lambda: jax.jit(lambda theta: jt.plan(three(theta), s=9))(2.0), "cannot take traced"),
        (lambda: jt.value_at_risk(three(), 0.99, method=PLAN), "only as many, under that family"),
        (lambda: jt.stop_loss(scaled_book(2.5), 9, method=PLAN, key=1), "leave out key"),
        (
            lambda: jt.stop_loss(
                jt.Portfolio([jt.Poisson(2)] * 3, jt.Clayton(1), True), 9, method=PLAN
            ),
            "same structure",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@slow
def test_a_count_or_a_groups_copula_that_is_out_of_range_is_flagged():
    def book(variance, theta):
        claims = jt.Compound(jt.NegativeBinomial(5, variance), jt.Lomax(3, 2))
        return jt.Portfolio([claims, jt.Portfolio([LOMAX] * 2, jt.AMH(theta))], jt.Independence())

    method = jt.plan(book(6.0, 0.9), level=0.99)
    found = jax.vmap(lambda *x: jt.value_at_risk(book(*x), 0.99, method=method))(
        np.array([7.0, 4.0, 7.0]), np.array([0.8, 0.8, 1.01])
    )
    assert found.reliable.tolist() == [True, False, False]
    assert_near(found[0], on_host(jt.value_at_risk, book(7.0, 0.8), 0.99).value, 2, 1e-5)


def many_claims(x):
    return [jt.Compound(jt.Poisson(x), jt.Gamma(2, 2500)), jt.LogNormal(11, 0.5)]


def limited_claims(x):
    return [jt.Compound(jt.Poisson(3), jt.Layer(jt.Lomax(1.5, 10), 2, x)), jt.Gamma(3, 10)]


def a_count(x):
    return [20 / x * jt.Poisson(x), jt.Layer(jt.Lomax(1.5, 10), 5, 20)]


def a_longer_tail(x):
    group = jt.Portfolio([jt.Layer(LOMAX, 0, 500), jt.Gamma(x, 10 / x)], jt.Gumbel(2))
    return [group, jt.Weibull(1.2, 10)]


@slow
@pytest.mark.parametrize(
    ("risks", "verb", "at", "near", "far"),
    [
        (many_claims, jt.expected_shortfall, {"level": 0.995}, [100, 92, 80, 62, 60], [5]),
        (limited_claims, jt.expected_shortfall, {"level": 0.995}, [100, 50], [30, 20, 5, 0]),
        (a_count, jt.value_at_risk, {"level": 0.995}, [4, 5], [100, 200, 1000]),
        (a_longer_tail, jt.stop_loss, {"s": 40.0}, [3, 2], [0.5, 0.1]),
    ],
)
def test_a_part_that_outgrows_its_lattice_or_shrinks_within_it(risks, verb, at, near, far):
    def book(x):
        return jt.Portfolio(risks(x), jt.Frank(3))

    method, (point,) = jt.plan(book(near[0]), **at), at.values()
    found = jax.vmap(lambda x: verb(book(x), point, method=method))(np.array(near + far, float))
    assert found.reliable[: len(near)].all()
    for k in np.flatnonzero(found.reliable):
        assert_near(found[k], on_host(verb, book((near + far)[k]), point).value, 3, 2e-5)
