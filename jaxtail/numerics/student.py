"""The Student and chi-square laws as tables, for any degrees of freedom, traced or not.

Each holds the logit of the cdf, so that both tails are exact. It comes from quadrature of the
density, which unlike JAX's incomplete beta function has a derivative in the degrees of freedom.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.dispatch import count_below
from jaxtail.numerics.float64 import LOG_RANGE
from jaxtail.numerics.quadrature import half_line
from jaxtail.numerics.table import FIRST_MESH, Mesh, Table, rising_table
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    running_maximum,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)

NORMAL_DF = 1e20
"""With so many degrees of freedom, Student's law is the normal one to the last digit."""

LogDensity = Callable[[Numeric, Numeric], Numeric]
"""Of x and the degrees of freedom, up to a constant. It falls on both sides of x = 0."""

_NODES, _WEIGHTS = half_line(45.0, step=0.07)


class LogitTable(NamedTuple):
    """It serves as a `RisingTable` does, but is inverted with no search, and so compiles sooner."""

    table: Table
    inverse: Table

    def __call__(self, x: Numeric) -> Array:
        return self.table(x)

    def solve(self, logit: Numeric) -> Array:
        return self.inverse(logit)


def student_table(df: Real) -> LogitTable:
    """The law of asinh T, in which both tails are straight lines. It needs a df of 1 or more."""
    return _table(_student, df)


def chi_square_table(df: Real) -> LogitTable:
    """The law of the x for which the variate is `df * chi_square_ratio(x, df)`, for df >= 2."""
    return _table(_chi_square, df)


def chi_square_ratio(x: Numeric, df: Numeric) -> Numeric:
    return xp.exp(x * xp.sqrt(2 / df))


def log1p_square(x: Numeric, df: Numeric) -> Numeric:
    """log(1 + t²/df) at t = sinh x, where t² may overflow."""
    near = xp.clip(x, -100.0, 100.0)
    return xp.log1p(xp.sinh(near) ** 2 / df) + 2 * xp.abs(x - near)


def _student(x: Numeric, df: Numeric) -> Numeric:
    return xp.logaddexp(x, -x) - (df + 1) / 2 * log1p_square(x, df)


def _chi_square(x: Numeric, df: Numeric) -> Numeric:
    log_ratio = xp.minimum(x * xp.sqrt(2 / df), 100.0)
    return df / 2 * (log_ratio - xp.expm1(log_ratio))


def _table(log_density: LogDensity, df: Real) -> LogitTable:
    if is_concrete(df):
        return _remembered(log_density, float(df))
    return _tabulated(df, FIRST_MESH, log_density=log_density)


@functools.lru_cache(maxsize=16)
@tolerating_nan()
def _remembered(log_density: LogDensity, df: float) -> LogitTable:
    return to_host(_tabulated(np.array(df), FIRST_MESH, log_density=log_density))


@compiled(SET_UP)
def _tabulated(df: Real, mesh: Mesh, *, log_density: LogDensity) -> LogitTable:
    df, x = xp.asarray(df), mesh.nodes()
    halves = _log_beyond(log_density, df, np.zeros(2), np.array([-1.0, 1.0]))
    side = xp.where(x < 0, -1.0, 1.0)
    log_total, log_beyond = xp.logaddexp(*halves), _log_beyond(log_density, df, x, side)
    log_tail = log_beyond - log_total
    log_rest = xp.log1p(-xp.exp(log_tail))
    logits = side * (log_rest - log_tail)
    slopes = xp.exp(xp.minimum(log_beyond + log_rest - log_density(x, df), 10.0))
    targets = xp.clip(x, -2 * LOG_RANGE, 2 * LOG_RANGE)
    roots = _by_hermite(targets, logits.ravel(), x.ravel(), slopes.ravel())
    inverse = Table.through(mesh, roots, np.array(-LOG_RANGE), np.array(LOG_RANGE))
    return LogitTable(rising_table(mesh, logits, logits)[0].table, inverse)


def _by_hermite(x: Numeric, knots: Numeric, values: Numeric, slopes: Numeric) -> Numeric:
    """Cubic interpolation between rising knots, of which those far beyond x may be noise."""
    known = running_maximum(xp.clip(stop_gradient(knots), -3 * LOG_RANGE, 3 * LOG_RANGE))
    left = count_below(known[1:-1], x)
    ends = xp.stack([left, left + 1])
    (low, high), (first, last), slopes = (xp.take(part, ends) for part in (knots, values, slopes))
    place, rise = (x - low) / (high - low), last - first
    bends = slopes * (high - low)[None] - rise[None]
    return first + place * (rise + (1 - place) * ((1 - place) * bends[0] - place * bends[1]))


def _log_beyond(log_density: LogDensity, df: Numeric, x: Numeric, side: Numeric) -> Numeric:
    """log of the integral from each x outward, on a rule that is scaled to the density's fall."""
    here = log_density(x, df)
    fall = stop_gradient(here - log_density(x + side / 2, df))
    step = side / xp.maximum(2 * fall, 1.0)
    further = x[..., None] + xp.tensordot(step, _NODES, 0)
    ratios = xp.exp(xp.minimum(log_density(further, df) - here[..., None], 0.0))
    # Far beyond the table's end all of it may round to 0, which would make gradients NaN.
    return here + xp.log(xp.abs(step) * (ratios @ _WEIGHTS + 1e-30))
