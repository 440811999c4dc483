"""The law of a function that only the host can evaluate, as deep as that function holds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.curves.fits import NOISE, TOLERANCE, Fits, Logit, fitted, law_through
from jaxtail.marginals.curves.panels import Interpolated, Stretch
from jaxtail.marginals.errors import Trust
from jaxtail.marginals.laws.continuous import MOST_KINKS
from jaxtail.numerics.either import padded
from jaxtail.numerics.float64 import EPSILON, FORMULA_HAZARD, SAFE_HAZARD
from jaxtail.numerics.table import BULK

Function = Callable[[np.ndarray], np.ndarray]

_LAST_LOGITS = FORMULA_HAZARD - 4, FORMULA_HAZARD + 4


class Unfit(Exception):
    """The function is no distribution, or too rough to tabulate. The message says where."""


class Source(NamedTuple):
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


def tabulated(source: Source) -> Interpolated:
    logit, lower, upper, centre, _, points, density = source
    stretch = Stretch(np.array(lower, float), np.array(upper, float), bool(upper < np.inf))
    marched = [_march(source, stretch, side) for side in (-1, 1)]
    edges = np.unique(np.concatenate([*marched, points]))
    edges = edges[(edges >= marched[0][-1]) & (edges <= marched[1][-1])]
    if len(edges) < 2:
        raise Unfit(f"its cdf is not a number between 0 and 1 near x = {centre:.6g}")
    fits = fitted(logit, stretch, edges, centre)
    error = np.where(fits.is_sliver, 0.0, fits.error)
    if density is not None:
        error = np.maximum(error, _disagreement(fits, stretch, density))
    fits = fits._replace(error=error)
    fits = fits.short_of((error > NOISE) & (fits.bottom > BULK), centre)
    _check(fits, source)
    kinks = np.unique(np.append(points, _kinks(fits, stretch)))
    kinks = kinks[kinks > lower][:MOST_KINKS] - lower
    kinks = padded(kinks, 0.0, MOST_KINKS) if len(kinks) else kinks
    return law_through(fits, stretch, _trust(fits, upper), kinks)


def _march(source: Source, stretch: Stretch, side: int) -> np.ndarray:
    """Edges from the centre outward, one at a time, since far out a function may fail or hang."""
    end = source.upper if side > 0 else source.lower
    if np.isfinite(end):
        end -= side * max(2000 * EPSILON * (abs(end) + abs(source.lower)), 1e-300)
    centre, last = stretch.place(np.array([source.centre, np.clip(end, -1e300, 1e300)]))
    beside = stretch.place(np.array(source.centre + source.spread / 2))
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
        found = side * source.logit(np.atleast_1d(stretch.x(np.array(place))))[0]
        if depth - 1e-6 <= found <= _LAST_LOGITS[1] and found > -np.inf:
            places, depth = [*places, place], found
        else:
            failed = place
    return np.append(source.centre, stretch.x(np.array(places[1:])))


def _disagreement(fits: Fits, stretch: Stretch, density: Function) -> np.ndarray:
    """The relative error of the upper tail, by how its slope differs from the density."""
    low, high = stretch.place(fits.left), stretch.place(fits.right)
    middle, rise = (low + high) / 2, fits.top - fits.bottom
    logit = fits.bottom + rise * (fits.forward[:, 0] + 0.5)
    x = np.asarray(stretch.x(middle + 1e-4 * np.array([[-1], [0], [1]])))
    expected = density(x[1]) * (x[2] - x[0]) / 2e-4 * (2 + 2 * np.cosh(logit))
    miss = np.abs(rise * fits.forward[:, 1] / (high - low) / expected - 1)
    # Noise in the table or in x shows in a slope many times over, and is counted already.
    explained = (
        1e-6 + 200 * (fits.error + fits.allowed) / rise + 1e-15 * np.abs(x[1]) / np.ptp(x, 0)
    )
    counts = (logit > 0) & (expected > 0) & (expected < np.inf) & (miss > explained)
    return np.where(counts & ~fits.is_sliver, np.minimum(miss, 1.0), 0.0)


def _check(fits: Fits, source: Source) -> None:
    if not len(fits.left):
        raise Unfit(f"its cdf is not a number between 0 and 1 near x = {source.centre:.6g}")
    low, high = (1 / (1 + np.exp(-logit)) for logit in (fits.bottom, fits.top))
    is_inner = ~np.isin(fits.left, source.points) & ~np.isin(fits.right, source.points)
    is_inner[[0, -1]] = False
    faults = [
        ((high < low - 1e-7) | (low < np.append(0.0, high[:-1]) - 1e-7), "its cdf falls"),
        ((high * fits.error > 1e-3) & (fits.bottom < BULK), "its functions are rough or disagree"),
        (fits.is_sliver & is_inner & (high - low > 1e-4), "its cdf jumps"),
    ]
    for wrong, fault in faults:
        if wrong.any():
            raise Unfit(f"{fault} near x = {fits.left[wrong][0]:.6g}")
    # What lies beyond a table counts as at its end, so that must be little, or be there.
    sides = (fits.left[0], source.lower, low[0]), (fits.right[-1], source.upper, 1 - high[-1])
    for edge, end, mass in sides:
        is_at_end = abs(edge - end) < 1e-9 * (source.spread + abs(source.centre))
        if mass > 1e-5 and not is_at_end and abs(edge) < 1e299:
            raise Unfit(f"its cdf gives out at x = {edge:.6g}, with {mass:.2g} of the mass beyond")


def _kinks(fits: Fits, stretch: Stretch) -> np.ndarray:
    """Halving closes in on a kink from both sides."""
    widths = stretch.place(fits.right) - stretch.place(fits.left)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(widths, 3), 7)
    is_narrowest = (widths <= around.min(1) * 1.01) & (around[:, [0, -1]].min(1) > 1.5 * widths)
    is_narrowest &= (widths < 1e-4) & (np.abs(fits.bottom) < BULK)
    return fits.right[is_narrowest & ~np.roll(is_narrowest, 1)]


def _trust(fits: Fits, upper: float) -> Trust:
    depths = np.logaddexp(0.0, fits.bottom)
    # An error in the logit, times the cdf, is the relative error of the survival function.
    error = np.where(fits.error > 100 * TOLERANCE, fits.error, 0.0) / (1 + np.exp(-fits.top))
    errors = np.zeros(len(DEPTHS))
    np.maximum.at(errors, np.searchsorted(DEPTHS, depths, "right") - 1, error)
    depth, sliver = np.logaddexp(0.0, fits.top[-1]), upper - fits.right[-1]
    is_at_end = sliver < 0.01 * (upper - fits.left[np.argmin(np.abs(fits.bottom))]) or depth > SAFE_HAZARD
    return Trust(errors, np.array(depth), np.array(sliver if is_at_end else np.inf))


