"""How a reinsured risk depends on its gross total, where it is no function of that.

A portfolio's copula joins the gross totals. Given its own gross total, such a risk is independent
of everything else. So all that the routes need besides its law is the copula of the pair, which is
held as a checkerboard: the ranks of each are cut into bins, and are uniform within a pair of bins.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.dispatch import count_below, sums_by, take
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, running_maximum, stop_gradient, xp

_LOGITS = np.concatenate(
    [np.linspace(-9, -3, 40, False), np.linspace(-3, 15, 560, False), np.linspace(15, 28, 167)]
)
_CUM_HAZARDS = np.concatenate([[0.0], np.logaddexp(0.0, _LOGITS), [np.inf]])
"""At the edges of the finest bins. A coarser coupling has every second or fourth of them."""
BINS = len(_CUM_HAZARDS) - 1
DEPTH = float(_LOGITS[-1])


def edges(bins: int) -> np.ndarray:
    """Cumulative hazards."""
    return _CUM_HAZARDS[:: BINS // bins]


def middles(values: Any, masses: Any, bins: int) -> Any:
    """The quantiles of some weighted values at the middles of so many bins, with no gradient."""
    values, masses = stop_gradient((values.ravel(), masses.ravel()))
    order = xp.argsort(-values)
    values, masses = take(values, order), take(masses, order)
    tails = running_maximum(xp.cumsum(masses) - masses / 2) / masses.sum()
    wanted = np.exp(-edges(bins))
    return xp.interp((wanted[:-1] + wanted[1:]) / 2, tails, values)


def edges_between(atoms: Atoms, bins: int) -> np.ndarray:
    """`edges`, each moved to the nearest gap between a law's atoms so that no bin spans that."""
    moved = edges(bins).copy()
    gaps = -np.log(atoms.onward[1:-1] / atoms.total)
    middle = (moved[:-1] + moved[1:]) / 2
    order = np.argsort(np.diff(atoms.places))
    order = order[((gaps > middle[0]) & (gaps < middle[-2]))[order]]
    moved[np.searchsorted(middle, gaps[order])] = gaps[order]
    return moved


class Coupling(NamedTuple):
    own_edges: Any
    """Those of the risk's bins. The gross total's are always the usual `edges`."""
    given: Any
    """By edge and bin: the chance that the risk is beyond the edge, given its gross total's bin."""

    @staticmethod
    def of(
        own: Any, gross: Any, masses: Any, knots: tuple[Any, Any], own_edges: Any = None
    ) -> "Coupling":
        """From weighted pairs. `knots` are the `middles` of each of the two.

        Each pair is shared among its nearest knots, so that the result has a derivative.
        """
        bins, (row, down), (column, across) = len(knots[0]), *map(_beside, knots, (own, gross))
        index = (row * bins + column)[None] + np.array([0, 1, bins, bins + 1], row.dtype)[:, None]
        weights = xp.stack([1 - down, down])[:, None] * xp.stack([1 - across, across])[None]
        joint = sums_by(index.ravel(), (weights * masses[None, None]).ravel(), bins**2)
        beyond = xp.pad(joint.reshape(bins, bins)[::-1, ::-1].cumsum(0).cumsum(1), (1, 0))
        own_edges = edges(bins) if own_edges is None else own_edges
        beyond = _at(edges(bins), _at(own_edges, beyond / beyond[-1, -1]).T).T[::-1, ::-1]
        return Coupling(own_edges, xp.diff(beyond) / np.diff(np.exp(-edges(bins)))[None])

    @property
    def edges(self) -> np.ndarray:
        return edges(self.given.shape[-1])

    def coarser(self, factor: int) -> "Coupling":
        masses = np.diff(np.exp(-self.edges)).reshape(-1, factor)
        given = self.given[::factor].reshape(-1, *masses.shape)
        weights = masses / masses.sum(1, keepdims=True)
        return Coupling(self.own_edges[::factor], (given * weights[None]).sum(2))

    def tail(self, cum_hazard: Any, gross_tails: Any) -> Any:
        """The chance that the risk passes each of its cumulative hazards, in each of some cases.

        `gross_tails` are by edge and case, and the cases stay on the last axis.
        """
        table = self.given @ (gross_tails[:-1] - gross_tails[1:])
        tails = xp.exp(-self.own_edges)
        edge = count_below(self.own_edges[1:-1], cum_hazard)
        below = take(tails, edge + 1)
        share = (xp.exp(-cum_hazard) - below) / (take(tails, edge) - below)
        return take(table, edge + 1) + share[..., None] * take(table[:-1] - table[1:], edge)

    def for_draws(self) -> "Coupling":
        """Without the small negative masses that a lattice leaves."""
        return self._replace(given=xp.sort(xp.clip(self.given, 0.0, 1.0), 0)[::-1])

    def draw(self, gross_cum_hazard: Numeric, u: Numeric) -> tuple[Any, Any]:
        """The risk's cumulative hazard, which falls with a uniform u; and its place in `given`."""
        bins, flat = self.given.shape[1], self.given.ravel()
        place = count_below(self.edges[1:-1], gross_cum_hazard)
        left = bins
        while left > 1:
            further, left = place + left // 2 * bins, left - left // 2
            place = xp.where(take(flat, further) > u, further, place)
        tails, edge = xp.exp(-self.own_edges), place // bins
        upper = take(flat, place)
        lower = take(flat, place + bins)
        below = take(tails, edge + 1)
        share = (u - lower) / xp.maximum(upper - lower, TINY)
        return -xp.log(xp.clip(below + share * (take(tails, edge) - below), TINY, 1.0)), place

    def errors_beside(self, coarser: "Coupling", law: Law) -> np.ndarray:
        """By depth, the relative error that it may leave in a sum's tail. `law` is the risk's.

        It is judged by the change from a coarser one, in a smoothed chance that the risk and its
        gross total are both beyond that depth.
        """
        depths = np.minimum(DEPTHS, DEPTH)
        finest = np.unique(np.concatenate([self.edges, self.own_edges, coarser.own_edges]))
        tails = np.exp(-finest)
        middle = -np.log((tails[:-1] + tails[1:]) / 2)
        values = np.asarray(law.finite_value(middle))
        low, centre, high = np.interp(depths + np.array([[-1], [0], [1]]), middle, values)
        # The ranks within an atom mean nothing, so the risk's step is in its value.
        spread = np.maximum((high - low) / 2, 0.1 * (centre - law.start)) + TINY
        own, gross = 1 + np.tanh([(values[:, None] - centre) / spread, middle[:, None] - depths])
        masses = -np.diff(tails)[:, None]

        def mean_product(coupling: Coupling) -> np.ndarray:
            rows, columns = (np.searchsorted(finest, x[:-1]) for x in (coupling[0], coupling.edges))
            means = np.add.reduceat(own * masses, rows) / np.add.reduceat(masses, rows)
            sums = np.add.reduceat(gross * masses, columns)
            return (means * (-np.diff(coupling.given, axis=0) @ sums)).sum(0)

        change = np.abs(mean_product(coarser) - mean_product(self)) / (own * gross * masses).sum(0)
        return change / 2 + np.exp(np.minimum(DEPTHS - DEPTH, 0.0))


def _beside(knots: Any, x: Any) -> tuple[Any, Any]:
    """The knot below each x, and how far x is toward the next."""
    index = count_below(knots[1:-1], x)
    low, width = take(knots, index), take(xp.diff(knots), index)
    is_wide = width > 1e-9 * xp.abs(low) + TINY
    return index, xp.where(is_wide, xp.clip((x - low) / xp.where(is_wide, width, 1.0), 0, 1), 0.0)


def _at(cum_hazards: np.ndarray, beyond: Any) -> Any:
    """A rising joint tail, whose last column is its rows' own tail, where that is at these."""
    own, wanted = beyond[:, -1], np.exp(-cum_hazards)[::-1]
    row = count_below(running_maximum(stop_gradient(own[1:-1])), wanted[1:-1])
    low, high = take(own, row), take(own, row + 1)
    share = ((wanted[1:-1] - low) / (high - low))[:, None]
    inner = take(beyond, row) + share * take(xp.diff(beyond, axis=0), row)
    return xp.concatenate([beyond[:1], inner, beyond[-1:]])
