"""A row's likelihood, for every pattern of zeros and censored values, against mpmath."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxtail as jt
from jaxtail.fitting.likelihood import generator, margins, slopes
from jaxtail.fitting.likelihood.dependence import CopulaTerm
from jaxtail.fitting.parameters import Parameters, copula_parameters
from jaxtail.numerics.tracing import tolerating_nan
from tests.copulas.reference import INVERSES, _series
from tests.fitting.losses import OwnClayton, OwnGumbel, levels

EXACT, ZERO, CENSORED = range(3)


def reference(name, theta, cum_hazards, states, survival):
    """By inclusion and exclusion, with digits to spare for what cancels."""

    def derivative(t, k):
        return mp.factorial(k) * _series(name, theta, t, k)[k] / t**k if t else 1

    tails = [mp.exp(-mp.mpf(cum_hazard)) for cum_hazard in cum_hazards]
    t = np.array([INVERSES[name](tail if survival else 1 - tail, theta) for tail in tails])
    is_far, k = states == (ZERO if survival else CENSORED), int((states == EXACT).sum())
    total = mp.fsum(
        (-1) ** size * derivative(mp.fsum([*t[~is_far], *subset]), k)
        for size in range(is_far.sum() + 1)
        for subset in itertools.combinations(t[is_far], size)
    )
    return mp.log(total / mp.fprod(derivative(each, 1) for each in t[states == EXACT]))


@mp.workdps(700)
@tolerating_nan()
def check(name, parameters, cum_hazards, states, survival):
    theta = parameters.start()
    found = CopulaTerm(parameters, survival, states == ZERO, states == CENSORED).at(
        theta, cum_hazards
    )
    theta, step = mp.mpf(theta[0]), mp.mpf(10) ** -30
    for row, (own, state) in enumerate(zip(cum_hazards.T, states.T, strict=True)):
        value = reference(name, theta, own, state, survival)
        by_theta = (reference(name, theta + step, own, state, survival) - value) / step
        moved = [own[0] + step, *own[1:]]
        by_hazard = (reference(name, theta, moved, state, survival) - value) / step
        # With no frailty, 2^n terms cancel down to the row's probability.
        noise = (
            2.0 ** len(own) * 1e-16 * float(mp.exp(-value))
            if len(own) > 6 and parameters.is_guessed
            else 0
        )
        assert found.value[row] == pytest.approx(float(value), abs=1e-7 + noise)
        assert found.by_parameter[0, row] == pytest.approx(
            float(by_theta), rel=1e-5, abs=1e-4 + 1e5 * noise
        )
        assert found.by_cum_hazard[0, row] == pytest.approx(
            float(by_hazard), rel=1e-5, abs=1e-4 + 1e5 * noise
        )


def patterns(n, seed):
    """All of them for a few risks; else rows with ever more zeros and censored values."""
    rng = np.random.default_rng(seed)
    states = np.array(list(itertools.product(range(3), repeat=n))).T
    if n > 3:
        chances = np.linspace(0.1, 1.2, 8)
        states = (rng.random((n, 8)) < chances) * rng.choice([ZERO, CENSORED, CENSORED], 8)
    return -np.log(levels("Gumbel", 1.5, states.shape[1], n, seed)).T, states


SLOW = pytest.mark.slow


@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    ("name", "theta", "n"),
    [
        ("Clayton", 2.0, 2),
        ("Gumbel", 4.0, 2),
        pytest.param("Clayton", 0.7, 8, marks=SLOW),
        *(
            pytest.param(*case, n, marks=SLOW)
            for case in [
                ("Clayton", 6.0),
                ("Gumbel", 1.7),
                ("Frank", 8.0),
                ("Joe", 3.0),
                ("AMH", 0.8),
            ]
            for n in (3, 9)
        ),
        pytest.param("Frank", -6.0, 2, marks=SLOW),
        pytest.param("AMH", -0.7, 2, marks=SLOW),
        pytest.param("Clayton", -0.02, 8, marks=SLOW),
    ],
)
def test_a_family(name, theta, n, survival):
    check(name, copula_parameters(getattr(jt, name)(theta), n), *patterns(n, seed=0), survival)


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        ("Clayton", 0.7),
        *(pytest.param(*x, marks=SLOW) for x in [("Gumbel", 3.0), ("Frank", 8.0), ("Joe", 3.0)]),
    ],
)
@pytest.mark.parametrize("n", [3, pytest.param(9, marks=SLOW)])
@pytest.mark.parametrize("survival", [False, True])
@mp.workdps(100)
@tolerating_nan()
def test_many_rows_of_one_pattern_are_as_a_few(name, theta, n, survival):
    """The many come from a table."""
    cum_hazards = np.random.default_rng(0).exponential(size=(n, 3000)) + 2
    states = np.full(cum_hazards.shape, ZERO)
    states[:2], cum_hazards[2:] = EXACT, 2.0
    parameters = copula_parameters(getattr(jt, name)(theta), n)

    def terms(rows):
        own = states[:, :rows]
        copula = CopulaTerm(parameters, survival, own == ZERO, own == CENSORED)
        return copula.at(parameters.start(), cum_hazards[:, :rows])

    many, few = terms(3000), terms(100)
    assert not np.array_equal(many.value[:100], few.value)
    for found, wanted in zip(many, few, strict=True):
        np.testing.assert_allclose(found[..., :100], wanted, rtol=1e-6, atol=1e-6)
    truth = reference(name, mp.mpf(theta), cum_hazards[:, 0], states[:, 0], survival)
    assert many.value[0] == pytest.approx(float(truth), abs=1e-8)


@pytest.mark.parametrize("n", [3, pytest.param(8, marks=SLOW)])
def test_a_users_generator(n):
    check("Gumbel", Parameters.of_users(OwnGumbel(1.5)), *patterns(n, seed=1), survival=False)


@pytest.mark.parametrize("own", [False, True])
def test_an_outlier_whose_difference_would_cancel(own):
    parameters = Parameters.of_users(OwnGumbel(6.0)) if own else copula_parameters(jt.Gumbel(6), 2)
    cum_hazards = np.array([[0.3, 0.3, 1.0, 25.0], [3.0, 12.0, 200.0, 30.0]])
    states = np.array([[EXACT, EXACT, ZERO, CENSORED], [CENSORED] * 4])
    check("Gumbel", parameters, cum_hazards, states, survival=False)


@tolerating_nan()
def test_with_no_frailty_a_row_that_has_cancelled_away_is_no_number():
    is_censored = np.ones((6, 1), bool)
    copula = CopulaTerm(Parameters.of_users(OwnClayton(0.7)), False, ~is_censored, is_censored)
    assert np.isnan(copula.at(np.array([0.7]), np.full((6, 1), 9.0)).value)


@pytest.mark.parametrize(
    ("function", "law", "static"),
    [(generator._built_in, jt.Gumbel(2), (range(3),)), (margins._closed_form, jt.Lomax(2), ())],
)
def test_the_kernels_export_for_cuda(function, law, static):
    kernel = jax.jit(lambda law, x: slopes._with_slopes(function, law, x, static))
    text = jax.export.export(kernel, platforms=["cuda"])(law, np.ones(2**18)).mlir_module()
    assert "xf64>" in text and "f32>" not in text and "callback" not in text


def test_several_far_values_whose_differences_cancel():
    states = np.array([[CENSORED] * 5 + [ZERO] * 3]).T
    cum_hazards = np.array([[6.0, 7.0, 6.5, 8.0, 7.0, 5.0, 5.0, 5.0]]).T
    check("Clayton", copula_parameters(jt.Clayton(0.7), 8), cum_hazards, states, survival=False)
