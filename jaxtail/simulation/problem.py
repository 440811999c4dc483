"""One threshold, and the radius at which the sum meets it along a direction.

The sum rises with the radius, so given the direction P(S > s) is the tail of the radial law at that
root. Every method but plain simulation rests on this.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import asinh, log, softplus
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.roots import bracketed_newton, find_root, value_and_slope
from jaxtail.numerics.rows import is_largest
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.portfolio.thresholds import Threshold
from jaxtail.simulation.loss_tables import PiecewiseLossTables
from jaxtail.simulation.maximum import max_probability
from jaxtail.simulation.model import EllipticalModel, Model

_ROOT_TOLERANCE = 1e-4
"""The last Newton step squares this, so roots are good to about 1e-9."""


class Problem(NamedTuple):
    """What a method works on. Batches have one row a risk and one column a draw."""

    model: Model
    located: Threshold

    @staticmethod
    def of(model: Model, s: Numeric) -> "Problem":
        return Problem(model, Threshold.of(model, s))

    @property
    def s(self) -> Numeric:
        """The threshold."""
        return self.located.s

    @property
    def size(self) -> int:
        """The number of risks."""
        return self.model.size

    def losses(self, points: Points) -> Numeric:
        """Plain draws of the risks."""
        return self.model.losses(self.model.plain_latents(points))

    def direction(self, points: Points) -> Any:
        """Plain draws of the direction, which under an Archimedean copula is the paper's W."""
        return self.model.plain_direction(points)

    def tail_given(self, direction: Any) -> Array:
        """P(S > s) given each direction."""
        return self.model.radial_tail(self.radius_at_threshold(direction))

    def radius_at_threshold(self, direction: Any) -> Array:
        """The last radius at which the sum is at most s; the paper's U^X or L^Y."""
        _, shifted_s, alone, shared, *_ = self.located
        model, risks = self.model, self.model.risks
        low, high = (model.first_radius(latents, direction) for latents in (shared, alone))
        # Heavy tails put the root near `high`. Light ones put it where all have their share.
        sharing = model.radii(shared[:, None], direction)
        if risks.has_atoms:
            # A risk with a limit may never reach the threshold alone.
            high = barrier(jnp.minimum(high, sharing.max(0)))
        start = barrier(jnp.minimum(high, sharing.mean(0)))
        if risks.is_two_sided:
            # One risk can then offset any other.
            low, high = (jnp.full_like(start, end) for end in model.radial_range())
            start = jnp.clip(start, low, high)
        args = model, direction, shifted_s
        if risks.has_atoms or isinstance(model.loss_tables, PiecewiseLossTables):
            return with_gradient(bisected(args, low, high, start), args)
        solver = start, _ROOT_TOLERANCE, _overshoot_and_slope
        if risks.has_gaps:
            root = find_root(log_overshoot, lax.stop_gradient(args), low, high, *solver)
            return with_gradient(root, args)
        return find_root(log_overshoot, args, low, high, *solver)

    def latent_at(self, share: Real) -> Numeric:
        """The latent coordinate at which each risk equals this share of s."""
        return self.model.latent_of_loss(share * self.s)

    def max_probability(self) -> Array:
        """P(max > s)."""
        if isinstance(self.model, EllipticalModel):
            raise ValueError("problem.max_probability() needs an Archimedean copula.")
        return max_probability(self.model, self.s)


def log_overshoot(radius: Numeric, args: tuple[Model, Any, Numeric]) -> Array:
    """log of the shifted sum over the shifted threshold, which is nearly linear in the radius."""
    model, direction, shifted_s = args
    return _overshoot(model, model.shifted_loss(model.latents(radius, direction)).sum(0), shifted_s)


def _overshoot(model: Model, total: Numeric, shifted_s: Numeric) -> Array:
    if not model.risks.is_two_sided:
        return log(total / shifted_s)
    # Either may be negative.
    unit = lax.stop_gradient(jnp.abs(shifted_s) + jnp.abs(model.risks.lower).sum() + TINY)
    return asinh((total - shifted_s) / unit)


def _overshoot_and_slope(radius: Numeric, args: tuple[Model, Any, Numeric]) -> tuple[Array, Array]:
    # As the two parts of one complex array, values and slopes come from one pass over the risks.
    model, direction, shifted_s = args
    both = value_and_slope(
        lambda radius, _: model.shifted_loss(model.latents(radius, direction)), radius, None
    )
    total = barrier(barrier(lax.complex(*both)).sum(0))
    if model.risks.is_two_sided:
        return jax.jvp(lambda x: _overshoot(model, x, shifted_s), (total.real,), (total.imag,))
    return log(total.real / shifted_s), total.imag / total.real


# Roots and gradients where risks have atoms or gaps.
#
# An atom makes the sum flat in the radius, and a gap makes it jump.

Args = tuple[Model, Any, Numeric]
"""The model, the directions and the shifted threshold."""

Bracket = tuple[Numeric, Numeric]

_NODES = 8
_TOLERANCE = 1e-10
_KINK_TOLERANCE = 1e-7
"""For Newton's method, whose last step is only as good as this if it crosses a kink."""
_BESIDE = 1e-7
"""How far from a root the sum is looked at, to tell a jump from a slope."""


def bisected(args: Args, low: Numeric, high: Numeric, start: Numeric) -> Array:
    """Just past the last radius at which the sum is within its shifted threshold.

    A bisection has the last word, but a `guess` says where to make its first two cuts, which as a
    rule close the bracket. Where that holds no jump the guess is from Newton's method, which alone
    might stop at the near end of a flat that is tied with the shifted threshold. Tables list the
    jumps, which are then ruled out first. With jumps and no tables there is no guess.
    """
    args, low, high, start = lax.stop_gradient((args, low, high, start))
    (model, direction, shifted_s), tables = args, args[0].loss_tables
    low, high = low - _TOLERANCE / 2, jnp.maximum(high, low) + _TOLERANCE / 2

    def cut(guess: Real, state: Bracket) -> Bracket:
        low, high = state
        before, after = guess - _TOLERANCE / 3, guess + _TOLERANCE / 3
        middle = jnp.where((low < after) & (after < high), after, (low + high) / 2)
        middle = barrier(jnp.where((low < before) & (before < high), before, middle))
        latents = barrier(model.latents(middle, direction))
        is_past = barrier(model.shifted_loss(latents)).sum(0) > shifted_s
        return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

    guess, may_jump = np.nan, model.risks.has_gaps
    if may_jump and isinstance(tables, PiecewiseLossTables):
        bracket, jump = _bisected_over_jumps(args, tables, (low, high))
        if tables.powers is None:
            return jnp.asarray(jump + _TOLERANCE / 3)
        # A cut on each side of that jump either closes the bracket on it, or leaves it outside.
        low, high = lax.fori_loop(0, 2, lambda _, state: cut(jump, state), bracket)
        start, may_jump = barrier((low + high) / 2), False
    if not may_jump:
        solver = start, _KINK_TOLERANCE, args, _TOLERANCE
        guess = bracketed_newton(lambda x: _overshoot_and_slope(x, args), low, high, *solver)
    return jnp.asarray(lax.while_loop(_is_open, lambda x: cut(guess, x), (low, high))[1])


def _bisected_over_jumps(
    args: Args, tables: PiecewiseLossTables, bracket: Bracket
) -> tuple[Bracket, Numeric]:
    """A narrower bracket, and the only jump that it may still hold.

    Beside the bracket, the state has the radii of the first and the last jump in it, and each cut
    is halfway between those. If every risk is discrete, the jump that remains is the root.
    """
    model, direction, shifted_s = args

    def cut(state: tuple[Bracket, Bracket]) -> tuple[Bracket, Bracket]:
        (low, high), (first, last) = state
        middle = barrier((first + last) / 2)
        losses, *jumps = tables.with_jumps_beside(barrier(model.latents(middle, direction)))
        before, after = (barrier(model.radii(latents, direction)) for latents in jumps)
        is_past = barrier(barrier(losses).sum(0) > shifted_s)
        before, after = jnp.clip(before.max(0), first, middle), jnp.clip(after.min(0), middle, last)
        return (
            (jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)),
            (jnp.where(is_past, first, after), jnp.where(is_past, before, last)),
        )

    bracket, (_, last) = lax.while_loop(lambda x: _is_open(x[1]), cut, (bracket, bracket))
    return bracket, last


def _is_open(bracket: Bracket) -> Numeric:
    low, high = bracket
    return jnp.any(high - low > jnp.maximum(_TOLERANCE, 4 * EPSILON * jnp.abs(high)))


@jax.custom_jvp
def with_gradient(root: Array, args: Args) -> Array:
    """A root that was found with no gradient, given the one that it has."""
    return root


@with_gradient.defjvp
def _root_jvp(primals: tuple[Array, Args], tangents: tuple[Array, Args]) -> tuple[Array, Array]:
    (root, args), model, direction = primals, *primals[1][:2]
    before, after, further = (
        model.shifted_loss(model.latents(root + k * _BESIDE, direction)) for k in (-1, 1, 3)
    )
    jumps = after - before
    is_jump = jumps.sum(0) > 1e3 * (further - after).sum(0) + 1e-5 * jnp.abs(after).sum(0)

    def motion(args: Args) -> Array:
        """It has the root's gradient."""
        model, direction, shifted_s = args
        # At a jump the root is where one risk crosses its gap, whatever the others do.
        gaps = model.latent(model.cum_hazard_of_shifted_loss((before + after) / 2))
        crossings = model.radii(gaps, direction)
        # Elsewhere it is the implicit function theorem, on the far side, where the sum moves.
        miss = model.shifted_loss(model.latents(root + _BESIDE, direction)).sum(0) - shifted_s
        by_slope = -miss * jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1.0), 0.0)
        return jnp.where(is_jump, jnp.where(is_largest(jumps), crossings, 0.0).sum(0), by_slope)

    def total(radius: Numeric, _: None) -> Numeric:
        return model.shifted_loss(model.latents(radius, direction)).sum(0)

    _, slope = value_and_slope(total, root + _BESIDE, None)
    return root, jax.jvp(motion, (args,), (tangents[1],))[1]


@jax.custom_jvp
def across_gaps(
    model: Model, direction: Any, root: Numeric, caps: Numeric, shift: Numeric
) -> Array:
    """0 for each risk and draw, with the gradient that its mean beyond the root has from its gaps.

    A draw is flat on both sides of a gap, so its own gradient misses the mass that crosses.
    """
    return jnp.zeros((model.size, len(root)))


@across_gaps.defjvp
def _across_gaps_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The mean is the integral over x of P(X > x), of which this samples the part within gaps."""
    model, direction, root, caps, shift = primals
    low = model.shifted_loss(model.latents(root + _BESIDE, direction))
    high = jnp.minimum(caps - model.risks.lower, model.risks.width)[:, None]
    span = jnp.maximum(high - low, 0.0)
    x = (
        low[:, None]
        + span[:, None] * ((np.arange(float(_NODES))[:, None] + shift[None]) / _NODES)[None]
    )
    nearest = model.risks.shifted_loss(model.cum_hazard_of_shifted_loss(x) * (1 - 1e-12))
    is_in_gap = nearest < x - 1e-6 * jnp.abs(x)
    lengths = jnp.where(is_in_gap, span[:, None] / _NODES, 0.0)

    def mean(model: Model, direction: Any, root: Numeric) -> Array:
        radii = model.radii(model.latent(model.cum_hazard_of_shifted_loss(x)), direction)
        log_share = softplus(model.radial_logit(root))[None, None] - softplus(
            model.radial_logit(radii)
        )
        return (lengths * jnp.exp(jnp.where(log_share < 0, log_share, 0.0))).sum(1)

    return jnp.zeros(low.shape), jax.jvp(mean, primals[:3], tangents[:3])[1]
