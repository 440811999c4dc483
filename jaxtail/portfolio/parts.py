"""The innermost risks of a portfolio, and what each adds to the risk that it is part of.

Given a group's total its parts are independent of everything else (Arbenz, Hummel and Mainik,
2012), and so are the lines of a compound sum. So in an allocation a part counts as its mean given
that total, which both routes take from here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.numerics.dispatch import count_below
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, xp
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.host import HostBook
from jaxtail.portfolio.portfolio import Portfolio


class Split(NamedTuple):
    """A part's mean given the total is its `lower` end, plus its share of the shifted total.

    The shares are constant between edges in the total's cumulative hazard, so an atom has one step.
    """

    lower: Any
    edges: Any
    """Rising from 0. The last step goes on for ever."""
    shifted_losses: Any
    """The total's, at the two ends of each step. They are equal for an atom."""
    shares: Any
    """By part and step."""
    errors: Any
    """By part, relative to its share."""

    @staticmethod
    def whole(lower: float) -> "Split":
        """For a risk that is its own only part."""
        return Split(np.array([lower]), np.zeros(1), np.ones((2, 1)), np.ones((1, 1)), np.zeros(1))

    def at(self, cum_hazard: Numeric) -> Any:
        return xp.take(self.shares, count_below(self.edges[1:], cum_hazard), 1)

    def masses(self) -> np.ndarray:
        """By step."""
        return -np.diff(np.exp(-self.edges), append=0.0)

    def beyond(self, tails: np.ndarray) -> np.ndarray:
        """By part, the sum of its share over the outcomes that are in each of these tails."""
        sums = np.cumsum((self.shares * self.masses())[:, ::-1], 1)
        return np.array(
            [np.interp(tails, [0, *np.exp(-self.edges[::-1])], [0, *own]) for own in sums]
        )

    def of_stop_loss(self, shifted_s: float, stop_loss: float) -> np.ndarray:
        """Each part's share of the total's stop-loss. What the steps lack of it is in the last."""
        if len(self.lower) == 1:
            return np.ones(1)
        weights = self.masses() * np.maximum(self.shifted_losses.mean(0) - shifted_s, 0.0)
        weights[-1] += max(stop_loss - weights.sum(), TINY)
        return self.shares @ (weights / weights.sum())


class Parts(NamedTuple):
    """A `Split` for each row of a book. Arrays by part have each row's parts together."""

    splits: Sequence[Split]

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.splits)), [len(split.lower) for split in self.splits])

    @property
    def lower(self) -> Any:
        return xp.concatenate([split.lower for split in self.splits])

    @staticmethod
    def of(book: Book, splits: Sequence[Split]) -> "Parts":
        """From a split for each risk, in the user's order."""
        by_row = dict(zip(np.asarray(book.risks.position).tolist(), splits, strict=True))
        return Parts([by_row[row] for row in range(book.size)])

    def of_rows(self, rows: Numeric) -> np.ndarray:
        """The places of the parts of these rows, in that order."""
        return np.concatenate([np.flatnonzero(self.rows == row) for row in np.asarray(rows)])

    def of_losses(self, losses: Numeric, cum_hazards: Numeric) -> Any:
        """From draws of the rows."""
        return xp.concatenate(
            [
                split.lower[:, None]
                + split.at(cum_hazards[row]) * (losses[row] - split.lower.sum())[None]
                for row, split in enumerate(self.splits)
            ]
        )

    def of_stop_losses(self, shifted_s: Any, stop_losses: Any) -> np.ndarray:
        """Each part's share of its row's, beyond that row's shifted threshold."""
        by_row = zip(self.splits, *np.broadcast_arrays(shifted_s, stop_losses), strict=True)
        return np.concatenate([split.of_stop_loss(s, value) for split, s, value in by_row])


def book_with_parts(portfolio: Portfolio, splits: Sequence[Split]) -> tuple[HostBook, Parts]:
    """Two groups may have one law and yet other parts, so only one object shares a row."""
    book = HostBook.of(portfolio, id)
    return book, Parts.of(book, splits)
