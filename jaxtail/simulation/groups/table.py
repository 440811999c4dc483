"""The law of a sum from its bands of draws, with its sampling error as the table's error.

The tail at each edge is that band's own estimate, and its draws share out the mass up to the next.
Values that recur are atoms. Polynomials are laid through the rest to within its noise.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxtail.convolution.aggregate import errors_of_terms
from jaxtail.convolution.tables.law import NoisyTail, completed, interpolate_tail, with_atoms
from jaxtail.estimates.request import Progress
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import ErrorBounds, by_depth
from jaxtail.marginals.laws.interpolated import SupportTransform
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.float64 import TINY
from jaxtail.simulation.coupled.draws import CoupledBook
from jaxtail.simulation.groups.bands import (
    BAND_SHARE,
    RADII,
    CoupledSampler,
    Sampler,
    by_scramble,
    std_error,
)
from jaxtail.simulation.model import Model

DEEPEST_BY_DRAWS = 5e-14
"""A verb refuses what is below a thousand times this, and so reaches 1e-10."""
_DEEPEST_IF_COUPLED = 1e-10

_RTOL, _FAR_RTOL, _FAR_TAIL = 4e-4, 7e-4, 1e-6
_FIRST_DIRECTIONS = 2**13
_POINTS_A_BAND = 512
_LEAST_ATOM = 1e-4
"""As a share of the tail. A lighter one is smoothed, which is lost in the noise."""
_MOST_VALUES = 2**16
"""A sum of discrete risks lists all the values that were drawn, if they are no more."""


class Band(NamedTuple):
    tail: float
    """The probability beyond its lower edge."""
    top: float
    draws: Atoms
    """The distinct values within it, whose masses sum to 1."""
    error: float
    """The relative standard error of the tail."""

    @staticmethod
    def of(sampler: Sampler | CoupledSampler, model: Model, bar: Progress) -> "Band":
        totals, weights, done, wanted = np.zeros(0), np.zeros(0), 0, _FIRST_DIRECTIONS
        while True:
            more = list(sampler.chunks(done, wanted, bar))
            totals = np.concatenate([totals, *(draws.totals for draws in more)])
            weights = np.concatenate([weights, *(draws.weights for draws in more)])
            if not np.isfinite(weights.sum() + totals.sum()):
                raise FloatingPointError(
                    "A draw of the sum is beyond float64's range. Use lighter tails, or a limit."
                )
            tail = weights.mean() + TINY
            shares, first = weights / tail + TINY, slice(RADII * _FIRST_DIRECTIONS)
            levels = BAND_SHARE * np.array([0.35, 0.7, 1.0])
            *inner, top = np.quantile(
                totals[first], levels, weights=shares[first], method="inverted_cdf"
            )
            is_within = totals <= model.above_ties(top)
            error, done = _error(totals, shares, is_within, inner), wanted
            rtol = _RTOL if tail > _FAR_TAIL and isinstance(sampler, Sampler) else _FAR_RTOL
            if error <= rtol or done >= sampler.most_directions or tail < DEEPEST_BY_DRAWS:
                break
            wanted = min(done << math.ceil(math.log2(error / rtol)), sampler.most_directions)
        draws = Atoms(totals, shares / shares[is_within].sum()).where(is_within & (weights > 0))
        return Band(tail, float(top), draws.merged(model.above_ties), error)


def _error(
    totals: np.ndarray, shares: np.ndarray, is_within: np.ndarray, inner: list[float]
) -> float:
    """At the lower edge, together with the largest that the shares add at the `inner` points."""
    within = by_scramble(shares * is_within)
    errors = [
        std_error(by_scramble(shares * is_within * (totals > x)) / (within + TINY))
        * within.mean()
        / max((shares * (totals > x)).mean(), TINY)
        for x in inner
    ]
    return float(np.hypot(std_error(by_scramble(shares)), max(errors)))


def simulated_law(model: Model, coupled: CoupledBook | None, bar: Progress) -> Law:
    """It needs a model with a host."""

    def band(edge: float, number: int) -> Band:
        if coupled:
            return Band.of(CoupledSampler.beyond(coupled, edge, number), model, bar)
        return Band.of(Sampler.beyond(model, edge, number), model, bar)

    (start, end), inherited = map(float, model.support()), errors_of_terms(model)
    deepest = max(_DEEPEST_IF_COUPLED if coupled else DEEPEST_BY_DRAWS, 10 * float(inherited.lost))
    last = end - 1e-9 * (end - start) if end < np.inf else end
    bands = [band(-np.inf, 0)]
    while bands[-1].tail > deepest and bands[-1].top < last:
        bands.append(band(bands[-1].top, len(bands)))

    tails = np.array([band.tail for band in bands] + [0.0])
    masses = np.maximum(-np.diff(tails), 0.0)
    pieces = [
        (band.draws.places, mass * band.draws.masses)
        for band, mass in zip(bands, masses, strict=True)
    ]
    draws = Atoms.joined(*(Atoms(*piece) for piece in pieces)).merged(model.above_ties)
    errors = np.array([band.error for band in bands])
    # A band's upper end has the next one's error.
    errors = np.maximum(errors, np.append(errors[1:-1], [0.0, 0.0])[: len(errors)])

    is_atom = _are_atoms(draws, model)
    continuous, rest = None, draws.where(~is_atom)
    if len(rest.places):
        continuous, misses = _continuous_part(rest, draws, tails, errors, start, end)
        errors = np.hypot(errors, misses)
    law = with_atoms(draws.where(is_atom), continuous, rest.total)

    top, is_whole = bands[-1].top, model.above_ties(np.array(bands[-1].top)) >= end
    depth = -np.log(inherited.lost + (0.0 if is_whole else tails[-2]))
    gap_to_end = end - top if not is_whole and end - top < 0.02 * (end - start) < np.inf else np.inf
    # The last band only ends the table, unless the sum ends there too.
    errors[-1] *= is_whole
    relative = by_depth(tails, errors) + inherited.relative
    error_bounds = ErrorBounds(relative, np.array(depth), np.array(gap_to_end))
    tie_tolerance = float(model.above_ties(np.zeros(())))
    return completed(law, end, tie_tolerance, error_bounds, law.has_gaps or model.risks.has_gaps)


def _are_atoms(draws: Atoms, model: Model) -> np.ndarray:
    if not model.risks.sum_has_atoms:
        return np.zeros(len(draws.places), bool)
    if model.host.book.risks.are_discrete() and len(draws.places) <= _MOST_VALUES:
        return np.ones(len(draws.places), bool)
    tails = np.maximum(draws.onward[:-1], 1e3 * DEEPEST_BY_DRAWS)
    is_atom = (draws.masses > _LEAST_ATOM * tails) | (draws.places == model.start())
    return is_atom | ((~is_atom).sum() < _POINTS_A_BAND)


def _continuous_part(
    rest: Atoms, draws: Atoms, tails: np.ndarray, errors: np.ndarray, start: float, end: float
) -> tuple[Law, np.ndarray]:
    """With the root mean square of its misses in each band, relative to the whole tail."""
    shares = (rest.onward[1:] + rest.masses / 2) / rest.total
    logits = np.log1p(-np.minimum(shares, 1 - 1e-16)) - np.log(shares + TINY)
    _, kept = np.unique(np.floor(logits * _POINTS_A_BAND), return_index=True)
    kept = kept[(kept >= 16) & (kept < len(shares) - 16) & (rest.places[kept] < end)]
    x, shares, logits = rest.places[kept], shares[kept], logits[kept]
    transform = SupportTransform(np.array(start), np.array(end), end < np.inf)

    def at(points: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(np.interp(transform.place(points), transform.place(x), logits)))

    whole = draws.beyond(x) + TINY
    band = np.clip(np.searchsorted(-tails, -whole) - 1, 0, len(errors) - 1)
    noise = errors[band] * whole * np.sqrt(np.minimum(2 * (1 - shares), 1.0))
    noisy = NoisyTail(at, transform, x, shares, 2 * (noise + TINY) / rest.total)
    law, misses = interpolate_tail(noisy, np.zeros(0))
    squares, counts = (
        np.bincount(band, part, len(errors)) for part in ((misses * rest.total / whole) ** 2, None)
    )
    return law, np.sqrt(squares / np.maximum(counts, 1))
