"""What a route computes: values, their standard errors, and a status."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtail.numerics.tracing import Numeric, is_concrete, may_hold, nan_unless, xp

RESOLUTION = 1e-9
"""The relative error of the tables and roots, below which no standard error is reported."""

INFINITE_DOF = 10**9
"""Degrees of freedom at which Student's t is the normal law."""


class Trouble(enum.IntEnum):
    """An outcome's status, in rising order of gravity. All but `NONE` are unreliable."""

    NONE = 0
    CAPPED = 1
    IMPRECISE = 2
    LOW_DENSITY = 3
    NOT_CONVERGED = 4
    FEW_DRAWS = 5
    NO_SPREAD = 6
    CONTRADICTED = 7
    OUT_OF_RANGE = 8
    NOT_A_NUMBER = 9
    OFF_PLAN = 10


class Outcome(NamedTuple):
    """The first three have one entry for each output."""

    value: Numeric
    std_error: Numeric
    deviation: Numeric
    """The standard deviation of one draw."""
    trouble: Numeric
    num_samples: Numeric

    @staticmethod
    def exactly(value: Numeric) -> "Outcome":
        zero = np.zeros(np.shape(value))
        return Outcome(value, zero, zero, np.array(Trouble.NONE.value), np.array(0))

    def select(self, index: Numeric | slice) -> "Outcome":
        """Only these outputs."""
        value, error, deviation = (part[index] for part in self[:3])
        return self._replace(value=value, std_error=error, deviation=deviation)

    def with_trouble(self, trouble: Trouble, where: ArrayLike = True) -> "Outcome":
        return self._replace(trouble=xp.maximum(self.trouble, xp.where(where, trouble.value, 0)))

    def nan_unless(self, is_valid: Numeric | bool) -> "Outcome":
        """For a traced input that cannot be refused."""
        if not may_hold(is_invalid := xp.logical_not(is_valid)):
            return self
        outcome = self._replace(value=nan_unless(is_valid, self.value))
        return outcome.with_trouble(Trouble.NOT_A_NUMBER, is_invalid)

    def with_error_at_least(
        self, error: Numeric, rtol: float, trouble: Trouble = Trouble.IMPRECISE
    ) -> "Outcome":
        """With a standard error of at least `error`, which no number of draws would reduce."""
        error = xp.where(xp.isinf(self.value), 0.0, error)
        missed = (error / rtol > xp.abs(self.value)).any(-1)
        widened = self._replace(std_error=xp.maximum(self.std_error, error))
        return widened.with_trouble(trouble, missed)


def either(
    condition: Numeric, first: Callable[[], Outcome], otherwise: Callable[[], Outcome]
) -> Outcome:
    """Both are computed only if the condition is traced."""
    if is_concrete(condition):
        return first() if condition else otherwise()
    return jax.tree.map(lambda *parts: xp.where(condition, *parts), first(), otherwise())


class Results(NamedTuple):
    """What a route gives a verb."""

    outcome: Outcome
    """With a first axis that runs over the thresholds or levels."""
    num_samples: int
    degrees_of_freedom: int
    advice: str
    """What to try if one is unreliable."""
    method: Any = None
    """What ran."""
    warns_under_grad: bool = False
    """Whether trouble is reported under `grad` alone, as for the same call on concrete values."""
