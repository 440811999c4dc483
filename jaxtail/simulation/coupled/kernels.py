"""The means of a coupled book's outcomes that the measures are made of.

An indicator has no gradient, so it takes that of a smooth step across a window about the threshold.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, Real, change_of, stop_gradient, to_host, xp
from jaxtail.simulation.coupled.draws import Outcomes, Proposer
from jaxtail.simulation.driver.chunks import AbstractKernel


class CoupledKernel(AbstractKernel):
    proposer: Proposer
    s: Numeric
    window: Numeric
    """Half its width."""
    floor: Numeric
    """`rtol_floor`."""

    @property
    def rows(self) -> int:
        return self.proposer.size

    @property
    def cost(self) -> float:
        return self.proposer.cost

    @property
    def quasi_random(self) -> bool:
        return True

    @property
    def watched(self) -> int:
        return 1

    @property
    def has_kinks(self) -> bool:
        return True

    @property
    def rtol_floor(self) -> Real:
        return self.floor

    def draw(self, points: Points) -> Numeric:
        return self.proposer.each(lambda x: x.weights[None] * self.outputs(x), points).mean(0)

    @abc.abstractmethod
    def outputs(self, outcomes: Outcomes) -> Numeric: ...

    def _place(self, total: Numeric) -> Numeric:
        """In the window, from -1 to 1."""
        return jnp.clip((total - self.s) / self.window, -1.0, 1.0)

    def _passes(self, total: Numeric) -> Numeric:
        place = self._place(total)
        past = self.proposer.book.model.above_ties(stop_gradient(self.s))
        return (total > past).astype(float) + change_of(place * (3 - place**2) / 4)

    def _density(self, total: Numeric) -> Numeric:
        """The slope of that step in the place."""
        return 0.75 * (1 - self._place(total) ** 2)


class TailsKernel(CoupledKernel):
    """P(S > s), the mass in the window, and the same probability at any other `thresholds`."""

    thresholds: Numeric

    @staticmethod
    def of(proposer: Proposer, s: Numeric, window: Numeric, thresholds: Numeric) -> "TailsKernel":
        known = xp.where(
            to_host(proposer.of_complement), np.arange(len(thresholds) + 2) != 1, False
        ).astype(float)
        return TailsKernel(known, proposer, s, window, np.zeros(()), thresholds)

    def outputs(self, outcomes: Outcomes) -> Numeric:
        total = outcomes.losses.sum(0)
        others = (total[None] > self.thresholds[:, None]).astype(float)
        found = jnp.concatenate([self._passes(total)[None], self._density(total)[None], others])
        return found - self.known[:, None]


class ExcessesKernel(CoupledKernel):
    """E[X_i - share_i; S > s] less each risk's stop-loss beyond its cap, times a factor.

    The outputs are the total, or else each risk's; and then P(S > s).
    """

    shares: Numeric
    caps: Numeric
    factor: Numeric
    by_risk: bool = eqx.field(static=True)

    @property
    def watched(self) -> int:
        return len(self.known) - 1

    @property
    def may_be_constant(self) -> bool:
        return True

    def outputs(self, outcomes: Outcomes) -> Numeric:
        losses = outcomes.losses
        passes = self._passes(outcomes.losses.sum(0))[None]
        capped = jnp.minimum(losses, self.caps[:, None])
        by_risk = (capped - self.shares[:, None]) * passes
        if self.proposer.book.risks.is_two_sided:
            by_risk = by_risk - (losses - capped) * (1 - passes)
        own = (
            self.proposer.book.model.symmetrised(by_risk) if self.by_risk else by_risk.sum(0)[None]
        )
        return jnp.concatenate([self.factor * own, passes])


class WindowMeansKernel(CoupledKernel):
    """How far each risk is from a line through its `known` mean given S = s; and the window's mass.

    Each is times a factor, which is about the inverse of that mass.
    """

    slopes: Numeric
    factor: Numeric

    @property
    def watched(self) -> int:
        return len(self.slopes)

    @property
    def may_be_constant(self) -> bool:
        return True

    def outputs(self, outcomes: Outcomes) -> Any:
        total = outcomes.losses.sum(0)
        line = self.known[:-1, None] + self.slopes[:, None] * (total - self.s)[None]
        density = self.factor * self._density(total)[None]
        misses = jnp.where(density > 0, outcomes.losses - line, 0.0)
        return jnp.concatenate([density * self.proposer.book.model.symmetrised(misses), density])
