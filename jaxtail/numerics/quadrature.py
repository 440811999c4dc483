"""Fixed quadrature rules, and local polynomial interpolation on an even grid."""

import functools
from typing import Any

import numpy as np

from jaxtail.numerics.tracing import xp


def gauss_panels(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a Gauss-Legendre rule on each interval between `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def half_line(largest: float, step: float = 0.15) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, largest) for integrands that decay on any scale from 1 up."""
    x = np.arange(-3.45, np.log(largest) + step, step)
    nodes = np.exp(x - np.exp(-x))
    return nodes, step * nodes * (1 + np.exp(-x))


# Interpolation on an even grid, by the polynomial through the nearest values.


def local_polynomials(values: Any, cell: Any, points: int) -> Any:
    """Coefficients, lowest first along a new first axis, in the distance from each `cell`.

    The grid is the last axis of `values`. Each polynomial passes through `points` of them, half on
    each side of the stretch from `cell` to the next, so it must not be that close to an end.
    """
    offsets = np.arange(points) - (points // 2 - 1)
    near = xp.take(values, cell[:, None] + offsets[None].astype(cell.dtype), -1)
    # Taking out one value first keeps the rounding relative to the stencil's own range.
    here = near[..., points // 2 - 1, None]
    powers = xp.concatenate([here, (near - here) @ _to_powers(points)[:, 1:]], -1)
    return xp.moveaxis(powers, -1, 0)


def polynomial_value(powers: Any, place: Any) -> Any:
    value = powers[-1]
    for power in powers[-2::-1]:
        value = value * place + power
    return value


@functools.cache
def _to_powers(points: int) -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(points) - (points // 2 - 1.0), increasing=True)).T
