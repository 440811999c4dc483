import pickle

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtail as jt
from tests.copulas.reference import assert_close


def _lognormal(x, mu, sigma):
    z = (mp.log(x) - mu) / sigma
    return -mp.log(mp.ncdf(-z)) if z > 0 else -mp.log1p(-mp.ncdf(z))


def _frechet(x, alpha, scale):
    w = (x / scale) ** -alpha
    return -mp.log(-mp.expm1(-w)) if w < 1 else -mp.log1p(-mp.exp(-w))


SIZE = st.floats(-1, 1).map(lambda x: 10**x)
SCALE = st.floats(-6, 6).map(lambda x: 10**x)
XI = st.just(0.0) | st.floats(-14, 0.5).map(lambda x: 10**x)
# The hazard of each family at an excess over its lower end, and its parameters.
FAMILIES = {
    jt.Lomax: (lambda x, a, s: a * mp.log1p(x / s), SIZE, SCALE),
    jt.Pareto: (lambda x, a, s: a * mp.log1p(x / s), SIZE, SCALE),
    jt.GeneralizedPareto: (lambda x, xi, s: mp.log1p(xi * x / s) / xi if xi else x / s, XI, SCALE),
    jt.Burr: (lambda x, c, k, s: k * mp.log1p((x / s) ** c), SIZE, SIZE, SCALE),
    jt.Frechet: (_frechet, SIZE, SCALE),
    jt.LogNormal: (_lognormal, st.floats(-10, 10), SIZE),
    jt.Weibull: (lambda x, shape, s: (x / s) ** shape, SIZE, SCALE),
}
EXAMPLES = [jt.Lomax(2.5), jt.Pareto(2, 3), jt.Burr(2, 1.2, 3), jt.Frechet(2.2, 2)]
EXAMPLES += [jt.LogNormal(0.5, 1.2), jt.Weibull(1.5, 2)]
EXAMPLES += [jt.GeneralizedPareto(xi, 2, 1) for xi in (0.4, 0, -0.01)]
CUM_HAZARDS = np.concatenate([np.geomspace(1e-300, 1e-4, 12), np.geomspace(1e-3, 700, 24)])


@jax.jit
def _round_trip(marginal):
    shifted_loss = marginal._shifted_loss(CUM_HAZARDS)
    return shifted_loss, marginal._cum_hazard(shifted_loss)


@pytest.mark.parametrize("kind", FAMILIES)
@given(data=st.data())
@mp.workdps(40)
def test_both_directions_against_mpmath(kind, data):
    exact, *strategies = FAMILIES[kind]
    parameters = data.draw(st.tuples(*strategies))
    shifted_loss, cum_hazard = map(np.asarray, _round_trip(kind(*parameters)))
    barrier = (shifted_loss > 1e-295) & (shifted_loss < 1e295)
    expected = [float(exact(*map(mp.mpf, (x, *parameters)))) for x in shifted_loss[barrier]]
    assert barrier.sum() > 10
    assert_close(CUM_HAZARDS[barrier], expected, 1e-10)
    assert_close(cum_hazard[barrier], expected, 1e-10)


@pytest.mark.parametrize("marginal", EXAMPLES, ids=repr)
def test_slopes_are_finite_and_reciprocal(marginal):
    forward, backward = _gradients(marginal, CUM_HAZARDS)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((forward, backward)))
    assert_close(forward[1] * backward[1], 1.0)


@jax.jit
def _gradients(marginal, cum_hazard):
    def gradient(function, x):
        return jax.vmap(jax.grad(function, (0, 1)), (None, 0))(marginal, x)

    kind = type(marginal)
    return gradient(kind._shifted_loss, cum_hazard), gradient(
        kind._cum_hazard, marginal._shifted_loss(cum_hazard)
    )


@pytest.mark.parametrize("marginal", EXAMPLES, ids=repr)
def test_pickle(marginal):
    assert pickle.loads(pickle.dumps(marginal)) == marginal


def test_slope_in_xi_at_the_exponential_law():
    assert_close(jax.grad(lambda xi: jt.GeneralizedPareto(xi).logsf(3))(0.0), 4.5)


@pytest.mark.parametrize(
    ("marginal", "index"),
    list(zip(EXAMPLES, [2.5, 2, 2.4, 2.2, None, None, 2.5, None, None], strict=True)),
    ids=repr,
)
def test_tail_indices(marginal, index):
    """If the copula has the risks' own index, the sum's tail ends 1 + index times as high."""
    book = jt.Portfolio([marginal] * 2, jt.Clayton(1 / (index or 1)), survival=True)
    if index:
        assert_close(jt.tail_asymptote(book, 1e30) / marginal.sf(1e30), 1 + index)
    else:
        with pytest.raises(ValueError, match="no regularly varying marginal"):
            jt.tail_asymptote(book, 1e30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.Pareto(0), r"alpha must lie in \(0, inf\)"),
        (lambda: jt.Burr(1, -1), "k must lie"),
        (lambda: jt.Frechet(1, np.inf), "scale must lie"),
        (lambda: jt.LogNormal(np.nan, 1), "mu contains NaN"),
        (lambda: jt.Weibull([1, 2]), "shape must be one number"),
        (lambda: jt.Lomax(2).isf(1.5), r"q must lie in \[0, 1\]"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
