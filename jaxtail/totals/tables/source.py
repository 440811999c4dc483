"""What a sum must provide to be tabulated.

Its law has three parts: atoms, a continuous part that is `known`, and the rest, which only lattices
give.
"""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import Trust
from jaxtail.numerics.stencil import local_polynomials, stencil_value

DEEPEST = 1e-24
"""A table stops here, which leaves a book of many such risks its probabilities of 1e-16."""

TOLERANCE = 1e-6
"""For the relative change in a tail from one lattice to the next, which overstates its error."""

_RESERVE = 1e-18
"""Below this probability a table is mostly a reserve, and need not be as exact."""

STENCIL = 6






class Lattice(NamedTuple):
    """The tail of the rest, on an even grid."""

    first: float
    step: float
    tails: np.ndarray
    doubt: np.ndarray
    """The error that a comparison with coarser lattices would miss."""
    noise: np.ndarray
    """The error that a finer lattice would not reduce."""
    leeway: float
    """How many times the tolerance will do, since a finer lattice would be costly."""

    def cell(self, x: np.ndarray) -> np.ndarray:
        return np.clip((x - self.first) / self.step, 0, len(self.tails) - 1).astype(int)

    def at(self, x: np.ndarray) -> np.ndarray:
        return between(self.tails, (x - self.first) / self.step)


def between(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Values at positions that need not be whole numbers."""
    cell = np.clip(position.astype(int), STENCIL // 2 - 1, len(values) - STENCIL // 2 - 1)
    return stencil_value(local_polynomials(values, cell, STENCIL), position - cell)


class Source(abc.ABC):
    start: float
    top: float
    """All but a negligible probability is above the start, and all but `DEEPEST` below the top."""
    lower: float
    """The least value of the continuous parts."""
    end: float
    """The greatest value of the sum."""
    is_whole: bool
    """Whether the top is at the end, or all but."""
    narrowest: float
    """The least distance from the start that a lattice may reach."""
    atoms: Atoms
    has_hidden_atoms: bool = False
    """Whether the rest has some too, at which no lattice would converge."""
    known_weight: float = 0.0
    rest_weight: float
    kinks: np.ndarray
    marks: np.ndarray = np.zeros(0)
    """Points that are dense wherever the known part changes."""

    inherited: Trust
    """The errors that its terms' own tables leave in it."""
    slack: float
    has_gaps: bool
    """As in `Law`."""

    def known(self, x: np.ndarray) -> np.ndarray:
        """The tail of the known part."""
        return np.zeros(len(x))

    def roughly_known(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, *self._at_marks) if self.known_weight else np.zeros(len(x))

    @functools.cached_property
    def _at_marks(self) -> tuple[np.ndarray, np.ndarray]:
        marks = np.unique(self.marks)
        return marks, self.known(marks)

    def origin(self, top: float) -> float:
        """Where the lattices for this top start to hold."""
        return self.start

    @abc.abstractmethod
    def lattices(self, top: float, size: float) -> Iterator[Lattice]:
        """At least three, from the origin to a little past `top`, where the tail is about `size`.

        Each has twice the cells of the last.
        """

    @property
    def weight(self) -> float:
        """Of both continuous parts."""
        return self.known_weight + self.rest_weight

    def allowed(self, continuous: np.ndarray, tail: np.ndarray | float) -> np.ndarray:
        """The error to aim for, given the tail of the continuous parts and that of the whole."""
        below = np.maximum(1 - continuous / self.weight, 0.0)
        size = np.minimum(np.abs(tail) + _RESERVE, 30 * np.abs(tail)) + 100 * DEEPEST
        return TOLERANCE * size * np.minimum(0.03 + 10 * below, 1.0)
