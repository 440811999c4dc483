"""What a method must provide."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.printing import as_call
from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, Real, is_concrete
from jaxtail.portfolio.portfolio import Portfolio, require_archimedean
from jaxtail.simulation.problem import Problem


class AbstractMethod(eqx.Module):
    """An unbiased estimator of P(S > s). Subclass it, and write `draw`.

    Batches have one row a risk, grouped by family, and one column a draw. A method can rely on:

    - `problem.s` and `problem.size`: the threshold, and the number of risks.
    - `problem.losses(points)` and `problem.direction(points)`: plain draws.
    - `problem.tail_given(direction)`: P(S > s) given each direction.
    - `problem.max_probability()`: P(max > s), under an Archimedean copula.
    - `points.size` and `points.uniforms(rows)`: the number of draws, and uniform variates for them.
    - `points.fork(number)`: the same draws with fresh variates. Without it every call reuses them.

    Override `prepare(problem, seed)` to do work once. It returns the part of the probability that
    is known exactly, and a pytree that `draw` gets as `state`.

    >>> class GivenDirection(jt.AbstractMethod):
    ...     def draw(self, problem, state, points):
    ...         return problem.tail_given(problem.direction(points))
    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> print(f"{jt.tail_probability(book, 200, method=GivenDirection()):.1e}")
    8.6e-05
    """

    differentiable: ClassVar[bool] = False
    """Whether the gradient of a draw is unbiased, which an indicator prevents."""
    _quasi_random: ClassVar[bool] = False
    _compiles_slowly: ClassVar[bool] = False
    _needs_conditional_law: ClassVar[bool] = False
    _may_miss_mass: ClassVar[bool] = False
    """Whether a steady spread from one part of the event can hide another that is never hit."""
    _takes_atoms: ClassVar[bool] = True
    """Not if it needs one risk to be the largest, since atoms let several tie."""
    _takes_negatives: ClassVar[bool] = True
    """Not if it needs a risk above s to lift the sum above s."""
    _needs_generator: ClassVar[bool] = False
    _outputs: ClassVar[int] = 1
    """Rows that `draw` gives. Any after the first are parts that must be well sampled too."""

    def prepare(self, problem: Problem, seed: Numeric) -> tuple[Real, Any]:
        """The part of the probability that is known exactly, and a pytree for `draw`."""
        return 0.0, None

    @abc.abstractmethod
    def draw(self, problem: Problem, state: Any, points: Points) -> Numeric:
        """One value for each of the points, whose mean is the rest of the probability."""

    def _for_size(self, n: int) -> Self:
        """The method with its parameters filled in and checked for n risks."""
        return self

    def _check_risks(self, portfolio: Portfolio) -> None:
        """Refuse a copula that it cannot take, or a risk that it would be biased for."""
        if self._needs_generator:
            require_archimedean(
                portfolio,
                f"method={type(self).__name__}()",
                "Leave method out, or use jt.TiltedRadial().",
            )
        if self._takes_atoms and self._takes_negatives:
            return
        for place, marginal in enumerate(portfolio.marginals):
            lower = -np.inf if marginal._is_two_sided() else marginal._lower()
            if not self._takes_atoms and marginal._has_breakpoints() and marginal._law().has_atoms:
                cause = "has atoms, and it needs continuous risks"
            elif not self._takes_negatives and is_concrete(lower) and lower < 0:
                cause = "can be negative, and it needs a risk above s to lift the sum above s"
            else:
                continue
            raise ValueError(
                f"method={type(self).__name__}() does not apply: marginals[{place}] {cause}. "
                "Leave method out, or use jt.TiltedRadial()."
            )

    def _cost(self, n: int) -> float:
        """Roughly the nanoseconds that a draw takes on one CPU core."""
        return 50.0 + 20.0 * n

    def __repr__(self) -> str:
        return as_call(self)


class AbstractSplit(AbstractMethod):
    """What NR3 and NR4 share: a parameter that splits the event between two estimators.

    Given W, the event {S > s, max <= s} is an interval of radii, which the parameter cuts. One side
    of the cut is integrated exactly. The other is left to n independent terms Z_i, one for each
    risk that may be the largest. The hooks below are what tuning needs to know of them.
    """

    _compiles_slowly: ClassVar[bool] = True
    _may_miss_mass: ClassVar[bool] = True
    _takes_atoms: ClassVar[bool] = False
    _takes_negatives: ClassVar[bool] = False
    _needs_generator: ClassVar[bool] = True
    _parameter: ClassVar[str]
    _exact_below_cut: ClassVar[bool]

    @staticmethod
    @abc.abstractmethod
    def _range(n: int) -> tuple[float, float]:
        """The open interval in which the parameter must lie."""

    @staticmethod
    @abc.abstractmethod
    def _default(n: int) -> float: ...

    @staticmethod
    @abc.abstractmethod
    def _cut(problem: Problem, value: Numeric, direction: Numeric) -> Array:
        """The radius of the cut."""

    @staticmethod
    def _size_of_hit(problem: Problem, latents: Numeric, largest: Numeric) -> Real:
        """The value that Z_i takes when it sees these latent coordinates, up to `_size_by_risk`."""
        return 1.0

    @staticmethod
    def _size_by_risk(problem: Problem, value: Numeric) -> Real:
        """The factor in each Z_i that depends on the parameter."""
        return 1.0

    @property
    def _value(self) -> Numeric:
        return getattr(self, self._parameter)

    def _for_size(self, n: int) -> Self:
        value = self._default(n) if self._value is None else self._value
        hint = f"That is its range for {n} risks; leave it out for a sound default."
        value = parameter(self._parameter, value, *self._range(n), hint=hint)
        return type(self)(**{self._parameter: value})
