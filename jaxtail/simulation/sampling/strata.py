"""Directions drawn so that two variates decide how extreme the two leading risks are.

Given which risk leads and which follows, W is uniform on a piece of the simplex:

    W = d1 v1 + d2 v2 + (1 - d1 - d2) base,    with (d1, d2) Dirichlet(1, 1, n - 2).

For equal marginals this is Rényi's representation of sorted spacings, and the base is drawn
sorted too, which keeps the integrand smooth. Otherwise the two leaders are drawn at random, with
a weight. Either way a draw costs in proportion to n.

A *stratum* is one such piece. It is drawn, and not given a fixed share of the draws. The vertices
v1 and v2 depend on the side, and are in `strata_copula.py` and `strata_survival.py`.
"""

import abc
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.elementary import expm1, log, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.rows import is_row, running_sum
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.simulation.model import Model


class DyadicChoice(NamedTuple):
    """A choice of risk whose chances are dyadic, so that Sobol points honour them exactly."""

    slots: Numeric
    chance: Numeric

    @staticmethod
    def in_proportion(log_weight: Numeric) -> "DyadicChoice":
        """One equally likely slot for each risk, and the others shared out by weight."""
        n = len(log_weight)
        total = 4 * 2 ** math.ceil(math.log2(n))
        weight = jnp.cumsum(jnp.exp(log_weight - log_weight.max()))
        last = np.arange(1.0, n + 1) + jnp.round(weight / weight[-1] * (total - n))
        slots = jnp.searchsorted(last, np.arange(total, dtype=float), side="right")
        return DyadicChoice(slots.astype(jnp.int32), jnp.diff(last, prepend=0.0) / total)

    def draw(self, u: Numeric) -> Array:
        return take(self.slots, (u * len(self.slots)).astype(jnp.int32))


class Leaders(NamedTuple):
    """A random choice of which of several unequal risks is the most extreme, and which the next."""

    first: DyadicChoice
    second: DyadicChoice
    substitute: Numeric
    """The second risk, for each first one, when the second choice is that one again."""

    @staticmethod
    def in_proportion(as_first: Numeric, as_second: Numeric) -> "Leaders":
        """From the log of each risk's weight in either place; both rank the risks alike."""
        best = as_second.argmax().astype(jnp.int32)
        is_best = jnp.arange(len(as_second), dtype=jnp.int32) == best
        runner_up = jnp.where(is_best, -jnp.inf, as_second).argmax().astype(jnp.int32)
        weights = jnp.stack([as_first, jnp.minimum(as_second, as_second[runner_up])])
        first, second = map(DyadicChoice, *jax.vmap(DyadicChoice.in_proportion)(weights))
        return Leaders(first, second, jnp.where(is_best, runner_up, best))

    def draw(self, u: Numeric) -> tuple[Array, Array]:
        first, second = self.first.draw(u[0]), self.second.draw(u[1])
        return first, jnp.where(second == first, take(self.substitute, first), second)

    def chance(self, first: Numeric, second: Numeric) -> Array:
        chance = self.second.chance
        again = jnp.where(second == take(self.substitute, first), take(chance, first), 0.0)
        return take(self.first.chance, first) * (take(chance, second) + again)

    def chances_after(self, first: Numeric) -> Array:
        """Each risk's chance to be second, in a column for each first one."""
        chance, n = self.second.chance, len(self.substitute)
        again = jnp.where(is_row(take(self.substitute, first), n), take(chance, first)[None], 0.0)
        return jnp.where(is_row(first, n), 0.0, chance[:, None] + again)


AXES = 2


def axes(model: Model) -> int:
    """How many variates are left to the caller."""
    return min(AXES, model.size - 1)


def variates(model: Model) -> int:
    """How many rows of the points a direction may use."""
    return AXES + 2 + model.size


class Stratum(NamedTuple):
    """All of a batch of directions but d1 and d2: which risks lead, and the base."""

    first: Numeric
    second: Numeric
    base: Numeric
    weight: Numeric
    """It makes up for how the leaders were chosen; its mean is 1."""
    log_jacobian: Numeric
    """The base's share of the Jacobian of any map that the directions go through."""


class VertexWeights(NamedTuple):
    """The shares of v1, v2 and the base in W."""

    d1: Numeric
    d2: Numeric
    rest: Numeric


class Profile(NamedTuple):
    """What one of the pilot's scans found."""

    axis: Numeric
    is_first: Numeric
    knots: Numeric
    means: Numeric
    """In proportion to the integrand at each knot, times the logistic density."""
    centre: Numeric
    """The logit about which its mass lies."""


class Strata(eqx.Module):
    leaders: Leaders | None
    """None if the risks are one object repeated."""

    @classmethod
    @abc.abstractmethod
    def of(cls, model: Model, latents: Numeric, cum_hazard: Numeric) -> Self:
        """`latents` and `cum_hazard` are those at which each risk reaches s."""

    def stratum(self, model: Model, points: Points) -> Stratum:
        """It leaves the first `AXES` rows of the points unused."""
        leaders, n = self.leaders, model.size
        if leaders is None:
            return self._sorted_stratum(n, points)
        return lax.cond(
            model.exchangeable,
            lambda: self._sorted_stratum(n, points),
            lambda: self._drawn_stratum(n, leaders, points),
        )

    def direction(self, stratum: Stratum, logits: Numeric) -> tuple[Numeric, Numeric]:
        """Directions and their weights, given the logits of the variates behind d1 and d2."""
        n = len(stratum.base)
        # Each variate breaks a Beta share off what is left of a stick, and keeps exp(-kept) of it.
        kept = barrier(softplus(logits) * (1 / (n - 1.0 - np.arange(len(logits))))[:, None])
        d1, left = -expm1(-kept[0]), jnp.exp(-kept[0])
        if n == 2:
            return self._mixed(stratum, VertexWeights(d1, left, jnp.zeros_like(left)))
        return self._mixed(
            stratum, VertexWeights(d1, -left * expm1(-kept[1]), left * jnp.exp(-kept[1]))
        )

    def adapted_to(self, n: int, profile: Profile) -> Self:
        """The strata once the pilot has scanned an axis."""
        return self

    @abc.abstractmethod
    def tempered(self, ideal: Numeric, axis: Numeric) -> Numeric:
        """The tilt's shape on an axis, from the one that would be ideal if the pilot saw all.

        It is that to a power below 1, which keeps the error bar honest. The constants were chosen
        on the paper's tables 5 and 6.
        """

    def _sorted_stratum(self, n: int, points: Points) -> Stratum:
        """Risk 0 leads and risk 1 follows; the gaps between the others are the later sticks."""
        zero, sticks = jnp.zeros((1, points.size)), jnp.zeros((2, points.size))
        if n > 2:
            kept = barrier(
                points.exponentials(n - 3, AXES) * (1 / np.arange(n - 3, 0, -1))[:, None]
            )
            left = jnp.exp(-running_sum(jnp.concatenate([zero, kept])))
            sticks = jnp.concatenate([sticks, left * jnp.concatenate([-expm1(-kept), zero + 1])])
        base, log_jacobian = self._sorted_base(sticks)
        first = zero[0].astype(jnp.int32)
        return Stratum(first, first + 1, base, zero[0] + 1, zero[0] + log_jacobian)

    def _drawn_stratum(self, n: int, leaders: Leaders, points: Points) -> Stratum:
        """The base is a uniform point of the face on which the leaders are 0."""
        u = points.uniforms(2 + n, AXES)
        first, second = barrier(leaders.draw(u))
        spacings = barrier(jnp.where(is_row(first, n) | is_row(second, n), 0.0, -log(u[2:])))
        base = spacings * barrier(1 / (spacings.sum(0) + TINY))[None]
        weight = self._weight_of(leaders, first, second)
        return barrier(Stratum(first, second, base, weight, jnp.zeros_like(weight)))

    @abc.abstractmethod
    def _sorted_base(self, sticks: Numeric) -> tuple[Numeric, Real]:
        """The base whose sorted coordinates have these scaled gaps, and its log Jacobian."""

    @abc.abstractmethod
    def _weight_of(self, leaders: Leaders, first: Numeric, second: Numeric) -> Numeric:
        """`Stratum.weight`."""

    @abc.abstractmethod
    def _mixed(self, stratum: Stratum, weights: VertexWeights) -> tuple[Numeric, Numeric]:
        """The direction of W, and its weight."""


def latent_gaps(latents: Numeric) -> Numeric:
    """Each risk's latent coordinate at s over the least, as far as float64 can use it."""
    return jnp.minimum(latents - latents.min(), 150.0)
