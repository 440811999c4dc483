"""The paper's second estimator."""

from typing import ClassVar

from jax import Array

from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.problem import Problem


class NR2(AbstractMethod):
    """P(max > s), plus the exact chance of the remaining event given the direction W.

    It is the fastest of the paper's four, and good under tail dependence.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> print(f"{jt.tail_probability(book, 200, method=jt.NR2()):.1e}")
    8.6e-05
    """

    differentiable: ClassVar[bool] = True
    _takes_negatives: ClassVar[bool] = False
    _needs_generator: ClassVar[bool] = True

    def prepare(self, problem: Problem, seed: Numeric) -> tuple[Numeric, Numeric]:
        return problem.max_probability(), problem.latent_at(1.0)

    def draw(self, problem: Problem, state: Numeric, points: Points) -> Array:
        return no_risk_above(problem, state, problem.direction(points))


def no_risk_above(problem: Problem, latents: Numeric, direction: Numeric) -> Array:
    """The chance, given the direction, that S > s while every risk stays under `latents`."""
    root = problem.radius_at_threshold(direction)
    return problem.model.radial_mass(root, problem.model.first_radius(latents, direction))
