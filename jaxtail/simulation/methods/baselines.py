"""The baselines: plain simulation, and Asmussen and Kroese's estimator under a copula."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.random import Points
from jaxtail.numerics.rows import largest_of_others, log_sum_of_others, sum_of_others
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


class AsmussenKroese(AbstractMethod):
    """For each risk, the chance that it is the largest and lifts the sum over s, given the rest.

    A baseline: very good near independence, and poor under tail dependence.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2 / 9))
    >>> print(f"{jt.tail_probability(book, 200, method=jt.AsmussenKroese()):.1e}")
    9.1e-06
    """

    differentiable: ClassVar[bool] = True
    _may_miss_mass: ClassVar[bool] = True
    _takes_atoms: ClassVar[bool] = False
    _needs_generator: ClassVar[bool] = True
    _needs_conditional_law: ClassVar[bool] = True

    def draw(self, problem: Problem, state: None, points: Points) -> Array:
        model = problem.model
        latents = model.plain_latents(points)
        losses = jnp.minimum(model.losses(latents), 1e300)
        needed = jnp.maximum(problem.s - sum_of_others(losses), largest_of_others(losses))
        others = log_sum_of_others(model.sign * latents)
        return model.conditional_tail(others, model.latent_of_loss(needed)).sum(0)

    def _cost(self, n: int) -> float:
        return 100.0 + 60.0 * n
