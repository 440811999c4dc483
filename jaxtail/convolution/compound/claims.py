"""The claims that are not 0, as atoms and a continuous part, and integrals of their tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.tables.scales import DEEPEST, TOLERANCE
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.float64 import EPSILON, MAX_CUM_HAZARD, TINY
from jaxtail.numerics.quadrature import gauss_panels

_NODES, _WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 4)
_LOGITS = np.concatenate([np.arange(-30.0, -8.0), np.arange(-8.0, 100.0, 0.25)])
_RATIO = 1.25
_MOST_KINKS, _MOST_ADDED, _MOST_ADDED_FOR_STEPS = 64, 2**11, 2**14
_AT_ONCE = 2**14
_LEAST_MASS = 1e-200
"""A lighter atom, as at a limit far beyond a light tail, would underflow in the transform."""


class Intervals(NamedTuple):
    """The claims of one sign, over intervals of their size."""

    sign: int
    edges: np.ndarray
    means: np.ndarray
    """By part, atoms first, and by interval: the mean of P(size > x)."""
    moments: np.ndarray
    """The same, times x's place in the interval, from 0 to 1."""

    def merged(self, count: int) -> "Intervals":
        """For equal intervals, so many at a time."""
        numbers = np.arange(self.means.shape[1])
        firsts, moments = numbers[::count], (self.moments + self.means * (numbers % count)) / count
        means, moments = (np.add.reduceat(x, firsts, 1) / count for x in (self.means, moments))
        edges = count * self.edges[1] * np.arange(len(firsts) + 1.0)
        return Intervals(self.sign, edges, means, moments)


class Side(NamedTuple):
    """The sizes of the claims that have one sign."""

    sign: int
    atoms: Atoms
    tail: Callable[[np.ndarray], np.ndarray] | None
    """That of the continuous part, if there is one."""
    edges: np.ndarray
    """Rising to the largest size that matters. Between two of them `tail` is nearly a line."""

    def over(self, edges: np.ndarray) -> Intervals:
        """For edges that start at 0."""
        widths, count = np.diff(edges), len(edges) - 1
        means, moments = np.zeros((2, 2, count))
        places, masses = (a[: np.searchsorted(self.atoms.places, edges[-1])] for a in self.atoms)
        cell = np.searchsorted(edges, places, "right") - 1
        u = (places - edges[cell]) / widths[cell]
        onward = self.atoms.onward[np.searchsorted(self.atoms.places, edges[1:])]
        means[0] = np.bincount(cell, masses * u, count) + onward
        moments[0] = (np.bincount(cell, masses * u**2, count) + onward) / 2
        if self.tail:
            panels = np.union1d(edges, self.edges[self.edges < edges[-1]])
            cell = np.searchsorted(edges, panels[:-1], "right") - 1
            x = panels[:-1, None] + np.diff(panels)[:, None] * _NODES
            tails = self.tail(x.ravel()).reshape(x.shape) * np.diff(panels)[:, None] * _WEIGHTS
            u = (x - edges[cell, None]) / widths[cell, None]
            means[1] = np.bincount(cell, tails.sum(1), count) / widths
            moments[1] = np.bincount(cell, (tails * u).sum(1), count) / widths
        return Intervals(self.sign, edges, means, moments)


class Claims:
    """Probabilities are given that a claim is not 0."""

    def __init__(self, law: Law, has_steep_steps: bool = False) -> None:
        self.has_steep_steps = has_steep_steps
        points = law.breakpoints()
        places = float(law.start) + points.places
        is_zero = np.abs(places) <= 2 * float(law.above_ties(np.abs(law.start)) - np.abs(law.start))
        zero = np.array([-1.0, 1.0]) * TINY
        below = np.asarray(law.cum_hazard(zero - float(law.tie_tolerance)))[0]
        above = law.cum_hazard(law._last_tied(-law.start))
        self.law, self._all_atoms = law, Atoms.rising(places, points.masses)
        self.share = min(float(np.exp(-above) - np.expm1(-below)), 1.0)
        """The probability that a claim is not 0."""
        masses = points.masses / (self.share or 1.0)
        is_kept = ~is_zero & (masses > _LEAST_MASS)
        self.atoms = Atoms.rising(self._as_decimals(places[is_kept]), masses[is_kept])
        self.continuous = 0.0 if law.is_discrete() else max(1 - self.atoms.total, 0.0)
        """The weight of the continuous part."""
        self.kinks = places[:_MOST_KINKS]
        cum_hazards = np.logaddexp(0.0, _LOGITS)
        cum_hazards = (
            np.append(cum_hazards, min(float(above), 500.0) + cum_hazards) if above else cum_hazards
        )
        self.knots = np.unique(law.value(np.minimum(cum_hazards, law.error_bounds.depth)))
        """Its quantiles, and as many more points as make `tail` smooth between any two."""
        if self.continuous:
            self.knots = np.union1d(self.knots, self._bisected(np.union1d(self.knots, self.kinks)))

    def tail(self, x: np.ndarray) -> np.ndarray:
        """That of the continuous part."""
        if len(x) > _AT_ONCE:
            # A piece stays in the processor's cache.
            pieces = np.split(x, range(_AT_ONCE, len(x), _AT_ONCE))
            return np.concatenate([self.tail(piece) for piece in pieces])
        places, onward = self._all_atoms.places, self._all_atoms.onward
        if not len(places):
            return np.exp(-np.asarray(self.law.cum_hazard(x)))
        # Within rounding of an atom, both terms must take the same side of it.
        passed = np.searchsorted(places, x + self._rounding(x), "right")
        clear = np.append(-np.inf, places + self._rounding(places))[passed]
        tails = np.exp(-np.asarray(self.law.cum_hazard(np.maximum(x, clear))))
        return np.maximum(tails - onward[passed], 0.0) / self.share

    def beyond(self, probability: float) -> float:
        """A size that claims pass with at most this probability, or else the last one known."""
        cum_hazard = min(
            -math.log(min(probability * self.share, 0.5)),
            self.law.error_bounds.depth,
            MAX_CUM_HAZARD,
        )
        return min(float(self.law.value(np.array(cum_hazard))), 1e290)

    def sides(self, reach: float) -> list[Side]:
        """Up to claims of this size."""
        sides, (places, masses) = [], self.atoms
        for sign, end in (1, reach), (-1, -float(self.law.start)):
            if end > 0:
                atoms = Atoms.rising(sign * places, masses * (sign * places > 0))
                tail = self.tail if sign > 0 else self._below
                edges = _graded(sign * np.append(self.knots, self.kinks), end)
                sides.append(Side(sign, atoms, tail if self.continuous else None, edges))
        return sides

    def _bisected(self, points: np.ndarray) -> np.ndarray:
        """More points, where a gap or a narrow mode of the law lies between two of these."""
        points = points[np.abs(points) < 1e290]
        low, high, added = points[:-1], points[1:], np.zeros(0)
        most = _MOST_ADDED_FOR_STEPS if self.has_steep_steps else _MOST_ADDED
        while len(low) and len(added) < most:
            x = np.linspace(low, high, 9)
            tails = self.tail(x.ravel()).reshape(x.shape)
            # This is how far the middle value is from the polynomial through the other eight.
            error = np.abs(np.diff(tails, 8, axis=0)[0]) / 70
            # Where the density all but vanishes, the quantile function is no polynomial.
            drops = -np.diff(tails, axis=0)
            is_uneven = drops.max(0) > 4 * drops.min(0)
            error = np.maximum(error, is_uneven * drops.max(0))
            whole = tails[0] + self.atoms.beyond(low) + DEEPEST
            is_split = (error > TOLERANCE * whole) & (high - low > 1e3 * self._rounding(x[4]))
            low, middle, high = x[::4, is_split]
            low, high = np.append(low, middle), np.append(middle, high)
            added = np.append(added, middle)
        return added

    def _as_decimals(self, places: np.ndarray) -> np.ndarray:
        """The user's own numbers, where arithmetic such as a deductible's has rounded them."""
        tie_tolerance = float(self.law.tie_tolerance) + 4 * EPSILON * max(
            -float(self.law.start), 0.0
        )
        decimals = (
            places.round(-math.ceil(math.log10(100 * tie_tolerance))) if tie_tolerance else places
        )
        return np.where(np.abs(decimals - places) <= tie_tolerance, decimals, places)

    def _below(self, size: np.ndarray) -> np.ndarray:
        return np.maximum(self.continuous - self.tail(-size), 0.0)

    def _rounding(self, x: np.ndarray) -> np.ndarray:
        return 1e-14 * (np.abs(x) + abs(float(self.law.start))) + 2 * float(self.law.tie_tolerance)


def _graded(sizes: np.ndarray, end: float) -> np.ndarray:
    """Those below the end, and more where they are far apart."""
    sizes = sizes[(sizes > 1e-280) & (sizes < end)]
    least = max(sizes.min(initial=end), 1e-12 * np.median(np.append(sizes[:40], end)))
    count = math.ceil((math.log(end) - math.log(least)) / math.log(_RATIO)) + 1
    return np.union1d(sizes, np.geomspace(end, least, count))
