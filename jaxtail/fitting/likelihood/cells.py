"""What is known of each value, as the copula sees it. Arrays have one row a risk.

With V the copula's coordinate and t = Φ⁻¹(V), a cell is *exact*, or known only to lie on the side
that the copula joins (V <= v), or on the *far* side (V > v). A row with k exact cells has the
likelihood |Φ^(k)| at the sum of the t's, differenced once in each far t.
"""

from typing import NamedTuple

import numpy as np


class Cells(NamedTuple):
    log_t: np.ndarray
    is_exact: np.ndarray
    is_far: np.ndarray

    def rows(self, chosen: np.ndarray | slice) -> "Cells":
        return Cells(*(part[:, chosen] for part in self))


class Joint(NamedTuple):
    """The log of that derivative for each row, and its slopes."""

    value: np.ndarray
    by_log_t: np.ndarray
    by_parameter: np.ndarray

    @staticmethod
    def unknown(cells: Cells, parameters: int) -> "Joint":
        n, rows = cells.log_t.shape
        return Joint(*(np.full(shape, np.nan) for shape in (rows, (n, rows), (parameters, rows))))

    def put(self, chosen: np.ndarray | slice, other: "Joint") -> None:
        for part, new in zip(self, other, strict=True):
            part[..., chosen] = new


def log_sum_and_shares(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis. A sum of nothing has the logarithm -inf, and shares of 0."""
    largest = logs.max(0)
    terms = np.exp(logs - np.where(largest == -np.inf, 0.0, largest)[None])
    total = terms.sum(0)
    return largest + np.log(total), terms / np.where(total == 0, 1.0, total)[None]
