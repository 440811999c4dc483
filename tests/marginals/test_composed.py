"""What the marginals that are built from others, or from data, accept and refuse."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near

RISK = jt.Lomax(2.0)
BAD = [
    (lambda: jt.Mixture([RISK, RISK], [0.5, 0.4]), r"weights must sum to 1"),
    (lambda: jt.Mixture([RISK, RISK], [1.5, -0.5]), r"weights"),
    (lambda: jt.Mixture([RISK, RISK], [1.0]), r"weights.*risks"),
    (lambda: jt.Mixture([], []), r"risks is empty"),
    (lambda: jt.Mixture([RISK, 3.0], [0.5, 0.5]), r"risks\[1\]"),
    (lambda: jt.Empirical([1.0, math.nan]), r"values.*NaN"),
    (lambda: jt.Empirical([1.0, math.inf]), r"values.*finite"),
    (lambda: jt.Empirical([]), r"values"),
    (lambda: jt.Empirical([[1.0, 2.0], [3.0, 4.0]]), r"values"),
    (lambda: jt.Empirical([1.0, 2.0], [3, 1]), r"weights must sum to 1"),
    (lambda: jt.Truncated(RISK, 3, 3), r"lower must be below upper"),
    (lambda: jt.Truncated(jt.Pareto(2.0), upper=0.5), r"upper = 0.5 is empty"),
    (lambda: jt.Truncated(jt.Empirical([1, 5]), 1, 4), r"is empty"),
    (lambda: jt.Layer(RISK, limit=-1), r"limit"),
    (lambda: jt.Layer(RISK, limit=math.nan), r"limit"),
    (lambda: jt.Layer(RISK, deductible=-1), r"deductible"),
    (lambda: jt.Layer(RISK, share=0), r"share"),
    (lambda: jt.Layer("fire"), r"risk"),
    (lambda: jt.ZeroInflated(RISK, 70), r"zero_probability"),
    (lambda: jt.Spliced(RISK, RISK, 3, 1.5), r"tail_probability"),
    (lambda: jt.Spliced(jt.Empirical([1, 2]), RISK, 3), r"body never passes threshold"),
    (lambda: jt.Spliced(RISK, jt.Empirical([1, 2]), 3), r"tail = .* above threshold"),
    (lambda: jt.Marginal(jnp.exp, atoms_and_kinks=[math.nan]), r"atoms_and_kinks"),
]


@pytest.mark.parametrize(("build", "message"), BAD)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_the_advice_for_a_heavy_lower_tail_works():
    with pytest.raises(ValueError, match=r"jt\.Truncated\(law, lower=-100\)"):
        jt.ZeroInflated(stats.t(3), 0.5)
    x = np.array([-50.0, 0.0, 1e3])
    truth = stats.t(3).sf(x) / stats.t(3).sf(-100)
    np.testing.assert_allclose(jt.Truncated(stats.t(3), lower=-100).sf(x), truth, rtol=1e-7, atol=0)


def test_a_million_values():
    values = np.random.default_rng(0).pareto(2.5, 10**6)
    risk, levels = jt.Empirical(values), np.array([0.1, 0.5, 0.995, 1 - 1e-6])
    np.testing.assert_array_equal(
        risk.ppf(levels), np.sort(values)[np.int64(levels * 1e6 + 0.5) - 1]
    )
    assert float(risk.mean()) == pytest.approx(values.mean(), rel=1e-12, abs=0)
    estimate = jt.tail_probability(jt.Portfolio([risk, RISK], jt.Independence()), 20.0)
    assert estimate.reliable
    assert_near(estimate, np.mean((1 + np.maximum(20 - values, 0)) ** -2.0))


def with_atoms(x):
    """Half is an exponential law from -1, and the rest is at 0 and at 2."""
    return 0.5 * jnp.exp(-(x + 1)) + jnp.where(x < 0, 0.3, 0.0) + jnp.where(x < 2, 0.2, 0.0)


@pytest.mark.slow
def test_a_formula_states_its_atoms():
    stated = pickle.loads(pickle.dumps(jt.Marginal(with_atoms, atoms_and_kinks=[-1, 0, 2])))
    x = np.array([-1.0, -1e-9, 0.0, 2 - 1e-9, 2.0, 30.0])
    np.testing.assert_allclose(stated.sf(x), with_atoms(x), rtol=1e-8, atol=0)
    assert stated.ppf([0.5, 0.9]).tolist() == [0.0, 2.0]
    assert float(stated.mean()) == pytest.approx(0.4, rel=1e-7, abs=0)
    book = jt.Portfolio([stated, jt.Empirical([0, 1])], jt.Independence())
    for options in {}, {"key": 1}:
        estimate = jt.tail_probability(book, 2.0, **options)
        assert estimate.reliable
        assert_near(estimate, float(with_atoms(2.0) + with_atoms(1.0)) / 2)


class Capped(jt.AbstractMarginal):
    limit: float

    def sf(self, x):
        return jnp.where(x < self.limit, 1 / (1 + x), 0.0)

    def atoms_and_kinks(self):
        return [self.limit]


@pytest.mark.slow
def test_a_subclass_states_its_atoms():
    book = jt.Portfolio([Capped(9.0)] * 2, jt.Independence())
    assert jt.value_at_risk(book, 0.995).value == 18
    assert float(Capped(9.0).mean()) == pytest.approx(math.log(10), rel=1e-7, abs=0)
