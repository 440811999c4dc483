"""The law of a programme's side where that is no compound sum, as a table or on traced lattices."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from jaxtail.convolution.compound.counts import count_of
from jaxtail.convolution.compound.marginal import frequency_of, is_valid_count
from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.convolution.planned.sums import Accuracy, LatticeLaw, SumLayout, scales_of
from jaxtail.convolution.tables.law import tabulate_sum
from jaxtail.convolution.tables.marginal import SumTable, TabulatedSum
from jaxtail.convolution.tables.scales import (
    COUPLED_DEEPEST,
    COUPLED_TOLERANCE,
    LatticeTail,
    NotConverged,
    SumSource,
)
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.piecewise import Mapped
from jaxtail.numerics.dispatch import add_at
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, tolerating_nan, xp
from jaxtail.reinsurance.atoms import atoms_of, flat_bands
from jaxtail.reinsurance.bands import Bands
from jaxtail.reinsurance.discrete import ListedPeriods
from jaxtail.reinsurance.grid import MARGIN
from jaxtail.reinsurance.lattice import ProgrammeLattice, ProgrammePlanner, Step
from jaxtail.reinsurance.means import mean_of_side
from jaxtail.reinsurance.programme import Programme
from jaxtail.reinsurance.treaties import Cover


class ProgrammeTotal(TabulatedSum):
    """The net or ceded total of claims, under a cover that has annual terms."""

    frequency: AbstractMarginal
    severity: AbstractMarginal
    cover: Cover
    is_net: bool = eqx.field(static=True)
    table: SumTable | None = eqx.field(static=True, default=None)

    def _inputs(self) -> tuple[AbstractMarginal, AbstractMarginal, Cover]:
        return self.frequency, self.severity, self.cover

    def _lattice_inputs(self) -> Programme:
        return Programme(frequency_of(self.frequency), self.severity, (), self.cover, self.is_net)

    def _are_own_inputs_valid(self) -> Numeric | bool:
        return is_valid_count(self.frequency)

    @tolerating_nan()
    def _tabulate(self) -> SumTable:
        programme = self._lattice_inputs()
        side = "net" if self.is_net else "ceded"
        label = f"{side}(Compound({self.frequency!r}, {self.severity!r}), {list(self.cover)})"
        try:
            law = tabulate_sum(ProgrammeSource(programme, self.frequency))
        except NotConverged as error:
            raise ValueError(
                f"{label} cannot be tabulated: {error}. That happens if the claims are data that "
                "should be rounded to a coarser unit."
            ) from None
        terms = Mapped(self.severity, programme.linear()), self.frequency
        return SumTable(law, terms, (float(mean_of(self.frequency)), 0.0), label, self._inputs())

    def _holds_draws(self) -> bool:
        programme = stop_gradient(self._lattice_inputs())
        is_simulated = is_concrete(programme) and any(x.is_simulated for x in programme.groups())
        return is_simulated or super()._holds_draws()

    def _layout_for(self, law: Law, accuracy: Accuracy) -> "ProgrammeLayout":
        return ProgrammeLayout.of(self._lattice_inputs(), law, accuracy)

    def _mean_of_inputs(self) -> Real:
        return mean_of_side(self.frequency, self._lattice_inputs())


def _tails(lattice: ProgrammeLattice, spectrum: Any) -> Any:
    """At the middles of the cells."""
    tails = lattice.grid.tails(spectrum, lattice.cells[0] + MARGIN)[MARGIN:]
    # A sum of masses is a midpoint rule for the tail, and this is its leading error.
    return add_at(tails, np.s_[1:-1], xp.diff(tails, 2) / 24)


_FEWEST_CELLS, _CHEAP_CELLS, _MOST_CELLS = 2**7, 2**9, 2**12
_MOST_NODES, _MOST_FOR_ATOMS = 2**14, 2**16
_CHEAP_WORK, _MOST_WORK = 2**18, 2**20
"""In nodes, over all the numbers of claims that matter."""
_HEAVY = 0.02
"""With atoms of this mass, many periods have no small claims to smooth the rest."""
_FAR_TAIL = 1e-8
"""Below this a table need not be as exact."""
_HEADROOM, _START_DEPTH = 1.08, 30.0
_TILT_STEP = 0.2
"""Each finer lattice is tilted this much more, so that what wraps around shows as a change."""


class ProgrammeSource(SumSource):
    deepest, tolerance, near_start = COUPLED_DEEPEST, COUPLED_TOLERANCE, 1.0

    def __init__(self, programme: Programme, frequency: AbstractMarginal) -> None:
        self.planner = ProgrammePlanner(programme, _START_DEPTH)
        self.count = self.planner.count
        claim = programme.severity._law()
        count = count_of(frequency)
        depth = -math.log(self.deepest)
        largest = claim.finite_value(np.array(depth + math.log1p(count.mean)))
        self.start = self.planner.starts[0]
        high = self.planner.highest(0, float(largest), depth)
        least = programme.of_equal_claims(count.least, float(claim.start))
        self.lower = max(self.start, least) if claim.start >= 0 else self.start
        end = programme.of_equal_claims(min(count.most, 1e100), min(float(claim.end), 1e100))
        self.end = max(end, 0.0) if end < 1e90 else np.inf
        self.truncation = self._reach(min(high, self.end))
        self.is_whole = self.truncation == self.end

        whole = self._lattice(1e3 * (self.truncation - self.start), depth, _CHEAP_CELLS)
        self._flat = []
        self._listed = ListedPeriods.of(programme, self.count)
        if self._listed:
            self.atoms = Atoms.rising(self._listed.own, self._listed.masses)
        else:
            self._flat = flat_bands(whole, self.count, self.planner.bands)
            self.atoms = atoms_of(whole, self.count, self._flat)
        self.rest_weight = 1 - self.atoms.total if self.atoms.total < 1 - 1e-13 else 0.0
        if self.is_whole and self.atoms.beyond(np.array(self.end * (1 - 1e-12))):
            # The tail does not shrink toward such an end, so the lattices need not either.
            self.truncation = self.end * (1 + 1e-10)
        is_simulated = any(group.is_simulated for group in whole.groups)
        self.has_hidden_atoms = claim.has_atoms or is_simulated
        self.kinks = self.atoms.places[np.argsort(-self.atoms.masses)[:32]]
        least_term = 1e-4 * self._least_term(programme)
        self.narrowest = max(1e-9 * abs(self.start), -float(claim.start) / 64, 1e-280, least_term)
        self.inherited = inherited_errors(count.mean, count.error_bounds, claim.error_bounds)
        self.tie_tolerance = float(claim.tie_tolerance) * (1 + count.mean) + 1e-12 * self.kinks.max(
            initial=0
        )
        self.has_gaps = claim.has_gaps or bool(claim.start > 0) or len(self.atoms.places) > 1

    def _least_term(self, programme: Programme) -> float:
        """If the side starts with what a layer pays, the lattice of its total resolves no more."""
        terms = (min(layer.limit, self.truncation - self.start) for layer in programme.layers)
        return 0.0 if programme.is_net else min(terms) / (1 + self.count.mean) ** 0.5

    def _reach(self, bound: float) -> float:
        """From a bound on it, where the tail falls to `deepest`."""
        width = max(bound - self.start, 1e-200)
        for _ in range(40):
            lattice = self._lattice(width, -math.log(self.deepest), _FEWEST_CELLS)
            bands = lattice.bands(self.planner.bands)
            spectrum = lattice.spectrum(self.count, bands, lattice.steps(self.count, bands))
            tails = _tails(lattice, spectrum)
            cells = np.flatnonzero(tails > self.deepest).max(initial=8) + 1
            share = _HEADROOM * (cells + 1) / _FEWEST_CELLS
            if share > 0.95:
                return min(self.start + width, self.end)
            width *= share
            if share > 0.4:
                break
        return self.start + width

    def _lattice(self, width: float, depth: float, cells: int) -> ProgrammeLattice:
        return self.planner.lattice([_HEADROOM * width + TINY], depth, cells)

    def lattices(self, truncation: float, size: float) -> Iterator[LatticeTail]:
        lattice = self._lattice(truncation - self.start, -math.log(min(size, 1)), _FEWEST_CELLS)
        bands = lattice.with_cells(_CHEAP_CELLS).bands(self.planner.bands)
        steps = lattice.steps(self.count, bands)
        cases = sum(len(step.pairs()[0]) for step in steps)
        # The error of smoothing an atom only halves with each doubling.
        affordable = min(_MOST_WORK // max(cases, 1), _MOST_FOR_ATOMS) * self.has_hidden_atoms
        while (cells := lattice.cells[0]) <= max(_MOST_CELLS, affordable):
            bands = lattice.bands(self.planner.bands) if cells > _CHEAP_CELLS else bands
            shows_gaps = self.atoms.total > _HEAVY or cells > _CHEAP_CELLS
            most = min(max(_MOST_NODES // cells, 1), 16) if shows_gaps else 1
            lattice = self.planner.resolving(lattice, most)
            spectrum = lattice.spectrum(self.count, bands, steps)
            step = lattice.grid.steps[0]
            x = (lattice.firsts[0] + 0.5 + np.arange(cells)) * step
            rounding = 30 * np.abs(spectrum / np.expm1(lattice.grid.log_z(np.ones(1)))).mean()
            if self.atoms.beyond(x[cells // 20]) > 0.1 * self.tolerance * size:
                spectrum = spectrum - self._of_atoms(lattice, bands, steps)
                tails, rounding = _tails(lattice, spectrum), rounding + 30
            else:
                tails = _tails(lattice, spectrum) - self.atoms.beyond(x)
            noise = EPSILON * rounding * np.exp(-lattice.grid.rates[0] * np.arange(cells))
            factor = max(cells / _CHEAP_CELLS, cases * lattice.grid.nodes / _CHEAP_WORK, 1.0) ** 1.3
            factor = min(factor * (5 if size < _FAR_TAIL else 1), 15.0)
            yield LatticeTail(x[0], step, tails, np.zeros(cells), noise, factor)
            lattice = dataclasses.replace(
                lattice, cells=(2 * cells,), tilts=lattice.tilts + _TILT_STEP
            )

    def _of_atoms(self, lattice: ProgrammeLattice, bands: list[Any], steps: list[Step]) -> Any:
        """The transform of the listed atoms as this lattice smooths them, less their mass."""
        if not self._listed:
            return lattice.spectrum(self.count, self._flat, steps) + 1 - self.atoms.total
        count = self._listed.frequency
        numbers = tuple(range(min(own.stop, len(self._listed.chances))) for own in lattice.numbers)
        lattice = dataclasses.replace(lattice, numbers=numbers)
        return self.atoms.total * lattice.spectrum(count, bands, lattice.steps(count, bands))


def inherited_errors(mean: Real, count: ErrorBounds, claim: ErrorBounds) -> ErrorBounds:
    """An error in the claims' tail counts once for each claim that it takes to get there."""
    relative = claim.relative * (1 + DEPTHS + xp.sqrt(2 * mean * DEPTHS)) + count.relative
    lost = count.lost + mean * xp.where(claim.gap_to_end < np.inf, 0.0, claim.lost)
    return ErrorBounds(relative, -xp.log(lost + TINY), EXACT.gap_to_end)


def stacked(lattices: Sequence[ProgrammeLattice]) -> ProgrammeLattice:
    """With a first axis, and the numbers of claims that serve them all."""
    numbers = tuple(
        range(min(x.start for x in own), 4 * math.ceil(max(x.stop for x in own) / 4))
        for own in zip(*(lattice.numbers for lattice in lattices), strict=True)
    )
    refinement = max(1, *(lattice.refinement for lattice in lattices))
    alike = (
        dataclasses.replace(lattice, numbers=numbers, refinement=refinement) for lattice in lattices
    )
    return jax.tree.map(lambda *leaves: np.stack(leaves), *alike)


class ProgrammeLayout(SumLayout):
    start: Numeric
    lattices: ProgrammeLattice
    depth: Numeric
    has_steps: bool

    @staticmethod
    def of(programme: Programme, law: Law, accuracy: Accuracy) -> "ProgrammeLayout":
        """`law` is the table's."""
        planner = ProgrammePlanner(programme, _START_DEPTH, True, accuracy.room)
        start = planner.starts[0]
        places, masses = law.points()
        has_steps = bool(masses[places != start].sum() > 1e-3)
        doublings = min(max(math.ceil(math.log(1e-4 / accuracy.rtol, 4)), 0), 4) + has_steps
        cells = (2 * _FEWEST_CELLS << doublings) >> accuracy.halvings
        depth = min(accuracy.depth, -math.log(ProgrammeSource.deepest) - 2)
        # With room for a last atom, which a lattice spreads.
        widths = scales_of(law, start, accuracy._replace(depth=depth, room=max(accuracy.room, 1.2)))
        depths = (
            np.minimum(law.cum_hazard(start + widths), depth) - 2 * _TILT_STEP * accuracy.halvings
        )
        # Where the sum may grow, so may the tail at the end of a lattice.
        depths = np.minimum(depths, law.cum_hazard(start + widths / accuracy.room))
        lattices = [
            planner.resolving(planner.lattice([width], own, cells), 2 if has_steps else 1)
            for width, own in zip(widths, depths, strict=True)
        ]
        return ProgrammeLayout(np.array(start), stacked(lattices), np.array(depth), has_steps)

    def terms(self, inputs: Programme) -> list[AbstractMarginal]:
        return [Mapped(inputs.severity, inputs.linear()), *super().terms(inputs.frequency)]

    def law(self, inputs: Programme) -> LatticeLaw:
        count = TracedCount.of(inputs.frequency, self.lattices.values)
        bands = Bands(inputs, self.lattices.groups)

        def on_scale(lattice: ProgrammeLattice) -> tuple[Any, Any, Any]:
            steps = lattice.steps(count, own := lattice.bands(bands))
            kept = functools.reduce(xp.matmul, (step.chances for step in steps), np.ones(1))
            spectrum = lattice.spectrum(count, own, steps)
            left_out = 1 - kept @ steps[-1].of_totals
            offset = lattice.firsts[0] * lattice.grid.steps[0] - self.start
            return offset, _tails(lattice, spectrum), left_out

        offsets, tails, left_out = lax.map(jax.checkpoint(on_scale), self.lattices)  # pyright: ignore[reportPrivateImportUsage]
        atom = Atoms(np.zeros(1), xp.maximum(1 - tails[0, :1], 0.0))
        errors = inherited_errors(count.mean, EXACT, bands.law.error_bounds)
        lost = errors.lost + count.lost + xp.abs(left_out[0])
        lost = xp.where(inputs.suits(self.lattices.groups), lost, 1.0)
        # What has moved below the start counts as at it.
        relative = errors.relative + xp.where(self.start == 0, 0.0, atom.masses[0])
        inherited = stop_gradient(ErrorBounds(relative[None], -xp.log(lost), EXACT.gap_to_end))
        own = self.lattices.widths[:, 0], offsets, tails, atom, self.has_steps
        return LatticeLaw.of(self.start, own, inherited, self.depth, has_atoms=True)
