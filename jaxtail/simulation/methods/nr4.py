"""The paper's fourth estimator."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.base import AbstractSplit
from jaxtail.simulation.methods.nr1 import NR1, intervals_above, one_large_risk
from jaxtail.simulation.methods.nr2 import NR2, no_risk_above
from jaxtail.simulation.problem import Problem
from jaxtail.simulation.sampling.conditional import Interval


class NR4(AbstractSplit):
    """NR1 where the largest risk exceeds `kappa` s, and NR2 where it does not.

    The most dependable of the paper's four. A draw costs n vectors.

    Args:
        kappa: the paper's κ, in (1/n, 1). The default is 1/2, or 3/4 for two risks; `autotune`
            finds the best.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2))
    >>> print(f"{jt.tail_probability(book, 200, method=jt.NR4()):.1e}")
    9.4e-06
    """

    kappa: Numeric | None
    _parameter: ClassVar[str] = "kappa"
    _exact_below_cut: ClassVar[bool] = True

    def __init__(self, kappa: float | None = None) -> None:
        hint = "For n risks it must be above 1/n."
        self.kappa = None if kappa is None else parameter("kappa", kappa, 0, 1, hint=hint)

    def prepare(self, problem: Problem, seed: Numeric) -> tuple[Array, Interval]:
        return problem.max_probability(), intervals_above(problem, self._value)

    def draw(self, problem: Problem, state: Interval, points: Points) -> Array:
        radial_part = no_risk_above(problem, state.low, problem.direction(points))
        return radial_part + one_large_risk(problem, state, points)

    @staticmethod
    def _cut(problem: Problem, value: Numeric, direction: Numeric) -> Array:
        return problem.model.first_radius(problem.latent_at(value), direction)

    @staticmethod
    def _size_by_risk(problem: Problem, value: Numeric) -> Array:
        cum_hazard = problem.model.cum_hazard_of_loss
        return jnp.exp(-cum_hazard(value * problem.s)) - jnp.exp(-cum_hazard(problem.s))

    @staticmethod
    def _range(n: int) -> tuple[float, float]:
        return 1 / n, 1.0

    @staticmethod
    def _default(n: int) -> float:
        return 0.75 if n == 2 else 0.5

    def _cost(self, n: int) -> float:
        return NR1()._cost(n) + NR2()._cost(n)
