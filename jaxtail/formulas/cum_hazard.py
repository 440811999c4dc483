"""The cumulative hazard, -log f, of a user's function f that falls from 1 to 0.

Generators and survival functions are both of this kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.formulas.taylor import expand
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.elementary import log, log1mexp
from jaxtail.numerics.float64 import LOG_RANGE
from jaxtail.numerics.roots import value_and_slope
from jaxtail.numerics.table import TOLERANCE, Axis, RisingTable, rising_table
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, to_host, xp

Falling = Callable[[Numeric], Numeric]

DEPTHS = np.append(np.arange(40.0), np.geomspace(40, 620, 24))
"""The cumulative hazards that start the ranges over which a table's errors are recorded."""

_NEAR = 1e-3
_MAX_EXTRA_STEPS = 12
_FAR = 50.0
"""exp(-_FAR) is lost in rounding beside 1."""


def opposite_cum_hazard(log_cum_hazard: Numeric) -> Numeric:
    """The cumulative hazard of an event's complement, from the log of the event's own."""
    cum_hazard = jnp.exp(jnp.clip(log_cum_hazard, -_FAR, 10.0))
    return jnp.where(log_cum_hazard <= -_FAR, -log_cum_hazard, -log1mexp(cum_hazard))


def log_opposite_cum_hazard(cum_hazard: Numeric) -> Numeric:
    """The inverse of `opposite_cum_hazard`."""
    far = cum_hazard > _FAR
    return jnp.where(far, -cum_hazard, log(-log1mexp(jnp.where(far, 1.0, cum_hazard))))


@jax.jit
def _log_cum_hazard(log_value: Numeric, log_complement: Numeric) -> tuple[Numeric, Numeric]:
    early = log_complement < -1.0
    small = log_opposite_cum_hazard(jnp.where(early, -log_complement, 1.0))
    large = log(jnp.where(early, 1.0, jnp.minimum(-log_value, 1e30)))
    log_cum_hazard = jnp.where(early, small, large)
    return jnp.where(log_value == -jnp.inf, jnp.inf, log_cum_hazard), log_complement - log_value


def log_cum_hazard(
    function: Falling, log_t: Numeric, origin: Real = 0.0
) -> tuple[Numeric, Numeric]:
    """log(-log f) and logit(1 - f) at origin + t, both exact at both ends."""
    series = expand(function, log_t, 0, origin)
    return _log_cum_hazard(series.log_abs[0], series.log_complement)


class CumHazardTable(NamedTuple):
    """The cumulative hazard against log t, and its inverse, at one cost for any formula.

    Its methods are named as a generator's are, so that it can stand in for one.
    """

    axis: Axis
    log_cum_hazard: RisingTable
    errors: Numeric
    """The largest relative error of f from each of `DEPTHS` to the next; 0 if it is negligible."""

    @staticmethod
    def of(function: Falling, origin: Real, log_end: Real) -> "CumHazardTable":
        """`function` must be a pytree, through which gradients then flow."""
        return adapt(_tabulate, (function, origin, Axis.ending_at(log_end)), _log_cum_hazard_at)

    def _cum_hazard(self, log_t: Numeric) -> Numeric:
        return jnp.exp(self.log_cum_hazard(self.axis.coordinate(log_t)))

    def _log_t(self, cum_hazard: Numeric) -> Numeric:
        return self.axis.log_t(self.log_cum_hazard.solve(log(cum_hazard)))

    def invert(self, function: Falling, origin: Real, cum_hazard: Numeric) -> Numeric:
        """`_log_t`, polished on the function itself; NaN where that has run out of precision."""
        log_t, slope, target = _first_guess(stop_gradient(self), cum_hazard)
        miss = log_cum_hazard(function, log_t, origin)[0] - target
        # One Newton step is enough except beside a kink, and more are cheap only uncompiled.
        for _ in range(_MAX_EXTRA_STEPS):
            if not is_concrete(known := stop_gradient(miss)):
                return _polish(stop_gradient(self), cum_hazard, log_t, slope, miss, _NEAR)
            size = np.abs(known)
            if not (rough := (size > 1e-9) & (size < _NEAR) & (slope > 0)).any():
                break
            log_t = np.where(rough, log_t - known / slope, log_t)
            miss = log_cum_hazard(function, log_t, origin)[0] - target
        return _polish(stop_gradient(self), cum_hazard, log_t, slope, miss, 1e-6)


@jax.jit
def _first_guess(table: CumHazardTable, cum_hazard: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """log t by the table; and the log cumulative hazard's slope there, and its target."""
    cum_hazard = jnp.where((cum_hazard > 0) & (cum_hazard < jnp.inf), cum_hazard, 1.0)
    # Aiming a rounding error short gives the first t of a stretch on which f is constant.
    aim = stop_gradient(cum_hazard)
    log_t = table._log_t(aim - 1e-13 * aim - jnp.minimum(4e-16 * jnp.expm1(aim), 1e-9 * aim))
    _, slope = value_and_slope(lambda x, table: log(table._cum_hazard(x)), log_t, table)
    return log_t, slope, log(cum_hazard)


@jax.jit
def _polish(
    table: CumHazardTable,
    cum_hazard: Numeric,
    log_t: Numeric,
    slope: Numeric,
    miss: Numeric,
    allowed: float,
) -> Numeric:
    log_end = jnp.inf if table.axis.log_end is None else table.axis.log_end
    close = (jnp.abs(miss) < allowed) & (slope > 0)
    root = log_t - jnp.where(close, miss, 0.0) / jnp.where(close, slope, 1.0)
    # Next to a finite end t is right to rounding, however far the cumulative hazard is from its
    # target.
    found = close | (jnp.abs(miss) < 1e-11) | (log_t > log_end - 1e-8)
    root = jnp.where(found, root, jnp.nan)
    return jnp.where(cum_hazard == jnp.inf, log_end, jnp.where(cum_hazard == 0, -jnp.inf, root))


def _log_cum_hazard_at(source: Any, x: Numeric) -> tuple[Numeric, Numeric]:
    values, logits = _values_and_logits(source, x)
    # The point at which plain float64 underflows is no break of the function's.
    underflows = (logits == np.inf).any() & (logits > DEPTHS[-1]) & (logits < 760)
    return np.where(underflows, np.nan, values), values


def _values_and_logits(source: Any, x: Numeric) -> tuple[Numeric, Numeric]:
    function, origin, axis = source
    values, logits = to_host(log_cum_hazard(function, axis.log_t(x.ravel()), origin))
    return values.reshape(x.shape), logits.reshape(x.shape)


def _tabulate(source: Any, mesh: AnyMesh) -> tuple[CumHazardTable, Numeric]:
    axis, x = source[-1], mesh.nodes()
    values, logits = _values_and_logits(source, x)
    table, error = rising_table(mesh, values, logits, axis.reach(exact=False))
    logits = stop_gradient(logits)
    deepest = logits[:, -1]
    # The relative error of a small probability is its cumulative hazard times that of the
    # cumulative hazard.
    error = error * xp.where(deepest > 1, xp.minimum(deepest, LOG_RANGE), 1.0)

    is_used = (xp.diff(stop_gradient(table.knots)) > 0) & (error > 10 * TOLERANCE)
    start = xp.logaddexp(0.0, xp.where(logits[:, 0] < np.inf, logits[:, 0], 0.0))
    ends = np.append(DEPTHS[1:], np.inf)
    in_range = (start[None] >= DEPTHS[:, None]) & (start[None] < ends[:, None]) & is_used[None]
    # In the lower tail the cumulative hazard is small, and so is the error that it leaves in f.
    relative = error * xp.where(deepest < 0, xp.exp(xp.minimum(deepest, 0.0)), 1.0)
    return CumHazardTable(axis, table, xp.where(in_range, relative[None], 0.0).max(1)), error
