"""The tail of a mixture of many scaled beta laws, in a time proportional to their number.

Panels in log x are split in two, level by level. A component joins a panel's polynomial at the
first level on which it is smooth, and both halves inherit that. So each component is evaluated
on a few panels of each level, those beside its mode and its upper end, however many there are.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxtail.numerics.dispatch import count_below

_TOLERANCE = 1e-8
"""For the error that one level adds to the tail, relative to it."""
_NEGLIGIBLE = 1e-28
"""A tail below this needs no relative accuracy."""
_NARROWEST = 1e-11
"""No narrower panel is split."""
_MOST_SPLITS, _FEWEST_SPLITS = 2**16, 128
"""On all levels together, of which each may take an eighth of what is left; and on one level."""
_AT_ONCE = 2**12

_ORDER = 16
_DENSITY_NODES = chebyshev.chebpts1(_ORDER)
_TO_DENSITY = np.linalg.inv(chebyshev.chebvander(_DENSITY_NODES, _ORDER - 1)).T
_TO_INTEGRAL = -chebyshev.chebint(_TO_DENSITY, lbnd=1, axis=1)
"""From a density at its nodes to the Chebyshev series of its integral from x to 1."""
_WEIGHTS = chebyshev.chebval(-1.0, _TO_INTEGRAL.T)
_TAIL_NODES = chebyshev.chebpts1(_ORDER + 1)
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_TAIL_NODES, _ORDER)).T


class Betas(NamedTuple):
    """Components of a mixture. Each is `scale` times a beta variable with the shapes a and b."""

    weight: np.ndarray
    a: np.ndarray
    b: np.ndarray
    scale: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Betas":
        return Betas(*(column[chosen] for column in self))

    def tails(self, x: np.ndarray) -> np.ndarray:
        """Each weight times P(component > x), with one x for each component."""
        from scipy.special import betainc, betaincc

        weight, a, b, scale = self
        ratio = x / scale
        tails = np.zeros(len(x))
        # `betaincc` is ten times slower, so it serves only where both other forms would round.
        high = (ratio >= 1e-3) & (x < scale)
        tails[high] = betainc(b[high], a[high], (scale[high] - x[high]) / scale[high])
        low = ratio < 1e-3
        tails[low] = 1 - betainc(a[low], b[low], ratio[low])
        rounded = low & (tails < 1e-5)
        tails[rounded] = betaincc(a[rounded], b[rounded], ratio[rounded])
        return weight * tails

    def densities(self, left: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's density in log x at the nodes of its own panel, scaled to an integral of 1.

        With the error of that integral's polynomial. Where that would pass 1 the density is flat.
        """
        _, a, b, scale = self
        steps = width[:, None] * ((1 + _DENSITY_NODES) / 2)
        # The share of the way from the panel's left edge to the component's end.
        gone = np.expm1(steps) * (left / (scale - left))[:, None]
        logs = a[:, None] * steps + (b - 1)[:, None] * np.log1p(-gone)
        logs[gone >= 1] = -np.inf
        densities = np.exp(logs - logs.max(1, keepdims=True))
        densities /= (densities @ _WEIGHTS)[:, None]
        errors = 2 * np.abs(densities @ _TO_DENSITY[:, -2:]).sum(1) + 1e-15
        # An end that lies past the last node does not show in the density.
        ends_inside = np.log1p((scale - left) / left) < width * (1 - 1e-14)
        errors += np.where(ends_inside, 0.005**b, 0.0)
        is_rough = ~(errors < 1)
        densities[is_rough] = 0.5
        return densities, np.where(is_rough, 1.0, errors)


class TailPanels(NamedTuple):
    """A tail as a Chebyshev series in log x on each of some panels, and a bound on its error."""

    left: np.ndarray
    right: np.ndarray
    series: np.ndarray
    error: np.ndarray

    @staticmethod
    def joined(*parts: "TailPanels") -> "TailPanels":
        panels = TailPanels(*map(np.concatenate, zip(*parts, strict=True)))
        return panels.rows(np.argsort(panels.left))

    def rows(self, chosen: np.ndarray) -> "TailPanels":
        return TailPanels(*(column[chosen] for column in self))

    @property
    def width(self) -> np.ndarray:
        return _log_ratio(self.right, self.left)

    def at(self, x: np.ndarray) -> np.ndarray:
        """For panels that are in order, and points within them."""
        panel = count_below(self.left[1:], x, or_equal=True)
        place = 2 * _log_ratio(x, self.left[panel]) / self.width[panel] - 1
        return chebyshev.chebval(place, self.series[panel].T, tensor=False)

    def split_at(self, middle: np.ndarray) -> "TailPanels":
        """All the left parts, and then all the right ones."""
        share = (_log_ratio(middle, self.left) / self.width)[:, None]
        lower = share * (1 + _TAIL_NODES) - 1
        upper = 1 - (1 - share) * (1 - _TAIL_NODES)
        values = [chebyshev.chebval(x.T, self.series.T, tensor=False).T for x in (lower, upper)]
        return TailPanels(
            left=np.append(self.left, middle),
            right=np.append(middle, self.right),
            series=np.concatenate(values) @ _TO_TAIL,
            error=np.tile(self.error, 2),
        )


class _Pending(NamedTuple):
    """A row for each panel and each component that is not yet in its series."""

    panel: np.ndarray
    component: np.ndarray
    at_left: np.ndarray
    at_right: np.ndarray
    """The component's part of the tail at the panel's edges."""

    def rows(self, chosen: np.ndarray | slice) -> "_Pending":
        return _Pending(*(column[chosen] for column in self))


def mixture_tail(betas: Betas, lower: float) -> TailPanels:
    """From a positive `lower`, which is below every scale, to the largest scale."""
    count = len(betas.weight)
    upper = betas.scale.max(keepdims=True)
    panels = TailPanels(np.array([lower]), upper, np.zeros((1, _ORDER + 1)), np.zeros(1))
    at_lower = betas.tails(np.full(count, lower))
    pending = _Pending(np.zeros(count, int), np.arange(count), at_lower, np.zeros(count))
    splits_left = _MOST_SPLITS
    finished = []
    while len(panels.left):
        size = len(panels.left)
        tail = panels.series.sum(1) + np.bincount(pending.panel, pending.at_right, size)
        tail = np.abs(tail) + _NEGLIGIBLE
        with_smooth, with_all, errors = _added(betas, panels, pending, tail)
        pending = pending.rows(errors > 0)
        errors = errors[errors > 0]

        # Where there is no room for all, those are split that add most to the average error.
        misses = np.bincount(pending.panel, errors, size) / tail
        is_split = (misses > _TOLERANCE) & (panels.width > _NARROWEST)
        order = np.argsort(-np.where(is_split, misses * panels.width, 0.0))
        is_split[order[max(splits_left // 8, _FEWEST_SPLITS) :]] = False
        splits_left -= np.count_nonzero(is_split)
        finished.append(with_all.rows(~is_split))

        middle = _middles(panels, pending.panel, betas.scale[pending.component], errors)
        panels = with_smooth.rows(is_split).split_at(middle[is_split])
        pending = _passed_down(betas, pending, is_split, middle)
    return TailPanels.joined(*finished)


def _added(
    betas: Betas, panels: TailPanels, pending: _Pending, tail: np.ndarray
) -> tuple[TailPanels, TailPanels, np.ndarray]:
    """The panels with the smooth components added, and with all; and the error of each rough one.

    `tail` is the whole mixture's, at the right edges.
    """
    size = len(panels.left)
    width = panels.width
    mean_part = tail / np.maximum(np.bincount(pending.panel, minlength=size), 1)
    # By panel, the smooth and the rough: densities, and then the tail at the right and the error.
    sums = np.zeros((size, 2, _ORDER + 2))
    rough_errors = np.zeros(len(pending.panel))
    for first in range(0, len(pending.panel), _AT_ONCE):
        piece = slice(first, first + _AT_ONCE)
        panel, component, at_left, at_right = pending.rows(piece)
        densities, errors = betas.rows(component).densities(panels.left[panel], width[panel])
        mass = at_left - at_right
        errors *= np.abs(mass)
        is_rough = errors > _TOLERANCE * (at_right + mean_part[panel]) / 2
        rough_errors[piece] = errors * is_rough
        terms = np.column_stack([densities * mass[:, None], at_right, errors])
        cells = (2 * panel + is_rough)[:, None] * (_ORDER + 2) + np.arange(_ORDER + 2)
        np.add.at(sums.ravel(), cells.ravel(), terms.ravel())

    def plus(terms: np.ndarray) -> TailPanels:
        series = panels.series + terms[:, :-2] @ _TO_INTEGRAL
        series[:, 0] += terms[:, -2]
        return panels._replace(series=series, error=panels.error + terms[:, -1])

    return plus(sums[:, 0]), plus(sums.sum(1)), rough_errors


def _middles(
    panels: TailPanels, panel: np.ndarray, ends: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Where to split each panel: at the end of its roughest component that ends near the middle.

    A density may be infinite at its end, and is 0 past it, so the right part is then smooth.
    """
    middle = panels.left + panels.left * np.expm1(panels.width / 2)
    is_near = np.abs(_log_ratio(ends, middle[panel])) < 0.3 * panels.width[panel]
    largest = np.zeros(len(middle))
    np.maximum.at(largest, panel[is_near], errors[is_near])
    is_chosen = is_near & (errors == largest[panel])
    middle[panel[is_chosen]] = ends[is_chosen]
    return middle


def _passed_down(
    betas: Betas, pending: _Pending, is_split: np.ndarray, middle: np.ndarray
) -> _Pending:
    """The same components on both parts of the panels that are split."""
    panel, component, at_left, at_right = pending.rows(is_split[pending.panel])
    at_middle = betas.rows(component).tails(middle[panel])
    left_part = np.cumsum(is_split)[panel] - 1
    both = _Pending(
        panel=np.append(left_part, left_part + np.count_nonzero(is_split)),
        component=np.tile(component, 2),
        at_left=np.append(at_left, at_middle),
        at_right=np.append(at_middle, at_right),
    )
    return both.rows(both.at_left != 0)


def _log_ratio(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """log(x/y), which keeps its digits where x is just above y."""
    return np.log1p((x - y) / y)
