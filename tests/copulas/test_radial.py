import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from jaxtail.copulas.radial import conditional_law, radial_law
from tests.copulas import reference
from tests.copulas.reference import assert_close
from tests.copulas.test_families import ANY_SIZE, PAIRS_ONLY

LOGITS = np.array([-460.0, -200, -70, -15, -2, 0, 2, 15, 70, 200, 460])


@jax.jit
def _quantiles(law):
    return law.quantile(LOGITS)


@jax.jit
def _logits(law, log_r):
    return law.logit(log_r)


@jax.jit
def _conditional(law, log_r, widening):
    return law.cum_hazard(log_r, widening)


def _logit(head, tail):
    return np.log(head) - np.log(tail)


@pytest.mark.parametrize(
    ("family", "n"),
    [(family, 5) for family in ANY_SIZE]
    + [(family, 2) for family in PAIRS_ONLY]
    + [pytest.param(family, 50, marks=pytest.mark.slow) for family in ANY_SIZE[:6] + ANY_SIZE[7:]],
    ids=repr,
)
@reference.precisely
def test_tables_against_mpmath(family, n):
    log_r = np.asarray(_quantiles(radial_law(family, n)))
    # mpmath's digits reach to t = 1e-130 for a formula with 1 - exp(-t) in it.
    barrier = (log_r > -300) & (abs(log_r) > 1e-100)
    for x, logit in zip(log_r[barrier], LOGITS[barrier], strict=True):
        r = reference.mp.exp(x)
        assert abs(_logit(*reference.radial_tails(family, r, n)) - logit) < 1e-8
    if not barrier[5]:
        return
    for widening in (1e-9, 1e-3):
        near, far = (
            reference.coefficients(family, reference.mp.exp(log_r[5] + w), n)[n - 1]
            for w in (reference.mp.mpf(0), reference.mp.mpf(widening))
        )
        expected = float(reference.mp.log(near / far) + (n - 1) * widening)
        found = _conditional(conditional_law(family, n), log_r[5], widening)
        assert abs(found - expected) < 1e-6 * expected + 1e-9 * widening


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [jt.Independence(), jt.Clayton(0), jt.Clayton(0.4)]
    + [
        pytest.param(family, marks=pytest.mark.slow)
        for family in (jt.Gumbel(1), jt.Frank(0), jt.Joe(1), jt.AMH(0))
    ],
    ids=repr,
)
def test_largest_size_against_scipy(family):
    law = stats.betaprime(2000, 2.5) if family.tau else stats.gamma(2000)
    r = np.exp(np.asarray(_quantiles(radial_law(family, 2000))))
    np.testing.assert_allclose(_logit(law.cdf(r), law.sf(r)), LOGITS, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jt.Frank(8), jt.Joe(3), jt.AMH(0.9), jt.Gumbel(2)], ids=repr)
def test_largest_size_against_the_series(family):
    # The table integrates the top derivative, and `radial_sf` sums all the lower ones.
    r = np.exp(np.asarray(_quantiles(radial_law(family, 2000))))
    assert_close(family.radial_sf(r[4:], 2000), 1 / (1 + np.exp(LOGITS[4:])), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "thetas", "n"),
    [
        (jt.Clayton, [-0.6, 2], 2),
        (jt.Gumbel, [1, 3], 5),
        (jt.Frank, [-30, 0, 80], 2),
        (jt.Frank, [0, 5], 5),
        (jt.Joe, [1, 8], 5),
        (jt.AMH, [-1, -0.5, 0, 0.99], 2),
        (jt.AMH, [0, 0.7], 5),
    ],
)
def test_gradient_in_theta(kind, thetas, n):
    @jax.jit
    def slopes(theta, log_r):
        return jax.grad(lambda x: radial_law(kind(x), n).logit(log_r).sum())(theta)

    for theta in map(float, thetas):
        log_r = _quantiles(radial_law(kind(theta), n))[4:7]
        ahead = [_logits(radial_law(kind(theta + h), n), log_r).sum() for h in (1e-5, 2e-5)]
        found = slopes(theta, log_r)
        np.testing.assert_allclose(found, (ahead[1] - ahead[0]) / 1e-5, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "first", "others"),
    [(jt.Frank, 3, [-4, 0]), (jt.AMH, 0.3, [-0.9, 0]), (jt.Joe, 2, [1]), (jt.Clayton, 2, [-0.3])],
)
def test_new_theta_compiles_nothing(kind, first, others, caplog):
    _quantiles(radial_law(kind(first), 2))
    with jax.log_compiles():
        for theta in others:
            _quantiles(radial_law(kind(theta), 2))
    assert not caplog.records
