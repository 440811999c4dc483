"""Bounds at any n, from the convolution of the risks rounded down to a lattice.

Rounding each risk up instead adds exactly one cell to it, so one convolution gives both ends.

The average over the frailty is allowed for by twice the difference between two rules, and ten times
what the pilot gives for the nodes that were left out. Those are estimates, and no proof.
"""

import functools
import math
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxtail.bounds.lattice import MOST_SECONDS
from jaxtail.convolution.discrete import AtomSums, DiscretePart, above_least, most_pairs
from jaxtail.convolution.nodes import Nodes, PilotNodes, factor_step
from jaxtail.convolution.plan import HEADROOM, check_truncation, count_sums
from jaxtail.convolution.sums import LANES, add, masses_of, with_copies
from jaxtail.copulas.factor_model import GumbelNoise
from jaxtail.estimates.request import Progress
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.numerics.compiling import ARITHMETIC, HOST_KERNEL, compiled
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, Real
from jaxtail.portfolio.host import HostBook
from jaxtail.portfolio.thresholds import PrecisionCheck

_MOST_CELLS = 2**21
_CELLS_IN_LANES = 2**19
_MOST_CELLS_IN_ALL = 2**24
_CELL_SECONDS = 1e-7
_SHARE = 1e-3
"""Of the width, what may go to nodes of the factor that are left out, and to rounding."""

_TABLE_ERROR = 1e-9
"""The relative error of a cumulative hazard on an axis. All cells share it, so it does not grow."""

_tail_given: Any = compiled(HOST_KERNEL)(GumbelNoise.tail)


def rounded_bracket(
    book: HostBook, precision: PrecisionCheck, rtol: float, bar: Progress
) -> tuple[float, float]:
    """Its width is at most `rtol` of its lower end."""
    n, shifted_s = book.whole.size, float(precision.s - book.support()[0])
    is_least = precision.s <= book.above_ties(book.above_ties(book.support()[0]))
    if is_least and book.risks.sum_has_atoms:
        value, error = above_least(book)
        return widened(value - 2 * error, value + 2 * error, precision.error_bounds)
    check_truncation(shifted_s)
    pilot = PilotNodes.up_to(book, HEADROOM * shifted_s)
    lower, upper = widened(precision.least, precision.most, precision.error_bounds)
    cells, size = (2 ** math.ceil(math.log2(max(256, 8 * n))), pilot.probability(shifted_s, lower))
    while upper - lower > rtol * lower:
        allowed, span = _SHARE * rtol * size, shifted_s * np.array([1 - n / cells, 1])
        rules = [pilot.nodes(factor_step(n, _SHARE * rtol, k), span, allowed) for k in (1, 3)]
        by_cell = _CELL_SECONDS * (book.size + count_sums(book)) * sum(r.used for r in rules)
        most = min(_MOST_CELLS, _MOST_CELLS_IN_ALL / book.size, MOST_SECONDS / by_cell)
        if cells > most:
            _refuse(precision, rtol, f"it would take a lattice of {cells:,} cells")
        try:
            rough, (low, high) = _both_ends(book, shifted_s, cells, rules, allowed, bar)
        except TooDeep:
            _refuse(precision, rtol, f"a lattice of {cells:,} cells is too slow this far out")
        if high < precision.error_bounds.floor:
            precision.error_bounds.refuse(f"s = {precision.s:g}")
        by_step, dropped = np.abs(rough - (low, high)).max(), rules[1].dropped.at(span).max()
        allowance = 2 * by_step + 10 * dropped + 2 * allowed
        ends = widened(low - allowance, high + allowance, precision.error_bounds)
        lower, upper = max(lower, ends[0]), min(upper, ends[1])
        if lower > upper:
            raise FloatingPointError(
                f"The bounds at s = {precision.s:g} contradict each other, so the copula's "
                "frailty was not integrated well. Give m in place of rtol, or use "
                "jt.tail_probability with method=jt.TiltedRadial()."
            )
        if precision.error_bounds.error(high) > rtol * high / 4:
            _refuse(precision, rtol, "a custom formula has too few digits there")
        # The log of the ratio of the two ends is in proportion to the size of a cell.
        growth = math.log(high / low) / math.log1p(0.95 * rtol) if low > 0 else 8.0
        cells, size = cells * 2 ** math.ceil(math.log2(max(growth, 2))), max(lower, 1e-3 * size)
    return lower, upper


def _both_ends(
    book: HostBook, shifted_s: float, cells: int, rules: list[Nodes], allowed: float, bar: Progress
) -> np.ndarray:
    """By rule, the tail of the sum with every risk rounded down, and with every risk rounded up."""
    n, edges = book.whole.size, np.arange(1, cells + 1) * (shifted_s / cells)
    shifted_loss = np.broadcast_to(edges, (book.size, cells))
    latent = np.asarray(book.latent(book.cum_hazard_of_shifted_loss(shifted_loss)))
    lanes = min(LANES if rules[1].used > 1 else 1, max(_CELLS_IN_LANES // cells, 1))
    ends = np.zeros((len(rules), 2))
    discrete = DiscretePart.of(book, HEADROOM * shifted_s, with_means=False)
    for end, rule in zip(ends, rules, strict=True):
        if discrete:
            end += unrounding(book, discrete, latent, shifted_s, rule)
        rows = zip(rule.values.reshape(-1, lanes), rule.weights.reshape(-1, lanes), strict=True)
        rows = [(nodes, weights) for nodes, weights in rows if weights.any()]
        bar.expect(len(rows) * book.size * cells * lanes)
        for nodes, weights in rows:
            errors = allowed / (n * rule.used * weights[None])
            end += _total(book, latent, nodes, errors, bar)[[cells - 1, cells - n]] @ weights
    return ends


def _total(
    book: HostBook, latent: np.ndarray, nodes: np.ndarray, errors: np.ndarray, bar: Progress
) -> np.ndarray:
    """The tail of the sum, adding one distinct risk at a time to keep the memory small."""
    add, total = functools.partial(add_within, errors), np.empty(0)
    for row, count in zip(latent, book.counts[:, None], strict=True):
        tails = np.asarray(_tail_given(book.factor_model.noise, row[None], nodes))
        if not total.size:
            total, count = tails, count - 1
        total = with_copies(total, tails, count, add)
        bar.advance(tails.size)
    return total[0]


def _refuse(precision: PrecisionCheck, rtol: float, cause: str) -> NoReturn:
    raise ValueError(
        f"rtol = {rtol:g} is out of reach for the bounds at s = {precision.s:g}: {cause}. "
        "Ask for a larger rtol, or use jt.tail_probability, whose error falls much faster."
    )


def widened(lower: Real, upper: Real, error_bounds: ErrorBounds) -> tuple[float, float]:
    """With the errors of the cumulative hazards and of the custom formulas."""
    relative, error = _TABLE_ERROR * (1 - np.log(min(upper, 1.0))), error_bounds.error(upper)
    lower, upper = lower * (1 - relative) - error, upper * (1 + relative) + error
    return max(float(lower), 0), min(float(upper), 1)


# Sums on a long lattice by the fast Fourier transform, where its rounding can be borne.

SHORTEST = 2**10
"""Shorter lattices are added term by term, which is about as quick."""

_LONGEST_BY_TERMS = 2**16


class TooDeep(Exception):
    """The transform would lose the tail in its rounding, and the lattice is too long without it."""


def add_within(allowed: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`add`, with an absolute error of at most `allowed` in each lane."""
    cells = first.shape[-2]
    if cells >= SHORTEST:
        total, rounding = _add(first, second, masses_of(second))
        if (np.asarray(rounding) <= allowed).all():
            return np.asarray(total)
    if cells > _LONGEST_BY_TERMS:
        raise TooDeep
    return add(first, second)


@compiled(ARITHMETIC)
def _add(first: Numeric, second: Numeric, masses: Numeric) -> tuple[Numeric, Numeric]:
    """The tail of the sum, and a bound on its rounding error."""
    cells = first.shape[-2]
    # Far out nearly all the mass is in the first cell, so that one stays out of the transform.
    rest = jnp.where(np.arange(cells)[None, :, None] > 0, masses, 0.0)
    spectra = jnp.fft.rfft(jnp.stack([first, rest]), 2 * cells, -2)
    mixed = jnp.fft.irfft(spectra[0] * spectra[1], 2 * cells, -2)[:, :cells]
    # Dividing by the largest entry first keeps the squares of a deep tail from underflowing.
    sizes = jnp.abs(jnp.stack([first, rest])).max(-2, keepdims=True) + TINY
    norms = sizes[:, :, 0] * jnp.linalg.norm(jnp.stack([first, rest]) / sizes, axis=-2)
    rounding = 4e-16 * math.log2(2 * cells) * norms.prod(0)
    return second + first * masses[:, :1] + mixed, rounding


# An atom of the sum at s, which would keep the two bounds apart however fine the lattice.


def middle_of_gap(book: HostBook, s: float) -> float:
    """If the risks are all atoms, the threshold with the same tail that is furthest from any."""
    if not book.risks.are_discrete():
        return s
    least = float(book.support()[0])
    shifted_s, atoms = (s - least, [own.below(np.inf).places for own in book.risks.breakpoints()])
    truncation = shifted_s + max(np.diff(np.sort(own)).max(initial=0.0) for own in atoms)
    totals = AtomSums.of(book, [own[own < truncation] for own in atoms], truncation, 2**20)
    if not totals:
        return s
    values = np.append(totals.values, truncation)
    above = np.searchsorted(values, shifted_s, "right")
    return least + float(values[above - 1] + values[above]) / 2


def unrounding(
    book: HostBook, discrete: DiscretePart, latent: np.ndarray, shifted_s: float, rule: Nodes
) -> np.ndarray:
    """What each end gains if the sum's atoms count where they are, and not where they round to.

    `latent` is by row, at the end of each cell.
    """
    cells, exact = latent.shape[1], discrete.sums
    places = [
        np.searchsorted(edges, sides.mean(0)).astype(float)
        for edges, sides in zip(latent, discrete.latent, strict=True)
    ]
    rounded, gains = AtomSums.of(book, places, cells, 8 * most_pairs(book)), np.zeros(2)
    if not rounded:
        return gains
    counts = rounded.values[None] > cells - np.array([[1], [book.whole.size]])
    for row in zip(rule.values, rule.weights, strict=True):
        chances, weights = discrete.at_nodes(book.conditional_tails(), book.counts, *row)
        gains += exact.masses(chances, weights)[0] @ (exact.values > shifted_s)
        gains -= counts @ rounded.masses(chances, weights)[0]
    return gains
