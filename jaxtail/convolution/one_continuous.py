"""Discrete risks and one continuous risk, added with no lattice.

Given the factor, such a sum is a mixture of shifted copies of the continuous risk C, one for each
value a of the others' sum: P(S > s) = Σ P(a) P(C > s - a). That holds however narrow C is beside
the gaps between those values, where a lattice would need too many cells.
"""

import bisect
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.cells import GAUSS_POINTS, GAUSS_WEIGHTS
from jaxtail.convolution.discrete import AtomSums
from jaxtail.convolution.nodes import MOST_DEPTH, factor_step
from jaxtail.convolution.read import Measure, Reading, Summands
from jaxtail.estimates.request import with_ties
from jaxtail.numerics.float64 import TINY
from jaxtail.portfolio.host import HostBook

_MOST_TERMS = 2**23
"""Of pairs of atoms, times nodes and risks. It bounds the memory."""
_SPARE_DEPTH = 35.0
"""The factor's rule leaves out a share of the probability that is lost in rounding."""
_LOG_RANGE = 600.0
"""Of C, below the truncation point."""


def read_without_lattice(
    book: HostBook,
    measure: Measure,
    entries: np.ndarray,
    summands: Summands,
    truncation: float,
    least_probability: float,
) -> tuple[Reading, Reading, np.ndarray] | None:
    """The measure, P(S > s) and the shifted s, by entry; None if the book is not of this kind.

    The errors are the changes from a coarser rule for the factor and coarser steps in C, with each
    entry moved both ways by its rounding. At a level that ties with an atom's mass they are large.
    """
    laws = book.risks.laws()
    others = [row for row, law in enumerate(laws) if not (law and law.is_discrete())]
    if book.coupled or book.counts[others].sum() != 1 or book.risks.sum_has_atoms:
        return None
    depth = min(_SPARE_DEPTH - np.log(max(least_probability, TINY)), MOST_DEPTH)
    steps = (factor_step(book.whole.size, 1e-6, doublings) for doublings in (2, 4))
    coarse, fine = (_ShiftedCopies.of(book, others[0], truncation, step, depth) for step in steps)
    if coarse is None or fine is None:
        return None

    def read(mixture: _ShiftedCopies, entries: np.ndarray) -> list[np.ndarray]:
        by_entry = [mixture.read(measure, entry, summands) for entry in entries]
        return [np.stack(part, -1) for part in zip(*by_entry, strict=True)]

    s = summands.least + entries
    rounding = with_ties(entries) - entries if measure.at_levels else book.above_ties(s) - s
    value, tail, density, shifted_s = read(fine, entries)
    below, above = (read(coarse, entries + side * rounding) for side in (-1, 1))
    rough, rough_tail = np.array([below[0], above[0]]), np.array([below[1], above[1]])
    # An infinite mean has no error.
    error = np.where(value[None] == rough, 0.0, np.abs(value[None] - rough)).max(0)
    tail_error = np.abs(tail[None] - rough_tail).max(0) + np.exp(-depth)
    sensitivity = 1 / np.maximum(density, TINY) if measure.at_levels else np.ones(len(entries))
    probability = Reading.of(tail[None], tail_error[None], 1.0)
    return Reading.of(value, error, sensitivity[None]), probability, shifted_s


class _ShiftedCopies(NamedTuple):
    book: HostBook
    row: int
    """That of C."""
    truncation: float
    step: float
    nodes: np.ndarray
    atoms: np.ndarray
    """The rising values of the discrete risks' sum."""
    masses: np.ndarray
    """By curve, atom and node, as in `AtomSums.masses`."""

    @staticmethod
    def of(
        book: HostBook, row: int, truncation: float, step: float, depth: float
    ) -> "_ShiftedCopies | None":
        nodes, weights = book.factor_model.rule(step, depth)
        places, chances = [], []
        for k, law in enumerate(book.risks.laws()):
            if k == row or law is None:
                places.append(np.zeros(1))
                chances.append(np.ones((1, len(nodes))))
                continue
            atoms = law.breakpoints().below(np.inf)
            if len(atoms.places) * len(nodes) > _MOST_TERMS:
                return None
            latent = book.latent(law.cum_hazards_beside(atoms))
            before, after = book.factor_model.noise.tail(latent, nodes)
            places.append(np.minimum(atoms.places, truncation))
            chances.append(before - after)
        sums = AtomSums.of(book, places, truncation, _MOST_TERMS / len(nodes) / book.size)
        if sums is None:
            return None
        masses = sums.masses_by_node(chances, weights, with_means=True)
        return _ShiftedCopies(book, row, truncation, step, nodes, sums.values, masses)

    def read(self, measure: Measure, entry: float, risks: Summands) -> tuple[np.ndarray, ...]:
        """The measure's outputs, and then P(S > s), the density of S and the shifted s."""
        atom, beyond = self._quantile(entry) if measure.at_levels else (0.0, entry)
        shifted_s, gaps = np.array(atom + beyond), (atom - self.atoms) + beyond
        curves = np.einsum("can,an->c", self.masses, self._tails(gaps))
        slopes = np.einsum("can,an->ca", self.masses, self._densities(gaps))
        tail, density = curves[0], slopes[0].sum()
        if measure.with_means:
            curves[1 + self.row] = self._mean_beyond(gaps)
            means = curves[1:] + risks.stop_loss_beyond
            if measure.at_levels:
                by_risk = risks.lower + means / entry
                value = by_risk if measure.by_risk else risks.counts[None] @ by_risk
            else:
                value = risks.counts[None] @ means - shifted_s * tail
        elif measure.by_risk:
            slopes[1 + self.row] = slopes[0] * gaps
            value = risks.lower + slopes[1:].sum(1) / density
        else:
            value = np.array([risks.least + shifted_s if measure.at_levels else tail])
        return value, tail, density, shifted_s

    def _quantile(self, tail: float) -> tuple[float, float]:
        """The last atom below it, and its distance from there, which may be too small to add."""
        from scipy.optimize import brentq

        def excess(atom: float, beyond: float) -> float:
            return float((self.masses[0] * self._tails((atom - self.atoms) + beyond)).sum()) - tail

        if excess(self.truncation, 0.0) > 0:
            return 0.0, np.inf
        atoms = self.atoms.tolist()
        first_past = bisect.bisect_left(atoms, True, 1, key=lambda atom: excess(atom, 0.0) <= 0)
        atom, room = atoms[first_past - 1], 2 * self.truncation
        if excess(atom, room * np.exp(-_LOG_RANGE)) <= 0:
            return atom, np.nan
        root = brentq(lambda x: excess(atom, room * np.exp(x)), -_LOG_RANGE, 0.0, xtol=1e-12)
        return atom, room * np.exp(root)  # pyright: ignore[reportCallIssue, reportArgumentType]

    def _tails(self, x: np.ndarray) -> np.ndarray:
        """P(C > x), with the nodes along a new last axis."""
        tails = self.book.factor_model.noise.tail(self._latent(x), self.nodes)
        return np.where(x[..., None] > 0, tails, 1.0)

    def _densities(self, x: np.ndarray) -> np.ndarray:
        change = 1e-4 * self.step * np.abs(x)
        falls = self._tails(x - change) - self._tails(x + change)
        return falls / np.where(x > 0, 2 * change, 1.0)[:, None]

    def _mean_beyond(self, gaps: np.ndarray) -> float:
        """E[min(C, truncation point); S > s], from E[C; C > x] = x P(C > x) + ∫ P(C > y) dy."""
        book, starts = self.book, np.maximum(gaps, 0.0)
        # Panels are narrow in log C, and in the latent coordinate.
        even = self.truncation * np.exp(-np.arange(0.0, 60.0, self.step))
        ends = np.add(book.factor_model.noise.bulk(), [self.nodes[0], self.nodes[-1]])
        latent = np.linspace(
            ends[0], ends[1], min(int(np.ptp(ends) / self.step), 4 * len(self.nodes) + 100)
        )
        quantiles = book.risks.shifted_loss(np.tile(book.cum_hazard(latent), (book.size, 1)))
        kinks = book.risks.kinks[self.row], book.risks.breakpoints()[self.row].places
        edges = [[0.0, book.risks.width[self.row]], starts, even, quantiles[self.row], *kinks]
        edges = np.unique(np.minimum(np.concatenate(edges), self.truncation))
        widths = np.diff(edges)[:, None]
        tails = self._tails(edges[:-1, None] + widths * GAUSS_POINTS[None])
        panels = np.einsum("pk,pkn->pn", widths * GAUSS_WEIGHTS[None], tails)
        onward = np.cumsum(np.pad(panels, ((0, 1), (0, 0)))[::-1], 0)[::-1]
        first = np.minimum(np.searchsorted(edges, starts), len(panels))
        return float((self.masses[0] * (starts[:, None] * self._tails(gaps) + onward[first])).sum())

    def _latent(self, x: np.ndarray) -> np.ndarray:
        by_row = np.broadcast_to(np.maximum(x, TINY), (self.book.size, *x.shape))
        return np.asarray(self.book.latent(self.book.cum_hazard_of_shifted_loss(by_row)[self.row]))
