"""The teeth of a sum of risks with narrow humps, which a lattice may be too coarse to show.

Lattices whose cells are wider than the teeth all smooth them alike, and so agree however wrong. But
teeth show in the characteristic function of the sum, which falls and then rises again.
"""

import math

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.lattice.convolution.points import marks_of
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.tabulated import TabulatedRisk
from jaxtail.numerics.tracing import once_per_instance

_VISIBLE = 2.5
"""Teeth show if they are this many cells apart, times the fourth root of the number of risks.

The lattice damps a wave of θ radians a cell by up to 3θ⁴/128 for each risk, so such teeth keep
over a third of their height.
"""

_BINS, _BINS_IN_ALL = 2**14, 2**21
_BANDS_AN_OCTAVE = 8


def ripple(book: HostBook, cell: float, least_mass: float) -> float:
    """By how many cells of this width the teeth that they hide may move a quantile.

    Sums of atoms that are all heavier than `least_mass` are known exactly, and do not count.
    """
    spacings, heights = _teeth(book, least_mass)
    is_hidden = spacings < _VISIBLE * book.whole.size**0.25 * cell
    return float((heights * spacings / 2)[is_hidden].max(initial=0.0) / cell)


def last_teeth(book: HostBook) -> float:
    """A budget beyond which some risk is far past its humps and atoms, and smooths the sum."""
    marks = np.array([own.excess.max(initial=0.0) for own in marks_of(book)])
    return 4 * float(book.counts @ np.maximum(_spans(book)[:, 0], marks))


@once_per_instance
def _teeth(book: HostBook, least_mass: float) -> tuple[np.ndarray, np.ndarray]:
    """Falling spacings, and the height from 0 to 1 of such teeth if the risks were independent."""
    none = np.zeros(0), np.zeros(0)
    # Every closed form has one hump.
    if not any(isinstance(family, TabulatedRisk | Law) for family in book.risks.families):
        return none
    spans, masses = _histograms(book)
    # Going up and down a single hump covers twice its height.
    has_humps = np.abs(np.diff(masses, prepend=0, append=0)).sum(1) > 2.0001 * masses.max(1)
    if not has_humps.any():
        return none
    widest, narrowest = 16 * spans[has_humps].max(), spans[has_humps].min() / masses.shape[1]
    spacings = 2.0 ** np.arange(np.log2(widest), np.log2(narrowest), -1 / _BANDS_AN_OCTAVE)
    (size, exact), listed = np.ones((2, len(spacings))), 1.0
    for row, (span, own, count) in enumerate(zip(spans, masses, book.counts, strict=True)):
        # A peak of the product is √n times narrower than that of one risk.
        padding = 2 ** math.ceil(math.log2(2 * math.sqrt(book.whole.size))) if has_humps[row] else 4
        atoms = marks_of(book)[row].atoms(span * (1 + 1e-12), least_mass)
        bins = np.clip(np.ceil(atoms.excess / span * len(own) - 1e-9) - 1, 0, None).astype(int)
        heavy = np.bincount(bins, atoms.masses, len(own))[: len(own)]
        by_atoms = _largest_in_bands(heavy, padding, span / spacings) if len(bins) else 0.0
        by_rest = _largest_in_bands(own - heavy, padding, span / spacings) + (1 - own.sum())
        size, exact = size * (by_atoms + by_rest) ** count, exact * by_atoms**count
        listed *= heavy.sum() ** count
    # The teeth are those of what the listed atoms leave, however little that is.
    size = np.minimum((size - exact) / max(1 - listed, 1e-9), 1.0)
    return spacings, size - np.minimum.accumulate(size)


def _spans(book: HostBook) -> np.ndarray:
    """A column: by risk, the excess that few draws of the sum see it pass."""
    hazard = book.risks.at_lower[:, None] + math.log(max(1e3, 10.0 * book.whole.size))
    return np.clip(book.risks.excess(hazard), 1e-280, 1e300)


def _histograms(book: HostBook) -> tuple[np.ndarray, np.ndarray]:
    """By risk, its span and its masses up to there."""
    spans = _spans(book)
    bins = min(_BINS, 2 ** int(math.log2(_BINS_IN_ALL / book.size)))
    tails = np.exp(-book.hazard_of_excess(spans * (np.arange(1, bins + 1) / bins)[None]))
    return spans[:, 0], -np.diff(tails, prepend=1.0)


def _largest_in_bands(masses: np.ndarray, padding: int, cycles: np.ndarray) -> np.ndarray:
    """The characteristic function's size, from each number of cycles in the span to the next."""
    size = np.abs(np.fft.rfft(masses, padding * len(masses)))
    return np.maximum.reduceat(size, np.minimum(padding * cycles, len(size) - 1).astype(int))
