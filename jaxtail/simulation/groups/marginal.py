"""A simulated group as a risk: its table, its derivatives, and how it divides among its parts."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxtail.convolution.aggregate import Aggregate, table_of_group
from jaxtail.convolution.planned.sums import has_inner_atoms
from jaxtail.convolution.read import PROBABILITY
from jaxtail.convolution.tables.marginal import SumTable
from jaxtail.estimates.request import Progress, Request
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.dispatch import sums_by
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import SCRAMBLES
from jaxtail.numerics.tracing import (
    Numeric,
    change_of,
    first_order,
    is_concrete,
    stop_gradient,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.parts import Parts, Split
from jaxtail.portfolio.portfolio import (
    Portfolio,
    as_portfolio,
    coupled_parts,
    require_lower_ends,
    require_own_ranks,
)
from jaxtail.simulation.coupled.draws import CoupledBook
from jaxtail.simulation.coupled.measures import simulate_coupled
from jaxtail.simulation.groups.bands import BAND_SHARE, RADII, Sampler, std_error
from jaxtail.simulation.groups.table import simulated_law
from jaxtail.simulation.host import hosted_model_of
from jaxtail.simulation.methods.tilted_radial import TiltedRadial, as_survival_if_independent
from jaxtail.simulation.model import Model
from jaxtail.simulation.tails import simulate_tails

_LEAST_CDF = 1e-3


@tolerating_nan()
def simulated_table(portfolio: Portfolio, bar: Progress) -> SumTable:
    require_lower_ends(portfolio, "aggregate")
    coupled = CoupledBook.of(portfolio) if coupled_parts(portfolio) else None
    with bar:
        return table_of_group(portfolio, simulated_law(_model(portfolio), coupled, bar))


def _model(portfolio: Portfolio) -> Model:
    return hosted_model_of(as_survival_if_independent(portfolio))


class SimulatedAggregate(Aggregate):
    """An `Aggregate` whose portfolio has no lattice."""

    def _tabulate(self) -> SumTable:
        return simulated_table(as_portfolio(self.portfolio), Progress(False, "draws"))

    def _has_lattices(self) -> bool:
        return False

    def _holds_draws(self) -> bool:
        return True

    def cdf(self, x: Any) -> Array:
        self._warn_in_lower_tail(x)
        return super().cdf(x)

    def logpdf(self, x: Any) -> Array:
        self._warn_in_lower_tail(x)
        return super().logpdf(x)

    def ppf(self, q: Any) -> Array:
        self._warn_in_lower_tail(x := super().ppf(q))
        return x

    def _warn_in_lower_tail(self, x: Any) -> None:
        """That is drawn plainly, so its error is absolute."""
        if is_concrete(x := stop_gradient(real_array("x", x))):
            law, x = self._table_law(), np.ravel(x)
            self._warn_at(x[(x > law.start) & (law.cum_hazard(x) < _LEAST_CDF)])

    def _perturbed(self, law: Law) -> Law:
        known = stop_gradient(self.portfolio)
        laws = [risk._law() for risk in known.marginals]
        if law.has_atoms and has_inner_atoms(known.marginals, [own.start for own in laws]):
            raise ValueError(
                f"aggregate({known!r}) is simulated and has several atoms, so its table has no "
                "derivative. Take differences, or put its risks into the book itself."
            )
        return ResimulatedLaw.of(law, self.portfolio)

    def _split_by_draws(self, splits: Sequence[Split], depth: float) -> Split:
        require_own_ranks(self.portfolio, "nested=True in a simulated group", "Leave nested out.")
        return _split(self._law(), _model(self.portfolio), splits, depth)


# Derivatives, from those of the tail at some of the table's quantiles.

_KNOTS = np.append(np.linspace(0.06, 2.6, 20) ** 2, np.geomspace(7.6, 24, 8))
"""Cumulative hazards, beyond that of any atom at the least value."""
_DRAWS_A_KNOT = 2**14


class ResimulatedLaw(Law):
    """The table's law under `grad`. The change in its cumulative hazard is linear between knots."""

    table: Law
    knots: Numeric
    changes: Numeric
    """0, with the gradient of the cumulative hazard at each knot's shifted loss."""

    @staticmethod
    def of(table: Law, portfolio: Portfolio) -> "ResimulatedLaw":
        at_start = table._cum_hazard(np.zeros(())) if table.has_atoms else 0.0
        knots = np.unique(np.minimum(at_start + _KNOTS, table.error_bounds.depth - 8))
        shift = change_of(xp.stack([risk._law().start for risk in portfolio.marginals]).sum())
        request = Request.of(_DRAWS_A_KNOT, None, None, False)
        thresholds, portfolio = table.value(knots) + shift, as_survival_if_independent(portfolio)
        simulate = (
            functools.partial(simulate_coupled, PROBABILITY)
            if coupled_parts(portfolio)
            else simulate_tails
        )
        tails = simulate(portfolio, TiltedRadial(), thresholds, request).outcome.value[:, 0]
        changes = first_order(change_of(-xp.log(tails)))
        if not table.has_atoms:
            knots, changes = np.append(0.0, knots), xp.concatenate([np.zeros(1), changes])
        common = table.tie_tolerance, table.error_bounds, table.has_atoms, table.has_gaps
        return ResimulatedLaw(table.start + shift, table.end, *common, table, knots, changes)

    def cum_hazard(self, x: Numeric) -> Numeric:
        cum_hazard = self.table.cum_hazard(x - self._shift)
        return cum_hazard + xp.where(cum_hazard > 0, self._change(cum_hazard), 0.0)

    def value(self, cum_hazard: Numeric) -> Numeric:
        return self.table.value(cum_hazard - self._change(cum_hazard)) + self._shift

    def points(self) -> Atoms:
        places, masses = self.table.points()
        return Atoms(places + self._shift, masses)

    @property
    def _shift(self) -> Numeric:
        return self.start - self.table.start

    def _change(self, cum_hazard: Numeric) -> Numeric:
        return xp.interp(stop_gradient(cum_hazard), self.knots, self.changes)


# Each part's mean given the total, from bands of draws.

_STEPS_A_BAND = 8
_MOST_ATOMS = 256
_DIRECTIONS = 2**17


def _split(law: Law, model: Model, splits: Sequence[Split], depth: float) -> Split:
    """Down to the cumulative hazard `depth`. `splits` are those of the group's own risks."""
    parts, start = Parts.of(model, splits), float(law.start)
    step = -np.log1p(-BAND_SHARE) / _STEPS_A_BAND
    deepest = min(depth, float(law.error_bounds.depth))
    quantiles = np.asarray(law.value(np.arange(step, deepest, step)))
    atoms = law.breakpoints().below(np.inf).places + start
    atoms = atoms[atoms <= model.above_ties(quantiles[-1])][:_MOST_ATOMS]
    # A step takes the totals from just above one of the `tops` up to the next.
    margins = 2 * (model.above_ties(atoms) - atoms)
    tops = np.unique(model.above_ties(np.concatenate([quantiles, atoms, atoms - margins])))
    edges = np.unique(np.append(-np.inf, quantiles[_STEPS_A_BAND - 1 :: _STEPS_A_BAND]))
    edges = edges[model.above_ties(edges) < law.end] if law.end < np.inf else edges

    sums = np.zeros(((len(tops) + 1) * SCRAMBLES, len(parts.rows) + 1))
    for number, (edge, next_edge) in enumerate(zip(edges, [*edges[1:], np.inf], strict=True)):
        sampler = Sampler.beyond(model, edge, number)
        count = min(_DIRECTIONS, sampler.most_directions)
        for totals, weights, by_part in sampler.chunks(0, count, Progress(False, "draws"), parts):
            weights = weights * (totals <= model.above_ties(np.array(next_edge))) / (RADII * count)
            cells = np.searchsorted(tops, totals) * SCRAMBLES + np.arange(len(totals)) % SCRAMBLES
            shifted = np.vstack([by_part - parts.lower[:, None], np.ones(len(totals))])
            sums += sums_by(cells, (weights * shifted).T, len(sums))

    order = parts.of_rows(model.risks.position)
    sums = sums.reshape(-1, SCRAMBLES, sums.shape[1]).transpose(2, 0, 1)
    is_drawn, sums = sums[-1].sum(1) > 0, sums[order]
    bottoms = np.append(start, tops)[is_drawn]
    ends = np.stack([bottoms, np.append(tops, tops[-1])[is_drawn]]) - start
    ends[0] = np.where(ends[1] - ends[0] < 1e-9 * ends[1], ends[1], ends[0])
    moments = sums[:, is_drawn].sum(2) + TINY
    beyond = np.cumsum(sums[:, ::-1], 1)[:, ::-1] + TINY
    shares = (beyond / beyond.sum(0))[:, : max(len(tops) // 2, 1)]
    errors = np.sqrt(((std_error(shares) / shares.mean(2)) ** 2).mean(1))
    inherited = np.concatenate([split.errors for split in splits])
    cum_hazards = np.append(0.0, law.cum_hazard(bottoms[1:]))
    return Split(
        parts.lower[order], cum_hazards, ends, moments / moments.sum(0), errors + inherited
    )
