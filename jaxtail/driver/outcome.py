"""From moments to a value, its standard error, and a verdict on both."""

import enum
from typing import NamedTuple

import numpy as np

from jaxtail.driver.kernel import AbstractKernel
from jaxtail.driver.moments import Moments
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.sobol import SCRAMBLES
from jaxtail.numerics.tracing import Numeric, frozen, namespace

RESOLUTION = 1e-9
"""The relative error of the tables and roots, below which no standard error is reported."""

_FEWEST_DRAWS = 25
"""How many draws must share the variance, counted as (Σ d²)² / Σ d⁴ over their deviations d."""


class Trouble(enum.IntEnum):
    """In rising order of gravity."""

    NONE = 0
    CAPPED = 1
    IMPRECISE = 2
    THIN = 3
    FEW_DRAWS = 4
    NO_SPREAD = 5
    CONTRADICTED = 6
    OUT_OF_RANGE = 7
    NOT_A_NUMBER = 8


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
        return Outcome(value, zero, zero, np.int64(Trouble.NONE), np.int64(0))

    @staticmethod
    def of(kernel: AbstractKernel, moments: Moments, count: int) -> "Outcome":
        xp = namespace(moments, kernel.known)
        known = xp.asarray(kernel.known)
        value = known + moments.mean
        known, moments = frozen((known, moments))
        deviation = moments.scale * xp.sqrt(moments.squares / (count - 1))
        error = (
            _between_scrambles(moments, count) if kernel.quasi_random else deviation / count**0.5
        )
        floor = RESOLUTION * xp.abs(known + moments.mean)

        few = moments.squares**2 < _FEWEST_DRAWS * moments.fourths
        trouble = xp.where(few, Trouble.FEW_DRAWS.value, Trouble.NONE.value)
        # The mean's own rounding leaves equal draws a spread of a few units in the last place.
        flat = deviation <= 1e-14 * xp.abs(moments.mean)
        trouble = xp.where(flat, Trouble.NO_SPREAD.value, trouble)
        if kernel.quasi_random:
            trouble = xp.where(xp.abs(moments.mean) + deviation < floor, 0, trouble)
        trouble = xp.where(xp.isinf(known), 0, trouble)
        trouble = xp.where(xp.isnan(value + deviation), Trouble.NOT_A_NUMBER.value, trouble)
        error = xp.where(xp.isinf(known), 0.0, xp.maximum(error, floor))
        return Outcome(value, error, deviation, trouble[: kernel.watched].max(), np.int64(count))

    def select(self, index: Numeric) -> "Outcome":
        """Only these outputs."""
        value, error, deviation = (part[index] for part in self[:3])
        return self._replace(value=value, std_error=error, deviation=deviation)

    def with_trouble(self, trouble: Trouble, where: Numeric = True) -> "Outcome":
        xp = namespace(self.trouble, where)
        return self._replace(trouble=xp.maximum(self.trouble, xp.where(where, trouble.value, 0)))

    def allowing_for(
        self, error: Numeric, rtol: float, trouble: Trouble = Trouble.IMPRECISE
    ) -> "Outcome":
        """With a standard error of at least `error`, which no number of draws would reduce."""
        xp = namespace(self, error)
        error = xp.where(xp.isinf(self.value), 0.0, error)
        missed = (error / rtol > xp.abs(self.value)).any()
        widened = self._replace(std_error=xp.maximum(self.std_error, error))
        return widened.with_trouble(trouble, missed)


def _between_scrambles(moments: Moments, count: int) -> Numeric:
    xp, used = namespace(moments), min(count, SCRAMBLES)
    sizes = (count - 1 - np.arange(used)) // SCRAMBLES + 1
    unit = xp.maximum(moments.scale, TINY)
    means = moments.sums[:, :used] / sizes
    return unit * xp.sqrt(((means - means[:, :1]) / unit[:, None]).var(1, ddof=1) / used)
