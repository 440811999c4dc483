"""The tails of the data, to hold a fit against."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.data import Column
from jaxtail.portfolio import Portfolio


class Tail(NamedTuple):
    """Kaplan and Meier's estimate, which allows for censoring and for reporting thresholds."""

    x: np.ndarray
    """The distinct values that are known exactly."""
    at_least: np.ndarray
    """P(X >= x) at each, and then what is left beyond the last."""

    @staticmethod
    def of(column: Column) -> "Tail":
        x, counts = np.unique(column.values[~column.is_censored], return_counts=True)
        return Tail(x, np.append(1.0, np.cumprod(1 - counts / at_risk(column, x))))

    def relative_variances(self, column: Column) -> np.ndarray:
        """Of each of `at_least`, by Greenwood's formula."""
        odds = self.at_least[:-1] / self.at_least[1:] - 1
        return np.append(0.0, np.cumsum(odds / at_risk(column, self.x)))

    def levels(self, column: Column) -> np.ndarray:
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
    levels = np.array([Tail.of(column).levels(column) for column in columns])
    is_censored = np.array([column.is_censored for column in columns])

    def both(is_large: np.ndarray) -> float:
        count = is_large.sum(0)
        return (count * (count - 1)).mean() / (n * (n - 1))

    # The zeros, or the least values, are in no tail.
    shares = np.geomspace(0.5, 2 / rows, 25)
    shares = shares[shares <= np.where(levels < 1, levels, 0.0).max(1).min()]
    least = np.array([both(levels <= share) for share in shares])
    most = np.array([both((levels <= share) | is_censored) for share in shares])
    return shares[least > 0], least[least > 0], np.minimum(most, shares)[least > 0]


def model_joint_tail(portfolio: Portfolio, shares: np.ndarray) -> np.ndarray:
    """The same probability under the copula."""
    u = shares if portfolio.survival else 1 - shares
    diagonal = np.asarray(portfolio.copula.cdf(np.column_stack([u, u])))
    return diagonal if portfolio.survival else diagonal + 2 * shares - 1
