"""Directions drawn so that two variates decide how extreme the two leading risks are.

Given which risk reaches s first and which second, W is uniform on a piece of the simplex:

    W = d1 v1 + d2 v2 + (1 - d1 - d2) base,    with (d1, d2) Dirichlet(1, 1, n - 2).

For equal marginals this is Rényi's representation of sorted spacings, and the base is drawn
sorted too, which keeps the integrand smooth. Otherwise the two leaders are drawn at random, with
a weight. Either way a draw costs in proportion to n.

This file has the steps that X and Y share. Their vertices v1 and v2 differ, and are in
`strata_x.py` and `strata_y.py`.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import TINY, expm1, log, softplus
from jaxtail.numerics.points import Points
from jaxtail.numerics.rows import is_row, running_sum, sum_of_others
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.simulation.model import Model
from jaxtail.simulation.sampling.leaders import Leaders

AXES = 2


def axes(model: Model) -> int:
    """How many variates are left to the caller."""
    return min(AXES, model.size - 1)


def variates(model: Model) -> int:
    """How many rows of the points a direction may use."""
    return AXES + 3 + model.size


class Frame(NamedTuple):
    """All of a batch of directions but d1 and d2."""

    first: Numeric
    second: Numeric
    base: Numeric
    weight: Numeric
    """It makes up for how the leaders were chosen; its mean is 1."""
    log_jacobian: Numeric
    """The base's share of the Jacobian of any map that the directions go through."""


class Mixture(NamedTuple):
    """The shares of v1, v2 and the base in W."""

    d1: Numeric
    d2: Numeric
    rest: Numeric


class Strata(eqx.Module):
    t: Numeric
    """In proportion to the values t_i of T_i at which each risk reaches s, as far as float64
    allows; any positive values would be valid."""
    others: Numeric
    """The sum of `t` without each risk."""
    leaders: Leaders | None
    """None if the risks are one object repeated."""

    @classmethod
    def of(cls, model: Model, levels: Numeric, hazard: Numeric) -> Self:
        """`levels` and `hazard` are those at which each risk reaches s."""
        n = model.size
        if model.risks.repeated:
            return cls(np.full(n, 1 / n), np.full(n, 1 - 1 / n), None)
        gap = jnp.minimum(levels - levels.min(), 150.0)
        t = jax.nn.softmax(model.sign * gap)
        return cls(t, sum_of_others(t), Leaders.favouring(cls._merit_to_lead(gap, hazard), -gap))

    def frame(self, model: Model, points: Points) -> Frame:
        """It leaves the first `AXES` rows of the points unused."""
        leaders = self.leaders
        if leaders is None:
            return self._sorted_frame(points)
        return lax.cond(
            model.exchangeable,
            lambda: self._sorted_frame(points),
            lambda: self._drawn_frame(leaders, points),
        )

    def direction(self, frame: Frame, logits: Numeric) -> tuple[Numeric, Numeric]:
        """Directions and their weights, given the logits of the variates behind d1 and d2."""
        n = len(self.t)
        # Each variate breaks a Beta share off what is left of a stick, and keeps exp(-kept) of it.
        kept = held(softplus(logits) * (1 / (n - 1.0 - np.arange(len(logits))))[:, None])
        d1, left = -expm1(-kept[0]), jnp.exp(-kept[0])
        if n == 2:
            return self._mixed(frame, Mixture(d1, left, jnp.zeros_like(left)))
        return self._mixed(frame, Mixture(d1, -left * expm1(-kept[1]), left * jnp.exp(-kept[1])))

    def fitted_to(self, first_logit: Numeric) -> Self:
        """The strata for an integrand whose mass lies about this logit of the first variate."""
        return self

    @abc.abstractmethod
    def flattened(self, ideal: Numeric, axis: Numeric) -> Numeric:
        """The tilt's shape on an axis, from the one that would be ideal if the pilot saw all.

        It is that to a power below 1, which keeps the error bar honest. The constants were chosen
        on the paper's tables 5 and 6.
        """

    def _sorted_frame(self, points: Points) -> Frame:
        """Risk 0 leads and risk 1 follows; the gaps between the others are the later sticks."""
        n, zero = len(self.t), jnp.zeros((1, points.size))
        sticks = jnp.zeros((2, points.size))
        if n > 2:
            kept = held(points.exponentials(n - 3, AXES) * (1 / np.arange(n - 3, 0, -1))[:, None])
            left = jnp.exp(-running_sum(jnp.concatenate([zero, kept])))
            sticks = jnp.concatenate([sticks, left * jnp.concatenate([-expm1(-kept), zero + 1])])
        base, log_jacobian = self._sorted_base(sticks)
        first = zero[0].astype(jnp.int32)
        return Frame(first, first + 1, base, zero[0] + 1, zero[0] + log_jacobian)

    def _drawn_frame(self, leaders: Leaders, points: Points) -> Frame:
        u = points.uniforms(3 + len(self.t), AXES)
        return held(self._frame_from(leaders, u[:3], held(-log(u[3:]))))

    @staticmethod
    @abc.abstractmethod
    def _merit_to_lead(gap: Numeric, hazard: Numeric) -> Numeric:
        """The log of how often each risk should lead. `gap` is its level at s, over the least."""

    @abc.abstractmethod
    def _sorted_base(self, sticks: Numeric) -> tuple[Numeric, Real]:
        """The base whose sorted coordinates have these scaled gaps, and its log Jacobian."""

    @abc.abstractmethod
    def _frame_from(self, leaders: Leaders, u: Numeric, spacings: Numeric) -> Frame:
        """From three rows of uniforms for the leaders, and an exponential for each risk."""

    @abc.abstractmethod
    def _mixed(self, frame: Frame, mixture: Mixture) -> tuple[Numeric, Numeric]:
        """The direction of W, and its weight."""


def is_leader(first: Numeric, second: Numeric, n: int) -> Numeric:
    return is_row(first, n) | is_row(second, n)


def uniform_on_the_rest(spacings: Numeric, leads: Numeric) -> Numeric:
    """A uniform point of the face on which the leaders are 0."""
    return jnp.where(leads, 0.0, spacings) * held(1 / (sum_without(spacings, leads) + TINY))[None]


def sum_without(values: Numeric, left_out: Numeric) -> Numeric:
    return held(jnp.where(left_out, 0.0, values)).sum(0)
