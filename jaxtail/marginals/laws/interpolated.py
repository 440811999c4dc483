"""A law as two piecewise polynomials: the logit of its cdf against a transform of x, and back."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np

from jaxtail.marginals.laws.continuous import ContinuousLaw, LawFunction
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.dispatch import asinh, cdf_of, log, log1p, padded, sinh
from jaxtail.numerics.float64 import EPSILON, LOG_RANGE, TINY
from jaxtail.numerics.table import BULK, NODES, Table, UnevenMesh
from jaxtail.numerics.tracing import Numeric, to_host, xp


class SupportTransform(eqx.Module):
    """A map from the support onto the whole line, which straightens the powers at its ends."""

    lower: Numeric
    upper: Numeric
    has_upper: bool = eqx.field(static=True)
    spread: Numeric | None = None
    """For a two-sided law, the width of its bulk. `lower` is then a point in that."""

    def place(self, x: Numeric) -> Numeric:
        if self.spread is not None:
            return -log(self.upper - x) if self.has_upper else asinh((x - self.lower) / self.spread)
        return log(x - self.lower) - (log(self.upper - x) if self.has_upper else 0.0)

    def x(self, place: Numeric) -> Numeric:
        if self.spread is not None and self.has_upper:
            return self.upper - xp.exp(-place)
        if self.spread is not None:
            return self.lower + self.spread * sinh(place)
        if not self.has_upper:
            return self.lower + xp.exp(place)
        odds = xp.exp(xp.where(place < 0, place, -place))
        distance = (self.upper - self.lower) * (odds / (1 + odds))
        return xp.where(place < 0, self.lower + distance, self.upper - distance)


class InterpolatedLaw(ContinuousLaw):
    transform: SupportTransform
    forward: Table
    """The logit of the cdf, against the transformed loss."""
    inverse: Table
    ends: Numeric
    """The least and the greatest loss in the tables."""

    @property
    def is_two_sided(self) -> bool:
        return self.transform.spread is not None

    @property
    def edges(self) -> Numeric:
        """Those of its panels, as losses."""
        return self.transform.x(cast(UnevenMesh, self.forward.locator).edges)

    @staticmethod
    def through(
        transform: SupportTransform,
        edges: np.ndarray,
        logits: np.ndarray,
        polynomials: tuple[np.ndarray, np.ndarray],
        error_bounds: ErrorBounds,
        kinks: np.ndarray,
    ) -> "InterpolatedLaw":
        """From the logits at rising edges, and two polynomials for each panel between them.

        Each polynomial takes one side of the panel's box, from -1/2 to 1/2, to the other.
        """
        places = np.asarray(transform.place(edges))
        tables = _table(places, logits, polynomials[0]), _table(logits, places, polynomials[1])
        lower, upper = transform.lower, transform.upper
        return InterpolatedLaw.of(
            lower, upper - lower, error_bounds, kinks, transform, *tables, edges[[0, -1]]
        )

    def _applied(self, function: LawFunction, values: Numeric) -> Numeric:
        """NumPy reads a table faster than a program to which it must be copied for each piece."""
        with np.errstate(all="ignore"):
            return function(self, to_host(values))

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        (first, last), transform = self.ends, self.transform
        x = transform.lower + shifted_loss
        inside = xp.where(x < first, first, xp.where(x > last, last, x))
        logit = barrier(self.forward(barrier(transform.place(inside))))
        cum_hazard = xp.where(logit > 0, logit, 0.0) + log1p(
            xp.exp(xp.where(logit > 0, -logit, logit))
        )
        cum_hazard = xp.where(x < first, 0.0, cum_hazard)
        if transform.has_upper:
            return xp.where(x < transform.upper, cum_hazard, np.inf)
        return xp.where(x > last, LOG_RANGE, cum_hazard)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        # Aiming a rounding error short gives the near side of a gap.
        logit = barrier(cum_hazard + log(xp.maximum(cdf_of(cum_hazard), TINY)) - 1e-13)
        x, transform = self.transform.x(barrier(self.inverse(logit))), self.transform
        if transform.has_upper:
            x = xp.where(logit > self.inverse.high, transform.upper, x)
        return x - transform.lower


def _table(x: np.ndarray, y: np.ndarray, powers: np.ndarray) -> Table:
    constant = np.eye(NODES)[:1]
    powers = np.diff(y)[:, None] * (powers + 0.5 * constant) + y[:-1, None] * constant
    return Table.between(x, powers)


# Polynomials through a function on some panels, and halving those that are inaccurate.

Logit = Callable[[np.ndarray], np.ndarray]
"""log P(X <= x) - log P(X > x), on a vector; not finite where it is not known."""

TOLERANCE = 1e-10
NOISE = 1e-4
"""A table ends where the error in a tail is larger than this."""

_NODES = -0.5 * np.cos(np.linspace(0, np.pi, NODES))
_LEAST_PANELS, _MOST_PANELS = 128, 2**13


class Panels(NamedTuple):
    """One row a panel."""

    left: np.ndarray
    right: np.ndarray
    bottom: np.ndarray
    top: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    error: np.ndarray
    """In the logit; 1 at most."""
    allowed: np.ndarray
    """The tolerance, with what the rounding of x adds to it."""
    is_too_narrow: np.ndarray
    """Whether it is too narrow to halve."""
    failures: np.ndarray
    """How many halvings in a row have helped neither half, as happens with noise."""

    @staticmethod
    def of(
        logit: Logit, transform: SupportTransform, left: np.ndarray, right: np.ndarray
    ) -> "Panels":
        low, high = transform.place(left)[:, None], transform.place(right)[:, None]
        x = np.array(transform.x(low + (high - low) * (_NODES + 0.5)))
        x[:, 0], x[:, -1] = left, right
        z = logit(x.ravel()).reshape(x.shape)
        rise = z[:, -1] - z[:, 0]
        across = np.asarray(transform.place(x) - low) / (high - low) - 0.5
        up = (z - z[:, :1]) / np.where(rise > 0, rise, 1.0)[:, None] - 0.5
        (forward, there), (backward, back) = _polynomials(across, up), _polynomials(up, across)
        error = np.maximum(there, back) * np.ptp(z, axis=1)
        rounding = EPSILON * (np.maximum(np.abs(left), np.abs(right)) + np.abs(transform.lower))
        allowed = TOLERANCE * np.maximum(np.abs(z[:, 0]) / 30, 1.0)
        allowed += 8 * np.abs(rise) * rounding / (right - left)
        is_too_narrow = (right - left < 500 * rounding) | ((high - low)[:, 0] < 1e-11)
        error, allowed = np.where(error < 1, error, 1.0), np.where(allowed < 0.5, allowed, 0.5)
        allowed = np.where(np.isfinite(z).all(1), allowed, 0.0)
        parts = z[:, 0], z[:, -1], forward, backward, error, allowed, is_too_narrow
        return Panels(left, right, *parts, np.zeros(len(left), int))

    def rows(self, chosen: np.ndarray | slice) -> "Panels":
        return Panels(*(part[chosen] for part in self))

    @property
    def is_noisy(self) -> np.ndarray:
        # In the bulk, what looks like much noise is many kinks.
        in_bulk = np.minimum(np.abs(self.bottom), np.abs(self.top)) < BULK
        return (self.failures >= 2) & ~(in_bulk & (self.error > 1e-6) & (self.error < 1))

    def short_of(self, is_broken: np.ndarray, centre: float) -> "Panels":
        """The panels about the centre, up to the first broken one on each side."""
        low = self.right[is_broken & (self.right <= centre)].max(initial=-np.inf)
        high = self.left[is_broken & (self.right > centre)].min(initial=np.inf)
        return self.rows((self.left >= low) & (self.right <= high))


def interpolate_logit(
    logit: Logit, transform: SupportTransform, edges: np.ndarray, centre: float
) -> Panels:
    """In order, and as far out as the function holds."""
    panels = Panels.of(logit, transform, edges[:-1], edges[1:])
    while True:
        is_open = (panels.error > panels.allowed) & ~panels.is_too_narrow & ~panels.is_noisy
        room = _MOST_PANELS + len(edges) - len(panels.left)
        if not 0 < is_open.sum() <= room:
            break
        old = panels.rows(is_open)
        middle = transform.x((transform.place(old.left) + transform.place(old.right)) / 2)
        new = Panels.of(logit, transform, np.append(old.left, middle), np.append(middle, old.right))
        is_no_better = new.error.reshape(2, -1).min(0) > old.error / 8
        new = new._replace(failures=np.tile(np.where(is_no_better, old.failures + 1, 0), 2))
        panels = Panels(*map(np.concatenate, zip(panels.rows(~is_open), new, strict=True)))
        panels = panels.short_of(
            panels.is_noisy & (panels.error > np.maximum(NOISE, panels.allowed)), centre
        )
    panels = panels.short_of(panels.allowed == 0, centre)
    return panels.rows(np.argsort(panels.left))


def _polynomials(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through each row's points, and a bound on its error; a line where x does not rise."""
    # Points that crowd together would make the system singular.
    rises = (np.diff(x).min(1) > 1e-5) & (np.diff(x).prod(1) > 1e-16) & np.isfinite(x + y).all(1)
    x, y = (np.where(rises[:, None], part, _NODES) for part in (x, y))
    powers = np.linalg.solve(x[:, :, None] ** np.arange(NODES), y[:, :, None])[:, :, 0]
    # The last Chebyshev coefficient, and a little of the one before, which an even error has.
    error = np.abs(powers[:, -1]) / 2**13 + 1e-3 * np.abs(powers[:, -2]) / 2**11
    return powers, np.where(rises, error, 1.0)


def law_through(
    panels: Panels, transform: SupportTransform, error_bounds: ErrorBounds, kinks: np.ndarray
) -> InterpolatedLaw:
    """Spare panels, which have no width, come first and leave few sizes to compile for."""

    def filled(values: np.ndarray, first: np.ndarray) -> np.ndarray:
        return padded(values[::-1], first, _LEAST_PANELS)[::-1]

    ends = np.maximum.accumulate(np.column_stack([panels.bottom, panels.top]).ravel())
    edges = np.append(filled(panels.left, panels.left[0]), panels.right[-1])
    logits = np.append(ends[0], filled(ends[1::2], ends[0]))
    forward, backward = (filled(part, part[0]) for part in (panels.forward, panels.backward))
    return InterpolatedLaw.through(
        transform, edges, logits, (forward, backward), error_bounds, kinks
    )
