"""A portfolio's sum, as the source of a table."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxtail.book.host import HostBook, host_book_of
from jaxtail.estimates.progress import Progress
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.lattice.convolution.atoms import DiscretePart
from jaxtail.lattice.convolution.combs import end_of_periodicity
from jaxtail.lattice.convolution.evaluate import evaluate
from jaxtail.lattice.convolution.nodes import Dropped, Nodes, factor_step
from jaxtail.lattice.convolution.plan import HEADROOM, Effort, Planner, check_range, seconds_for
from jaxtail.lattice.convolution.readings import Curves
from jaxtail.lattice.convolution.refine import locate
from jaxtail.marginals.atoms import NO_ATOMS, Atoms
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.errors import EXACT, Trust
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.layered import Layered
from jaxtail.numerics.tracing import Numeric
from jaxtail.portfolio import Portfolio
from jaxtail.totals.tables.source import DEEPEST, TOLERANCE, Lattice, Source

_EFFORT = Effort(10.0, False)
_MOST_PAIRS = 2**21
_KINKS_A_RISK = 8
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
        kinks = [own.places[:_KINKS_A_RISK] for own in book.risks.breakpoints()]
        self.kinks = self.start + np.concatenate(kinks)
        self._list_atoms(book, 2 * (self.top - self.start) or 1.0)
        self._zooms = self.is_whole and not _ends_on_an_atom(book)
        if self._zooms:
            self.top = self.end - _NEAREST_TO_END * (width + abs(self.end))

        trust, tails = book.whole.errors_in(), np.exp(-DEPTHS)
        relative = [trust._replace(depth=EXACT.depth).error(tail) / tail for tail in tails]
        own = book.whole.risks.trust
        lost = np.where(own.sliver < np.inf, 0.0, np.exp(-own.depth)).sum()
        self.inherited = Trust(np.array(relative), -np.log(lost), EXACT.sliver)
        self.slack, self.has_gaps = float(book.past(np.zeros(()))), book.risks.has_gaps

    def _list_atoms(self, book: HostBook, top: float) -> None:
        # If they are the whole law it needs no lattice, and so can afford more atoms.
        discrete = DiscretePart.of(book, top, False, _MOST_PAIRS) if book.risks.are_discrete() else None
        is_listed = bool(discrete and not discrete.least_mass)
        discrete = discrete if is_listed else _discrete_part(book, top)
        self.has_hidden_atoms = book.risks.sum_has_atoms and (not discrete or discrete.least_mass > 0)
        self.atoms = _atoms(book, discrete) if discrete else NO_ATOMS
        self.rest_weight = 0.0 if is_listed else 1 - self.atoms.total

    def origin(self, top: float) -> float:
        distance = _ZOOM * (self.end - top)
        is_near = len(self.portfolio.marginals) * distance < self.end - self.start
        return self.end - distance if self._zooms and is_near else self.start

    def lattices(self, top: float, size: float) -> Iterator[Lattice]:
        book, start = self._book_from(origin := self.origin(top))
        check_range(reach := HEADROOM * (top - start))
        planner = Planner(book, reach, _discrete_part(book, reach), TOLERANCE, with_means=False)
        span = np.array([origin + (top - origin) / 16, top]) - start
        for made in itertools.count(1):
            plan = planner.next(span, size)
            curves = Curves(plan, *evaluate(book, plan, planner.cells, self.bar))
            yield self._lattice(book, curves, start)
            if made >= 3 and not _EFFORT.allows(book, 2 * plan.grid.size, plan.nodes.values.size, False):
                return

    def _lattice(self, book: HostBook, curves: Curves, start: float) -> Lattice:
        """The tail of the sum without the atoms that the table lists, and its errors."""
        plan, budgets = curves.plan, curves.budgets
        tails = curves.rows[0] + curves.atoms.beyond(budgets)[0] - self.atoms.beyond(start + budgets)
        by_periodicity = plan.unresolved_shift * np.abs(np.gradient(curves.rows[0]))
        by_periodicity *= budgets < end_of_periodicity(book)
        # The longer this lattice takes, the larger an error is accepted before the next is made.
        seconds = seconds_for(book, len(budgets), plan.nodes.values.size, with_means=False)
        return Lattice(
            first=start + budgets[0],
            step=2 * budgets[0],
            tails=tails,
            doubt=by_periodicity + plan.nodes.dropped.at(budgets),
            noise=np.zeros(len(budgets)),
            leeway=min(2 + 20 * math.sqrt(seconds) + 100 * seconds**2, 100.0),
        )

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
            map(_Above, portfolio.marginals, cuts), portfolio.copula, portfolio.survival
        )
        return host_book_of(layers), float(np.sum(cuts))



class _Above(ComposedMarginal):
    """max(risk - point, 0). Unlike a `Layer`'s deductible, the point may be negative."""

    risk: AbstractMarginal
    point: Numeric

    def _build_law(self) -> Law:
        return Layered.of(self.risk._law(), self.point, np.array(np.inf), np.ones(()))


def _ends_on_an_atom(book: HostBook) -> bool:
    pairs = zip(book.risks.breakpoints(), np.asarray(book.risks.width), strict=True)
    return all(own.masses[own.places >= width * (1 - 1e-12)].any() for own, width in pairs)


def _discrete_part(book: HostBook, top: float) -> DiscretePart | None:
    return DiscretePart.of(book, top, with_means=False) or DiscretePart.furthest(book, top)


def _atoms(book: HostBook, discrete: DiscretePart) -> Atoms:
    model, step = book.factor_model, factor_step(book.whole.size, 1e-9, 3)
    nodes = Nodes.in_rows(*model.rule(step, 10 - math.log(DEEPEST)), Dropped(np.inf, np.zeros(1)))
    places, masses = discrete.atoms(model.noise, book.counts, nodes, with_means=False)
    return Atoms.rising(float(book.support()[0]) + places, masses[0])
