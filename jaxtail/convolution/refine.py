"""The loop of the convolution: plan, evaluate and read, on finer lattices until the error is small.

A threshold fixes its own truncation point. For a level, a search on the coarsest lattice first finds
roughly where the value at risk lies.
"""

from typing import NamedTuple

import numpy as np

from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.evaluate import evaluate
from jaxtail.convolution.nodes import PilotNodes, factor_step
from jaxtail.convolution.plan import HEADROOM, Effort, GaveUp, Plan, Planner, check_range
from jaxtail.convolution.read import Curves, Measure, Reader, Reading
from jaxtail.convolution.sums import BLOCK
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.estimates.request import Progress, Request
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.portfolio.host import HostBook

_LEAST_SHARE = 1 / 8
"""A value at risk below this share of the truncation point needs a lattice of its own."""
_NEAREST = 1e-12


class Group(NamedTuple):
    """Thresholds or levels that share their lattices."""

    truncation: float
    entries: np.ndarray
    """Shifted thresholds, or for levels the probabilities beyond them."""
    shifted_thresholds: np.ndarray
    """For levels these are rough."""
    least: float
    """A lower bound on the smallest probability."""
    own: np.ndarray
    """Each distinct risk's mean beyond the truncation point, if the goal has means."""


class Refined(NamedTuple):
    reading: Reading
    has_converged: np.ndarray
    shifted_thresholds: np.ndarray
    """Infinite for a level that turned out to be beyond the lattice."""
    probability: Reading
    points: int
    """Cells times nodes, on the finest lattice."""


def refine(
    book: HostBook, measure: Measure, group: Group, request: Request, effort: Effort
) -> Refined:
    """It stops at `rtol`, at the limit of `effort`, or when a level leaves the lattice's range."""
    truncation, entries, shifted_thresholds, least, own = group
    rtol, discrete = (
        max(request.rtol, RESOLUTION),
        DiscretePart.of(book, truncation, measure.with_means),
    )
    planner = Planner(book, truncation, discrete, rtol, measure.with_means)
    least_size = book.least_size() if measure.at_levels else 0.0
    # The nodes that are left out must be negligible beside this probability.
    if measure.at_levels:
        size = 0.1 * np.minimum(entries, 1 - entries).min()
    else:
        size = planner.pilot.probability(shifted_thresholds.max(), least)
    lattices: list[Curves] = []
    span, last_seen = shifted_thresholds, size
    while True:
        plan = planner.next(span, size)
        cells, work = plan.grid.size, (plan.nodes.values.size, measure.with_means)
        if effort.has_fallback and not effort.allows(book, max(cells, 4 * BLOCK), *work):
            raise GaveUp
        curves = Curves(plan, *evaluate(book, plan, planner.cells, request.progress))
        lattices = [*lattices[-2:], curves]
        reader = Reader(book, lattices, own)
        reading = measure.read(reader, entries)
        if measure.at_levels:
            shifted_thresholds = curves.crossing(entries)
            span = np.clip(
                np.append(shifted_thresholds, group.shifted_thresholds),
                _LEAST_SHARE * truncation,
                truncation / HEADROOM,
            )

        # It takes three lattices to judge the error.
        if len(lattices) == 3:
            allowed = rtol * np.maximum(np.abs(reading.value), least_size)
            misses = np.where(reading.error == 0, 0.0, reading.error / allowed).max(0)
            is_outside = is_out_of_range(shifted_thresholds, truncation)
            # In the first cells a value at risk may seem to be on an atom, and so exact.
            has_converged = (misses <= 1) & ~(
                is_outside if discrete else shifted_thresholds == np.inf
            )
            can_go_on = effort.allows(book, cells << effort.doublings_ahead(misses.max()), *work)
            if has_converged.all() or not can_go_on or is_outside.any():
                probability = reader.probability(shifted_thresholds)
                if measure.at_levels:
                    probability = probability._replace(value=entries[None])
                points = plan.nodes.used * cells
                return Refined(reading, has_converged, shifted_thresholds, probability, points)

        # A lattice that is too coarse may give next to 0, so a large fall must be seen twice.
        seen = max(reading.scale.min(), 1e-10 * SMALLEST_PROBABILITY)
        size, last_seen = np.clip(seen, 1e-3 * min(size, last_seen), 10 * size), seen


def is_out_of_range(shifted_thresholds: np.ndarray, truncation: float) -> np.ndarray:
    """Whether each value at risk turned out to need another truncation point."""
    return (shifted_thresholds == np.inf) | (shifted_thresholds < _LEAST_SHARE * truncation)


def quantile_bounds(book: HostBook, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on each shifted threshold under any copula, and between them its value for comonotone risks."""
    cum_hazards = -np.log(np.stack([tails, tails / book.whole.size], 1))
    shifted_loss = np.asarray(book.risks.shifted_loss(np.tile(cum_hazards, (book.size, 1, 1))))
    together, high = book.total(shifted_loss)[0].T
    return shifted_loss[:, :, 0].max(0), together, high


def locate(book: HostBook, tails: np.ndarray, bar: Progress) -> np.ndarray:
    """The shifted thresholds, from the largest down, on the coarsest lattice."""
    low, guesses, high = quantile_bounds(book, tails)
    # Zeros can leave comonotone risks with nothing at a level that their sum is above.
    guesses, low = np.where(guesses > 0, guesses, high), np.where(low > 0, low, _NEAREST * high)
    step, pending = factor_step(book.whole.size, 1e-3, 0), np.ones(len(tails), bool)
    while pending.any():
        truncation = 1.3 * HEADROOM * guesses[pending].max()
        check_range(truncation)
        near = pending & (guesses > truncation / 8)
        pilot, size = PilotNodes.up_to(book, truncation), np.minimum(tails, 1 - tails)[near].min()
        nodes = pilot.nodes(step, np.array([truncation / 8, truncation / HEADROOM]), 0.01 * size)
        plan = Plan(pilot.cells.grid, nodes, book.counts, is_corrected=False)
        found = Curves(plan, *evaluate(book, plan, pilot.cells, bar)).crossing(tails[near])
        # So coarse a lattice spreads the sum, which matters least in its upper half.
        too_high, too_low = found < truncation / 2, found == np.inf
        # Each pass that misses narrows the bounds, so the search ends.
        low[near] = np.where(too_low, truncation / HEADROOM, low[near])
        high[near] = np.where(too_high, np.minimum(0.55 * truncation, high[near]), high[near])
        guesses[near] = np.clip(
            np.clip(found, truncation / 8, 2 * truncation), low[near], np.maximum(high, low)[near]
        )
        pending[near] = (too_high | too_low) & (high > 1.2 * low)[near]
    return guesses
