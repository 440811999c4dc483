"""A book that takes and gives NumPy arrays of any size.

Each family has a small program of one fixed shape, so a new book compiles only for the families
that are new to the process.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtail.book.book import Book, Landmarks, book_of
from jaxtail.book.reach import Reach
from jaxtail.marginals.stack import Stack
from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.tracing import Numeric, once_per_instance, to_host
from jaxtail.portfolio import Portfolio

_ROWS, _COLUMNS = 16, 256
_AT_ONCE = 2**20
"""Larger arrays go in slices, since the steps on the way make several copies."""


class HostStack(Stack):
    def _by_family(self, function: Callable[[Any, Numeric], Numeric], rows: Numeric) -> Numeric:
        values = np.reshape(rows, (len(rows), -1))
        count = values.shape[1]
        lines = -(-count // _COLUMNS)
        padded = np.ones((len(rows), lines * _COLUMNS))
        padded[:, :count] = values
        started, start = [], 0
        for family in self.families:
            size = len(jax.tree.leaves(family)[0])
            own = padded[start : start + size].reshape(-1, _COLUMNS)
            for line in range(0, len(own), _ROWS):
                chosen = np.minimum(np.arange(line, line + _ROWS), len(own) - 1)
                members = jax.tree.map(lambda leaf, at=chosen // lines: leaf[at], family)
                started.append((_by_row(function, members, own[chosen]), len(own) - line))
            start += size
        results = np.concatenate([np.asarray(result)[:used] for result, used in started])
        return results.reshape(len(rows), -1)[:, :count].reshape(rows.shape)


class HostBook(Book):
    """It has one row for each distinct law."""

    counts: np.ndarray
    """The number of risks in each row."""
    whole: Book
    """The same book with one row for each risk."""

    def hazard_of_excess(self, excess: Numeric) -> Numeric:
        if excess.size <= _AT_ONCE:
            return super().hazard_of_excess(excess)
        hazards, columns = np.empty(excess.shape), max(excess.shape[1] * _AT_ONCE // excess.size, 1)
        for start in range(0, excess.shape[1], columns):
            part = np.s_[:, start : start + columns]
            hazards[part] = super().hazard_of_excess(excess[part])
        return hazards

    def level(self, hazard: Numeric) -> Numeric:
        link = Book(self.link, None, self.survival)  # pyright: ignore[reportArgumentType]
        started = [_level(link, piece) for piece in pieces(np.ravel(hazard), _ROWS * _COLUMNS)]
        return np.concatenate(started)[: hazard.size].reshape(hazard.shape)

    def total(self, by_row: Numeric) -> Numeric:
        return np.tensordot(self.counts[None], by_row, 1)

    def support(self) -> tuple[Numeric, Numeric]:
        return self.whole.support()

    def reaches(self, thresholds: np.ndarray) -> list[Reach]:
        """`Reach.at` for each of the thresholds."""
        if not len(thresholds):
            return []
        budgets = thresholds - self.support()[0]
        both = budgets[None, :, None] / np.array([1, self.whole.size]) * np.ones((self.size, 1, 1))
        hazards = self.hazard_of_excess(both)
        rows = self.risks.position[np.argsort(self.whole.risks.position)]
        by_threshold = np.concatenate([self.level(hazards), hazards], 2)[rows].transpose(1, 2, 0)
        return [
            Reach.of(self.whole, Landmarks(s, budget, *marks))
            for s, budget, marks in zip(thresholds, budgets, by_threshold, strict=True)
        ]


@once_per_instance
def host_book_of(portfolio: Portfolio) -> HostBook:
    risks, whole = to_host((Stack.of_distinct(portfolio.marginals), book_of(portfolio)))
    fields = risks.families, risks.lower, risks.width, risks.trust, risks.position, False
    counts = np.bincount(risks.position)
    return HostBook(whole.link, HostStack(*fields), whole.survival, counts, whole)


@compiled(PILOT)
def _by_row(function: Callable[[Any, Numeric], Numeric], family: Any, rows: Numeric) -> Numeric:
    return jax.vmap(function)(family, rows)


_level = compiled(PILOT)(Book.level)
