"""The true variance of NR3 or NR4, as a differentiable function of the parameter.

A sample variance will not do: the parameter sits in indicators, whose gradient is 0, and most of
the variance can sit in directions too rare for plain draws. So directions are importance-sampled,
and R is integrated out. The parts of an estimator are independent, which gives

    variance = Var(radial part) + Σ_i (E[Z_i²] - E[Z_i]²),

where E[Z_i] is the probability of the event that Z_i estimates, and E[Z_i²] is the mean over that
event of the value that Z_i takes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.book.reach import Reach
from jaxtail.numerics.compiling import PILOT, STEP, compiled, held, overlapped
from jaxtail.numerics.points import Purpose, hashed
from jaxtail.numerics.sobol import SobolPoints
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.methods.split import AbstractSplit
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.posing import posed
from jaxtail.simulation.preparation import pilot
from jaxtail.simulation.problem import Problem, first_radius

_PIECES = 4
_LEAST_VARIANCE = 1e-24
"""Relative to the square of the probability. Anything smaller is rounding."""


class Draws(NamedTuple):
    """Directions, each with its interval of radii on which S > s and no risk exceeds s."""

    problem: Problem
    direction: Numeric
    weight: Numeric
    ends: Numeric
    """The radial logits of the interval."""
    largest: Numeric
    """The largest risk in the middle of each of some equally likely pieces of the interval."""
    size: Numeric
    """The `_size_of_hit` there."""
    probability: Numeric


def draws_for(kind: type[AbstractSplit], model: Model, s: Numeric, seed: Numeric) -> Draws:
    """It needs a model with a host."""
    problem, host = posed(model, s), model.host.book
    reach = Reach.of(model, problem.landmarks)
    reach.check()
    ceilings = host.level_of_loss(np.float64(s))[host.rows()]
    seed = compiled(STEP)(hashed)(seed, np.array(Purpose.TUNING))
    # The square that the pilot covers bounds that of the radial part, whatever the parameter.
    proposal = overlapped(
        pilot,
        PILOT,
        (posed(model, s, with_families=False), seed, ceilings),
        lambda blank: _draws(kind, problem, blank, ceilings, seed),
    )
    draws = _draws(kind, problem, proposal, ceilings, seed)
    reach.check(float(draws.probability))
    return draws


@compiled(PILOT)
def _draws(
    kind: type[AbstractSplit],
    problem: Problem,
    proposal: Proposal,
    ceilings: Numeric,
    seed: Numeric,
) -> Draws:
    model, count = problem.model, min(2**15, 2 ** int(math.log2(2**22 / problem.size)))
    batch = proposal.batch(model, SobolPoints(seed, 0, count))
    root = problem.radius_at_threshold(batch.direction)
    top = jnp.maximum(root, first_radius(ceilings, batch.direction))
    ends = model.radial_logit(jnp.stack([root, top]))

    def middle(share: Numeric) -> tuple[Numeric, Numeric]:
        levels = model.radius_between(ends, share)[None] + batch.direction
        largest = model.losses_up_to_caps(levels).argmax(0)
        return largest, kind._size_of_hit(problem, levels, largest) + jnp.zeros(count)

    largest, size = lax.map(middle, (np.arange(_PIECES) + 0.5) / _PIECES)
    probability = proposal.known + proposal.value(batch, ends[0]).mean()
    return Draws(problem, batch.direction, batch.weight / count, ends, largest, size, probability)


def log_cv(kind: type[AbstractSplit], draws: Draws, value: Numeric) -> Array:
    """log of one draw's standard deviation over its mean."""
    problem, (low, high), unit = draws.problem, draws.ends, 1 / draws.probability
    model = problem.model
    cut = jnp.clip(model.radial_logit(kind._cut(problem, value, draws.direction)), low, high)
    below, above = held((unit * mass_between(low, cut), unit * mass_between(cut, high)))
    radial, rest = (below, above) if kind._exact_below_cut else (above, below)
    variance = draws.weight @ (radial - draws.weight @ radial) ** 2

    piece = unit * mass_between(low, high) / _PIECES
    from_end = np.arange(float(_PIECES))[:: -1 if kind._exact_below_cut else 1, None]
    masses = jnp.clip(rest[None] - from_end * piece[None], 0.0, piece[None])
    masses = held(draws.weight[None] * masses)

    def by_risk(values: Numeric) -> Array:
        sums = jax.ops.segment_sum(values.ravel(), draws.largest.ravel(), model.size)
        return model.symmetrised(sums)

    squares = by_risk(masses * draws.size) * (unit * kind._size_by_risk(problem, value))
    variance += jnp.maximum(squares - by_risk(masses) ** 2, 0.0).sum()
    return 0.5 * jnp.log(variance + _LEAST_VARIANCE)
