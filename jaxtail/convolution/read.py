"""Step three of the convolution: each verb's value and error, from the curves of three lattices.

The value is read from the finest. Its error is the sum of how much it changed from the coarser two,
what features as narrow as a cell may hide, and what the nodes that were left out could add. The
curves may be traced.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.convolution.plan import Plan
from jaxtail.estimates.request import with_ties
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.numerics.dispatch import clamped
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.quadrature import local_polynomials, polynomial_value
from jaxtail.numerics.roots import repeat
from jaxtail.numerics.tracing import Numeric, stop_gradient, xp
from jaxtail.portfolio.host import HostBook
from jaxtail.portfolio.parts import Parts, Split

_ROUNDING = 1e-14
_BESIDE = np.array([0.0, -2.0, 2.0])
"""Lattices are compared at a shifted threshold, and this many of the finest cells from it."""

STENCIL = 6
"""The values that a curve is interpolated through."""

Mix = Callable[[Any], Any]
"""A linear map of the curves, on an array by curve, anything, and shifted threshold."""


class Curves(NamedTuple):
    """What `evaluate` gives, as falling functions of the shifted threshold."""

    plan: Plan
    rows: Any
    atoms: Atoms
    """Of the methods here, only `quantile` and the two for means count them."""

    @property
    def truncation(self) -> float:
        return self.plan.grid.truncation

    @property
    def step(self) -> float:
        return self.truncation / self.rows.shape[1]

    @property
    def shifted_s(self) -> np.ndarray:
        return (np.arange(self.rows.shape[1]) + 0.5) * self.step

    def at(self, shifted_s: Numeric) -> Any:
        """By row and shifted threshold."""
        cell, place = self._cell_and_offset(shifted_s)
        logs = xp.log(xp.maximum(self.rows, TINY))
        value = polynomial_value(local_polynomials(logs, cell, STENCIL), place[None])
        # Beside a point at which the lattice has failed, a polynomial could give anything.
        return xp.exp(clamped(value, xp.take(logs, cell + 1, 1), xp.take(logs, cell, 1)))

    def roughness(self, shifted_s: Numeric, mix: Mix) -> Any:
        """The error that a feature of about a cell's size, or less, may leave in `mix(at)`.

        Every lattice smooths a steep step in the same way, so they agree about it however wrong.
        A fourth difference shows such a feature: a spike in one cell gives six times its height.
        """
        cell, place = self._cell_and_offset(shifted_s)
        fourths = xp.diff(self.rows[:, :-2], 4)
        near = xp.clip(cell[None] + np.arange(-3, 1)[:, None], 0, fourths.shape[1] - 1)
        # Where a curve drops to about 0, its logarithm is no polynomial.
        plain = polynomial_value(local_polynomials(self.rows, cell, STENCIL), place[None])
        hidden = self.plan.unresolved_shift * self._drops(cell, cell + 1)
        others = xp.stack([plain - self.at(shifted_s), hidden], 1)
        return xp.abs(mix(xp.take(fourths, near, 1))).max(1) / 6 + xp.abs(mix(others)).sum(1)

    def density(self, shifted_s: Numeric) -> Any:
        """That of S, on average over the cell about each shifted threshold."""
        cell = self._cell_and_offset(shifted_s)[0]
        return xp.maximum(self._drops(cell, cell + 1)[0], TINY) / self.step

    def means_near(self, shifted_s: Numeric) -> Any:
        """Each risk's mean shifted loss given S: on the atom at each point, or else near it."""
        cell = self._cell_and_offset(shifted_s)[0]
        return self._means(shifted_s, self._drops(cell - 2, cell + 3))

    def means_at(self, shifted_s: Numeric) -> Any:
        """The same at the very point, from the slopes of the curves."""
        cell, place = self._cell_and_offset(shifted_s)
        slopes = _derivative(local_polynomials(self.rows, cell, STENCIL))
        return self._means(shifted_s, -polynomial_value(slopes, place[None]))

    def quantile(self, tails: Numeric) -> Any:
        """The shifted thresholds at which P(S > s) falls to these; infinite if off the lattice."""
        atoms = self.atoms.places
        if not len(atoms):
            return self._smooth_quantile(tails)
        tails, onward = with_ties(tails), self.atoms.onward[0]
        first = stop_gradient(self)._first_atom_past(stop_gradient(tails))
        edges = xp.concatenate([np.zeros(1), atoms, np.full(1, np.inf)])
        before, atom, onward = (
            xp.take(edges, first),
            xp.take(edges, first + 1),
            xp.take(onward, first),
        )
        is_on_atom = stop_gradient(self).at(stop_gradient(atom))[0] + onward > tails
        between = clamped(self._smooth_quantile(tails - onward), before, atom)
        shifted_s = clamped(xp.where(is_on_atom, atom, between), 0.0, self.plan.greatest)
        return xp.where(shifted_s > self.shifted_s[-STENCIL], np.inf, shifted_s)

    def _first_atom_past(self, tails: Numeric) -> Any:
        """By bisection, the first atom beyond which no more than the tail is left."""
        atoms, onward = self.atoms.places, self.atoms.onward[0]

        def halve(bracket: tuple[Any, Any]) -> tuple[Any, Any]:
            low, high = bracket
            middle = xp.minimum((low + high) // 2, len(atoms) - 1)
            is_past = self.at(xp.take(atoms, middle))[0] + xp.take(onward, middle + 1) <= tails
            moves_up = (low < high) & ~is_past
            return xp.where(moves_up, middle + 1, low), xp.where(
                (low < high) & is_past, middle, high
            )

        bracket = np.zeros(len(tails), int), np.full(len(tails), len(atoms))
        return repeat(len(atoms).bit_length(), halve, bracket, (self.rows, tails))[0]

    def _smooth_quantile(self, tails: Numeric) -> Any:
        logs, targets = xp.log(xp.maximum(self.rows[0], TINY)), xp.log(xp.maximum(tails, 2 * TINY))
        # The last crossing counts, since far out the first cells are swamped by negative masses.
        cells = np.arange(len(logs) - 2)[:, None]
        last = xp.where(logs[:-2, None] > targets[None], cells, -1).max(0)
        cell = self._within(last)
        powers = local_polynomials(logs, cell, STENCIL)

        def newton(place: Any, powers: Any, targets: Any) -> Any:
            slope = xp.minimum(polynomial_value(_derivative(stop_gradient(powers)), place), -1e-100)
            return place - (polynomial_value(powers, place) - targets) / slope

        known = stop_gradient((powers, targets))
        place: Any = np.full(len(cell), 0.5)
        place = repeat(6, lambda x: xp.clip(newton(x, *known), 0.0, 1.0), place, known)
        # One more step has the root's gradient.
        place = clamped(newton(place, powers, targets), 0.0, 1.0)
        position = xp.where(last < cell, last.astype(float) + 1, cell.astype(float) + place)
        return xp.where(last > cell, np.inf, (position + 0.5) * self.step)

    def _means(self, shifted_s: Numeric, smooth: Any) -> Any:
        """From the curves' masses on any atom there, or else these."""
        on = self.atoms.at(shifted_s) if len(self.atoms.places) else np.zeros(smooth.shape)
        masses = xp.where(on[:1] > 0, on, smooth)
        return clamped(
            masses[1:] / xp.where(masses[:1] > 0, masses[:1], np.inf), 0.0, shifted_s[None]
        )

    def _drops(self, first: Numeric, last: Numeric) -> Any:
        return xp.take(self.rows, first, 1) - xp.take(self.rows, last, 1)

    def _cell_and_offset(self, shifted_s: Numeric) -> tuple[Any, Any]:
        position = xp.minimum(shifted_s / self.truncation, 1.0) * self.rows.shape[1] - 0.5
        cell = self._within(xp.floor(position).astype(int))
        return cell, clamped(position - cell.astype(float), 0.0, 1.0)

    def _within(self, cell: Numeric) -> Any:
        """The first value of a curve, and its last two, lack the moment correction."""
        return xp.clip(cell, STENCIL // 2, self.rows.shape[1] - STENCIL // 2 - 3)


def _derivative(powers: Any) -> Any:
    return powers[1:] * np.arange(1.0, len(powers)).reshape(-1, *[1] * (powers.ndim - 1))


class Reading(NamedTuple):
    """A verb's values and errors, by output and entry."""

    value: Any
    error: Any
    sensitivity: Any
    """The most that it moves with a unit of probability."""
    scale: Any
    """The probability that the dropped nodes must be small beside: about value / sensitivity."""

    @staticmethod
    def of(value: Any, error: Any, sensitivity: Any) -> "Reading":
        return Reading(value, error, sensitivity, xp.abs(value) / sensitivity)


class Summands(NamedTuple):
    """What the curves do not say of the risks. Arrays have an entry for each curve of means."""

    least: Any
    """The least value of the sum."""
    counts: np.ndarray
    lower: Any
    width: Any
    stop_loss_beyond: Any
    """The mean beyond the truncation point."""
    has_atoms: bool

    @staticmethod
    def of(book: HostBook, stop_loss_beyond: np.ndarray, parts: Parts | None) -> "Summands":
        risks, rows = book.risks, parts.rows if parts else ...
        counts, lower, width = (
            book.counts[rows].astype(float),
            (parts or risks).lower,
            risks.width[rows],
        )
        return Summands(book.support()[0], counts, lower, width, stop_loss_beyond, risks.has_atoms)


class Reader(NamedTuple):
    """Each method is one verb, at shifted thresholds or at tail probabilities."""

    lattices: list[Curves]
    """Up to three, each with twice the cells of the last."""
    risks: Summands
    with_errors: bool = True
    """A derivative needs none, and would only take longer to trace."""
    inherited: Any = 0.0
    """An error in the tail at each level that no lattice shows, which can move a quantile."""

    def probability(self, shifted_s: Numeric) -> Reading:
        lattices = [curves._replace(rows=curves.rows[:1]) for curves in self.lattices]
        atoms = [curves.atoms.beyond(shifted_s)[:1] for curves in lattices]
        value, error = self._read(lattices, [shifted_s] * len(lattices), atoms, 1.0)
        # Rounding, and the small negative masses, can carry it a little past 1.
        return Reading(xp.minimum(value, 1.0), error, 1.0, xp.clip(1 - value, 1e-6 * value, value))

    def value_at_risk(self, tails: Numeric) -> Reading:
        """The error is the probability's over the density, or more where S has a gap.

        There value ± 2 error covers the quantiles at the tail ± 2 errors of the probability.
        """
        finest = self.lattices[-1]
        shifted_s = xp.minimum(finest.quantile(tails), finest.truncation)
        value = (self.risks.least + shifted_s)[None]
        if not self.with_errors:
            return Reading(value, value, 1.0, 1.0)
        tail_error = self.probability(shifted_s).error[0] + _ROUNDING * tails + self.inherited
        both = xp.concatenate([tails - 2 * tail_error, tails + 2 * tail_error])
        high, low = finest.quantile(both).reshape(2, -1)
        by_inversion = xp.maximum(high - shifted_s, shifted_s - low) / 2
        is_on_atom = finest.atoms.at(shifted_s)[0] > 0
        by_density = xp.where(is_on_atom, 0.0, tail_error / finest.density(shifted_s))
        error = xp.minimum(xp.maximum(by_inversion, by_density), finest.truncation)
        reading = Reading.of(value, error[None], (error / tail_error)[None])
        on_atom = xp.minimum(tails, 1 - tails)
        return reading._replace(scale=xp.where(is_on_atom, on_atom, reading.scale[0])[None])

    def allocated_value_at_risk(self, tails: Numeric) -> Reading:
        """E[X_i | S = s] at the value at risk. They are scaled to sum to that."""
        finest, counts = self.lattices[-1], self.risks.counts
        shifted_s = [
            xp.minimum(curves.quantile(tails), curves.truncation) for curves in self.lattices
        ]

        def means(curves: Curves, at: Numeric) -> Any:
            given = curves.means_at(at)
            return given * (at / xp.maximum(counts @ given, 1e-100 * curves.truncation))[None]

        values = xp.stack(list(map(means, self.lattices, shifted_s)))
        value, at = self.risks.lower[:, None] + values[-1], shifted_s[-1]
        if not self.with_errors:
            return Reading(value, value, 1.0, 1.0)
        in_cell = finest.density(at) * finest.step
        rough = finest.roughness(at, _less(values[-1])) / in_cell[None]
        rough = xp.where(finest.atoms.at(at)[:1] > 0, 0.0, rough)
        by_quantile = values[-1] * self.value_at_risk(tails).error / xp.maximum(at, TINY)[None]
        sensitivity = (finest.truncation / tails)[None] * (self.risks.width > 0).astype(float)[
            :, None
        ]
        dropped = sensitivity * finest.plan.nodes.dropped.at(at)[None]
        error = _error_of_last(values[:, :, None]) + rough + by_quantile + dropped
        error = xp.where(self.risks.width[:, None] > 0, xp.minimum(error, finest.truncation), 0.0)
        return Reading.of(value, error, (finest.truncation / tails)[None])

    def stop_loss(self, shifted_s: Numeric) -> Reading:
        counts = self.risks.counts

        def stop_losses(rows: Any, shifted_s: Numeric) -> Any:
            return counts[None] @ rows[1:] - shifted_s[None] * rows[:1]

        lattices = [
            curves._replace(rows=stop_losses(curves.rows, curves.shifted_s))
            for curves in self.lattices
        ]
        atoms = [stop_losses(curves.atoms.beyond(shifted_s), shifted_s) for curves in lattices]
        largest = counts.sum() * lattices[-1].truncation
        value, error = self._read(lattices, [shifted_s] * len(lattices), atoms, largest)
        return Reading.of(value + counts @ self.risks.stop_loss_beyond, error, largest)

    def shortfall(self, tails: Numeric) -> Reading:
        return self._means_beyond(tails, self.risks.counts[None])

    def allocation(self, tails: Numeric) -> Reading:
        return self._means_beyond(tails, None)

    def _means_beyond(self, tails: Numeric, counts: np.ndarray | None) -> Reading:
        """The mean of each distinct risk over the worst `tails`, or their sum with these counts."""
        risks, finest, across = self.risks, self.lattices[-1], tails[None]

        def summed(by_risk: Any) -> Any:
            return by_risk if counts is None else counts @ by_risk

        # The part of an atom that makes up the tail counts at the atom's own means. Measured from
        # those, the curves also lose most of the kinks and steps that atoms give them.
        shifted_s = [curves.quantile(tails) for curves in self.lattices]
        lattices, atoms, mixes = [], [], []
        for curves, at in zip(self.lattices, shifted_s, strict=True):
            beyond = curves.atoms.beyond(at)
            shares = curves.means_near(at) if risks.has_atoms else np.zeros(beyond[1:].shape)
            rows = xp.concatenate([curves.rows[:1], summed(curves.rows[1:])])
            lattices.append(curves._replace(rows=rows))
            atoms.append(summed(beyond[1:] + shares * (across - beyond[:1])))
            mixes.append(_less(summed(shares)))
        largest = summed(np.ones((len(risks.counts), 1))) * finest.truncation
        value, error = self._read(lattices, shifted_s, atoms, largest, mixes)
        stop_loss, lower, width = (
            summed(x[:, None]) for x in (risks.stop_loss_beyond, risks.lower, risks.width)
        )
        is_at_end = (finest.atoms.at(xp.asarray(finest.plan.greatest))[0] >= across) | (width == 0)
        # An infinite mean would give the level a gradient of NaN.
        mean = (value + xp.where(stop_loss < np.inf, stop_loss, 0.0)) / across
        value = lower + xp.where(is_at_end, width, xp.where(stop_loss < np.inf, mean, stop_loss))
        return Reading.of(value, xp.where(is_at_end, 0.0, error / across), largest / across)

    def _read(
        self,
        lattices: list[Curves],
        shifted_s: list[Any],
        atoms: list[Any],
        sensitivity: Any,
        mixes: list[Mix] | None = None,
    ) -> tuple[Any, Any]:
        """The lists have an entry for each lattice. `atoms` is what the sum's atoms add."""
        finest, at, mixes = lattices[-1], shifted_s[-1], mixes or [xp.asarray] * len(lattices)
        shifts = _BESIDE[: 3 if self.with_errors else 1, None] * finest.step
        values = xp.stack(
            [
                mix(curves.at(xp.ravel(points[None] + shifts)).reshape(-1, len(shifts), len(at)))
                for curves, points, mix in zip(lattices, shifted_s, mixes, strict=True)
            ]
        )
        values = values + xp.stack(atoms)[:, :, None]
        if not self.with_errors:
            return values[-1, :, 0], values[-1, :, 0]
        dropped = sensitivity * finest.plan.nodes.dropped.at(at)[None]
        return values[-1, :, 0], _error_of_last(values) + finest.roughness(at, mixes[-1]) + dropped


class Measure(NamedTuple):
    """What a verb wants of the lattice."""

    read: Callable[[Reader, Any], Reading]
    at_levels: bool = False
    with_means: bool = False
    """Whether it is a mean over the whole tail, which may be infinite."""
    by_risk: bool = False
    splits: Sequence[Split] | None = None
    """With one for each risk, it is by their parts."""
    over_mean: bool = False
    """Whether a plan is to take off each risk's mean, which its table cannot give."""

    @property
    def has_curves_of_means(self) -> bool:
        return self.with_means or self.by_risk


PROBABILITY = Measure(Reader.probability)
VALUE_AT_RISK = Measure(Reader.value_at_risk, at_levels=True)
ALLOCATED_VALUE_AT_RISK = Measure(Reader.allocated_value_at_risk, at_levels=True, by_risk=True)
STOP_LOSS = Measure(Reader.stop_loss, with_means=True)
SHORTFALL = Measure(Reader.shortfall, at_levels=True, with_means=True)
ALLOCATION = Measure(Reader.allocation, at_levels=True, with_means=True, by_risk=True)


def _less(shares: Any) -> Mix:
    """The curves of means, measured from these shares of the threshold."""
    return lambda rows: rows[1:] - shares[:, None] * rows[:1]


def _error_of_last(values: Any) -> Any:
    """From values by lattice, row, shift and shifted threshold.

    Two curves that are far apart still cross somewhere, so the changes beside a shifted threshold
    count too.
    """
    value = values[-1, :, 0]
    if len(values) < 3:
        # Nothing is known of the error yet, so it counts as 100 %.
        return value
    # Where the curve is higher, a change counts in proportion.
    weights = xp.where(values[-1] == 0, 1.0, xp.minimum(value[:, None] / values[-1], 1.0))
    before, last = (xp.abs(xp.diff(values, axis=0)) * weights[None]).max(2)
    # If the changes at least halve, all those to come sum to less than the last. The scheme is of
    # fourth order, so a last change below a sixteenth of the one before is luck. If they do not
    # halve, three times the last covers changes that each fall by a quarter.
    return xp.where(2 * last < before, xp.maximum(last, before / 16), 3 * last)
