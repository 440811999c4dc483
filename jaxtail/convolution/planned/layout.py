"""The sizes of a traced convolution, which the host takes from lattices that it has refined."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.nodes import MOST_DEPTH, Dropped, Nodes, factor_step
from jaxtail.convolution.periodicity import unresolved_shift
from jaxtail.convolution.plan import PANEL_STEPS
from jaxtail.convolution.planned.panels import Quantiles
from jaxtail.convolution.sums import BLOCK, LANES
from jaxtail.copulas.family import Family
from jaxtail.copulas.frailty import Rule
from jaxtail.copulas.scores import NormalScores
from jaxtail.marginals.base import Affine
from jaxtail.numerics.dispatch import padded, sums_by, take
from jaxtail.numerics.tracing import is_concrete, stop_gradient, xp
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.host import HostBook, host_book_of
from jaxtail.portfolio.portfolio import Portfolio

_NEARLY_INDEPENDENT = 1e-9
"""At independence the frailty is constant, and has no slope. It is taken this far from there."""
_MOST_ATOMS_OF_A_SUM = 2**17
WEAK_TAU = 0.05
"""Below this, what the value can do without may matter to its slope in theta."""
_DEEPEST_BY_TRANSFORM = 28.0


FactorFamily = Family | NormalScores
"""A `Book.generator` whose factor has a law with one parameter, `theta`."""


def with_a_frailty(copula: Any) -> Any:
    """The copula, moved off independence if it is there, with the same gradient."""
    if not isinstance(copula, FactorFamily):
        return copula
    gap = xp.maximum(
        copula._independent_at + _NEARLY_INDEPENDENT - stop_gradient(copula.theta), 0.0
    )
    return jax.tree.map(lambda theta: theta + gap, copula)


class FactorGrid(NamedTuple):
    """The fixed points of the factor's rule, whose nodes and weights move with theta."""

    points: Any
    """Those of `_frailty_grid`, filled up to one of a few sizes."""
    is_real: Any
    slot: Any
    """For each point, the node that takes its weight. The last slot is for those left out."""
    kept: Any
    """The point at each node, in rows."""

    @staticmethod
    def of(
        book: HostBook, step: float, depth: float, span: Sequence[float], room: float
    ) -> "FactorGrid":
        """Nodes below `span` are left out, and those above it are merged.

        The grid reaches far enough for a theta that is `room` times as far from independence.
        """
        copula = with_a_frailty(book.generator)
        if not isinstance(copula, FactorFamily):
            return FactorGrid(np.zeros(1), np.ones(1), np.zeros(1, int), np.zeros((1, 1), int))
        # Near independence the nodes that give the slope in theta have next to no weight.
        depth = min(depth - math.log(min(float(copula.tau), 1.0)), MOST_DEPTH)
        points = _stronger(copula, room)._frailty_grid(step, depth)
        weights = _stronger(copula, room)._frailty_on(points).weights
        order = np.arange(len(points))[:: -book.sign]
        factor = -book.sign * np.asarray(copula._frailty_on(points).log_v)[order]
        below, above = np.cumsum(weights[order]), np.cumsum(weights[order][::-1])[::-1]
        matters = np.minimum(below, above) > math.exp(-depth) if room == 1 else below >= 0
        first, last = np.flatnonzero(
            matters & (factor > span[0] - step) & (factor < span[1] + step)
        )[[0, -1]]
        kept = order[first : last + 1]
        rows = -(-len(kept) // LANES)
        rows += rows % 2 * (rows > 4)
        slot, ranks = np.empty(len(points), int), np.arange(len(points))
        slot[order] = np.where(ranks < first, rows * LANES, np.minimum(ranks, last) - first)
        kept = np.pad(kept, (0, rows * LANES - len(kept)), "edge").reshape(rows, LANES)
        is_real = padded(np.ones(len(points)), 0.0, 128)
        return FactorGrid(padded(points, points[-1], 128), is_real, padded(slot, 0, 128), kept)

    def nodes(self, book: Book, truncation: Any) -> Nodes:
        """For a book whose copula may be traced."""
        log_v, weights = xp.zeros_like(self.is_real), self.is_real
        if isinstance(book.generator, FactorFamily):
            # Forward mode, for this one parameter, compiles sooner than reverse mode.
            known = stop_gradient(book.generator)
            log_v, weights = (
                known._frailty_on(self.points)
                if is_concrete(known)
                else _linearised(book.generator, self.points)
            )
        weights = weights * self.is_real / (weights @ self.is_real)
        weights = sums_by(self.slot, weights, self.kept.size + 1)[:-1].reshape(self.kept.shape)
        return Nodes(-book.sign * take(log_v, self.kept), weights, Dropped(truncation, np.zeros(1)))


@jax.custom_jvp
def _linearised(copula: FactorFamily, points: Any) -> Rule:
    return copula._frailty_on(points)


@_linearised.defjvp
def _rule_jvp(
    primals: tuple[FactorFamily, Any], tangents: tuple[FactorFamily, Any]
) -> tuple[Rule, Rule]:
    copula, points = primals
    rule, slopes = jax.jvp(
        lambda x: x._frailty_on(points), (copula,), (jax.tree.map(jnp.ones_like, copula),)
    )
    return rule, Rule(*(slope * tangents[0].theta for slope in slopes))


def _stronger(copula: FactorFamily, room: float) -> FactorFamily:
    if room == 1:
        return copula
    theta, independent = float(copula.theta), copula._independent_at
    further = independent + max(room * (theta - independent), 0.5)
    return type(copula)(np.array(min(further, (3 * copula._domains["theta"].high + theta) / 4)))


class Layout(eqx.Module):
    """Lattices of one size, and one rule for the factor."""

    truncations: Any
    """Rising."""
    unresolved_shifts: Any
    factor: FactorGrid
    cum_hazards: Any
    """Panels end at each risk's quantiles at these, to resolve its law given any node."""
    far_cum_hazards: Any
    """The same beyond the lattice, for each risk's mean there."""
    quantiles: Quantiles | None
    """By risk, if the book is known to be the one that this was laid out for."""
    depth: Any
    """The rule leaves out a mass of about exp(-depth)."""
    size: int = eqx.field(static=True)
    by_transform: bool = eqx.field(static=True)
    atoms: tuple[int, ...] = eqx.field(static=True)
    """How many atoms of each risk make up the discrete part; empty if that is just 0."""
    most_sums: int = eqx.field(static=True)
    """Room for the distinct sums of those."""

    @staticmethod
    def of(
        portfolio: Portfolio,
        truncations: np.ndarray,
        size: int,
        rtol: float,
        depth: float,
        span: Sequence[float] = (-np.inf, np.inf),
        room: float = 1.0,
    ) -> "Layout":
        """`span` and `room` are those of `FactorGrid.of`."""
        book, doublings = host_book_of(portfolio), (size // BLOCK).bit_length() - 1
        factor = FactorGrid.of(
            book, factor_step(book.whole.size, rtol, doublings), depth, span, room
        )
        discrete = DiscretePart.of(book, truncations[-1], with_means=True)
        least_mass = discrete.least_mass if discrete else np.inf
        shifts = np.array([unresolved_shift(book, x / size, least_mass) for x in truncations])
        atoms, most_sums = (), 0
        if discrete and discrete.sums.values[-1] > 0:
            counts = (len(discrete.sums.shifted_loss[row]) for row in book.risks.position)
            # A multiple of sixteen leaves few sizes to compile for.
            atoms = tuple(count if count < 4 else 16 * math.ceil(count / 16) for count in counts)
            # Atoms that are tied may move apart.
            needed = max((addition.size for addition in discrete.sums.additions), default=1)
            most_sums = 1 << int(room**2 * needed).bit_length()
            most_sums = min(max(most_sums, 256), _MOST_ATOMS_OF_A_SUM)
        spacing = PANEL_STEPS * factor_step(1, rtol, doublings)
        cum_hazards = _resolving(book, factor, truncations[-1], spacing)
        # A risk passes the lattice with about the probability that `depth` was chosen for, or less.
        far = max(depth + math.log(rtol) - 8, 0.0) + np.geomspace(0.3, 600, 64)
        quantiles = None
        if room == 1 and not _has_factor_of_0(portfolio):
            laws = {id(risk): risk._law() for risk in portfolio.marginals}
            found = {key: Quantiles.of(law, size, cum_hazards, far) for key, law in laws.items()}
            by_risk = (found[id(risk)] for risk in portfolio.marginals)
            quantiles = Quantiles(*map(np.stack, zip(*by_risk, strict=True)))
        is_weak = isinstance(book.generator, FactorFamily) and book.generator.tau < WEAK_TAU
        # Equal risks have equal rounding errors, which add up.
        by_transform = depth + math.log(book.counts.max()) < _DEEPEST_BY_TRANSFORM and not is_weak
        arrays = truncations, shifts, factor, cum_hazards, far, quantiles, np.array(depth)
        return Layout(*arrays, size, by_transform, atoms, most_sums)


def _has_factor_of_0(portfolio: Portfolio) -> bool:
    """Such a risk is a constant, but once traced it is a very small copy, with other quantiles."""

    def is_constant(part: Any) -> bool:
        return isinstance(part, Affine) and part._is_constant

    return any(map(is_constant, jax.tree.leaves(portfolio, is_constant)))


def _resolving(book: HostBook, factor: FactorGrid, truncation: float, spacing: float) -> np.ndarray:
    """Cumulative hazards that are evenly spaced in the latent coordinate, where the nodes lie."""
    if factor.kept.size == 1:
        return np.zeros(0)
    book = dataclasses.replace(book, generator=with_a_frailty(book.generator))
    nodes = factor.nodes(book, truncation).values
    largest = book.cum_hazard_of_shifted_loss(np.full((book.size, 1), truncation)).max()
    limits = book.latent(np.array([1e-9, 2 * largest + 1e-9]))
    low, high = np.clip(np.add(book.factor_model.noise.bulk(), [nodes.min(), nodes.max()]), *limits)
    count = 16 * math.ceil((high - low) / spacing / 16 + 1e-9)
    return np.asarray(book.cum_hazard(np.linspace(low, high, count)))
