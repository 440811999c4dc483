"""A ladder of lattices, from the far tail down. Each serves the upper part of its own range."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxtail.totals.tables.source import DEEPEST, Lattice, Source, between

_BLOCKS = 64

_FEWEST, _ENOUGH, _MOST = 3, 32, 60
"""The blocks, from the top, that a lattice must serve, is refined for, and may serve."""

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


class Rung(NamedTuple):
    lattice: Lattice
    bottom: float
    size: float
    """The least x that it serves, and the whole tail there."""
    x: np.ndarray
    """Points that show all that the lattice does from there on."""
    blocks: Blocks
    peaks: np.ndarray
    """The largest error near each of those points."""


class Ladder(NamedTuple):
    """The tail of the rest, at any x."""

    source: Source
    rungs: list[Rung]
    """Rising."""

    @staticmethod
    def of(source: Source) -> "Ladder":
        ladder, top = Ladder(source, []), source.top
        size = DEEPEST + source.atoms.beyond(np.array(top - 1e-9 * (top - source.start)))
        while True:
            ladder.rungs.insert(0, _settled(source, top, float(size)))
            _, top, size, *_ = ladder.rungs[0]
            is_enough = ladder._mass_below() < source.allowed(np.array(source.weight), size)
            if is_enough or top - source.start < source.narrowest:
                return ladder

    def at(self, x: np.ndarray) -> np.ndarray:
        bottoms = np.array([rung.bottom for rung in self.rungs])
        firsts, steps = np.array([rung.lattice[:2] for rung in self.rungs]).T
        tails = [rung.lattice.tails for rung in self.rungs]
        offsets = np.cumsum([0, *map(len, tails)])
        inside = np.maximum(x, bottoms[0])
        own = np.searchsorted(bottoms, inside, "right") - 1
        values = between(np.concatenate(tails), offsets[own] + (inside - firsts[own]) / steps[own])
        # The little that lies below the ladder goes on as a power.
        share = np.clip((x - self.source.start) / (bottoms[0] - self.source.start), 0.0, 1.0)
        power = np.clip(
            np.log(self._mass_below(1.04) / self._mass_below()) / np.log(1.04), 0.01, 99
        )
        return values + (self.source.rest_weight - values) * (1 - share**power)

    def blocks(self) -> Blocks:
        """The first is all that lies below the ladder."""
        first = [self.rungs[0].bottom], [self._mass_below()], [self.rungs[0].size]
        return Blocks(
            *map(np.concatenate, zip(first, *(r.blocks for r in self.rungs), strict=True))
        )

    def _mass_below(self, factor: float = 1.0) -> float:
        """That of the rest, up to so many times the ladder's least distance from the start."""
        (lattice, bottom, *_), start = self.rungs[0], self.source.start
        tail = lattice.at(np.array([start + factor * (bottom - start)]))[0]
        return max(abs(self.source.rest_weight - float(tail)), 1e-300)


def _settled(source: Source, top: float, size: float) -> Rung:
    """Refine a lattice until the upper half of its range has settled, or there is no finer one."""
    shares = np.arange(_BLOCKS - _MOST, _BLOCKS + 1) / _BLOCKS
    if top == source.end:
        # Toward the end of a bounded sum the blocks shrink, as its tail does.
        shares = np.union1d(shares, 1 - 0.5 ** np.arange(3, 20, 0.5))
    origin = source.origin(top)
    edges = np.append(origin + (top - origin) * shares[:-1], top)
    fewest, enough = np.searchsorted(shares, 1 - np.array([_FEWEST, _ENOUGH]) / _BLOCKS)
    known = source.roughly_known(edges[1:])
    atoms = source.atoms.beyond(edges[1:] - 1e-9 * np.diff(edges))
    lattices = source.lattices(top, size)
    coarse, middle, fine = next(lattices), next(lattices), next(lattices)
    while True:
        count = max(len(fine.tails) // _BLOCKS, 2)
        x = edges[:-1, None] + np.diff(edges)[:, None] * ((np.arange(count) + 0.5) / count)
        values, error, worst = _compared(coarse, middle, fine, x)
        tail = np.maximum(values, 0.0) + (known + atoms)[:, None] + DEEPEST
        allowed, noise = source.allowed(values + known[:, None], tail), fine.noise[fine.cell(x)]
        noisiness = (noise / allowed).max(1)
        is_noisy = noisiness > max(0.1, 30 * noisiness[-1])
        allowed = fine.leeway * allowed + 3 * noise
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
    return Rung(fine, edges[first], tail[first, 0], points, blocks, peaks)


def _compared(
    coarse: Lattice, middle: Lattice, fine: Lattice, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The finest lattice's values, their errors on average, and those at single points."""
    first, second, last = (each.at(x.ravel()).reshape(x.shape) for each in (coarse, middle, fine))
    before, latest, doubt = np.abs(second - first), np.abs(last - second), fine.doubt[fine.cell(x)]
    # At best a doubling divides the error by 16, so a smaller last change is luck.
    change = np.maximum(latest, before / 16)
    # Where it does far less there is a jump or a kink, and the error is several times the change.
    return last, change + doubt, np.where(6 * latest > before, 4 * change, change / 4) + doubt


def _after_last(is_true: np.ndarray) -> int:
    return int(np.flatnonzero(is_true).max(initial=-1)) + 1
