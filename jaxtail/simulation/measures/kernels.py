"""Draws for the risk measures, on `TiltedRadial`'s directions."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.elementary import log, log1mexp, sigmoid, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, to_host, xp
from jaxtail.portfolio.parts import Parts
from jaxtail.portfolio.thresholds import Threshold
from jaxtail.simulation.driver.chunks import AbstractKernel
from jaxtail.simulation.host import problem_at
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.methods.tilted_radial import TiltedRadial
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.problem import Problem, across_gaps
from jaxtail.simulation.sampling.strata import variates

_NODES = 4
_MOST_SPARE_OUTPUTS = 64


def has_risk_outputs(problem: Problem, by_risk: bool, *others: Numeric) -> bool:
    """For a small book that is not traced they are cheap, and all measures then share a kernel."""
    return by_risk or (is_concrete(problem, others) and problem.size <= _MOST_SPARE_OUTPUTS)


class TiltedKernel(AbstractKernel):
    problem: Problem
    proposal: Proposal
    has_risk_outputs: bool = eqx.field(static=True)
    """Whether some outputs are by risk."""

    @property
    def rows(self) -> int:
        return self.problem.size

    @property
    def cost(self) -> float:
        return 2 * TiltedRadial()._cost(self.rows) + self.problem.model.extra_cost

    @property
    def quasi_random(self) -> bool:
        return True

    @property
    def has_jumps(self) -> Numeric:
        return to_host(self.problem.model.has_atom)

    @property
    def has_kinks(self) -> bool:
        return self.problem.model.risks.has_atoms


class WindowKernel(TiltedKernel):
    """P(S > s) across a window about s, and how fast it falls there.

    Its problem has the three thresholds of `window`.
    """

    TAIL: ClassVar = 0
    TAILS: ClassVar = np.array([1, 0, 2])
    """The outputs that are P(S > s) at the window's near side, its middle and its far side."""
    RATE: ClassVar = 3
    """The rate at which the probability falls with the log of the shifted threshold."""
    SHARES: ClassVar = slice(4, None)
    """With `has_risk_outputs`, that rate times E[X_i | S = s], measured from `Book.origins`."""

    width: Numeric
    """Half the window, in the log of the shifted threshold. A derivative at one point would miss
    the atoms of the radial law."""

    @staticmethod
    def window(model: Model, s: Numeric, shifted_s: Numeric, width: Numeric) -> Problem:
        thresholds = s + shifted_s * xp.expm1(width * np.array([-1.0, 0.0, 1.0]))
        return problem_at(model, thresholds, with_families=False)

    @staticmethod
    def on(
        window: Problem, proposal: Proposal, width: Numeric, has_risk_outputs: bool
    ) -> "WindowKernel":
        is_tail = np.arange(4 + has_risk_outputs * window.size) < 3
        known = proposal.known * is_tail.astype(float)
        return WindowKernel(known, window, proposal, has_risk_outputs, width)

    @staticmethod
    def middle(window: Problem) -> Problem:
        return Problem(window.model, Threshold(*(part[1] for part in window.located)))

    @property
    def s(self) -> Numeric:
        return self.problem.s[1]

    @property
    def watched(self) -> int:
        return 1

    def draw(self, points: Points) -> Array:
        model, window = self.problem
        batch = self.proposal.batch(model, points)

        def solve(located: Threshold) -> tuple[Numeric, Numeric]:
            root = Problem(model, located).radius_at_threshold(batch.direction)
            return root, model.radial_logit(root)

        roots, logits = lax.map(solve, window)
        low, high, root, model = lax.stop_gradient((logits[0], logits[2], roots[0], model))
        tails = [self.proposal.value(batch, logit) for logit in (logits[1], low, high)]
        rate = batch.weight * mass_between(low, high) / (2 * self.width)
        outputs = jnp.stack([*tails, rate])
        if not self.has_risk_outputs:
            return outputs
        # A direction may reach the near side of the window, and never reach s itself.
        caps = (
            np.inf if model.risks.is_two_sided else lax.stop_gradient(model.caps(self.s))[:, None]
        )
        losses = jnp.minimum(model.losses_up_to_caps(model.latents(root, batch.direction)), caps)
        losses = losses - model.origins()[:, None]
        return jnp.concatenate([outputs, rate[None] * model.symmetrised(losses)])


class ExcessKernel(TiltedKernel):
    """E[min(X_i, cap_i) - share_i; S > s] times `factor`, summed over the risks, and by risk.

    A risk above its cap lifts the sum above s, so what the minimum cuts off is that risk's own
    stop-loss. What is left is bounded, and so has a variance for any tail index.

    Only a two-sided risk can offset one above its cap. That part of the stop-loss is drawn too, and
    taken off.
    """

    shares: Numeric
    """They sum to s."""
    factor: Numeric
    by_risk: np.ndarray
    """Whether `rtol` is for the rows too. It is a leaf, so that either compiles the same."""
    parts: Parts | None
    """With these, the shares and the outputs are by part."""

    @property
    def watched(self) -> int:
        return 1 + len(self.shares) if self.by_risk else 1

    @property
    def may_be_constant(self) -> bool:
        return self.has_kinks

    @property
    def rtol_floor(self) -> Real:
        if self.by_risk:
            return self.problem.model.rtol_floor_of_parts(self.problem.s)
        return self.problem.model.rtol_floor() if self.factor > 1 else 0.0

    def draw(self, points: Points) -> Numeric:
        problem, model = self.problem, self.problem.model
        batch = self.proposal.batch(model, points)
        threshold, caps = problem.radius_at_threshold(batch.direction), model.caps(problem.s)
        logit = model.radial_logit(threshold)
        log_tail, shift = -softplus(logit), points.uniforms(1, skip=variates(model))[0]

        # The integral over R is a randomly shifted rule, so it is unbiased. It runs over the cube
        # root of the tail that is left, which crowds the nodes where the losses grow.
        def add(total: Numeric, node: Numeric) -> tuple[Numeric, None]:
            root = (node + shift) / _NODES
            cum_hazard = jnp.maximum(-log_tail - 3 * log(root), TINY)
            radius = model.radial_quantile(cum_hazard + log1mexp(cum_hazard))
            latents = model.latents(radius, batch.direction)
            losses = model.losses_up_to_caps(latents)
            capped = jnp.minimum(losses, caps[:, None])
            if self.parts:
                capped = model.by_part(self.parts, capped, latents)
            return total + 3 * root[None] ** 2 / _NODES * (capped - self.shares[:, None]), None

        total = lax.scan(
            add, jnp.zeros((len(self.shares), points.size)), jnp.arange(float(_NODES))
        )[0]
        if model.risks.has_gaps and not self.parts:
            total = total + across_gaps(model, batch.direction, threshold, caps, shift)
        total = total * sigmoid(-logit)[None]
        if model.risks.is_two_sided:
            total = total - self._offset_excesses(batch.direction, threshold, shift)
        by_risk = total if self.parts else model.symmetrised(total)
        outputs = [total.sum(0, keepdims=True)] + [by_risk] * self.has_risk_outputs
        return (self.factor * batch.weight)[None] * jnp.concatenate(outputs)

    def _offset_excesses(self, direction: Any, root: Numeric, shift: Numeric) -> Numeric:
        """E[(X_i - cap_i)+; S <= s] given each direction, by a rule like that of `draw`."""
        model, caps = self.problem.model, self.problem.model.caps(self.problem.s)
        first = model.first_radius(lax.stop_gradient(model.latent_of_loss(caps)), direction)
        ends = model.radial_logit(jnp.stack([jnp.minimum(lax.stop_gradient(first), root), root]))

        def excesses(node: Numeric) -> Numeric:
            left = (node + shift) / _NODES
            latents = model.latents(model.radius_between(ends, 1 - left**3), direction)
            losses = model.losses(latents)
            capped = jnp.minimum(losses, caps[:, None])
            if self.parts:
                losses, capped = (model.by_part(self.parts, x, latents) for x in (losses, capped))
            return 3 * left[None] ** 2 * (losses - capped)

        return mass_between(*ends)[None] * lax.map(excesses, jnp.arange(float(_NODES))).mean(0)
