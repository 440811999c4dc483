"""`aggregate`, and the source of its table."""

import math
from collections.abc import Iterator

import numpy as np

from jaxtail.book.host import HostBook, host_book_of
from jaxtail.book.precision import Precision
from jaxtail.estimates.progress import Progress
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.generators.frailty import TooManyNodes
from jaxtail.lattice.convolution.atoms import Atoms
from jaxtail.lattice.convolution.combs import last_teeth
from jaxtail.lattice.convolution.curves import HEADROOM
from jaxtail.lattice.convolution.doubling import Doubling
from jaxtail.lattice.convolution.effort import Effort, GaveUp, check_range, seconds_for
from jaxtail.lattice.convolution.locate import locate
from jaxtail.lattice.convolution.method import obstacle
from jaxtail.lattice.convolution.nodes import Dropped, Nodes, frailty_step
from jaxtail.lattice.convolution.points import marks_of
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.tracing import eagerly, tolerating_nan
from jaxtail.portfolio import Portfolio, check_portfolio, naming_risks
from jaxtail.totals.tables.law import Inherited, Unsettled, law_of
from jaxtail.totals.tables.source import DEEPEST, NO_MASSES, TOLERANCE, Lattice, Masses, Source
from jaxtail.totals.total import Table, Total

_EFFORT = Effort(10.0, False)
_MOST_PAIRS = 2**21


class Aggregate(Total):
    def __init__(self, table: Table) -> None:
        self.table = table


@naming_risks
def aggregate(portfolio: Portfolio, *, progress: bool | None = None) -> AbstractMarginal:
    """The law of the sum S, as a marginal: the whole curve at once, or a risk of another portfolio.

    It is tabulated by `Convolution`, so it takes the same copulas, and has no gradient.

    >>> lines = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> round(float(jt.aggregate(lines).ppf(0.999)), 2)
    84.52
    """
    check_portfolio(portfolio)
    reason = obstacle(portfolio, ())
    if not reason:
        try:
            law = eagerly(_law, portfolio, Progress(progress, "points"))
        except (GaveUp, TooManyNodes, Unsettled) as error:
            reason = str(error)
        else:
            risks = portfolio.marginals
            return Aggregate(Table(law, risks, (1.0,) * len(risks), f"aggregate({portfolio!r})"))
    raise ValueError(
        f"aggregate needs the lattice, which does not apply to this portfolio: {reason}. For a "
        "simulated law instead, use jt.Empirical(jt.sample(portfolio, 10**6).sum(1))."
    )


@tolerating_nan()
def _law(portfolio: Portfolio, bar: Progress) -> Law:
    book = host_book_of(portfolio)
    precision = Precision.at_worst(book)
    tails = np.exp(-DEPTHS)
    errors = np.array([precision._replace(lost=np.zeros(())).error(tail) / tail for tail in tails])
    trust = book.whole.risks.trust
    lost = np.where(trust.sliver < np.inf, 0.0, np.exp(-trust.depth)).sum()
    with bar:
        source = _Sum(book, max(DEEPEST, float(lost)), bar)
        return law_of(source, Inherited(errors, float(lost), book.risks.has_gaps))


class _Sum(Source):
    def __init__(self, book: HostBook, deepest: float, bar: Progress) -> None:
        self.book, self.bar = book, bar
        self.start, self.end = map(float, book.support())
        self.lower, width = self.start, self.end - self.start
        budget = 1.05 * locate(book, np.array([deepest]), bar)[0] if width else 0.0
        self.top = self.end if 1.2 * budget >= width else self.start + budget
        self.atoms, self.rest_weight = _atoms(book, 2 * (self.top - self.start) or 1.0)
        self.narrowest = max(1e-9 * abs(self.start), 1e-280)
        self.last_teeth = last_teeth(book)
        self.kinks = self.start + np.concatenate([own.excess[:8] for own in marks_of(book)])

    def lattices(self, top: float, size: float) -> Iterator[Lattice]:
        book, budget = self.book, top - self.start
        check_range(budget)
        doubling = Doubling(book, HEADROOM * budget, TOLERANCE, with_means=False)
        made, span = 0, budget * np.array([1 / 16, 1.0])
        while True:
            nodes = doubling.nodes(span, size)
            curves = doubling.curves(nodes, self.bar)
            budgets = curves.budgets
            tails = curves.rows[0] + curves.stairs.beyond(budgets)[0]
            hidden = curves.ripple * np.abs(np.gradient(curves.rows[0]))
            seconds = seconds_for(book, len(budgets), nodes.log_v.size, False)
            yield Lattice(
                self.start + budgets[0],
                2 * budgets[0],
                tails - self.atoms.beyond(self.start + budgets),
                hidden * (budgets < self.last_teeth) + curves.dropped.at(budgets),
                np.zeros(len(budgets)),
                min(2 + 20 * math.sqrt(seconds) + 100 * seconds**2, 100.0),
            )
            made += 1
            if made >= 3 and not _EFFORT.allows(book, doubling.count, nodes.log_v.size, False):
                return


def _atoms(book: HostBook, top: float) -> tuple[Masses, float]:
    """Those of the sum, and the probability that it is on none of them."""
    atoms = Atoms.of(book, top, with_means=False, most=_MOST_PAIRS)
    if not atoms:
        return NO_MASSES, 1.0
    rule = book.link._frailty_rule(frailty_step(book.whole.size, 1e-9, 3), 10 - math.log(DEEPEST))
    nodes = Nodes.in_rows(rule.log_v, rule.weights, Dropped(top, np.zeros(1)))
    masses = sum(atoms.totals.masses(*given) for given in atoms.by_node(book, nodes))
    found = Masses.of(float(book.support()[0]) + atoms.totals.values, np.asarray(masses))
    is_whole = not atoms.least_mass and all(own.are_all_there_is() for own in marks_of(book))
    return found, 0.0 if is_whole else 1 - found.total
