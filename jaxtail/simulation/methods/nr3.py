"""The paper's third estimator."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.elementary import log_sum_exp
from jaxtail.numerics.random import Points
from jaxtail.numerics.rows import is_row, second_largest
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.base import AbstractSplit
from jaxtail.simulation.problem import Problem


class NR3(AbstractSplit):
    """NR2 where two risks exceed `lam` s, and Asmussen and Kroese's idea where only one does.

    A draw costs n vectors.

    Args:
        lam: the paper's λ, in (0, 1/n). The default is 1/(20 n), since under tail dependence
            a lone large risk is too rare to sample; `autotune` finds the best.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> print(f"{jt.tail_probability(book, 200, method=jt.NR3(lam=0.02)):.1e}")
    8.6e-05
    """

    lam: Numeric | None
    _parameter: ClassVar[str] = "lam"
    _exact_below_cut: ClassVar[bool] = False
    _needs_conditional_law: ClassVar[bool] = True
    _outputs: ClassVar[int] = 2

    def __init__(self, lam: float | None = None) -> None:
        hint = "For n risks it must be below 1/n."
        self.lam = None if lam is None else parameter("lam", lam, 0, 0.5, hint=hint)

    def prepare(self, problem: Problem, seed: Numeric) -> tuple[Array, None]:
        return problem.max_probability(), None

    def draw(self, problem: Problem, state: None, points: Points) -> Array:
        model, direction = problem.model, problem.direction(points)
        cut = self._cut(problem, self._value, direction)
        low = jnp.maximum(problem.radius_at_threshold(direction), cut)
        two_large = model.radial_mass(low, model.first_radius(problem.latent_at(1.0), direction))
        small = problem.latent_at(self._value)[:, None]

        def add(total: Numeric, index: Numeric) -> tuple[Numeric, None]:
            latents = model.plain_latents(points.fork(index))
            rest_small = (is_row(index, model.size) | (latents <= small)).all(0)
            hit = jnp.where(rest_small, self._size_of_hit(problem, latents, index), 0)
            return total + hit, None

        # Near independence the second part's steady spread would hide a first that is never hit.
        return jnp.stack([lax.scan(add, two_large, jnp.arange(model.size))[0], two_large])

    @staticmethod
    def _size_of_hit(problem: Problem, latents: Numeric, largest: Numeric) -> Array:
        """The paper's Ψ: the chance that one risk, given the others, makes S > s but stays <= s."""
        model, own = problem.model, is_row(largest, problem.size)
        needed = problem.s - jnp.where(own, 0.0, model.losses(latents)).sum(0)
        cum_hazards = (
            model.cum_hazard_of_loss(needed[None]),
            model.cum_hazard_of_loss(problem.s)[:, None],
        )
        ends = [jnp.where(own, cum_hazard, 0.0).sum(0) for cum_hazard in cum_hazards]
        ends = model.latent(jnp.stack(jnp.broadcast_arrays(*ends)))
        others = log_sum_exp(jnp.where(own, -jnp.inf, model.sign * latents))
        tails = model.conditional_tail(others, ends)
        return jnp.maximum(tails[0] - tails[1], 0.0)

    @staticmethod
    def _cut(problem: Problem, value: Numeric, direction: Numeric) -> Array:
        return -second_largest(direction - problem.latent_at(value)[:, None])

    @staticmethod
    def _range(n: int) -> tuple[float, float]:
        return 0.0, 1 / n

    @staticmethod
    def _default(n: int) -> float:
        return 0.05 / n

    def _cost(self, n: int) -> float:
        return n * (150.0 + 25.0 * n)
