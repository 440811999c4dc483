"""The Student and chi-square laws as tables, for any degrees of freedom, traced or not.

Each holds the logit of the cdf, so that both tails are exact. It comes from quadrature of the
density, which unlike JAX's incomplete beta function has a derivative in the degrees of freedom.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.quadrature import half_line
from jaxtail.numerics.table import FIRST_MESH, Mesh, RisingTable, rising_table
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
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


def student_table(df: Real) -> RisingTable:
    """The law of asinh T, in which both tails are straight lines. It needs a df of 1 or more."""
    return _table(_student, df)


def chi_square_table(df: Real) -> RisingTable:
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


def _table(log_density: LogDensity, df: Real) -> RisingTable:
    if is_concrete(df):
        return _remembered(log_density, float(df))
    return _tabulated(df, FIRST_MESH, log_density=log_density)


@functools.lru_cache(maxsize=16)
@tolerating_nan()
def _remembered(log_density: LogDensity, df: float) -> RisingTable:
    return to_host(_tabulated(np.array(df), FIRST_MESH, log_density=log_density))


@compiled(SET_UP)
def _tabulated(df: Real, mesh: Mesh, *, log_density: LogDensity) -> RisingTable:
    df, x = xp.asarray(df), mesh.nodes()
    halves = _log_beyond(log_density, df, np.zeros(2), np.array([-1.0, 1.0]))
    side = xp.where(x < 0, -1.0, 1.0)
    log_tail = _log_beyond(log_density, df, x, side) - xp.logaddexp(*halves)
    logits = side * (xp.log1p(-xp.exp(log_tail)) - log_tail)
    return rising_table(mesh, logits, logits)[0]


def _log_beyond(log_density: LogDensity, df: Numeric, x: Numeric, side: Numeric) -> Numeric:
    """log of the integral from each x outward, on a rule that is scaled to the density's fall."""
    here = log_density(x, df)
    fall = stop_gradient(here - log_density(x + side / 2, df))
    step = side / xp.maximum(2 * fall, 1.0)
    further = x[..., None] + xp.tensordot(step, _NODES, 0)
    ratios = xp.exp(xp.minimum(log_density(further, df) - here[..., None], 0.0))
    # Far beyond the table's end all of it may round to 0, which would make gradients NaN.
    return here + xp.log(xp.abs(step) * (ratios @ _WEIGHTS + 1e-30))
