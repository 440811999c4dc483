"""From a method and one threshold to a kernel for the driver, by running the method's pilot."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.compiling import BRIEF, overlapped
from jaxtail.numerics.random import Points, Purpose, hashed
from jaxtail.numerics.tracing import Numeric, is_concrete, stop_gradient, to_host
from jaxtail.portfolio.thresholds import PrecisionCheck
from jaxtail.simulation.driver.chunks import AbstractKernel
from jaxtail.simulation.driver.workers import compile_ahead
from jaxtail.simulation.host import problem_at
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.methods.tilted_radial import TiltedRadial, adapt_proposal
from jaxtail.simulation.model import Model
from jaxtail.simulation.problem import Problem

T = TypeVar("T")
Kernel = TypeVar("Kernel", bound=AbstractKernel)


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
        return self.method._cost(self.rows) + self.problem.model.extra_cost

    @property
    def quasi_random(self) -> bool:
        return self.method._quasi_random

    @property
    def compiles_slowly(self) -> bool:
        return self.method._compiles_slowly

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
    method: AbstractMethod, model: Model, s: Numeric, seed: Numeric
) -> tuple[ProbabilityKernel, PrecisionCheck]:
    """The method's kernel at s, which is refused if the marginals alone put it out of reach."""
    if type(method) is TiltedRadial:
        problem = problem_at(model, s, with_families=False)
        return adapted_kernel(
            model, problem, seed, lambda p: ProbabilityKernel(p.known[None], method, problem, p)
        )
    problem = problem_at(model, s)

    def kernel_of(prepared: tuple[Numeric, Any]) -> ProbabilityKernel:
        return ProbabilityKernel(to_host(prepared[0]), method, problem, prepared[1])

    precision = _checked_precision(model, problem)
    return _assembled(kernel_of, _prepare, (method, problem, seed), seed), precision


def adapted_kernel(
    model: Model, problem: Problem, seed: Numeric, kernel_of: Callable[[Proposal], Kernel]
) -> tuple[Kernel, PrecisionCheck]:
    """The same for any kernel that draws from the proposal of `TiltedRadial`."""
    if not is_concrete(problem) and is_concrete(known := stop_gradient(problem)):
        problem = problem_at(stop_gradient(model), known.s, with_families=False)
    problem = stop_gradient(problem)
    precision, no_ceilings = _checked_precision(model, problem), np.full(model.size, -np.inf)
    return _assembled(kernel_of, pilot, (problem, seed, no_ceilings), seed), precision


def pilot(problem: Problem, seed: Numeric, ceilings: Numeric) -> Proposal:
    return adapt_proposal(problem, hashed(seed, Purpose.PILOT), ceilings)


def _prepare(method: AbstractMethod, problem: Problem, seed: Numeric) -> tuple[Array, Any]:
    known, state = method.prepare(problem, hashed(seed, Purpose.PILOT))
    return jnp.full(method._outputs, known, float), state


def _checked_precision(model: Model, problem: Problem) -> PrecisionCheck:
    precision = PrecisionCheck.of(model, problem.located)
    precision.check()
    return precision


def _assembled(
    kernel_of: Callable[[T], Kernel], step: Callable[..., T], args: tuple[Any, ...], seed: Numeric
) -> Kernel:
    """`kernel_of(step(*args))`, with the kernel compiling at the same time as the step."""

    def meanwhile(blank: T) -> None:
        if is_concrete(kernel := kernel_of(blank)):
            compile_ahead(kernel, seed)

    return kernel_of(overlapped(step, BRIEF, args, meanwhile))
