"""A law with some of its fields set free."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtail.fitting.search.chart import POSITIVE, Chart, Range
from jaxtail.formulas.formula import Formula
from jaxtail.totals.total import TabulatedSum


class Parameters(NamedTuple):
    law: Any
    """With the starting values."""
    leaves: tuple[int, ...]
    """Which of its leaves are free."""
    chart: Chart
    """With an entry for each element of those."""
    is_guessed: bool = False
    """Whether the ranges are only what the starting values suggest."""

    @staticmethod
    def named(law: Any, ranges: Mapping[str, Range]) -> "Parameters":
        """For a law whose leaves are scalar fields."""
        names = [_name(path) for path, _ in jax.tree.flatten_with_path(law)[0]]
        free = [name for name in names if name in ranges]
        return Parameters(
            law, tuple(map(names.index, free)), Chart(free, [ranges[k] for k in free])
        )

    @staticmethod
    def of_users(law: Any, held: tuple[str, ...] = ()) -> "Parameters":
        """All its real fields. A positive one is guessed to stay so, and may be of any size."""
        held += tuple(field.name for field in dataclasses.fields(law) if field.type in (int, "int"))
        inside = jax.tree.flatten_with_path(law, lambda part: isinstance(part, Formula | TabulatedSum))[0]
        own = {path for path, _ in inside}
        leaves, names, ranges = [], [], []
        for k, (path, leaf) in enumerate(jax.tree.flatten_with_path(law)[0]):
            is_real = np.asarray(leaf).dtype.kind in "fiu" and np.isfinite(leaf).all()
            if is_real and path in own and _name(path) not in held:
                leaves.append(k)
                for index, start in np.ndenumerate(np.asarray(leaf, float)):
                    names.append(_name(path) + str(list(index)) * bool(index))
                    ranges.append(POSITIVE if start > 0 else Range(unit=abs(start) or 1.0))
        return Parameters(law, tuple(leaves), Chart(names, ranges), is_guessed=True)

    def around(self, values: np.ndarray, units: np.ndarray) -> "Parameters":
        """Starting from these values, free to cross 0, and with these as large changes."""
        ranges = [Range(centre=x, unit=unit) for x, unit in zip(values, units, strict=True)]
        return Parameters(self.at(values), self.leaves, Chart(self.chart.names, ranges))

    def start(self) -> np.ndarray:
        leaves = jax.tree.leaves(self.law)
        return np.concatenate([np.zeros(0), *(np.ravel(leaves[k]) for k in self.leaves)])

    def at(self, values: np.ndarray) -> Any:
        """The law with these values, which nothing has checked."""
        leaves, structure = jax.tree.flatten(self.law)
        used = 0
        for k in self.leaves:
            size, shape = np.size(leaves[k]), np.shape(leaves[k])
            leaves[k], used = values[used : used + size].reshape(shape).copy()[()], used + size
        return structure.unflatten(leaves) if self.leaves else self.law


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path).lstrip(".")
