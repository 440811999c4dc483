"""Polynomials through a function on some panels, and halving those that fit badly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.marginals.curves.panels import Interpolated, Stretch
from jaxtail.marginals.errors import Trust
from jaxtail.numerics.either import padded
from jaxtail.numerics.float64 import EPSILON
from jaxtail.numerics.mesh import NODES
from jaxtail.numerics.table import BULK

Logit = Callable[[np.ndarray], np.ndarray]
"""log P(X <= x) - log P(X > x), on a vector; not finite where it is not known."""

TOLERANCE = 1e-10
NOISE = 1e-4
"""A table ends where the error in a tail is larger than this."""

_NODES = -0.5 * np.cos(np.linspace(0, np.pi, NODES))
_LEAST_PANELS, _MOST_PANELS = 128, 2**13


class Fits(NamedTuple):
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
    is_sliver: np.ndarray
    """Whether it is too narrow to halve."""
    strikes: np.ndarray
    """How many halvings in a row have helped neither half, as happens with noise."""

    @staticmethod
    def of(logit: Logit, stretch: Stretch, left: np.ndarray, right: np.ndarray) -> "Fits":
        low, high = stretch.place(left)[:, None], stretch.place(right)[:, None]
        x = np.array(stretch.x(low + (high - low) * (_NODES + 0.5)))
        x[:, 0], x[:, -1] = left, right
        z = logit(x.ravel()).reshape(x.shape)
        rise = z[:, -1] - z[:, 0]
        across = np.asarray(stretch.place(x) - low) / (high - low) - 0.5
        up = (z - z[:, :1]) / np.where(rise > 0, rise, 1.0)[:, None] - 0.5
        (forward, there), (backward, back) = _polynomials(across, up), _polynomials(up, across)
        error = np.maximum(there, back) * np.ptp(z, axis=1)
        rounding = EPSILON * (np.maximum(np.abs(left), np.abs(right)) + np.abs(stretch.lower))
        allowed = TOLERANCE * np.maximum(np.abs(z[:, 0]) / 30, 1.0)
        allowed += 8 * np.abs(rise) * rounding / (right - left)
        is_sliver = (right - left < 500 * rounding) | ((high - low)[:, 0] < 1e-11)
        error, allowed = np.where(error < 1, error, 1.0), np.where(allowed < 0.5, allowed, 0.5)
        allowed = np.where(np.isfinite(z).all(1), allowed, 0.0)
        parts = z[:, 0], z[:, -1], forward, backward, error, allowed, is_sliver
        return Fits(left, right, *parts, np.zeros(len(left), int))

    def rows(self, chosen: np.ndarray | slice) -> "Fits":
        return Fits(*(part[chosen] for part in self))

    @property
    def is_noisy(self) -> np.ndarray:
        # In the bulk, what looks like much noise is many kinks.
        in_bulk = np.minimum(np.abs(self.bottom), np.abs(self.top)) < BULK
        return (self.strikes >= 2) & ~(in_bulk & (self.error > 1e-6) & (self.error < 1))

    def short_of(self, is_broken: np.ndarray, centre: float) -> "Fits":
        """The panels about the centre, up to the first broken one on each side."""
        low = self.right[is_broken & (self.right <= centre)].max(initial=-np.inf)
        high = self.left[is_broken & (self.right > centre)].min(initial=np.inf)
        return self.rows((self.left >= low) & (self.right <= high))


def fitted(logit: Logit, stretch: Stretch, edges: np.ndarray, centre: float) -> Fits:
    """In order, and as far out as the function holds."""
    fits = Fits.of(logit, stretch, edges[:-1], edges[1:])
    while True:
        is_open = (fits.error > fits.allowed) & ~fits.is_sliver & ~fits.is_noisy
        room = _MOST_PANELS + len(edges) - len(fits.left)
        if not 0 < is_open.sum() <= room:
            break
        old = fits.rows(is_open)
        middle = stretch.x((stretch.place(old.left) + stretch.place(old.right)) / 2)
        new = Fits.of(logit, stretch, np.append(old.left, middle), np.append(middle, old.right))
        is_no_better = new.error.reshape(2, -1).min(0) > old.error / 8
        new = new._replace(strikes=np.tile(np.where(is_no_better, old.strikes + 1, 0), 2))
        fits = Fits(*map(np.concatenate, zip(fits.rows(~is_open), new, strict=True)))
        fits = fits.short_of(fits.is_noisy & (fits.error > np.maximum(NOISE, fits.allowed)), centre)
    fits = fits.short_of(fits.allowed == 0, centre)
    return fits.rows(np.argsort(fits.left))


def _polynomials(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through each row's points, and a bound on its error; a line where x does not rise."""
    # Points that crowd together would make the system singular.
    rises = (np.diff(x).min(1) > 1e-5) & (np.diff(x).prod(1) > 1e-16) & np.isfinite(x + y).all(1)
    x, y = (np.where(rises[:, None], part, _NODES) for part in (x, y))
    powers = np.linalg.solve(x[:, :, None] ** np.arange(NODES), y[:, :, None])[:, :, 0]
    # The last Chebyshev coefficient, and a little of the one before, which an even error has.
    error = np.abs(powers[:, -1]) / 2**13 + 1e-3 * np.abs(powers[:, -2]) / 2**11
    return powers, np.where(rises, error, 1.0)


def law_through(fits: Fits, stretch: Stretch, trust: Trust, kinks: np.ndarray) -> Interpolated:
    """Spare panels, which have no width, come first and leave few sizes to compile for."""

    def filled(values: np.ndarray, first: np.ndarray) -> np.ndarray:
        return padded(values[::-1], first, _LEAST_PANELS)[::-1]

    ends = np.maximum.accumulate(np.column_stack([fits.bottom, fits.top]).ravel())
    edges = np.append(filled(fits.left, fits.left[0]), fits.right[-1])
    logits = np.append(ends[0], filled(ends[1::2], ends[0]))
    forward, backward = (filled(part, part[0]) for part in (fits.forward, fits.backward))
    return Interpolated.through(stretch, edges, logits, (forward, backward), trust, kinks)
