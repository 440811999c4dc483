"""Periodicity in the law of the sum, which a lattice may be too coarse to resolve.

Risks with narrow modes, or with atoms that are not listed, give the sum's density peaks at regular
periods. Lattices whose cells are wider than that all smooth them alike, and so agree however
wrong. But the peaks show in the characteristic function of the sum, which falls and rises again.
"""

import math

import numpy as np

from jaxtail.marginals.laws.continuous import ClosedFormLaw, ScaledLaw
from jaxtail.numerics.tracing import once_per_instance
from jaxtail.portfolio.host import HostBook

_RESOLVED = 2.5
"""A period is resolved if it is this many cells long, times the fourth root of the number of risks.

The lattice damps a wave of θ radians a cell by up to 3θ⁴/128 for each risk, so such a wave keeps
over a third of its amplitude.
"""

_BINS, _BINS_IN_ALL = 2**14, 2**21
_BANDS_AN_OCTAVE = 8


def unresolved_shift(book: HostBook, cell: float, least_mass: float) -> float:
    """By how many cells of this width the periodicity that they miss may move a quantile.

    Sums of atoms that are all heavier than `least_mass` are known exactly, and do not count.
    """
    periods, amplitudes = _amplitudes(book, least_mass)
    is_unresolved = periods < _RESOLVED * book.whole.size**0.25 * cell
    return float((amplitudes * periods / 2)[is_unresolved].max(initial=0.0) / cell)


def end_of_periodicity(book: HostBook) -> float:
    """A shifted threshold beyond which some risk is far past its modes, and smooths the sum."""
    last = np.array([own.places.max(initial=0.0) for own in book.risks.breakpoints()])
    return 4 * float(book.counts @ np.maximum(_spans(book)[:, 0], last))


@once_per_instance
def _amplitudes(book: HostBook, least_mass: float) -> tuple[np.ndarray, np.ndarray]:
    """Falling periods, and the amplitude from 0 to 1 at each if the risks were independent."""
    none = np.zeros(0), np.zeros(0)
    # Every closed form has one mode.
    if all(isinstance(family, ClosedFormLaw | ScaledLaw) for family in book.risks.families):
        return none
    spans, masses = _histograms(book)
    # Going up and down a single mode covers twice its height.
    is_multimodal = np.abs(np.diff(masses, prepend=0, append=0)).sum(1) > 2.0001 * masses.max(1)
    if not is_multimodal.any():
        return none
    widest = 16 * spans[is_multimodal].max()
    narrowest = spans[is_multimodal].min() / masses.shape[1]
    periods = 2.0 ** np.arange(np.log2(widest), np.log2(narrowest), -1 / _BANDS_AN_OCTAVE)
    (size, exact), listed = np.ones((2, len(periods))), 1.0
    for row, (span, own, count) in enumerate(zip(spans, masses, book.counts, strict=True)):
        # A peak of the product is √n times narrower than that of one risk.
        padding = (
            2 ** math.ceil(math.log2(2 * math.sqrt(book.whole.size))) if is_multimodal[row] else 4
        )
        atoms = book.risks.breakpoints()[row].below(span * (1 + 1e-12), least_mass)
        bins = np.clip(np.ceil(atoms.places / span * len(own) - 1e-9) - 1, 0, None).astype(int)
        heavy = np.bincount(bins, atoms.masses, len(own))[: len(own)]
        by_atoms = _largest_in_bands(heavy, padding, span / periods) if len(bins) else 0.0
        by_rest = _largest_in_bands(own - heavy, padding, span / periods) + (1 - own.sum())
        size, exact = size * (by_atoms + by_rest) ** count, exact * by_atoms**count
        listed *= heavy.sum() ** count
    # The periodicity is that of what the listed atoms leave, however little that is.
    size = np.minimum((size - exact) / max(1 - listed, 1e-9), 1.0)
    return periods, size - np.minimum.accumulate(size)


def _spans(book: HostBook) -> np.ndarray:
    """A column: by risk, the shifted loss that few draws of the sum see it pass."""
    cum_hazard = book.risks.at_lower[:, None] + math.log(max(1e3, 10.0 * book.whole.size))
    return np.clip(book.risks.shifted_loss(cum_hazard), 1e-280, 1e300)


def _histograms(book: HostBook) -> tuple[np.ndarray, np.ndarray]:
    """By risk, its span and its masses up to there."""
    spans = _spans(book)
    bins = min(_BINS, 2 ** int(math.log2(_BINS_IN_ALL / book.size)))
    tails = np.exp(-book.cum_hazard_of_shifted_loss(spans * (np.arange(1, bins + 1) / bins)[None]))
    return spans[:, 0], -np.diff(tails, prepend=1.0)


def _largest_in_bands(masses: np.ndarray, padding: int, cycles: np.ndarray) -> np.ndarray:
    """The characteristic function's size, from each number of cycles in the span to the next."""
    size = np.abs(np.fft.rfft(masses, padding * len(masses)))
    return np.maximum.reduceat(size, np.minimum(padding * cycles, len(size) - 1).astype(int))
