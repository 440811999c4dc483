"""From a sum's lattices to its law, with error bounds.

The atoms are listed exactly. The continuous part is interpolated by piecewise polynomials, which
are checked against the lattices, and the errors of both steps go into the law's `ErrorBounds`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.tables.scales import Multiscale, NotConverged, SumSource
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.continuous import ContinuousLaw
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds, LocalErrors, by_depth
from jaxtail.marginals.laws.interpolated import (
    InterpolatedLaw,
    Panels,
    SupportTransform,
    law_through,
)
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import MixedLaw, SplicedLaw
from jaxtail.numerics.dispatch import padded
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.table import NODES, polynomial_at
from jaxtail.numerics.tracing import Numeric

_WELL_ABOVE = 3.0

_SHALLOWEST = 1e-3
"""A table that does not hold to this probability, or nearly to its end, is refused."""


def tabulate_sum(source: SumSource) -> Law:
    continuous, errors, reached, x, peaks = ContinuousPart.of(source)
    has_mass = continuous or source.atoms.total
    law = with_atoms(source.atoms, continuous, source.weight) if has_mass else None
    left, gap_to_end = 0.0 if source.is_whole else source.deepest, np.inf
    if reached < (source.end if source.is_whole else source.truncation):
        left = (
            max(source.deepest, float(np.exp(-law.cum_hazard(np.array(reached))))) if law else 1.0
        )
        if source.is_whole and source.end - reached < 0.02 * (source.end - source.start):
            gap_to_end = source.end - reached
    if not law or (left > _SHALLOWEST and gap_to_end == np.inf):
        raise NotConverged(f"its lattices do not converge just above x = {reached:.6g}")

    errors, depth = errors + source.inherited.relative, -np.log(left + source.inherited.lost)
    error_bounds = ErrorBounds(
        np.where(errors > RESOLUTION, errors, 0.0), np.array(depth), np.array(gap_to_end)
    )
    # Each atom is a sum, which rounds.
    places, masses = source.atoms
    largest = np.abs(places[masses > RESOLUTION]).max(initial=0.0)
    tie_tolerance = source.tie_tolerance + 8 * EPSILON * largest if largest else 0.0
    law = completed(law, source.end, tie_tolerance, error_bounds, law.has_gaps or source.has_gaps)
    return law.with_local_errors(_local_errors(law, x, peaks))


def _local_errors(law: Law, x: np.ndarray, peaks: np.ndarray) -> LocalErrors:
    """Between those neighbouring points whose error is well above the average at their depth."""
    peaks, cum_hazards = np.maximum(peaks[:-1], peaks[1:]), law.cum_hazard(x[:-1])
    average = law.error_bounds.relative_at(cum_hazards) * np.exp(-cum_hazards)
    is_large = (peaks > _WELL_ABOVE * average) & (cum_hazards < law.error_bounds.depth)
    return law.errors_on(x[:-1][is_large], x[1:][is_large], peaks[is_large])


def with_atoms(atoms: Atoms, continuous: Law | None, weight: float) -> Law:
    """The law that has these atoms, beside a continuous part of this weight."""
    if continuous and not len(atoms.places):
        return continuous
    discrete = DiscreteLaw.of(*atoms)
    if not continuous:
        return discrete
    weights = np.array([atoms.total, weight]) / (atoms.total + weight)
    if discrete.end <= continuous.start:
        return SplicedLaw.of(discrete, continuous, weights)
    return MixedLaw.of([discrete, continuous], weights)


def completed(
    law: Law, end: float, tie_tolerance: float, error_bounds: ErrorBounds, has_gaps: bool
) -> Law:
    """A tabulated law, with what is known of it beyond its table."""
    known = {
        "end": np.array(end),
        "tie_tolerance": np.array(tie_tolerance),
        "error_bounds": error_bounds,
        "has_gaps": has_gaps,
    }
    if isinstance(law, ContinuousLaw):
        known["width"] = known["end"] - law.start
    return dataclasses.replace(law, **known)


# The continuous parts of a sum as one table, with the whole tail's error at each depth.

_LARGEST_USABLE = 0.05
"""The relative error at which a table stops."""


class NoisyTail(NamedTuple):
    """A continuous law, as the share of it that is above x."""

    at: Callable[[np.ndarray], np.ndarray]
    transform: SupportTransform
    x: np.ndarray
    """Rising points at which the panels are checked, and may end."""
    values: np.ndarray
    allowed: np.ndarray

    def logit(self, x: np.ndarray) -> np.ndarray:
        return _logit(self.at(x))


class ContinuousPart(NamedTuple):
    law: ContinuousLaw | None
    """None if it is too light to matter anywhere."""
    errors: Numeric
    reached: float
    """The x up to which the lattices converged."""
    x: np.ndarray = np.zeros(0)
    peaks: np.ndarray = np.zeros(0)
    """Rising points, and the largest error of the whole tail near each."""

    @staticmethod
    def of(source: SumSource) -> "ContinuousPart":
        if not source.weight:
            return ContinuousPart(None, EXACT.relative, source.truncation)
        multiscale = Multiscale.of(source)
        ends, errors, sizes = multiscale.blocks()
        if source.has_hidden_atoms:
            # A block that starts on a large jump has next to none of the tail that may be off.
            sizes = np.append(sizes[0], sizes[:-1])
        good = int(np.argmax(np.append(errors / sizes, 1.0) > _LARGEST_USABLE))
        ends, errors, sizes = (part[: max(good, 1)] for part in (ends, errors, sizes))

        law, below, (tail, moved) = None, EXACT.relative, _tail(multiscale, ends, errors)
        x, peaks = np.hstack([(scale.x, scale.peaks) for scale in multiscale.scales])
        peaks = np.interp(tail.x, x, peaks) + moved
        if len(tail.x) > 1:
            law, misses = interpolate_tail(tail, source.kinks)
            misses, block = source.weight * misses, np.searchsorted(ends, tail.x)
            peaks, widths = peaks + misses, np.gradient(tail.x)
            if source.has_hidden_atoms and source.known_weight:
                peaks[:-1] += source.weight * _hidden_steps(tail, law)
            missed, lengths = (np.bincount(block, a * widths, len(ends)) for a in (misses, 1.0))
            errors = errors + np.append(0.0, missed[1:] / np.where(lengths > 0, lengths, 1.0)[1:])
            # With next to no chance of two claims, the first block reaches far into the tail.
            tails = (source.weight * tail.values + source.atoms.beyond(tail.x))[block == 0]
            below = by_depth(np.append(1.0, tails), misses[block == 0] / (tails + source.deepest))
        whole = multiscale.at(ends) + source.known(ends) + source.atoms.beyond(ends)
        errors = below + by_depth(np.append(1.0, whole), errors / sizes)
        # An error is as wide as a lattice's cells, however closely the breakpoints lie within them.
        is_edge = np.isin(tail.x, x) | (tail.x < x[0])
        is_edge[:1] = is_edge[-1:] = True
        peaks = np.maximum.reduceat(peaks, np.flatnonzero(is_edge))
        return ContinuousPart(law, errors, float(ends[-1]), tail.x[is_edge], peaks)


def _hidden_steps(tail: NoisyTail, law: Law) -> np.ndarray:
    """Between each two of the tail's points: the size of a step there that the law misses."""
    middles = (tail.x[:-1] + tail.x[1:]) / 2
    return 2 * np.abs(np.exp(-law.cum_hazard(middles)) - tail.at(middles))


def _tail(
    multiscale: Multiscale, ends: np.ndarray, errors: np.ndarray
) -> tuple[NoisyTail, np.ndarray]:
    """Over the blocks with these ends and errors, wherever it stands clear of rounding.

    With how far each value had to be moved for the tail to fall throughout.
    """
    source, weight = multiscale.source, multiscale.source.weight
    x = np.concatenate(
        [*(scale.x for scale in multiscale.scales), ends, source.knots, source.kinks]
    )
    x = np.unique(x[(x > source.lower) & (x <= ends[-1]) & (x < source.end)])
    known, is_new = source.roughly_known(x), ~np.isin(x, source.knots)
    known[is_new] = source.known(x[is_new])
    given = np.maximum(multiscale.at(x) + known, 0.0)
    values = _falling(given, np.diff(x, prepend=source.lower))
    allowed = source.allowed(values, values + source.atoms.beyond(x))
    first = np.flatnonzero((weight - values < 1e-3 * allowed) | (weight < allowed)).max(initial=-1)
    kept = slice(first + 1, np.flatnonzero(values > 1e-4 * allowed).max(initial=-2) + 2)
    x, values, allowed, moved = (part[kept] for part in (x, values, allowed, abs(values - given)))

    def at(points: np.ndarray) -> np.ndarray:
        # Noise must not make it rise.
        low = values[np.minimum(np.searchsorted(x, points), len(x) - 1)]
        high = values[np.maximum(np.searchsorted(x, points, "right") - 1, 0)]
        return np.clip(multiscale.at(points) + source.known(points), low, high) / weight

    upper = source.end if source.is_whole else np.inf
    transform = SupportTransform(np.array(source.lower), np.array(upper), bool(upper < np.inf))
    allowed = np.maximum(allowed / 10, np.append(0.0, errors[1:])[np.searchsorted(ends, x)] / 2)
    return NoisyTail(at, transform, x, values / weight, allowed / weight), moved


def _falling(tails: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The nearest that never rise."""
    # Most rise only by rounding, and need not wait for SciPy to be imported.
    highest = np.maximum.accumulate(tails[::-1])[::-1]
    if (tails >= highest * (1 - 1e-12)).all():
        return highest
    # A lattice overshoots beside a jump, which the running maximum carries far to the left.
    from scipy.optimize import isotonic_regression

    return isotonic_regression(tails, weights=widths, increasing=False).x


# Polynomial panels through a tail that is known only to some error.

_MOST_PANELS = 2**15 - 2
_FIRST_RISE = 2.0
_LINE = np.eye(NODES)[1]
_PLACES = np.linspace(-0.5, 0.5, 17)
_EXTRAPOLATED = 40.0
"""How much further the logit goes beyond each end, along a line."""


def interpolate_tail(tail: NoisyTail, kinks: np.ndarray) -> tuple[InterpolatedLaw, np.ndarray]:
    """The law, and its error at each of the tail's points."""
    logits = np.maximum.accumulate(_logit(tail.values))
    stages = np.floor(logits / _FIRST_RISE)
    is_edge = (np.diff(stages, prepend=-np.inf) > 0) | np.isin(tail.x, kinks)
    edges = np.union1d(np.flatnonzero(is_edge), len(tail.x) - 1)
    left, right, done, errors = edges[:-1], edges[1:], [], np.zeros(len(tail.x))
    while len(left):
        panels, misses = _tried(tail, left, right, errors)
        misses[right - left < 2] = 0.0
        room = _MOST_PANELS - len(left) - sum(len(part.left) for part in done)
        # Most of the room is kept, so that the worst panels can be halved again and again.
        is_open = misses > max(1.0, np.sort(misses)[::-1][room // 3 :].max(initial=0.0))
        done.append(panels.rows(~is_open))
        middle = (left + right)[is_open] // 2
        left, right = np.append(left[is_open], middle), np.append(middle, right[is_open])
    panels = Panels(*map(np.concatenate, zip(*done, *_extrapolated(tail, logits), strict=True)))
    inside = kinks[(kinks > tail.x[0]) & (kinks < tail.x[-1])]
    shifted = padded(inside - tail.transform.lower, 0.0) if len(inside) else inside
    return law_through(panels.rows(np.argsort(panels.left)), tail.transform, EXACT, shifted), errors


def _logit(tail: np.ndarray) -> np.ndarray:
    tail = np.clip(tail, 1e-60, 1 - 1e-16)
    return np.log1p(-tail) - np.log(tail)


def _tried(
    tail: NoisyTail, left: np.ndarray, right: np.ndarray, errors: np.ndarray
) -> tuple[Panels, np.ndarray]:
    """Panels between these points, and their errors over those allowed. It fills in `errors`."""
    panels = _rising(Panels.of(tail.logit, tail.transform, tail.x[left], tail.x[right]))
    firsts = np.cumsum(right - left) - (right - left)
    panel = np.repeat(np.arange(len(left)), right - left)
    point = np.arange(len(panel)) + (left - firsts)[panel]
    low, high = (np.asarray(tail.transform.place(x))[panel] for x in (panels.left, panels.right))
    share = (tail.transform.place(tail.x[point]) - low) / np.where(high > low, high - low, 1.0)
    place = np.clip(share, 0, 1) - 0.5
    rise = (panels.top - panels.bottom)[panel]
    risen = polynomial_at(panels.forward.ravel(), panel, place) + 0.5
    logit = panels.bottom[panel] + rise * risen
    values = tail.values[point]
    by_inverse = _round_trip(panels)[panel] * np.abs(rise * values * (1 - values))
    errors[point] = np.abs(1 / (1 + np.exp(logit)) - values) + by_inverse
    return panels, np.maximum.reduceat(errors[point] / tail.allowed[point], firsts)


def _rising(panels: Panels) -> Panels:
    """With a line in each panel whose polynomials do not rise throughout."""
    powers = np.vander(_PLACES, NODES, increasing=True).T
    steps = np.minimum(np.diff(panels.forward @ powers), np.diff(panels.backward @ powers))
    falls = steps.min(1, keepdims=True) < 0
    forward, backward = (np.where(falls, _LINE, part) for part in (panels.forward, panels.backward))
    return panels._replace(forward=forward, backward=backward)


def _round_trip(panels: Panels) -> np.ndarray:
    """How far each panel's two polynomials are from undoing each other."""
    there = np.polynomial.polynomial.polyval(_PLACES, panels.backward.T)
    back = np.polynomial.polynomial.polyval(there, panels.forward.T[:, :, None], tensor=False)
    return np.abs(back - _PLACES).max(1)


def _extrapolated(tail: NoisyTail, logits: np.ndarray) -> list[Panels]:
    """A last panel on each side, in which the law goes on as a power.

    Past its depth a table is not used, but a cliff there would hold up any sum that it is in.
    """
    transform, panels = tail.transform, []
    places = np.asarray(transform.place(tail.x))
    for side, outer, end in (-1, 0, transform.lower), (1, -1, min(transform.upper, 1e300)):
        inner = np.argmin(np.abs(logits - (logits[outer] - side)))
        slope = (logits[outer] - logits[inner]) / (places[outer] - places[inner])
        nearest = end - side * max(1e-15 * (abs(end) + abs(transform.lower)), TINY)
        x = side * min(
            side * transform.x(places[outer] + side * _EXTRAPOLATED / slope), side * nearest
        )
        if side * (x - tail.x[outer]) > 0:

            def line(x: np.ndarray, at: int = outer, slope: float = slope) -> np.ndarray:
                return logits[at] + slope * (np.asarray(transform.place(x)) - places[at])

            ends = np.sort(np.append(x, tail.x[outer]))
            panels.append(_rising(Panels.of(line, transform, ends[:1], ends[1:])))
    return panels
