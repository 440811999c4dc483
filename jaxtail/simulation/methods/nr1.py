"""The paper's first estimator."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.problem import Problem
from jaxtail.simulation.sampling.conditional import Interval


class NR1(AbstractMethod):
    """P(max > s), plus one conditional draw for each risk that may be the largest.

    For heavy tails its relative error is bounded under any copula, but large. A draw costs n
    vectors.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
    >>> print(f"{jt.tail_probability(book, 200, method=jt.NR1(), rtol=0.002):.0e}")
    8e-05
    """

    _compiles_slowly: ClassVar[bool] = True
    _may_miss_mass: ClassVar[bool] = True
    _takes_atoms: ClassVar[bool] = False
    _takes_negatives: ClassVar[bool] = False
    _needs_generator: ClassVar[bool] = True

    def prepare(self, problem: Problem, seed: Numeric) -> tuple[Array, Interval]:
        return problem.max_probability(), intervals_above(problem, 1 / problem.size)

    def draw(self, problem: Problem, state: Interval, points: Points) -> Numeric:
        return one_large_risk(problem, state, points)

    def _cost(self, n: int) -> float:
        return n * (100.0 + 15.0 * n)


def intervals_above(problem: Problem, share: Real) -> Interval:
    """For each risk, the interval from this share of s up to s."""
    model = problem.model
    cum_hazards = model.cum_hazard_of_loss(share * problem.s), model.cum_hazard_of_loss(problem.s)
    return jax.vmap(Interval.between, (None, 0, 0))(model, *cum_hazards)


def one_large_risk(problem: Problem, intervals: Interval, points: Points) -> Numeric:
    """Unbiased for the probability that S > s and the largest risk lies in its interval."""
    model = problem.model

    def add(total: Numeric, item: tuple[Numeric, Interval]) -> tuple[Numeric, None]:
        index, interval = item
        latents, weight = interval.weighted_latents(model, index, points.fork(index))
        losses = model.losses_up_to_caps(latents)
        hit = (losses.sum(0) > problem.s) & (losses[index] >= losses.max(0))
        return total + weight * hit.astype(float), None

    return lax.scan(add, jnp.zeros(points.size), (jnp.arange(model.size), intervals))[0]
