"""A portfolio's sum, as the source of a table."""

import math
from collections.abc import Iterator

import numpy as np

from jaxtail.book.host import HostBook, host_book_of
from jaxtail.estimates.progress import Progress
from jaxtail.lattice.convolution.atoms import Atoms
from jaxtail.lattice.convolution.combs import last_teeth
from jaxtail.lattice.convolution.curves import HEADROOM
from jaxtail.lattice.convolution.doubling import Doubling
from jaxtail.lattice.convolution.effort import Effort, check_range, seconds_for
from jaxtail.lattice.convolution.locate import locate
from jaxtail.lattice.convolution.nodes import Dropped, Nodes, frailty_step
from jaxtail.lattice.convolution.points import marks_of
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.layered import Layered
from jaxtail.portfolio import Portfolio
from jaxtail.totals.tables.source import DEEPEST, NO_MASSES, TOLERANCE, Lattice, Masses, Source
from jaxtail.totals.total import Table, Total

_EFFORT = Effort(10.0, False)
_MOST_PAIRS = 2**21
_NEAREST_TO_END = 1e-9
_ZOOM = 8.0
"""A lattice near the end of the sum starts this many times as far from there as it stops."""


class PortfolioSource(Source):
    def __init__(self, portfolio: Portfolio, bar: Progress) -> None:
        self.portfolio, self.bar = portfolio, bar
        book = host_book_of(portfolio)
        self.start, self.end = map(float, book.support())
        self.lower, width = self.start, self.end - self.start
        self.narrowest = max(1e-9 * abs(self.start), 1e-280)
        budget = 1.05 * locate(book, np.array([DEEPEST]), bar)[0] if width else 0.0
        self.is_whole = bool(1.2 * budget >= width)
        self.top = self.end if self.is_whole else self.start + budget
        self.kinks = self.start + np.concatenate([own.excess[:8] for own in marks_of(book)])

        reach = 2 * (self.top - self.start) or 1.0
        is_discrete = all(own.are_all_there_is() for own in marks_of(book))
        # If they are the whole law it needs no lattice, and so can afford more atoms.
        atoms = Atoms.of(book, reach, False, _MOST_PAIRS) if is_discrete else None
        is_listed = bool(atoms and not atoms.least_mass)
        atoms = atoms if is_listed else _atoms(book, reach)
        self.has_hidden_atoms = book.risks.sum_has_atoms and (not atoms or atoms.least_mass > 0)
        self.atoms = _masses(book, atoms) if atoms else NO_MASSES
        self.rest_weight = 0.0 if is_listed else 1 - self.atoms.total
        self._zooms = self.is_whole and not _ends_on_an_atom(book)
        if self._zooms:
            self.top = self.end - _NEAREST_TO_END * (width + abs(self.end))

    def origin(self, top: float) -> float:
        distance = _ZOOM * (self.end - top)
        is_near = len(self.portfolio.marginals) * distance < self.end - self.start
        return self.end - distance if self._zooms and is_near else self.start

    def lattices(self, top: float, size: float) -> Iterator[Lattice]:
        book, start = self._book_from(origin := self.origin(top))
        check_range(reach := HEADROOM * (top - start))
        doubling = Doubling(book, reach, _atoms(book, reach), TOLERANCE, with_means=False)
        made, span = 0, np.array([origin + (top - origin) / 16, top]) - start
        while True:
            nodes = doubling.nodes(span, size)
            curves = doubling.curves(nodes, self.bar)
            budgets = curves.budgets
            tails = curves.rows[0] + curves.stairs.beyond(budgets)[0]
            hidden = curves.ripple * np.abs(np.gradient(curves.rows[0]))
            seconds = seconds_for(book, len(budgets), nodes.log_v.size, with_means=False)
            yield Lattice(
                first=start + budgets[0],
                step=2 * budgets[0],
                tails=tails - self.atoms.beyond(start + budgets),
                doubt=hidden * (budgets < last_teeth(book)) + curves.dropped.at(budgets),
                noise=np.zeros(len(budgets)),
                leeway=min(2 + 20 * math.sqrt(seconds) + 100 * seconds**2, 100.0),
            )
            made += 1
            if made >= 3 and not _EFFORT.allows(book, doubling.count, nodes.log_v.size, False):
                return

    def _book_from(self, origin: float) -> tuple[HostBook, float]:
        """A book whose excess has the sum's tail above the origin, if it is counted from here.

        The sum is within some distance of its end only if every risk is, so the rest of each risk
        can be left out.
        """
        portfolio = self.portfolio
        if origin == self.start:
            return host_book_of(portfolio), self.start
        laws = [risk._law() for risk in portfolio.marginals]
        cuts = [np.maximum(law.end - (self.end - origin), law.start) for law in laws]
        layers = Portfolio(
            map(_above, portfolio.marginals, cuts), portfolio.copula, portfolio.survival
        )
        return host_book_of(layers), float(np.sum(cuts))


def _above(risk: AbstractMarginal, cut: np.ndarray) -> Total:
    """Unlike `Layer`, it takes a negative deductible."""
    return Total(Table(Layered.of(risk._law(), cut, np.array(np.inf), np.ones(()))))


def _ends_on_an_atom(book: HostBook) -> bool:
    pairs = zip(marks_of(book), np.asarray(book.risks.width), strict=True)
    return all(own.masses[own.excess >= width * (1 - 1e-12)].any() for own, width in pairs)


def _atoms(book: HostBook, top: float) -> Atoms | None:
    return Atoms.of(book, top, with_means=False) or Atoms.furthest(book, top)


def _masses(book: HostBook, atoms: Atoms) -> Masses:
    rule = book.link._frailty_rule(frailty_step(book.whole.size, 1e-9, 3), 10 - math.log(DEEPEST))
    nodes = Nodes.in_rows(rule.log_v, rule.weights, Dropped(np.inf, np.zeros(1)))
    masses = sum(atoms.totals.masses(*given) for given in atoms.by_node(book, nodes))
    return Masses.of(float(book.support()[0]) + atoms.totals.values, np.asarray(masses))
