"""What NR3 and NR4 share: a parameter that splits the event between two estimators."""

import abc
from typing import ClassVar, Self

from jax import Array

from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.problem import Problem


class AbstractSplit(AbstractMethod):
    """Given W, the event {S > s, max <= s} is an interval of radii, which the parameter cuts.

    One side of the cut is integrated exactly. The other is left to n independent terms Z_i, one
    for each risk that may be the largest. The hooks below are what tuning needs to know of them.
    """

    _compiles_slowly: ClassVar[bool] = True
    _may_miss_mass: ClassVar[bool] = True
    _takes_atoms: ClassVar[bool] = False
    _takes_negatives: ClassVar[bool] = False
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
    def _size_of_hit(problem: Problem, levels: Numeric, largest: Numeric) -> Real:
        """The value that Z_i takes when it sees these levels, up to `_size_by_risk`."""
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
