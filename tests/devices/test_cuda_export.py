"""What a GPU would run holds no host callback and no float32.

Here are the calls that can be traced. `as_on_a_gpu.py` has those that cannot.
"""

import re

import jax
import numpy as np
import pytest

import jaxtail as jt
from tests.cases import METHODS, slow_unless

MIXED = jt.Portfolio([jt.Lomax(2.5), jt.LogNormal(0, 1), jt.Burr(2, 1.2)], jt.Gumbel(2))
CUSTOM = jt.Portfolio(
    [jt.Marginal(lambda x: 1 / (1 + x**2))] * 12, jt.Generator(lambda t: 1 / (1 + t)), True
)
FULL = 2**18


@pytest.fixture(autouse=True)
def _as_on_a_gpu(use_gpu_sizes):
    use_gpu_sizes()


def checked_export(jitted, *args, **keywords):
    text = jax.export.export(jitted, platforms=["cuda"])(*args, **keywords).mlir_module()
    assert not re.search(r"custom_call @\w*callback|[<x]f32>", text)
    return text


def has_axis(length, texts):
    return any(re.search(rf"[<x]{length}x(\d+x)*f64>", text) for text in texts)


@pytest.mark.parametrize("book", [MIXED, slow_unless(False, CUSTOM)], ids=["built in", "custom"])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_traced_methods(method, book):
    def probability(s):
        return jt.tail_probability(book, s, method=method, num_samples=FULL).value

    assert has_axis(FULL, [checked_export(jax.jit(probability), 50.0)])


@pytest.mark.slow
def test_a_traced_correlation_matrix():
    def probability(copula):
        book = jt.Portfolio(MIXED.marginals, copula)
        return jt.tail_probability(book, 50.0, num_samples=FULL).value

    copula = jt.StudentCopula([[1], [0.5, 1], [-0.2, 0.1, 1]], 4)
    assert has_axis(FULL, [checked_export(jax.jit(jax.grad(probability)), copula)])


@pytest.mark.slow
def test_a_plan_takes_many_books_side_by_side():
    def book(limit):
        layer = jt.Layer(jt.Lomax(2.0, 9), 2, limit)
        return jt.Portfolio([jt.Compound(jt.Poisson(2), layer), layer], jt.Clayton(1))

    def shortfall(limit, method):
        return jt.expected_shortfall(book(limit), 0.99, method=method).value

    method, limits = jt.plan(book(40.0), level=0.99), np.linspace(35, 45, 7)
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda limit: shortfall(limit, method))))
    checked_export(program, limits)
    true = [shortfall(limit, None) for limit in limits[::3]]
    np.testing.assert_allclose(program(limits)[0][::3], true, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "function",
    [lambda x: jax.pure_callback(np.sin, x, x), lambda x: x.astype(np.float32)],
    ids=["callback", "float32"],
)
def test_the_check_can_fail(function):
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        checked_export(jax.jit(function), np.ones(2))
