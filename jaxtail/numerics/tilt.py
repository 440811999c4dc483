"""A piecewise-exponential importance-sampling density for the logit of a uniform variate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.elementary import expm1, log1p
from jaxtail.numerics.tracing import Numeric, Real, xp


class Tilt(NamedTuple):
    knots: Numeric
    density: Numeric
    """The density at each knot."""
    rise: Numeric
    """The change in its logarithm from each knot to the next; never exactly 0."""
    cdf: Numeric

    @staticmethod
    def through(
        knots: Numeric, log_values: Numeric, max_drop: Real, max_slope: Real = 1e9
    ) -> "Tilt":
        """The density that follows `log_values`, but whose logarithm falls at most so fast.

        `max_drop` is from knot to knot: a cliff may lie anywhere between two of them, so the
        density must stay up across the cell.
        """
        index = np.arange(float(len(knots)))
        steps, distances = np.abs(index[:, None] - index), xp.abs(knots[:, None] - knots[None])
        lifted = (log_values[None] - xp.minimum(max_drop * steps, max_slope * distances)).max(1)
        rise = xp.diff(lifted)
        rise = xp.where(xp.abs(rise) < 1e-14, 1e-14, rise)
        density = xp.exp(lifted - lifted.max())
        cdf = _running_total(density[:-1] * xp.diff(knots) * xp.expm1(rise) / rise)
        return Tilt(knots, density / cdf[-1], rise, cdf / cdf[-1])

    def draw(self, u: Numeric) -> tuple[Array, Array]:
        """The logit for each uniform u, and the weight that makes it count as untilted."""
        return self.draw_with_ratio_to(self, u)[:2]

    def draw_with_ratio_to(self, other: "Tilt", u: Numeric) -> tuple[Array, Array, Array]:
        """Also the weight that makes it count as drawn from `other`, which has the same knots."""
        cell = barrier((self.cdf[1:-1, None] <= u[None]).sum(0, dtype=jnp.int32))
        low, rise = take(self.cdf, cell), take(self.rise, cell)
        growth = barrier((u - low) / (take(self.cdf, cell + 1) - low) * expm1(rise))
        place, density = barrier(log1p(growth) / rise), take(self.density, cell) * (1 + growth)
        start = take(self.knots, cell)
        logit = barrier(start + place * (take(self.knots, cell + 1) - start))
        small = jnp.exp(-jnp.abs(logit))
        beside = take(other.density, cell) * jnp.exp(place * take(other.rise, cell))
        return logit, small / ((1 + small) ** 2 * density), beside / density

    def centre(self) -> Array:
        """Roughly the mean."""
        return 0.5 * (jnp.diff(self.cdf) * (self.knots[1:] + self.knots[:-1])).sum()

    def finer_knots(self) -> Array:
        """As many knots over the same range, crowded where the mass is."""
        # Without the floor, the root would blow up the rounding in the mass of an empty cell.
        score = jnp.sqrt(jnp.sqrt(jnp.diff(self.cdf) + 1e-10))
        total = _running_total(score / score.mean() + 0.25)
        targets = total[-1] * np.linspace(0, 1, len(total))[:, None]
        covered = jnp.clip((targets - total[None, :-1]) / jnp.diff(total)[None], 0.0, 1.0)
        return self.knots[0] + (covered * jnp.diff(self.knots)[None]).sum(1)


def spread_knots(reach: Real, count: int) -> Numeric:
    """Knots from -reach to reach, at distances that grow in proportion away from the middle."""
    middle = np.linspace(-1, 1, count)
    return np.sign(middle) * 3.0 * ((1 + reach / 3.0) ** np.abs(middle) - 1)


def _running_total(values: Numeric) -> Numeric:
    """0, then the cumulative sums."""
    return (np.tri(len(values) + 1, len(values), -1) * values[None]).sum(1)
