"""Strata under a copula (X), where the leading risks have the smallest coordinates of W.

The vertex v1 is t, and v2 is t without the first risk, each scaled to sum to 1. Both leading risks
are 0 in the base. So the first coordinate of W depends on d1 alone.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.elementary import log
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.rows import is_row, running_sum, sum_of_others
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.model import Model
from jaxtail.simulation.sampling.strata import Leaders, Strata, Stratum, VertexWeights, latent_gaps


class CopulaStrata(Strata):
    t: Numeric
    """In proportion to the values t_i of T_i at which each risk reaches s; any positive values
    would be valid."""
    others: Numeric
    """The sum of `t` without each risk."""

    @classmethod
    def of(cls, model: Model, latents: Numeric, cum_hazard: Numeric) -> Self:
        n = model.size
        if model.risks.repeated:
            return cls(None, np.full(n, 1 / n), np.full(n, 1 - 1 / n))
        weight = -latent_gaps(latents)
        t = jax.nn.softmax(weight)
        return cls(Leaders.in_proportion(weight, weight), t, sum_of_others(t))

    def tempered(self, ideal: Numeric, axis: Numeric) -> Numeric:
        return ideal**0.6

    def _sorted_base(self, sticks: Numeric) -> tuple[Numeric, float]:
        shared_by = np.arange(len(sticks), 0.0, -1)
        return running_sum(sticks * (1 / shared_by)[:, None]), 0.0

    def _weight_of(self, leaders: Leaders, first: Numeric, second: Numeric) -> Numeric:
        density = take(self.t, first) * take(self.t, second) / take(self.others, first)
        return density / leaders.chance(first, second)

    def _mixed(self, stratum: Stratum, weights: VertexWeights) -> tuple[Numeric, Numeric]:
        scaled = weights._replace(d2=weights.d2 / take(self.others, stratum.first))
        d1, d2, rest = (part[None] for part in barrier(scaled))
        is_first = is_row(stratum.first, len(self.t))
        w = self.t[:, None] * (d1 + jnp.where(is_first, 0.0, d2)) + rest * stratum.base
        return barrier(-log(w + TINY)), stratum.weight
