"""Roots and gradients where risks have atoms or gaps.

An atom makes the sum flat in the radius, and a gap makes it jump.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import softplus
from jaxtail.numerics.roots import value_and_slope
from jaxtail.numerics.rows import is_largest
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.model import Model

Args = tuple[Model, Numeric, Numeric]
"""The model, the directions and the budget."""

_NODES = 8
_TOLERANCE = 1e-10
_BESIDE = 1e-7
"""How far from a root the sum is looked at, to tell a jump from a slope."""


def bisected(args: Args, low: Numeric, high: Numeric) -> Array:
    """Just past the last radius at which the sum is within its budget.

    Newton's method would stop at the near end of a flat that is tied with the budget.
    """
    (model, direction, budget), low, high = lax.stop_gradient((args, low, high))

    def halve(state: tuple[Numeric, Numeric]) -> tuple[Numeric, Numeric]:
        low, width = state[0], state[1] / 2
        is_past = held(model.excess(held((low + width)[None] + direction))).sum(0) > budget
        return jnp.where(is_past, low, low + width), width

    width = jnp.maximum(high - low, 0.0) + 2 * _TOLERANCE
    state = low - _TOLERANCE, width
    low, width = lax.while_loop(lambda state: (state[1] > _TOLERANCE).any(), halve, state)
    return jnp.add(low, width)


@jax.custom_jvp
def with_gradient(root: Array, args: Args) -> Array:
    """A root that was found with no gradient, given the one that it has."""
    return root


@with_gradient.defjvp
def _root_jvp(primals: tuple[Array, Args], tangents: tuple[Array, Args]) -> tuple[Array, Array]:
    (root, args), model, direction = primals, *primals[1][:2]
    before, after, further = (
        model.excess((root + k * _BESIDE)[None] + direction) for k in (-1, 1, 3)
    )
    jumps = after - before
    is_jump = jumps.sum(0) > 1e3 * (further - after).sum(0) + 1e-5 * after.sum(0)

    def motion(args: Args) -> Array:
        """It has the root's gradient."""
        model, direction, budget = args
        # At a jump the root is where one risk crosses its gap, whatever the others do.
        crossings = model.level(model.hazard_of_excess((before + after) / 2)) - direction
        # Elsewhere it is the implicit function theorem, on the far side, where the sum moves.
        miss = model.excess((root + _BESIDE)[None] + direction).sum(0) - budget
        by_slope = -miss * jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1.0), 0.0)
        return jnp.where(is_jump, jnp.where(is_largest(jumps), crossings, 0.0).sum(0), by_slope)

    _, slope = value_and_slope(
        lambda radius, _: model.excess(radius[None] + direction).sum(0), root + _BESIDE, None
    )
    return root, jax.jvp(motion, (args,), (tangents[1],))[1]


@jax.custom_jvp
def across_gaps(
    model: Model, direction: Numeric, root: Numeric, caps: Numeric, shift: Numeric
) -> Array:
    """0 for each risk and draw, with the gradient that its mean beyond the root has from its gaps.

    A draw is flat on both sides of a gap, so its own gradient misses the mass that crosses.
    """
    return jnp.zeros(direction.shape)


@across_gaps.defjvp
def _across_gaps_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The mean is the integral over x of P(X > x), of which this samples the part within gaps."""
    model, direction, root, caps, shift = primals
    low = model.excess((root + _BESIDE)[None] + direction)
    high = jnp.minimum(caps - model.risks.lower, model.risks.width)[:, None]
    span = jnp.maximum(high - low, 0.0)
    x = (
        low[:, None]
        + span[:, None] * ((np.arange(float(_NODES))[:, None] + shift[None]) / _NODES)[None]
    )
    is_in_gap = model.risks.excess(model.hazard_of_excess(x) * (1 - 1e-12)) < x * (1 - 1e-6)
    lengths = jnp.where(is_in_gap, span[:, None] / _NODES, 0.0)

    def mean(model: Model, direction: Numeric, root: Numeric) -> Array:
        radii = model.level(model.hazard_of_excess(x)) - direction[:, None]
        log_share = softplus(model.radial_logit(root))[None, None] - softplus(
            model.radial_logit(radii)
        )
        return (lengths * jnp.exp(jnp.where(log_share < 0, log_share, 0.0))).sum(1)

    return jnp.zeros(direction.shape), jax.jvp(mean, primals[:3], tangents[:3])[1]
