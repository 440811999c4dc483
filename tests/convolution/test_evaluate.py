"""On a fixed plan the convolution is a pure function of the risks, which JAX can trace."""

import jax
import numpy as np
import pytest

import jaxtail as jt
from jaxtail.convolution.evaluate import evaluate
from jaxtail.convolution.plan import Planner
from jaxtail.portfolio.book import book_of
from jaxtail.portfolio.host import host_book_of
from tests.cases import scaled_book

ALPHA, SCALES, TRUNCATION, CELL = 2.5, np.array([1.0, 2.0, 4.0]), 64.0, 100


def truth(scales, s):
    """P(S > s) and E[(S - s)+] for the multivariate Lomax law, in a form that JAX takes."""
    tail = stop_loss = 0.0
    for k, a in enumerate(scales):
        weight = np.prod([a / (a - b) for j, b in enumerate(scales) if j != k])
        tail += weight * (1 + s / a) ** -ALPHA
        stop_loss += weight * a / (ALPHA - 1) * (1 + s / a) ** (1 - ALPHA)
    return np.array([tail, stop_loss])


@pytest.fixture(scope="module")
def plan():
    planner = Planner(host_book_of(scaled_book(ALPHA)), TRUNCATION, None, 1e-6, with_means=True)
    return [planner.next(np.array([40.0, 60.0]), 1e-3) for _ in range(3)][-1]


def threshold(plan):
    return (CELL + 0.5) * TRUNCATION / plan.grid.size


def measures(plan, scales):
    """The same two from the curves, with each risk's mean beyond the lattice in closed form."""
    book = jt.Portfolio([jt.Lomax(ALPHA, scale) for scale in scales], jt.Clayton(1 / ALPHA), True)
    curves = evaluate(book_of(book), plan)[0][:, CELL]
    beyond = scales / (ALPHA - 1) * (1 + TRUNCATION / scales) ** (1 - ALPHA)
    return curves[0], curves[1:].sum() + beyond.sum() - threshold(plan) * curves[0]


def test_under_jit_it_gives_what_it_does_on_the_host(plan):
    on_host = evaluate(host_book_of(scaled_book(ALPHA)), plan)[0]
    traced = jax.jit(lambda book: evaluate(book_of(book), plan)[0])(scaled_book(ALPHA))
    assert isinstance(on_host, np.ndarray)
    np.testing.assert_allclose(traced, on_host, rtol=1e-11, atol=0)


def test_a_nearby_book_has_the_true_values_and_derivatives(plan):
    scales, s = SCALES * np.array([1.1, 0.95, 1.05]), threshold(plan)

    def twice(scales):
        return (measures(plan, scales),) * 2

    slopes, values = jax.jit(jax.jacrev(twice, has_aux=True))(scales)
    true_slopes = [truth(scales + step, s).imag / 1e-20 for step in 1e-20j * np.eye(3)]
    np.testing.assert_allclose(values, truth(scales, s), rtol=1e-4, atol=0)
    np.testing.assert_allclose(np.transpose(slopes), true_slopes, rtol=1e-3, atol=0)
