"""The law of a portfolio's sum as a marginal, tabulated from the convolution's lattices."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import equinox as eqx
import numpy as np

from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.evaluate import compiling_kernels, evaluate
from jaxtail.convolution.method import obstacle
from jaxtail.convolution.nodes import Dropped, Nodes, factor_step
from jaxtail.convolution.periodicity import end_of_periodicity
from jaxtail.convolution.plan import (
    HEADROOM,
    Effort,
    GaveUp,
    Planner,
    check_truncation,
    seconds_for,
)
from jaxtail.convolution.planned.groups import GroupLayout
from jaxtail.convolution.planned.sums import Accuracy
from jaxtail.convolution.read import Curves
from jaxtail.convolution.refine import rough_quantiles
from jaxtail.convolution.tables.law import tabulate_sum
from jaxtail.convolution.tables.marginal import SumTable, TabulatedSum
from jaxtail.convolution.tables.scales import (
    COUPLED_DEEPEST,
    COUPLED_TOLERANCE,
    DEEPEST,
    LatticeTail,
    NotConverged,
    SumSource,
)
from jaxtail.copulas.frailty import TooManyNodes
from jaxtail.estimates.request import Progress
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal, Affine, mean_of
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.atoms import NO_ATOMS, Atoms
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.layer import LayeredLaw
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    stop_gradient,
    tolerating_nan,
)
from jaxtail.portfolio.book import Book, local_errors_of
from jaxtail.portfolio.host import HostBook, host_book_of
from jaxtail.portfolio.parts import Split
from jaxtail.portfolio.portfolio import Portfolio, as_portfolio, coupling_errors


class Aggregate(TabulatedSum):
    """What `aggregate` gives: a group of risks, which keeps its portfolio and so their names."""

    portfolio: Portfolio
    table: SumTable | None = eqx.field(static=True)

    def __repr__(self) -> str:
        if self.table and (self.table.inputs is None or not is_concrete(self)):
            return self.table.label
        return f"aggregate({self.portfolio!r})"

    def _inputs(self) -> Portfolio:
        return self.portfolio

    def _tabulate(self) -> SumTable:
        try:
            return lattice_table(as_portfolio(self.portfolio), Progress(False, "points"))
        except GaveUp as error:
            raise ValueError(
                f"This aggregate was made on the lattice, which no longer applies: {error}. Call "
                "jt.aggregate on its portfolio again."
            ) from None

    def _lattice_inputs(self) -> Portfolio:
        return self.portfolio

    def _are_own_inputs_valid(self) -> Numeric | bool:
        copula = self.portfolio.copula
        return copula._check_parameters("copula.") & copula._suits(len(self.portfolio.marginals))

    def _layout_for(self, law: Law, accuracy: Accuracy) -> GroupLayout:
        return GroupLayout.of(self.portfolio, law, accuracy)

    def _split_by_draws(self, splits: Sequence[Split], depth: float) -> Split:
        """Only for a group that has no lattices."""
        raise NotImplementedError

    def _has_gross_ranks(self) -> bool:
        """It has if no risk is reinsured, or all are by one quota share."""
        risks = self.portfolio.marginals if self.portfolio else ()
        if not any(risk._is_reinsured() or not risk._has_gross_ranks() for risk in risks):
            return True
        forms = [risk._equivalent() for risk in risks]
        factors = [
            stop_gradient(form.scale)
            for form, risk in zip(forms, risks, strict=True)
            if form is not risk and isinstance(form, Affine) and not form.marginal._is_reinsured()
        ]
        is_shared = len(factors) == len(risks) and (
            not is_concrete(factors) or not np.ptp(np.array(factors))
        )
        return is_shared and all(risk._has_gross_ranks() for risk in risks)

    def _mean_of_inputs(self) -> Real:
        return sum(map(mean_of, self.portfolio.marginals))


@tolerating_nan()
def lattice_table(portfolio: Portfolio, bar: Progress) -> SumTable:
    """It raises `GaveUp` if the lattice does not apply."""
    if reason := obstacle(portfolio, ()):
        raise GaveUp(reason)
    try:
        with bar, compiling_kernels(host_book_of(portfolio)):
            return table_of_group(portfolio, tabulate_sum(PortfolioSource(portfolio, bar)))
    except (TooManyNodes, NotConverged) as error:
        raise GaveUp(str(error)) from None


def table_of_group(portfolio: Portfolio, law: Law) -> SumTable:
    law, risks = law.with_local_errors(local_errors_of(portfolio)), portfolio.marginals
    relative = law.error_bounds.relative + coupling_errors(portfolio)
    law = dataclasses.replace(law, error_bounds=law.error_bounds._replace(relative=relative))
    return SumTable(law, risks, (1.0,) * len(risks), f"aggregate({portfolio!r})", portfolio)


_EFFORT = Effort(10.0, may_transform=True, step_ratio=0.9)
"""A table takes many doublings, and its cells limit it long before the factor's rule does."""
_FEW_PAIRS, _MOST_PAIRS = 2**12, 2**21
"""Up to the first, each lattice lists the atoms again."""
_KINKS_A_RISK = 8
_NEAREST_TO_END = 1e-9
_WIDE_SCALE = 3.0
"""A scale that served a range of this ratio had cells to spare."""
_ZOOM = 8.0
"""A lattice near the end of the sum starts this many times as far from there as it stops."""


class PortfolioSource(SumSource):
    """The lattices of a portfolio's sum, with its atoms listed apart."""

    def __init__(self, portfolio: Portfolio, bar: Progress) -> None:
        self.portfolio, self.bar = portfolio, bar
        book = host_book_of(portfolio)
        if book.coupled:
            self.deepest, self.tolerance, self.near_start = COUPLED_DEEPEST, COUPLED_TOLERANCE, 1.0
        self._set_range(book)
        self._list_atoms(book, 2 * (self.truncation - self.start) or 1.0)
        # Unless it ends on an atom, a bounded sum needs ever narrower lattices toward its end.
        self._zooms = self.is_whole and not book.risks.masses_at_upper().all()
        if self._zooms:
            self.truncation = self.end - _NEAREST_TO_END * (self.end - self.start + abs(self.end))
        kinks = [own.places[:_KINKS_A_RISK] for own in book.risks.breakpoints()]
        self.kinks = self.start + np.concatenate(kinks)
        self.inherited = errors_of_terms(book.whole)
        self.tie_tolerance = float(book.above_ties(np.zeros(())))
        self.has_gaps = book.risks.has_gaps
        self._last_scale = self.truncation, 0
        """Its truncation point, and the cells of its finest lattice."""

    def _set_range(self, book: HostBook) -> None:
        """From the least value of the sum to just past its quantile at `deepest`, or its end."""
        self.start, self.end = map(float, book.support())
        self.lower, width = self.start, self.end - self.start
        self.narrowest = max(1e-9 * abs(self.start), 1e-280)
        reach = (
            1.05 * rough_quantiles(book, np.array([self.deepest]), self.bar)[0] if width else 0.0
        )
        self.is_whole = bool(1.2 * reach >= width)
        self.truncation = self.end if self.is_whole else self.start + reach

    def _list_atoms(self, book: HostBook, truncation: float) -> None:
        # A complete list is made only once, and so can afford more atoms than a lattice's own.
        discrete = DiscretePart.of(book, truncation, False, _MOST_PAIRS)
        is_complete = bool(discrete and not discrete.least_mass)
        discrete = discrete if is_complete else _discrete_part(book, truncation)
        is_long = discrete and is_complete and discrete.sums.pairs > _FEW_PAIRS
        self._long_list = discrete if is_long else None
        self.has_hidden_atoms = book.risks.sum_has_atoms and not is_complete
        self.atoms = _atoms(book, discrete) if discrete else NO_ATOMS
        self.rest_weight = (
            0.0 if is_complete and book.risks.are_discrete() else 1 - self.atoms.total
        )

    def origin(self, truncation: float) -> float:
        distance = _ZOOM * (self.end - truncation)
        is_near = len(self.portfolio.marginals) * distance < self.end - self.start
        return self.end - distance if self._zooms and is_near else self.start

    def lattices(self, truncation: float, size: float) -> Iterator[LatticeTail]:
        book, start = self._book_from(origin := self.origin(truncation))
        check_truncation(reach := HEADROOM * (truncation - start))
        listed = self._long_list if origin == self.start else None
        discrete = listed.unlisted(reach) if listed else _discrete_part(book, reach)
        planner = Planner(book, reach, discrete, self.tolerance, False, _EFFORT)
        span = np.array([origin + (truncation - origin) / 4, truncation]) - start
        if listed and listed.sums.values[-1] >= span[1]:
            # Nodes at which the sum is beyond the lattice still differ in the atoms' share of it.
            span[1] = np.inf
        fewest = self._fewest_cells(truncation)
        plans = (planner.next(span, size) for _ in itertools.count())
        for made, plan in enumerate((plan for plan in plans if plan.grid.size >= fewest), 1):
            self._last_scale = truncation, plan.grid.size
            curves = Curves(plan, *evaluate(plan, planner.cells, self.bar))
            tails = curves.rows[0]
            if not listed:
                x = curves.shifted_s
                tails = tails + curves.atoms.beyond(x)[0] - self.atoms.beyond(start + x)
            yield _lattice(book, curves, start, tails)
            if made >= 3 and not planner.affords(2 * plan.grid.size):
                return

    def _fewest_cells(self, truncation: float) -> int:
        """The next scale is likely to end where the last did, and uses only three lattices."""
        last, cells = self._last_scale
        origin = self.origin(last)
        return cells // (8 if last - origin > _WIDE_SCALE * (truncation - origin) else 4)

    def _book_from(self, origin: float) -> tuple[HostBook, float]:
        """A book that has the sum's tail above the origin, and the least value of its sum.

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


def _lattice(book: HostBook, curves: Curves, start: float, tails: np.ndarray) -> LatticeTail:
    """`tails` are those of the sum without the atoms that the table lists."""
    plan, shifted_s = curves.plan, curves.shifted_s
    by_periodicity = plan.unresolved_shift * np.abs(np.gradient(curves.rows[0]))
    by_periodicity *= shifted_s < end_of_periodicity(book)
    # The larger this lattice is, the larger an error is accepted before the next is made.
    seconds = seconds_for(book, len(shifted_s), plan.nodes.values.size, with_means=False)
    return LatticeTail(
        first=start + shifted_s[0],
        step=2 * shifted_s[0],
        tails=tails,
        hidden_error=by_periodicity + plan.nodes.dropped.at(shifted_s),
        noise=np.zeros(len(shifted_s)),
        tolerance_factor=min(2 + 20 * math.sqrt(seconds) + 100 * seconds**2, 100.0),
    )


class _Above(ComposedMarginal):
    """max(risk - point, 0). Unlike a `Layer`'s deductible, the point may be negative."""

    risk: AbstractMarginal
    point: Numeric

    def _build_law(self) -> Law:
        return LayeredLaw.of(self.risk._law(), self.point, np.array(np.inf), np.ones(()))

    def _argument(self) -> AbstractMarginal:
        return self.risk


def errors_of_terms(book: Book) -> ErrorBounds:
    """What the risks' own tables leave in the tail of their sum."""
    of_sum, own = book.errors_in()._replace(depth=EXACT.depth), book.risks.error_bounds
    relative = [of_sum.error(tail) / tail for tail in np.exp(-DEPTHS)]
    lost = np.where(own.gap_to_end < np.inf, 0.0, np.exp(-own.depth)).sum()
    return ErrorBounds(np.array(relative), -np.log(lost), EXACT.gap_to_end)


def _discrete_part(book: HostBook, truncation: float) -> DiscretePart | None:
    discrete = DiscretePart.of(book, truncation, with_means=False)
    return discrete or DiscretePart.furthest(book, truncation)


def _atoms(book: HostBook, discrete: DiscretePart) -> Atoms:
    model, step = book.factor_model, factor_step(book.whole.size, 1e-9, 3)
    nodes = Nodes.in_rows(*model.rule(step, 10 - math.log(DEEPEST)), Dropped(np.inf, np.zeros(1)))
    places, masses = discrete.atoms(book.conditional_tails(), book.counts, nodes, with_means=False)
    return Atoms.rising(float(book.support()[0]) + places, masses[0])
