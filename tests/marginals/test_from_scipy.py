import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import as_marginal
from tests.copulas.reference import assert_close

X = [-1, 0, 0.5, 2.25, 7, 40, np.inf]
Q = [0, 1e-4, 0.01, 0.3, 0.5, 0.99, 1]


@pytest.mark.parametrize(
    "frozen",
    [
        stats.lomax(2.5),
        stats.lomax(c=2.5, loc=1, scale=3),
        stats.pareto(2, 0.5, 1.5),
        stats.pareto(b=2, loc=-2, scale=2),
        stats.genpareto(0.3, 2, scale=4),
        stats.genpareto(-0.5, scale=4),
        stats.burr12(2, d=1.2, scale=3),
        stats.fisk(3, 1),
        stats.invweibull(2.2, scale=2),
        stats.lognorm(1.2, loc=0.25, scale=3),
        stats.weibull_min(0.5, 0, 2),
        stats.expon(),
        stats.expon(1, 2),
        stats.lomax(2, loc=-3),
    ],
    ids=lambda frozen: f"{frozen.dist.name}{frozen.args}{frozen.kwds}",
)
def test_same_law_as_scipy(frozen):
    marginal = as_marginal(frozen)
    for method, at in {"sf": X, "cdf": X, "logsf": X, "ppf": Q, "isf": Q}.items():
        assert_close(getattr(marginal, method)(at), getattr(frozen, method)(at))


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (stats.lomax, TypeError, "Freeze it"),
        (stats.poisson(-2), ValueError, "invalid parameters"),
        (stats.poisson([1, 2]), ValueError, "array parameters"),
        (stats.Uniform(a=[0, 1], b=2), ValueError, "array parameters"),
        (stats.beta(-1, 2), ValueError, "invalid parameters"),
        (stats.gamma(-1), ValueError, "invalid parameters"),
        (stats.lomax([2, 3]), ValueError, "array parameters"),
        (stats.lomax(-2), ValueError, "invalid parameters"),
        (stats.lognorm(1, scale=-2), ValueError, "scale must lie"),
    ],
)
def test_refusals(value, error, message):
    with pytest.raises(error, match=rf"marginals\[1\].*{message}"):
        jt.Portfolio([jt.Lomax(2), value], jt.Clayton(2))


@pytest.mark.slow
def test_scipy_stats_is_not_imported():
    code = "import sys, jaxtail; assert 'scipy.stats' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "law",
    [
        lambda b: stats.lomax(b, scale=b),
        lambda b: stats.lognorm(1, scale=b),
        lambda b: stats.gamma(2, b, b),
        lambda b: stats.norm(b, b),
        lambda b: stats.invgauss(0.8, scale=b),
    ],
)
def test_a_traced_scale_or_loc_has_its_gradient(law):
    truth = (law(2 + 1e-5).sf(7) - law(2 - 1e-5).sf(7)) / 2e-5
    found = jax.jit(jax.grad(lambda b: as_marginal(law(b)).sf(7.0)))(2.0)
    assert float(found) == pytest.approx(truth, rel=1e-6, abs=0)


@pytest.mark.parametrize("family", [stats.invgauss, stats.geom])
def test_the_shape_of_a_tabulated_law_moves_under_grad_alone(family):
    slope = jax.grad(lambda shape: as_marginal(family(shape)).sf(3.0))
    truth = (family(0.4 + 1e-6).sf(3) - family(0.4 - 1e-6).sf(3)) / 2e-6
    assert slope(0.4) == pytest.approx(truth, rel=1e-5, abs=0)
    with pytest.raises(TypeError, match=r"marginals\[0\] is scipy.stats.* traced by jit"):
        jax.jit(slope)(0.4)


def test_a_borrowed_name_is_not_trusted():
    law = type(stats.halfnorm)(a=0.0, name="expon")()
    assert float(as_marginal(law).sf(2.0)) == pytest.approx(stats.halfnorm.sf(2), rel=1e-9, abs=0)
