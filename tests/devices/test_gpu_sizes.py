"""With a GPU's sizes, results are the same, and the work is about what was asked for."""

import numpy as np
import pytest

import jaxtail as jt
from jaxtail.numerics import compiling
from jaxtail.simulation.driver import workers
from tests.cases import five, slow_unless

BOOK = five(jt.Clayton(2), True)
FULL = 2**18


def three(copula):
    return jt.Portfolio([jt.Lomax(2.5)] * 3, copula)


@pytest.mark.parametrize(
    ("book", "method"),
    [
        (three(jt.Gumbel(2)), "frailty"),
        *(
            slow_unless(False, three(copula), "frailty")
            for copula in (jt.Clayton(2), jt.Frank(3), jt.Joe(2), jt.AMH(0.5))
        ),
        slow_unless(False, jt.Portfolio([jt.Lomax(2.5)] * 100, jt.Clayton(2)), "frailty"),
        slow_unless(False, three(jt.Gumbel(2)), "radial"),
        slow_unless(False, three(jt.Gumbel(2)), "kendall"),
    ],
)
def test_a_row_depends_only_on_the_key_and_its_number(book, method, use_gpu_sizes):
    counts = [20_000, FULL + 1 if len(book.marginals) == 3 else 40_000]
    expected = np.asarray(jt.sample(book, counts[-1], key=3, method=method))
    use_gpu_sizes()
    for count in counts:
        found = jt.sample(book, count, key=3, method=method)
        np.testing.assert_allclose(found, expected[:count], rtol=1e-9, atol=0)


def test_frailty_rows_are_those_of_the_last_release():
    found = np.asarray(jt.sample(three(jt.Gumbel(2)), 20_000, key=3, method="frailty"))
    released = [0.45738897890035934, 2.3838900991890832, 0.23449170771834615]
    np.testing.assert_allclose(found[[0, 8192, 19_999], 0], released, rtol=1e-10, atol=0)


def test_an_overflow_is_still_refused(use_gpu_sizes):
    use_gpu_sizes()
    with pytest.raises(FloatingPointError, match=r"beyond float64"):
        jt.sample(jt.Portfolio([jt.Lomax(0.001)] * 3, jt.Gumbel(2)), 20_000)


@pytest.fixture
def chunks(monkeypatch):
    """A list that gains the size of each chunk that is computed."""
    sizes, compiled = [], workers.compiled

    def counted(kernel, seed, span, shape):
        moments = compiled(shape.role)(workers.block)(kernel, seed, span, shape)
        sizes.extend([shape.size] * int((np.asarray(moments)[:, 0, 0] > 0).sum()))
        return moments

    monkeypatch.setattr(workers, "compiled", lambda role: lambda block: counted)
    return sizes


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({"num_samples": 4096}, {4096}),
        ({"rtol": 1e-4}, {4096}),
        slow_unless(False, {"num_samples": 2 * FULL}, {FULL}),
        slow_unless(False, {"rtol": 1e-6}, {4096, FULL}),
    ],
    ids=str,
)
def test_a_run_computes_what_it_needs(options, sizes, use_gpu_sizes, chunks):
    expected = jt.tail_probability(BOOK, 200, key=3, **options)
    use_gpu_sizes()
    chunks.clear()
    found = jt.tail_probability(BOOK, 200, key=3, **options)
    # A run to rtol looks at the first half of its first chunk on its own.
    assert sum(chunks) == found.num_samples + 4096 * ("rtol" in options)
    assert found.num_samples == expected.num_samples
    assert set(chunks) == sizes
    assert found.value == pytest.approx(expected.value, rel=1e-12, abs=0)
    assert found.std_error == pytest.approx(expected.std_error, rel=1e-6, abs=0)


def test_a_cpu_compiles_nothing_for_a_new_count(compilations):
    def run(count):
        jt.sample(three(jt.Gumbel(2)), count)
        jt.tail_probability(BOOK, 200, num_samples=count)

    run(4096)
    compilations.clear()
    run(FULL + 1)
    assert not compilations


def test_only_a_cpu_gets_the_cpus_options(monkeypatch):
    asked = []
    monkeypatch.setattr(compiling, "_accepted", lambda options: asked.append(options))
    kernel = compiling.compiled(compiling.KERNEL)(lambda x: x + 1)
    kernel(np.ones(2))
    monkeypatch.setattr(compiling, "platform", lambda: "gpu")
    kernel(np.ones(2))
    assert asked == [compiling.KERNEL.cpu_options, ()]
