"""Running moments that neither cancel nor underflow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtail.numerics.compiling import held
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.sobol import SCRAMBLES
from jaxtail.numerics.tracing import Numeric, frozen, xp


class Moments(NamedTuple):
    """Of some draws of several outputs. Deviations from the mean are kept in units of `scale`."""

    draws: Numeric
    scale: Numeric
    squares: Numeric
    fourths: Numeric
    sums: Numeric
    """A last axis holds the sum of every sixteenth draw: one scramble, for Sobol points."""

    @staticmethod
    def of(values: Numeric, valid: Numeric) -> "Moments":
        """From an array of shape (outputs, draws), of which some draws are padding."""
        values = held(jnp.where(valid[None], values, 0.0))
        sums = values.reshape(len(values), -1, SCRAMBLES).sum(1)
        values, count = lax.stop_gradient(values), valid.sum(dtype=float)
        mean, scale = lax.stop_gradient(sums).sum(1) / count, jnp.abs(values).sum(1)
        deviations = (values - mean[:, None]) * (1 / jnp.maximum(scale, TINY))[:, None]
        squares = jnp.where(valid, deviations, 0.0) ** 2
        count = jnp.broadcast_to(count, scale.shape)
        return Moments(count, scale, squares.sum(1), (squares**2).sum(1), sums)

    @staticmethod
    def unpack(packed: Numeric) -> "Moments":
        count, scale, squares, fourths = (packed[..., k] for k in range(4))
        return Moments(count, scale, squares, fourths, packed[..., 4:])

    def pack(self) -> Numeric:
        """As one array, which is one transfer from the device."""
        return xp.concatenate([xp.stack(self[:4], -1), self.sums], -1)

    @property
    def mean(self) -> Numeric:
        return self.sums.sum(-1) / self.draws

    def joined_by(self, other: "Moments") -> "Moments":
        return Moments.unpack(xp.stack([self.pack(), other.pack()])).merged()

    def merged(self) -> "Moments":
        """The moments of the union of the sets along the first axis, none of them empty."""
        count, sums = self.draws.sum(0), self.sums.sum(0)
        shift = frozen(self.mean - (sums.sum(-1) / count)[None])
        scale = xp.maximum(self.scale, xp.abs(shift)).max(0)
        within, between = (
            (part / xp.maximum(scale, TINY)[None]) ** 2 for part in (self.scale, shift)
        )
        squares = within * self.squares + between * self.draws
        # Without its term in the third moment this is rough, which is enough for a diagnostic.
        fourths = within**2 * self.fourths + between * (squares + 5 * within * self.squares)
        return Moments(count, scale, squares.sum(0), fourths.sum(0), sums)
