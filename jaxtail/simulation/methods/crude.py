"""Plain simulation."""

from jax import Array

from jaxtail.numerics.points import Points
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.problem import Problem


class Crude(AbstractMethod):
    """Count the draws whose sum exceeds s. A baseline: it needs about 100/p draws for 10 %.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
    >>> print(f"{jt.tail_probability(book, 20, method=jt.Crude(), rtol=0.01):.3f}")
    0.016
    """

    def draw(self, problem: Problem, state: None, points: Points) -> Array:
        return (problem.losses(points).sum(0) > problem.s).astype(float)
