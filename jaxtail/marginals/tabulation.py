"""The law of a function that only the host can evaluate, such as a cdf of SciPy's.

The logit of the cdf is interpolated outward from the median, for as far as the function keeps its
digits and agrees with its density.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.laws.affine import times
from jaxtail.marginals.laws.continuous import MOST_KINKS, ContinuousLaw, ScaledLaw
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.interpolated import (
    NOISE,
    TOLERANCE,
    InterpolatedLaw,
    Logit,
    Panels,
    SupportTransform,
    interpolate_logit,
    law_through,
)
from jaxtail.numerics.dispatch import padded
from jaxtail.numerics.float64 import EPSILON, FORMULA_CUM_HAZARD, SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.table import BULK
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, tolerating_nan, xp

Function = Callable[[np.ndarray], np.ndarray]

_LAST_LOGITS = FORMULA_CUM_HAZARD - 4, FORMULA_CUM_HAZARD + 4


class CannotTabulate(Exception):
    """The function is no distribution, or too rough to tabulate. The message says where."""


class HostFunction(NamedTuple):
    logit: Logit
    lower: float
    upper: float
    centre: float
    spread: float
    """A point in the bulk of the law, and about how wide that is."""
    points: Sequence[float] | np.ndarray = ()
    """Known kinks."""
    density: Function | None = None
    """To check the tail against."""


def logit_of(cdf: Function, sf: Function, median: float) -> Logit:
    """Each side of the median comes from the function that is small there."""

    def logit(x: np.ndarray) -> np.ndarray:
        is_above, tail = x > median, np.empty(x.shape)
        for function, chosen in (cdf, ~is_above), (sf, is_above):
            if chosen.any():
                tail[chosen] = function(x[chosen])
        return np.where(is_above, -1.0, 1.0) * (np.log(tail) - np.log1p(-tail))

    return logit


def tabulated(source: HostFunction) -> InterpolatedLaw:
    logit, lower, upper, centre, spread, points, density = source
    lower, own_spread = (lower, None) if lower > -np.inf else (centre - spread, np.array(spread))
    transform = SupportTransform(
        np.array(lower, float), np.array(upper, float), bool(upper < np.inf), own_spread
    )
    sides = [_edges_outward(source, transform, side) for side in (-1, 1)]
    edges = np.unique(np.concatenate([*sides, points]))
    edges = edges[(edges >= sides[0][-1]) & (edges <= sides[1][-1])]
    if len(edges) < 2:
        raise CannotTabulate(f"its cdf is not a number between 0 and 1 near x = {centre:.6g}")
    panels = interpolate_logit(logit, transform, edges, centre)
    error = np.where(panels.is_too_narrow, 0.0, panels.error)
    if density is not None:
        error = np.maximum(error, _disagreement(panels, transform, density))
    panels = panels._replace(error=error)
    panels = panels.short_of((error > NOISE) & (panels.bottom > BULK), centre)
    _check(panels, source)
    kinks = np.unique(np.append(points, _kinks(panels, transform)))
    kinks = kinks[kinks > lower][:MOST_KINKS] - lower
    kinks = padded(kinks, 0.0, MOST_KINKS) if len(kinks) else kinks
    error_bounds = _error_bounds(panels, upper)
    if source.lower == -np.inf and -panels.bottom[0] < error_bounds.depth:
        error_bounds = ErrorBounds(error_bounds.relative, -panels.bottom[0], np.array(np.inf))
    return law_through(panels, transform, error_bounds, kinks)


def _edges_outward(source: HostFunction, transform: SupportTransform, side: int) -> np.ndarray:
    """Edges from the centre outward, one at a time, since far out a function may fail or hang."""
    end = source.upper if side > 0 else source.lower
    if np.isfinite(end):
        end -= side * max(2000 * EPSILON * (abs(end) + abs(float(transform.lower))), TINY)
    centre, last = transform.place(np.array([source.centre, np.clip(end, -1e300, 1e300)]))
    beside = transform.place(np.array(source.centre + source.spread / 2))
    step = float(np.fmin(abs(beside - centre), 0.5))
    places, depth, failed = [centre], -np.inf, None
    for _ in range(100):
        here = places[-1]
        if side * (last - here) <= 0 or depth > _LAST_LOGITS[0]:
            break
        if failed is None:
            place, step = here + side * min(step, abs(last - here)), 1.5 * step
        elif abs(failed - here) > 1e-6 * min(step, 1.0):
            place = (here + failed) / 2
        else:
            break
        found = side * source.logit(np.atleast_1d(transform.x(np.array(place))))[0]
        if depth - 1e-6 <= found <= _LAST_LOGITS[1] and found > -np.inf:
            places, depth = [*places, place], found
        else:
            failed = place
    return np.append(source.centre, transform.x(np.array(places[1:])))


def _disagreement(panels: Panels, transform: SupportTransform, density: Function) -> np.ndarray:
    """The relative error of the upper tail, by how its slope differs from the density."""
    low, high = transform.place(panels.left), transform.place(panels.right)
    middle, rise = (low + high) / 2, panels.top - panels.bottom
    logit = panels.bottom + rise * (panels.forward[:, 0] + 0.5)
    x = np.asarray(transform.x(middle + 1e-4 * np.array([[-1], [0], [1]])))
    expected = density(x[1]) * (x[2] - x[0]) / 2e-4 * (2 + 2 * np.cosh(logit))
    miss = np.abs(rise * panels.forward[:, 1] / (high - low) / expected - 1)
    # Noise in the table or in x shows in a slope many times over, and is counted already.
    explained = (
        1e-6 + 200 * (panels.error + panels.allowed) / rise + 1e-15 * np.abs(x[1]) / np.ptp(x, 0)
    )
    counts = (logit > 0) & (expected > 0) & (expected < np.inf) & (miss > explained)
    return np.where(counts & ~panels.is_too_narrow, np.minimum(miss, 1.0), 0.0)


def _check(panels: Panels, source: HostFunction) -> None:
    if not len(panels.left):
        raise CannotTabulate(
            f"its cdf is not a number between 0 and 1 near x = {source.centre:.6g}"
        )
    low, high = (1 / (1 + np.exp(-logit)) for logit in (panels.bottom, panels.top))
    is_inner = ~np.isin(panels.left, source.points) & ~np.isin(panels.right, source.points)
    is_inner[[0, -1]] = False
    faults = [
        ((high < low - 1e-7) | (low < np.append(0.0, high[:-1]) - 1e-7), "its cdf falls"),
        (
            (high * panels.error > 1e-3) & (panels.bottom < BULK),
            "its functions are rough or disagree",
        ),
        (panels.is_too_narrow & is_inner & (high - low > 1e-4), "its cdf jumps"),
    ]
    for wrong, fault in faults:
        if wrong.any():
            raise CannotTabulate(f"{fault} near x = {panels.left[wrong][0]:.6g}")
    # What lies beyond a table counts as at its end, so that must be little, or be there.
    sides = (panels.left[0], source.lower, low[0]), (panels.right[-1], source.upper, 1 - high[-1])
    for edge, end, mass in sides:
        is_at_end = abs(edge - end) < 1e-9 * (source.spread + abs(source.centre))
        if mass > 1e-5 and not is_at_end and abs(edge) < 1e299:
            raise CannotTabulate(
                f"its cdf gives out at x = {edge:.6g}, with {mass:.2g} of the mass beyond"
            )


def _kinks(panels: Panels, transform: SupportTransform) -> np.ndarray:
    """Halving closes in on a kink from both sides."""
    widths = transform.place(panels.right) - transform.place(panels.left)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(widths, 3), 7)
    is_narrowest = (widths <= around.min(1) * 1.01) & (around[:, [0, -1]].min(1) > 1.5 * widths)
    is_narrowest &= (widths < 1e-4) & (np.abs(panels.bottom) < BULK)
    return panels.right[is_narrowest & ~np.roll(is_narrowest, 1)]


def _error_bounds(panels: Panels, upper: float) -> ErrorBounds:
    depths = np.logaddexp(0.0, panels.bottom)
    # An error in the logit, times the cdf, is the relative error of the survival function.
    error = np.where(panels.error > 100 * TOLERANCE, panels.error, 0.0) / (1 + np.exp(-panels.top))
    errors = np.zeros(len(DEPTHS))
    np.maximum.at(errors, np.searchsorted(DEPTHS, depths, "right") - 1, error)
    depth, gap_to_end = np.logaddexp(0.0, panels.top[-1]), upper - panels.right[-1]
    is_at_end = (
        gap_to_end < 0.01 * (upper - panels.left[np.argmin(np.abs(panels.bottom))])
        or depth > SAFE_CUM_HAZARD
    )
    return ErrorBounds(errors, np.array(depth), np.array(gap_to_end if is_at_end else np.inf))


class TabulatedMarginal(AbstractMarginal):
    """A tabulated law as a marginal. Beyond its table it gives NaN, which public methods refuse."""

    _users_method: ClassVar[str | None] = None
    law: InterpolatedLaw

    @staticmethod
    @tolerating_nan()
    def of(source: HostFunction) -> "TabulatedMarginal":
        return TabulatedMarginal(tabulated(source))

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def _lower(self) -> Real:
        return self.law.transform.lower

    def _width(self) -> Real:
        return self.law.transform.upper - self._lower()

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        is_beyond = (self._lower() + shifted_loss > self.law.ends[1]) & (
            self.law.error_bounds.gap_to_end == np.inf
        )
        cum_hazard = xp.where(is_beyond, np.inf, self.law._cum_hazard(shifted_loss))
        return xp.where(is_beyond & self.law.error_bounds.gives_out(cum_hazard), np.nan, cum_hazard)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        is_beyond = (cum_hazard > self.law.error_bounds.depth) & (
            self.law.error_bounds.gap_to_end == np.inf
        )
        return xp.where(is_beyond, np.nan, self.law._shifted_loss(cum_hazard))

    def _build_law(self) -> InterpolatedLaw:
        return self.law

    def _variation(self) -> Real | None:
        """Read off the table, if the slope of its far tail has settled or is clearly growing."""
        if self.law.transform.has_upper:
            return np.inf
        cum_hazards = self.law.error_bounds.depth * np.array([0.4, 0.5, 0.7, 0.8])
        near, far = (np.diff(cum_hazards) / np.diff(np.log(self.law._shifted_loss(cum_hazards))))[
            ::2
        ]
        if abs(far / near - 1) < 1e-6:
            return float(f"{far:.7g}")
        # Nearer in, the slope of a power tail may still be growing too.
        return np.inf if far > 1.2 * near and self.law.error_bounds.depth > 300 else None


class Rescaled(ClosedFormMarginal):
    """A family with no closed forms: a tabulated member of scale 1, `_standard`, times a scale."""

    scale: eqx.AbstractVar[Numeric]

    @abc.abstractmethod
    def _standard(self) -> AbstractMarginal: ...

    def _lower(self) -> Real:
        return self.scale * self._standard()._lower()

    def _width(self) -> Real:
        return times(self.scale, self._standard()._width())

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        return self._standard()._cum_hazard(shifted_loss / self.scale)

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return self.scale * self._standard()._shifted_loss(cum_hazard)

    def _build_law(self) -> ContinuousLaw:
        law, scale = cast(ContinuousLaw, self._standard()._law()), self.scale
        error_bounds, kinks = law.error_bounds.scaled(scale), stop_gradient(scale) * law.kinks
        return ScaledLaw.of(
            self._lower(), self._width(), error_bounds, kinks, law.for_kernels(), scale
        )

    def _variation(self) -> Real | None:
        return self._standard()._variation()
