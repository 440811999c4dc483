"""Chernoff's bounds on a compound sum, from its moment generating function."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.totals.compound.claims import Intervals, Side
from jaxtail.totals.compound.counts import Count

_NEGLIGIBLE = 1e-20


class Moments(NamedTuple):
    """The claims' tails as weights at points, which keeps the first two moments exact."""

    points: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(sides: Iterable[Intervals]) -> "Moments":
        parts = []
        for sign, edges, means, moments in sides:
            mean, moment, widths = means.sum(0), moments.sum(0), np.diff(edges)
            points = edges[:-1] + widths * moment / np.where(mean > 0, mean, 1.0)
            parts.append(sign * np.stack([points, mean * widths])[:, mean > 0])
        return Moments(*np.hstack(parts))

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


def _moments(sides: Sequence[Side], cap: float) -> Moments:
    parts = []
    for side in sides:
        end = min(cap, side.edges[-1]) if side.sign > 0 else side.edges[-1]
        edges = np.union1d(np.linspace(0, end, 129), side.edges[side.edges < end][::4])
        parts.append(side.over(edges))
    return Moments.of(parts)
