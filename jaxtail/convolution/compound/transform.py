"""A compound tail on a lattice, by a Fourier transform with an exponential tilt.

The transform loses what lies 1e-16 below its largest term, and wraps around what lies beyond its
length. A tilt up lifts the far tail out of the first error, and one down damps the second.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.cells import discretise
from jaxtail.convolution.compound.claims import Intervals, Side
from jaxtail.convolution.compound.counts import Count, exactly
from jaxtail.numerics.float64 import EPSILON, TINY

_TILTS = np.concatenate([np.arange(-19.0, 80.0, 2.0), np.geomspace(81, 600, 24)])
"""Over the width of the lattice."""

_ROUGH_CELLS = 256
"""For the bounds. Across one of these the largest tilt must not grow by much."""


class Term(NamedTuple):
    """A part of the sum's law: claims that are all atoms, and perhaps one that is not."""

    weight: float
    atoms: Count
    has_other: bool = False


class Transform:
    """For the sum's tail from `start` over some width. Its length is `padding` times that."""

    def __init__(
        self,
        count: Count,
        sides: Sequence[Side],
        start: float,
        width: float,
        cells: int,
        padding: int,
    ) -> None:
        """`cells` is that of the finest lattice that is sure to be needed, a power of two."""
        self.count, self.sides, self.start, self.width = count, sides, start, width
        self.padding, self._tilts = padding, _TILTS / width
        self._cells, self._finest = cells, [_on_cells(side, width, cells) for side in sides]
        rough = self._claims(_ROUGH_CELLS)
        logs, terms = ClaimMoments.of(rough).log_mgf(count, self._tilts)
        logs = logs - self._tilts * start
        sizes = np.abs(np.expm1(logs) / self._tilts) + np.exp(logs) * count.mean * terms
        self._sizes = np.where(logs < 600, sizes, np.inf)
        """By tilt, a bound on the integral of the tilted tail."""

    def tilt_for(self, distance: float, allowed: float) -> int:
        """The least that serves this distance from the start, and so the longest range below."""
        errors = self._errors(np.array([distance]), self._cells, slice(None))[:, 0]
        return int(np.argmax(errors <= max(allowed, 3 * np.nanmin(errors))))

    @staticmethod
    def over_width(tilt: int) -> float:
        """The exponent of this tilt across the lattice."""
        return float(_TILTS[tilt])

    def tails(self, tilt: int, cells: int, less: Sequence[Term] = ()) -> tuple[int, np.ndarray]:
        """The first cell's number from 0, and P(S > k) from there for the law `less` some terms."""
        step, length = self.width / cells, self.padding * cells
        first, rate = math.trunc(self.start / step), self._tilts[tilt] * step
        log_z = rate - 2j * np.pi / length * np.arange(length // 2 + 1)
        by_atoms, by_others = np.sum([_complements(side, log_z) for side in self._claims(cells)], 0)
        spectrum = np.expm1(self.count.log_pgf(by_atoms + by_others) - first * log_z)
        share = sum(side.atoms.total for side in self.sides)
        for weight, atoms, has_other in less:
            logs = atoms.log_pgf(by_atoms / (share or 1.0)) - first * log_z
            if has_other:
                logs = logs + exactly(1).log_pgf(by_others / (1 - share))
            spectrum -= weight * np.expm1(logs)
        tilted = np.fft.irfft(spectrum / np.expm1(log_z), length)[:cells]
        return first, tilted * np.exp(-rate * np.arange(cells))

    def noise(self, tilt: int, cells: int) -> np.ndarray:
        """A bound on the error that the transform leaves in each of `tails`."""
        distances = np.linspace(0, self.width, 17)
        logs = np.log(self._errors(distances, cells, [tilt])[0] + TINY)
        return np.exp(np.interp(np.arange(cells) * (self.width / cells), distances, logs))

    def _claims(self, cells: int) -> list[Intervals]:
        if cells > self._cells:
            return [_on_cells(side, self.width, cells) for side in self.sides]
        return [side.merged(self._cells // cells) for side in self._finest]

    def _errors(self, distances: np.ndarray, cells: int, chosen: slice | list[int]) -> np.ndarray:
        """By tilt and distance from the start: those of rounding and of wrapping around."""
        tilts, sizes, period = self._tilts[:, None], self._sizes[:, None], self.padding * self.width
        exponents = tilts * (distances + period)
        log_spans = np.maximum(exponents, 0) + np.log(-np.expm1(-np.abs(exponents)) / np.abs(tilts))
        log_beyond = (np.log(sizes) - log_spans).min(0)
        rounding = 2 * EPSILON * math.sqrt(cells) / self.width * sizes[chosen]
        tilts = tilts[chosen]
        return rounding * np.exp(-tilts * distances) + np.exp(log_beyond + tilts * period)


def _on_cells(side: Side, width: float, cells: int) -> Intervals:
    """A positive claim that is wider than the lattice carries the sum past it, so is capped."""
    count = math.ceil(side.edges[-1] / width * cells) + 16
    count = min(count, cells) if side.sign > 0 else count
    return side.over(width / cells * np.arange(count + 1.0))


def _complements(claims: Intervals, log_z: np.ndarray) -> np.ndarray:
    """By part, its weight less its transform, which keeps the digits of a small difference."""
    sign, _, means, moments = claims
    tails = discretise(means[None].copy(), (means - 2 * moments)[None], is_corrected=True)[0]
    numbers, length = sign * np.arange(tails.shape[1]), 2 * (len(log_z) - 1)
    factor, results = -np.expm1(sign * log_z), np.zeros((2, len(log_z)), complex)
    for result, own in zip(results, tails * np.exp(log_z[0].real * numbers), strict=True):
        if own.any():
            result[:] = factor * np.fft.rfft(np.bincount(numbers % length, own, length))
    return results


# Chernoff's bounds on a compound sum, from its moment generating function.

_NEGLIGIBLE = 1e-20


class ClaimMoments(NamedTuple):
    """The claims' tails as weights at points, which keeps the first two moments exact."""

    points: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(sides: Iterable[Intervals]) -> "ClaimMoments":
        parts = []
        for sign, edges, means, moments in sides:
            mean, moment, widths = means.sum(0), moments.sum(0), np.diff(edges)
            points = edges[:-1] + widths * moment / np.where(mean > 0, mean, 1.0)
            parts.append(sign * np.stack([points, mean * widths])[:, mean > 0])
        return ClaimMoments(*np.hstack(parts))

    def log_mgf(self, count: Count, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the sum, and the size of the terms in that of a claim."""
        growth = np.exp(tilts[:, None] * self.points)
        logs = count.log_pgf(np.minimum(-tilts * (growth @ self.weights), 1 - 1e-12))
        return np.where(np.isfinite(logs), logs, np.inf), growth @ np.abs(self.weights)


def highest(count: Count, sides: Sequence[Side], cap: float, probability: float) -> float:
    """What a sum of claims that are capped passes with at most this probability."""
    tilts = np.geomspace(1e-9, 600, 150) / max(cap, sides[-1].edges[-1] * (sides[-1].sign < 0))
    logs = _moments(sides, cap).log_mgf(count, tilts)[0]
    return float(((logs - math.log(probability)) / tilts).min())


def lowest(count: Count, sides: Sequence[Side], size: float) -> float:
    """A point that the sum is all but sure to reach. `size` is its order of magnitude."""
    is_signed = sides[-1].sign < 0
    if not is_signed and count.log_pgf(1.0) > math.log(_NEGLIGIBLE):
        return 0.0
    tilts, moments = -np.geomspace(1e-3, 1e6, 110) / size, _moments(sides, np.inf)
    # A lattice caps a claim at its own width, which must do whatever the other claims are.
    logs = np.maximum(*(moments.log_mgf(each, tilts)[0] for each in (count, count.others())))
    start = float(((logs - math.log(_NEGLIGIBLE)) / tilts).max())
    return start if is_signed else max(start, 0.0)


def _moments(sides: Sequence[Side], cap: float) -> ClaimMoments:
    parts = []
    for side in sides:
        end = min(cap, side.edges[-1]) if side.sign > 0 else side.edges[-1]
        edges = np.union1d(np.linspace(0, end, 129), side.edges[side.edges < end][::4])
        parts.append(side.over(edges))
    return ClaimMoments.of(parts)
