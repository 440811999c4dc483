import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtail as jt
from tests.cases import slow_unless
from tests.copulas import reference
from tests.copulas.reference import assert_close

T = np.array([1e-60, 1e-30, 1e-9, 1e-3, 0.3, 0.9, 7.0, 60.0, 600.0, 1e9, 1e60])
THETAS = {
    jt.Clayton: [0, 1e-12, 0.2, 2, 1e4, -0.02],
    jt.Gumbel: [1, 1 + 1e-9, 1.5, 10, 3000],
    jt.Frank: [0, 1e-9, 0.5, 5, 80, 300],
    jt.Joe: [1, 1 + 1e-9, 2, 8, 3000],
    jt.AMH: [0, 1e-9, 0.7, 1 - 1e-9],
}
ANY_SIZE = [jt.Independence()] + [kind(theta) for kind in THETAS for theta in THETAS[kind]]
PAIRS_ONLY = [jt.Clayton(-0.7), jt.Frank(-1e-9), jt.Frank(-3), jt.Frank(-200)]
PAIRS_ONLY += [jt.AMH(-0.4), jt.AMH(-1)]
ONE_OF_EACH = repr(
    [jt.Clayton(2), jt.Gumbel(10), jt.Frank(5), jt.Joe(8), jt.AMH(0.7), jt.Clayton(-0.7)]
)
KINDS = pytest.mark.parametrize("kind", THETAS)


def each(families):
    return pytest.mark.parametrize("family", list(families), ids=repr)


def magnitudes(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


PARAMETERS = {
    jt.Clayton: magnitudes(1e-14, 1e4) | magnitudes(1e-14, 1).map(np.negative),
    jt.Gumbel: magnitudes(1e-14, 3000).map(lambda x: 1 + x),
    jt.Frank: magnitudes(1e-14, 300) | magnitudes(1e-14, 300).map(np.negative),
    jt.Joe: magnitudes(1e-14, 100).map(lambda x: 1 + x),
    jt.AMH: st.floats(-1, 1 - 1e-9).filter(lambda x: abs(x) > 1e-30),
}
UNIFORMS = magnitudes(1e-100, 0.9) | magnitudes(1e-3, 0.9).map(lambda x: 1 - x)


@pytest.mark.parametrize(
    ("family", "k"),
    [
        slow_unless(k in (0, 2) or (k == 50 and repr(family) == "Joe(theta=8)"), family, k)
        for family in ANY_SIZE + PAIRS_ONLY
        for k in (0, 1, 2, 3, 20, 50)
    ],
    ids=repr,
)
def test_derivatives(family, k):
    # The even derivatives of AMH(-1) cross zero at t = 0, where past order 2 only an absolute
    # error has meaning.
    t = np.maximum(T, 1e-3) if k > 2 and repr(family) == "AMH(theta=-1)" else T
    assert_close(family.derivative(t, k), [reference.derivative(family, x, k) for x in t])


@pytest.mark.parametrize(
    ("family", "n"),
    [slow_unless(repr(family) in ONE_OF_EACH, family, 2) for family in ANY_SIZE + PAIRS_ONLY]
    + [pytest.param(family, n, marks=pytest.mark.slow) for family in ANY_SIZE for n in (5, 50)],
    ids=repr,
)
def test_radial_tails(family, n):
    head, tail = np.transpose([reference.radial_tails(family, r, n) for r in T])
    assert_close(family.radial_cdf(T, n), head)
    assert_close(family.radial_sf(T, n), tail)


@each(ANY_SIZE + PAIRS_ONLY)
def test_drop(family):
    t, step = (x.ravel() for x in np.meshgrid(T, T))
    expected = [reference.drop(family, *pair) for pair in zip(t, step, strict=True)]
    assert_close(family._drop(np.log(t), np.log(step)), expected, 1e-11)


@each(ANY_SIZE + PAIRS_ONLY)
def test_hazard_inverts_over_the_whole_range(family):
    cum_hazard = np.geomspace(1e-285, 700, 300)
    assert_close(family._cum_hazard(family._log_t(cum_hazard)), cum_hazard, 1e-11)


@each(slow_unless(type(f) in (jt.Clayton, jt.Gumbel), f) for f in ANY_SIZE[1:] + PAIRS_ONLY)
def test_closed_forms_have_finite_gradients(family):
    far = np.geomspace(1e-3, 4e9, 40)
    log_t, cum_hazard = np.concatenate([-far, [0.0], far]), np.geomspace(1e-300, 700, 81)
    for result in jax.tree.leaves(_values_and_gradients(family, log_t, cum_hazard)):
        assert np.isfinite(result).all()


@jax.jit
def _values_and_gradients(family, log_t, cum_hazard):
    def total(family, log_t, cum_hazard):
        terms = family._cum_hazard(log_t), family._log_t(cum_hazard)
        return sum(x.sum() for x in (*terms, family._log_coefficients(log_t, range(3))))

    return jax.value_and_grad(total, (0, 1, 2))(family, log_t, cum_hazard)


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (jt.Frank(80), 0.4913356602430007),
        (jt.Clayton(1e4), 0.4999653438420768),
        (jt.Gumbel(3000), 0.4999199216595084),
        (jt.Clayton(1e-12), 0.2500000000001201),
        (jt.Gumbel(1), 0.25),
        (jt.Joe(1), 0.25),
        (jt.Frank(5000), 0.5 - np.log(2) / 5000),
        (jt.Frank(-5000), np.log(2) / 5000),
        (jt.Joe(3000), 1 - 0.5 * 2 ** (1 / 3000)),
    ],
    ids=repr,
)
def test_cdf_at_extreme_parameters(family, expected):
    assert abs(family.cdf([0.5, 0.5]) - expected) < 5e-15


@KINDS
@given(data=st.data(), u=st.tuples(UNIFORMS, UNIFORMS))
def test_cdf(kind, data, u):
    family = kind(data.draw(PARAMETERS[kind]))
    assert_close(family.cdf(u), reference.cdf(family, u))
    assert family.cdf([u[0], 1]) == u[0]
    assert family.cdf([0, u[1]]) == family.cdf([0, 1]) == 0
    assert family.cdf([1, 1]) == 1


@KINDS
@given(data=st.data(), z=UNIFORMS)
def test_inverse_and_kendall_cdf(kind, data, z):
    family = kind(data.draw(PARAMETERS[kind].filter(lambda theta: -0.5 < theta < 50)))
    t = reference.inverse(family, z)
    assert_close(family.inverse(z), float(t))
    with reference.precisely:
        assert_close(family.kendall_cdf(z, 2), float(sum(reference.coefficients(family, t, 1))))


@each(ANY_SIZE + PAIRS_ONLY)
def test_ends(family):
    ends = family._log_end() < np.inf
    assert (family.inverse(1), family.inverse(0)) == (0, 1 if ends else np.inf)
    assert family.phi(np.resize([0, np.inf], T.size))[:2].tolist() == [1, 0]


def test_derivatives_at_zero():
    assert_close(jt.Clayton(2).derivative(0, 1), -0.5)
    assert jt.Gumbel(1.01).derivative(0, 1) == -np.inf


def test_mass_at_the_end():
    # The generator (1 - t)^2 puts all of R at 1 for three risks.
    assert_close(jt.Clayton(-0.5).kendall_cdf([0, 0.3, 1], 3), 1)
    assert_close(jt.Clayton(-0.5).radial_cdf([0.5, 1, 2], 3), [0, 1, 1])


@mp.workdps(60)
def exact_tau(family):
    theta = mp.mpf(float(family.theta))
    if isinstance(family, jt.Frank):
        size = abs(theta)
        debye = mp.quad(lambda x: x / mp.expm1(x), [0, min(size, 10), size]) / size
        return mp.sign(theta) * (1 - 4 / size * (1 - debye))
    if isinstance(family, jt.Joe):
        theta += mp.mpf(10) ** -35
        return 1 + 2 / (2 - theta) * (mp.digamma(2) - mp.digamma(2 / theta + 1))
    if isinstance(family, jt.AMH):
        return 4 * theta / 18 * mp.hyp2f1(1, 1, 4, theta)
    return theta / (theta + 2) if isinstance(family, jt.Clayton) else 1 - 1 / theta


@KINDS
@given(data=st.data())
def test_tau_and_its_inverse(kind, data):
    family = kind(data.draw(PARAMETERS[kind]))
    assert_close(family.tau, float(exact_tau(family)), 1e-12)
    assert_close(kind.from_tau(family.tau).theta, family.theta, 1e-11)


def test_known_taus():
    assert_close(jt.Frank(1e-5).tau, 1.11111111e-6, 1e-8)
    assert_close(jt.Frank.from_tau(0.966).theta, 115.978459, 1e-8)
    assert_close(jt.Joe(2).tau, 2 - np.pi**2 / 6, 1e-14)
    assert [kind.from_tau(0).theta for kind in THETAS] == [0, 1, 0, 1, 0]


@pytest.mark.parametrize("kind", [jt.Frank, jt.Joe, jt.AMH])
def test_from_tau_can_be_traced(kind):
    theta, slope = jax.jit(jax.value_and_grad(lambda tau: kind.from_tau(tau).theta))(0.2)
    assert_close(kind(theta).tau, 0.2, 1e-13)
    assert_close(kind(theta + 1e-6).tau - kind(theta - 1e-6).tau, 2e-6 / slope, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jt.Frank, jt.AMH])
def test_high_derivatives_with_a_traced_theta_of_either_sign(kind):
    thetas = np.array([-0.8, 0.6])
    values = jax.vmap(lambda theta: kind(theta).derivative(0.3, 5))(thetas)
    assert_close(values, [reference.derivative(kind(theta), 0.3, 5) for theta in thetas])


@each(
    [family for family in ANY_SIZE if family._has_frailty()]
    + [jt.Frank(100), jt.Gumbel(60), jt.Joe(50)]
)
def test_frailty_has_the_generator_as_its_laplace_transform(family):
    log_v = np.asarray(_draw_frailty(family))
    assert np.isfinite(log_v).all()
    levels = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
    log_t = np.asarray(family._log_t(-np.log(levels)))
    draws = np.exp(-np.exp(np.minimum(log_t[:, None] + log_v, 50)))
    errors = draws.std(1) / np.sqrt(log_v.size)
    assert (abs(draws.mean(1) - levels) < 4.5 * errors + 1e-6).all()


_draw_frailty = jax.jit(lambda family: family._log_frailty(jax.random.key(3), (30_000,)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.Clayton(-0.6).cdf([0.5] * 3), r"at least -1/\(n - 1\) = -0\.5"),
        (lambda: jt.Frank(-1).radial_sf(1, 3), r"two risks only.*\[0, inf\)"),
        (lambda: jt.AMH(-0.1).radial_sf(1, 3), r"two risks only.*\[0, 1\)"),
        (lambda: jt.AMH(1), r"theta must lie in \[-1, 1\)"),
        (lambda: jt.AMH.from_tau(0.4), r"tau must lie in \(-0\.181726, 0\.333333\)"),
        (lambda: jt.Joe(0.5), r"theta must lie in \[1, inf\)"),
        (lambda: jt.Joe.from_tau(-0.1), r"tau must lie in \[0, 1\)"),
        (lambda: jt.Frank(np.inf), "theta must lie in"),
        (lambda: jt.Frank.from_tau(1), "tau must lie in"),
        (lambda: jt.Frank(2).radial_sf(1, 2001), "limit of 2,000"),
        (lambda: jt.Frank(2).cdf([0.5, 1.5]), r"u must lie in \[0, 1\]"),
        (lambda: jt.Frank(2).cdf(0.5), "two or more coordinates"),
        (lambda: jt.Frank(2).phi(-1), "t must lie in"),
        (lambda: jt.Frank(2).derivative(1, 1.5), "k must be a whole number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("one", [1, 1.0, np.int32(1), np.float32(1), jnp.array(1)], ids=repr)
def test_any_kind_of_number_is_taken(one):
    assert_close(jt.Clayton(one).phi(one), 0.5)
    assert_close(jt.Clayton(one).phi([[one, 3]]), [[0.5, 0.25]])


@each([jt.Independence(), *(kind.from_tau(0.2) for kind in THETAS)])
def test_pickle(family):
    assert pickle.loads(pickle.dumps(family)) == family
