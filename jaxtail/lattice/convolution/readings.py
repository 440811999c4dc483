"""What each verb reads off the curves, and how wrong it may be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.lattice.convolution.curves import Curves, Mix

_ROUNDING = 1e-14
_BESIDE = np.array([0.0, -2.0, 2.0])
"""Lattices are compared at a budget, and this many of the finest cells from it."""

Ladder = list[Curves]
"""The same curves on up to three lattices, each with twice the cells of the last."""


class Reading(NamedTuple):
    """By output and entry."""

    value: np.ndarray
    error: np.ndarray
    sensitivity: np.ndarray | float
    """The most that it moves with a unit of probability."""
    room: np.ndarray
    """The probability that would move it by its own size, or move a probability to 1."""

    @staticmethod
    def of(value: np.ndarray, error: np.ndarray, sensitivity: np.ndarray | float) -> "Reading":
        return Reading(value, error, sensitivity, np.abs(value) / sensitivity)


class Reader(NamedTuple):
    """Each method takes budgets or tail probabilities, and gives the verb's own values."""

    book: HostBook
    ladder: Ladder
    own: np.ndarray
    """Each distinct risk's mean beyond the top of the lattice."""

    def probability(self, budgets: np.ndarray) -> Reading:
        ladder = [curves._replace(rows=curves.rows[:1]) for curves in self.ladder]
        atoms = [curves.stairs.beyond(budgets)[:1] for curves in ladder]
        value, error = _read(ladder, [budgets] * len(ladder), atoms, 1.0)
        # Rounding, and the small negative masses, can carry it a little past 1.
        return Reading(np.minimum(value, 1.0), error, 1.0, np.clip(1 - value, 1e-6 * value, value))

    def value_at_risk(self, tails: np.ndarray) -> Reading:
        """Two errors span every budget that fits the tail, as they must where S has a gap."""
        finest = self.ladder[-1]
        budgets = np.minimum(finest.crossing(tails), finest.top)
        noise = self.probability(budgets).error[0] + _ROUNDING * tails
        high, low = finest.crossing(np.append(tails - 2 * noise, tails + 2 * noise)).reshape(2, -1)
        band = np.maximum(high - budgets, budgets - low) / 2
        is_on_atom = finest.stairs.on(budgets)[0] > 0
        by_density = np.where(is_on_atom, 0.0, noise / finest.density(budgets))
        error = np.minimum(np.maximum(band, by_density), finest.top)
        value = float(self.book.support()[0]) + budgets
        reading = Reading.of(value[None], error[None], error[None] / noise)
        return reading._replace(
            room=np.where(is_on_atom, np.minimum(tails, 1 - tails), reading.room)
        )

    def stop_loss(self, budgets: np.ndarray) -> Reading:
        total = self.book.total

        def excess(rows: np.ndarray, budgets: np.ndarray) -> np.ndarray:
            return np.asarray(total(rows[1:])) - budgets * rows[:1]

        ladder = [
            curves._replace(rows=excess(curves.rows, curves.budgets)) for curves in self.ladder
        ]
        atoms = [excess(curves.stairs.beyond(budgets), budgets) for curves in ladder]
        largest = self.book.whole.size * ladder[-1].top
        value, error = _read(ladder, [budgets] * len(ladder), atoms, largest)
        return Reading.of(value + total(self.own), error, largest)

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
        budgets = [curves.crossing(tails) for curves in self.ladder]
        ladder, atoms, mixes = [], [], []
        for curves, at in zip(self.ladder, budgets, strict=True):
            shares = summed(curves.means_at(at)) * self.book.risks.has_atoms
            beyond = curves.stairs.beyond(at)
            ladder.append(
                curves._replace(rows=np.vstack([curves.rows[:1], summed(curves.rows[1:])]))
            )
            atoms.append(summed(beyond[1:]) + shares * (tails - beyond[0]))
            mixes.append(less(shares))
        largest = summed(np.full((self.book.size, 1), ladder[-1].top))
        value, error = _read(ladder, budgets, atoms, largest, mixes)
        risks, stairs = self.book.risks, ladder[-1].stairs
        own, lower, width = map(summed, np.array([self.own, risks.lower, risks.width])[:, :, None])
        is_at_end = (stairs.on(np.array(stairs.greatest))[0] >= tails)[None] | (width == 0)
        value = lower + np.where(is_at_end, width, (value + own) / tails)
        return Reading.of(value, np.where(is_at_end, 0.0, error / tails), largest / tails)


class Goal(NamedTuple):
    """What a verb wants of the lattice."""

    read: Callable[[Reader, np.ndarray], Reading]
    at_levels: bool = False
    with_means: bool = False
    by_risk: bool = False


PROBABILITY = Goal(Reader.probability)
VALUE_AT_RISK = Goal(Reader.value_at_risk, at_levels=True)
STOP_LOSS = Goal(Reader.stop_loss, with_means=True)
SHORTFALL = Goal(Reader.shortfall, at_levels=True, with_means=True)
ALLOCATION = Goal(Reader.allocation, at_levels=True, with_means=True, by_risk=True)


def _read(
    ladder: Ladder,
    budgets: list[np.ndarray],
    atoms: list[np.ndarray],
    sensitivity: np.ndarray | float,
    mixes: list[Mix] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The lists have an entry for each lattice. `atoms` is what the sum's atoms add."""
    finest, at, mixes = ladder[-1], budgets[-1], mixes or [np.asarray] * len(ladder)
    shifts = _BESIDE[:, None] * (finest.top / finest.rows.shape[1])
    values = np.stack(
        [
            mix(curves.at(np.ravel(own[None] + shifts)).reshape(-1, len(shifts), len(at)))
            for curves, own, mix in zip(ladder, budgets, mixes, strict=True)
        ]
    )
    values += np.stack(atoms)[:, :, None]
    dropped = sensitivity * finest.dropped.at(at)[None]
    return values[-1, :, 0], _error_of_last(values) + finest.roughness(at, mixes[-1]) + dropped


def _error_of_last(values: np.ndarray) -> np.ndarray:
    """From values by lattice, row, shift and budget.

    Two curves that are far apart still cross somewhere, so the changes beside a budget count too.
    """
    value = values[-1, :, 0]
    if len(values) < 3:
        return value
    # Where the curve is higher, a change counts in proportion.
    weights = np.minimum(value[:, None] / values[-1], 1.0)
    before, last = (np.abs(np.diff(values, axis=0)) * weights[None]).max(2)
    # At best a doubling divides the error by 16, so a smaller last change is luck.
    return np.where(2 * last < before, np.maximum(last, before / 16), 3 * last)
