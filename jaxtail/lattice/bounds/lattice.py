"""Which orthant probabilities add up to the bounds, and with what weights.

Cut each risk's excess into N = n^m steps of the budget, and let J be the sum of the whole steps.
Then P(J >= N) <= P(S > s) <= P(J >= N - n + 1). Summing by parts, P(J >= K) is an anchor plus
one term for each cell of each sheet. For a cell a with p coordinates, all positive, that is

    ± Σ_j (-1)^j C(p, j) H(a, max(floor, K - Σa + j)),

where H(a, k) is the probability that the sheet's column risk passes step k while the others are
on the side of a that the generator describes: above it for Y, below it for X.

For Y each H is itself a tail probability, so one column serves and the floor is 0. For X it is
small only if k is large. But J >= K needs some risk to pass N/n, so the event is split by which
risk is the first to do so: that one is the column, and N/n is the floor.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Sheet(NamedTuple):
    """The cells a >= 1 over `axes`, with Σ(a - 1) below the lattice's extent."""

    column: int
    axes: tuple[int, ...]
    capped: range
    """The risks that stay below the floor, so that their coordinates stop there."""


class Lattice(NamedTuple):
    n: int
    m: int
    survival: bool

    @property
    def steps(self) -> int:
        return self.n**self.m

    @property
    def floor(self) -> int:
        return 0 if self.survival else self.steps // self.n

    @property
    def extent(self) -> int:
        return self.steps - self.floor

    def sheets(self) -> Iterator[Sheet]:
        risks = range(self.n)
        if self.survival:
            for count in risks[1:]:
                for axes in itertools.combinations(risks[:-1], count):
                    yield Sheet(risks[-1], axes, range(0))
        else:
            for column in risks:
                yield Sheet(column, (*risks[:column], *risks[column + 1 :]), range(column))

    def points(self, dimension: int) -> int:
        """The number of cells in a sheet of this dimension."""
        return math.comb(self.extent + dimension - 1, dimension)

    def cells(self) -> float:
        """The number of cells in all the sheets; infinite where it would be slow to count."""
        if (self.n - 1) * self.m * math.log10(self.n) > 300:
            return math.inf
        if self.survival:
            return sum(math.comb(self.n - 1, p) * self.points(p) for p in range(1, self.n))
        return self.n * self.points(self.n - 1)

    def indices(self, sheet: Sheet, offsets: np.ndarray) -> np.ndarray:
        """Each risk's step, one row a risk.

        An axis falls from the extent. The column rises, so that a cell's 2n - 1 values of k are
        the entries from offset d on, where d is the cell's distance from the outer face.
        """
        indices = np.tile(np.maximum(self.extent - offsets, 1), (self.n, 1))
        indices[sheet.capped] = np.minimum(indices[sheet.capped], self.floor)
        indices[sheet.column] = self.floor + np.maximum(offsets + 2 - self.n - len(sheet.axes), 0)
        return indices

    def weights(self, sheet: Sheet) -> np.ndarray:
        """The weights of those 2n - 1 values: one row for the lower bound, one for the upper."""
        p = len(sheet.axes)
        sign = 1 if self.survival else (-1) ** p
        weights = [sign * (-1) ** j * math.comb(p, j) for j in range(self.n)]
        padding = [0] * (self.n - 1)
        return np.array([padding + weights, weights + padding], float)


def simplex_points(ranks: np.ndarray, dimension: int, extent: int) -> np.ndarray:
    """Points of non-negative integers, one row a coordinate, numbered in order of their sum."""
    # fewer[d][q] counts the points with d + 1 coordinates whose sum is below q.
    fewer = [np.arange(extent if dimension else 0)]
    for _ in range(dimension - 1):
        fewer.append(np.cumsum(fewer[-1]))
    sums = np.zeros((dimension + 1, len(ranks)), int)
    for d in reversed(range(dimension)):
        sums[d + 1] = np.searchsorted(fewer[d], ranks, side="right") - 1
        ranks = ranks - fewer[d][sums[d + 1]]
    return np.diff(sums, axis=0)
