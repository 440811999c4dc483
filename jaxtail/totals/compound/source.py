"""A compound sum, as the source of a table."""

import math
from collections.abc import Iterator

import numpy as np

from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.errors import EXACT, Trust
from jaxtail.numerics.tracing import Numeric
from jaxtail.totals.compound.atom_sums import CompoundAtoms
from jaxtail.totals.compound.chernoff import highest, lowest
from jaxtail.totals.compound.claims import Claims
from jaxtail.totals.compound.common_span import common_span
from jaxtail.totals.compound.counts import Count
from jaxtail.totals.compound.transform import Transform
from jaxtail.totals.tables.source import DEEPEST, TOLERANCE, Lattice, Source

_FEWEST_CELLS, _CHEAP_CELLS, _MOST_CELLS = 2**8, 2**14, 2**18
_HEADROOM = 1.03
_MOST_ATOMS, _MOST_SHIFTS = 2**19, 2**10
_MOST_KINKS, _MARKED_SHIFTS = 256, 32


class CompoundSource(Source):
    """The known part has just one claim that is on no atom. The rest has two, and is smoother."""

    def __init__(self, all_claims: Count, claims: Claims) -> None:
        self.claims, self.count = claims, all_claims.thinned(claims.share)
        """That of the claims that are not 0."""
        count = self.count
        self.sides = claims.sides(claims.beyond(1e-8 * DEEPEST / count.mean))
        self._place_ends()
        listed = CompoundAtoms.of(count, claims, _MOST_ATOMS, with_one=True)
        self.atoms = listed.atoms
        self._inherit(all_claims, listed.errors)
        self.has_hidden_atoms = not listed.is_complete
        span = common_span(claims.atoms.places, 2**40) if self.has_hidden_atoms else None
        self.teeth = (span or 0.0) * float(np.exp(count.log_pgf(claims.smooth)))
        """The span of the hidden atoms, times their weight. Every lattice smooths them alike."""

        others = CompoundAtoms.of(count.others(), claims, _MOST_SHIFTS, with_one=False)
        others = others.times(count.mean * claims.smooth)
        self.shifts = others.atoms
        """What the atoms add to that one claim."""
        self.terms = [*listed.terms, *(term._replace(has_other=True) for term in others.terms)]
        self.known_weight = self.shifts.total
        self.rest_weight = max(listed.left_out - self.known_weight, 0.0)
        heaviest = self.shifts.places[np.argsort(-self.shifts.masses)[:_MARKED_SHIFTS], None]
        self.kinks = np.unique(np.ravel(heaviest + claims.kinks)[:_MOST_KINKS])
        self.marks = np.ravel(heaviest + claims.quantiles)

    def _place_ends(self) -> None:
        count, claims = self.count, self.claims
        least, greatest = float(claims.law.start), float(claims.law.end)
        typical = np.abs([claims.beyond(0.5), claims.beyond(0.1), least]).max()
        size = count.mean * typical + max(claims.beyond(0.5 / (1 + count.mean)), typical)
        self.start = lowest(count, self.sides, size)
        fewest = count.least
        self.lower = max(self.start, least * max(fewest, 1)) if least >= 0 else self.start
        self.end = greatest * (count.most if greatest > 0 else fewest)
        cap = max(claims.beyond(DEEPEST / count.mean), 0.0)
        self.top = min(highest(count, self.sides, cap, DEEPEST), self.end, 1e290)
        self.is_whole = self.top == self.end
        # However narrow a lattice is, the negative claims need all their cells.
        self.narrowest = max(-least / 64, 1e-9 * abs(self.start), 1e-280)

    def _inherit(self, count: Count, atom_errors: Numeric) -> None:
        """An error in the claims' tail counts once for each claim that it takes to get so far out."""
        law, claims = self.claims.law, 1 + DEPTHS + np.sqrt(2 * count.mean * DEPTHS)
        factors = np.minimum(count.mean * np.exp(DEPTHS[:, None] - DEPTHS), claims[:, None])
        relative = (factors * law.trust.relative).max(1) + count.trust.relative + atom_errors
        lost = count.mean * math.exp(-law.trust.depth) if law.trust.sliver == np.inf else 0.0
        self.inherited = Trust(relative, -np.log(lost + count.trust.lost), EXACT.sliver)
        self.slack = float(law.slack) * (count.mean + claims[-1])
        self.has_gaps = law.has_gaps or bool(law.start > 0)

    def known(self, x: np.ndarray) -> np.ndarray:
        (places, masses), law = self.shifts, self.claims.law
        # Only the shifts that leave x within the claims' range need a claim's tail.
        first = np.searchsorted(places, x - float(law.end), "right")
        last = np.searchsorted(places, x - float(law.start))
        counts = np.maximum(last - first, 0)
        point = np.repeat(np.arange(len(x)), counts)
        shift = np.arange(len(point)) + (first - np.cumsum(counts) + counts)[point]
        tails = self.claims.tail(x[point] - places[shift]) / (self.claims.smooth or 1.0)
        return self.shifts.onward[last] + np.bincount(point, masses[shift] * tails, len(x))

    def lattices(self, top: float, size: float) -> Iterator[Lattice]:
        width, cells = _HEADROOM * (top - self.start), _FEWEST_CELLS
        transform = Transform(self.count, self.sides, self.start, width, 4 * cells, padding=2)
        tilt = transform.tilt_for(top - self.start, 1e-3 * TOLERANCE * size)
        while cells <= _MOST_CELLS / max(-float(self.claims.law.start) / width / 4, 1.0):
            first, tails = transform.tails(tilt, cells, self.terms)
            # A sum of masses is a midpoint rule for the tail, and this is its leading error.
            tails[1:-1] += np.diff(tails, 2) / 24
            step, cost = width / cells, max(cells / _CHEAP_CELLS, 1.0)
            # Where the tail jumps, its error only halves with each doubling.
            leeway = min(cost**3, 200.0) if self.has_hidden_atoms else cost
            noise = transform.noise(tilt, cells) + self.teeth / 2 * np.abs(np.gradient(tails, step))
            yield Lattice((first + 0.5) * step, step, tails, np.zeros(cells), noise, leeway)
            cells *= 2
