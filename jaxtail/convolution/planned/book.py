"""A traced portfolio on the lattices of a `Layout`, as `evaluate` takes it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.convolution.cells import Grid, discretise
from jaxtail.convolution.discrete import Addition, AtomSums, DiscretePart
from jaxtail.convolution.evaluate import evaluate
from jaxtail.convolution.nodes import Nodes
from jaxtail.convolution.plan import Plan
from jaxtail.convolution.planned.layout import Layout, with_a_frailty
from jaxtail.convolution.planned.panels import LawOnCells, Quadrature, Quantiles, on_cells
from jaxtail.convolution.planned.sums import Repeat
from jaxtail.convolution.read import Curves
from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.copulas.family import Family
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.coupling import Coupling
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.tracing import stop_gradient
from jaxtail.portfolio.book import Book, ConditionalTails, coordinates_of
from jaxtail.portfolio.portfolio import Portfolio, coupled_parts


class TracedCells(NamedTuple):
    """The panels of all the risks, in one list."""

    quadrature: Quadrature
    latent: Any
    given: ConditionalTails
    rows: np.ndarray
    """That of each panel."""
    shape: tuple[int, int]
    """The numbers of risks and of cells."""

    def tails(self, nodes: Any, is_corrected: bool) -> Any:
        """As `Cells.tails`, for one row of nodes."""
        tails = self.given.of_rows(self.rows, self.latent, self.quadrature.cum_hazards, nodes[0])
        sums = self.quadrature.integrals(tails, math.prod(self.shape))
        sums = sums.reshape(self.shape[0], 1, self.shape[1], 2, -1)
        return discretise(sums[:, :, :, 0], sums[:, :, :, 1], is_corrected)


class OnLattice(NamedTuple):
    """A book on one lattice. Arrays have an entry for each row."""

    curves: Curves
    cells: TracedCells
    at_lower: Any
    stop_loss_beyond: Any
    has_room: Any
    """Whether the layout had room for the atoms of the sum."""

    def means(self) -> Any:
        """Those of the shifted losses."""
        quadrature, *_, shape = self.cells
        sums = quadrature.integrals(jnp.exp(-quadrature.cum_hazards)[..., None], math.prod(shape))
        return self.curves.step * sums[:, 0].reshape(shape).sum(1) + self.stop_loss_beyond


class TracedBook(NamedTuple):
    """It has a row for each distinct risk. Those of one structure are traced only once."""

    coordinates: Book
    """The copula as a book with no risks, for its latent coordinates."""
    given: ConditionalTails
    laws: list[Law]
    """Each has a first axis of risks."""
    quantiles: list[Quantiles]
    tail_indices: Any
    """NaN where one is not known."""
    position: np.ndarray
    """The row of each risk."""
    layout: Layout
    nodes: Nodes
    suits_copula: Any
    """Whether it has a frailty."""

    @staticmethod
    def of(portfolio: Portfolio, layout: Layout, finer: "TracedBook | None" = None) -> "TracedBook":
        """The same book on a `finer` layout has quantiles that serve this one."""
        members: dict[Any, list[int]] = {}
        firsts = [
            x.first if isinstance(x, Repeat) else k for k, x in enumerate(portfolio.marginals)
        ]
        for k in sorted(set(firsts)):
            leaves, structure = jax.tree.flatten(portfolio.marginals[k])
            kinds = tuple(leaf.shape if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
            members.setdefault((structure, kinds), []).append(k)
        coupled = coupled_parts(portfolio)
        laws, indices, couplings = zip(
            *(
                _stacked_laws([portfolio.marginals[k] for k in own], own[0] in coupled)
                for own in members.values()
            ),
            strict=True,
        )
        rows = {k: row for row, k in enumerate(k for own in members.values() for k in own)}
        position = np.array([rows[k] for k in firsts])
        if finer:
            quantiles = [each.halved() for each in finer.quantiles]
        elif layout.quantiles:
            quantiles = [
                Quantiles(*(part[np.array(own)] for part in layout.quantiles))
                for own in members.values()
            ]
        else:
            targets = layout.size, layout.cum_hazards, layout.far_cum_hazards
            quantiles = [_over_laws(lambda law: Quantiles.of(law, *targets), law) for law in laws]
        given, survival, suits = portfolio.copula, portfolio.survival, True
        if isinstance(given, Family):
            suits = given.theta >= given._independent_at
        elif isinstance(given, EllipticalCopula):
            suits, (given, survival) = given.correlation >= 0, coordinates_of(portfolio)
        copula = Book(with_a_frailty(given), None, survival)  # pyright: ignore[reportArgumentType]
        nodes = layout.factor.nodes(copula, layout.truncations[0])
        by_row = {
            rows[k]: Coupling(*(part[place] for part in coupling))
            for own, coupling in zip(members.values(), couplings, strict=True)
            for place, k in enumerate(own if coupling else ())
        }
        return TracedBook(
            copula,
            ConditionalTails.of(copula, by_row),
            list(laws),
            quantiles,
            jnp.concatenate(indices),
            position,
            layout,
            nodes,
            suits,
        )

    @property
    def counts(self) -> np.ndarray:
        """The number of risks in each row."""
        return np.bincount(self.position)

    def total(self, by_row: Any) -> Any:
        """The sum over the risks, along a first axis of rows."""
        return jnp.tensordot(self.counts.astype(float), by_row, 1)

    @property
    def lower(self) -> Any:
        return jnp.concatenate([law.start for law in self.laws])

    @property
    def width(self) -> Any:
        return jnp.concatenate([law.end - law.start for law in self.laws])

    def rounding(self, shifted_s: Any) -> Any:
        """How far from each of these a sum may be, and still be tied with it."""
        tolerance = self.total(jnp.concatenate([law.tie_tolerance for law in self.laws]))
        size = jnp.minimum(jnp.abs(shifted_s), 1e300) + self.total(jnp.abs(self.lower))
        return stop_gradient(4 * EPSILON * (len(self.position) + 4) * size + tolerance)

    def on_lattice(
        self, truncation: Any, unresolved_shift: Any, with_means: bool, with_stop_losses: bool
    ) -> OnLattice:
        size, counts = self.layout.size, self.counts

        def on_own_cells(law: Law, quantiles: Quantiles) -> LawOnCells:
            return on_cells(law, quantiles, law.start, truncation, size, with_stop_losses)

        families = [
            _over_laws(on_own_cells, *own) for own in zip(self.laws, self.quantiles, strict=True)
        ]
        quadrature = _joined([family.quadrature for family in families], size)
        shapes = (family.quadrature.cell.shape for family in families)
        panels = [count for risks, count in shapes for _ in range(risks)]
        latent, rows = (
            self.coordinates.latent(quadrature.cum_hazards),
            np.repeat(np.arange(len(counts)), panels),
        )
        cells = TracedCells(quadrature, latent, self.given, rows, (len(counts), size))

        discrete, has_room, greatest = None, True, np.inf
        if self.layout.atoms and all(law.has_atoms for law in self.laws):
            discrete, has_room = self._discrete_part(families, truncation)
            values, width = discrete.sums.values, self.total(self.width)
            last = jnp.where(values < truncation, values, 0.0).max()
            greatest = jnp.where(last + self.rounding(last) >= width, last, np.inf)
        plan = Plan(
            Grid(truncation, size, np.zeros(0)),
            self.nodes,
            counts,
            discrete,
            with_means,
            True,
            unresolved_shift,
            greatest,
            self.layout.by_transform,
        )
        at_lower = jnp.concatenate([family.at_lower for family in families])
        beyond = jnp.concatenate([family.stop_loss_beyond for family in families])
        # A mean that only seems to be infinite is not known.
        beyond = jnp.where((self.tail_indices > 1) & (beyond == np.inf), np.nan, beyond)
        beyond = jnp.where(self.tail_indices <= 1, np.inf, beyond)
        return OnLattice(Curves(plan, *evaluate(plan, cells)), cells, at_lower, beyond, has_room)

    def above_least(self, at_lower: Any) -> Any:
        """The probability that some risk is above its lower end."""
        if not all(law.has_atoms for law in self.laws):
            return np.ones(())
        rows, latent = np.arange(len(at_lower)), self.coordinates.latent(at_lower)
        tails = self.given.of_rows(rows, latent, at_lower, self.nodes.values.ravel())
        none_above = self.total(jnp.log1p(-jnp.minimum(tails, 1 - EPSILON)))
        return -jnp.expm1(none_above) @ self.nodes.weights.ravel()

    def error_bounds(self) -> ErrorBounds:
        """A row for each risk, and one for the rule, which must give back a risk's own tail."""
        own = stop_gradient([law.error_bounds for law in self.laws])
        copula, (values, weights, _) = stop_gradient((self.coordinates, self.nodes))
        depths = np.clip(DEPTHS, 0.05, 600)
        tails = (
            copula.factor_model.noise.tail(copula.latent(depths), values.ravel()) @ weights.ravel()
        )
        # The rule fails steeply as theta grows, so its derivative is about ten times further off.
        by_rule = jnp.minimum(10 * jnp.abs(tails * np.exp(depths) - 1), 1.0)
        relative = jnp.concatenate([each.relative for each in own])[self.position]
        ends = [jnp.where(each.gap_to_end < np.inf, np.inf, each.depth) for each in own]
        depth = jnp.append(jnp.concatenate(ends)[self.position], self.layout.depth)
        return ErrorBounds(jnp.concatenate([relative, by_rule[None]]), depth, EXACT.gap_to_end)

    def _discrete_part(
        self, families: list[LawOnCells], truncation: Any
    ) -> tuple[DiscretePart, Any]:
        """As `DiscretePart.of`, with the order of the sums found inside the program."""
        most = dict(zip(self.position.tolist(), self.layout.atoms, strict=True))
        places, cum_hazards = [], []
        for family in families:
            counts = [most[len(places) + k] for k in range(len(family.beside))]
            heaviest = functools.partial(self._heaviest, truncation=truncation, count=max(counts))
            atoms, beside = jax.vmap(heaviest)(family.atoms.places, family.beside)
            for own, sides, count in zip(atoms, beside, counts, strict=True):
                places.append(own[:count])
                cum_hazards.append(sides[:, :count])
        fixed = self.total(jnp.stack([own[0] if len(own) == 1 else 0.0 for own in places]))
        values, additions, has_room = jnp.minimum(fixed, truncation)[None], [], True
        for row in np.sort(self.position).tolist():
            if len(own := places[row]) > 1:
                totals = jnp.minimum(values[:, None] + own[None], truncation).ravel()
                order = jnp.argsort(stop_gradient(totals))
                known = take(stop_gradient(totals), order)
                is_first = _is_first(known, self.rounding(known))
                ranks, size = (
                    jnp.cumsum(is_first.astype(int)) - 1,
                    min(len(totals), self.layout.most_sums),
                )
                additions.append(Addition(row, *jnp.divmod(order, len(own)), ranks, size))
                firsts = jnp.full(size, len(totals)).at[jnp.where(is_first, ranks, size)].set(order)
                values = take(jnp.append(totals, truncation), firsts)
                has_room &= ranks[-1] < size
        sums, beside = AtomSums(values, additions, places), jnp.concatenate(cum_hazards, 1)
        return DiscretePart(sums, self.coordinates.latent(beside), beside, 0.0), has_room

    def _heaviest(self, places: Any, beside: Any, truncation: Any, count: int) -> tuple[Any, Any]:
        """So many of one risk's distinct atoms. Spare entries repeat the first, with no mass."""
        order = jnp.argsort(stop_gradient(places))
        places, beside = take(places, order), beside[:, order]
        masses = stop_gradient(jnp.exp(-beside[0]) - jnp.exp(-beside[1]))
        is_listed = (
            _is_first(places, self.rounding(places)) & (places < truncation) & (masses > TINY)
        )
        masses, chosen = lax.top_k(jnp.where(is_listed, masses, 0.0), min(int(count), len(places)))
        places = jnp.where(masses > 0, places[chosen], places[chosen[0]])
        return places, jnp.where(masses[None] > 0, beside[:, chosen], 1.0)


def _is_first(rising: Any, rounding: Any) -> Any:
    """Whether each is clear of the one before."""
    return jnp.append(True, rising[1:] > (rising + rounding)[:-1])


def _stacked_laws(risks: Sequence[AbstractMarginal], are_coupled: bool) -> tuple[Law, Any, Any]:
    """Their laws, their tail indices, and any couplings."""

    def law_of(risk: AbstractMarginal) -> tuple[Law, Any, Coupling | None]:
        index, part = risk._variation(), risk._coupled_part() if are_coupled else None
        index = jnp.asarray(np.nan if index is None else stop_gradient(index), float)
        return risk._law(), index, part and part._coupling()

    if len(risks) == 1:
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[None] if eqx.is_array(leaf) else leaf, law_of(risks[0])
        )
    return eqx.filter_vmap(law_of)(
        jax.tree.map(
            lambda *leaves: jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0], *risks
        )
    )


def _over_laws(function: Any, law: Law, *more: Any) -> Any:
    """`vmap` over the first axis. One law is quicker to trace without it."""
    if len(law.start) > 1:
        return eqx.filter_vmap(function)(law, *more)
    only = jax.tree.map(lambda leaf: leaf[0] if eqx.is_array(leaf) else leaf, (law, *more))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*only))


def _joined(families: list[Quadrature], size: int) -> Quadrature:
    """One list of panels, whose cells are counted over all the rows."""
    parts, first = [], 0
    for family in families:
        rows = np.arange(first, first := first + len(family.cell), dtype=np.int32)
        family = family._replace(cell=family.cell + size * rows[:, None])
        parts.append([part.reshape(-1, *part.shape[2:]) for part in family])
    return Quadrature(*map(jnp.concatenate, zip(*parts, strict=True)))
