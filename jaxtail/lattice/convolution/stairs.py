"""The part of each curve that the atoms of the sum make up."""

from typing import NamedTuple

import numpy as np


class Stairs(NamedTuple):
    budgets: np.ndarray
    """Those of the atoms, rising."""
    onward: np.ndarray
    """By curve, the sum over the atoms from each one on; and then 0."""
    greatest: float
    """The last budget if the sum never passes that, or else infinity."""

    @staticmethod
    def of(budgets: np.ndarray, masses: np.ndarray, greatest: float = np.inf) -> "Stairs":
        onward = np.cumsum(masses[:, ::-1], 1)[:, ::-1]
        return Stairs(budgets, np.pad(onward, [(0, 0), (0, 1)]), greatest)

    def beyond(self, budgets: np.ndarray) -> np.ndarray:
        """By curve and budget."""
        return self.onward[:, np.searchsorted(self.budgets, budgets, "right")]

    def on(self, budgets: np.ndarray) -> np.ndarray:
        """The same for an atom at the very budget, if there is one."""
        return self.onward[:, np.searchsorted(self.budgets, budgets)] - self.beyond(budgets)
