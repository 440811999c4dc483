"""The atoms of a programme's side, which it takes when every band adds a fixed amount.

A claim adds one where its part is flat, as within a layer that is placed in full. So does a layer's
total where its function is flat. The bands here hold those cases alone, so they give both the list
of the atoms and the smoothed copy that a lattice has of them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.marginals.laws.atoms import NO_ATOMS, Atoms
from jaxtail.reinsurance.bands import Bands, LayerBand, LinearBand, SimulatedBand, Transforms
from jaxtail.reinsurance.grid import MARGIN, PeriodicGrid, powers
from jaxtail.reinsurance.lattice import ProgrammeLattice

_MULTIPLES, _NODES = 128, 2**11


class FlatClaims(NamedTuple):
    """The claims of a linear band that add nothing, and those that add its likeliest amount."""

    mass: float
    amount: float
    chances: np.ndarray

    @staticmethod
    def of(band: LinearBand, own: Atoms, count: float) -> "FlatClaims":
        """`own` are the severity's atoms, and `count` is the mean number of all claims."""
        amounts, masses = band.amounts[0], band.masses.sum(1)
        is_flat = (np.ptp(amounts, axis=1) == 0) | (np.abs(amounts).max(1) < 1e-190)
        own = own.where(~np.isin(own.places, amounts[is_flat, 0]) & (np.abs(own.places) > 1e-190))
        values, which = np.unique(np.append(amounts[is_flat, 0], own.places), return_inverse=True)
        chances = np.bincount(
            which, np.append(masses[is_flat], own.masses / band.mass), len(values)
        )
        is_zero = np.abs(values) < 1e-190
        others = np.append(chances * ~is_zero, 0.0)
        # A sum of very many has no atoms to speak of.
        others[count * band.mass * others > _MULTIPLES / 8] = 0.0
        amount = np.append(values, 0.0)[others.argmax()]
        return FlatClaims(band.mass, amount, np.maximum([chances[is_zero].sum(), others.max()], 0))

    def of_one(self, grid: PeriodicGrid) -> Any:
        amounts = np.array([[[0.0, self.amount]]])
        return grid.transform(amounts, self.chances[None])[0] + (self.chances.sum() - 1)

    def transforms(self, grid: PeriodicGrid, above: range, numbers: range) -> Transforms:
        by_number = powers(self.of_one(grid), numbers)
        return lambda _, places, __: by_number[places]

    def atoms(self, above: np.ndarray, numbers: np.ndarray) -> Atoms:
        """For each pair of numbers of claims, above the band and in it."""
        from scipy.special import binom

        count = np.arange(numbers.max() + 1.0)[None] if self.chances.all() else None
        count = numbers[:, None] * (self.chances[1] > 0) if count is None else count
        rest = np.maximum(numbers[:, None] - count, 0)
        masses = binom(numbers[:, None], count) * self.chances[0] ** rest * self.chances[1] ** count
        return Atoms(np.broadcast_to(self.amount * count, masses.shape), masses)


class FlatTotals(NamedTuple):
    """The totals of a layer's band that are on a flat piece of its function, or have no claim."""

    mass: float
    band: LayerBand | SimulatedBand
    step: float
    cdfs: np.ndarray
    """By number of claims, at the upper ends of the nodes' cells."""

    @staticmethod
    def of(band: LayerBand | SimulatedBand, most: int) -> "FlatTotals":
        if isinstance(band, SimulatedBand):
            return FlatTotals(band.mass, band, 0.0, np.zeros(0))
        step, masses = band.totals(range(most), _NODES)
        return FlatTotals(band.mass, band, step, masses.cumsum(1))

    def transforms(self, grid: PeriodicGrid, above: range, numbers: range) -> Transforms:
        def of(rows: np.ndarray, places: np.ndarray, weights: Any) -> Any:
            amounts, masses = self.atoms(rows + above.start, places + numbers.start)
            lacking = 1 - masses.sum(1, keepdims=True)
            lacking = lacking if weights is None else weights[None] @ lacking
            return grid.transform(amounts[None], masses, weights) - lacking

        return of

    def atoms(self, above: np.ndarray, numbers: np.ndarray) -> Atoms:
        band, above, counts = self.band, 1.0 * above[:, None], numbers[:, None]
        if isinstance(band, SimulatedBand):
            filled = sum(function(above * full) for function, _, full in band.layers)
            return Atoms(above * band.full[0] + filled, 1.0 * (counts == 0))
        knots, values, slopes = band.function
        ends = np.append(knots, np.inf)[None] - above * band.full
        place = np.clip(ends / self.step + MARGIN - 0.5, 0, _NODES - 2)
        low, high = (self.cdfs[counts, place.astype(int) + k] for k in (0, 1))
        cdfs = np.where(
            ends >= counts * band.cap * (1 - 1e-12), 1.0, low + place % 1 * (high - low)
        )
        is_flat = slopes[1:] == 0
        masses = np.diff(np.where(ends < 1e-12 * band.cap, 0.0, cdfs))[:, is_flat]
        amounts = np.hstack(
            [counts * band.start[0] + values[is_flat], band.function(above * band.full)]
        )
        return Atoms(amounts, np.hstack([np.maximum(masses, 0.0) * (counts > 0), counts == 0]))


def flat_bands(lattice: ProgrammeLattice, count: TracedCount, bands: Bands) -> list[Any]:
    return [
        FlatClaims.of(band, bands.atoms_of(k // 2), count.mean)
        if isinstance(band, LinearBand)
        else FlatTotals.of(band, lattice.numbers[-1].stop + 1)
        for k, band in enumerate(lattice.bands(bands))
    ]


def atoms_of(lattice: ProgrammeLattice, count: TracedCount, bands: Sequence[Any]) -> Atoms:
    """From `flat_bands`."""
    steps, lowest = lattice.steps(count, bands), bands[0]
    unit = np.exp(-2j * np.pi * np.arange(_MULTIPLES // 2 + 1) / _MULTIPLES)
    complement = 1 - lowest.chances[0] - lowest.chances[1] * unit
    mass = sum(x.mass for x in bands[1:])
    logs = count.beside(np.array(steps[-1].totals, float), mass).log_pgf(complement[None])
    of_lowest = np.fft.irfft(np.exp(logs))[:, : _MULTIPLES if lowest.chances[1] else 1]
    of_lowest = np.where(of_lowest > 1e-15 * of_lowest.max(1, keepdims=True), of_lowest, 0.0)
    of_lowest = of_lowest * steps[-1].of_totals[:, None]
    if not of_lowest.sum() > lattice.negligible:
        return NO_ATOMS

    found = _Cases(np.zeros(1, int), np.zeros(1), np.ones(1))
    for step, band in zip(steps, bands[:0:-1], strict=True):
        rows, places, columns = step.pairs()
        amounts, masses = band.atoms(rows + step.above.start, places + step.numbers.start)
        masses = masses * step.chances[rows, columns, None]
        found = found.plus(rows, columns, amounts, masses, step.of_totals, lattice.negligible)
    rows = np.arange(len(of_lowest))
    multiples = np.broadcast_to(lowest.amount * np.arange(of_lowest.shape[1]), of_lowest.shape)
    return Atoms(
        *found.plus(rows, 0 * rows, multiples, of_lowest, np.ones(1), lattice.negligible)[1:]
    )


class _Cases(NamedTuple):
    """Atoms given the number of claims so far, in the order of that and then of their amounts."""

    numbers: np.ndarray
    amounts: np.ndarray
    masses: np.ndarray

    def plus(
        self,
        before: np.ndarray,
        after: np.ndarray,
        amounts: np.ndarray,
        masses: np.ndarray,
        weights: np.ndarray,
        negligible: float,
    ) -> "_Cases":
        """With a band's atoms. Each row leads from one number to another, which has a weight."""
        row, column = np.nonzero(masses * weights[after, None] > negligible)
        first, last = (
            np.searchsorted(self.numbers, before[row], side) for side in ("left", "right")
        )
        new = np.repeat(np.arange(len(row)), last - first)
        old = np.arange(len(new)) + (last - np.cumsum(last - first))[new]
        row, column = row[new], column[new]
        sums = (
            after[row],
            self.amounts[old] + amounts[row, column],
            self.masses[old] * masses[row, column],
        )
        order = np.lexsort(sums[1::-1])
        order = order[(sums[2] * weights[sums[0]] > negligible)[order]]
        numbers, amounts, masses = (part[order] for part in sums)
        is_new = (np.diff(numbers, prepend=-1) > 0) | (
            np.diff(amounts, prepend=-np.inf) > 1e-13 * amounts
        )
        return _Cases(numbers[is_new], amounts[is_new], np.bincount(np.cumsum(is_new) - 1, masses))
