"""The question "is S above s?", posed to one portfolio."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtail.book.book import Landmarks
from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import log
from jaxtail.numerics.points import Points
from jaxtail.numerics.roots import find_root, value_and_slope
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.simulation.breaks import bisected, with_gradient
from jaxtail.simulation.maximum import max_probability
from jaxtail.simulation.model import Model
from jaxtail.simulation.sampling.vectors import radial_levels

_ROOT_TOLERANCE = 1e-4
"""The last Newton step squares this, so roots are good to about 1e-9."""


class Problem(NamedTuple):
    """What a method works on. Batches have one row a risk and one column a draw."""

    model: Model
    landmarks: Landmarks

    @staticmethod
    def of(model: Model, s: Numeric) -> "Problem":
        return Problem(model, Landmarks.of(model, s))

    @property
    def s(self) -> Numeric:
        """The threshold."""
        return self.landmarks.s

    @property
    def size(self) -> int:
        """The number of risks."""
        return self.model.size

    def losses(self, points: Points) -> Numeric:
        """Plain draws of the risks."""
        return self.model.losses(radial_levels(self.model, points))

    def direction(self, points: Points) -> Array:
        """Plain draws of the paper's W."""
        return self.model.direction(points.exponentials(self.size))

    def tail_given(self, direction: Numeric) -> Array:
        """P(S > s) given each direction."""
        return self.model.radial_tail(self.radius_at_threshold(direction))

    def radius_at_threshold(self, direction: Numeric) -> Array:
        """The last radius at which the sum is at most s; the paper's U^X or L^Y."""
        _, budget, alone, shared, *_ = self.landmarks
        low, high = first_radius(shared, direction), first_radius(alone, direction)
        risks, args = self.model.risks, (self.model, direction, budget)
        if risks.has_atoms:
            return with_gradient(bisected(args, low, high), args)
        # Heavy tails put the root near `high`. Light ones put it where all have their share.
        start = held(jnp.minimum(high, (shared[:, None] - direction).mean(0)))
        solver = start, _ROOT_TOLERANCE, _overshoot_and_slope
        if risks.has_gaps:
            root = find_root(log_overshoot, lax.stop_gradient(args), low, high, *solver)
            return with_gradient(root, args)
        return find_root(log_overshoot, args, low, high, *solver)

    def levels_at(self, share: Real) -> Numeric:
        """The level at which each risk equals this share of s."""
        return self.model.level_of_loss(share * self.s)

    def max_probability(self) -> Array:
        """P(max > s)."""
        return max_probability(self.model, self.s)


def first_radius(levels: Numeric, direction: Numeric) -> Array:
    """The radius at which the first risk reaches its level; the paper's L^X or U^Y."""
    return held((levels[:, None] - direction).min(0))


def log_overshoot(radius: Numeric, args: tuple[Model, Numeric, Numeric]) -> Array:
    """log of the sum of the excesses over the budget, which is nearly linear in the radius."""
    model, direction, budget = args
    return log(model.excess(radius[None] + direction).sum(0) / budget)


def _overshoot_and_slope(
    radius: Numeric, args: tuple[Model, Numeric, Numeric]
) -> tuple[Array, Array]:
    # As the two parts of one complex array, values and slopes come from one pass over the risks.
    model, direction, budget = args
    both = value_and_slope(lambda radius, _: model.excess(radius[None] + direction), radius, None)
    total = held(held(lax.complex(*both)).sum(0))
    return log(total.real / budget), total.imag / total.real
