import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import integrate, stats

import jaxtail as jt
from jaxtail.copulas.radial import conditional_law, radial_law
from tests.cases import in_plain_float64, slow_unless
from tests.copulas import reference
from tests.copulas.reference import assert_close

slow = pytest.mark.slow
RETYPED = {
    "clayton": (jt.Clayton(2), lambda t: (1 + t) ** -0.5),
    "clayton log1p": (jt.Clayton(0.1), lambda t: jnp.exp(-10 * jnp.log1p(t))),
    "clayton softplus": (jt.Clayton(1), lambda t: jnp.exp(-jax.nn.softplus(jnp.log(t)))),
    "gumbel": (jt.Gumbel(10), lambda t: jnp.exp(-(t**0.1))),
    "gumbel sqrt": (jt.Gumbel(2), lambda t: jnp.exp(-jnp.sqrt(t))),
    "frank": (jt.Frank(5), lambda t: -jnp.log(1 - (1 - math.exp(-5)) * jnp.exp(-t)) / 5),
    "frank log1p": (jt.Frank(12), lambda t: -jnp.log1p(math.expm1(-12) * jnp.exp(-t)) / 12),
    "frank logaddexp": (jt.Frank(2), lambda t: -jnp.logaddexp(-2 - t, jnp.log(-jnp.expm1(-t))) / 2),
    "joe": (jt.Joe(2), lambda t: 1 - (1 - jnp.exp(-t)) ** (1 / 2)),
    "joe expm1": (jt.Joe(8), lambda t: 1 - (-jnp.expm1(-t)) ** (1 / 8)),
    "joe log1p": (jt.Joe(3), lambda t: -jnp.expm1(jnp.log1p(-jnp.exp(-t)) / 3)),
    "amh": (jt.AMH(0.7), lambda t: (1 - 0.7) / (jnp.exp(t) - 0.7)),
    "amh decay": (jt.AMH(0.3), lambda t: 0.7 * jnp.exp(-t) / (1 - 0.3 * jnp.exp(-t))),
    "independence": (jt.Independence(), lambda t: jnp.exp(-t)),
}
PAIRS_ONLY = {
    "frank softplus": (jt.Frank(-3), lambda t: jax.nn.softplus(math.log(math.expm1(3)) - t) / 3),
    "negative amh": (jt.AMH(-0.5), lambda t: 1.5 / (jnp.exp(t) + 0.5)),
    "clayton maximum": (jt.Clayton(-0.4), lambda t: jnp.maximum(1 - t, 0) ** 2.5),
    "clayton where": (jt.Clayton(-0.5), lambda t: jnp.where(t < 1, (1 - t) ** 2, 0)),
}
LOGITS = np.concatenate([np.linspace(-460, 460, 93), np.linspace(-20, 20, 83)])


@jax.jit
def _logit(law, log_r):
    return law.logit(log_r)


@jax.jit
def _quantile(law, logit):
    return law.quantile(logit)


@jax.jit
def _conditional(law, log_r):
    return law.cum_hazard(log_r[None], np.array([1e-40, 1e-7, 1e-3, 0.1, 1.0])[:, None])


@jax.jit
def _link(fast, cum_hazard, log_t):
    return fast._log_t(cum_hazard), fast._cum_hazard(log_t)


@pytest.mark.parametrize("name", RETYPED | PAIRS_ONLY)
def test_retyped_family_has_the_same_hazard(name):
    family, phi = (RETYPED | PAIRS_ONLY)[name]
    cum_hazard = np.geomspace(1e-200, 20 if family._log_end() < np.inf else 460, 400)
    log_t = family._log_t(cum_hazard)
    found = _link(jt.Generator(phi)._for_kernels(), cum_hazard, log_t)
    np.testing.assert_allclose(found[0], log_t, rtol=0, atol=1e-8)
    assert_close(found[1], cum_hazard, 1e-8)


@pytest.mark.parametrize(
    ("name", "n"),
    [slow_unless(name == "gumbel", name, 5) for name in RETYPED]
    + [(name, 2) for name in PAIRS_ONLY]
    + [
        pytest.param("joe", 50, marks=slow),
        pytest.param("gumbel", 100, marks=slow),
        pytest.param("frank", 200, marks=slow),
    ]
    + [pytest.param(name, n, marks=slow) for name in RETYPED for n in (2, 50)],
)
def test_retyped_family_has_the_same_laws(name, n):
    family, phi = (RETYPED | PAIRS_ONLY)[name]
    mine, ends = jt.Generator(phi), family._log_end() < np.inf
    mine._check_dimension(n)
    logits = np.minimum(LOGITS, 10.0) if ends else LOGITS
    log_r = _quantile(radial_law(family, n), logits)
    np.testing.assert_allclose(_logit(radial_law(mine, n), log_r), logits, rtol=0, atol=1e-8)
    expected = np.asarray(_conditional(conditional_law(family, n), log_r))
    found = np.asarray(_conditional(conditional_law(mine, n), log_r))
    # A conditional probability is used times that of its condition.
    matters = expected + np.maximum(logits, 0) < 460
    np.testing.assert_allclose(found[matters], expected[matters], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["joe", *(pytest.param(x, marks=slow) for x in RETYPED)])
def test_derivatives_and_radial_tails_against_mpmath(name):
    family, mine = RETYPED[name][0], jt.Generator(RETYPED[name][1])
    t = np.array([1e-60, 1e-17, 1e-3, 0.9, 7.0, 200.0, 1e60])
    for k in (1, 50):
        assert_close(mine.derivative(t, k), [reference.derivative(family, x, k) for x in t])
    for n in (2, 50):
        head, tail = np.transpose([reference.radial_tails(family, r, n) for r in t])
        assert_close(mine.radial_cdf(t, n), head)
        assert_close(mine.radial_sf(t, n), tail)


@pytest.mark.parametrize(
    "name",
    [
        "joe",
        *(slow_unless(False, x) for x in ("gumbel", "frank", "clayton maximum", "negative amh")),
    ],
)
def test_public_methods(name):
    family, phi = (RETYPED | PAIRS_ONLY)[name]
    mine, u = jt.Generator(phi), [0, 1e-20, 1e-3, 0.5, 1 - 1e-12, 1]
    assert_close(mine.tau, family.tau)
    assert_close(mine.inverse(u), family.inverse(u), 1e-12)
    assert_close(mine.kendall_cdf(u, 2), family.kendall_cdf(u, 2), 1e-6 if "max" in name else 1e-9)
    pairs = np.transpose([u, [0.4, 1, 0.999, 0.5, 0.3, 1]])
    assert_close(mine.cdf(pairs), family.cdf(pairs), 1e-11)
    log_t, log_step = np.log([1e-30, 1e-30, 0.3, 0.3, 0.9]), np.log([1e-45, 1, 1e-9, 0.01, 5])
    assert_close(mine._drop(log_t, log_step), family._drop(log_t, log_step))


def test_erfc_generator_has_a_gamma_radius():
    # erfc(sqrt(t)) is the survival function of Gamma(1/2).
    mine = jt.Generator(lambda t: special.erfc(jnp.sqrt(t)))
    u = np.array([1e-200, 1e-20, 1e-3, 0.5, 0.9, 0.999])
    assert_close(mine.inverse(u), stats.gamma(0.5).isf(u), 1e-12)
    integral = integrate.quad(lambda t: t * stats.gamma(0.5).pdf(t) ** 2, 0, np.inf)[0]
    assert_close(mine.tau, 1 - 4 * integral)


def test_generator_with_an_atom_at_its_end():
    mine = jt.Generator(lambda t: jnp.maximum(1 - t / 3, 0) ** 2)
    assert_close(mine.radial_sf([1, 2.99, 3.01], 3), [1, 1, 0])
    assert_close(mine.kendall_cdf([0, 0.5], 3), 1)
    assert_close(_quantile(radial_law(mine, 3), np.clip(LOGITS, -20, 20)), math.log(3))


def test_formula_that_runs_out_of_range_says_so():
    mine = jt.Generator(lambda t: in_plain_float64(jnp.exp(-jnp.arcsinh(t))))
    u = np.array([1e-100, 1e-3, 0.1, 0.5, 0.9, 0.999])
    assert_close(mine.inverse(u), np.sinh(-np.log(u)))
    with pytest.raises(FloatingPointError, match=r"runs out.*u = 0\.99999"):
        mine.inverse(1 - np.full(6, 1e-15))
    with pytest.raises(FloatingPointError, match=r"runs out.*t = 1e-200"):
        mine.derivative(1e-200, 2)


def test_refusals_come_when_the_portfolio_is_built():
    risks = [jt.Lomax(2)]
    with pytest.raises(ValueError, match=r"not 4-monotone.*order 4.*at t = "):
        jt.Portfolio(risks * 4, jt.Generator(lambda t: jnp.maximum(1 - t, 0) ** 2))
    with pytest.raises(ValueError, match="limit of 200"):
        jt.Portfolio(risks * 201, jt.Generator(lambda t: jnp.exp(-t)))
    with pytest.raises(TypeError, match=r"phi passes.*jax\.numpy"):
        jt.Generator(lambda t: np.exp(-t))
    with pytest.raises(ValueError, match="not the inverse of phi"):
        jt.Generator(lambda t: jnp.exp(-t), inverse=jnp.log)


def test_inverse_refuses_what_is_no_generator():
    with pytest.raises(ValueError, match=r"phi\(0\) = 1"):
        jt.Generator(lambda t: 0.5 * jnp.exp(-t)).inverse(0.3)


class MyClayton(jt.AbstractGenerator):
    theta: float

    def phi(self, t):
        return (1 + t) ** (-1 / self.theta)


def closure(theta):
    return jt.Generator(lambda t: (1 + t) ** (-1 / theta))


def _radial_logit(generator):
    return _logit(radial_law(generator, 3), np.array([-30.0, 1.0, 60.0])).sum()


@slow
@pytest.mark.parametrize(
    ("make", "transform"),
    [
        (MyClayton, jax.value_and_grad),
        (closure, jax.value_and_grad),
        (MyClayton, lambda f: jax.jit(jax.value_and_grad(f))),
        (closure, lambda f: lambda x: jax.vmap(f)(np.array([x, 2 * x]))),
    ],
)
@pytest.mark.parametrize("quantity", [_radial_logit, lambda g: g.cdf([0.3, 0.6])])
def test_traced_parameters(make, transform, quantity):
    found, expected = (transform(lambda x, m=m: quantity(m(x)))(2.0) for m in (make, jt.Clayton))
    assert_close(found, expected, 1e-8)


def test_concrete_generator_inside_jit():
    mine = closure(2.0)
    assert_close(jax.jit(lambda r: mine.radial_sf(r, 2))(3.0), jt.Clayton(2).radial_sf(3.0, 2))


def _decay(t):
    return jnp.exp(-t)


@pytest.mark.parametrize("generator", [MyClayton(2), jt.Generator(_decay)], ids=repr)
def test_pickle(generator):
    assert pickle.loads(pickle.dumps(generator)).phi(0.5) == generator.phi(0.5)


RATE = jnp.array(1.0)


def _scaled_decay(t):
    return jnp.exp(-RATE * t)


def test_pickle_keeps_updated_constants():
    doubled = jax.tree.map(lambda leaf: 2 * leaf, jt.Generator(_scaled_decay))
    assert_close(pickle.loads(pickle.dumps(doubled)).phi(0.5), math.exp(-1))
