"""A value at risk that is an atom of S: its exact place, and each risk's mean on it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.estimates.request import Request
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.points import Points
from jaxtail.numerics.tracing import Numeric, frozen, xp
from jaxtail.simulation.driver.run import cap, run
from jaxtail.simulation.measures.kernels import TiltedKernel
from jaxtail.simulation.measures.survey import THIN_DRAWS
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.posing import posed
from jaxtail.simulation.preparation import piloted
from jaxtail.simulation.problem import Problem

_WINDOW = 4 * RESOLUTION
"""As a share of the budget. A band that has closed on an atom is narrower than this."""


class _AtomKernel(TiltedKernel):
    """The mass from the problem's threshold up to `far`, and S and each risk times that mass."""

    far: Numeric
    guesses: Numeric
    """For the means of the risks. Only differences from these, and from `far`, are summed."""

    @property
    def watched(self) -> int:
        return 1

    def draw(self, points: Points) -> Array:
        # The atom keeps its mass as it moves, so only the losses carry a gradient.
        model, still = self.problem.model, lax.stop_gradient(self.problem.model)
        batch = self.proposal.batch(model, points)
        window = lax.stop_gradient(jnp.stack([self.problem.s, self.far]))
        direction = lax.stop_gradient(batch.direction)
        roots = lax.map(lambda s: Problem.of(still, s).radius_at_threshold(direction), window)
        losses = model.losses(roots.mean(0)[None] + direction)
        total = losses.sum(0)
        mass = batch.weight * mass_between(*still.radial_logit(roots))
        mass = jnp.where((total > window[0]) & (total <= window[1]), lax.stop_gradient(mass), 0.0)
        offsets = model.symmetrised(losses) - self.guesses[:, None]
        rows = jnp.concatenate([jnp.ones((1, points.size)), (total - self.far)[None], offsets])
        return jnp.where(mass[None] > 0, rows, 0.0) * mass[None]


class Atom(NamedTuple):
    s: Numeric
    shares: Numeric
    """E[X_i | S = s] by row."""
    errors: Numeric
    """Theirs."""
    is_found: Numeric

    @staticmethod
    def near(model: Model, s: Numeric, request: Request, by_risk: bool) -> "Atom":
        """With `by_risk` it draws until the shares meet the request."""
        margin = frozen(_WINDOW * (s - model.support()[0]) + (model.past(s) - s))
        problem, known = posed(model, s - margin), np.zeros(model.size + 2)
        parts = True, xp.asarray(s + margin), np.zeros(model.size)
        kernel, _ = piloted(
            model, problem, request.seed, lambda p: _AtomKernel(known, problem, p, *parts)
        )
        count = request.num_samples or THIN_DRAWS // 4
        atom = _measured(kernel, request._replace(num_samples=count))
        while by_risk and not request.num_samples and count < cap(kernel) // 32:
            count, kernel = 4 * count, dataclasses.replace(kernel, guesses=atom.shares)
            atom = _measured(kernel, request._replace(num_samples=count))
            sizes = np.maximum(np.abs(atom.shares), model.least_size())
            if (atom.errors <= request.rtol / 2 * sizes).all():
                break
        return atom


def _measured(kernel: _AtomKernel, request: Request) -> Atom:
    outcome = run(kernel, request)
    mass = xp.maximum(frozen(outcome.value[0]), TINY)
    means = outcome.value[1:] / mass
    return Atom(
        kernel.far + means[0], kernel.guesses + means[1:], outcome.std_error[2:] / mass, mass > TINY
    )
