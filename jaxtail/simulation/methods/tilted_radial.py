"""The method that simulates unless another is named."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxtail.copulas.independence import Independence
from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, once_per_instance
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.half_spaces import adapt_half_spaces
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.methods.tilts import adapt_tilts
from jaxtail.simulation.model import EllipticalModel
from jaxtail.simulation.problem import Problem


class TiltedRadial(AbstractMethod):
    """Integrate the radius out exactly, and importance-sample the direction with Sobol points.

    It serves every copula. A pilot shapes the proposal and is no part of the mean, so the estimate
    is unbiased. The standard error is the spread of 16 independent scrambles.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2))
    >>> print(f"{jt.tail_probability(book, 200, method=jt.TiltedRadial(), rtol=1e-5):.3e}")
    9.398e-06
    """

    differentiable: ClassVar[bool] = True
    _quasi_random: ClassVar[bool] = True
    _compiles_slowly: ClassVar[bool] = True

    def prepare(self, problem: Problem, seed: Numeric) -> tuple[Numeric, Proposal]:
        proposal = adapt_proposal(problem, seed, np.full(problem.size, -np.inf))
        return proposal.known, proposal

    def draw(self, problem: Problem, state: Proposal, points: Points) -> Array:
        batch = state.batch(problem.model, points)
        root = problem.radius_at_threshold(batch.direction)
        return state.value(batch, problem.model.radial_logit(root))

    def _cost(self, n: int) -> float:
        return 70.0 + 35.0 * n


def adapt_proposal(problem: Problem, seed: Numeric, ceilings: Numeric) -> Proposal:
    """The pilot for the problem's copula. Only `adapt_tilts` has a use for `ceilings`."""
    if isinstance(problem.model, EllipticalModel):
        return adapt_half_spaces(problem, seed)
    return adapt_tilts(problem, seed, ceilings)


def as_survival_if_independent(portfolio: Portfolio) -> Portfolio:
    """The same law. Independence is its own survival copula, and that side needs fewer draws."""
    is_either = isinstance(portfolio.copula, Independence)
    return _as_survival(portfolio) if is_either and not portfolio.survival else portfolio


@once_per_instance
def _as_survival(portfolio: Portfolio) -> Portfolio:
    return Portfolio(portfolio.marginals, portfolio.copula, survival=True)
