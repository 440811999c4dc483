"""Kendall's tau of every pair of columns, which under one Archimedean copula are all equal."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.data import Column

_COMPARISONS = 2_000_000
_FALSE_ALARMS = 0.01
_LOCKSTEP_ROWS = 20
"""With fewer, strong dependence may put two risks in the same order by chance."""
_MATTERS = 0.1
"""Taus that differ by less than this, beyond what chance and ties explain, draw no warning."""


class Taus(NamedTuple):
    """From pairs of rows, all of them or a sample. Arrays have an entry for each pair of risks."""

    pairs: tuple[np.ndarray, ...]
    balance: np.ndarray
    """The share of concordant pairs of rows, less that of discordant ones."""
    hidden: np.ndarray
    """The share whose order a tie or a censored value hides."""
    usual: np.ndarray
    """Tau b, which is what other tools print."""
    std_error: float

    @staticmethod
    def of(columns: Sequence[Column]) -> "Taus":
        n, rows = len(columns), len(columns[0].values)
        # The rows may have come sorted, and each is compared with its next few.
        order = np.random.default_rng(0).permutation(rows)
        values = np.array([column.values[order] for column in columns])
        is_known = np.array([~column.is_censored[order] for column in columns])
        lags = int(np.clip(_COMPARISONS // (n * rows), 1, (rows - 1) // 2))
        agree, seen = np.zeros((2, n, n))
        for lag in range(1, lags + 1):
            others, others_known = np.roll(values, lag, 1), np.roll(is_known, lag, 1)
            signs = ((values > others) & others_known).astype(float) - (
                (values < others) & is_known
            )
            agree, seen = agree + signs @ signs.T, seen + abs(signs) @ abs(signs).T
        pairs, total = np.triu_indices(n, 1), lags * rows
        usual = agree / np.sqrt(np.maximum(np.outer(np.diag(seen), np.diag(seen)), 1.0))
        std_error = np.sqrt(4 / (9 * rows) + 1 / total)
        return Taus(pairs, agree[pairs] / total, 1 - seen[pairs] / total, usual[pairs], std_error)

    def remark(self, columns: Sequence[Column]) -> str:
        """Empty unless two risks move as one, or two pairs surely differ."""

        def pair(k: np.intp) -> str:
            return " and ".join(repr(columns[side[k]].name) for side in self.pairs)

        if np.abs(self.usual).max() > 1 - 1e-9 and len(columns[0].values) >= _LOCKSTEP_ROWS:
            return (
                f"The risks {pair(np.abs(self.usual).argmax())} move in lockstep, as a loss and "
                "its quota share do, and no copula with a density can hold that. Fit their sum as "
                "one risk."
            )
        margin = self.std_error * NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(self.balance))
        low, high = self.balance - margin, self.balance + margin
        # The hidden pairs of rows may add any amount of the same sign as the rest.
        low, high = low - self.hidden * (low < 0), high + self.hidden * (high > 0)
        if low.max() - high.min() < _MATTERS:
            return ""
        most, least = (f"{self.usual[k]:.2f} for {pair(k)}" for k in (low.argmax(), high.argmin()))
        return (
            "The pairs' Kendall's taus differ by more than one Archimedean copula can hold, since "
            f"it gives them all the same: about {most}, but {least}. Fit the risks that belong "
            "together as a portfolio of their own, and pass its jt.aggregate(portfolio) as one "
            "risk of the whole book."
        )
