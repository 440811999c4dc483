"""A portfolio as arrays that kernels take. This is where X and Y become one.

With T_i = Φ⁻¹(U_i), risk i rises with T_i under a survival copula (the paper's Y) and falls with it
under a copula (its X). A *level* is log T_i, negated for X, so that every risk rises with it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.formulas.hazard import DEPTHS, HazardTable
from jaxtail.generators.base import AbstractGenerator
from jaxtail.generators.factor_model import FactorModel
from jaxtail.marginals.errors import EXACT, LARGEST_ERROR, LocalErrors, Trust
from jaxtail.marginals.local_errors import local_errors_of_sum
from jaxtail.marginals.stack import Stack
from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import log1mexp
from jaxtail.numerics.float64 import EPSILON, MAX_HAZARD, TINY
from jaxtail.numerics.rows import column
from jaxtail.numerics.table import BULK
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    frozen,
    is_concrete,
    on_device,
    once_per_instance,
    to_host,
    xp,
)
from jaxtail.portfolio import Portfolio


class Book(eqx.Module):
    """Arrays with an axis of risks have it first, in the order of `risks`."""

    link: Any
    """The generator or its table, for `_hazard(log_t)` and its inverse `_log_t(hazard)`."""
    risks: Stack
    survival: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.risks.lower)

    @property
    def sign(self) -> int:
        return 1 if self.survival else -1

    @property
    def factor_model(self) -> FactorModel:
        """Only for a generator that has a frailty."""
        return FactorModel(self.link, self.survival)

    def hazard(self, level: Numeric) -> Numeric:
        """-log of the probability that a risk passes this level."""
        hazard = self.link._hazard(self.sign * level)
        return hazard if self.survival else -log1mexp(jnp.maximum(hazard, TINY))

    def level(self, hazard: Numeric) -> Numeric:
        """The inverse of `hazard`."""
        hazard = jnp.clip(hazard, TINY, MAX_HAZARD)
        return self.sign * self.link._log_t(hazard if self.survival else -log1mexp(hazard))

    def excess(self, levels: Numeric) -> Numeric:
        """Each risk at its level, less the lower end of its support."""
        return self.risks.excess(self._clipped_hazard(levels))

    def losses(self, levels: Numeric) -> Numeric:
        """Each risk at its level."""
        return held(self.risks.losses(self._clipped_hazard(held(levels))))

    def _clipped_hazard(self, levels: Numeric) -> Numeric:
        return jnp.clip(self.hazard(levels), TINY, 700.0)

    def hazard_of_excess(self, excess: Numeric) -> Numeric:
        """Each risk's hazard at an excess of any sign, given once or for each risk."""
        risks, least = self.risks, 0.0
        excess = excess + np.zeros(self.size) if jnp.ndim(excess) == 0 else excess
        hazard = risks.hazard(xp.where(excess > TINY, xp.minimum(excess, 1.7e308), 1.0))
        if risks.has_atoms:
            at_lower = column(xp.minimum(risks.at_lower, 2 * MAX_HAZARD), excess)
            least = xp.where(excess >= 0, at_lower, 0.0)
        return xp.where(excess > TINY, xp.minimum(hazard, 2 * MAX_HAZARD), least)

    def hazard_of_loss(self, loss: Numeric) -> Numeric:
        """-log P(risk i > loss) for each i."""
        return self.hazard_of_excess(loss - column(self.risks.lower, loss))

    def level_of_loss(self, loss: Numeric) -> Numeric:
        """The level at which each risk equals `loss`."""
        return self.level(self.hazard_of_loss(loss))

    def total(self, by_row: Numeric) -> Numeric:
        """The sum over all the risks, along a first axis of length 1."""
        return by_row.sum(0, keepdims=True)

    def support(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest value of the sum."""
        lower, width = to_host((self.risks.lower, self.risks.width))
        return lower.sum(), lower.sum() + width.sum()

    def past(self, s: Numeric) -> Numeric:
        """s, or if a risk has atoms, the most that a sum which is tied with s may come to."""
        if not self.risks.has_atoms:
            return s
        lower, slack = to_host(frozen((self.risks.lower, self.risks.slack)))
        size = xp.minimum(xp.abs(frozen(s)), 1e300) + xp.abs(lower).sum()
        return s + (4 * EPSILON * (self.size + 4) * size + slack.sum())

    def origins(self) -> Numeric:
        """For each risk, 0 or its lower end if that is negative."""
        return xp.minimum(to_host(frozen(self.risks.lower)), 0.0)

    def caps(self, s: Numeric) -> Numeric:
        """For each risk, a loss above which S exceeds s whatever the others are."""
        origins = self.origins()
        return s - (origins.sum() - origins)

    def least_size(self) -> Numeric:
        """Where risks can be negative an amount may be 0, so `rtol` takes it as at least this."""
        return -0.01 * self.origins().min()

    def generator_depths(self) -> list[Numeric]:
        """The hazards beyond which a custom generator's tables do not reach."""
        if not isinstance(self.link, HazardTable):
            return []
        return [to_host(self.link.log_hazard.depths)[int(self.survival)]]

    def errors_in(self, hazard: Real = np.inf, room: Real = 0.0) -> Trust:
        """The bounds for an event in which each risk matters up to its `hazard`.

        `room` is the distance from the threshold to the greatest value that can be reached. There
        is a row for each risk in the user's order, and a last one for the generator.
        """
        trust, position, hazard = to_host(frozen((self.risks.trust, self.risks.position, hazard)))
        hazard = xp.broadcast_to(hazard, (self.size,))
        # All of a bounded risk's far tail lies next to its end, which matters only close to there.
        tail_matters = frozen(room) * LARGEST_ERROR <= trust.sliver
        matters = (hazard[:, None] >= DEPTHS[None]) & (tail_matters[:, None] | (DEPTHS[None] < BULK))
        relative = xp.take(xp.where(matters, trust.relative, 0.0), position, 0)
        depths = xp.where(tail_matters & (hazard > trust.depth - 1), trust.depth, np.inf)
        generator = xp.array([np.inf, *frozen(self.generator_depths())]).min() - np.log(self.size)
        depths = xp.append(xp.take(depths, position), generator)
        return Trust(xp.concatenate([relative, EXACT.relative[None]]), depths, EXACT.sliver)


class Landmarks(NamedTuple):
    """Where a threshold lies for each risk."""

    s: Numeric
    budget: Numeric
    """s less the lower ends of all the supports."""
    alone: Numeric
    """The level at which each risk uses the whole budget."""
    shared: Numeric
    """The level at which each risk uses 1/n of it."""
    alone_hazard: Numeric
    shared_hazard: Numeric

    @staticmethod
    def of(book: Book, s: Numeric) -> "Landmarks":
        budget = s - book.risks.lower.sum()
        both = jnp.ones((book.size, 1)) * (budget * np.array([[1.0, 1.0 / book.size]]))
        hazards = lax.stop_gradient(book.hazard_of_excess(both))
        levels = lax.stop_gradient(book.level(hazards))
        return Landmarks(s, budget, levels[:, 0], levels[:, 1], hazards[:, 0], hazards[:, 1])


def generator_of(portfolio: Portfolio) -> AbstractGenerator:
    copula = portfolio.copula
    return copula if is_concrete(copula) else copula._for_gradients()


@once_per_instance
def book_of(portfolio: Portfolio) -> Book:
    link, risks = generator_of(portfolio)._fast(), Stack.of(portfolio.marginals)
    return Book(on_device(link), on_device(risks), portfolio.survival)


@once_per_instance
def local_errors_of(portfolio: Portfolio) -> LocalErrors:
    """Those of P(S > s)."""
    errors = [risk._local_errors() for risk in portfolio.marginals]
    if len(errors) == 1 or all(each.is_empty for each in errors):
        return errors[0]
    return local_errors_of_sum([frozen(risk._law()) for risk in portfolio.marginals])
