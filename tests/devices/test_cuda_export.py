"""What a GPU would run holds no host callback and no float32. The bounds' test is with theirs."""

import re

import jax
import numpy as np
import optax
import pytest

import jaxtail as jt
from jaxtail.numerics.compiling import _Call
from jaxtail.numerics.tracing import is_concrete
from tests.cases import METHODS, five, slow_unless
from tests.fitting.losses import levels, lomax_losses

MIXED = jt.Portfolio([jt.Lomax(2.5), jt.LogNormal(0, 1), jt.Burr(2, 1.2)], jt.Gumbel(2))
CUSTOM = jt.Portfolio(
    [jt.Marginal(lambda x: 1 / (1 + x**2))] * 12, jt.Generator(lambda t: 1 / (1 + t)), True
)
FULL = 2**18


@pytest.fixture(autouse=True)
def _as_on_a_gpu(use_gpu_sizes):
    use_gpu_sizes()


def exported(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert not re.search(r"custom_call @\w*callback|[<x]f32>", text)
    return text


def has_axis(length, texts):
    return any(re.search(rf"[<x]{length}x(\d+x)*f64>", text) for text in texts)


@pytest.fixture
def kernels(monkeypatch):
    """A dict that gains the checked export of each program that a verb runs."""
    texts, run = {}, _Call.run

    def export_and_run(call):
        if is_concrete(call.arrays) and call.program not in texts:
            texts[call.program] = exported(call.program.jitted.__wrapped__, *call.arrays)
        return run(call)

    monkeypatch.setattr(_Call, "run", export_and_run)
    return texts


@pytest.mark.parametrize("book", [MIXED, slow_unless(False, CUSTOM)], ids=["built in", "custom"])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_traced_methods(method, book):
    def probability(s):
        return jt.tail_probability(book, s, method=method, num_samples=FULL).value

    assert has_axis(FULL, [exported(probability, 50.0)])


@pytest.mark.parametrize(
    "verb",
    [
        slow_unless(False, lambda: jt.tail_probability(MIXED, 50, num_samples=FULL)),
        slow_unless(False, lambda: jt.value_at_risk(MIXED, 0.99, num_samples=FULL)),
        slow_unless(False, lambda: jt.allocate(MIXED, 0.99, num_samples=FULL)),
        lambda: jt.sample(MIXED, FULL, method="frailty"),
        slow_unless(False, lambda: jt.sample(MIXED, FULL, method="kendall")),
        slow_unless(False, lambda: jt.sample(CUSTOM, FULL, method="radial")),
        slow_unless(False, lambda: jt.sample_conditional(MIXED, FULL, 0, 3, 4)),
    ],
    ids=["probability", "quantile", "allocation", "frailty", "kendall", "radial", "conditional"],
)
def test_draws(verb, kernels):
    verb()
    assert has_axis(FULL, kernels.values())


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.NR3(), jt.NR4()], ids=repr)
def test_tuning(method, kernels):
    # The default optimiser's schedule would add one float32: its learning rate.
    jt.autotune(five(jt.Clayton(2), True), 200, method, optimizer=optax.adam(0.1))
    assert has_axis(2**15, kernels.values())


def test_the_lattice(kernels):
    jt.allocate(MIXED, 0.99, method=jt.Convolution())
    assert any("stablehlo.while" in text for text in kernels.values())


def test_the_likelihood(kernels):
    losses = lomax_losses(levels("Clayton", 2, 300, 2, seed=0))[0]
    assert jt.fit(losses, jt.Lomax, jt.Clayton, survival=False, progress=False).converged
    assert has_axis(2**12, kernels.values())


@pytest.mark.parametrize(
    "function",
    [lambda x: jax.pure_callback(np.sin, x, x), lambda x: x.astype(np.float32)],
    ids=["callback", "float32"],
)
def test_the_check_can_fail(function):
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        exported(function, np.ones(2))
