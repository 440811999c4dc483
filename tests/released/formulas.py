"""The functions and classes that `5fa7ca9-formulas.pickle` names. They must not change."""

import jax.numpy as jnp
import numpy as np

import jaxtail as jt

RATES = np.array([1.0, 3.0])


def lomax(x):
    return (1 + x) ** -2.5


def lomax_inverse(q):
    return q**-0.4 - 1


def mixture(x):
    return jnp.exp(-RATES * x).sum() / 2


class Mixture(jt.AbstractMarginal):
    rates: np.ndarray

    def sf(self, x):
        return jnp.exp(-self.rates * x).sum() / 2


class Power(jt.AbstractGenerator):
    beta: float

    def phi(self, t):
        return (1 + t) ** -self.beta


class GivenDirection(jt.AbstractMethod):
    def draw(self, problem, state, points):
        return problem.tail_given(problem.direction(points))
