"""Derivatives in a treaty's terms, against differences of values."""

import jax
import numpy as np
import pytest

import jaxtail as jt

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")

TERMS = np.array([80, 20, 8, 0.8])


@pytest.fixture(scope="module")
def line():
    return jt.Compound(jt.Poisson(8), jt.Lomax(2.2, 6))


def treaty(terms):
    limit, attachment, premium, share = terms
    return jt.ExcessOfLoss(limit, attachment, reinstatements=[1], premium=premium, share=share)


def book(line, terms):
    gross = jt.Portfolio({"fire": line, "motor": jt.LogNormal(3, 0.8)}, jt.Gumbel(1.5))
    return jt.net(gross, {"fire": treaty(terms)})


def differences(function, step):
    """Each is times its term."""
    changes = np.diag(step * TERMS)
    return np.array([function(TERMS + x) - function(TERMS - x) for x in changes]) / (2 * step)


def assert_slopes(found, wanted, share):
    np.testing.assert_allclose(found * TERMS, wanted, rtol=0, atol=share * abs(wanted).max())


def test_the_mean(line):
    def mean(terms):
        return jt.ceded(line, treaty(terms)).mean()

    assert_slopes(jax.grad(mean)(TERMS), differences(mean, 1e-3), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("verb", [jt.value_at_risk, jt.expected_shortfall])
def test_capital_on_the_lattice(line, verb):
    def capital(terms):
        return verb(book(line, terms), 0.995).value

    assert_slopes(jax.grad(capital)(TERMS), differences(capital, 0.02), 0.01)


@pytest.mark.slow
def test_wherever_the_atom_at_the_retention_lies():
    """To the half percent of the figure that the docs allow an elasticity."""
    storm = jt.Compound(jt.Poisson(1), jt.Lomax(2.2, 25))
    gross = jt.Portfolio([storm, jt.LogNormal(4, 0.7)], jt.Gumbel(1.33))

    def capital(retention):
        kept = jt.net(gross, {0: jt.ExcessOfLoss(400 - retention, retention)})
        return jt.expected_shortfall(kept, 0.99).value

    for x in np.arange(60, 64, 0.5):
        value, slope = jax.value_and_grad(capital)(x)
        assert abs(slope - (capital(x + 3) - capital(x - 3)) / 6) * x < 0.005 * value


@pytest.mark.slow
def test_capital_by_simulation(line):
    def capital(terms, **options):
        return jt.value_at_risk(book(line, terms), 0.995, **options).value

    slopes = np.array([jax.grad(capital)(TERMS, key=key) for key in range(6)]) * TERMS
    error = slopes.std(0, ddof=1) / len(slopes) ** 0.5
    wanted = differences(capital, 0.02)
    assert np.all(abs(slopes.mean(0) - wanted) < 5 * error + 0.01 * abs(wanted).max())


@pytest.mark.slow
def test_under_jit_with_a_plan(line):
    method = jt.plan(book(line, TERMS), level=0.995)
    capital = jax.jit(lambda terms: jt.value_at_risk(book(line, terms), 0.995, method=method))
    found, wanted = capital(1.1 * TERMS), jt.value_at_risk(book(line, 1.1 * TERMS), 0.995)
    assert found.reliable and abs(found.value - wanted.value) < 4 * found.std_error


@pytest.mark.slow
def test_sensitivities_of_a_stop_loss_that_is_exhausted(line):
    kept = jt.net(line, jt.AggregateExcess(50, 100, share=0.9))
    table = jt.sensitivities(lambda risk: jt.value_at_risk(risk, 0.995), kept).to_pandas()
    by_term = {name.rpartition(".")[2]: slope for name, slope in table.derivative.items()}
    found = [by_term[name] for name in ("limit", "attachment", "share")]
    np.testing.assert_allclose(found, [-0.9, 0, -50], rtol=1e-6, atol=1e-9)
