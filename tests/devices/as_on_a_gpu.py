"""The programs that the verbs run, with a GPU's sizes. `test_devices.py` runs this file."""

import jax
import numpy as np
import optax
import pytest

import jaxtail as jt
from tests.cases import five, slow_unless
from tests.devices.conftest import use_gpu_sizes  # noqa: F401
from tests.devices.test_cuda_export import CUSTOM, FULL, MIXED, checked_export, has_axis
from tests.devices.watched_jit import jitted_calls
from tests.fitting.losses import levels, lomax_losses


@pytest.fixture(autouse=True)
def _as_on_a_gpu(use_gpu_sizes):  # noqa: F811
    use_gpu_sizes()


def exports_of(verb):
    """The checked export of each program that the verb runs, of which there must be one."""
    with jitted_calls() as calls:
        verb()
    distinct = {
        (call.portable, *map(np.shape, call.inputs)): call for call in calls if not call.is_traced
    }
    assert distinct
    return [checked_export(c.portable, *c.args, **c.keywords) for c in distinct.values()]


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
def test_draws(verb):
    assert has_axis(FULL, exports_of(verb))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.NR3(), jt.NR4()], ids=repr)
def test_tuning(method):
    # The default optimiser's schedule would add one float32: its learning rate.
    book, optimizer = five(jt.Clayton(2), True), optax.adam(0.1)
    assert has_axis(2**15, exports_of(lambda: jt.autotune(book, 200, method, optimizer=optimizer)))


def test_the_lattice():
    texts = exports_of(lambda: jt.allocate(MIXED, 0.99, method=jt.Convolution()))
    assert any("xf64>" in text for text in texts)


@pytest.mark.parametrize("survival", [False, True])
def test_the_papers_bounds(survival):
    book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Clayton(2), survival)
    texts = exports_of(lambda: jt.tail_bounds(book, 10.0, m=2))
    assert any("xf64>" in text for text in texts)
    assert not any("custom_call" in text for text in texts)


def test_narrow_bounds():
    """They are narrow enough to need the Fourier transform."""
    texts = exports_of(lambda: jt.tail_bounds(five(jt.Clayton(2)), 20.0, rtol=1e-3))
    assert any("xcomplex<f64>>" in text for text in texts)


def test_the_likelihood():
    losses = lomax_losses(levels("Clayton", 2, 300, 2, seed=0))[0]

    def fit():
        assert jt.fit(losses, jt.Lomax, jt.Clayton, survival=False, progress=False).converged

    assert any("xf64>" in text for text in exports_of(fit))


def test_a_sample_stays_on_the_device():
    """JAX's transfer guard does not watch a CPU, so this follows the rows between programs."""
    jt.sample(MIXED, 10)
    with jitted_calls() as calls:
        rows = jt.sample(MIXED, 20_000)
    made = {id(leaf) for call in calls for leaf in call.outputs}
    given = [leaf for call in calls for leaf in call.inputs if np.shape(leaf)[1:] == (3,)]
    assert isinstance(rows, jax.Array) and rows.shape == (20_000, 3)
    assert all(id(leaf) in made for leaf in [rows, *given] if len(leaf) > 3)
