"""What the data say with no model: each risk's tail, their joint tail, and Kendall's taus."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.fitting.data import Column
from jaxtail.fitting.likelihood.correlated import ScoreLaw, both_below
from jaxtail.portfolio.portfolio import Portfolio


class KaplanMeier(NamedTuple):
    """Kaplan and Meier's estimate, which allows for censoring and for reporting thresholds."""

    x: np.ndarray
    """The distinct values that are known exactly."""
    at_least: np.ndarray
    """P(X >= x) at each, and then what is left beyond the last."""

    @staticmethod
    def of(column: Column) -> "KaplanMeier":
        x, counts = np.unique(column.values[~column.is_censored], return_counts=True)
        return KaplanMeier(x, np.append(1.0, np.cumprod(1 - counts / at_risk(column, x))))

    def relative_variances(self, column: Column) -> np.ndarray:
        """Of each of `at_least`, by Greenwood's formula."""
        odds = self.at_least[:-1] / self.at_least[1:] - 1
        return np.append(0.0, np.cumsum(odds / at_risk(column, self.x)))

    def pseudo_observations(self, column: Column) -> np.ndarray:
        """P(X >= x) at each value, or P(X > x) if it is censored."""
        exact, beyond = (np.searchsorted(self.x, column.values, side) for side in ("left", "right"))
        return self.at_least[np.where(column.is_censored, beyond, exact)]


def at_risk(column: Column, x: np.ndarray) -> np.ndarray:
    """How many rows reach each x, of those that would have been reported there."""
    entered = len(column.values)
    if column.thresholds is not None:
        entered = np.searchsorted(np.sort(column.thresholds), x, "right")
    return entered - np.searchsorted(np.sort(column.values), x)


def joint_tail(columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares q, and how often two risks are both among their largest q, over all pairs.

    That comes as a least and a most, since a censored value may or may not be among them.
    """
    n, rows = len(columns), len(columns[0].values)
    pseudo_observations = np.array(
        [KaplanMeier.of(column).pseudo_observations(column) for column in columns]
    )
    is_censored = np.array([column.is_censored for column in columns])

    def both(is_large: np.ndarray) -> float:
        count = is_large.sum(0)
        return (count * (count - 1)).mean() / (n * (n - 1))

    # The zeros, or the least values, are in no tail.
    shares = np.geomspace(0.5, 2 / rows, 25)
    shares = shares[
        shares <= np.where(pseudo_observations < 1, pseudo_observations, 0.0).max(1).min()
    ]
    least = np.array([both(pseudo_observations <= share) for share in shares])
    most = np.array([both((pseudo_observations <= share) | is_censored) for share in shares])
    return shares[least > 0], least[least > 0], np.minimum(most, shares)[least > 0]


def model_joint_tail(portfolio: Portfolio, shares: np.ndarray) -> np.ndarray:
    """The same probability under the copula."""
    if isinstance(copula := portfolio.copula, EllipticalCopula):
        law, n = ScoreLaw.of(copula), len(portfolio.marginals)
        t, pairs = -law.score(-np.log(shares)), np.asarray(copula._matrix(n))[np.triu_indices(n, 1)]
        return np.mean([both_below(law, rho, t, t) for rho in pairs], 0)
    u = shares if portfolio.survival else 1 - shares
    diagonal = np.asarray(copula.cdf(np.column_stack([u, u])))
    return diagonal if portfolio.survival else diagonal + 2 * shares - 1


# Kendall's tau of every pair of columns, which under one Archimedean copula are all equal.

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

    def matrix(self) -> np.ndarray:
        """Of the `usual` ones."""
        upper = np.eye(self.pairs[1].max() + 1) / 2
        upper[self.pairs] = self.usual
        return upper + upper.T

    def remark(self, columns: Sequence[Column], may_differ: bool = False) -> str:
        """Empty unless two risks move as one, or two pairs surely differ and may not."""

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
        if may_differ or low.max() - high.min() < _MATTERS:
            return ""
        most, least = (f"{self.usual[k]:.2f} for {pair(k)}" for k in (low.argmax(), high.argmin()))
        return (
            "The pairs' Kendall's taus differ by more than this copula can hold, since it gives "
            f"them all the same: about {most}, but {least}. Fit a correlation matrix, with "
            "jt.fit's copula=[jt.GaussianCopula, jt.StudentCopula]. Or fit the risks that belong "
            "together as a portfolio of their own, and pass its jt.aggregate(portfolio) as one "
            "risk."
        )
