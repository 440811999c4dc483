"""The sum of a random number of claims, as a marginal."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, cast

import equinox as eqx
import numpy as np

from jaxtail.convolution.compound.claims import Claims
from jaxtail.convolution.compound.counts import Count, Panjer, as_frequency, count_of
from jaxtail.convolution.compound.discrete import CompoundAtoms, common_span
from jaxtail.convolution.compound.transform import Transform, highest, lowest
from jaxtail.convolution.planned.compound import CompoundLayout, Frequency
from jaxtail.convolution.planned.sums import Accuracy
from jaxtail.convolution.tables.law import tabulate_sum
from jaxtail.convolution.tables.marginal import SumTable, TabulatedSum, with_known_sums
from jaxtail.convolution.tables.scales import (
    COUPLED_TOLERANCE,
    DEEPEST,
    TOLERANCE,
    LatticeTail,
    NotConverged,
    SumSource,
)
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.counts import PanjerCount
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.affine import times
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    eagerly,
    is_concrete,
    stop_gradient,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.local_errors import local_errors_of_compound


class Compound(TabulatedSum):
    """The sum of a random number of independent claims, such as a line's loss in a year.

    Args:
        frequency: the law of their number, such as `Poisson(10)`: any marginal, or `scipy.stats`
            distribution, whose values are 0, 1, 2, ...
        severity: the law of one claim. A `Portfolio` gives lines that share their events.

    It is tabulated when it is built, and again on first use if its leaves are changed. Its limits:

    - `Poisson`, `NegativeBinomial` and `Binomial` are tested for means from 0.001 to 100,000. Any
      other count is listed, up to 131,072 values (2,048 if it is traced), and what a heavy-tailed
      one leaves out limits the table's depth.
    - Claims that are nearly all negative may be refused.
    - Atoms are exact if the claims' atoms are multiples of one unit, with at most 500,000 of those
      in the sum's range, or if they have at most 130,000 sums. Otherwise only those of one or a few
      claims are. For raw data and a mean count below about 5, the error is then about 1e-4.
    - Beside a smoothed atom, or a limit that is over about 30,000 times the usual claim, the tail
      can be off by any factor, though a quantile moves by about 1e-4. Those intervals go into
      `std_error` through every wrapper and further sum, and above 0.1 % `.sf` and `.ppf` warn.
    - With a binomial count of bounded claims, the table stops about 1e-4 of its range short of the
      end.
    - A mean count of exactly 0 has no derivative, and warns.

    >>> yearly = jt.Compound(jt.Poisson(10), jt.LogNormal(0, 2))
    >>> round(float(yearly.ppf(0.999)), 1)
    1779.2
    """

    frequency: AbstractMarginal
    severity: AbstractMarginal
    table: SumTable | None = eqx.field(static=True)

    def __init__(self, frequency: Any, severity: Any) -> None:
        self.severity = as_marginal("severity", severity)
        self.frequency = as_frequency(frequency)
        known = stop_gradient(with_known_sums((self.frequency, self.severity)))
        self.table = eagerly(_table, *known) if is_concrete(known) else None

    def __repr__(self) -> str:
        if self.table and (self.table.inputs is None or not is_concrete(self)):
            return self.table.label
        return f"Compound({self.frequency!r}, {self.severity!r})"

    def _inputs(self) -> tuple[AbstractMarginal, AbstractMarginal]:
        return self.frequency, self.severity

    def _tabulate(self) -> SumTable:
        return _table(self.frequency, self.severity)

    def _lattice_inputs(self) -> tuple[Frequency, AbstractMarginal]:
        return frequency_of(self.frequency), self.severity

    def _are_own_inputs_valid(self) -> Numeric | bool:
        return is_valid_count(self.frequency)

    def _layout_for(self, law: Law, accuracy: Accuracy) -> CompoundLayout:
        if accuracy.halvings:
            return cast(CompoundLayout, self._layout(accuracy._replace(halvings=0))).halved(
                accuracy.halvings
            )
        return CompoundLayout.of(self._lattice_inputs(), count_of(self.frequency), law, accuracy)

    def _mean_of_inputs(self) -> Real:
        return _product(mean_of(self.frequency), mean_of(self.severity))

    def _variance(self) -> Real:
        if self.severity is None:
            return super()._variance()
        count, claim = self.frequency, self.severity
        by_claims = _product(mean_of(count), claim._variance())
        return by_claims + _product(count._variance(), mean_of(claim) ** 2)


def frequency_of(count: AbstractMarginal) -> Frequency:
    return count._panjer() if isinstance(count, PanjerCount) else count


def is_valid_count(count: AbstractMarginal) -> Numeric | bool:
    """For one that `frequency_of` does not give as a risk."""
    return count._check_parameters("frequency.") if isinstance(count, PanjerCount) else True


def _product(first: Real, second: Real) -> Real:
    """Where 0 times infinity is 0."""
    is_nothing = ((first == 0) & (second == np.inf)) | ((second == 0) & (first == np.inf))
    return xp.where(is_nothing, 0.0, times(first, second))


@tolerating_nan()
def _table(frequency: AbstractMarginal, severity: AbstractMarginal) -> SumTable:
    inputs = frequency, severity
    frequency._check_parameters("frequency.")
    severity._check_parameters("severity.")
    count, label = count_of(frequency), f"Compound({frequency!r}, {severity!r})"
    tolerance = COUPLED_TOLERANCE if severity._is_reinsured() else TOLERANCE
    try:
        law = _law(count, Claims(severity._law(), severity._has_steep_steps()), tolerance)
    except NotConverged as error:
        raise ValueError(
            f"{label} cannot be tabulated: {error}. That happens if the claims are mostly "
            "negative, if the mean count is in the millions, or if they are data that should "
            "be rounded to a coarser unit."
        ) from None
    if isinstance(frequency, PanjerCount):
        return SumTable(law, (severity,), (count.mean,), label, inputs)
    # It adds nothing to the mean, but a heavy-tailed count can set the tail index.
    return SumTable(law, (severity, frequency), (float(mean_of(frequency)), 0.0), label, inputs)


def _law(count: Count, claims: Claims, tolerance: float) -> Law:
    if not count.mean * claims.share > 1e-280:
        return DiscreteLaw.at(0.0)
    source = CompoundSource(count, claims, tolerance)
    law, of_claim = tabulate_sum(source), claims.law.error_bounds.local
    if claims.has_steep_steps:
        inherited = _errors_from_claims(count, claims.law, _pivotal_claims(count, claims.law, law))
        # The claims' knots follow a kink only to the tolerance.
        relative = law.error_bounds.relative + inherited + TOLERANCE
        error_bounds = law.error_bounds._replace(relative=relative)
        law = dataclasses.replace(law, error_bounds=error_bounds)
    if of_claim.is_empty:
        return law
    alone = float(np.exp(source.count.others().log_pgf(1.0)))
    return law.with_local_errors(local_errors_of_compound(of_claim, law, count.mean, alone))


def _errors_from_claims(count: Count, claim: Law, pivotal: np.ndarray) -> np.ndarray:
    """An error in the claims' tail counts once for each claim that it takes to get to a depth."""
    factors = np.minimum(count.mean * np.exp(DEPTHS[:, None] - DEPTHS), pivotal[:, None])
    return (factors * claim.error_bounds.relative).max(1)


def _most_claims(count: Count) -> np.ndarray:
    """At each depth, a bound on that number for any claims."""
    return np.minimum(1 + DEPTHS + np.sqrt(2 * count.mean * DEPTHS), count.most)


def _pivotal_claims(count: Count, claim: Law, law: Law) -> np.ndarray:
    """The same from the sum's law, which for heavy-tailed claims gives a far smaller number.

    It is the mean number of claims without any one of which a sum that passes s would not. For a
    Poisson count that is mean * P(S <= s < S + claim) / P(S > s).
    """
    if not isinstance(count, Panjer):
        return _most_claims(count)
    depths = np.minimum(np.append(DEPTHS, np.inf), law.error_bounds.depth)
    s = law.finite_value(np.maximum(depths, 0.01))
    cum_hazards = np.arange(0.0, 70.0, 0.25)
    sizes = np.append(claim.start, claim.finite_value(cum_hazards[1:]))
    tails = np.exp(-law.cum_hazard(s[:, None] - sizes))
    pivotal = count.mean * (np.diff(tails, append=1.0) @ np.exp(-cum_hazards)) * np.exp(depths)
    # A negative binomial count is Poisson given a gamma mean, which is large where the sum is.
    spread = depths * max(count.dispersion, 0.0) / count.mean
    pivotal *= 1 + spread + np.sqrt(2 * spread)
    return np.clip(np.maximum(pivotal[:-1], pivotal[1:]), 1.0, _most_claims(count))


_FEWEST_CELLS, _CHEAP_CELLS, _MOST_CELLS = 2**8, 2**14, 2**18
_HEADROOM = 1.03
_MOST_ATOMS, _MOST_SHIFTS = 2**19, 2**10
_FEW_SHIFTS = 2**4
"""Each shift reads the claim's tail at every point, and steep steps need very many points."""
_MOST_KINKS, _SHIFTS_WITH_KNOTS = 256, 32


class CompoundSource(SumSource):
    """The lattices of a compound sum.

    Its known part has just one claim that is on no atom. The rest has two or more, and is smoother.
    """

    def __init__(self, all_claims: Count, claims: Claims, tolerance: float) -> None:
        self.claims, self.tolerance = claims, tolerance
        self.count = all_claims.thinned(claims.share)
        """The number of claims that are not 0."""
        count = self.count
        self.sides = claims.sides(claims.beyond(1e-8 * DEEPEST / count.mean))
        self._place_ends()
        listed = CompoundAtoms.of(count, claims, _MOST_ATOMS, with_one=True)
        self.atoms = listed.atoms
        self._inherit(all_claims, listed.errors)
        self.has_hidden_atoms = not listed.is_complete or claims.has_steep_steps
        span = None if listed.is_complete else common_span(claims.atoms.places, 2**40)
        self.period = (span or 0.0) * float(np.exp(count.log_pgf(claims.continuous)))
        """The span of the hidden atoms, times their weight. Every lattice smooths them alike."""

        most_shifts = _FEW_SHIFTS if claims.has_steep_steps else _MOST_SHIFTS
        others = CompoundAtoms.of(count.others(), claims, most_shifts, with_one=False)
        others = others.times(count.mean * claims.continuous)
        self.shifts = others.atoms
        """What the atoms add to that one claim."""
        self.terms = [*listed.terms, *(term._replace(has_other=True) for term in others.terms)]
        self.known_weight = self.shifts.total
        self.rest_weight = max(listed.left_out - self.known_weight, 0.0)
        heaviest = self.shifts.places[np.argsort(-self.shifts.masses)[:_SHIFTS_WITH_KNOTS], None]
        self.kinks = np.unique(np.ravel(heaviest + claims.kinks)[:_MOST_KINKS])
        self.knots = np.ravel(heaviest + claims.knots)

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
        self.truncation = min(highest(count, self.sides, cap, DEEPEST), self.end, 1e290)
        self.is_whole = self.truncation == self.end
        # However narrow a lattice is, the negative claims need all their cells.
        self.narrowest = max(-least / 64, 1e-9 * abs(self.start), 1e-280)

    def _inherit(self, count: Count, atom_errors: Numeric) -> None:
        """The larger errors of claims with steep steps are added later, by `_pivotal_claims`."""
        law, claims = self.claims.law, _most_claims(count)
        relative = count.error_bounds.relative + atom_errors
        if not self.claims.has_steep_steps:
            relative = relative + _errors_from_claims(count, law, claims)
        lost = (
            count.mean * math.exp(-law.error_bounds.depth)
            if law.error_bounds.gap_to_end == np.inf
            else 0.0
        )
        self.inherited = ErrorBounds(
            relative, -np.log(lost + count.error_bounds.lost), EXACT.gap_to_end
        )
        self.tie_tolerance = float(law.tie_tolerance) * (count.mean + claims[-1])
        self.has_gaps = law.has_gaps or bool(law.start > 0)

    def known(self, x: np.ndarray) -> np.ndarray:
        (places, masses), law = self.shifts, self.claims.law
        # Only the shifts that leave x within the claims' range need a claim's tail.
        first = np.searchsorted(places, x - float(law.end), "right")
        last = np.searchsorted(places, x - float(law.start))
        counts = np.maximum(last - first, 0)
        point = np.repeat(np.arange(len(x)), counts)
        shift = np.arange(len(point)) + (first - np.cumsum(counts) + counts)[point]
        tails = self.claims.tail(x[point] - places[shift]) / (self.claims.continuous or 1.0)
        return self.shifts.onward[last] + np.bincount(point, masses[shift] * tails, len(x))

    def lattices(self, truncation: float, size: float) -> Iterator[LatticeTail]:
        width, cells = _HEADROOM * (truncation - self.start), _FEWEST_CELLS
        transform = Transform(self.count, self.sides, self.start, width, 4 * cells, padding=2)
        tilt = transform.tilt_for(truncation - self.start, 1e-3 * self.tolerance * size)
        while cells <= _MOST_CELLS / max(-float(self.claims.law.start) / width / 4, 1.0):
            first, tails = transform.tails(tilt, cells, self.terms)
            # A sum of masses is a midpoint rule for the tail, and this is its leading error.
            tails[1:-1] += np.diff(tails, 2) / 24
            step, cost = width / cells, max(cells / _CHEAP_CELLS, 1.0)
            # Where the tail jumps, its error only halves with each doubling.
            tolerance_factor = min(cost**3, 200.0) if self.has_hidden_atoms else cost
            noise = transform.noise(tilt, cells) + self.period / 2 * np.abs(
                np.gradient(tails, step)
            )
            yield LatticeTail(
                (first + 0.5) * step, step, tails, np.zeros(cells), noise, tolerance_factor
            )
            cells *= 2
