"""A law stays what it was when it was built: in copies, in pickles, and when its inputs change."""

import copy
import functools
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import special

import jaxtail as jt
from tests.copulas.reference import assert_close

HERE = sys.modules[__name__]
ALPHA = 2.0
END = 1001.0
RATES = np.array([1.0, 3.0])


def power_tail(x):
    return (1 + x) ** -ALPHA


def narrow(x):
    return jnp.clip((END - x) / (END - 1000), 0, 1)


def spliced_far_out(x):
    return jnp.where(x < 100, jnp.exp(-x), np.exp(-100.0) * (x / 100) ** -ALPHA)


def mixture(x):
    return jnp.exp(-RATES * x).sum() / 2


class ReadsAGlobal(jt.AbstractMarginal):
    def sf(self, x):
        return power_tail(x)


class GeneratorThatReadsAGlobal(jt.AbstractGenerator):
    def phi(self, t):
        return power_tail(t)


class Mixture(jt.AbstractMarginal):
    rates: object

    def sf(self, x):
        return sum(jnp.exp(-rate * x) for rate in jax.tree.leaves(self.rates)[0]) / 2


KINDS = {
    "Marginal": lambda: jt.Marginal(power_tail),
    "Generator": lambda: jt.Generator(power_tail),
    "marginal subclass": ReadsAGlobal,
    "generator subclass": GeneratorThatReadsAGlobal,
}


def value_at(law, x):
    """Through the trace that estimates use, and not the user's own method."""
    return np.exp(law.logsf(x)) if hasattr(law, "logsf") else law.derivative(x, 0)


def test_a_deep_copy_of_a_book_built_in_a_loop():
    alphas = 1.5, 2.5, 4.0
    risks = [jt.Marginal(lambda x: (1 + x) ** -a) for a in alphas]  # noqa: B023
    book = jt.Portfolio(risks, jt.Clayton(2))
    twin = copy.deepcopy(book)
    assert_close([risk.sf(1.0) for risk in twin.marginals], 2 ** -np.array(alphas))
    bounds = jt.tail_bounds(jt.Portfolio(map(jt.Lomax, alphas), jt.Clayton(2)), 200, m=7)
    assert 3.57e-4 < bounds.lower < jt.tail_probability(twin, 200).value < bounds.upper < 3.59e-4


@pytest.mark.parametrize("kind", KINDS)
@given(first=st.floats(0.5, 5), factor=st.floats(1.00001, 3))
def test_a_changed_variable_reaches_no_copy_and_no_pickle(kind, first, factor):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(HERE, "ALPHA", first)
        law = KINDS[kind]()
        stored = pickle.dumps(law)
        patch.setattr(HERE, "ALPHA", first * factor)
        for twin in copy.copy(law), copy.deepcopy(law), copy.deepcopy([law])[0]:
            assert_close(twin._formula()(3.0), 4**-first)
        with pytest.raises(pickle.UnpicklingError, match=r"no longer gives the law.*variable"):
            pickle.loads(stored)
        patch.setattr(HERE, "ALPHA", first)
        assert_close(pickle.loads(stored)._formula()(3.0), 4**-first)


@pytest.mark.parametrize("kind", KINDS)
def test_pickling_after_the_change_warns_at_once(kind, monkeypatch):
    law = KINDS[kind]()
    assert_close(value_at(law, 3.0), 1 / 16)
    monkeypatch.setattr(HERE, "ALPHA", 3.0)
    with pytest.warns(UserWarning, match="will not load"):
        stored = pickle.dumps(law)
    with pytest.raises(pickle.UnpicklingError):
        pickle.loads(stored)
    monkeypatch.undo()
    assert_close(value_at(pickle.loads(stored), 3.0), 1 / 16)


@pytest.mark.parametrize(
    ("sf", "name", "value"), [(narrow, "END", 1001.01), (spliced_far_out, "ALPHA", 2.1)]
)
def test_a_change_that_shows_only_in_one_place(sf, name, value, monkeypatch):
    stored = pickle.dumps(jt.Marginal(sf))
    monkeypatch.setattr(HERE, name, value)
    with pytest.raises(pickle.UnpicklingError):
        pickle.loads(stored)


def test_a_pickle_brings_its_own_arrays(monkeypatch):
    stored = pickle.dumps(jt.Marginal(mixture))
    monkeypatch.setattr(HERE, "RATES", np.array([5.0, 7.0]))
    assert_close(pickle.loads(stored).sf(1.0), (np.exp(-1) + np.exp(-3)) / 2)


def test_formulas_in_plain_float64_and_inverses_pickle():
    risk = jt.Marginal(functools.partial(special.gammaincc, 1.0), isf=_minus_log)
    restored = pickle.loads(pickle.dumps(risk))
    assert_close([restored.sf(2.0), restored.isf(0.1)], [np.exp(-2), np.log(10)])


def _minus_log(q):
    return -jnp.log(q)


def _both(rates, x):
    return jnp.exp(-rates * x).sum() / 2


USES = {
    "closure": lambda a: jt.Marginal(lambda x: _both(a, x)),
    "inside jit": lambda a: jt.Marginal(jax.jit(lambda x: _both(a, x))),
    "inside cond": lambda a: jt.Marginal(
        lambda x: jax.lax.cond(x > 0, jax.jit(lambda x: _both(a, x)), jnp.ones_like, x)
    ),
    "views with no axis": lambda a: jt.Marginal(
        lambda x: (jnp.exp(a[0, ...] * -x) + jnp.exp(a[1, ...] * -x)) / 2
    ),
    "generator": lambda a: jt.Generator(lambda t: _both(a, t)),
    "field": Mixture,
    "field in a dict": lambda a: Mixture({"rates": [a]}),
}


@pytest.mark.parametrize("use", USES)
def test_changing_an_array_changes_no_law(use):
    rates = np.array([1.0, 3.0])
    law = USES[use](rates)
    rates *= 2
    own = law.phi if use == "generator" else law.sf
    assert_close([own(1.0), value_at(law, 1.0)], (np.exp(-1) + np.exp(-3)) / 2)


def test_a_field_cannot_be_changed_in_place():
    law = Mixture(np.array([1.0, 3.0]))
    for twin in law, copy.deepcopy(law), pickle.loads(pickle.dumps(law)):
        with pytest.raises(ValueError, match="read-only"):
            twin.rates[0] = 2.0
