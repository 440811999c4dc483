"""The one form in which every route sees a risk: its cumulative hazard, and the inverse of that.

A marginal holds a user's parameters, and `marginal._law()` computes its `Law`. Laws nest, as the
marginals do. They run in NumPy while nothing is traced, and stack along a first axis in kernels.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import ErrorBounds, LocalErrors
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.dispatch import cdf_of, log1p
from jaxtail.numerics.float64 import EPSILON, NEVER, TINY
from jaxtail.numerics.tracing import (
    Numeric,
    PlainModule,
    Real,
    is_concrete,
    once_per_instance,
    stop_gradient,
    xp,
)

LEAST_WEIGHT = 1e-200
"""What a traced weight of 0 counts as."""


class Law(PlainModule):
    """A risk as its cumulative hazard, -log P(X > x), and its quantiles as a function of that.

    An atom is a jump in the cumulative hazard, and a gap is a stretch on which it is flat.
    """

    start: Numeric
    end: Numeric
    tie_tolerance: Numeric
    """How far arithmetic may have moved an atom from where the user's own numbers put it."""
    error_bounds: ErrorBounds
    has_atoms: bool = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True)
    """Each is False only if the law is known to have none."""

    @abc.abstractmethod
    def cum_hazard(self, x: Numeric) -> Numeric:
        """At any x, even an infinite one."""

    @abc.abstractmethod
    def value(self, cum_hazard: Numeric) -> Numeric:
        """The least x at which a positive cumulative hazard is reached."""

    @abc.abstractmethod
    def points(self) -> Atoms:
        """Its atoms and kinks, in any order and perhaps repeated. All lie between its ends."""

    @property
    def is_two_sided(self) -> bool:
        """Whether its lower tail is too heavy to cut off, as Student's is.

        Then `start` is only what shifted losses are measured from, and they have any sign.
        """
        return False

    @property
    def lower_end(self) -> Real:
        return -np.inf if self.is_two_sided else self.start

    def has_unseen_slope(self) -> Numeric | bool:
        """Whether it is differentiated in a weight of 0 whose part lies where no draw would go."""
        return False

    def above_ties(self, x: Real) -> Numeric:
        """x, or if the law has atoms, the most that one which is tied with x may be."""
        if not self.has_atoms:
            return xp.asarray(x)
        return x + stop_gradient(self.tie_tolerance + 2 * EPSILON * xp.minimum(xp.abs(x), 1e300))

    def quantile(self, cum_hazard: Numeric, rounding: Numeric) -> Numeric:
        """`value`, but on the near side of a gap that is within `rounding` of the argument."""
        steps = np.arange(3.0).reshape(-1, *[1] * np.ndim(cum_hazard))
        rounding = stop_gradient(xp.minimum(rounding + 8 * EPSILON * cum_hazard, 0.1 * cum_hazard))
        x, nearer, nearest = self.value(cum_hazard[None] - steps * rounding[None])
        return xp.where(x - nearer > 100 * (nearer - nearest), nearer, x)

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        """`cum_hazard` at a shifted loss, which is a loss less `start`."""
        return self.cum_hazard(self._last_tied(shifted_loss))

    def _last_tied(self, shifted_loss: Numeric) -> Numeric:
        rounding = stop_gradient(2 * EPSILON * xp.abs(self.start)) if self.has_atoms else 0.0
        return self.above_ties(self.start + shifted_loss + rounding)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.value(cum_hazard) - self.start

    def finite_value(self, cum_hazard: Numeric) -> Numeric:
        """`value`, capped where the tables or float64 end."""
        return xp.minimum(self.value(xp.minimum(cum_hazard, self.error_bounds.depth)), 1e290)

    def for_kernels(self) -> Self:
        """Without what varies in length from law to law, and would compile a program for each."""

        def is_local(part: Any) -> bool:
            return isinstance(part, LocalErrors)

        return jax.tree.map(lambda part: None if is_local(part) else part, self, is_leaf=is_local)

    def with_local_errors(self, *parts: LocalErrors) -> Self:
        local = LocalErrors.joined(self.error_bounds.local, *parts)
        return dataclasses.replace(self, error_bounds=self.error_bounds._replace(local=local))

    def errors_on(
        self, low: Numeric, high: Numeric, absolute: Numeric, least_shift: Real = 0.0
    ) -> LocalErrors:
        """For a tail that is off by `absolute` on each of these intervals."""
        width = high - low
        x = xp.stack([low, low + width / 2, high - 1e-6 * width])
        first, middle, last = xp.exp(-self.cum_hazard(x)) + TINY
        # An atom that is listed is exact, and lies in one half at most.
        mass = 2 * xp.minimum(first - middle, middle - last)
        shift = xp.maximum(width * absolute / xp.maximum(mass, absolute / 2 + TINY), least_shift)
        return LocalErrors(low, high, absolute, absolute / last, shift, width).only()

    def errors_throughout(self, relative: Real, absolute: Real) -> LocalErrors:
        """For a tail that has both these errors at every x."""
        tails = np.exp(-DEPTHS)
        share = xp.minimum(relative + absolute / tails, 0.999)
        # Such an error is no small displacement: it can carry a quantile across a gap.
        cum_hazards = DEPTHS[None] + np.array([[1.0], [0.0], [-1.0]]) * xp.log1p(-share)[None]
        low, x, high = self.finite_value(xp.maximum(cum_hazards, TINY))
        band = xp.maximum(x - low, high - x)
        errors = relative * tails[:-1] + absolute
        return self.errors_on(x[:-1], x[1:], errors, xp.maximum(band[:-1], band[1:]))

    # The rest needs concrete values.

    def breakpoints(self) -> Atoms:
        """Its distinct points, less `start`: kinks first, then atoms by their share of the tail."""
        return _breakpoints(self)

    def cum_hazards_beside(self, points: Atoms) -> np.ndarray:
        """Just before some `breakpoints`, and then at them, along a first axis."""
        after = np.asarray(self.cum_hazard(self._last_tied(points.places)))
        cdf = np.maximum(cdf_of(after) - points.masses, 0.0)
        sf = np.maximum(np.exp(-after) + points.masses, TINY)
        return np.array([cum_hazard_from(cdf, np.log(sf)), after])

    def is_discrete(self) -> bool:
        """Whether the tail is flat between its atoms and ends with them, however far out."""
        points = self.breakpoints()
        before, after = np.exp(-self.cum_hazards_beside(points.where(np.argsort(points.places))))
        return np.allclose(np.append(before, 0.0), np.append(1.0, after), rtol=1e-12, atol=1e-290)


@once_per_instance
def _breakpoints(law: Law) -> Atoms:
    places, masses = law.points().merged(law.above_ties)
    points = Atoms(places - law.start, masses)
    shares = masses * np.exp(law.cum_hazards_beside(points)[0])
    return points.where(np.argsort(np.where(masses > 0, -shares, -np.inf), kind="stable"))


def cum_hazard_from(cdf: Numeric, log_sf: Numeric) -> Numeric:
    """From whichever tail is the smaller."""
    return xp.where(cdf < 0.5, -log1p(-xp.minimum(cdf, 0.5)), -log_sf)


def shifted_loss_by_bisection(
    cum_hazard: Callable[[Numeric], Numeric], targets: Numeric
) -> Numeric:
    """The inverse of a law's `_cum_hazard` to about five digits, with no gradient."""

    def halve(bracket: tuple[Numeric, Numeric]) -> tuple[Numeric, Numeric]:
        high, width = bracket[0], bracket[1] / 2
        return xp.where(cum_hazard(xp.exp(high - width)) < targets, high, high - width), width

    bracket = np.full(np.shape(targets), 650.0), np.array(1000.0)
    return xp.exp(jax.lax.fori_loop(0, 26, lambda _, bracket: halve(bracket), bracket)[0])


def with_slopes(weights: Numeric) -> Numeric:
    """A traced weight of 0 becomes a negligible one, whose slope survives a logarithm."""
    return weights if is_concrete(weights) else weights + xp.where(weights > 0, 0.0, LEAST_WEIGHT)


def within(x: Real, low: Real, high: Real) -> Numeric:
    """`clip`, which at a tie takes its gradient from the limit alone."""
    return xp.where(x <= low, low, xp.where(x >= high, high, x))


# A density from the slope of a cumulative hazard, for the laws that have no formula for one.

_MARGIN = 1e-12
"""A table stops nearly this far short of the ends of its support, relative to their size."""


def log_density_by_slope(law: Law, shifted_loss: Numeric) -> Numeric:
    """The log density at a shifted loss, from the derivative of the cumulative hazard."""
    lower, width = law.start, law.end - law.start
    least = _MARGIN * abs(lower) + 1e-280
    most = width * (1 - _MARGIN) - least
    shifted_loss = xp.where(shifted_loss > most, most, shifted_loss)
    if not law.is_two_sided:
        shifted_loss = xp.where(shifted_loss < least, least, shifted_loss)
    return _by_slope(law.for_kernels(), shifted_loss)


@compiled(BRIEF)
def _by_slope(law: Law, shifted_loss: Numeric) -> Numeric:
    # The slope in the log of the shifted loss stays in range where the rate itself would not.
    unit = jnp.abs(shifted_loss) + 1e-100 if law.is_two_sided else shifted_loss
    cum_hazard, slope = jax.jvp(law._cum_hazard, (shifted_loss,), (unit,))
    log_rate = jnp.log(jnp.maximum(slope, 0.0)) - jnp.log(unit)
    return jnp.where(cum_hazard >= NEVER, -jnp.inf, log_rate - cum_hazard)


def refuse_atoms(law: Law, subject: Any) -> None:
    """One that is lost in rounding, as a year with none of many claims is, does not count."""
    if not law.has_atoms:
        return
    places, masses = law.points()
    if is_concrete(places, masses) and masses.max() > EPSILON:
        heaviest = np.argmax(masses)
        raise ValueError(
            f"{subject!r} has no density, since it takes the value {places[heaviest]:g} with "
            f"probability {masses[heaviest]:.3g}. Use its cdf or sf."
        )
