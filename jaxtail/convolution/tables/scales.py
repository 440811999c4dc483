"""A sum's whole tail, from lattices on a sequence of scales.

One lattice resolves only the upper part of its range. So the first scale reaches the far tail, each
later one is truncated where the last stops being accurate, and each is doubled until it converges.
"""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxtail.convolution.read import STENCIL
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.quadrature import local_polynomials, polynomial_value

DEEPEST = 1e-24
"""A table stops here, which leaves a book of many such risks its probabilities of 1e-16."""

TOLERANCE = 1e-6
"""For the relative change in a tail from one lattice to the next, which overstates its error."""

COUPLED_DEEPEST, COUPLED_TOLERANCE = 1e-14, 2e-5
"""The second is for any sum of reinsured claims or risks. The first is not for a compound one."""

_FAR_TAIL = 1e-18
"""Below this probability a table seldom matters, and need not be as exact."""


class NotConverged(Exception):
    """The lattices do not converge in the bulk of the law. The message says where."""


class LatticeTail(NamedTuple):
    """The tail of the rest, on an even grid."""

    first: float
    step: float
    tails: np.ndarray
    hidden_error: np.ndarray
    """The error that a comparison with coarser lattices would miss."""
    noise: np.ndarray
    """The error that a finer lattice would not reduce."""
    tolerance_factor: float
    """How many times the tolerance will do, since a finer lattice would be costly."""

    def cell(self, x: np.ndarray) -> np.ndarray:
        return np.clip((x - self.first) / self.step, 0, len(self.tails) - 1).astype(int)

    def at(self, x: np.ndarray) -> np.ndarray:
        return between(self.tails, (x - self.first) / self.step)


def between(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Values at positions that need not be whole numbers."""
    cell = np.clip(position.astype(int), STENCIL // 2 - 1, len(values) - STENCIL // 2 - 1)
    return polynomial_value(local_polynomials(values, cell, STENCIL), position - cell)


class SumSource(abc.ABC):
    """What a sum must provide to be tabulated.

    Its law has three parts: atoms, a continuous part that is `known`, and the rest, which only
    lattices give.
    """

    deepest: float = DEEPEST
    tolerance: float = TOLERANCE
    near_start: float = 0.03
    """The share of the tolerance that holds there, for the sake of the lower tail."""
    start: float
    truncation: float
    """All but a negligible probability is above the start, and all but `deepest` below this."""
    lower: float
    """The least value of the continuous parts."""
    end: float
    """The greatest value of the sum."""
    is_whole: bool
    """Whether the truncation point is at the end, or all but."""
    narrowest: float
    """The least distance from the start that a lattice may reach."""
    atoms: Atoms
    has_hidden_atoms: bool = False
    """Whether the rest has some too, at which no lattice would converge."""
    known_weight: float = 0.0
    rest_weight: float
    kinks: np.ndarray
    knots: np.ndarray = np.zeros(0)
    """Points that are dense wherever the known part changes."""

    inherited: ErrorBounds
    """The errors that its terms' own tables leave in it."""
    tie_tolerance: float
    has_gaps: bool
    """As in `Law`."""

    def known(self, x: np.ndarray) -> np.ndarray:
        """The tail of the known part."""
        return np.zeros(len(x))

    def roughly_known(self, x: np.ndarray) -> np.ndarray:
        """It is exact at the knots."""
        return np.interp(x, *self._at_knots) if self.known_weight else np.zeros(len(x))

    @functools.cached_property
    def _at_knots(self) -> tuple[np.ndarray, np.ndarray]:
        knots = np.unique(self.knots)
        return knots, self.known(knots)

    def origin(self, truncation: float) -> float:
        """Where the lattices for this truncation point start to hold."""
        return self.start

    @abc.abstractmethod
    def lattices(self, truncation: float, size: float) -> Iterator[LatticeTail]:
        """At least three, each with twice the cells of the last.

        They run from the origin to a little past `truncation`, where the tail is about `size`.
        """

    @property
    def weight(self) -> float:
        """Of both continuous parts."""
        return self.known_weight + self.rest_weight

    def allowed(self, continuous: np.ndarray, tail: np.ndarray | float) -> np.ndarray:
        """The error to aim for, given the tail of the continuous parts and that of the whole."""
        below = np.maximum(1 - continuous / self.weight, 0.0)
        size = np.minimum(np.abs(tail) + _FAR_TAIL, 30 * np.abs(tail)) + 100 * self.deepest
        return self.tolerance * size * np.minimum(self.near_start + 10 * below, 1.0)


_BLOCKS = 64

_FEWEST, _ENOUGH, _MOST = 3, 32, 60
"""The blocks, from the far end, that a lattice must serve, is refined for, and may serve."""

_BESIDE = 3
"""The cells on each side that a jump is spread over."""

_PEAK = 10.0
"""How many times the allowed error may be reached at single points."""


class Blocks(NamedTuple):
    """Stretches of x, one after another, over which errors are averaged."""

    ends: np.ndarray
    errors: np.ndarray
    tails: np.ndarray
    """The mean of the whole tail."""


class Scale(NamedTuple):
    """A lattice that has converged, and the range of x that it serves."""

    lattice: LatticeTail
    bottom: float
    size: float
    """The least x that it serves, and the whole tail there."""
    x: np.ndarray
    """Points that show all that the lattice does from there on."""
    blocks: Blocks
    peaks: np.ndarray
    """The largest error near each of those points."""


class Multiscale(NamedTuple):
    """The tail of the rest, at any x."""

    source: SumSource
    scales: list[Scale]
    """Rising."""

    @staticmethod
    def of(source: SumSource) -> "Multiscale":
        multiscale, truncation = Multiscale(source, []), source.truncation
        size = source.deepest + source.atoms.beyond(
            np.array(truncation - 1e-9 * (truncation - source.start))
        )
        while True:
            multiscale.scales.insert(0, _converged(source, truncation, float(size)))
            _, truncation, size, *_ = multiscale.scales[0]
            if np.isnan(size):
                raise NotConverged(f"its lattices give no number near x = {truncation:.6g}")
            is_enough = multiscale._mass_below() < source.allowed(np.array(source.weight), size)
            if is_enough or truncation - source.start < source.narrowest:
                return multiscale

    def at(self, x: np.ndarray) -> np.ndarray:
        bottoms = np.array([scale.bottom for scale in self.scales])
        firsts, steps = np.array([scale.lattice[:2] for scale in self.scales]).T
        tails = [scale.lattice.tails for scale in self.scales]
        offsets = np.cumsum([0, *map(len, tails)])
        inside = np.maximum(x, bottoms[0])
        own = np.searchsorted(bottoms, inside, "right") - 1
        values = between(np.concatenate(tails), offsets[own] + (inside - firsts[own]) / steps[own])
        # The little that lies below the least scale goes on as a power.
        share = np.clip((x - self.source.start) / (bottoms[0] - self.source.start), 0.0, 1.0)
        power = np.clip(
            np.log(self._mass_below(1.04) / self._mass_below()) / np.log(1.04), 0.01, 99
        )
        return values + (self.source.rest_weight - values) * (1 - share**power)

    def blocks(self) -> Blocks:
        """The first is all that lies below the least scale."""
        first = [self.scales[0].bottom], [self._mass_below()], [self.scales[0].size]
        return Blocks(
            *map(np.concatenate, zip(first, *(each.blocks for each in self.scales), strict=True))
        )

    def _mass_below(self, factor: float = 1.0) -> float:
        """That of the rest, up to so many times the distance at which the least scale starts."""
        (lattice, bottom, *_), start = self.scales[0], self.source.start
        tail = lattice.at(np.array([start + factor * (bottom - start)]))[0]
        return max(abs(self.source.rest_weight - float(tail)), TINY)


def _converged(source: SumSource, truncation: float, size: float) -> Scale:
    """Refine a lattice until the upper half of its range converges, or there is no finer one."""
    shares = np.arange(_BLOCKS - _MOST, _BLOCKS + 1) / _BLOCKS
    if truncation == source.end:
        # Toward the end of a bounded sum the blocks shrink, as its tail does.
        shares = np.union1d(shares, 1 - 0.5 ** np.arange(3, 20, 0.5))
    origin = source.origin(truncation)
    edges = np.append(origin + (truncation - origin) * shares[:-1], truncation)
    fewest, enough = np.searchsorted(shares, 1 - np.array([_FEWEST, _ENOUGH]) / _BLOCKS)
    known = source.roughly_known(edges[1:])
    atoms = source.atoms.beyond(edges[1:] - 1e-9 * np.diff(edges))
    lattices = source.lattices(truncation, size)
    coarse, middle, fine = next(lattices), next(lattices), next(lattices)
    while True:
        count = max(len(fine.tails) // _BLOCKS, 2)
        x = edges[:-1, None] + np.diff(edges)[:, None] * ((np.arange(count) + 0.5) / count)
        values, error, worst = _compared(coarse, middle, fine, x)
        tail = np.maximum(values, 0.0) + (known + atoms)[:, None] + source.deepest
        allowed, noise = source.allowed(values + known[:, None], tail), fine.noise[fine.cell(x)]
        noisiness = (noise / allowed).max(1)
        is_noisy = noisiness > max(0.1, 30 * noisiness[-1])
        allowed = fine.tolerance_factor * allowed + 3 * noise
        is_good = error.sum(1) <= allowed.sum(1)
        if not source.has_hidden_atoms:
            is_good &= (error <= _PEAK * allowed).all(1)
        needed = min(max(_after_last(is_noisy), enough), fewest)
        if is_good[needed:].all() or not (finer := next(lattices, None)):
            break
        coarse, middle, fine = middle, fine, finer

    first = _after_last((is_noisy | ~is_good)[:needed])
    blocks = Blocks(edges[first + 1 :], (error + noise)[first:].mean(1), tail[first:].mean(1))
    # Two lattices agree at the middle of a jump that both round off, and differ only beside it.
    beside = sliding_window_view(np.pad(worst.ravel(), _BESIDE), 2 * _BESIDE + 1)
    peaks = beside.max(1).reshape(x.shape) + noise
    points, peaks = (part[first:, :: min(count // 2, 4)].ravel() for part in (x, peaks))
    return Scale(fine, edges[first], tail[first, 0], points, blocks, peaks)


def _compared(
    coarse: LatticeTail, middle: LatticeTail, fine: LatticeTail, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The finest lattice's values, their errors on average, and those at single points."""
    first, second, last = (each.at(x.ravel()).reshape(x.shape) for each in (coarse, middle, fine))
    before = np.abs(second - first)
    latest = np.abs(last - second)
    hidden_error = fine.hidden_error[fine.cell(x)]
    # At best a doubling divides the error by 16, so a smaller last change is luck.
    change = np.maximum(latest, before / 16)
    # Where it does far less there is a jump or a kink, and the error is several times the change.
    return (
        last,
        change + hidden_error,
        np.where(6 * latest > before, 4 * change, change / 4) + hidden_error,
    )


def _after_last(is_true: np.ndarray) -> int:
    return int(np.flatnonzero(is_true).max(initial=-1)) + 1
