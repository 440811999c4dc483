"""The parameter transform: unconstrained coordinates, in which a step of 1 is a large change."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Range(NamedTuple):
    """An upper end needs a lower one."""

    low: float = -np.inf
    high: float = np.inf
    includes_low: bool = False
    centre: float = 0.0
    unit: float = 1.0
    """With no ends, the coordinate is linear within this of the centre, and logarithmic beyond."""


POSITIVE = Range(0.0)


class ParameterTransform:
    """Named parameters, each with its range. A *position* is a vector of their coordinates."""

    def __init__(
        self, names: Iterable[str], ranges: Iterable[Range], groups: tuple[int, ...] | None = None
    ) -> None:
        """`groups` has the number of parameters of each law; by default all are of one."""
        self.names, self.ranges = tuple(names), tuple(ranges)
        self.groups = (len(self.names),) if groups is None else groups
        table = np.array(self.ranges, float).reshape(-1, len(Range._fields))
        self.low, self.high, closed, self._centre, self._unit = table.T
        self.includes_low = closed > 0

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "ParameterTransform") -> "ParameterTransform":
        groups = self.groups + other.groups
        return ParameterTransform(self.names + other.names, self.ranges + other.ranges, groups)

    def by_law(self, products: np.ndarray) -> np.ndarray:
        """The same matrix, with 0 between the parameters of different laws."""
        laws = np.repeat(np.arange(len(self.groups)), self.groups)
        return np.where(laws[:, None] == laws[None], products, 0.0)

    def within(self, owner: object) -> "ParameterTransform":
        """With names such as `fire.alpha`."""
        return ParameterTransform((f"{owner}.{name}" for name in self.names), self.ranges)

    def values(self, position: np.ndarray) -> np.ndarray:
        free = self._centre + self._unit * np.sinh(position)
        between = self.low + (self.high - self.low) / (1 + np.exp(-position))
        return self._by_kind(free, self.low + np.exp(position), between)

    def position(self, values: np.ndarray) -> np.ndarray:
        above = np.log(values - self.low)
        between = above - np.log(self.high - values)
        return self._by_kind(np.arcsinh((values - self._centre) / self._unit), above, between)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Of each value in its coordinate."""
        free = np.hypot(values - self._centre, self._unit)
        between = (values - self.low) * (self.high - values) / (self.high - self.low)
        return self._by_kind(free, values - self.low, between)

    def _by_kind(self, free: np.ndarray, above: np.ndarray, between: np.ndarray) -> np.ndarray:
        return np.where(self.low == -np.inf, free, np.where(self.high == np.inf, above, between))
