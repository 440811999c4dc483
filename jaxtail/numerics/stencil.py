"""Interpolation on an even grid, by the polynomial through the nearest values."""

import functools

import numpy as np


def local_polynomials(values: np.ndarray, cell: np.ndarray, points: int) -> np.ndarray:
    """Coefficients, lowest first along a new first axis, in the distance from each `cell`.

    The grid is the last axis of `values`. Each polynomial passes through `points` of them, half on
    each side of the stretch from `cell` to the next, so it must not be that close to an end.
    """
    offsets = np.arange(points) - (points // 2 - 1)
    near = values[..., cell[:, None] + offsets[None]]
    # Taking out one value first keeps the rounding relative to the stencil's own range.
    powers = (near - values[..., cell, None]) @ _to_powers(points)
    powers[..., 0] = values[..., cell]
    return np.moveaxis(powers, -1, 0)


def stencil_value(powers: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.polynomial.polynomial.polyval(place, powers, tensor=False)


@functools.cache
def _to_powers(points: int) -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(points) - (points // 2 - 1.0), increasing=True)).T
