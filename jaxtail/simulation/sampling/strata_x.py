"""Strata under a copula (X), where the leading risks have the smallest coordinates of W.

The vertex v1 is t, and v2 is t without the first risk, each scaled to sum to 1. Both leading risks
are 0 in the base. So the first coordinate of W depends on d1 alone.
"""

import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import TINY, log
from jaxtail.numerics.mesh import take
from jaxtail.numerics.rows import is_row, running_sum
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.sampling.leaders import Leaders
from jaxtail.simulation.sampling.strata import (
    Frame,
    Mixture,
    Strata,
    is_leader,
    uniform_on_the_rest,
)


class CopulaStrata(Strata):
    def flattened(self, ideal: Numeric, axis: Numeric) -> Numeric:
        return ideal**0.6

    @staticmethod
    def _merit_to_lead(gap: Numeric, hazard: Numeric) -> Numeric:
        return -gap

    def _sorted_base(self, sticks: Numeric) -> tuple[Numeric, float]:
        shared_by = np.arange(len(sticks), 0.0, -1)
        return running_sum(sticks * (1 / shared_by)[:, None]), 0.0

    def _frame_from(self, leaders: Leaders, u: Numeric, spacings: Numeric) -> Frame:
        first, second = held(leaders.draw(u))
        base = uniform_on_the_rest(spacings, is_leader(first, second, len(self.t)))
        density = take(self.t, first) * take(self.t, second) / take(self.others, first)
        weight = density / leaders.chance(first, second)
        return Frame(first, second, base, weight, jnp.zeros_like(weight))

    def _mixed(self, frame: Frame, mixture: Mixture) -> tuple[Numeric, Numeric]:
        scaled = mixture._replace(d2=mixture.d2 / take(self.others, frame.first))
        d1, d2, rest = (part[None] for part in held(scaled))
        is_first = is_row(frame.first, len(self.t))
        w = self.t[:, None] * (d1 + jnp.where(is_first, 0.0, d2)) + rest * frame.base
        return held(-log(w + TINY)), frame.weight
