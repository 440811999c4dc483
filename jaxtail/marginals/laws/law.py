"""What every law provides."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxtail.marginals.trust import Trust
from jaxtail.numerics.either import EPSILON, log1p
from jaxtail.numerics.tracing import Numeric, Real, frozen, is_concrete, xp

NEVER = 1e300
"""The hazard beyond a law's end. An infinite one would turn gradients into NaN."""

NEGLIGIBLE = 1e-200


class Points(NamedTuple):
    """A law's atoms and kinks, in any order and perhaps repeated. All lie between its ends."""

    places: Numeric
    masses: Numeric
    """0 at a kink."""

    @staticmethod
    def joined(*parts: "Points") -> "Points":
        return Points(*(xp.concatenate(column) for column in zip(*parts, strict=True)))


class Law(eqx.Module):
    """A risk as its hazard, -log P(X > x), and the inverse of that. It stands in for a marginal.

    An atom is a jump in the hazard, and a gap is a stretch on which it is flat.
    """

    start: Numeric
    end: Numeric
    slack: Numeric
    """How far arithmetic may have moved an atom from where the user's own numbers put it."""
    trust: Trust
    has_atoms: bool = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True)
    """Each is False only if the law is known to have none."""

    @abc.abstractmethod
    def hazard(self, x: Numeric) -> Numeric:
        """At any x, even an infinite one."""

    @abc.abstractmethod
    def value(self, hazard: Numeric) -> Numeric:
        """The least x at which a positive hazard is reached."""

    @abc.abstractmethod
    def points(self) -> Points: ...

    def has_unseen_slope(self) -> Numeric | bool:
        """Whether it is differentiated in a weight of 0 whose part lies where no draw would go."""
        return False

    def past(self, x: Real) -> Numeric:
        """x, or if the law has atoms, the most that one which is tied with x may be."""
        if not self.has_atoms:
            return xp.asarray(x)
        return x + frozen(self.slack + 2 * EPSILON * xp.minimum(xp.abs(x), 1e300))

    def quantile(self, hazard: Numeric, rounding: Numeric) -> Numeric:
        """`value`, but on the near side of a gap if the hazard is within its rounding of that."""
        steps = np.arange(3.0).reshape(-1, *[1] * np.ndim(hazard))
        rounding = frozen(xp.minimum(rounding + 8 * EPSILON * hazard, 0.1 * hazard))
        x, nearer, nearest = self.value(hazard[None] - steps * rounding[None])
        return xp.where(x - nearer > 100 * (nearer - nearest), nearer, x)

    def _hazard(self, excess: Numeric) -> Numeric:
        rounding = frozen(2 * EPSILON * xp.abs(self.start)) if self.has_atoms else 0.0
        return self.hazard(self.past(self.start + excess + rounding))

    def _excess(self, hazard: Numeric) -> Numeric:
        return self.value(hazard) - self.start


def hazard_from(cdf: Numeric, log_sf: Numeric) -> Numeric:
    """From whichever tail is the smaller."""
    return xp.where(cdf < 0.5, -log1p(-xp.minimum(cdf, 0.5)), -log_sf)


def with_slopes(weights: Numeric) -> Numeric:
    """A traced weight of 0 becomes a negligible one, whose slope survives a logarithm."""
    return weights if is_concrete(weights) else weights + xp.where(weights > 0, 0.0, NEGLIGIBLE)


def within(x: Real, low: Real, high: Real) -> Numeric:
    """`clip`, which at a tie takes its gradient from the limit alone."""
    return xp.where(x <= low, low, xp.where(x >= high, high, x))
