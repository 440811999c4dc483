"""Every name, argument and attribute that has been released. Add to these lists; never remove."""

import functools
import inspect

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, five
from tests.released.test_pickles import load

SHARED = "num_samples=None, rtol=None, key=None, progress=None"
FAMILIES = "Clayton", "Gumbel", "Frank", "Joe", "AMH"
OF_GENERATORS = (
    "cdf(u) phi(t) inverse(u) derivative(t,k) radial_cdf(r,n) radial_sf(r,n) kendall_cdf(z,n)"
)
OF_MARGINALS = "cdf(x) sf(x) logsf(x) ppf(q) isf(q)"
MARGINALS = [
    "Lomax(alpha, scale=1)",
    "Pareto(alpha, scale=1)",
    "GeneralizedPareto(xi, scale=1, loc=0)",
    "Burr(c, k, scale=1)",
    "Frechet(alpha, scale=1)",
    "LogNormal(mu, sigma)",
    "Weibull(shape, scale=1)",
    "Marginal(sf, isf=None, *, tail_index=None)",
]
CALLS = [
    "Portfolio(marginals, copula, survival=False)",
    *(f"{family}{call}" for family in FAMILIES for call in ("(theta)", ".from_tau(tau)")),
    "Independence()",
    "Generator(phi, inverse=None, *, index_at_zero=None, index_at_infinity=None)",
    *(
        f"{kind}.{call}"
        for kind in (*FAMILIES, "Independence", "Generator", "AbstractGenerator")
        for call in OF_GENERATORS.split()
    ),
    *MARGINALS,
    *(
        f"{kind.split('(')[0]}.{call}"
        for kind in (*MARGINALS, "AbstractMarginal")
        for call in OF_MARGINALS.split()
    ),
    f"tail_probability(portfolio, s, *, method=None, {SHARED})",
    f"value_at_risk(portfolio, level, *, {SHARED})",
    f"expected_shortfall(portfolio, level, *, {SHARED})",
    f"allocate(portfolio, level, *, {SHARED})",
    f"stop_loss(portfolio, s, *, {SHARED})",
    "Estimate.interval(level=0.95)",
    "TiltedRadial()",
    "NR1()",
    "NR2()",
    "NR3(lam=None)",
    "NR4(kappa=None)",
    "Crude()",
    "AsmussenKroese()",
    "AbstractMethod.prepare(problem, seed)",
    "AbstractMethod.draw(problem, state, points)",
    "autotune(portfolio, s, method, *, optimizer=None, steps=30, key=None, progress=None)",
    "tail_bounds(portfolio, s, *, m=None, progress=None)",
    "Bounds(lower, upper, m)",
    "tail_asymptote(portfolio, s)",
    "max_tail_probability(portfolio, s)",
    "sample(portfolio, num_samples, *, key=None, method=None)",
    "sample_conditional(portfolio, num_samples, index, lower, upper, *, key=None)",
    "plot.tail_curve(s, estimate, *, bounds=None, asymptote=None, level=0.95, label='estimate', "
    "ax=None)",
    "plot.compare_methods(estimates, *, ax=None)",
    "plot.tuning(result, *, ax=None)",
    "plot.allocation(estimate, names=None, *, level=0.95, ax=None)",
]


def look_up(owner, path):
    return functools.reduce(getattr, path.split("."), owner)


def is_positional(parameter):
    return parameter.kind is parameter.POSITIONAL_OR_KEYWORD


@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_worked_still_does(call):
    path, arguments = call.removesuffix(")").split("(")
    released = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    today = dict(inspect.signature(look_up(jt, path)).parameters)
    today.pop("self", None)
    positions = [name for name, parameter in released.items() if is_positional(parameter)]
    assert [name for name in today if is_positional(today[name])][: len(positions)] == positions
    for name, parameter in released.items():
        assert parameter.default is parameter.empty or today[name].default == parameter.default
    assert not [
        name for name in today.keys() - released if today[name].default is inspect.Parameter.empty
    ]


def test_names():
    released = {call.split("(")[0].split(".")[0] for call in CALLS} - {"plot"} | {"Tuning"}
    assert released <= set(jt.__all__)
    assert len(released) == 40


def test_attributes_of_results():
    book = five(jt.Clayton(2), True)
    estimate = jt.tail_probability(book, [20, 200], key=0)
    for name in "value", "std_error", "relative_error", "cv", "reliable":
        assert getattr(estimate, name).shape == (2,)
    assert isinstance(estimate.num_samples, int)
    assert float(estimate[1]) == np.asarray(estimate)[1]
    assert (len(book.marginals), book.copula.theta, book.survival) == (5, 2, True)
    bounds, tuning = load()["bounds"], load()["tuning"]
    assert (type(bounds), type(tuning)) == (jt.Bounds, jt.Tuning)
    assert bounds.lower < bounds.upper and bounds.m == 2
    assert tuning.cv <= tuning.initial_cv == tuning.history.cv[0]
    assert tuning.method.kappa in tuning.history.parameter


def test_attributes_of_laws_and_methods():
    for call in MARGINALS[:-1]:
        kind, names = call[:-1].split("(")
        values = {name.split("=")[0]: 2.0 + k for k, name in enumerate(names.split(", "))}
        risk = getattr(jt, kind)(**values)
        assert {name: getattr(risk, name) for name in values} == values
    for family in FAMILIES:
        copula = getattr(jt, family).from_tau(0.2)
        assert type(copula)(copula.theta).tau == pytest.approx(0.2, rel=1e-12, abs=0)
    assert jt.Independence().tau == 0
    assert (jt.NR3(0.01).lam, jt.NR4(0.6).kappa) == (0.01, 0.6)
    assert jt.Marginal(lambda x: 1 / (1 + x), tail_index=1).tail_index == 1
    mine = jt.Generator(lambda t: 1 / (1 + t), index_at_zero=1, index_at_infinity=2)
    assert (mine.index_at_zero, mine.index_at_infinity) == (1, 2)
    assert jt.AbstractMethod.differentiable is False


class UsesEveryMember(jt.AbstractMethod):
    """The mean of three unbiased estimators, less the part that `prepare` gives."""

    differentiable = False

    def prepare(self, problem, seed):
        return problem.max_probability(), {"known": problem.max_probability()}

    def draw(self, problem, state, points):
        losses, u = problem.losses(points), points.fork(1).uniforms(2)
        assert losses.shape == (problem.size, points.size) and u.shape == (2, points.size)
        given = problem.tail_given(problem.direction(points.fork(2)))
        hits = jnp.stack([losses.sum(0) > problem.s, u[0] < given]).astype(float)
        return (hits.sum(0) + given) / 3 - state["known"]


def test_what_a_method_can_rely_on():
    book = five(jt.Clayton(0.4), True)
    estimate = jt.tail_probability(book, 5, method=UsesEveryMember(), num_samples=1e5)
    assert estimate.reliable
    assert_near(estimate, stats.betaprime(5, 2.5).sf(5))
