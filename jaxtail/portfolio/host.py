"""A book that takes and gives NumPy arrays of any size.

Each family has a small program of one fixed shape, so a new book compiles only for the families
that are new to the process.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.atoms import NO_ATOMS, Atoms
from jaxtail.marginals.laws.continuous import COLUMNS, ROWS, ContinuousLaw, LawFunction, by_row
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import HOST_BRIEF, compiled
from jaxtail.numerics.tracing import Numeric, once_per_instance, to_host
from jaxtail.portfolio.book import Book, ConditionalTails, book_before_upload
from jaxtail.portfolio.portfolio import Portfolio, coupled_parts
from jaxtail.portfolio.stack import Stack
from jaxtail.portfolio.thresholds import PrecisionCheck, Threshold

_AT_ONCE = 2**20
"""Larger arrays go in slices, since the steps on the way make several copies."""


class HostStack(Stack):
    @staticmethod
    def copy_of(stack: Stack) -> "HostStack":
        """It needs concrete values, and a family with a row for each of its risks."""
        copy = HostStack.from_rows(*to_host((stack.families, stack._by_row, stack.position)))
        return dataclasses.replace(copy, holds_draws=stack.holds_draws)

    def laws(self) -> list[Law | None]:
        """For each row its law, or None for a `ContinuousLaw`, which runs with its family."""
        return _laws(self)

    def breakpoints(self) -> list[Atoms]:
        """`Law.breakpoints` by row."""
        return [law.breakpoints() if law else NO_ATOMS for law in self.laws()]

    def masses_at_upper(self) -> np.ndarray:
        """By row, that of any atom at the upper end."""
        pairs = zip(self.breakpoints(), np.asarray(self.width), strict=True)
        return np.array([own.masses[own.places >= x * (1 - 1e-12)].sum() for own, x in pairs])

    def are_discrete(self) -> bool:
        return all(law and law.is_discrete() for law in self.laws())

    def points(self) -> Atoms:
        own = (law.points() for law in self.laws() if law)
        return Atoms(*map(np.stack, zip(*own, strict=True)))

    def by_family(self) -> Iterator[Stack]:
        """Laws come one at a time, since each may have a million points."""
        for part in super().by_family():
            yield from _by_risk(part) if part.has_breakpoints else [part]

    def by_risk(self) -> Iterator[Stack]:
        """A stack of each row."""
        for part in super().by_family():
            yield from _by_risk(part)

    def _by_family(self, function: LawFunction, rows: Numeric) -> Numeric:
        values = np.reshape(rows, (len(rows), -1))
        results, start, laws = [], 0, self.laws()
        for family in self.families:
            stop = start + len(jax.tree.leaves(family)[0])
            if not isinstance(family, ContinuousLaw):
                own = zip(laws[start:stop], values[start:stop], strict=True)
                results.append([function(law, row) for law, row in own if law])
            else:
                results.append(_of_family(function, family, values[start:stop]))
            start = stop
        return np.concatenate(results).reshape(rows.shape)


def _by_risk(family: Stack) -> Iterator[Stack]:
    for row in range(len(family.lower)):
        yield jax.tree.map(lambda leaf, at=slice(row, row + 1): leaf[at], family)


@once_per_instance
def _laws(stack: HostStack) -> list[Law | None]:
    return [
        None if isinstance(family, ContinuousLaw) else jax.tree.map(lambda x, at=row: x[at], family)
        for family in stack.families
        for row in range(len(jax.tree.leaves(family)[0]))
    ]


def _of_family(function: LawFunction, family: Any, values: np.ndarray) -> np.ndarray:
    count = values.shape[1]
    lines = -(-count // COLUMNS)
    padded = np.ones((len(values), lines * COLUMNS))
    padded[:, :count] = values
    own, started = padded.reshape(-1, COLUMNS), []
    for line in range(0, len(own), ROWS):
        chosen = np.minimum(np.arange(line, line + ROWS), len(own) - 1)
        members = jax.tree.map(lambda leaf, at=chosen // lines: leaf[at], family)
        started.append(by_row(function, members, own[chosen]))
    return np.concatenate(started)[: len(own)].reshape(len(values), -1)[:, :count]


class HostBook(Book):
    """It has one row for each distinct law."""

    risks: HostStack  # pyright: ignore[reportIncompatibleVariableOverride]
    counts: np.ndarray
    """The number of risks in each row."""
    whole: Book
    """The same book with one row for each risk."""
    coupled: dict[int, AbstractMarginal]
    """By row, the `coupled_parts`."""

    @staticmethod
    def of(portfolio: Portfolio, key: Any = None) -> "HostBook":
        """`key` is that of `Stack.of_distinct`."""
        book = HostBook.copy_of(
            book_before_upload(portfolio), Stack.of_distinct(portfolio.marginals, key)
        )
        rows = book.risks.position.tolist()
        coupled = {rows[k]: part for k, part in coupled_parts(portfolio).items()}
        return dataclasses.replace(book, coupled=coupled)

    @staticmethod
    def copy_of(whole: Book, risks: Stack | None = None) -> "HostBook":
        """It needs concrete values. `risks` may be the same ones with fewer repeats."""
        whole = to_host(whole)
        own = HostStack.copy_of(whole.risks.without_repeats() if risks is None else risks)
        return HostBook(whole.generator, own, whole.survival, np.bincount(own.position), whole, {})

    def conditional_tails(self) -> ConditionalTails:
        couplings = {row: part._coupling() for row, part in self.coupled.items()}
        return ConditionalTails.of(self, couplings)

    def cum_hazard_of_shifted_loss(self, shifted_loss: Numeric) -> Numeric:
        if shifted_loss.size <= _AT_ONCE:
            return super().cum_hazard_of_shifted_loss(shifted_loss)
        cum_hazards = np.empty(shifted_loss.shape)
        columns = max(shifted_loss.shape[1] * _AT_ONCE // shifted_loss.size, 1)
        for start in range(0, shifted_loss.shape[1], columns):
            part = np.s_[:, start : start + columns]
            cum_hazards[part] = super().cum_hazard_of_shifted_loss(shifted_loss[part])
        return cum_hazards

    def cum_hazard(self, latent: Numeric) -> Numeric:
        return self._of_generator(_cum_hazard, latent)

    def latent(self, cum_hazard: Numeric) -> Numeric:
        return self._of_generator(_latent, cum_hazard)

    def _of_generator(self, function: Callable[[Book, Numeric], Numeric], x: Numeric) -> np.ndarray:
        generator = Book(self.generator, None, self.survival)  # pyright: ignore[reportArgumentType]
        started = [function(generator, piece) for piece in pieces(np.ravel(x), ROWS * COLUMNS)]
        return np.concatenate(started)[: x.size].reshape(x.shape)

    def total(self, by_row: Numeric) -> Numeric:
        return np.tensordot(self.counts[None], by_row, 1)

    def support(self) -> tuple[Numeric, Numeric]:
        return self.whole.support()

    def start(self) -> Numeric:
        return self.whole.start()

    def above_ties(self, s: Numeric) -> Numeric:
        return self.whole.above_ties(s)

    def rows(self) -> np.ndarray:
        """The row here of each row of `whole`."""
        return np.asarray(self.risks.position)[np.argsort(self.whole.risks.position)]

    def located(self, thresholds: Numeric) -> Threshold:
        """Those of `whole`, with a first axis for the thresholds."""
        shifted_s = thresholds - self.start()
        both = (
            shifted_s[None, :, None] / np.array([1, self.whole.size]) * np.ones((self.size, 1, 1))
        )
        cum_hazards = self.cum_hazard_of_shifted_loss(both)
        located = np.concatenate([self.latent(cum_hazards), cum_hazards], 2)[self.rows()]
        return Threshold(thresholds, shifted_s, *located.T)

    def precision_checks(self, thresholds: Numeric) -> list[PrecisionCheck]:
        """`PrecisionCheck.at` for each of the thresholds."""
        if not len(thresholds):
            return []
        by_threshold = zip(*self.located(thresholds), strict=True)
        return [PrecisionCheck.of(self.whole, Threshold(*located)) for located in by_threshold]


@once_per_instance
def host_book_of(portfolio: Portfolio) -> HostBook:
    return HostBook.of(portfolio)


_cum_hazard, _latent = map(compiled(HOST_BRIEF), (Book.cum_hazard, Book.latent))
