"""Thresholds that are too far out to answer."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtail.book.book import Book, Landmarks
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.marginals.errors import Trust
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.numerics.mesh import REACH
from jaxtail.numerics.tracing import Numeric, Real, eagerly, frozen, is_concrete, to_host, xp

_landmarks_of = jax.jit(Landmarks.of)


class Reach(NamedTuple):
    """Whether float64, and the user's formulas, have anything left to give at a threshold."""

    s: Numeric
    precision: Trust
    least: Numeric
    most: Numeric
    """Bounds on P(S > s) under any copula."""
    first_level: Numeric

    @staticmethod
    def at(book: Book, s: Real) -> "Reach":
        return Reach.of(book, eagerly(_landmarks_of, book, np.float64(s)))

    @staticmethod
    def of(book: Book, landmarks: Landmarks) -> "Reach":
        s, _, alone, _, hazard, shared_hazard = to_host(frozen(landmarks))
        precision = book.errors_in(hazard, book.support()[1] - s)
        least, most = xp.exp(-hazard.min()), xp.exp(-shared_hazard).sum()
        return Reach(s, precision, least, most, xp.abs(alone.min()))

    def check(self, probability: Real = 1.0, is_credible: Numeric | bool = True) -> Numeric:
        """Refuse a threshold that is out of reach; under a caller's trace, return whether it is.

        The bounds may settle that before any draw; else it takes an estimate of the probability,
        which counts only if it `is_credible`.
        """
        s, precision, least, most, first_level = self
        floor = precision.floor
        too_small = (most < floor) | ((probability < floor) & (least < floor) & is_credible)
        too_far = first_level > REACH / 4
        if is_concrete(too_small) and too_small:
            precision.refuse(f"s = {s:g}")
        if is_concrete(too_far) and too_far:
            raise ValueError(
                f"At s = {s:g} the generator's inverse is beyond exp(±1e9), the range that "
                "jaxtail covers. Use weaker dependence, or go less far into the tail."
            )
        return too_small | too_far

    def check_level(self, tail: Real) -> None:
        """Refuse a level that is beyond the precision of the portfolio's formulas."""
        if is_concrete(self, tail) and tail < self.precision.floor:
            self.precision.refuse(f"level = {1 - tail:.16g}")

    def check_pilot(self, probability: Numeric) -> None:
        """Refuse at once what a rough estimate puts far beyond the digits of a custom formula."""
        if is_concrete(self, probability) and self.precision.floor > SMALLEST_PROBABILITY:
            self.check(1e4 * probability)

    def exactly(self, probability: Real, error: float, rtol: float) -> Outcome:
        """For a concrete probability that took neither draws nor a lattice."""
        value = np.array([probability])
        self.check(value[0])
        errors = np.maximum(RESOLUTION * value, max(error, float(self.precision.error(value[0]))))
        return Outcome.exactly(value).allowing_for(errors, rtol)

    def checked(
        self, outcome: Outcome, probability: Real, is_credible: Numeric | bool = True
    ) -> Outcome:
        return outcome.with_trouble(Trouble.OUT_OF_RANGE, self.check(probability, is_credible))
