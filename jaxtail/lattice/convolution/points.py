"""Each risk's atoms and kinks, as a lattice needs them."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.marginals.laws.law import Law, hazard_from
from jaxtail.numerics.either import cdf_of
from jaxtail.numerics.elementary import TINY
from jaxtail.numerics.tracing import once_per_instance


class Marks(NamedTuple):
    """One risk's distinct points: kinks first, and then atoms by how much of the tail they are."""

    excess: np.ndarray
    masses: np.ndarray
    before: np.ndarray
    after: np.ndarray
    """The hazard on each side."""

    @staticmethod
    def of(law: Law) -> "Marks":
        places, masses = map(np.asarray, law.points())
        order = np.argsort(places, kind="stable")
        places, masses = places[order], masses[order]
        firsts = np.flatnonzero(np.append(True, places[1:] > law.past(places[:-1])))
        excess, masses = places[firsts] - law.start, np.add.reduceat(masses, firsts)
        after = np.asarray(law._hazard(excess))
        cdf, sf = np.maximum(cdf_of(after) - masses, 0.0), np.maximum(np.exp(-after) + masses, TINY)
        marks = Marks(np.asarray(excess), masses, np.asarray(hazard_from(cdf, np.log(sf))), after)
        return marks.where(np.argsort(np.where(masses > 0, -masses / sf, -np.inf), kind="stable"))

    def where(self, chosen: np.ndarray) -> "Marks":
        return Marks(*(part[chosen] for part in self))

    def atoms(self, top: float, least_mass: float) -> "Marks":
        """Those below `top` that have more than this mass."""
        return self.where((self.excess < top) & (self.masses > least_mass))

    def are_all_there_is(self) -> bool:
        """Whether the hazard is flat between them and ends with them, however far out."""
        order = np.argsort(self.excess)
        before, after = np.append(self.before[order], np.inf), np.append(0.0, self.after[order])
        return np.allclose(np.exp(-before), np.exp(-after), rtol=1e-12, atol=1e-290)


@once_per_instance
def marks_of(book: HostBook) -> list[Marks]:
    """By row."""
    return [Marks.of(law) if law else Marks(*np.zeros((4, 0))) for law in book.risks.laws()]


def in_rows(parts: list[np.ndarray]) -> np.ndarray:
    """Vectors of any lengths, filled up with zeros."""
    width = max(map(len, parts))
    return np.stack([np.pad(part, (0, width - len(part))) for part in parts])
