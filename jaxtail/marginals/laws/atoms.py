"""A list of atoms: the discrete part of a risk, of a claim, or of a sum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtail.numerics.dispatch import count_below
from jaxtail.numerics.tracing import Numeric, xp


class Atoms(NamedTuple("Atoms", [("places", Any), ("masses", Any)])):
    """Points, and the probability at each. A kink of the cdf is listed as a point with no mass.

    `masses` has the points on its last axis. `onward`, `beyond` and `at` need rising places.
    """

    @staticmethod
    def joined(*parts: "Atoms") -> "Atoms":
        return Atoms(*(xp.concatenate(column) for column in zip(*parts, strict=True)))

    @staticmethod
    def rising(places: np.ndarray, masses: np.ndarray) -> "Atoms":
        """Those that have mass, in order. Places that differ only by rounding become one."""
        return Atoms(places, masses).where(masses > 0).merged(lambda x: x + 1e-14 * np.abs(x))

    def merged(self, last_tied: Callable[[np.ndarray], Numeric]) -> "Atoms":
        """In rising order, where any place up to `last_tied(x)` counts as x."""
        places, masses = self.where(np.argsort(self.places, kind="stable"))
        firsts = np.flatnonzero(places > np.append(-np.inf, last_tied(places[:-1])))
        return Atoms(places[firsts], np.add.reduceat(masses, firsts))

    def where(self, chosen: np.ndarray) -> "Atoms":
        return Atoms(np.asarray(self.places)[chosen], np.asarray(self.masses)[..., chosen])

    def below(self, x: float, least_mass: float = 0.0) -> "Atoms":
        """Those below x that have more than this mass."""
        return self.where((self.places < x) & (self.masses > least_mass))

    @functools.cached_property
    def onward(self) -> Any:
        """The mass of the atoms from each one on; and then 0."""
        zero = np.zeros((*self.masses.shape[:-1], 1))
        return xp.concatenate([zero, self.masses[..., ::-1]], -1).cumsum(-1)[..., ::-1]

    @property
    def total(self) -> float:
        return float(self.onward[0])

    def beyond(self, x: Numeric) -> Any:
        """The mass above each x."""
        return xp.take(self.onward, count_below(self.places, x, or_equal=True), -1)

    def at(self, x: Numeric) -> Any:
        """The mass at each x."""
        return xp.take(self.onward, count_below(self.places, x), -1) - self.beyond(x)


NO_ATOMS = Atoms(np.zeros(0), np.zeros(0))
