"""The pilot, which fits the proposal by scanning the integrand along one axis at a time."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.numerics.elementary import log
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.rows import is_row
from jaxtail.numerics.sobol import SobolPoints
from jaxtail.numerics.tilt import Tilt, spread_knots
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.proposal import Controls, Proposal
from jaxtail.simulation.methods.scan import Scan
from jaxtail.simulation.problem import Problem
from jaxtail.simulation.sampling.strata import Profile, axes
from jaxtail.simulation.sampling.strata_x import CopulaStrata
from jaxtail.simulation.sampling.strata_y import SurvivalStrata

T = TypeVar("T")

_KNOTS = 48
_DRAWS_A_KNOT = 16

_SCANS = {1: (0, 0, 0), 2: (0, 0, 1, 1, 0)}
"""The axis of each scan. Each one crowds its knots where the last scan of that axis found mass."""


class _Fall(NamedTuple):
    """How fast the logarithm of a density may fall."""

    between_knots: float
    per_logit: float


# A tilt that falls slowly covers events with three or more large risks, which lie past the end of
# what a scan sees.
_TILT_FALL, _GUIDE_FALL = _Fall(1.5, 1.0), _Fall(2.5, 1e9)


class _Fit(NamedTuple):
    knots: Numeric
    """For the next scan of each axis."""
    proposal: Proposal


def fit_proposal(problem: Problem, seed: Numeric, ceilings: Numeric) -> Proposal:
    """No gradient flows into the result.

    `ceilings` has a level for each risk. Unless they are -inf, the proposal also covers the square
    of the chance that S > s with every risk under them, which tuning integrates.
    """
    problem, count = lax.stop_gradient(problem), axes(problem.model)
    points = SobolPoints(seed, 0, _DRAWS_A_KNOT, scrambles=1)

    def step(old: _Fit, turn: tuple[Numeric, Numeric]) -> tuple[_Fit, None]:
        axis, is_first = turn
        on_axis, strata = is_row(axis, count), old.proposal.strata
        scan = Scan.along(on_axis, old.knots[axis], problem, old.proposal, points, ceilings)
        controls = scan.controls()
        ideal = scan.root_mean_squares(controls.of_complement)
        means = scan.means(controls.of_complement)
        tilt, guide = _tilts(scan.knots, strata.flattened(ideal, axis), means)
        profile = Profile(axis, is_first, scan.knots, means, guide.centre())
        strata = strata.fitted_to(problem.size, profile)
        knots, tilts, guides = _where(
            on_axis,
            (tilt.finer_knots(), tilt, guide),
            (old.knots, old.proposal.tilts, old.proposal.guides),
        )
        return _Fit(knots, Proposal(strata, tilts, guides, controls)), None

    turns = np.array(_SCANS[count]), np.arange(len(_SCANS[count])) == 0
    return lax.scan(step, _start(problem), turns)[0].proposal


def _start(problem: Problem) -> _Fit:
    model, landmarks = problem
    kind = SurvivalStrata if model.survival else CopulaStrata
    strata = kind.of(model, landmarks.alone, landmarks.alone_hazard)
    knots = spread_knots(30.0, _KNOTS)
    broad = Tilt.through(knots, -0.6 * np.abs(knots), _TILT_FALL.between_knots)
    broad = jax.tree.map(lambda part: np.stack([part] * axes(model)), broad)
    controls = Controls(np.array(False), np.zeros(()), np.zeros(()))
    # The probability is at least that of the heaviest risk, and what lies beyond is exp(-30) of it.
    knots = spread_knots(30.0 + jnp.minimum(landmarks.alone_hazard.min(), 600.0), _KNOTS)
    return _Fit(jnp.tile(knots, (axes(model), 1)), Proposal(strata, broad, broad, controls))


def _tilts(knots: Numeric, tilt_shape: Numeric, guide_shape: Numeric) -> tuple[Tilt, Tilt]:
    # Fitted as one batch, the two compile as one.
    shapes = log(jnp.stack([tilt_shape, guide_shape]) + TINY)
    falls = np.transpose([_TILT_FALL, _GUIDE_FALL])
    tilt, guide = map(Tilt, *jax.vmap(Tilt.through, (None, 0, 0, 0))(knots, shapes, *falls))
    return tilt, guide


def _where(condition: Numeric, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)
