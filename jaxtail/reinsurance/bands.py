"""What so many claims of one band add to the period's amounts, given how many lie above it.

There are two amounts, along a first axis: the side that is wanted, and the rest of the gross total.
A grid with one axis takes only the first. Given their numbers of claims, the bands are independent.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.piecewise import PiecewiseLinear
from jaxtail.numerics.dispatch import add_at, take
from jaxtail.numerics.tracing import stop_gradient, xp
from jaxtail.reinsurance.grid import MARGIN, PeriodicGrid, as_points, powers
from jaxtail.reinsurance.programme import AnnualLayer, LayerGroup, Programme

Transforms = Callable[[Any, Any, Any], Any]
"""For pairs of places in two ranges: of the numbers of claims above the band, and of those in it.

A band of layers may also be given weights, and then mixes those cases.
"""

_WITHIN_NODE = np.array([-3.0, -1.0, 1.0, 3.0]) / 8
_DRAWS_A_NODE = 8


class LinearBand(NamedTuple):
    """Its claims add up."""

    mass: Any
    amounts: Any
    """By axis, panel and point."""
    masses: Any

    def of_one(self, grid: PeriodicGrid) -> Any:
        return grid.transform(self.amounts.reshape(2, 1, -1), self.masses.reshape(1, -1))[0]

    def transforms(self, grid: PeriodicGrid, above: range, numbers: range) -> Transforms:
        by_number = powers(self.of_one(grid), numbers)
        return lambda _, places, __: take(by_number, places)


class LayerBand(NamedTuple):
    """Its claims count through their total in the layer, which has a lattice of its own."""

    start: Any
    """By axis, what a claim adds at the attachment."""
    function: PiecewiseLinear
    """What the total adds to the side."""
    gross_slope: Any
    full: Any
    """What a claim above the band puts in the layer."""
    mass: Any = None
    taken: Any = None
    masses: Any = None
    """What one within it does, as weighted points."""
    cap: Any = None
    """The most of that which matters."""
    span: Any = None
    """How many times the cap the total's lattice reaches."""
    tilt: Any = None
    """Over that lattice. It damps what wraps around, if the total may pass it."""

    def totals(self, numbers: range, nodes: int) -> tuple[Any, Any]:
        """The step, and the masses of each number's total at the nodes from -`MARGIN` on."""
        # The cap is on a node, so that a total of full claims is never spread across a kink.
        count = (nodes - 2 * MARGIN) / self.span
        count = xp.where(count > 1, xp.floor(count), count)[None]
        grid = PeriodicGrid(self.cap / count, self.tilt[None] / nodes, count, (nodes,))
        of_one = grid.transform(self.taken.reshape(1, 1, -1), self.masses.reshape(1, -1))[0]
        masses = grid.inverse(1 + powers(of_one, numbers), grid.shape)
        beyond = xp.where(self.tilt < 0, 1 - masses.sum(1), 0.0)
        return grid.steps[0], add_at(masses, np.s_[:, -1], beyond)

    def transforms(self, grid: PeriodicGrid, above: range, numbers: range) -> Transforms:
        counts = np.array(numbers, float)
        step, masses = self.totals(numbers, grid.nodes)
        is_none = counts[:, None] == 0
        masses = xp.concatenate([is_none * 1.0, xp.where(is_none, 0.0, masses)], 1)
        # Averaging over a node's cell gives a kink its derivative. A negative total continues the
        # first piece of the function, since that is where the claims are that it stands for.
        nodes = np.arange(float(grid.nodes))[:, None] - MARGIN
        offsets = np.vstack([0 * _WITHIN_NODE, nodes + _WITHIN_NODE[None]])[None]
        filled = self.full * np.array(above, float)[:, None]
        at_filled = self.function(filled)
        rises = self.function(filled[:, :, None] + step * np.abs(offsets)) - at_filled[:, :, None]
        own = at_filled + (rises * np.sign(offsets)).mean(2)
        amounts = _both(own, self.gross_slope * (filled + step * offsets.mean(2)))

        def of(rows: Any, places: Any, weights: Any) -> Any:
            starts = self.start[:, None, None] * take(counts, places)[None, :, None]
            return grid.transform(starts + xp.take(amounts, rows, 1), take(masses, places), weights)

        return of


class SimulatedBand(NamedTuple):
    """Its layers have several totals, or see claims that other treaties bend."""

    mass: Any
    amounts: Any
    """By axis, claim and draw, the linear part."""
    full: Any
    """By axis, that of a claim above the band."""
    layers: list[tuple[PiecewiseLinear, Any, Any]]
    """For each: what its total adds to the side, and its part of those two kinds of claim."""

    def transforms(self, grid: PeriodicGrid, above: range, numbers: range) -> Transforms:
        def sums(by_claim: Any) -> Any:
            by_claim = by_claim[..., : _DRAWS_A_NODE * grid.nodes]
            with_none = xp.concatenate([0 * by_claim[..., :1, :], by_claim], -2)
            return xp.cumsum(with_none, -2)[..., numbers.start : numbers.stop, :]

        linear = sums(self.amounts)
        totals = [sums(taken) for _, taken, _ in self.layers]

        def of(rows: Any, places: Any, weights: Any) -> Any:
            count = take(np.array(above, float), rows)[:, None]
            own = sum(
                function(take(total, places) + count * full)
                for (function, _, full), total in zip(self.layers, totals, strict=True)
            )
            amounts = xp.take(linear, places, 1) + count[None] * self.full[:, None, None]
            masses = np.full(amounts.shape[1:], 1 / amounts.shape[2])
            return grid.transform(amounts + _both(own, 0 * own), masses, weights)

        return of


ClaimBand = LinearBand | LayerBand | SimulatedBand


class Resolution(NamedTuple):
    """How finely the bands are taken."""

    quantiles: Any
    """Rising claims at which panels end."""
    caps: Any
    spans: Any
    tilts: Any
    """For each group of layers, those of a `LayerBand`."""


class Bands:
    """What the bands of a programme are on any grid."""

    def __init__(self, programme: Programme, groups: Sequence[LayerGroup]) -> None:
        self.programme = programme
        self.law = programme.severity._law()
        layers = programme.layers
        self.layers = [[layers[k] for k in group.members] for group in groups]
        self.bounds = [xp.stack(programme.bounds(own)) for own in self.layers]
        self._linear, self._scale = programme.linear(), programme.scale
        self._kinks = xp.sort(programme.kinks())
        self._below = [np.zeros(2)]
        """For each linear band, what its claims add through the layers below it."""
        self.exact: list[LayerBand | None] = []
        for group, own, bounds in zip(groups, self.layers, self.bounds, strict=True):
            band, full = None, xp.diff(self._amounts(bounds, -1))[:, 0]
            if not group.is_simulated:
                band, full = self._layer_band(own, bounds.mean())
            self.exact.append(band)
            self._below.append(self._below[-1] + full)

    def _amounts(self, claims: Any, band: int) -> Any:
        own = _both(self._linear(self.programme.seen(claims)), self._scale * claims)
        return own - self._below[band].reshape(2, *[1] * claims.ndim)

    def _layer_band(self, layers: list[AnnualLayer], middle: Any) -> tuple[LayerBand, Any]:
        programme, seen = self.programme, self.programme.seen(middle)
        slope = self._linear.slope_at(seen)
        inuring = programme.inuring_slope(middle)
        gross_slope = self._scale / xp.where(inuring > 0, inuring, 1.0)
        slopes = _both(slope, gross_slope)
        full = layers[0].taken(programme.seen(np.inf))
        start = self._amounts(middle, -1) - (seen - layers[0].attachment) * slopes
        return LayerBand(
            start, programme.of_totals(layers, slope), gross_slope, full
        ), full * slopes

    def on(self, grid: PeriodicGrid, resolution: Resolution, most_claims: int) -> list[ClaimBand]:
        """From the lowest up, for this grid or a coarser one. Every second one is linear."""
        start, tolerance = stop_gradient((self.law.start, self.law.tie_tolerance))
        low = xp.minimum(start, 0.0) * (1 + 1e-9) - 4 * tolerance - 1e-200
        ends = xp.concatenate([low[None], *self.bounds])
        ends = xp.append(ends, xp.maximum(resolution.quantiles[-1], 10 * ends[-1]))
        caps = [
            xp.where(layer.limit <= cap, layer.limit, cap)
            for (layer, *_), cap in zip(self.layers, resolution.caps, strict=True)
        ]
        parts = []
        for k, (low, high) in enumerate(itertools.pairwise(ends)):
            if k % 2:
                even = self.layers[k // 2][0].attachment + caps[k // 2] * np.linspace(
                    0, 1, min(grid.nodes // 2, 2**11)
                )
                edges = xp.minimum(self.programme.gross_claim(even[1:]), high)
            else:
                edges = self._even_edges(k // 2, low, high, grid)
            parts.append((low, high, xp.concatenate([resolution.quantiles, edges])))

        bands: list[ClaimBand] = []
        for k, (claims, masses) in enumerate(as_points(self.law, parts)):
            mass, masses, group = masses.sum(), _normalised(masses), k // 2
            if k % 2 == 0:
                bands.append(LinearBand(mass, self._amounts(claims, group), masses))
            elif band := self.exact[group]:
                taken = self.layers[group][0].taken(self.programme.seen(claims))
                bands.append(
                    LayerBand(
                        *band[:4],
                        mass,
                        taken,
                        masses,
                        caps[group],
                        resolution.spans[group],
                        resolution.tilts[group],
                    )
                )
            else:
                bands.append(self._simulated(group, grid.nodes, most_claims))
        return bands

    def atoms_of(self, band: int) -> Atoms:
        """What the severity's atoms in a linear band add to the side, for concrete values."""
        ends = [-np.inf, *np.ravel(self.bounds), np.inf]
        places, masses = self.law.points()
        is_inside = (places > ends[2 * band]) & (places <= ends[2 * band + 1]) & (masses > 0)
        return Atoms(self._amounts(places[is_inside], band)[0], masses[is_inside])

    def _even_edges(self, band: int, low: Any, high: Any, grid: PeriodicGrid) -> Any:
        """The claims of a linear band at which its amounts bend, or are about a node apart."""
        knots = xp.concatenate([low[None], xp.clip(self._kinks, low, high), high[None]])
        values, steps = stop_gradient((self._amounts(knots, band), grid.steps))
        even = [
            xp.interp(values[k, 0] + steps[k] * (np.arange(size // 2) + 0.37), values[k], knots)
            for k, size in enumerate(grid.shape)
        ]
        return xp.concatenate([knots, *even])

    def _simulated(self, group: int, nodes: int, most_claims: int) -> SimulatedBand:
        """By a Latin hypercube. A coarser grid takes fewer draws, so the change shows the noise."""
        programme, law, bounds, count = (
            self.programme,
            self.law,
            self.bounds[group],
            _DRAWS_A_NODE * nodes,
        )
        strata = np.tile((np.arange(count) + 0.5) / count, (most_claims, 1))
        first, last = xp.exp(-law.cum_hazard(law.above_ties(bounds)))
        tails = last + (first - last) * np.random.default_rng(count).permuted(strata, axis=1)
        claims = law.value(-xp.log(xp.clip(tails, 1e-200, 1 - 1e-16)))
        claims = xp.where(first > last, claims, bounds[0])
        seen, most = programme.seen(claims), programme.seen(np.inf)
        layers = [
            (programme.of_totals([x]), x.taken(seen), x.taken(most)) for x in self.layers[group]
        ]
        full = self._below[group + 1] - self._below[group]
        return SimulatedBand(first - last, self._amounts(claims, group), full, layers)


def _both(own: Any, gross: Any) -> Any:
    return xp.stack([own, gross - own])


def _normalised(masses: Any) -> Any:
    total = masses.sum()
    return xp.where(total > 1e-100, masses / xp.where(total > 1e-100, total, 1.0), 0.0)
