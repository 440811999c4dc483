"""A method made ready for one threshold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtail.book.book import Landmarks
from jaxtail.book.reach import Reach
from jaxtail.numerics.compiling import PILOT, compiled, overlapped
from jaxtail.numerics.points import Points, Purpose, hashed
from jaxtail.numerics.tracing import Numeric, to_host
from jaxtail.simulation.driver.kernel import AbstractKernel
from jaxtail.simulation.driver.workers import compile_ahead
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.model import Model
from jaxtail.simulation.problem import Problem


class ProbabilityKernel(AbstractKernel):
    """A method at one threshold, in the shape that the driver runs."""

    method: AbstractMethod
    problem: Problem
    state: Any

    @property
    def rows(self) -> int:
        return self.problem.size

    @property
    def cost(self) -> float:
        return self.method._cost(self.rows)

    @property
    def quasi_random(self) -> bool:
        return self.method._quasi_random

    @property
    def watched(self) -> int:
        return self.method._outputs

    @property
    def has_jumps(self) -> Numeric:
        return to_host(self.problem.model.has_atom)

    @property
    def has_kinks(self) -> bool:
        return self.problem.model.risks.has_atoms

    def draw(self, points: Points) -> Array:
        values = jnp.asarray(self.method.draw(self.problem, self.state, points), float)
        if values.size != self.watched * points.size:
            raise ValueError(
                f"{type(self.method).__name__}.draw must give one value for each of the "
                f"{points.size} points, but gave shape {values.shape}."
            )
        return values.reshape(self.watched, points.size)


def prepare(
    method: AbstractMethod, model: Model, s: Numeric, seed: Numeric, will_run: bool = False
) -> tuple[ProbabilityKernel, Reach]:
    """The method's kernel at s, which is refused if the marginals alone put it out of reach.

    With `will_run` that kernel is compiled at the same time as the method's own preparation.
    """

    def assembled(parts: _Prepared) -> ProbabilityKernel:
        problem = Problem(model, parts.landmarks)
        return ProbabilityKernel(to_host(parts.known), method, problem, parts.state)

    args = method, model, s, seed
    if will_run:
        parts = overlapped(
            _prepare, PILOT, args, lambda blank: compile_ahead(assembled(blank), seed)
        )
    else:
        parts = compiled(PILOT)(_prepare)(*args)
    reach = Reach.of(model, parts.landmarks)
    reach.check()
    return assembled(parts), reach


class _Prepared(NamedTuple):
    """It leaves out the model, whose tables would be copied."""

    landmarks: Landmarks
    known: Numeric
    state: Any


def _prepare(method: AbstractMethod, model: Model, s: Numeric, seed: Numeric) -> _Prepared:
    problem = Problem.of(model, s)
    known, state = method.prepare(problem, hashed(seed, Purpose.PILOT))
    return _Prepared(problem.landmarks, jnp.full(method._outputs, known, float), state)
