"""A portfolio as arrays that kernels take, in one form for copulas and survival copulas.

With T_i = Φ⁻¹(U_i), risk i rises with T_i under a survival copula (the paper's Y) and falls with it
under a copula (its X). A *latent coordinate* is log T_i, negated for X, so that every risk rises
with it. Under the Gaussian and Student copulas it is a function of the risk's score.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.copulas.factor_model import FactorModel, IdiosyncraticNoise
from jaxtail.formulas.cum_hazard import DEPTHS, CumHazardTable
from jaxtail.marginals.laws.coupling import Coupling
from jaxtail.marginals.laws.errors import (
    EXACT,
    LARGEST_ERROR,
    ErrorBounds,
    LocalErrors,
    SampledErrorBounds,
)
from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import log1mexp
from jaxtail.numerics.float64 import EPSILON, FORMULA_CUM_HAZARD, MAX_CUM_HAZARD, TINY
from jaxtail.numerics.rows import column
from jaxtail.numerics.table import BULK
from jaxtail.numerics.tracing import (
    Numeric,
    PlainModule,
    Real,
    is_concrete,
    on_device,
    once_per_instance,
    stop_gradient,
    to_host,
    xp,
)
from jaxtail.portfolio.local_errors import local_errors_of_sum
from jaxtail.portfolio.portfolio import Portfolio, archimedean
from jaxtail.portfolio.stack import Stack


class Book(PlainModule):
    """Arrays with an axis of risks have it first, in the order of `risks`."""

    generator: Any
    """The generator or its table, for `_cum_hazard(log_t)` and its inverse `_log_t(cum_hazard)`.
    For the Gaussian and Student copulas it is their `AbstractScores`."""
    risks: Stack
    survival: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of rows: one for each risk, or in a `HostBook` for each distinct law."""
        return len(self.risks.lower)

    @property
    def sign(self) -> int:
        return 1 if self.survival else -1

    @property
    def factor_model(self) -> FactorModel:
        """Only for a generator that has a frailty."""
        return FactorModel(self.generator, self.survival)

    def cum_hazard(self, latent: Numeric) -> Numeric:
        """-log of the probability that a risk passes this latent coordinate."""
        cum_hazard = self.generator._cum_hazard(self.sign * latent)
        return cum_hazard if self.survival else -log1mexp(jnp.maximum(cum_hazard, TINY))

    def latent(self, cum_hazard: Numeric) -> Numeric:
        """The inverse of `cum_hazard`."""
        cum_hazard = jnp.clip(cum_hazard, TINY, MAX_CUM_HAZARD)
        return self.sign * self.generator._log_t(
            cum_hazard if self.survival else -log1mexp(cum_hazard)
        )

    def shifted_loss(self, latents: Numeric) -> Numeric:
        """Each risk at its latent coordinate, less the lower end of its support."""
        return self.risks.shifted_loss(self._clipped_cum_hazard(latents))

    def losses(self, latents: Numeric) -> Numeric:
        """Each risk at its latent coordinate."""
        return barrier(self.risks.losses(self._clipped_cum_hazard(barrier(latents))))

    def _clipped_cum_hazard(self, latents: Numeric) -> Numeric:
        return jnp.clip(self.cum_hazard(latents), TINY, FORMULA_CUM_HAZARD)

    def cum_hazard_of_shifted_loss(self, shifted_loss: Numeric) -> Numeric:
        """Each risk's, at a shifted loss of any sign, which is given once or for each risk."""
        risks, least = self.risks, 0.0
        shifted_loss = (
            shifted_loss + np.zeros(self.size) if jnp.ndim(shifted_loss) == 0 else shifted_loss
        )
        is_inside = shifted_loss > TINY
        if risks.is_two_sided:
            is_inside = is_inside | column(risks.two_sided_rows(), shifted_loss)
            shifted_loss = xp.maximum(shifted_loss, -1.7e308)
        cum_hazard = risks.cum_hazard(xp.where(is_inside, xp.minimum(shifted_loss, 1.7e308), 1.0))
        if risks.has_atoms:
            at_lower = column(xp.minimum(risks.at_lower, 2 * MAX_CUM_HAZARD), shifted_loss)
            least = xp.where(shifted_loss >= 0, at_lower, 0.0)
        return xp.where(is_inside, xp.minimum(cum_hazard, 2 * MAX_CUM_HAZARD), least)

    def cum_hazard_of_loss(self, loss: Numeric) -> Numeric:
        """-log P(risk i > loss) for each i."""
        return self.cum_hazard_of_shifted_loss(loss - column(self.risks.lower, loss))

    def latent_of_loss(self, loss: Numeric) -> Numeric:
        """The latent coordinate at which each risk equals `loss`."""
        return self.latent(self.cum_hazard_of_loss(loss))

    def total(self, by_row: Numeric) -> Numeric:
        """The sum over all the risks, along a first axis of length 1."""
        return by_row.sum(0, keepdims=True)

    def support(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest value of the sum."""
        lower, width = to_host((self.risks.lower, self.risks.width))
        least = np.array(-np.inf) if self.risks.is_two_sided else lower.sum()
        return least, lower.sum() + width.sum()

    def start(self) -> Numeric:
        """What a shifted threshold is measured from: the least sum, if there is one."""
        return to_host(self.risks.lower).sum()

    def above_ties(self, s: Numeric) -> Numeric:
        """s, or if a risk has atoms, the most that a sum which is tied with s may come to."""
        if not self.risks.has_atoms:
            return s
        lower, tie_tolerance = to_host(stop_gradient((self.risks.lower, self.risks.tie_tolerance)))
        size = xp.minimum(xp.abs(stop_gradient(s)), 1e300) + xp.abs(lower).sum()
        return s + (4 * EPSILON * (self.size + 4) * size + tie_tolerance.sum())

    def origins(self) -> Numeric:
        """For each risk, 0 or its lower end if that is negative."""
        return xp.minimum(to_host(stop_gradient(self.risks.lower)), 0.0)

    def caps(self, s: Numeric) -> Numeric:
        """For each risk, a loss above which S exceeds s, unless another is below its origin.

        Only a two-sided risk can be.
        """
        origins = self.origins()
        caps = s - (origins.sum() - origins)
        return (
            xp.maximum(caps, stop_gradient(self.risks.lower)) if self.risks.is_two_sided else caps
        )

    def rtol_floor(self) -> Numeric:
        """Where risks can be negative an amount may be 0, so `rtol` takes it as at least this."""
        # Negating would give -0.0, and an error divided by that would pass for small.
        return 0.01 * abs(self.origins().min())

    def rtol_floor_of_parts(self, s: Numeric) -> Numeric:
        """The same for an allocation at s. Two-sided risks swing more as s grows, and cancel."""
        if not self.risks.is_two_sided:
            return self.rtol_floor()
        return xp.maximum(self.rtol_floor(), 0.1 * stop_gradient(abs(s - self.start())) / self.size)

    def generator_depths(self) -> list[Numeric]:
        """The cumulative hazards beyond which a custom generator's tables do not reach."""
        if not isinstance(self.generator, CumHazardTable):
            return []
        return [to_host(self.generator.log_cum_hazard.depths)[int(self.survival)]]

    def errors_in(self, cum_hazard: Real = np.inf, room: Real = 0.0) -> ErrorBounds:
        """The bounds for an event in which each risk matters up to its `cum_hazard`.

        `room` is the distance from the threshold to the greatest value that can be reached. There
        is a row for each risk in the user's order, and a last one for the generator.
        """
        error_bounds, position, cum_hazard = to_host(
            stop_gradient((self.risks.error_bounds, self.risks.position, cum_hazard))
        )
        cum_hazard = xp.broadcast_to(cum_hazard, (self.size,))
        # All of a bounded risk's far tail lies next to its end, which matters only close to there.
        tail_matters = stop_gradient(room) * LARGEST_ERROR <= error_bounds.gap_to_end
        matters = (cum_hazard[:, None] >= DEPTHS[None]) & (
            tail_matters[:, None] | (DEPTHS[None] < BULK)
        )
        relative = xp.take(xp.where(matters, error_bounds.relative, 0.0), position, 0)
        depths = xp.where(
            tail_matters & (cum_hazard > error_bounds.depth - 1), error_bounds.depth, np.inf
        )
        generator = xp.array([np.inf, *stop_gradient(self.generator_depths())]).min() - np.log(
            self.size
        )
        depths = xp.append(xp.take(depths, position), generator)
        return (SampledErrorBounds if self.risks.holds_draws else ErrorBounds)(
            xp.concatenate([relative, EXACT.relative[None]]), depths, EXACT.gap_to_end
        )


class ConditionalTails(NamedTuple):
    """Each risk's tail given the factor, which a coupled one sees through its gross total."""

    noise: IdiosyncraticNoise
    couplings: dict[int, Coupling]
    """By row."""
    edges: dict[int, Numeric]
    """By row, the latent coordinates of the gross total at its coupling's inner edges."""

    @staticmethod
    def of(book: Book, couplings: dict[int, Coupling]) -> "ConditionalTails":
        sizes = {len(each.edges): each.edges for each in couplings.values()}
        latents = {size: book.latent(edges[1:-1]) for size, edges in sizes.items()}
        edges = {row: latents[len(each.edges)] for row, each in couplings.items()}
        return ConditionalTails(book.factor_model.noise, couplings, edges)

    def of_row(self, row: int, latent: Any, cum_hazard: Any, nodes: Any) -> Any:
        """At points that are given in both ways. The vector of `nodes` makes a new last axis."""
        if row not in self.couplings:
            return self.noise.tail(latent, nodes)
        ends = np.ones((1, len(nodes)))
        gross = xp.concatenate([ends, self.noise.tail(self.edges[row], nodes), 0 * ends])
        return self.couplings[row].tail(cum_hazard, gross)

    def of_rows(self, rows: np.ndarray, latent: Any, cum_hazard: Any, nodes: Any) -> Any:
        """The same where each entry of the points' first axis has its row, and those rise."""
        if not self.couplings:
            return self.noise.tail(latent, nodes)
        kinds = np.where(np.isin(rows, list(self.couplings)), rows, -1)
        ends = np.flatnonzero(np.diff(kinds, prepend=-2, append=-2)).tolist()
        runs = map(slice, ends, ends[1:])
        return xp.concatenate(
            [self.of_row(int(kinds[x.start]), latent[x], cum_hazard[x], nodes) for x in runs]
        )


def generator_of(portfolio: Portfolio) -> AbstractGenerator:
    copula = archimedean(portfolio)
    return copula if is_concrete(copula) else copula._for_gradients()


@once_per_instance
def book_of(portfolio: Portfolio) -> Book:
    return on_device(book_before_upload(portfolio))


@once_per_instance
def book_before_upload(portfolio: Portfolio) -> Book:
    generator, survival = coordinates_of(portfolio)
    return Book(generator, Stack.of(portfolio.marginals), survival)


def coordinates_of(portfolio: Portfolio) -> tuple[Any, bool]:
    """`Book.generator` and `Book.survival`."""
    if isinstance(portfolio.copula, EllipticalCopula):
        return portfolio.copula._for_kernels(), True
    return generator_of(portfolio)._for_kernels(), portfolio.survival


@once_per_instance
def has_local_errors(portfolio: Portfolio) -> bool:
    distinct = {id(risk): risk for risk in portfolio.marginals}.values()
    return not all(risk._local_errors().is_empty for risk in distinct)


@once_per_instance
def local_errors_of(portfolio: Portfolio) -> LocalErrors:
    """Those of P(S > s)."""
    errors = [risk._local_errors() for risk in portfolio.marginals]
    if len(errors) == 1 or all(each.is_empty for each in errors):
        return errors[0]
    return local_errors_of_sum([stop_gradient(risk._law()) for risk in portfolio.marginals])
