"""A compound tail on a lattice, by a Fourier transform with an exponential tilt.

The transform loses what lies 1e-16 below its largest term, and wraps around what lies beyond its
length. A tilt up lifts the far tail out of the first error, and one down damps the second.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.lattice.convolution.cells import on_lattice
from jaxtail.numerics.either import EPSILON
from jaxtail.totals.compound.claims import Side
from jaxtail.totals.compound.counts import Count

_TILTS = np.concatenate([np.arange(-19.0, 80.0, 2.0), np.geomspace(81, 600, 24)])
"""Over the width of the lattice."""

_NEGLIGIBLE = 1e-20


class Term(NamedTuple):
    """A part of the sum's law: claims that are all atoms, and perhaps one that is not."""

    weight: float
    atoms: Count
    has_other: bool = False


class Moments(NamedTuple):
    """The claims' tails as weights at points, which keeps the first two moments exact."""

    points: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(sides: Sequence[Side], cap: float, count: int, is_graded: bool = False) -> "Moments":
        """For claims that are capped, in this many even intervals and perhaps more toward 0."""
        parts = []
        for side in sides:
            end = min(cap, side.edges[-1]) if side.sign > 0 else side.edges[-1]
            edges = np.linspace(0, end, count + 1)
            edges = np.union1d(edges, side.edges[side.edges < end][::2]) if is_graded else edges
            mean, moment = side.integrals(edges).sum(0)
            points = edges[:-1] + np.diff(edges) * moment / np.where(mean > 0, mean, 1.0)
            parts.append(side.sign * np.stack([points, mean * np.diff(edges)])[:, mean > 0])
        return Moments(*np.hstack(parts))

    def log_mgf(self, count: Count, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the sum, and the size of the terms in that of a claim."""
        growth = np.exp(tilts[:, None] * self.points)
        logs = count.log_pgf(np.minimum(-tilts * (growth @ self.weights), 1.0))
        return np.where(np.isfinite(logs), logs, np.inf), growth @ np.abs(self.weights)


def highest(count: Count, sides: Sequence[Side], cap: float, probability: float) -> float:
    """Chernoff's bound on what a sum of capped claims passes with this probability."""
    tilts = np.geomspace(1e-9, 600, 150) / max(cap, sides[-1].edges[-1] * (sides[-1].sign < 0))
    logs = Moments.of(sides, cap, 128, is_graded=True).log_mgf(count, tilts)[0]
    return float(((logs - math.log(probability)) / tilts).min())


def lowest(count: Count, sides: Sequence[Side], size: float) -> float:
    """A point that the sum is all but sure to reach. `size` is its order of magnitude."""
    is_signed = sides[-1].sign < 0
    if not is_signed and count.log_pgf(1.0) > math.log(_NEGLIGIBLE):
        return 0.0
    tilts = -np.geomspace(1e-3, 1e6, 110) / size
    moments = Moments.of(sides, np.inf, 64, is_graded=True)
    # The lattice caps a claim at its width, which must do whatever the other claims are.
    logs = np.maximum(*(moments.log_mgf(each, tilts)[0] for each in (count, count.others())))
    start = float(((logs - math.log(_NEGLIGIBLE)) / tilts).max())
    return start if is_signed else max(start, 0.0)


class Transform:
    """For the sum's tail from `start` over some width. Its length is `padding` times that."""

    def __init__(
        self, count: Count, sides: Sequence[Side], start: float, width: float, padding: int
    ) -> None:
        self.count, self.sides, self.start, self.width = count, sides, start, width
        self.padding, self._tilts = padding, _TILTS / width
        logs, terms = Moments.of(sides, width, 128).log_mgf(count, self._tilts)
        logs = logs - self._tilts * start
        sizes = np.abs(np.expm1(logs) / self._tilts) + np.exp(logs) * count.mean * terms
        self._sizes = np.where(logs < 600, sizes, np.inf)
        """By tilt, a bound on the integral of the tilted tail."""

    def tilt_for(self, distance: float, allowed: float) -> int:
        """The least that serves this distance from the start, and so the longest range below."""
        errors = self._errors(np.array([distance]), 1024, slice(None))[:, 0]
        return int(np.argmax(errors <= max(allowed, 3 * np.nanmin(errors))))

    def noise(self, tilt: int, cells: int) -> np.ndarray:
        """A bound on the error that the transform leaves in each of `tails`."""
        distances = np.linspace(0, self.width, 17)
        logs = np.log(self._errors(distances, cells, [tilt])[0] + 1e-300)
        return np.exp(np.interp(np.arange(cells) * (self.width / cells), distances, logs))

    def tails(self, tilt: int, cells: int, less: Sequence[Term] = ()) -> tuple[int, np.ndarray]:
        """The first cell's number from 0, and P(S > k) from there for the law `less` some terms."""
        step, length = self.width / cells, self.padding * cells
        first, rate = math.trunc(self.start / step), self._tilts[tilt] * step
        log_z = rate - 2j * np.pi / length * np.arange(length // 2 + 1)
        # One less the transform of each part of the claims, which keeps the digits of small ones.
        by_atoms, by_others = sum(_shortfalls(side, step, cells, log_z) for side in self.sides)
        spectrum = np.expm1(self.count.log_pgf(by_atoms + by_others) - first * log_z)
        share = sum(side.atoms.total for side in self.sides)
        for weight, atoms, has_other in less:
            logs = atoms.log_pgf(by_atoms / (share or 1.0)) - first * log_z
            if has_other:
                logs = logs + Count.exactly(1).log_pgf(by_others / (1 - share))
            spectrum -= weight * np.expm1(logs)
        tilted = np.fft.irfft(spectrum / np.expm1(log_z), length)[:cells]
        return first, tilted * np.exp(-rate * np.arange(cells))

    def _errors(self, distances: np.ndarray, cells: int, chosen: slice | list[int]) -> np.ndarray:
        """By tilt and distance from the start: those of rounding and of wrapping around."""
        tilts, sizes, period = self._tilts[:, None], self._sizes[:, None], self.padding * self.width
        exponents = tilts * (distances + period)
        log_spans = np.maximum(exponents, 0) + np.log(-np.expm1(-np.abs(exponents)) / np.abs(tilts))
        log_beyond = (np.log(sizes) - log_spans).min(0)
        rounding = 2 * EPSILON * math.sqrt(cells) / self.width * sizes[chosen]
        tilts = tilts[chosen]
        return rounding * np.exp(-tilts * distances) + np.exp(log_beyond + tilts * period)


def _shortfalls(side: Side, step: float, cells: int, log_z: np.ndarray) -> np.ndarray:
    """By part of the claims on one side, its weight less its transform."""
    count = math.ceil(side.edges[-1] / step) + 2
    count = min(count, cells) if side.sign > 0 else count
    mean, moment = side.integrals(step * np.arange(count + 1.0)).swapaxes(0, 1)
    tails = on_lattice(mean[None], (mean - 2 * moment)[None], is_sharp=True)[0]
    numbers, length = side.sign * np.arange(count), 2 * (len(log_z) - 1)
    factor, results = -np.expm1(side.sign * log_z), np.zeros((2, len(log_z)), complex)
    for result, own in zip(results, tails * np.exp(log_z[0].real * numbers), strict=True):
        if own.any():
            result[:] = factor * np.fft.rfft(np.bincount(numbers % length, own, length))
    return results
