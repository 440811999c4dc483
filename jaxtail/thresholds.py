"""Thresholds whose answer is known without a draw, and those too far out to answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.driver.outcome import Outcome, Trouble
from jaxtail.model import Model
from jaxtail.numerics.mesh import REACH
from jaxtail.numerics.tracing import Numeric, eagerly, frozen, is_concrete, namespace, to_host
from jaxtail.precision import Precision
from jaxtail.problem import Problem


def support(model: Model) -> tuple[Numeric, Numeric]:
    """The least and the greatest value of the sum."""
    lower, width = to_host((model.risks.lower, model.risks.width))
    return lower.sum(), lower.sum() + width.sum()


def within_support(
    model: Model, s: Numeric, inside: Callable[[Numeric], Outcome], below: Callable[[], Outcome]
) -> Outcome:
    """`inside(s)` where S may or may not exceed s, `below()` where it must, and else 0."""
    least, greatest = support(model)
    sure, never = s - least < 1e-290, s >= greatest
    if is_concrete(sure, never) and not (sure or never):
        return inside(s)
    if is_concrete(sure, never):
        return below() if sure else Outcome.exactly(np.zeros(1))
    stand_in = least + jnp.minimum(1.0, 0.5 * (greatest - least))
    drawn = inside(jnp.where(sure | never, jax.lax.stop_gradient(stand_in), s))
    exact = jax.tree.map(lambda part: jnp.where(sure, part, 0), below())
    outcome = jax.tree.map(lambda a, b: jnp.where(sure | never, a, b), exact, drawn)
    return outcome.with_trouble(Trouble.NOT_A_NUMBER, jnp.isnan(s))


class Reach(NamedTuple):
    """Whether float64, and the user's formulas, have anything left to give at a threshold."""

    s: Numeric
    precision: Precision
    least: Numeric
    most: Numeric
    """Bounds on P(S > s) under any copula."""
    first_level: Numeric

    @staticmethod
    def of(problem: Problem) -> "Reach":
        parts = problem.s, problem.hazard, problem.shared_hazard, problem.alone
        s, hazard, shared_hazard, alone = parts = to_host(frozen(parts))
        xp = namespace(parts)
        precision = Precision.of(problem.model, hazard, support(problem.model)[1] - s)
        least, most = xp.exp(-hazard.min()), xp.exp(-shared_hazard).sum()
        return Reach(s, precision, least, most, xp.abs(alone.min()))

    def check(self, probability: Numeric = np.inf) -> Numeric:
        """Refuse a threshold that is out of reach; under a caller's trace, return whether it is.

        The bounds may settle that before any draw; else it takes an estimate of the probability.
        """
        s, precision, least, most, first_level = self
        floor = precision.floor
        too_small = (most < floor) | ((probability < floor) & (least < floor))
        too_far = first_level > REACH / 4
        if is_concrete(too_small) and too_small:
            precision.refuse(f"s = {s:g}")
        if is_concrete(too_far) and too_far:
            raise ValueError(
                f"At s = {s:g} the generator's inverse is beyond exp(±1e9), the range that "
                "jaxtail covers. Use weaker dependence, or go less far into the tail."
            )
        return too_small | too_far

    def checked(self, outcome: Outcome, probability: Numeric) -> Outcome:
        return outcome.with_trouble(Trouble.OUT_OF_RANGE, self.check(probability))


def reach_at(model: Model, s: Numeric, checked: bool = True) -> Reach:
    """The reach at s, checked as far as it can be with no draws."""
    reach = Reach.of(eagerly(_problem_at, model, s)._replace(model=model))
    if checked:
        reach.check()
    return reach


@jax.jit
def _problem_at(model: Model, s: Array) -> Problem:
    return Problem.of(model, s)._replace(model=None)
