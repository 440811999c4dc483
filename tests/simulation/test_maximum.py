import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtail as jt
from tests.cases import slow_unless

PHI = {
    jt.Clayton: (
        lambda t, a: max(1 + mpmath.sign(a) * t, 0) ** (-1 / a),
        lambda u, a: abs(u**-a - 1),
    ),
    jt.Gumbel: (lambda t, a: mpmath.exp(-(t ** (1 / a))), lambda u, a: (-mpmath.log(u)) ** a),
}


def exact(family, theta, groups, s, survival):
    """For groups of (alpha, count) Lomax risks, with digits enough for the cancellation."""
    phi, inverse = PHI[family]
    with mpmath.workdps(300 + sum(count for _, count in groups) // 2):
        theta, tails = mpmath.mpf(theta), [(1 + mpmath.mpf(s)) ** -alpha for alpha, _ in groups]
        t = [inverse(tail if survival else 1 - tail, theta) for tail in tails]
        counts = [count for _, count in groups]
        if not survival:
            return float(1 - phi(mpmath.fdot(t, counts), theta))
        terms = (
            (-1) ** sum(ks)
            * mpmath.fprod(map(mpmath.binomial, counts, ks))
            * phi(mpmath.fdot(t, ks), theta)
            for ks in itertools.product(*(range(count + 1) for count in counts))
        )
        return float(1 - mpmath.fsum(terms))


def computed(family, theta, groups, s, survival):
    marginals = [jt.Lomax(alpha) for alpha, count in groups for _ in range(count)]
    return jt.max_tail_probability(jt.Portfolio(marginals, family(theta), survival), s)


@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize("counts", [(2, 3), (4, 7), slow_unless(False, (20, 10))])
@pytest.mark.parametrize(
    ("family", "lowest"), [(jt.Clayton, -0.03), slow_unless(False, jt.Gumbel, 1.0)]
)
@given(strength=st.floats(0, 15), alpha=st.floats(1, 3), decades=st.floats(-2, 60))
def test_against_inclusion_and_exclusion(
    survival, counts, family, lowest, strength, alpha, decades
):
    theta = lowest + strength**2 / 15 or 1e-3
    case = (family, theta, list(zip((2.5, alpha), counts, strict=True)), 10**decades, survival)
    assert computed(*case) == pytest.approx(exact(*case), rel=1e-7, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "theta"), [(jt.Clayton, 0.4), (jt.Gumbel, 1.2)])
@pytest.mark.parametrize("n", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_many_risks(family, theta, n):
    for s in 3, 100, 1e20:
        case = (family, theta, [(2.5, n)], s, True)
        assert computed(*case) == pytest.approx(exact(*case), rel=1e-7, abs=0)


@pytest.mark.parametrize("survival", [False, True])
def test_edges(survival):
    book = jt.Portfolio([jt.Pareto(2.0, 3.0), jt.Lomax(2.0)], jt.Clayton(2), survival)
    assert jt.max_tail_probability(book, [[-1, 0], [3, np.inf]]).tolist() == [[1, 1], [1, 0]]
    with pytest.raises(ValueError, match="below 1e-250"):
        jt.max_tail_probability(book, 1e200)


@pytest.mark.slow
def test_gradient_with_many_risks():
    def tail(theta):
        return computed(jt.Clayton, theta, [(2.5, 12)], 50.0, True)

    above, below = (exact(jt.Clayton, 2 + h, [(2.5, 12)], 50, True) for h in (1e-5, -1e-5))
    assert jax.jit(jax.grad(tail))(2.0) == pytest.approx((above - below) / 2e-5, rel=1e-5, abs=0)
