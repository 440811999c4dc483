"""Tables of the radial law, built once for a generator and n.

With them a draw costs the same whatever the generator.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.copulas.core import Terms, without_slope
from jaxtail.copulas.family import ClosedFormGenerator, Family, UpperTailFamily
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.float64 import LOG_RANGE
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.table import (
    NODES,
    TOLERANCE,
    UNIT_NODES,
    Axis,
    RisingTable,
    Table,
    interpolate,
    panel_error,
    rising_table,
)
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    on_device,
    once_per_instance,
    stop_gradient,
    to_host,
    xp,
)

_GAUSS_ORDER = 6
_PLACES, _WEIGHTS = gauss_panels(np.concatenate([[-0.5], UNIT_NODES, [0.5]]), _GAUSS_ORDER)
_LOG_LIFT = 300.0
"""Masses are summed times exp(_LOG_LIFT), so that those beyond 1e-308 do not vanish."""

_FLOOR = -2000.0
_STEEPEST_PANEL = 12.0
_WEAK_THETA = 1.001
_ATOM_LOGIT = 7.0
"""A table that stops short of this leaves a thousandth of the mass at Φ's end."""


class RadialLaw(NamedTuple):
    """The law of log R. One table of the logit of its cdf holds both tails exactly."""

    axis: Axis
    table: RisingTable
    zero: Numeric
    """0, with a slope of NaN if mass lies at Φ's end: draws cannot follow a jump as it moves."""
    has_weak_tail_dependence: Numeric
    """Whether P(R <= r) has a part in proportion to r that is slight, though its slope is not."""

    def logit(self, log_r: Numeric) -> Numeric:
        """log P(R <= r) - log P(R > r)."""
        value = self.table(self.axis.coordinate(log_r))
        return jnp.where(self.axis.is_past_end(log_r), -_FLOOR, value) + self.zero

    def quantile(self, logit: Numeric) -> Numeric:
        """The inverse of `logit`."""
        x = self.table.solve(logit)
        if self.axis.log_end is not None:
            # Whatever mass the table has not reached sits at the end itself.
            at_end = (logit > self.table.heights[-1]) & (self.axis.log_end < jnp.inf)
            x = jnp.where(at_end, self.axis.log_end + 650.0, x)
        return self.axis.log_t(x)

    def has_atom(self) -> Numeric:
        """Whether some mass lies at one point, or so near it that draws cannot tell."""
        axis, table = to_host(stop_gradient((self.axis, self.table)))
        cdf = 0.5 + 0.5 * xp.tanh(table.heights / 2)
        masses, widths = xp.diff(cdf), xp.diff(axis.log_t(table.knots))
        return xp.where(masses > 1e3 * widths, masses, 0.0).sum() + (1 - cdf[-1]) > 1e-3


class ConditionalLaw(NamedTuple):
    """The law of one coordinate T_i given that the others sum to r.

    P(T_i > t) is the ratio of Φ^(n-1) at r + t to its value at r.
    """

    axis: Axis
    log_derivative: Table
    log_rate: Table
    """log of the rate at which `log_derivative` falls with log r."""

    def cum_hazard(self, log_r: Numeric, widening: Numeric) -> Numeric:
        """-log P(T_i > t), where `widening` is log(1 + t/r)."""
        near, far = self.axis.coordinate(log_r), self.axis.coordinate(log_r + widening)
        difference = jnp.maximum(self.log_derivative(near) - self.log_derivative(far), 0.0)
        # That difference cancels for small t, where the midpoint rule is exact enough.
        middle = widening * jnp.exp(self.log_rate(0.5 * (near + far)))
        cum_hazard = jnp.where(far - near < 1e-4, middle, difference)
        return jnp.where(self.axis.is_past_end(log_r + widening), -_FLOOR, cum_hazard)


def _source(generator: AbstractGenerator) -> tuple[AbstractGenerator, Axis]:
    log_end = generator._log_end()
    # A family that may end keeps its axis for every theta, so that a new one compiles nothing.
    return generator, Axis(log_end) if generator._may_end else Axis.ending_at(log_end)


def _reach(generator: AbstractGenerator, axis: Axis) -> Real:
    return axis.reach(exact=isinstance(generator, ClosedFormGenerator))


def _coefficients(source: Any, mesh: AnyMesh, orders: range) -> tuple[Terms, Numeric]:
    """c_k at the mesh's nodes, and those nodes' log t."""
    generator, axis = source
    x = mesh.nodes()
    log_t = axis.log_t(x.ravel())
    terms = to_host(generator._terms(log_t, orders))
    return terms.map(lambda rows: rows.reshape(-1, *x.shape)), to_host(log_t).reshape(x.shape)


def _log_masses(mesh: AnyMesh, log_density: Numeric) -> tuple[Numeric, Numeric]:
    """log of the mass to the left of each node, and to its right."""
    # An unresolved panel's polynomial may overshoot wildly; its nodes bound it well enough.
    ceiling = stop_gradient(log_density).max(1, keepdims=True) + 2.0
    heights = xp.exp(xp.minimum(interpolate(log_density, _PLACES), ceiling) + _LOG_LIFT)
    pieces = heights * _WEIGHTS[None] * mesh.panels()[1][:, None]
    pieces = pieces.reshape(-1, _GAUSS_ORDER).sum(1)
    left = xp.cumsum(pieces).reshape(-1, NODES + 1)[:, :-1]
    right = xp.cumsum(pieces[::-1])[::-1].reshape(-1, NODES + 1)[:, 1:]
    return xp.log(left + 1e-290) - _LOG_LIFT, xp.log(right + 1e-290) - _LOG_LIFT


def _radial_logits(source: Any, mesh: AnyMesh, n: int) -> tuple[Numeric, Numeric]:
    """At the mesh's nodes, with the log density there."""
    generator, axis = source
    orders = range(0 if generator._sums_cheaply else n, n + 1)
    coefficients, log_t = _coefficients(source, mesh, orders)
    x, reach = mesh.nodes(), _reach(generator, axis)

    def log_density_of(rows: Numeric) -> Numeric:
        log_density = rows[-1] + np.log(n) + (log_t - x)
        return xp.where((log_density > _FLOOR) & (x < reach + 40), log_density, _FLOOR)

    density = coefficients.map(log_density_of)
    if is_concrete(density.zero) or generator._sums_cheaply:
        density = Terms(density.log_size)
    density = density._replace(log_slope=stop_gradient(density.log_slope))
    masses = density.map(lambda values: xp.stack(_log_masses(mesh, xp.minimum(values, 50.0))))
    log_cdf, log_sf = masses.log()
    if generator._sums_cheaply:
        # The series also counts atoms, which have no density.
        terms = xp.maximum(coefficients.log_size[:-1], _FLOOR)
        largest = stop_gradient(terms).max(0)
        log_sf = largest + xp.log(xp.exp(terms - largest[None]).sum(0))
        bulk = log_sf < -1e-3
        log_cdf = xp.where(bulk, xp.log(-xp.expm1(xp.where(bulk, log_sf, -1.0))), log_cdf)
    return log_cdf - log_sf, stop_gradient(density.log_size)


def _radial_table(source: Any, mesh: AnyMesh, n: int) -> tuple[RisingTable, Numeric]:
    # Under `grad` alone, each operation would be a program of its own.
    evaluate = _radial_logits if is_concrete(source) else compiled(KERNEL)(_radial_logits)
    (logits, log_density), x, reach = evaluate(source, mesh, n), mesh.nodes(), _reach(*source)
    table, error = rising_table(mesh, logits, logits, reach)

    # The masses are only as good as the density, and as the Gauss rule on its exponential.
    log_density = stop_gradient(log_density)
    steepness = (log_density.max(1) - log_density.min(1)) / _STEEPEST_PANEL
    rough = xp.maximum(panel_error(log_density), TOLERANCE * steepness ** (NODES - 1))
    matters = (log_density.max(1) > -LOG_RANGE - 20) & (x[:, 0] < reach)
    return table, xp.maximum(error, xp.where(matters, rough, 0.0))


@once_per_instance
def radial_law(generator: AbstractGenerator, n: int) -> RadialLaw:
    source = _source(generator)
    table = adapt(lambda source, mesh: _radial_table(source, mesh, n), source)
    zero = np.zeros(())
    if isinstance(generator, Family) and generator._may_end and not is_concrete(generator):
        zero = without_slope(zero, generator.theta, table.heights[-1] < _ATOM_LOGIT)
    is_weak = (
        isinstance(generator, UpperTailFamily) and stop_gradient(generator.theta) < _WEAK_THETA
    )
    return on_device(RadialLaw(source[1], table, zero, xp.asarray(is_weak)))


@once_per_instance
def conditional_law(generator: AbstractGenerator, n: int) -> ConditionalLaw:
    source = _source(generator)
    span = stop_gradient(radial_law(generator, n).table.table)

    def evaluate(source: Any, mesh: AnyMesh) -> tuple[ConditionalLaw, Numeric]:
        coefficients, log_t = _coefficients(source[0], mesh, range(n - 1, n + 1))
        (lower, upper), x = coefficients.log(), mesh.nodes()
        low, high = to_host(source[1])
        values = lower - (n - 1) * log_t, xp.maximum(upper - lower + np.log(n), _FLOOR)
        matters = (x[:, -1] > low) & (x[:, 0] < high)
        error = stop_gradient(xp.maximum(*(panel_error(v) for v in values)))
        tables = (Table.through(mesh, v, low, high) for v in values)
        return ConditionalLaw(source[0][1], *tables), xp.where(matters, error, 0.0)

    low = xp.minimum(to_host(span.low), -LOG_RANGE)
    return on_device(adapt(evaluate, (source, (low, span.high))))
