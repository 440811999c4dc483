"""The transform of a period's amounts on one lattice, and the choice of that lattice.

What a band adds depends on its own claims, and on how many lie above it and so fill its layer. So
the transform is built from the top band down, given the number of claims so far. The lowest band
may have any number of claims, and enters through the count's generating function.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.dispatch import lgamma, sums_by, take
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import is_concrete, stop_gradient, xp
from jaxtail.reinsurance.bands import Bands, ClaimBand, Resolution
from jaxtail.reinsurance.grid import PeriodicGrid, as_points, product
from jaxtail.reinsurance.programme import LayerGroup, Programme

_MOST_CLAIMS, _MOST_PAIRS = 2**12, 2**16
_LEAST_MASS = 1e-100
_AT_ONCE = 2**17
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProgrammeLattice:
    """Arrays have an entry for each axis."""

    starts: Any
    widths: Any
    """Its period is twice that."""
    tilts: Any
    """Over the width."""
    resolution: Resolution
    negligible: Any
    """The host leaves out numbers of claims that are less likely."""
    cells: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    groups: tuple[LayerGroup, ...] = dataclasses.field(metadata=_STATIC)
    numbers: tuple[range, ...] = dataclasses.field(metadata=_STATIC)
    """Of the claims in and above each band but the lowest, from the top band down."""
    values: int = dataclasses.field(metadata=_STATIC)
    """How many values are kept of a count that is not in Panjer's class."""
    linear_axes: tuple[int, ...] = dataclasses.field(metadata=_STATIC, default=())
    refinement: float = dataclasses.field(metadata=_STATIC, default=1)
    """How many times finer than usual the layers' totals are taken."""

    @property
    def firsts(self) -> Any:
        """The node at which each axis starts."""
        return xp.floor(self.starts / self.grid.steps)

    @property
    def grid(self) -> PeriodicGrid:
        cells = np.array(self.cells, float)
        caps = cells + xp.maximum(xp.floor(self.starts / self.widths * cells), 0.0)
        shape = tuple(2 * count for count in self.cells)
        return PeriodicGrid(
            self.widths / cells, self.tilts / cells, caps, shape, self.linear_axes, self.refinement
        )

    def bands(self, bands: Bands) -> list[ClaimBand]:
        most = self.numbers[-1].stop if self.numbers else 0
        return bands.on(self.grid, self.resolution, most)

    def with_cells(self, *cells: int) -> "ProgrammeLattice":
        return dataclasses.replace(self, cells=cells)

    def with_node_at(self, amount: Any) -> "ProgrammeLattice":
        """Widened to that end on the first axis, which then grows in proportion to the amount.

        An atom that moved among the nodes would leave a sawtooth in the derivative.
        """
        amount = xp.where((amount > 0) & (amount < np.inf), amount, TINY**0.5)
        known = stop_gradient(amount)
        nodes = known / self.grid.steps[0]
        factor = xp.where(nodes > 1, nodes / xp.maximum(xp.floor(nodes), 1.0), 1.0) * amount / known
        widths = xp.concatenate([self.widths[:1] * factor, self.widths[1:]])
        return dataclasses.replace(self, widths=widths)

    def steps(self, count: TracedCount, bands: Sequence[Any]) -> list["Step"]:
        """One for each band but the lowest, from the top down."""
        above, mass, steps = range(1), 0.0, []
        for band, totals in zip(bands[:0:-1], self.numbers, strict=True):
            own = xp.maximum(band.mass, _LEAST_MASS)
            chances = _binomial(above, totals, mass / (mass + own), own / (mass + own))
            mass = mass + own
            numbers = range(max(totals.start - above[-1], 0), max(totals.stop - above[0], 1))
            of_totals = count.thinned_masses(mass, totals)
            steps.append(Step(above, totals, numbers, chances, of_totals, self.negligible))
            above = totals
        return steps

    def spectrum(self, count: TracedCount, bands: Sequence[Any], steps: Sequence["Step"]) -> Any:
        """That of the amounts less their `firsts`."""
        grid, totals, chances = self.grid, range(1), np.ones(1)
        shift = grid.log_z(self.firsts)
        by_number = xp.zeros_like(shift)[None]
        for step, band in zip(steps, bands[:0:-1], strict=True):
            # The other claims of a Poisson count do not depend on the last total.
            if step is steps[-1] and count.is_poisson and is_concrete(by_number, step):
                by_number = step.mixed(by_number, band, grid)
                totals = range(1)
                chances = np.ones(1)
            else:
                by_number = step.taken(by_number, band, grid)
                totals = step.totals
                chances = step.of_totals

        lowest = bands[0].of_one(grid)
        mass = sum(band.mass for band in bands[1:])

        def with_lowest(numbers: Any, weights: Any, transforms: Any) -> Any:
            logs = count.beside(numbers, mass).log_pgf(-lowest.reshape(1, -1))
            both = product(xp.expm1(logs.reshape(-1, *lowest.shape) - shift[None]), transforms)
            return _times(weights, both).sum(0)

        terms = np.array(totals, float), chances, by_number
        return _in_batches(with_lowest, terms, lowest.size * max(self.values, 1), lowest)


class Step(NamedTuple):
    """From the number of claims above a band to the number in it or above."""

    above: range
    totals: range
    numbers: range
    """Of those in the band."""
    chances: Any
    """Of each number above, given each total."""
    of_totals: Any
    negligible: Any

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each case that matters, its places in `above`, in `numbers` and in `totals`."""
        own = np.array(self.totals)[None] - np.array(self.above)[:, None] - self.numbers.start
        matters = own >= 0
        if is_concrete(self.chances, self.of_totals, self.negligible):
            matters &= self.chances * self.of_totals[None] > self.negligible
        rows, columns = np.nonzero(matters)
        return rows, own[rows, columns], columns

    def taken(self, by_number: Any, band: Any, grid: PeriodicGrid) -> Any:
        """The transform given each total, from that given each number above."""
        transforms = band.transforms(grid, self.above, self.numbers)
        rows, places, columns = self.pairs()

        def add(rows: Any, places: Any, columns: Any, chances: Any) -> Any:
            both = product(transforms(rows, places, None), take(by_number, rows))
            return sums_by(columns, _times(chances, both), len(self.totals))

        terms = rows, places, columns, self.chances[rows, columns]
        return _in_batches(add, terms, by_number[0].size, by_number)

    def mixed(self, by_number: Any, band: Any, grid: PeriodicGrid) -> Any:
        """The mean of `taken` over the totals, which takes only one FFT for each number above."""
        transforms = band.transforms(grid, self.above, self.numbers)
        rows, places, columns = self.pairs()
        chances, mean = self.chances[rows, columns] * self.of_totals[columns], 0 * by_number[:1]
        for row in np.unique(rows):
            own = rows == row
            transform = transforms(rows[own], places[own], chances[own] / chances[own].sum())
            mean = mean + chances[own].sum() * product(transform, by_number[row, None])
        return mean


def _times(weights: Any, transforms: Any) -> Any:
    return weights.astype(complex).reshape(-1, *[1] * (transforms.ndim - 1)) * transforms


def _binomial(parts: range, totals: range, chance: Any, rest: Any) -> Any:
    """By part and total."""
    part = np.array(parts, float)[:, None]
    total = np.array(totals, float)[None]
    other = np.maximum(total - part, 0.0)
    ways = lgamma(total[0] + 1)[None] - lgamma(part + 1) - lgamma(other + 1)
    logs = ways + part * xp.log(chance + TINY) + other * xp.log(rest)
    return xp.exp(xp.where(part <= total, logs, -np.inf))


def _in_batches(
    function: Callable[..., Any], terms: tuple[Any, ...], size: int, *context: Any
) -> Any:
    """The sum of a function over some rows at a time, each of which takes an array of this size."""
    count = len(terms[0])
    batches = -(-count * size // _AT_ONCE)
    batch = -(-count // batches)
    if is_concrete(terms, context) or batches == 1:
        return sum(function(*(x[k : k + batch] for x in terms)) for k in range(0, count, batch))
    # A row of zeros has no weight.
    terms = tuple(xp.stack(list(pieces(part, batch))) for part in terms)
    of_batch = jax.checkpoint(lambda own: function(*own))  # pyright: ignore[reportPrivateImportUsage]
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_batch, tuple(x[0] for x in terms)))
    return lax.scan(lambda total, own: (total + of_batch(own), None), zero, terms)[0]


# The host's choice.

_LOGITS = np.arange(-12.0, 60.0, 0.25)
_ROOM_FOR_CLAIMS = np.array([1.3, 1.7, 2.2, 3.0, 5.0, 10.0])
_DEEPEST_COUNT = 40.0
_WRAPPED, _NEGLIGIBLE = 16.0, 14.0
"""What wraps around, and each case that is left out, is this much deeper than the tail."""


class ProgrammePlanner:
    """The lattices of a concrete programme.

    With `room` they also serve one whose sizes and frequencies are so many times larger or smaller.
    """

    def __init__(
        self, programme: Programme, depth: float, is_traced: bool = False, room: float = 1.0
    ) -> None:
        self.programme = programme
        self.groups = programme.groups(is_traced)
        self.room = room
        law = programme.severity._law()
        self.values = TracedCount.values_in(programme.frequency, _DEEPEST_COUNT, room)
        self.count = TracedCount.of(programme.frequency, self.values)
        quantiles = np.asarray(law.finite_value(np.logaddexp(0.0, _LOGITS)))
        self.quantiles = np.append(quantiles, abs(quantiles[-1]) * _ROOM_FOR_CLAIMS)
        low = 1.1 * min(law.start, 0.0) - 4 * law.tie_tolerance - 1e-200
        edges = np.append(self.quantiles, programme.kinks())
        ((claims, masses),) = as_points(law, [(low, self.quantiles[-1], edges)])
        self._claims = claims.ravel()
        self._masses = np.maximum(masses.ravel(), 0.0)
        self._masses /= self._masses.sum()

        self.bands = Bands(programme, self.groups)
        seen = programme.seen(self._claims)
        self._seen, self._scale = seen, programme.scale
        by_treaties = np.array(
            [programme.linear(None, pays_all)(seen) for pays_all in (False, True)]
        )
        self._amounts = np.stack([by_treaties, self._scale * self._claims - by_treaties])
        """By axis and claim, if the annual layers pay nothing, and if they pay all."""
        self._limits = sum(layer.ceded.shares @ layer.ceded.limits for layer in programme.layers)
        self.starts = np.array([self._least(own.min(0), depth) for own in self._amounts])
        """By axis, what the amount reaches with all but the probability exp(-depth)."""

        bounds = np.ravel(self.bands.bounds)[::-1]
        masses = np.exp(-law.cum_hazard(law.above_ties(bounds))) if len(bounds) else []
        self._rates = self.count.mean * masses if len(masses) else np.ones(1)
        self._chances = [
            np.maximum.reduce(
                [
                    self.count.thinned_masses(
                        np.clip(mass * factor, _LEAST_MASS, 1), range(_MOST_CLAIMS)
                    )
                    for factor in {room**-2, 1.0, room**2}
                ]
            )
            for mass in masses
        ]

    def highest(self, axis: int, reach: float, depth: float) -> float:
        """A bound on an amount's quantile at this depth, where no claim adds more than `reach`."""
        without, with_all = np.minimum(self._amounts[axis], reach)
        if self.programme.is_net == (axis == 0):
            return self._bound(without, depth)
        return float(
            np.fmin(self._bound(with_all, depth), self._bound(without, depth) + self._limits)
        )

    def _least(self, amounts: np.ndarray, depth: float) -> float:
        typical = np.abs(amounts[(amounts != 0) & (self._masses > 1e-6)]).max(initial=TINY)
        start = -self._bound(-np.minimum(amounts, typical), depth)
        start = start - (self.room - 1) * abs(start) / 2
        return start if amounts[self._masses > 0].min() < -1e-9 * typical else max(start, 0.0)

    def _bound(self, amounts: np.ndarray, depth: float) -> float:
        """Chernoff's, on what the sum of these passes with the probability exp(-depth)."""
        size = np.abs(amounts[self._masses > 0]).max()
        if not size > 1e-250:
            return 0.0
        tilts = np.geomspace(1e-4, 600 if amounts.max() > 0 else 1e6, 32) / size
        growth = np.expm1(np.minimum(tilts[:, None] * amounts[None], 600)) @ self._masses
        logs = np.real(self.count.log_pgf(np.minimum(-growth, 1 - 1e-12)))
        return float(
            np.where(np.isfinite(logs) & (logs > -1e4), (logs + depth) / tilts, np.inf).min()
        )

    def lattice(self, widths: Any, depth: float, cells: int) -> ProgrammeLattice:
        """With an axis for each of the widths, for a tail of about exp(-depth) at its far end."""
        widths, of_totals = np.asarray(widths, float), []
        starts = self.starts[: len(widths)]
        reach = self.room * (starts.sum() + widths.sum())
        # Where one large claim explains the tail, the others are as usual.
        alone = self.count.mean * self._masses[self._amounts[: len(widths), 0].sum(0) > reach].sum()
        rarity = (
            -math.log(min(self._rates[0], 1.0) + TINY) if alone > 0.3 * math.exp(-depth) else depth
        )
        # The more claims are in the layers, the more cases lie at the edge of the likely ones.
        negligible = math.exp(-min(rarity, depth) - _NEGLIGIBLE) / (1 + self._rates[-1])
        for (layer, *_), band in zip(self.bands.layers, self.bands.exact, strict=True):
            most = reach / band.gross_slope if band else np.inf
            if band and len(widths) == 1:
                # Beyond that, the side is either off the lattice or has stopped rising.
                flat = band.function.inverse((1 - 1e-9) * band.function(np.inf))
                most = min(band.function.inverse(reach), self.room**2 * max(flat, layer.limit))
            most = max(most, TINY)
            cap, taken = min(most, layer.limit), layer.taken(self._seen)
            taken = np.where(taken < layer.limit, np.minimum(taken, cap), 0.0)
            span = self.room * max(self._bound(taken, -math.log(negligible)), cap)
            # A total beyond the most that matters need only be known to be there.
            is_cut = 2.2 * most < span and depth < _WRAPPED
            own = (2.2 * most / cap, -_WRAPPED) if is_cut else (span / cap, 0.0)
            of_totals.append((min(most, 2 * self.room * layer.limit), *own))
        # Two claims that are each as wide as the lattice are about twice as deep as one.
        tilts = ((depth - _WRAPPED) / 2 + 0.013) * widths / widths.max()
        arrays = (
            starts,
            widths,
            tilts,
            Resolution(self.quantiles, *np.reshape(of_totals, (-1, 3)).T),
        )
        static = (cells,) * len(widths), self.groups, self._numbers(negligible), self.values
        return ProgrammeLattice(*arrays, np.array(negligible), *static)

    def resolving(self, lattice: ProgrammeLattice, most: int) -> ProgrammeLattice:
        """With as many nodes for the layers' totals as leave no gaps between their amounts."""
        _, caps, spans, _ = lattice.resolution
        bands = zip(self.bands.exact, self.bands.layers, caps, spans, strict=True)
        ranges = [
            band.function.steepest()[0] * min(cap, x[0].limit) * span
            for band, x, cap, span in bands
            if band
        ]
        share = max(ranges, default=lattice.widths[0]) / lattice.widths[0]
        refinement = 0.25 if share < 1 / 16 else 2 ** math.ceil(math.log2(max(share, 1)))
        return dataclasses.replace(lattice, refinement=min(refinement, most))

    def _numbers(self, negligible: float) -> tuple[range, ...]:
        found = [np.flatnonzero(chances > negligible) for chances in self._chances]
        numbers = tuple(
            range(own[0], own[-1] + 1) if len(own) else range(_MOST_CLAIMS) for own in found
        )
        pairs = np.multiply([1, *map(len, numbers)], [*map(len, numbers), 1])
        if pairs.max() > _MOST_PAIRS or any(own.stop == _MOST_CLAIMS for own in numbers):
            raise ValueError(
                "Too many claims reach a layer that has annual terms: a mean of a few hundred a "
                "period is the most. If so many are sure to exhaust it, take off its aggregate "
                "limit as a constant. If they never do, leave those terms out."
            )
        return numbers
