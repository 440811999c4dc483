"""Strata under a survival copula (Y), where the leading risks have the largest coordinates of W.

The vertex v1 is the first risk alone.

Equal risks are sorted. Then v2 is the two leaders tied, and in the base they tie with the third
risk. So the first coordinate of W also grows with v2 and the base, which couples the variates when
that coordinate is what matters. The *decoupling* undoes this. It scales v2 and the base to sum to 1
with the first coordinate counted only 1 - `decoupling` times, and projects W back onto the simplex,
with the Jacobian as a weight.

For unequal risks v2 is the second risk alone, so any two leaders can reach any W. A draw counts by
how likely its leaders were to produce that W, beside all the others: the balance heuristic of
multiple importance sampling. Unlike a cut of the simplex, that leaves the integrand smooth.
"""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.elementary import expm1, log, log_logistic_density, log_near_one, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.rows import is_row, running_sum
from jaxtail.numerics.tilt import Tilt
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.model import Model
from jaxtail.simulation.sampling.strata import (
    Leaders,
    Profile,
    Strata,
    Stratum,
    VertexWeights,
    axes,
    latent_gaps,
)

_SHARES = 48
_STEEPEST = 1.5
"""From knot to knot. A scan may see a cliff where the integrand has only become rare."""


class SurvivalStrata(Strata):
    is_sorted: Numeric
    decoupling: Numeric
    log_importance: Numeric
    """For each axis, the log of the integrand where its leader has each of `_log_shares`; at
    most 0. Any values would be valid."""

    @classmethod
    def of(cls, model: Model, latents: Numeric, cum_hazard: Numeric) -> Self:
        leaders = (
            None
            if model.risks.repeated
            else Leaders.in_proportion(-cum_hazard, -latent_gaps(latents))
        )
        return cls(leaders, model.exchangeable, np.zeros(()), np.zeros((axes(model), _SHARES)))

    def adapted_to(self, n: int, profile: Profile) -> Self:
        odds = expm1(softplus(jnp.stack([0.0, profile.centre])) / (n - 1))
        decoupling = jnp.clip(1 - odds[0] / odds[1], 0.0, 0.95)
        decoupling = jnp.where(self.is_sorted & profile.is_first, decoupling, self.decoupling)
        importance = self.log_importance
        if self.leaders is not None:
            importance = jnp.where(
                is_row(profile.axis, len(importance)), _log_importance(n, profile), importance
            )
        return dataclasses.replace(self, decoupling=decoupling, log_importance=importance)

    def tempered(self, ideal: Numeric, axis: Numeric) -> Array:
        # The larger the decoupling, the more the axes interact, and the heavier their tails should
        # be. With none the second axis matters little, and heavy tails there would add noise.
        share = jnp.where(
            self.is_sorted & (axis == 1), jnp.minimum(0.3 + 1.4 * self.decoupling, 1), 1.0
        )
        power = jnp.where(self.is_sorted, 0.6 - 0.12 * self.decoupling, 0.85)
        return share * ideal**power + (1 - share) * ideal

    def _sorted_base(self, sticks: Numeric) -> tuple[Numeric, Numeric]:
        ranks = np.arange(1.0, len(sticks) + 1)
        base = running_sum(sticks * (1 / (ranks - self.decoupling))[:, None], reverse=True)
        return base, -jnp.log1p(-self.decoupling / ranks[1:]).sum()

    def _weight_of(self, leaders: Leaders, first: Numeric, second: Numeric) -> Numeric:
        return jnp.ones(first.shape)

    def _mixed(self, stratum: Stratum, weights: VertexWeights) -> tuple[Numeric, Numeric]:
        n, (first, second, base, _, log_jacobian) = len(stratum.base), stratum
        tie = jnp.where(self.is_sorted, 1.0, 0.0)
        d1, d2, rest = barrier(weights._replace(d2=weights.d2 / (1 + tie * (1 - self.decoupling))))
        is_first = is_row(first, n)
        w = jnp.where(is_row(second, n), d2[None], 0.0) + rest[None] * base + TINY
        # Only a sorted base has a first coordinate, which is then in row 0.
        top = d1 + tie * (d2 + rest * base[0])
        top, others = barrier((top, barrier(jnp.where(is_first, 0.0, w)).sum(0)))
        shrink = barrier(1 / (top + others))
        w = jnp.where(is_first, top[None], w) * shrink[None]
        # Under a generator that ends, a large loss is a matter of how close to 1 the first is.
        direction = barrier(log_near_one(w, jnp.where(is_first, (-others * shrink)[None], w - 1)))
        weight = jnp.exp(log_jacobian + n * log(shrink))
        if self.leaders is not None:
            balance = self._balance(self.leaders, stratum, direction, barrier(log(others)))
            weight = jnp.where(self.is_sorted, weight, balance)
        return direction, barrier(weight)

    def _balance(
        self, leaders: Leaders, stratum: Stratum, log_w: Numeric, log_rest: Numeric
    ) -> Array:
        """On each axis, the leader's importance over the mean of all that might have led."""
        n, count = len(log_w), len(self.log_importance)
        grid = _log_shares(n)
        shares = jnp.stack([log_w, log_w - log_rest[None]][:count])
        place = jnp.clip((shares - grid[0]) * (1 / (grid[1] - grid[0])), 0, _SHARES - 1.001)
        cell = place.astype(jnp.int32)
        at = cell + _SHARES * np.arange(count, dtype=np.int32)[:, None, None]
        below, above = (take(self.log_importance.ravel(), at + k) for k in (0, 1))
        importance = barrier(jnp.exp(below + (place - cell.astype(float)) * (above - below)))
        chosen = jnp.stack([is_row(stratum.first, n), is_row(stratum.second, n)][:count])
        first_chances = jnp.broadcast_to(leaders.first.chance[:, None], log_w.shape)
        chances = jnp.stack([first_chances, leaders.chances_after(stratum.first)][:count])
        return (jnp.where(chosen, importance, 0.0).sum(1) / (chances * importance).sum(1)).prod(0)


def _log_importance(n: int, profile: Profile) -> Array:
    """One row: the profile, moved from its knots to `_log_shares`."""
    kept = -np.log1p(-np.exp(_log_shares(n))) * np.maximum([[n - 1], [n - 2]], 1)
    logits, knots = take(kept + np.log(-np.expm1(-kept)), profile.axis), profile.knots
    # The last share stands for all above it. Under a generator that ends, only those have mass.
    logits = jnp.append(logits[:-1], knots[-1])
    integrand = log(profile.means + TINY) - log_logistic_density(knots)
    rises = Tilt.through(knots, integrand, _STEEPEST).rise
    covered = (logits[:, None] - knots[None, :-1]) / (jnp.diff(knots)[None] + TINY)
    importance = (jnp.clip(covered, 0.0, 1.0) * rises[None]).sum(1)
    return jnp.maximum(importance - importance.max(), -600.0)[None]


def _log_shares(n: int) -> np.ndarray:
    """Of what is left of the simplex, from far below the usual to nearly all."""
    return np.linspace(-math.log(n) - 3, -1e-3, _SHARES)
