"""The quadrature of one law's tail over the cells of a lattice, and beyond it.

The edges of the panels have no gradient. An atom that moves would then lose its part of a
derivative, so each has a panel of its own, whose width is 0 but has the atom's gradient.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from jaxtail.convolution.cells import (
    GAUSS_POINTS,
    GAUSS_WEIGHTS,
    bulk_cum_hazards,
    panel_edges,
    quantile_count,
)
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law, shifted_loss_by_bisection
from jaxtail.numerics.dispatch import sums_by
from jaxtail.numerics.float64 import EPSILON, SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import Numeric, Real, change_of, is_concrete, stop_gradient, xp

_FAR_POINTS, _FAR_WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 5)
_SHORT_OF_DEPTH = np.array([5.0, 7.0, 9.0])
_BACK = 1.5
"""A tail's power is read between its last point and one that is this many times nearer."""


class Quadrature(NamedTuple):
    """A list of panels."""

    cum_hazards: Any
    """At each panel's three points."""
    weights: Any
    """By panel, point, and each of the two integrals that `discretise` takes."""
    cell: Any

    def integrals(self, tails: Any, cells: int) -> Any:
        """By cell, integral and lane, from a tail by panel, point and lane."""
        terms = (self.weights[:, k, :, None] * tails[:, None, k] for k in range(len(GAUSS_POINTS)))
        return sums_by(self.cell, functools.reduce(operator.add, terms), cells)


class LawOnCells(NamedTuple):
    """All that the convolution takes from one law."""

    quadrature: Quadrature
    atoms: Atoms
    """Measured from the lattice's origin. One that is listed twice has its mass divided."""
    beside: Any
    """The cumulative hazard just before each atom, and then at it."""
    at_lower: Any
    """That at the law's lower end."""
    stop_loss_beyond: Any


class Quantiles(NamedTuple):
    """Losses at which a law's panels end. They have no gradient."""

    bulk: Any
    """At `bulk_cum_hazards`."""
    resolving: Any
    far: Any
    """These two are at the cumulative hazards that a `Layout` gives."""
    last: Any
    """As far out as the law holds, and then ever nearer, for the coarser lattices.

    The tail goes on from there as a power, whose error so shows as a change between lattices.
    """

    @staticmethod
    def of(law: Law, size: int, resolving: Numeric, far: Numeric) -> "Quantiles":
        """For a lattice of this size."""
        law, count = stop_gradient(law), quantile_count(size)
        places, masses = law.points()
        at_lower = -xp.log(xp.maximum(1 - xp.where(places > law.start, 0.0, masses).sum(), 1e-15))
        _, depth, gap_to_end, _ = law.error_bounds
        depth = xp.minimum(xp.where(gap_to_end < np.inf, np.inf, depth), SAFE_CUM_HAZARD)
        last = xp.maximum(depth - _SHORT_OF_DEPTH, 1.0)
        targets = xp.concatenate([at_lower + bulk_cum_hazards(count), resolving, far, last])
        targets = xp.minimum(targets, last[0])
        if is_concrete(law, targets):
            found = law.finite_value(targets)
        else:
            # A bisection needs only the cumulative hazard, which every law can trace cheaply.
            found = law.start + shifted_loss_by_bisection(law._cum_hazard, targets)
        return Quantiles(*xp.split(found, np.cumsum([count, len(resolving), len(far)])))

    def halved(self) -> "Quantiles":
        """For a lattice with half as many cells."""
        bulk, resolving, far = (part[..., ::2] for part in self[:3])
        return Quantiles(bulk, resolving, far, self.last[..., 1:])


def on_cells(
    law: Law,
    quantiles: Quantiles,
    origin: Real,
    truncation: Real,
    size: int,
    with_means: bool = False,
) -> LawOnCells:
    """For `size` cells from `origin`."""
    step, known = truncation / size, stop_gradient(law)
    quantiles = Quantiles(*(xp.maximum(part - known.start, 0.0) for part in quantiles))
    places, masses = law.points()
    breaks, offset = stop_gradient((places - law.start, law.start - origin))
    inner = xp.concatenate([quantiles.resolving, breaks])[None] / step
    edges = panel_edges(size, quantiles.bulk[None] / step, inner, offset / step)[0]
    left, width = edges[:-1, None], xp.diff(edges)[:, None]
    points = left + width * GAUSS_POINTS[None]
    far_points, far_weights = (
        _beyond(truncation, quantiles, breaks) if with_means else np.zeros((2, 0))
    )

    atoms = Atoms(places - origin, masses) if law.has_atoms else Atoms(*np.zeros((2, 0)))
    margin = stop_gradient(rounding_of(known, atoms.places))
    sides = atoms.places[None] + np.array([[-1.0], [1.0]]) * margin[None]
    lower = offset + rounding_of(known, np.zeros(1))
    # One call, since each is a copy of the law in the program.
    parts = [points * step, sides, lower, far_points]
    cum_hazards = law.cum_hazard(origin + xp.concatenate([part.ravel() for part in parts]))
    inside, beside, at_lower, outside = xp.split(
        cum_hazards, np.cumsum([x.size for x in parts[:-1]])
    )

    beside = beside.reshape(sides.shape)
    quadrature = _quadrature(
        inside.reshape(points.shape), left, points, width * GAUSS_WEIGHTS[None], size
    )
    moves = change_of(atoms.places)
    is_inside = atoms.places < truncation
    if law.has_atoms:
        moving = _moving_atoms(
            *stop_gradient((atoms, beside)), xp.where(is_inside, moves, 0.0), step, size
        )
        quadrature = Quadrature(*map(xp.concatenate, zip(quadrature, moving, strict=True)))
    beyond = np.zeros(())
    if with_means:
        beyond = _stop_loss(far_points, far_weights, outside)
        beyond = beyond + xp.where(is_inside, 0.0, moves) @ stop_gradient(atoms.masses)
    return LawOnCells(quadrature, atoms, beside, at_lower[0], beyond)


def rounding_of(law: Law, shifted_loss: Numeric) -> Any:
    """A distance that is sure to clear an atom at each of these, and nothing else."""
    size = xp.abs(shifted_loss) + xp.abs(law.start)
    return 16 * EPSILON * size + 2 * law.tie_tolerance + 1e-200


def _quadrature(cum_hazards: Any, left: Any, points: Any, weights: Any, size: int) -> Quadrature:
    cell = xp.clip(xp.floor(left), 0, size - 1)
    both = xp.stack([weights, weights * (1 - 2 * (points - cell))], 2)
    return Quadrature(cum_hazards, both, cell[:, 0].astype(np.int32))


def _moving_atoms(atoms: Atoms, beside: Any, moves: Any, step: Real, size: int) -> Quadrature:
    """An atom that moves up by δ adds δ times its mass, given the factor, to a cell's integral."""
    before, after = beside
    jump = xp.exp(-before) - xp.exp(-after)
    share = xp.where(jump > TINY, xp.minimum(atoms.masses / xp.maximum(jump, TINY), 1.0), 0.0)
    weights = (share * moves / step)[:, None] * np.array([[1.0, -1.0, 0.0]])
    place = xp.clip(atoms.places / step, 0, size)[:, None]
    return _quadrature(xp.stack([before, after, after], 1), place, place, weights, size)


# The mean beyond the truncation point, by Gauss panels in log x, and past those as a power.


def _beyond(truncation: Real, quantiles: Quantiles, breaks: Any) -> tuple[Any, Any]:
    """Points and weights. Three more points follow: two that give the power, and the end."""
    bulk, _, far, last = quantiles
    first, end = xp.log(truncation), xp.log(xp.maximum(last[0], truncation))
    logs = xp.log(xp.maximum(xp.concatenate([bulk, far, breaks]), TINY))
    # Where the tail is flat, its quantiles are far apart.
    even = first + (xp.minimum(end, first + 25) - first) * np.linspace(0, 1, len(bulk)) ** 2
    edges = xp.sort(xp.clip(xp.concatenate([logs, even, end[None]]), first, end))
    width = xp.diff(edges)[:, None]
    points = xp.exp(edges[:-1, None] + width * _FAR_POINTS[None])
    ends = xp.stack([last[0] / _BACK, last[0], xp.exp(end)])
    return xp.concatenate([points.ravel(), ends]), (points * width * _FAR_WEIGHTS[None]).ravel()


def _stop_loss(points: Any, weights: Any, cum_hazards: Any) -> Any:
    tails, (nearer, last) = xp.exp(-cum_hazards), xp.minimum(cum_hazards[-3:-1], 1e3)
    excess_power = (last - nearer) / np.log(_BACK) - 1
    is_finite = excess_power > 1e-9
    rest = points[-1] * tails[-1] / xp.where(is_finite, excess_power, 1.0)
    # A law that is all but sure to be at its lower end has no power to read.
    has_ended = (tails[-1] < TINY) | (points[-2] < 1e-100 * points[-1])
    return xp.where(is_finite | has_ended, weights @ tails[:-3] + rest, np.inf)
