import importlib
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special

from jaxtail.formulas.formula import Formula
from jaxtail.formulas.taylor import expand, find_end, find_start, missing_rule, trace

ORDER = 50
# One shape throughout, so that the tests share their compilations.
LOG_T = np.log([1e-60, 1e-17, 1e-3, 0.3, 0.9, 7.0, 200.0, 1e60])
WEIGHTS, RATES = np.array([0.25, 0.75]), np.array([1.0, 5.0])


# Each reference gives c_0, ..., c_ORDER at t, from a closed form in high precision.
def power_law(p, scale=1):
    def reference(t):
        x = scale * t
        if x <= -1:
            return [0] * (ORDER + 1)
        return [mp.binomial(p, k) * (-x) ** k * (1 + x) ** (p - k) for k in range(ORDER + 1)]

    return reference


def compose(outer, inner):
    """The series of sum_j outer[j] * (inner - inner[0])**j, by Horner's rule."""
    result = [0] * (ORDER + 1)
    for j in range(ORDER, -1, -1):
        terms = range(1, ORDER + 1 - j)
        result = [outer[j]] + [mp.fdot(inner[1 : k + 1], result[k - 1 :: -1]) for k in terms]
    return result


def monomial(p, t):
    return [t**p * mp.binomial(p, k) * (-1) ** k for k in range(ORDER + 1)]


def decay(t, weight=1):
    return [weight * mp.exp(-t) * t**k / mp.factorial(k) for k in range(ORDER + 1)]


def exp_minus(inner, weight=1):
    scale = weight * mp.exp(-inner[0])
    return compose([scale * (-1) ** j / mp.factorial(j) for j in range(ORDER + 1)], inner)


def power_of_one_plus(p, inner):
    return compose([mp.binomial(p, j) * (1 + inner[0]) ** (p - j) for j in range(ORDER + 1)], inner)


def frank(theta):
    def reference(t):
        u = decay(t, mp.expm1(-theta))
        outer = [(-1 / (1 + u[0])) ** j / j / theta for j in range(1, ORDER + 1)]
        return compose([-mp.log1p(u[0]) / theta, *outer], u)

    return reference


def joe(t):
    p, u = mp.mpf(0.4), decay(t, -1)
    return [-mp.expm1(p * mp.log1p(u[0]))] + [-c for c in power_of_one_plus(p, u)[1:]]


def amh(theta):
    def reference(t):
        u = decay(t, -mp.mpf(theta))
        c = [u[0] / (1 + u[0])] + [-c for c in power_of_one_plus(-1, u)[1:]]
        return [x * (mp.mpf(theta) - 1) / theta for x in c]

    return reference


def levy(t):
    root, e = monomial(-mp.mpf(0.5), t), decay(t, t / mp.sqrt(mp.pi))
    tail = [mp.fdot(root[:k], e[k - 1 :: -1]) / k for k in range(1, ORDER + 1)]
    return [mp.erfc(mp.sqrt(t)), *tail]


def mixture(t):
    return [a + b for a, b in zip(decay(t, 0.25), decay(5 * t, 0.75), strict=True)]


def outer_power(t):
    return power_of_one_plus(mp.mpf(-1.5), monomial(mp.mpf(0.7), t))


CASES = {
    "clayton": (
        power_law(mp.mpf(-0.5)),
        lambda t: (1 + t) ** -0.5,
        lambda t: jnp.exp(-0.5 * jnp.log1p(t)),
    ),
    "negative clayton": (
        power_law(mp.mpf(2.5), -0.5),
        lambda t: jnp.maximum(1 - t / 2, 0) ** 2.5,
        lambda t: jnp.where(t < 2, (1 - t / 2) ** 2.5, 0),
    ),
    "gumbel": (lambda t: exp_minus(monomial(mp.mpf(0.1), t)), lambda t: jnp.exp(-(t**0.1))),
    "frank": (
        frank(5),
        lambda t: -jnp.log(1 - (1 - jnp.exp(-5.0)) * jnp.exp(-t)) / 5,
        lambda t: -jnp.log1p(jnp.expm1(-5.0) * jnp.exp(-t)) / 5,
    ),
    "steep frank": (frank(80), lambda t: -jnp.log(jnp.exp(-80 - t) - jnp.expm1(-t)) / 80),
    "negative frank": (
        frank(-3),
        lambda t: jnp.log1p(jnp.expm1(3.0) * jnp.exp(-t)) / 3,
        lambda t: jax.nn.softplus(jnp.log(jnp.expm1(3.0)) - t) / 3,
    ),
    "joe": (
        joe,
        lambda t: 1 - (1 - jnp.exp(-t)) ** 0.4,
        lambda t: 1 - (-jnp.expm1(-t)) ** 0.4,
        lambda t: -jnp.expm1(0.4 * jnp.log1p(-jnp.exp(-t))),
    ),
    "amh": (
        amh(0.7),
        lambda t: (1 - 0.7) / (jnp.exp(t) - 0.7),
        lambda t: 0.3 / (jnp.expm1(t) + 0.3),
    ),
    "negative amh": (
        amh(-0.5),
        lambda t: 1.5 / (jnp.exp(t) + 0.5),
        lambda t: 1.5 * jnp.exp(-t) / (1 + 0.5 * jnp.exp(-t)),
        lambda t: 3 * jax.nn.sigmoid(-t - math.log(2)),
    ),
    "outer power": (
        outer_power,
        lambda t: (1 + t**0.7) ** -1.5,
        lambda t: jnp.exp(-1.5 * jnp.logaddexp(0, 0.7 * jnp.log(t))),
    ),
    "inverse gaussian": (
        lambda t: exp_minus(power_law(mp.mpf(0.5), 2)(t), mp.e),
        lambda t: jnp.exp(1 - jnp.sqrt(1 + 2 * t)),
    ),
    "levy": (levy, lambda t: special.erfc(jnp.sqrt(t)), lambda t: 1 - special.erf(t**0.5)),
    "mixture": (
        mixture,
        lambda t: jnp.sum(WEIGHTS * jnp.exp(-RATES * t)),
        lambda t: jnp.dot(WEIGHTS, jnp.exp(-RATES * t)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_order_fifty_against_mpmath(name):
    reference, *forms = CASES[name]
    with mp.workdps(150):
        exact = [reference(mp.exp(x)) for x in LOG_T]
        sign = np.array([[float(mp.sign(c)) for c in row] for row in exact]).T
        log_abs = np.array([[float(mp.log(abs(c))) for c in row] for row in exact]).T
        log_complement = np.array([float(mp.log1p(-row[0])) for row in exact])
    in_reach = (log_abs > -1e5) | (sign == 0)
    for fn in forms:
        result = expand(fn, LOG_T, ORDER)
        np.testing.assert_array_equal(result.sign[in_reach], sign[in_reach])
        np.testing.assert_allclose(result.log_abs[in_reach], log_abs[in_reach], rtol=0, atol=1e-9)
        assert np.all(result.log_abs[~in_reach] < -1e5)
        np.testing.assert_allclose(result.log_complement, log_complement, rtol=1e-11, atol=1e-300)


RULES = {
    "tanh": (lambda t: 1 - jnp.tanh(t - 1), lambda t: 2 / (1 + mp.exp(2 * t - 2))),
    "hyperbolic": (
        lambda t: jnp.sinh(t + 1) / jnp.cosh(2 * t),
        lambda t: mp.sinh(t + 1) / mp.cosh(2 * t),
    ),
    "atan": (
        lambda t: 1 - 2 / jnp.pi * jnp.arctan(t + 0.5),
        lambda t: 1 - 2 / mp.pi * mp.atan(t + 0.5),
    ),
    "roots": (
        lambda t: jnp.cbrt(t - 3) * jax.lax.rsqrt(1 + t),
        lambda t: mp.sign(t - 3) * mp.cbrt(abs(t - 3)) / mp.sqrt(1 + t),
    ),
    "powers": (
        lambda t: (2 + t) ** -t + 3.0**-t + jnp.exp2(-t),
        lambda t: (2 + t) ** -t + 3**-t + 2**-t,
    ),
    "whole powers": (
        lambda t: (t - 3) ** 3.0 * jnp.square(t + 1) * (t - 4) ** -3,
        lambda t: (t - 3) ** 3 * (t + 1) ** 2 / (t - 4) ** 3,
    ),
    "clip": (
        lambda t: jnp.clip(t, 0.5, 8) ** 0.5 * abs(t - 2) * (t < 100).astype(float),
        lambda t: min(max(t, 0.5), 8) ** 0.5 * abs(t - 2) * (t < 100),
    ),
    "normal": (lambda t: special.ndtr(1 - t), lambda t: mp.ncdf(1 - t)),
    "logsumexp": (
        lambda t: jax.nn.logsumexp(jnp.stack([-t, -2 * t])),
        lambda t: mp.log(mp.exp(-t) + mp.exp(-2 * t)),
    ),
    "jit": (
        jax.jit(lambda t: jnp.exp(-RATES * t) @ WEIGHTS),
        lambda t: mp.exp(-t) / 4 + 0.75 * mp.exp(-5 * t),
    ),
    "cond": (
        lambda t: jax.lax.cond(t < 1, jnp.exp, jax.checkpoint(jnp.log), t),
        lambda t: mp.exp(t) if t < 1 else mp.log(t),
    ),
}


def assert_expands_as(fn, exact):
    t = np.array([0.01, 0.1, 0.3, 0.7, 1.3, 2.5, 6.5, 30.0])
    result = expand(fn, np.log(t), ORDER)
    with mp.workdps(80):
        rows = [mp.taylor(lambda h, x=x: exact(x * (1 - h)), 0, 4, chop=False) for x in t]
    actual = (result.sign * jnp.exp(result.log_abs))[:5]
    np.testing.assert_allclose(actual, np.array(rows, float).T, rtol=1e-9, atol=1e-250)


@pytest.mark.parametrize("name", RULES)
def test_rules(name):
    assert_expands_as(*RULES[name])


def promised_functions():
    page = (Path(__file__).parents[2] / "docs/how-to/extending.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(jax[\w.]*)` \| (.*) \|$", page, re.M)
    return [(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)]


def logistic(x):
    return 1 / (1 + mp.exp(-x))


# How a function is called, if not on t alone, and its value, if mpmath has no function of its name.
CALLS = {
    "exp2": (None, lambda t: 2**t),
    "log2": (None, lambda t: mp.log(t, 2)),
    "logaddexp": (lambda f, t: f(t, -t), lambda t: mp.log(2 * mp.cosh(t))),
    "square": (lambda f, t: f(t**0.3), lambda t: t**0.6),
    "power": (lambda f, t: f(t, 0.3), lambda t: t**0.3),
    "arcsinh": (lambda f, t: f(t - 1), lambda t: mp.asinh(t - 1)),
    "arccosh": (lambda f, t: f(1 + t), lambda t: mp.acosh(1 + t)),
    "arctanh": (lambda f, t: f(t / 16 - 0.9), lambda t: mp.atanh(t / 16 - 0.9)),
    "arctan": (None, mp.atan),
    "abs": (lambda f, t: f(jnp.log(t)), lambda t: abs(mp.log(t))),
    "where": (lambda f, t: f(t < 1, 1 / t, t**-2), lambda t: 1 / t if t < 1 else t**-2),
    "maximum": (lambda f, t: f(t, 1) ** 0.5, lambda t: mp.sqrt(max(t, 1))),
    "minimum": (lambda f, t: f(t, 1) ** 0.5, lambda t: mp.sqrt(min(t, 1))),
    "clip": (lambda f, t: f(t, 0.2, 3) / t**0.5, lambda t: min(max(t, 0.2), 3) / t**0.5),
    "sum": (lambda f, t: f(t**WEIGHTS), lambda t: t**0.25 + t**0.75),
    "dot": (lambda f, t: f(RATES, t**WEIGHTS), lambda t: t**0.25 + 5 * t**0.75),
    "erf": (lambda f, t: f(t / 4), lambda t: mp.erf(t / 4)),
    "erfc": (lambda f, t: f(t / 4), lambda t: mp.erfc(t / 4)),
    "ndtr": (lambda f, t: f(2 - t), lambda t: mp.ncdf(2 - t)),
    "log_ndtr": (lambda f, t: f(2 - t), lambda t: mp.log(mp.ncdf(2 - t))),
    "expit": (None, logistic),
    "logit": (lambda f, t: f(t / 31), lambda t: mp.log(t / (31 - t))),
    "logsumexp": (lambda f, t: f(t * WEIGHTS), lambda t: mp.log(mp.exp(t / 4) + mp.exp(0.75 * t))),
    "softplus": (None, lambda t: mp.log1p(mp.exp(t))),
    "sigmoid": (None, logistic),
}


def test_the_page_still_has_its_table_of_functions():
    assert {name for _, name in promised_functions()} >= {*CALLS, "exp", "sinh"}


@pytest.mark.parametrize(("module", "name"), promised_functions())
def test_every_function_that_the_docs_promise(module, name):
    function = getattr(importlib.import_module(module), name)
    call, exact = CALLS.get(name) or (None, getattr(mp, name))
    # A Formula is what the interpreter sees of a user's function.
    formula = Formula(jax.jit(lambda t: call(function, t) if call else function(t)), "phi")
    assert missing_rule(formula) is None
    assert_expands_as(formula, exact)


@pytest.mark.parametrize(
    ("fn", "exact"),
    [
        (lambda t: jnp.exp(-jnp.arcsinh(t)), lambda t: mp.exp(-mp.asinh(t))),
        (lambda t: jnp.exp(-jnp.arccosh(1 + t)), lambda t: mp.exp(-mp.acosh(1 + t))),
        (
            lambda t: jnp.arctanh(0.5 / (1 + t)) / math.atanh(0.5),
            lambda t: mp.atanh(0.5 / (1 + t)) / mp.atanh(0.5),
        ),
        (lambda t: 2 * special.ndtr(-jnp.log1p(t)), lambda t: 2 * mp.ncdf(-mp.log1p(t))),
    ],
    ids=["arcsinh", "arccosh", "arctanh", "ndtr"],
)
def test_both_ends_keep_their_digits(fn, exact):
    result = expand(fn, LOG_T, 0)
    with mp.workdps(150):
        values = [exact(mp.exp(x)) for x in LOG_T]
        logs = np.array([[mp.log(value), mp.log(1 - value)] for value in values], float).T
    np.testing.assert_allclose([result.log_abs[0], result.log_complement], logs, 1e-12, 1e-12)


def test_a_users_function_is_not_taken_for_jaxs_of_the_same_name():
    @jax.custom_jvp
    def ndtr(t):
        return jnp.exp(-t)

    ndtr.defjvps(lambda tangent, value, t: -tangent * value)
    assert_expands_as(ndtr, lambda t: mp.exp(-t))


def test_points_beyond_float64():
    log_t = np.array([-np.inf, -2e7, -5000, -800, 800, 5000, 2e7, np.inf])
    result = expand(lambda t: (1 + t) ** -2.0, log_t, ORDER)
    np.testing.assert_allclose(result.log_abs[0], -2 * np.maximum(log_t, 0), rtol=1e-14)
    np.testing.assert_allclose(result.log_complement[:4], log_t[:4] + math.log(2), rtol=1e-14)
    np.testing.assert_array_equal(result.sign[1], [0, 1, 1, 1, 1, 1, 1, 0])
    assert expand(lambda t: 1 / jnp.log(jnp.e + t), log_t, 0).sign[0, -1] == 0


def test_survival_function_from_its_origin():
    result = expand(lambda x: jnp.where(x < 3, 1, (x / 3) ** -2.5), LOG_T, 0, origin=3.0)
    exact = np.log(-np.expm1(-2.5 * np.log1p(np.exp(LOG_T) / 3)))
    np.testing.assert_allclose(result.log_complement, exact, atol=1e-13)
    frechet = expand(lambda x: 1 - jnp.exp(-(x**-2)), LOG_T, 0)
    np.testing.assert_allclose(frechet.log_abs[0, -1], -2 * LOG_T[-1])
    np.testing.assert_allclose(frechet.log_complement[2:6], -np.exp(-2 * LOG_T[2:6]))


@pytest.mark.skipif(not hasattr(jax.lax, "polynomial"), reason="this JAX has no such primitive")
def test_polynomial():
    assert_expands_as(
        lambda t: 1 / jnp.polyval(np.array([3.0, 2.0, 1.0]), t),
        lambda t: 1 / (3 * t**2 + 2 * t + 1),
    )


def test_shapes():
    assert expand(lambda t: 1.0, LOG_T.reshape(2, 4), ORDER).sign.shape == (ORDER + 1, 2, 4)
    assert expand(lambda t: -t, 0.0, 0).log_complement.shape == ()


GRADIENT_CASES = [
    (lambda a, t: 1 - (1 - jnp.exp(-t)) ** (1 / a), 2.5),
    pytest.param(lambda a, t: 1 - (1 - jnp.exp(-t)) ** (1 / a), 1.0, marks=pytest.mark.slow),
    pytest.param(lambda a, t: (1 - a) / (jnp.exp(t) - a), 0.0, marks=pytest.mark.slow),
    pytest.param(lambda a, t: jnp.maximum(1 - t / a, 0) ** a, 3.5, marks=pytest.mark.slow),
    pytest.param(lambda a, t: jnp.where(t < a, (1 - t / a) ** a, 0), 3.5, marks=pytest.mark.slow),
    pytest.param(lambda a, t: special.erfc(jnp.sqrt(a * t)), 2.0, marks=pytest.mark.slow),
    pytest.param(
        lambda a, t: -jnp.log1p(jnp.expm1(-a) * jnp.exp(-t)) / a, 4.0, marks=pytest.mark.slow
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("fn", "parameter"), GRADIENT_CASES)
def test_gradients_ignore_saturated_points(fn, parameter):
    log_t = np.array([-3.0, 0.5, -np.inf, -2e7, -900, 900, 2e7, np.inf])

    def loss(x):
        result = expand(lambda t: fn(x[0], t), log_t + x[1], 3)
        return result.log_abs[:, :2].sum() + result.log_complement[:2].sum()

    both = jax.jit(jax.value_and_grad(loss))
    x = np.array([parameter, 0.0])
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-7 for h in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-5)


@pytest.mark.slow
def test_traced_exponent_of_one():
    def joe_at(theta):
        return expand(lambda t: 1 - (1 - jnp.exp(-t)) ** (1 / theta), LOG_T, ORDER).log_abs

    exact = [ORDER * x - math.exp(x) - math.lgamma(ORDER + 1) for x in LOG_T[:-1]]
    np.testing.assert_allclose(jax.vmap(joe_at)(jnp.ones(1))[0, -1, :-1], exact, atol=1e-9)


def test_fallback():
    def fn(t):
        return jnp.cos(t)

    assert missing_rule(fn) == "cos"
    assert missing_rule(jnp.exp) is None
    result = expand(fn, 0.0, 2)
    np.testing.assert_allclose(
        result.sign * jnp.exp(result.log_abs), [np.cos(1), np.sin(1), -np.cos(1) / 2]
    )
    with pytest.raises(ValueError, match=r"`cos`.*order 6"):
        expand(fn, 0.0, 7)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda t: math.exp(-t), "jax.numpy"),
        (lambda t: np.exp(-t), "jax.numpy"),
        (lambda t: 1 - t if t < 1 else 0.0, "jnp.where"),
        (lambda t: t * jnp.ones(2), "scalar"),
        (lambda t: None, "scalar"),
        (2.0, "function"),
    ],
)
def test_untraceable_functions(fn, message):
    with pytest.raises(TypeError, match=f"phi.*{message}"):
        trace(fn, "phi")


def test_find_end():
    assert find_end(lambda t: jnp.maximum(1 - t, 0) ** 400.5) == 0.0
    assert find_end(lambda t: jnp.maximum(1 - t / 3e9, 0)) == pytest.approx(
        math.log(3e9), rel=1e-15, abs=0
    )
    assert find_end(lambda t: jnp.exp(-t)) == np.inf
    assert find_end(lambda t: special.gammaincc(2.0, t)) == np.inf


def test_find_start():
    assert find_start(lambda x: jnp.where(x < 2, 1, (x / 2) ** -3)) == 2.0
    assert find_start(lambda x: jnp.minimum(1, (x / 3) ** -3)) == 3.0
    assert find_start(lambda x: (1 + x) ** -3) == 0.0
    assert find_start(lambda x: 1 - jnp.exp(-(x**-2))) == 0.0


@pytest.mark.slow
def test_find_end_under_tracing():
    def log_end(a):
        return find_end(lambda t: jnp.maximum(a - t, 0))

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_end)))(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(value, np.log([1.0, 4.0]), rtol=1e-14)
    np.testing.assert_array_equal(slope, 0.0)
