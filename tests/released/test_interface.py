"""Every name, argument and attribute that has been released is still there."""

import functools
import inspect
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, five
from tests.released import formulas
from tests.released.interfaces import FAMILIES, GAMMAS, MARGINALS, RELEASES, arguments_of
from tests.released.test_pickles import load


def each(part):
    """A test's parameters, from that part of every release."""
    return [(commit, item) for commit, release in RELEASES.items() for item in part(release)]


def look_up(owner, path):
    return functools.reduce(getattr, path.split("."), owner)


def is_positional(parameter):
    return parameter.kind is parameter.POSITIONAL_OR_KEYWORD


@pytest.mark.parametrize(("commit", "call"), each(lambda release: release.calls))
def test_a_call_that_worked_still_does(commit, call):
    path, arguments = call.removesuffix(")").split("(", 1)
    released = inspect.signature(eval(f"lambda {arguments}: None", {"inf": math.inf})).parameters
    today = dict(inspect.signature(look_up(jt, path)).parameters)
    today.pop("self", None)
    positions = [name for name, parameter in released.items() if is_positional(parameter)]
    assert [name for name in today if is_positional(today[name])][: len(positions)] == positions
    for name, parameter in released.items():
        assert parameter.default is parameter.empty or today[name].default == parameter.default
    inspect.Signature(list(today.values())).bind(**dict.fromkeys(released))


@pytest.mark.parametrize("commit", RELEASES)
def test_names(commit):
    names, calls, _ = RELEASES[commit]
    assert not [name for name in names.split() if name not in jt.__all__ or not hasattr(jt, name)]
    plots = {call.split("(")[0].removeprefix("plot.") for call in calls if call.startswith("plot.")}
    assert plots <= set(jt.plot.__all__)


@pytest.fixture(scope="module")
def instances():
    """One of each class that has attributes, by its name."""
    risk, x = jt.Lomax(2.5), np.random.default_rng(0).pareto(2.0, (50, 2))
    book = jt.Portfolio([risk] * 2, jt.Clayton(2), True)
    made = [
        book,
        *(getattr(jt, family)(0.5 if family == "AMH" else 2) for family in FAMILIES),
        *(getattr(jt, kind)(2, 3) for kind in arguments_of(MARGINALS + GAMMAS)),
        jt.Independence(),
        jt.Generator(formulas.lomax),
        jt.Marginal(formulas.lomax),
        jt.Layer(risk),
        jt.ZeroInflated(risk, 0.5),
        jt.Truncated(risk, 1),
        jt.Mixture([risk] * 2, [0.5, 0.5]),
        jt.Spliced(risk, jt.Pareto(2, 3), 3),
        jt.Empirical([1, 2]),
        jt.NR3(),
        jt.NR4(),
        jt.tail_probability(book, 20),
        jt.fit(x, jt.Empirical, jt.Independence(), progress=False),
        load()["bounds"],
        load()["tuning"],
    ]
    own = {"AbstractGenerator": formulas.Power(2.5), "AbstractMethod": formulas.GivenDirection()}
    return {type(thing).__name__: thing for thing in made} | own


@pytest.mark.parametrize(("commit", "kind"), each(lambda release: release.attributes))
def test_an_attribute_can_still_be_read(instances, commit, kind):
    assert isinstance(instances[kind], getattr(jt, kind))
    for path in RELEASES[commit].attributes[kind].split():
        assert not inspect.ismethod(look_up(instances[kind], path))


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
    for kind, names in arguments_of(MARGINALS + GAMMAS).items():
        values = {name: 2.0 + k for k, name in enumerate(names.split())}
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


def test_the_warning_is_caught_by_the_same_filters():
    assert {UserWarning, RuntimeWarning} <= set(jt.UnreliableEstimateWarning.__mro__)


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
