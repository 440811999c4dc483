"""Strata under a survival copula (Y), where the leading risks have the largest coordinates of W.

The vertex v1 is the first risk alone, and v2 is t on the two leaders. In the base they tie with
the third risk.

So the first coordinate of W also grows with v2 and the base, which couples the variates when that
coordinate is what matters. The *lean* undoes this. It scales v2 and the base to sum to 1 with the
first coordinate counted only 1 - `lean` times, and projects W back onto the simplex, with the
Jacobian as a weight.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import TINY, expm1, log, log1p, log_near_one, softplus
from jaxtail.numerics.mesh import take
from jaxtail.numerics.rows import is_row, running_sum
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.simulation.sampling.leaders import Leaders
from jaxtail.simulation.sampling.strata import (
    Frame,
    Mixture,
    Strata,
    is_leader,
    sum_without,
    uniform_on_the_rest,
)


class SurvivalStrata(Strata):
    lean: Real = np.float64(0.0)

    def fitted_to(self, first_logit: Numeric) -> Self:
        odds = expm1(softplus(jnp.stack([0.0, first_logit])) / (len(self.t) - 1))
        return dataclasses.replace(self, lean=jnp.clip(1 - odds[0] / odds[1], 0.0, 0.95))

    def flattened(self, ideal: Numeric, axis: Numeric) -> Array:
        # The more it leans, the more the axes interact, and the heavier their tails should be.
        # With no lean the second axis matters little, and heavy tails there would add noise.
        share = jnp.where(axis == 1, jnp.minimum(0.3 + 1.4 * self.lean, 1.0), 1.0)
        return share * ideal ** (0.6 - 0.12 * self.lean) + (1 - share) * ideal

    @staticmethod
    def _merit_to_lead(gap: Numeric, hazard: Numeric) -> Numeric:
        return -hazard

    def _sorted_base(self, sticks: Numeric) -> tuple[Numeric, Numeric]:
        ranks = np.arange(1.0, len(sticks) + 1)
        base = running_sum(sticks * (1 / (ranks - self.lean))[:, None], reverse=True)
        return base, -jnp.log1p(-self.lean / ranks[1:]).sum()

    def _frame_from(self, leaders: Leaders, u: Numeric, spacings: Numeric) -> Frame:
        n, t = len(self.t), self.t[:, None]
        first, second = leaders.draw(u)
        # The weight of a forced pair grows noisy with n, so half the draws keep their own.
        natural = 0.5 if n > 4 else 0.0
        if natural:
            leader = (spacings / t).argmax(0).astype(jnp.int32)
            follower = jnp.where(is_row(leader, n), 0.0, spacings / t).argmax(0).astype(jnp.int32)
            first = jnp.where(u[2] < natural, leader, first)
            second = jnp.where(u[2] < natural, follower, second)
        first, second = held((first, second))

        leads = is_leader(first, second, n)
        base = uniform_on_the_rest(spacings, leads)
        third, t2 = held((base / t).max(0, keepdims=True)), take(self.t, second)
        pairs = jnp.stack([take(self.t, first) + t2, self._leaning_pair(first, second)])
        base = jnp.where(leads, t * third, base) / (1 + pairs[1:] * third)
        log_plain, log_leaning = held(log(t2[None] / pairs) - (n - 2) * log1p(pairs * third))
        density = jnp.exp(log_plain)
        chance = natural * density + (1 - natural) * leaders.chance(first, second)
        return Frame(first, second, base, density / chance, log_leaning - log_plain)

    def _mixed(self, frame: Frame, mixture: Mixture) -> tuple[Numeric, Numeric]:
        n, (first, second, base, weight, log_jacobian) = len(self.t), frame
        d1, d2, rest = held(mixture._replace(d2=mixture.d2 / self._leaning_pair(first, second)))
        is_first, leads = is_row(first, n), is_leader(first, second, n)
        w = jnp.where(leads, self.t[:, None] * d2[None], 0.0) + rest[None] * base + TINY
        top = d1 + take(self.t, first) * d2 + rest * jnp.where(is_first, base, 0.0).sum(0)
        top, others = held((top, sum_without(w, is_first)))
        shrink = held(1 / (top + others))
        w = jnp.where(is_first, top[None], w) * shrink[None]
        # Under a generator that ends, a large loss is a matter of how close to 1 the first is.
        direction = log_near_one(w, jnp.where(is_first, (-others * shrink)[None], w - 1))
        return held((direction, weight * jnp.exp(log_jacobian + n * log(shrink))))

    def _leaning_pair(self, first: Numeric, second: Numeric) -> Numeric:
        return (1 - self.lean) * take(self.t, first) + take(self.t, second)
