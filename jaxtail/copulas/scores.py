"""The latent coordinates of the Gaussian and Student copulas.

Each risk is an increasing function of its *score*, which is a normal or a Student variate. These
classes stand where a generator does in a `Book`, on the survival side, so they share its names for
the maps between a latent coordinate and a cumulative hazard.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.copulas.frailty import CONSTANT, Rule, grid
from jaxtail.numerics.arguments import Domain
from jaxtail.numerics.elementary import asinh, log_expm1, sinh, softplus
from jaxtail.numerics.normal import normal_cum_hazard, normal_score
from jaxtail.numerics.student import LogitTable
from jaxtail.numerics.tracing import Numeric, xp


class AbstractScores(eqx.Module):
    @abc.abstractmethod
    def score(self, latent: Numeric) -> Numeric: ...

    @abc.abstractmethod
    def latent(self, score: Numeric) -> Numeric: ...

    @abc.abstractmethod
    def _cum_hazard(self, latent: Numeric) -> Numeric: ...

    @abc.abstractmethod
    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        """The latent coordinate."""

    @abc.abstractmethod
    def log_density(self, log_distance: Numeric, n: int) -> Numeric:
        """Of n uncorrelated scores, from the log of their distance to the origin."""


class NormalScores(AbstractScores):
    """With one correlation a score is √ρ Z + √(1 - ρ) ε. The latent coordinate is in units of ε.

    That is a factor model, whose rule for Z has the same form as a `Family`'s for its frailty.
    """

    theta: Numeric
    """ρ, or 0 where there is no such factor."""
    _domains: ClassVar = {"theta": Domain(0, 1, include_low=True)}
    _independent_at: ClassVar[float] = 0.0

    def score(self, latent: Numeric) -> Numeric:
        return latent * xp.sqrt(1 - self.theta)

    def latent(self, score: Numeric) -> Numeric:
        return score / xp.sqrt(1 - self.theta)

    def _cum_hazard(self, latent: Numeric) -> Numeric:
        return normal_cum_hazard(jnp.clip(self.score(latent), -1e3, 1e3))

    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        return self.latent(normal_score(cum_hazard))

    def log_density(self, log_distance: Numeric, n: int) -> Numeric:
        return -(jnp.exp(2 * log_distance) + n * math.log(2 * math.pi)) / 2

    @property
    def tau(self) -> Numeric:
        return 2 / np.pi * xp.arcsin(self.theta)

    def _frailty_grid(self, step: float, depth: float) -> np.ndarray:
        upper = grid(0.0, math.sqrt(2 * depth), step * math.sqrt(1 - self.theta))
        return np.append(-upper[:0:-1], upper)

    def _frailty_on(self, points: Numeric) -> Rule:
        return Rule.in_proportion(self.latent(xp.sqrt(self.theta) * points), -(points**2) / 2)

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        return self._frailty_on(self._frailty_grid(step, depth)) if self.theta else CONSTANT


class StudentScores(AbstractScores):
    """The latent coordinate is asinh of the score, in which both its tails are exponential."""

    df: Numeric
    table: LogitTable
    """Its `student_table`."""

    def score(self, latent: Numeric) -> Numeric:
        return sinh(latent)

    def latent(self, score: Numeric) -> Numeric:
        return asinh(score)

    def _cum_hazard(self, latent: Numeric) -> Numeric:
        return softplus(self.table(latent))

    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        return self.table.solve(log_expm1(cum_hazard))

    def log_density(self, log_distance: Numeric, n: int) -> Numeric:
        df = self.df
        constant = lax.lgamma((df + n) / 2) - lax.lgamma(df / 2) - n / 2 * jnp.log(df * np.pi)
        return constant - (df + n) / 2 * softplus(2 * log_distance - jnp.log(df))
