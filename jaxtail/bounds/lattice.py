"""Which orthant probabilities add up to the bounds, and with what weights.

Cut each risk's shifted loss into N = n^m steps of the shifted threshold, and let J be the sum of
the whole steps. Then P(J >= N) <= P(S > s) <= P(J >= N - n + 1). Summing by parts, P(J >= K) is an
anchor plus one term for each cell of each sheet. For a cell a with p coordinates, all positive,
that is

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

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.clayton import Clayton
from jaxtail.copulas.family import ClosedFormGenerator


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


# What a lattice costs, and which m to allow or choose. Fixed figures keep that repeatable.

MAX_CELLS = 10**10
MOST_SECONDS = 300.0
"""The most that `rtol` may cost at one threshold."""

_DEFAULT_SECONDS = 2.0
"""The most that a default m may cost. The m below costs at least n times less."""

_AXIS_SECONDS = 2.5e-7
_SERIES_SECONDS = 3e-9
_CLOSED_FORM_SECONDS = {True: 1.5e-8, False: 2.5e-8}
_FORMULA_SECONDS = {True: 1e-6, False: 1e-5}
"""For one term of a user's generator, under a survival copula or not."""


def cell_seconds(generator: AbstractGenerator, lattice: Lattice) -> float:
    """Roughly what one cell takes on one CPU core."""
    closed = isinstance(generator, ClosedFormGenerator)
    term = (_CLOSED_FORM_SECONDS if closed else _FORMULA_SECONDS)[lattice.survival]
    if lattice.n == 2:
        # No two cells share a step, so the marginals count too.
        return 3 * term + _AXIS_SECONDS
    if isinstance(generator, Clayton) and float(generator.theta) > 0 and lattice.steps > 5000:
        term = _SERIES_SECONDS
    return (2 * lattice.n - 1) * term


def choose_lattice(
    generator: AbstractGenerator, n: int, survival: bool, m: int | None, thresholds: int
) -> Lattice:
    """The lattice for `m`, or if that is None, the finest that is quick for all the thresholds."""
    allowed = []
    while (lattice := Lattice(n, len(allowed) + 1, survival)).cells() <= MAX_CELLS:
        allowed.append(lattice)
    if m is None and allowed:
        seconds = _DEFAULT_SECONDS / max(thresholds, 1)
        quick = [each for each in allowed if each.cells() * cell_seconds(generator, each) < seconds]
        return max(quick, default=allowed[0])
    m = m or 1
    if m <= len(allowed):
        return allowed[m - 1]
    cells = Lattice(n, m, survival).cells()
    count = f"{cells:.3g}" if cells < math.inf else "more than 1e+50"
    fix = (
        f"The largest m that fits is {len(allowed)}."
        if allowed
        else "No m fits so many risks: give rtol, such as rtol=0.01, or use jt.tail_probability."
    )
    raise ValueError(
        f"m = {m} needs {count} cells for {n:,} risks, and the limit is {MAX_CELLS:.0e}. {fix}"
    )
