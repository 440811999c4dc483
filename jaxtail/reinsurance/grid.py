"""Weighted points on a periodic grid of one or two axes, and their tilted transforms.

A point is shared among its four nearest nodes on each axis by Lagrange's weights. That keeps three
moments, with small negative masses. A transform is held less 1, which keeps a far tail's digits.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtail.convolution.cells import GAUSS_POINTS, GAUSS_WEIGHTS
from jaxtail.marginals.laws.law import Law, within
from jaxtail.numerics.dispatch import add_at, sums_by
from jaxtail.numerics.tracing import is_concrete, stop_gradient, xp

MARGIN = 4
"""The nodes below the first to which those weights spread a sum."""


def cubic_weights(u: Any) -> Any:
    """Along a new first axis, for the nodes -1, 0, 1 and 2, of a point at u between 0 and 1."""
    after, before, beyond = u + 1, u - 1, u - 2
    inner, outer = u * before / 6, after * beyond / 2
    return xp.stack([-inner * beyond, outer * before, -outer * u, inner * after])


def product(first: Any, second: Any) -> Any:
    """Of two transforms."""
    return first * (1 + second) + second


def powers(transform: Any, numbers: range) -> Any:
    """Along a new first axis, by repeated squaring."""
    start, square = xp.zeros_like(transform), transform
    for bit in bin(numbers.start)[:1:-1] if numbers.start else "":
        start = product(start, square) if bit == "1" else start
        square = product(square, square)
    found, square = start[None], transform
    while (wanted := len(numbers) - len(found)) > 0:
        found = xp.concatenate([found, product(found[:wanted], square[None])])
        square = product(square, square)
    return found


class PeriodicGrid(NamedTuple):
    """Arrays have an entry for each axis."""

    steps: Any
    rates: Any
    """Of the exponential tilt, for each node."""
    caps: Any
    """In nodes. A point that is further out counts as here."""
    shape: tuple[int, ...]
    linear_axes: tuple[int, ...] = ()
    """On these a point goes to only two nodes, which keeps its mean and makes no mass negative."""
    refinement: float = 1

    @property
    def nodes(self) -> int:
        """As many as suit the lattice of a layer's total, which is then placed on this grid."""
        cells = self.shape[0] // 2 if len(self.shape) == 1 else self.shape[0]
        return int(self.refinement * cells)

    def transform(self, amounts: Any, masses: Any, mixing: Any = None) -> Any:
        """For each row of `masses`, which sums to 1, or for their mixture by `mixing`.

        `amounts` are by axis, row and point.
        """
        if mixing is not None:
            amounts = amounts.reshape(len(amounts), 1, -1)
            masses = (mixing[:, None] * masses).reshape(1, -1)
        rows = len(masses)
        index = np.arange(rows, dtype=np.int32)[None, :, None]
        weights = masses[None]
        is_origin, elsewhere = np.ones((1, 1, 1), bool), 0.0
        for axis, size in enumerate(self.shape):
            place = within(amounts[axis] / self.steps[axis], -float(size), self.caps[axis])
            node = xp.floor(stop_gradient(place))
            is_linear = axis in self.linear_axes
            offsets = (np.arange(2.0) if is_linear else np.arange(-1.0, 3.0))[:, None, None]
            nodes = node.astype(np.int32)[None] + offsets.astype(np.int32)
            rate = self.rates[axis]
            u, is_zero = place - node, nodes == 0
            own = xp.stack([1 - u, u]) if is_linear else cubic_weights(u)
            elsewhere = elsewhere + (1 - elsewhere) * xp.where(is_zero, 0.0, own).sum(0)
            own *= xp.exp(rate * offsets)
            weights = weights * xp.exp(rate * node)[None]
            index = _pairs(xp.add, index * size, nodes - nodes // size * size)
            weights = _pairs(xp.multiply, weights, own)
            is_origin = _pairs(xp.logical_and, is_origin, is_zero)
        weights = xp.where(is_origin, 0.0, weights)
        on_grid = sums_by(index.ravel(), weights.ravel(), rows * math.prod(self.shape))
        origin = (slice(None), *[0] * len(self.shape))
        on_grid = add_at(on_grid.reshape(rows, *self.shape), origin, -(masses * elsewhere).sum(1))
        return _fft(on_grid).rfftn(on_grid, axes=self._axes)

    def log_z(self, nodes: Any) -> Any:
        """The log of the whole transform of the point that is at these nodes."""
        last = len(self.shape) - 1
        angles = [
            2 * np.pi / size * np.arange(size // 2 + 1 if axis == last else size)
            for axis, size in enumerate(self.shape)
        ]
        terms = (
            xp.asarray(nodes[axis]).astype(complex) * (self.rates[axis].astype(complex) - 1j * own)
            for axis, own in enumerate(np.meshgrid(*angles, indexing="ij", sparse=True))
        )
        return functools.reduce(xp.add, terms)

    def inverse(self, spectrum: Any, counts: tuple[int, ...]) -> Any:
        """On the last axes, at so many nodes from -`MARGIN` on."""
        values = _fft(spectrum).irfftn(spectrum, self.shape, self._axes)
        for axis, count, rate in zip(self._axes, counts, self.rates, strict=True):
            nodes = np.arange(count) - MARGIN
            factors = xp.exp(-rate * nodes.astype(float))
            factors = xp.expand_dims(factors, [k for k in range(-values.ndim, 0) if k != axis])
            values = xp.take(values, nodes % values.shape[axis], axis) * factors
        return values

    def tails(self, spectrum: Any, count: int) -> Any:
        """On one axis, the mass beyond each of those nodes, less 1 for a node below 0."""
        return self.inverse(spectrum / xp.expm1(self.log_z(np.ones(1))), (count,))

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))


def _pairs(operation: Any, first: Any, second: Any) -> Any:
    result = operation(first[:, None], second[None])
    return result.reshape(-1, *result.shape[2:])


def _fft(values: Any) -> Any:
    return np.fft if is_concrete(values) else jnp.fft


# A law as weighted points. On each panel they give the mean of a cubic exactly, by parts.

_NODES = np.array([1e-9, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1 - 1e-9])
"""Lobatto's, but just inside the panel, so that a function which bends at an edge has one slope."""
_BASIS = np.linalg.inv(np.vander(_NODES, increasing=True))
_BY_PARTS = np.vstack(
    [
        GAUSS_WEIGHTS[:, None] * (np.vander(GAUSS_POINTS, 3, True) * [1, 2, 3]) @ _BASIS[1:],
        -_BASIS.sum(0),
    ]
)
"""From the tail's change up to a panel's Gauss points and its end, to the masses at `_NODES`."""
_MOST_POINTS = 2**12


def as_points(law: Law, parts: Sequence[tuple[Any, Any, Any]]) -> list[tuple[Any, Any]]:
    """Places and masses, by panel and node, for each part of a law: above one x and up to another.

    A part is those two and some edges for its panels, which also end at the law's own points.
    """
    own = (
        law.start + law.breakpoints().places[:_MOST_POINTS] if is_concrete(law) else law.points()[0]
    )
    edges = [_edges(own, *part) for part in parts]
    inside = [x[:-1, None] + xp.diff(x)[:, None] * GAUSS_POINTS[None] for x in edges]
    # One call, since each is a copy of the law in a traced program.
    x = [part.ravel() for pair in zip(edges, inside, strict=True) for part in pair]
    tails = xp.exp(-law.cum_hazard(law.above_ties(xp.concatenate(x))))
    tails = xp.split(tails, np.cumsum([len(part) for part in x[:-1]]))
    found = []
    for x, at_edges, at_inside in zip(edges, tails[::2], tails[1::2], strict=True):
        drops = xp.column_stack([at_inside.reshape(-1, 3), at_edges[1:]]) - at_edges[:-1, None]
        found.append((x[:-1, None] + xp.diff(x)[:, None] * _NODES[None], drops @ _BY_PARTS))
    return found


def _edges(own: Any, low: Any, high: Any, more: Any) -> Any:
    """The law's `own` keep their gradient, and any other that is tied with one comes after it."""
    more = stop_gradient(more * (1 + 1e-12 * xp.sign(more)))
    inner = within(xp.concatenate([own, more]), low, high)
    inner = np.unique(inner) if is_concrete(inner) else jnp.sort(inner)
    return xp.concatenate([xp.reshape(low, 1), inner, xp.reshape(high, 1)])
