"""The discrete part of the sum: the values that it takes when every risk is on an atom.

A lattice would smooth them. So they are listed with their exact places, and their smoothed copy is
taken out of the lattice's curves.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.convolution.nodes import MOST_DEPTH, Nodes, factor_step
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.numerics.dispatch import sums_by, take
from jaxtail.numerics.float64 import NEVER
from jaxtail.numerics.tracing import is_concrete, xp
from jaxtail.portfolio.book import ConditionalTails
from jaxtail.portfolio.host import HostBook

_MOST_ATOMS = 2**12
"""Of one risk, since each is the edge of a panel."""

_MOST_PAIRS = {True: 2**21, False: 2**17}
"""Of a partial sum and an atom, for independent risks or not."""

_FEW_PAIRS = 2**14

_LEAST_MASSES = 0.0, 1e-3, 0.05
"""Where the sums are too many, atoms that are lighter than these are left to the lattice."""


class Addition(NamedTuple):
    """One more risk: each pair of a partial sum and an atom, in the order of their totals."""

    row: int
    sum: Any
    atom: Any
    total: Any
    """Which of the `size` distinct totals each pair has."""
    size: int

    def by_total(self, by_pair: Any) -> Any:
        if is_concrete(by_pair):
            return np.add.reduceat(by_pair, np.searchsorted(self.total, np.arange(self.size)))
        return sums_by(self.total, by_pair, self.size)


class AtomSums(NamedTuple):
    """The distinct values of a sum of atoms, and how they come about."""

    values: Any
    """Rising. Those beyond the truncation point count as at it."""
    additions: list[Addition]
    shifted_loss: list[Any]
    """By row, the atoms."""

    @staticmethod
    def of(
        book: HostBook, shifted_loss: list[np.ndarray], truncation: float, most: float
    ) -> "AtomSums | None":
        """None if that takes more than `most` pairs."""
        rows = [row for row, own in enumerate(shifted_loss) if len(own) > 1]
        fixed = book.counts @ [own[0] if len(own) == 1 else 0.0 for own in shifted_loss]
        values, additions = np.array([min(fixed, truncation)]), []
        for row in np.repeat(rows, book.counts[rows]).tolist():
            most -= len(values) * len(shifted_loss[row])
            if most < 0:
                return None
            totals = np.minimum(values[:, None] + shifted_loss[row][None], truncation).ravel()
            order = np.argsort(totals, kind="stable")
            totals = totals[order]
            is_first = np.append(True, totals[1:] > book.above_ties(totals[:-1]))
            values, (old, atom) = totals[is_first], np.divmod(order, len(shifted_loss[row]))
            additions.append(Addition(row, old, atom, np.cumsum(is_first) - 1, len(values)))
        return AtomSums(values, additions, shifted_loss)

    @property
    def pairs(self) -> int:
        return sum(len(addition.sum) for addition in self.additions)

    @property
    def rows(self) -> np.ndarray:
        """The row of each atom, where those of all the rows are in one list."""
        return np.repeat(np.arange(len(self.shifted_loss)), list(map(len, self.shifted_loss)))

    def masses(self, chances: list[Any], weights: Any, with_means: bool = False) -> Any:
        """By curve and value, from each row's `chances` by atom and node, which sum to 1.

        The first curve has the masses. `with_means`, one follows for each row: the masses times
        the mean shifted loss there of a risk in that row.
        """
        return self.masses_by_node(chances, weights, with_means).sum(2)

    def masses_by_node(self, chances: list[Any], weights: Any, with_means: bool) -> Any:
        # Equal risks are alike, so the last one serves for all.
        last = {addition.row: addition for addition in self.additions if with_means}
        masses = weights[None, None]
        for addition in self.additions:
            row, old, atom, *_ = addition
            pairs = take(masses, old) * take(chances[row], atom)[:, None]
            if last.get(row) is addition:
                own = pairs[:, :1] * take(self.shifted_loss[row], atom)[:, None, None]
                pairs = xp.concatenate([pairs, own], 1)
            masses = addition.by_total(pairs)
        masses, *means = masses.swapaxes(0, 1)
        varying = dict(zip(last, means, strict=True))
        rows = enumerate(self.shifted_loss if with_means else ())
        return xp.stack([masses, *(varying.get(row, own[0] * masses) for row, own in rows)])


class DiscretePart(NamedTuple):
    """The atoms of the sum below a truncation point, whose masses depend on the factor."""

    sums: AtomSums
    latent: Any
    cum_hazards: Any
    """Both are by side and atom, where those of all the rows are in one list."""
    least_mass: float
    """A risk's atoms that are no heavier may be left out."""

    @staticmethod
    def of(
        book: HostBook, truncation: float, with_means: bool, most: float = 0
    ) -> "DiscretePart | None":
        """None if the sum has no atoms there, or they take too many pairs, or more than `most`."""
        if not book.risks.sum_has_atoms:
            return None
        most = most or most_pairs(book) / (1 + with_means * max(book.size - 2, 0) / 2)
        for least_mass in _LEAST_MASSES:
            atoms = [own.below(truncation, least_mass) for own in book.risks.breakpoints()]
            if not all(0 < len(own.places) <= _MOST_ATOMS for own in atoms):
                continue
            if sums := AtomSums.of(book, [own.places for own in atoms], truncation, most):
                return DiscretePart(sums, *_beside(book, atoms), least_mass)
        return None

    @staticmethod
    def furthest(book: HostBook, truncation: float) -> "DiscretePart | None":
        """From each risk's least atom, and the few that are most of its tail, however light."""
        atoms = [own.below(truncation) for own in book.risks.breakpoints()]
        few = int(_FEW_PAIRS ** (1 / book.whole.size)) - 1
        if not (few and all(len(own.places) for own in atoms)):
            return None
        atoms = [own.where((np.arange(len(own.places)) < few) | (own.places == 0)) for own in atoms]
        sums = AtomSums.of(book, [own.places for own in atoms], truncation, np.inf)
        return sums and DiscretePart(sums, *_beside(book, atoms), np.inf)

    def unlisted(self, truncation: float) -> "DiscretePart":
        """The same part for a lattice to take out, with its sums counted as one at the greatest."""
        places = [np.minimum(own, truncation) for own in self.sums.shifted_loss]
        greatest = np.minimum(self.sums.values[-1:], truncation)
        return self._replace(sums=AtomSums(greatest, [], places))

    def given(
        self, tails: ConditionalTails, counts: np.ndarray, nodes: Any
    ) -> tuple[list[Any], Any]:
        """At a vector of nodes: each row's chances given that it is on an atom, and P(all are)."""
        # All the rows go together, since each step for one row would be traced for each.
        rows = self.sums.rows
        before, after = tails.of_rows(rows, self.latent.T, self.cum_hazards.T, nodes).swapaxes(0, 1)
        sums = (np.arange(len(counts))[:, None] == rows).astype(float) @ (before - after)
        # A smaller divisor would overflow in a derivative.
        least = 0.0 if is_concrete(sums) else 1e-150
        chances = (before - after) / take(xp.where(sums > least, sums, 1.0), rows)
        chances = xp.split(chances, np.flatnonzero(np.diff(rows)) + 1)
        return chances, (sums ** (1.0 * counts[:, None]) if counts.max() > 1 else sums).prod(0)

    def at_nodes(
        self, tails: ConditionalTails, counts: np.ndarray, values: Any, weights: Any
    ) -> tuple[list[Any], Any]:
        """The arguments of `AtomSums.masses`, for a row of nodes."""
        chances, chance = self.given(tails, counts, values.ravel())
        weights = weights.ravel() * chance
        used = weights != 0 if is_concrete(weights) else slice(None)
        return [own[:, used] for own in chances], weights[used]

    def atoms(
        self, tails: ConditionalTails, counts: np.ndarray, nodes: Nodes, with_means: bool
    ) -> Atoms:
        """Their masses are by curve: the probability, and then `with_means` each risk's mean."""

        def masses(values: Any, weights: Any) -> Any:
            return self.sums.masses(*self.at_nodes(tails, counts, values, weights), with_means)

        return Atoms(self.sums.values, nodes.summed(masses))


def most_pairs(book: HostBook) -> int:
    return _MOST_PAIRS[book.factor_model.is_constant()]


def above_least(book: HostBook) -> tuple[float, float]:
    """The probability that some risk is above its lower end, and its error."""
    cum_hazards, model = np.asarray(book.risks.at_lower), book.factor_model
    latent, values = book.latent(cum_hazards), []
    for doublings in (3, 6):
        step = factor_step(book.whole.size, 1e-12, doublings)
        nodes, weights = model.rule(step, min(40.0 + cum_hazards.min(), MOST_DEPTH))
        tails = book.conditional_tails().of_rows(np.arange(book.size), latent, cum_hazards, nodes)
        none_above = book.counts @ np.maximum(np.log1p(-np.minimum(tails, 1.0)), -NEVER)
        values.append(float(-np.expm1(none_above) @ weights))
    return values[1], abs(values[1] - values[0])


def _beside(book: HostBook, atoms: list[Atoms]) -> tuple[np.ndarray, np.ndarray]:
    pairs = zip(book.risks.laws(), atoms, strict=True)
    cum_hazards = np.hstack([law.cum_hazards_beside(own) for law, own in pairs if law])
    return np.asarray(book.latent(cum_hazards)), cum_hazards
