"""The loop of the convolution: plan, evaluate and read, on finer lattices until the error is small.

A threshold fixes its own truncation point. For a level, a search on the coarsest lattice first
finds roughly where the value at risk lies.
"""

from typing import NamedTuple

import numpy as np

from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.evaluate import evaluate
from jaxtail.convolution.nodes import PilotNodes, factor_step
from jaxtail.convolution.one_continuous import read_without_lattice
from jaxtail.convolution.plan import HEADROOM, Effort, GaveUp, Plan, Planner, check_truncation
from jaxtail.convolution.read import Curves, Measure, Reader, Reading, Summands
from jaxtail.convolution.sums import BLOCK
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.estimates.request import Progress, Request
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.portfolio.host import HostBook
from jaxtail.portfolio.parts import Parts

_LEAST_SHARE = 1 / 8
"""A value at risk below this share of the truncation point needs a lattice of its own."""
_NEAREST = 1e-12


class Group(NamedTuple):
    """Thresholds or levels that share their lattices."""

    truncation: float
    entries: np.ndarray
    """Shifted thresholds, or for levels the probabilities beyond them."""
    shifted_s: np.ndarray
    """For levels these are rough."""
    least_probability: float
    """A lower bound on the smallest probability."""
    stop_loss_beyond: np.ndarray
    """Each distinct risk's mean beyond the truncation point, if the measure has means."""
    parts: Parts | None


class Refined(NamedTuple):
    """A group's values and errors, from its last three lattices. Arrays are by entry."""

    reading: Reading
    has_converged: np.ndarray
    shifted_s: np.ndarray
    """Infinite for a level that turned out to be beyond the lattice."""
    probability: Reading
    plan: Plan
    """That of the finest lattice."""


def refine(
    book: HostBook, measure: Measure, group: Group, request: Request, effort: Effort
) -> Refined:
    """It stops at `rtol`, at the limit of `effort`, or when a level leaves the lattice's range."""
    rtol, truncation = max(request.rtol, RESOLUTION), group.truncation
    discrete = (
        None if group.parts else DiscretePart.of(book, truncation, measure.has_curves_of_means)
    )
    planner = Planner(book, truncation, discrete, rtol, measure.has_curves_of_means, effort)
    # The nodes that are left out must be negligible beside a probability of this size.
    probability_scale = last_seen = _rough_probability(planner, measure, group)
    shifted_s = span = group.shifted_s
    lattices: list[Curves] = []
    while True:
        plan = planner.next(span, probability_scale)
        cells = plan.grid.size
        # No error is known before the third lattice, so that one must be affordable.
        if effort.has_fallback and not planner.affords(max(cells, 4 * BLOCK)):
            raise GaveUp

        curves = Curves(plan, *evaluate(plan, planner.cells, request.progress, group.parts))
        lattices = [*lattices[-2:], curves]

        reader = Reader(lattices, Summands.of(book, group.stop_loss_beyond, group.parts))
        reading = measure.read(reader, group.entries)
        if measure.at_levels:
            shifted_s = curves.quantile(group.entries)
            span = np.append(shifted_s, group.shifted_s)
            span = np.clip(span, _LEAST_SHARE * truncation, truncation / HEADROOM)

        if len(lattices) == 3:
            error_ratios = _errors_over_allowed(book, measure, reading, rtol)
            is_outside = needs_new_truncation(shifted_s, truncation)
            # In the first cells a value at risk may seem to be on an atom, and so exact.
            is_off_lattice = is_outside if discrete else shifted_s == np.inf
            has_converged = (error_ratios <= 1) & ~is_off_lattice
            can_go_on = planner.affords(cells << effort.doublings_ahead(error_ratios.max()))
            if has_converged.all() or is_outside.any() or not can_go_on:
                probability = reader.probability(shifted_s)
                if measure.at_levels:
                    probability = probability._replace(value=group.entries[None])
                refined = Refined(reading, has_converged, shifted_s, probability, plan)
                if has_converged.all() or is_outside.any() or group.parts:
                    return refined
                return _without_lattice(refined, book, measure, group, rtol)

        # A lattice that is too coarse may give next to 0, so a large fall must be seen twice.
        seen = max(reading.scale.min(), 1e-10 * SMALLEST_PROBABILITY)
        lowest = 1e-3 * min(probability_scale, last_seen)
        probability_scale, last_seen = np.clip(seen, lowest, 10 * probability_scale), seen


def _without_lattice(
    refined: Refined, book: HostBook, measure: Measure, group: Group, rtol: float
) -> Refined:
    """The same group by `one_continuous`, if that applies and converges. The plan stays."""
    entries, summands = group.entries, Summands.of(book, group.stop_loss_beyond, None)
    least = np.minimum(entries, 1 - entries).min() if measure.at_levels else group.least_probability
    found = read_without_lattice(book, measure, entries, summands, group.truncation, least)
    if found is None or not (_errors_over_allowed(book, measure, found[0], rtol) <= 1).all():
        return refined
    reading, probability, shifted_s = found
    if not (shifted_s < group.truncation).all():
        return refined
    reading = reading._replace(scale=refined.reading.scale)
    return Refined(reading, np.ones(len(entries), bool), shifted_s, probability, refined.plan)


def _rough_probability(planner: Planner, measure: Measure, group: Group) -> float:
    """The smallest that matters in the group, before any lattice has been read."""
    if measure.at_levels:
        return 0.1 * np.minimum(group.entries, 1 - group.entries).min()
    return planner.pilot.probability(group.shifted_s.max(), group.least_probability)


def _errors_over_allowed(
    book: HostBook, measure: Measure, reading: Reading, rtol: float
) -> np.ndarray:
    """By entry, for its worst output. An entry meets `rtol` if this is at most 1."""
    rtol_floor = book.rtol_floor() if measure.at_levels else 0.0
    sizes = np.abs(reading.value)
    # A part that is exactly 0 is judged beside the largest.
    allowed = rtol * np.maximum(np.where(sizes > 0, sizes, sizes.max(0)), rtol_floor)
    return np.where(reading.error == 0, 0.0, reading.error / allowed).max(0)


def needs_new_truncation(shifted_s: np.ndarray, truncation: float) -> np.ndarray:
    """Whether each value at risk turned out to need another truncation point."""
    return (shifted_s == np.inf) | (shifted_s < _LEAST_SHARE * truncation)


def quantile_bounds(book: HostBook, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shifted values at risk: a lower bound, that of comonotone risks, and an upper bound."""
    cum_hazards = -np.log(np.stack([tails, tails / book.whole.size], 1))
    shifted_loss = np.asarray(book.risks.shifted_loss(np.tile(cum_hazards, (book.size, 1, 1))))
    together, high = book.total(shifted_loss)[0].T
    return shifted_loss[:, :, 0].max(0), together, high


def rough_quantiles(book: HostBook, tails: np.ndarray, bar: Progress) -> np.ndarray:
    """Rough shifted values at risk, by a search on the coarsest lattice from the largest down."""
    low, guesses, high = quantile_bounds(book, tails)
    # Zeros can leave comonotone risks with nothing at a level that their sum is above.
    guesses, low = np.where(guesses > 0, guesses, high), np.where(low > 0, low, _NEAREST * high)
    step, pending = factor_step(book.whole.size, 1e-3, 0), np.ones(len(tails), bool)
    while pending.any():
        truncation = 1.3 * HEADROOM * guesses[pending].max()
        check_truncation(truncation)
        near = pending & (guesses > truncation / 8)
        pilot, size = PilotNodes.up_to(book, truncation), np.minimum(tails, 1 - tails)[near].min()
        nodes = pilot.nodes(step, np.array([truncation / 8, truncation / HEADROOM]), 0.01 * size)
        plan = Plan(pilot.cells.grid, nodes, book.counts, is_corrected=False)
        found = Curves(plan, *evaluate(plan, pilot.cells, bar)).quantile(tails[near])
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
