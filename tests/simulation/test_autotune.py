import pickle

import jax
import numpy as np
import optax
import pytest

import jaxtail as jt
from jaxtail.simulation.host import hosted_model_of
from jaxtail.simulation.tuning import (
    default_optimizer,
    descend,
    draws_for,
    objective,
    to_logit,
    to_value,
)
from tests.cases import five

slow = pytest.mark.slow
CLAYTON = five(jt.Clayton(2))


# The ranges lie within 10 % of the least true cv, from quadrature that is good to 2 %.
@pytest.mark.parametrize(
    ("book", "s", "method", "low", "high", "cv"),
    [
        (CLAYTON, 20, jt.NR4(), 0.41, 0.53, 0.47),
        (CLAYTON, 200, jt.NR4(), 0.46, 0.54, 0.25),
        pytest.param(five(jt.Gumbel(10 / 9)), 20, jt.NR4(), 0.48, 0.61, 0.32, marks=slow),
        pytest.param(five(jt.Gumbel(2), True), 200, jt.NR4(), 0.76, 0.95, 0.17, marks=slow),
        pytest.param(five(jt.Clayton(2 / 9), True), 20, jt.NR4(), 0.98, 1, 0.089, marks=slow),
        pytest.param(CLAYTON, 20, jt.NR3(), 0.15, 0.2, 1.61, marks=slow),
        pytest.param(CLAYTON, 200, jt.NR3(), 0.15, 0.2, 3.1, marks=slow),
        pytest.param(five(jt.Clayton(2 / 9), True), 20, jt.NR3(), 0, 0.045, 0.090, marks=slow),
    ],
)
def test_finds_the_best_parameter(book, s, method, low, high, cv):
    for key in range(5):
        tuned = jt.autotune(book, s, method, key=key)
        assert low < tuned.method._value < high
        assert tuned.cv == pytest.approx(cv, rel=0.15, abs=0)


@pytest.mark.parametrize(("kappa", "cv"), [(0.3, 0.50), (0.5, 0.25), (0.7, 1.18), (0.9, 2.75)])
def test_sees_the_variance_that_plain_draws_miss(kappa, cv):
    tuned = jt.autotune(CLAYTON, 200, jt.NR4(kappa), steps=0)
    assert tuned.initial_cv == pytest.approx(cv, rel=0.05, abs=0)
    assert tuned.history.parameter[0] == kappa


def draws(kind):
    return draws_for(kind, hosted_model_of(CLAYTON, kind is jt.NR3), np.float64(200), np.uint64(0))


@slow
@pytest.mark.parametrize("kind", [jt.NR4, jt.NR3])
def test_gradient_agrees_with_finite_differences(kind):
    sample = draws(kind)
    function = jax.jit(jax.value_and_grad(lambda x: objective(kind, sample, x)))
    for logit in -1.5, 0.5, 1.5:
        # Each draw has kinks. A short step sees none of them, and a long one averages over them.
        for step, tolerance in (1e-7, 1e-4), (0.2, 0.1):
            difference = (function(logit + step)[0] - function(logit - step)[0]) / (2 * step)
            assert function(logit)[1] == pytest.approx(float(difference), rel=tolerance, abs=0)


@pytest.mark.parametrize("start", [0.22, 0.95])
def test_optax_alone_gets_into_the_range(start):
    logit = to_logit(jt.NR4, 5, start)
    blocks = descend(jt.NR4, draws(jt.NR4), default_optimizer(), logit, 60)
    assert 0.46 < to_value(jt.NR4, 5, list(blocks)[-1][-1, 0]) < 0.54


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(1e6), pytest.param(optax.lbfgs(), marks=slow)], ids=["wild", "lbfgs"]
)
def test_any_optimizer_is_never_worse_than_the_start(optimizer):
    tuned = jt.autotune(CLAYTON, 200, jt.NR4(0.5085), optimizer=optimizer, steps=9)
    assert tuned.cv <= tuned.initial_cv
    assert len(tuned.history.cv) == 11
    assert ((tuned.history.parameter > 0.2) & (tuned.history.parameter < 1)).all()


@slow
@pytest.mark.parametrize("kind", [jt.NR3, jt.NR4])
@pytest.mark.parametrize(
    "book",
    [
        jt.Portfolio([jt.Lomax(1.5), jt.Lomax(2.0, 3), jt.Burr(2, 1.2)], jt.Gumbel(1.3), True),
        jt.Portfolio([jt.Lomax(1.5), jt.Pareto(2.0, 3), jt.Lomax(3)], jt.Frank(4)),
        jt.Portfolio([jt.Lomax(2.5)] * 4, jt.Generator(lambda t: (1 + t**0.7) ** -1.5)),
    ],
)
def test_against_a_grid_on_fresh_draws(book, kind):
    def measured(method):
        return jt.tail_probability(book, 30, method=method, num_samples=2**19, key=11).cv

    tuned, n = jt.autotune(book, 30, kind()), len(book.marginals)
    grid = np.linspace(*kind._range(n), 22)[1:-1]
    assert measured(tuned.method) < 1.1 * min(measured(kind(value)) for value in grid)
    assert tuned.cv == pytest.approx(measured(tuned.method), rel=0.1, abs=0)


def test_result_prints_and_pickles():
    tuned = jt.autotune(CLAYTON, 200, jt.NR4(0.9))
    assert repr(pickle.loads(pickle.dumps(tuned))) == repr(tuned)
    assert repr(tuned).startswith("Tuning(NR4(kappa=0.5")
    assert "<td>0.9</td>" in tuned._repr_html_()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": jt.NR2()}, TypeError, "nothing to tune"),
        ({"method": jt.NR4}, TypeError, "instance"),
        ({"method": jt.NR4(0.1)}, ValueError, "kappa"),
        ({"optimizer": optax.adam}, TypeError, "optimizer"),
        ({"steps": -1}, ValueError, "steps"),
        ({"s": [20, 200]}, ValueError, "s must be one number"),
        ({"s": 0}, ValueError, "s must lie"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        jt.autotune(**{"portfolio": CLAYTON, "s": 20, "method": jt.NR4()} | options)
