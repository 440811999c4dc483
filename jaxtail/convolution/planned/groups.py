"""The lattices of an `aggregate` whose portfolio is traced."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.convolution.method import convolve_portfolio
from jaxtail.convolution.plan import HEADROOM, Effort
from jaxtail.convolution.planned.book import TracedBook
from jaxtail.convolution.planned.layout import Layout
from jaxtail.convolution.planned.sums import (
    SCALE_RATIO,
    Accuracy,
    LatticeLaw,
    SumLayout,
    has_inner_atoms,
    scales_of,
)
from jaxtail.convolution.read import PROBABILITY
from jaxtail.convolution.sums import BLOCK
from jaxtail.estimates.request import Request
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.tracing import Numeric
from jaxtail.portfolio.host import host_book_of
from jaxtail.portfolio.portfolio import Portfolio

_PROBES = np.array([0.7, 3.0, 7.0])
"""The cumulative hazards at which the number of cells is tried."""
_EFFORT = Effort(0.1)


class GroupLayout(SumLayout):
    layout: Layout
    has_steps: bool

    @staticmethod
    def of(portfolio: Portfolio, law: Law, accuracy: Accuracy) -> "GroupLayout":
        """`law` is the table's."""
        book, risks = host_book_of(portfolio), portfolio.marginals
        size = _cells(portfolio, law, accuracy.rtol) >> accuracy.halvings
        truncations = scales_of(law, float(book.support()[0]), accuracy)
        layout = Layout.of(
            portfolio, truncations, size, accuracy.rtol, accuracy.depth + 3, room=accuracy.room
        )
        # Its far tail is below the rounding of a transform.
        layout = dataclasses.replace(layout, by_transform=False)
        return GroupLayout(layout, has_inner_atoms(risks, [risk._law().start for risk in risks]))

    def law(self, inputs: Portfolio) -> LatticeLaw:
        book, truncations = TracedBook.of(inputs, self.layout), self.layout.truncations

        def on_scale(truncation: Numeric) -> tuple[Numeric, ...]:
            lattice = book.on_lattice(truncation, 0.0, with_means=False, with_stop_losses=False)
            curves = lattice.curves
            tails = curves.rows[0] + curves.atoms.beyond(curves.shifted_s)[0]
            return tails, curves.shifted_s, *curves.atoms, lattice.at_lower, lattice.has_room

        tails, middles, *of_each = lax.map(on_scale, truncations)
        # The widest lattice lists all the atoms.
        places, masses, at_lower, has_room = (part[-1] for part in of_each)
        atoms = Atoms(places, masses[0])
        if not len(places):
            atoms = Atoms(np.zeros(1), 1 - book.above_least(at_lower)[None])
        error_bounds = book.error_bounds()
        error_bounds = error_bounds._replace(
            depth=jnp.where(has_room & book.suits_copula, error_bounds.depth, 0.0)
        )
        own = (
            truncations,
            np.zeros(len(truncations)),
            tails - atoms.beyond(middles),
            atoms,
            self.has_steps,
        )
        has_atoms = all(law.has_atoms for law in book.laws)
        return LatticeLaw.of(
            book.total(book.lower), own, error_bounds, self.layout.depth, has_atoms
        )


def _cells(portfolio: Portfolio, law: Law, rtol: float) -> int:
    """As many as the host needs at the lower end of the range that a lattice serves."""
    at_lower = law._cum_hazard(np.zeros(()))
    thresholds = np.asarray(law.finite_value(np.minimum(at_lower + _PROBES, 30.0)))
    request = Request.of(None, rtol, None, False)
    _, finest = convolve_portfolio(
        portfolio, PROBABILITY, thresholds, request, _EFFORT, HEADROOM * SCALE_RATIO
    )
    return max([4 * BLOCK, *(refined.plan.grid.size for refined in finest)])
