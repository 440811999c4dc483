"""The coupling of a programme's side to its gross total, from their joint law on lattices.

Each lattice serves one range of the gross total, and fades into the next.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import lax

from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.convolution.planned.sums import Accuracy, SumLayout
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.affine import affine_law
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.coupling import BINS, DEPTH, Coupling, edges_between, middles
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.dispatch import sums_by
from jaxtail.numerics.tracing import Numeric, is_concrete, stop_gradient, xp
from jaxtail.reinsurance.bands import Bands
from jaxtail.reinsurance.discrete import ListedPeriods
from jaxtail.reinsurance.grid import MARGIN, cubic_weights
from jaxtail.reinsurance.lattice import ProgrammeLattice, ProgrammePlanner
from jaxtail.reinsurance.programme import Programme
from jaxtail.reinsurance.total import stacked

WHOLE = Accuracy(DEPTH + 3, 1e-4)
_ALLOWED, _USUAL_DEPTH = 7e-4, 8
"""The cells are doubled once if the error is larger than that, down to this depth."""
_CELLS, _NARROW, _START_DEPTH = 64, 16, 16.0
_SPLIT = 3
"""Each node is interpolated to so many, since a cell holds several bins of ranks."""
_FADE = 0.65
"""A lattice starts to give way to the next at this share of its reach."""


class CouplingLayout(SumLayout):
    """Its inputs are the side as a marginal, and the programme."""

    origin: Numeric
    """What the gross total is all but sure to reach."""
    reaches: Numeric
    """Rising, measured from there."""
    lattices: list[ProgrammeLattice] | ProgrammeLattice
    """Stacked if they are to be traced."""
    halvings: int
    """Each leaves half the bins, and three quarters of the cells."""

    @staticmethod
    def of(
        programme: Programme, gross: Law, side: Law, accuracy: Accuracy, is_traced: bool
    ) -> "CouplingLayout":
        planner = ProgrammePlanner(programme, _START_DEPTH, is_traced, accuracy.room)
        gross = affine_law(gross, programme.scale, 0.0)
        starts = planner.starts
        origin, depth = starts.sum(), min(accuracy.depth, DEPTH + 3)
        reaches = _reaches(gross, origin, depth, accuracy.room, 4 if is_traced else 1)
        lattices = []
        depths = np.minimum(gross.cum_hazard(origin + reaches / accuracy.room), depth)
        # Beside a heavy atom, a negative mass would be a large share of the ranks.
        linear_axes = (0, 1) if _has_heavy_atom(gross) else (0,) if _has_heavy_atom(side) else ()
        cells = [_CELLS * (_SPLIT if axis in linear_axes else 1) for axis in (0, 1)]
        # The sum of very many small claims is narrow beside its range.
        axis = int(not programme.is_net)
        doublings = math.log(1 + planner.count.mean / 60, 4)
        cells[axis] = max(cells[axis], _CELLS << min(int(doublings), 4))
        for reach, own in zip(reaches, depths, strict=True):
            ends = np.array([planner.highest(axis, reach, own + 8) for axis in (0, 1)])
            widths = 1.15 * np.clip(accuracy.room * (ends - starts), 1e-9 * reach, reach)
            shape = tuple(cells)
            # Far out, what is ceded is small beside what is kept.
            if programme.is_net and not is_traced and widths[1] < reach / _NARROW:
                widths[1], shape = 2 * widths[1], (cells[0], _NARROW)
            lattice = planner.lattice(widths, own, _CELLS)
            lattices.append(dataclasses.replace(lattice, cells=shape, linear_axes=linear_axes))
        lattices = stacked(lattices) if is_traced else lattices
        return CouplingLayout(np.array(origin), reaches, lattices, accuracy.halvings)

    def terms(self, inputs: tuple[AbstractMarginal, Programme]) -> list[AbstractMarginal]:
        return [inputs[0]]

    def law(self, inputs: tuple[AbstractMarginal, Programme]) -> Law:
        return inputs[0]._law()

    @property
    def is_coupled(self) -> bool:
        return True

    def coupling(self, inputs: tuple[Any, Programme]) -> Coupling:
        return self.couplings(inputs[1], [self.halvings])[0]

    def couplings(self, programme: Programme, halvings: Sequence[int]) -> list[Coupling]:
        """At several resolutions, which share their claims."""
        first = self.lattices[0] if isinstance(self.lattices, list) else self.lattices
        count = TracedCount.of(programme.frequency, first.values)
        bands = Bands(programme, first.groups)
        atom = programme.heaviest_amount()

        def on_scale(scale: tuple[ProgrammeLattice, Any, Any]) -> list[_JointLaw]:
            lattice, *reaches = scale
            own = lattice.bands(bands)
            steps = lattice.steps(count, own)
            coarser = [
                lattice.with_cells(*(n * 3**k // 4**k for n in lattice.cells)) for k in halvings
            ]
            # Wider cells that move cost some accuracy, which only a heavy atom's derivative repays.
            if lattice.linear_axes and not isinstance(self.lattices, list):
                coarser = [x.with_node_at(atom) for x in coarser]
            return [
                _JointLaw.of(x, x.spectrum(count, own, steps), self.origin, *reaches)
                for x in coarser
            ]

        scales = self.lattices, xp.append(-np.inf, self.reaches[:-1]), self.reaches
        if isinstance(self.lattices, list):
            by_scale = map(on_scale, zip(self.lattices, *scales[1:], strict=True))
            found = jax.tree.map(lambda *x: np.concatenate(x), *by_scale)
        else:
            by_scale = lax.map(jax.checkpoint(on_scale), scales)  # pyright: ignore[reportPrivateImportUsage]
            found = jax.tree.map(xp.ravel, by_scale)
        return [law.coupling(BINS >> k) for law, k in zip(found, halvings, strict=True)]


def coupling_of(programme: Programme, gross: Law, side: Law) -> tuple[Coupling, np.ndarray]:
    """On the host, with its errors by depth."""
    layout = CouplingLayout.of(programme, gross, side, WHOLE, is_traced=False)
    lattices = cast(list[ProgrammeLattice], layout.lattices)
    listed = ListedPeriods.of(programme, TracedCount.of(programme.frequency, lattices[0].values))
    if listed and listed.is_complete:
        fine, coarse = (_of_listed(listed, bins) for bins in (BINS, BINS // 2))
    else:
        fine, coarse = layout.couplings(programme, [0, 1])
        if fine.errors_beside(coarse, side)[:_USUAL_DEPTH].max() > _ALLOWED:
            finer = [x.with_cells(*(2 * cells for cells in x.cells)) for x in lattices]
            fine, coarse = dataclasses.replace(layout, lattices=finer).couplings(programme, [0, 1])
    return fine, fine.errors_beside(coarse, side)


def _of_listed(listed: ListedPeriods, bins: int) -> Coupling:
    own, gross, masses = listed[:3]
    knots = middles(own, masses, bins), middles(gross, masses, bins)
    return Coupling.of(own, gross, masses, knots, edges_between(Atoms.rising(own, masses), bins))


class _JointLaw(NamedTuple):
    """Weighted pairs of the side and the gross total."""

    own: Any
    gross: Any
    masses: Any
    of_own: Atoms
    of_gross: Atoms
    """Roughly the law of each alone, for the knots."""

    @staticmethod
    def of(
        lattice: ProgrammeLattice, spectrum: Any, origin: Any, below: Any, reach: Any
    ) -> "_JointLaw":
        """The part whose gross total is in this lattice's range, from `below` to `reach`."""
        masses = lattice.grid.inverse(1 + spectrum, tuple(x + MARGIN for x in lattice.cells))
        (own, by_own), (rest, by_rest) = (_split(lattice, axis) for axis in (0, 1))
        gross = own[:, None] + rest[None]
        shifted, count = gross - origin, len(own)
        weights = _within(shifted, reach) - xp.where(below > 0, _within(shifted, below), 0.0)
        masses = by_own @ masses @ by_rest.T * weights
        node = xp.clip(xp.round(shifted * (count / reach)), 0, count - 1).astype(int)
        by_node = sums_by(node.ravel(), stop_gradient(masses).ravel(), count)
        of_gross = Atoms(origin + reach * (np.arange(count) / count), by_node)
        is_used = masses != 0 if is_concrete(masses) else ...
        # All the lattices grow alike, which changes no rank.
        own = stop_gradient(own)
        pairs = xp.broadcast_to(own[:, None], masses.shape), gross, masses
        own_of_pairs, gross, weights = (x[is_used].ravel() for x in pairs)
        return _JointLaw(own_of_pairs, gross, weights, Atoms(own, masses.sum(1)), of_gross)

    def coupling(self, bins: int) -> Coupling:
        knots = middles(*self.of_own, bins), middles(*self.of_gross, bins)
        return Coupling.of(self.own, self.gross, self.masses, knots)


def _reaches(gross: Law, origin: float, depth: float, room: float, multiple: int) -> np.ndarray:
    """They are closest from the median on, where the layers shape the law."""
    least = float(gross._cum_hazard(np.zeros(()))) if gross.start >= origin else 0.0
    cum_hazards = least + np.geomspace(0.02, max(depth - least, 1.0), 64)
    quantiles = np.maximum(gross.finite_value(cum_hazards) - origin, 1e-200)
    reaches = [1.1 * room * quantiles[-1]]
    while reaches[-1] > 4 * max(quantiles[0], 1e-4 * quantiles[32]) or len(reaches) % multiple:
        own = np.interp(np.log(reaches[-1] / 4), np.log(quantiles), cum_hazards)
        nearer = np.interp(
            np.interp(reaches[-1], quantiles, cum_hazards) - 9, cum_hazards, quantiles
        )
        ratio = 2 if own < 10 and reaches[-1] > quantiles[32] else 4
        reaches.append(
            max(reaches[-1] / ratio, min(nearer, reaches[-1] / 1.2) * (nearer > quantiles[0]))
        )
    return np.array(reaches[::-1])


def _has_heavy_atom(law: Law) -> bool:
    """Apart from 0, and as a share of the tail there."""
    places, masses = law.breakpoints()
    tails = np.exp(-law.cum_hazard(law.start + places)) + masses
    return bool(((masses > 0.02 * tails + 1e-10) & (law.start + places != 0)).any())


def _within(shifted: Any, reach: Any) -> Any:
    """A smooth step from 1 down to 0 at the reach."""
    u = xp.clip((1 - shifted / xp.abs(reach)) / (1 - _FADE), 0.0, 1.0)
    return u * u * u * (10 - u * (15 - 6 * u))


def _split(lattice: ProgrammeLattice, axis: int) -> tuple[Any, Any]:
    """Finer nodes, and the matrix that takes masses there. The atom at 0 stays whole."""
    count, first = lattice.cells[axis] + MARGIN, lattice.firsts[axis]
    split = min(math.ceil(_SPLIT * _CELLS / lattice.cells[axis]), _SPLIT)
    if axis in lattice.linear_axes or lattice.cells[axis] <= 2 * _NARROW:
        split = 1
    places = np.arange(split * count)
    node = places // split
    matrix = np.zeros((len(places), count + 3))
    for offset, weights in enumerate(cubic_weights(places % split / split)):
        matrix[places, node + offset] = weights / split
    is_zero = np.arange(float(count)) - MARGIN + first == 0
    stays = places[:, None] == split * np.arange(count)[None]
    amounts = (first + places / split - MARGIN) * lattice.grid.steps[axis]
    return amounts, xp.where(is_zero[None], stays * 1.0, matrix[:, 1:-2])
