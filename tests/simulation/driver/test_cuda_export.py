"""What a GPU would run holds no host callback and no float32. The bounds' test is with theirs."""

import jax
import numpy as np
import pytest

import jaxtail as jt
from jaxtail.simulation.driver.chunks import block
from jaxtail.simulation.measures.kernels import ExcessKernel, SurveyKernel
from jaxtail.simulation.model import model_of
from jaxtail.simulation.preparation import ProbabilityKernel
from jaxtail.simulation.problem import Problem
from tests.cases import METHODS, slow_unless

BOOKS = [
    jt.Portfolio([jt.Lomax(2.5), jt.LogNormal(0, 1), jt.Burr(2, 1.2)], jt.Gumbel(2)),
    jt.Portfolio(
        [jt.Marginal(lambda x: 1 / (1 + x**2))] * 12, jt.Generator(lambda t: 1 / (1 + t)), True
    ),
]


def assert_exports(book, method, make_kernel):
    model, method = model_of(book, True), method._for_size(len(book.marginals))

    def everything(s, seed, span):
        problem = Problem.of(model, s)
        known, state = method.prepare(problem, seed)
        return known, block(make_kernel(method, problem, state), seed, span)

    exported = jax.export.export(jax.jit(everything), platforms=["cuda"])
    text = exported(50.0, np.uint64(0), np.array([0, 9])).mlir_module()
    assert "xf64>" in text
    assert "f32>" not in text
    assert "callback" not in text


@pytest.mark.parametrize(
    "book", [BOOKS[0], slow_unless(False, BOOKS[1])], ids=["built in", "custom"]
)
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_methods(method, book):
    assert_exports(
        book, method, lambda *parts: ProbabilityKernel(np.zeros(method._outputs), *parts)
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda _, *parts: SurveyKernel.on(*parts, 0.01, True),
        lambda _, *parts: ExcessKernel(np.zeros(3), *parts, True, np.ones(3), 1.0),
    ],
    ids=["survey", "excess"],
)
def test_risk_measures(make):
    assert_exports(BOOKS[0], jt.TiltedRadial(), make)
