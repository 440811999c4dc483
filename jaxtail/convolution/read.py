"""Step three of the convolution: each verb's value and error, from the curves of three lattices.

The value is read from the finest. Its error is the sum of how much it changed from the coarser two,
what features as narrow as a cell may hide, and what the nodes that were left out could add.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.plan import Plan
from jaxtail.estimates.request import with_ties
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.quadrature import local_polynomials, polynomial_value
from jaxtail.portfolio.host import HostBook

_ROUNDING = 1e-14
_BESIDE = np.array([0.0, -2.0, 2.0])
"""Lattices are compared at a shifted threshold, and this many of the finest cells from it."""

_STENCIL = 6

Mix = Callable[[np.ndarray], np.ndarray]
"""A linear map of the curves, on an array by curve, anything, and shifted threshold."""


class Curves(NamedTuple):
    """What `evaluate` gives, as falling functions of the shifted threshold."""

    plan: Plan
    rows: np.ndarray
    atoms: Atoms
    """Of the methods here, only `quantile` and `means_at` count them."""

    @property
    def truncation(self) -> float:
        return self.plan.grid.truncation

    @property
    def shifted_s(self) -> np.ndarray:
        count = self.rows.shape[1]
        return (np.arange(count) + 0.5) * (self.truncation / count)

    def at(self, shifted_s: np.ndarray) -> np.ndarray:
        """By row and shifted threshold."""
        cell, place = self._cell_and_offset(shifted_s)
        logs = np.log(np.maximum(self.rows, TINY))
        value = polynomial_value(local_polynomials(logs, cell, _STENCIL), place[None])
        # Beside a point at which the lattice has failed, a polynomial could give anything.
        return np.exp(np.minimum(np.maximum(value, logs[:, cell + 1]), logs[:, cell]))

    def roughness(self, shifted_s: np.ndarray, mix: Mix) -> np.ndarray:
        """The error that a feature of about a cell's size, or less, may leave in `mix(at)`.

        Every lattice smooths a steep step in the same way, so they agree about it however wrong.
        A fourth difference shows such a feature: a spike in one cell gives six times its height.
        """
        cell, place = self._cell_and_offset(shifted_s)
        fourths = np.diff(self.rows[:, :-2], 4)
        near = np.clip(cell[None] + np.arange(-3, 1)[:, None], 0, fourths.shape[1] - 1)
        # Where a curve drops to about 0, its logarithm is no polynomial.
        plain = polynomial_value(local_polynomials(self.rows, cell, _STENCIL), place[None])
        hidden = self.plan.unresolved_shift * (self.rows[:, cell] - self.rows[:, cell + 1])
        others = np.stack([plain - self.at(shifted_s), hidden], 1)
        return np.abs(mix(fourths[:, near])).max(1) / 6 + np.abs(mix(others)).sum(1)

    def density(self, shifted_s: np.ndarray) -> np.ndarray:
        """That of S, on average over the cell about each shifted threshold."""
        cell, tails = self._cell_and_offset(shifted_s)[0], self.rows[0]
        return np.maximum(tails[cell] - tails[cell + 1], TINY) * (len(tails) / self.truncation)

    def means_at(self, shifted_s: np.ndarray) -> np.ndarray:
        """Each risk's mean shifted loss given S: on the atom at each point, or else near it."""
        cell, on = self._cell_and_offset(shifted_s)[0], self.atoms.at(shifted_s)
        masses = np.where(on[0] > 0, on, self.rows[:, cell - 2] - self.rows[:, cell + 3])
        return np.clip(masses[1:] / np.where(masses[0] > 0, masses[0], np.inf), 0.0, shifted_s)

    def quantile(self, tails: np.ndarray) -> np.ndarray:
        """The shifted thresholds at which P(S > s) falls to these; infinite if off the lattice."""
        atoms, onward = self.atoms.places, self.atoms.onward
        if not len(atoms):
            return self._smooth_quantile(tails)
        # By bisection, the first atom beyond which no more than the tail is left.
        tails = np.asarray(with_ties(tails))
        low, high = np.zeros(len(tails), int), np.full(len(tails), len(atoms))
        while (is_open := low < high).any():
            middle = np.minimum((low + high) // 2, len(atoms) - 1)
            is_past = self.at(atoms[middle])[0] + onward[0, middle + 1] <= tails
            high = np.where(is_open & is_past, middle, high)
            low = np.where(is_open & ~is_past, middle + 1, low)
        before, atom = np.concatenate([[0.0], atoms, [np.inf]])[np.stack([low, low + 1])]
        is_on_atom = self.at(atom)[0] + onward[0, low] > tails
        between = np.clip(self._smooth_quantile(tails - onward[0, low]), before, atom)
        shifted_s = np.minimum(np.where(is_on_atom, atom, between), self.plan.greatest)
        return np.where(shifted_s > self.shifted_s[-_STENCIL], np.inf, shifted_s)

    def _smooth_quantile(self, tails: np.ndarray) -> np.ndarray:
        logs, targets = np.log(np.maximum(self.rows[0], TINY)), np.log(np.maximum(tails, 2 * TINY))
        # The last crossing counts, since far out the first cells are swamped by negative masses.
        last = np.searchsorted(-np.maximum.accumulate(logs[-3::-1])[::-1], -targets) - 1
        cell = self._within(last)
        powers = local_polynomials(logs, cell, _STENCIL)
        slopes, place = powers[1:] * np.arange(1.0, _STENCIL)[:, None], np.full(len(cell), 0.5)
        for _ in range(6):
            slope = np.minimum(polynomial_value(slopes, place), -TINY)
            place = np.clip(place - (polynomial_value(powers, place) - targets) / slope, 0.0, 1.0)
        shifted_s = (
            (np.where(last < cell, last + 1.0, cell + place) + 0.5) * self.truncation / len(logs)
        )
        return np.where(last > cell, np.inf, shifted_s)

    def _cell_and_offset(self, shifted_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = np.minimum(shifted_s / self.truncation, 1.0) * self.rows.shape[1] - 0.5
        cell = self._within(np.floor(position).astype(int))
        return cell, np.clip(position - cell, 0.0, 1.0)

    def _within(self, cell: np.ndarray) -> np.ndarray:
        """The first value of a curve, and its last two, lack the moment correction."""
        return np.clip(cell, _STENCIL // 2, self.rows.shape[1] - _STENCIL // 2 - 3)


class Reading(NamedTuple):
    """A verb's values and errors, by output and entry."""

    value: np.ndarray
    error: np.ndarray
    sensitivity: np.ndarray | float
    """The most that it moves with a unit of probability."""
    scale: np.ndarray
    """The probability that the dropped nodes must be small beside: about value / sensitivity."""

    @staticmethod
    def of(value: np.ndarray, error: np.ndarray, sensitivity: np.ndarray | float) -> "Reading":
        return Reading(value, error, sensitivity, np.abs(value) / sensitivity)


class Reader(NamedTuple):
    """Each method is one verb, at shifted thresholds or at tail probabilities."""

    book: HostBook
    lattices: list[Curves]
    """Up to three, each with twice the cells of the last."""
    stop_loss_beyond: np.ndarray
    """Each distinct risk's mean beyond the truncation point."""

    def probability(self, shifted_s: np.ndarray) -> Reading:
        lattices = [curves._replace(rows=curves.rows[:1]) for curves in self.lattices]
        atoms = [curves.atoms.beyond(shifted_s)[:1] for curves in lattices]
        value, error = _read(lattices, [shifted_s] * len(lattices), atoms, 1.0)
        # Rounding, and the small negative masses, can carry it a little past 1.
        return Reading(np.minimum(value, 1.0), error, 1.0, np.clip(1 - value, 1e-6 * value, value))

    def value_at_risk(self, tails: np.ndarray) -> Reading:
        """The error is the probability's over the density, or more where S has a gap.

        There value ± 2 error covers the quantiles at the tail ± 2 errors of the probability.
        """
        finest = self.lattices[-1]
        shifted_s = np.minimum(finest.quantile(tails), finest.truncation)
        tail_error = self.probability(shifted_s).error[0] + _ROUNDING * tails
        high, low = finest.quantile(
            np.append(tails - 2 * tail_error, tails + 2 * tail_error)
        ).reshape(2, -1)
        by_inversion = np.maximum(high - shifted_s, shifted_s - low) / 2
        is_on_atom = finest.atoms.at(shifted_s)[0] > 0
        by_density = np.where(is_on_atom, 0.0, tail_error / finest.density(shifted_s))
        error = np.minimum(np.maximum(by_inversion, by_density), finest.truncation)
        value = float(self.book.support()[0]) + shifted_s
        reading = Reading.of(value[None], error[None], error[None] / tail_error)
        return reading._replace(
            scale=np.where(is_on_atom, np.minimum(tails, 1 - tails), reading.scale)
        )

    def stop_loss(self, shifted_s: np.ndarray) -> Reading:
        total = self.book.total

        def stop_losses(rows: np.ndarray, shifted_s: np.ndarray) -> np.ndarray:
            return np.asarray(total(rows[1:])) - shifted_s * rows[:1]

        lattices = [
            curves._replace(rows=stop_losses(curves.rows, curves.shifted_s))
            for curves in self.lattices
        ]
        atoms = [stop_losses(curves.atoms.beyond(shifted_s), shifted_s) for curves in lattices]
        largest = self.book.whole.size * lattices[-1].truncation
        value, error = _read(lattices, [shifted_s] * len(lattices), atoms, largest)
        return Reading.of(value + total(self.stop_loss_beyond), error, largest)

    def shortfall(self, tails: np.ndarray) -> Reading:
        return self._means_beyond(tails, self.book.counts[None])

    def allocation(self, tails: np.ndarray) -> Reading:
        return self._means_beyond(tails, None)

    def _means_beyond(self, tails: np.ndarray, counts: np.ndarray | None) -> Reading:
        """The mean of each distinct risk over the worst `tails`, or their sum with these counts."""

        def summed(by_risk: np.ndarray) -> np.ndarray:
            return by_risk if counts is None else counts @ by_risk

        def less(shares: np.ndarray) -> Mix:
            return lambda rows: rows[1:] - shares[:, None] * rows[:1]

        # The part of an atom that makes up the tail counts at the atom's own means. Measured from
        # those, the curves also lose most of the kinks and steps that atoms give them.
        shifted_s = [curves.quantile(tails) for curves in self.lattices]
        lattices, atoms, mixes = [], [], []
        for curves, at in zip(self.lattices, shifted_s, strict=True):
            shares = summed(curves.means_at(at)) * self.book.risks.has_atoms
            beyond = curves.atoms.beyond(at)
            lattices.append(
                curves._replace(rows=np.vstack([curves.rows[:1], summed(curves.rows[1:])]))
            )
            atoms.append(summed(beyond[1:]) + shares * (tails - beyond[0]))
            mixes.append(less(shares))
        largest = summed(np.full((self.book.size, 1), lattices[-1].truncation))
        value, error = _read(lattices, shifted_s, atoms, largest, mixes)
        risks, finest = self.book.risks, lattices[-1]
        by_risk = np.array([self.stop_loss_beyond, risks.lower, risks.width])
        stop_loss, lower, width = map(summed, by_risk[:, :, None])
        is_at_end = (finest.atoms.at(np.array(finest.plan.greatest))[0] >= tails)[None] | (
            width == 0
        )
        value = lower + np.where(is_at_end, width, (value + stop_loss) / tails)
        return Reading.of(value, np.where(is_at_end, 0.0, error / tails), largest / tails)


class Measure(NamedTuple):
    """What a verb wants of the lattice."""

    read: Callable[[Reader, np.ndarray], Reading]
    at_levels: bool = False
    with_means: bool = False
    by_risk: bool = False


PROBABILITY = Measure(Reader.probability)
VALUE_AT_RISK = Measure(Reader.value_at_risk, at_levels=True)
STOP_LOSS = Measure(Reader.stop_loss, with_means=True)
SHORTFALL = Measure(Reader.shortfall, at_levels=True, with_means=True)
ALLOCATION = Measure(Reader.allocation, at_levels=True, with_means=True, by_risk=True)


def _read(
    lattices: list[Curves],
    shifted_s: list[np.ndarray],
    atoms: list[np.ndarray],
    sensitivity: np.ndarray | float,
    mixes: list[Mix] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The lists have an entry for each lattice. `atoms` is what the sum's atoms add."""
    finest, at, mixes = lattices[-1], shifted_s[-1], mixes or [np.asarray] * len(lattices)
    shifts = _BESIDE[:, None] * (finest.truncation / finest.rows.shape[1])
    values = np.stack(
        [
            mix(curves.at(np.ravel(points[None] + shifts)).reshape(-1, len(shifts), len(at)))
            for curves, points, mix in zip(lattices, shifted_s, mixes, strict=True)
        ]
    )
    values += np.stack(atoms)[:, :, None]
    dropped = sensitivity * finest.plan.nodes.dropped.at(at)[None]
    return values[-1, :, 0], _error_of_last(values) + finest.roughness(at, mixes[-1]) + dropped


def _error_of_last(values: np.ndarray) -> np.ndarray:
    """From values by lattice, row, shift and shifted threshold.

    Two curves that are far apart still cross somewhere, so the changes beside a shifted threshold
    count too.
    """
    value = values[-1, :, 0]
    if len(values) < 3:
        # Nothing is known of the error yet, so it counts as 100 %.
        return value
    # Where the curve is higher, a change counts in proportion.
    weights = np.minimum(value[:, None] / values[-1], 1.0)
    before, last = (np.abs(np.diff(values, axis=0)) * weights[None]).max(2)
    # If the changes at least halve, all those to come sum to less than the last. The scheme is of
    # fourth order, so a last change below a sixteenth of the one before is luck. If they do not
    # halve, three times the last covers changes that each fall by a quarter.
    return np.where(2 * last < before, np.maximum(last, before / 16), 3 * last)
