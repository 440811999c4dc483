import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import jaxtail as jt
from jaxtail.portfolio.stack import Stack
from tests.copulas.reference import assert_close

RETYPED = {
    "lomax": (jt.Lomax(2.5), lambda x: (1 + x) ** -2.5),
    "very heavy": (jt.Lomax(0.8, 1e6), lambda x: (1e6 / (1e6 + x)) ** 0.8),
    "pareto minimum": (jt.Pareto(2.5), lambda x: jnp.minimum(1, x**-2.5)),
    "pareto where": (jt.Pareto(1.5, 3.3), lambda x: jnp.where(x > 3.3, (3.3 / x) ** 1.5, 1)),
    "pareto maximum": (jt.Pareto(2, 0.1), lambda x: jnp.maximum(x / 0.1, 1) ** -2),
    "burr": (jt.Burr(2, 1.2, 3), lambda x: (1 + (x / 3) ** 2) ** -1.2),
    "frechet": (jt.Frechet(2.2), lambda x: 1 - jnp.exp(-(x**-2.2))),
    "lognormal": (jt.LogNormal(0, 1), lambda x: special.erfc(jnp.log(x) / math.sqrt(2)) / 2),
    "lognormal ndtr": (jt.LogNormal(1, 2), lambda x: special.ndtr((1 - jnp.log(x)) / 2)),
    "weibull": (jt.Weibull(3), lambda x: jnp.exp(-(x**3))),
    "bounded": (jt.GeneralizedPareto(-0.5, 2), lambda x: jnp.maximum(1 - x / 4, 0) ** 2),
    "uniform": (jt.GeneralizedPareto(-1, 3, 2), lambda x: jnp.clip((5 - x) / 3, 0, 1)),
}
CUM_HAZARDS = np.geomspace(1e-12, 460, 200)
Q = [0, 1e-200, 1e-20, 0.01, 0.5, 1 - 1e-9, 1]


@jax.jit
def _tables(risk, cum_hazard, shifted_loss):
    return risk._shifted_loss(cum_hazard), risk._cum_hazard(shifted_loss)


@pytest.mark.parametrize("name", RETYPED)
def test_retyped_family(name):
    family, sf = RETYPED[name]
    mine = jt.Marginal(sf)
    assert_close([mine._lower(), mine._width()], [family._lower(), family._width()], 1e-12)
    assert_close(mine.isf(Q), family.isf(Q))
    assert_close(mine.ppf(Q), family.ppf(Q))
    x = [-1, 0, 1e-30, 0.7, 3.5, 1e30, np.inf]
    assert_close(mine.cdf(x), family.cdf(x))
    assert_close(mine.sf(x), family.sf(x))

    cum_hazard = np.minimum(CUM_HAZARDS, 10.0) if family._width() < np.inf else CUM_HAZARDS
    shifted_loss = family._shifted_loss(cum_hazard)
    found = _tables(mine._law().for_kernels(), cum_hazard, shifted_loss)
    np.testing.assert_allclose(found[0], shifted_loss, rtol=1e-8, atol=1e-15 * family._lower())
    np.testing.assert_allclose(found[1], cum_hazard, rtol=1e-8, atol=1e-15)


def test_spliced_risk_with_a_kink():
    mine = jt.Marginal(lambda x: jnp.where(x < 2, jnp.exp(-x), math.exp(-2) * (x / 2) ** -1.5))
    cum_hazard = np.concatenate([np.linspace(1.9, 2.1, 100), np.geomspace(1e-9, 400, 100)])
    shifted_loss = np.where(cum_hazard < 2, cum_hazard, 2 * np.exp((cum_hazard - 2) / 1.5))
    found = _tables(mine._law().for_kernels(), cum_hazard, shifted_loss)
    assert_close(found, (shifted_loss, cum_hazard), 1e-8)
    q = np.exp(-cum_hazard[46:53])
    assert_close(mine.isf(q), shifted_loss[46:53])


def test_formula_in_plain_float64():
    mine = jt.Marginal(lambda x: special.gammaincc(2.5, x))
    q = [0, 1e-200, 1e-20, 0.01, 0.5, 0.999, 1]
    assert mine._lower() == 0
    assert_close(mine.isf(q), stats.gamma(2.5).isf(q))
    with pytest.raises(FloatingPointError, match=r"runs out.*q = 1e-20"):
        mine.ppf(np.full(7, 1e-20))


@pytest.mark.parametrize(
    ("sf", "error", "message"),
    [
        (lambda x: x**-2.5, ValueError, r"above 1.*jnp\.minimum"),
        (lambda x: 1 - x, ValueError, r"negative.*jnp\.maximum"),
        (lambda x: x / (1 + x), ValueError, "rises.*not the cdf"),
        (lambda x: jax.nn.sigmoid(-x), ValueError, "must start at 1"),
        (lambda x: 0.5 + 0.5 / (1 + x), ValueError, "must fall to 0"),
        (lambda x: jnp.where(x < 1, 1, 0.5) * jnp.exp(-x), ValueError, "jumps at x = 1"),
        (lambda x: jnp.where(x < 5, jnp.exp(-x), 0), ValueError, "jumps at x = 5"),
        (lambda x: jnp.exp(800.0) * jnp.exp(-800 - x), ValueError, "infinite.*overflows"),
        (lambda x: jnp.nan * x, ValueError, "NaN"),
        (lambda x: math.exp(-x), TypeError, r"jax\.numpy"),
        (lambda x: 1 if x < 1 else 1 / x, TypeError, r"jnp\.where"),
        (2.5, TypeError, "must be a function"),
    ],
)
def test_refusals(sf, error, message):
    with pytest.raises(error, match=message):
        jt.Portfolio([jt.Marginal(sf)] * 2, jt.Clayton(2))


class MyLomax(jt.AbstractMarginal):
    alpha: float
    scale: float

    def sf(self, x):
        return (1 + x / self.scale) ** -self.alpha


class MyPareto(MyLomax):
    def sf(self, x):
        return jnp.minimum(1, (x / self.scale) ** -self.alpha)


def _losses(marginal):
    risks = Stack.of([marginal])
    return jnp.log(risks.lower[:, None] + risks.shifted_loss(np.array([[1e-3, 1.0, 100.0]]))).sum()


@pytest.mark.slow
@pytest.mark.parametrize("compile", [lambda f: f, jax.jit])
@pytest.mark.parametrize("quantity", [_losses, lambda m: m.isf(0.01) + m.logsf(9.0)])
@pytest.mark.parametrize("kinds", [(MyLomax, jt.Lomax), (MyPareto, jt.Pareto)])
def test_traced_parameters(kinds, quantity, compile):
    found, expected = (
        compile(jax.grad(lambda p, kind=kind: quantity(kind(*p))))((2.5, 3.0)) for kind in kinds
    )
    assert_close(found, expected, 1e-7)


def _decay(x):
    return jnp.exp(-x)


@pytest.mark.parametrize("marginal", [MyLomax(2, 1), jt.Marginal(_decay)], ids=repr)
def test_pickle(marginal):
    assert pickle.loads(pickle.dumps(marginal)).sf(0.5) == marginal.sf(0.5)
