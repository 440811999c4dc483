"""Bounds at any n, from the convolution of the risks rounded down to a lattice.

Rounding each risk up instead adds exactly one cell to it, so one convolution gives both ends.
"""

import functools
import math
from typing import NoReturn

import numpy as np

from jaxtail.book.host import HostBook
from jaxtail.book.reach import Reach
from jaxtail.estimates.progress import Progress
from jaxtail.generators.factor_model import GumbelNoise
from jaxtail.lattice.bounds.bracket import widened
from jaxtail.lattice.bounds.cost import MOST_SECONDS
from jaxtail.lattice.bounds.fourier import TooDeep, add_within
from jaxtail.lattice.bounds.ties import unrounding
from jaxtail.lattice.convolution.atoms import DiscretePart, above_least
from jaxtail.lattice.convolution.nodes import Nodes, PilotNodes, factor_step
from jaxtail.lattice.convolution.plan import HEADROOM, check_range, count_sums
from jaxtail.lattice.convolution.sums import LANES, with_copies
from jaxtail.numerics.compiling import KERNEL, compiled

_MOST_CELLS = 2**21
_CELLS_IN_LANES = 2**19
_MOST_CELLS_IN_ALL = 2**24
_CELL_SECONDS = 1e-7
_SHARE = 1e-3
"""Of the width, what may go to nodes of the factor that are left out, and to rounding."""

_tail_given = compiled(KERNEL)(GumbelNoise.tail)


def rounded_bracket(
    book: HostBook, reach: Reach, rtol: float, bar: Progress
) -> tuple[float, float]:
    """Its width is at most `rtol` of its lower end."""
    n, budget = book.whole.size, float(reach.s - book.support()[0])
    if reach.s <= book.past(book.past(book.support()[0])) and book.risks.sum_has_atoms:
        value, error = above_least(book)
        return widened(value - 2 * error, value + 2 * error, reach.precision)
    check_range(budget)
    pilot = PilotNodes.up_to(book, HEADROOM * budget)
    lower, upper = widened(reach.least, reach.most, reach.precision)
    cells, size = 2 ** math.ceil(math.log2(max(256, 8 * n))), pilot.probability(budget, lower)
    while upper - lower > rtol * lower:
        allowed, span = _SHARE * rtol * size, budget * np.array([1 - n / cells, 1])
        rules = [
            pilot.nodes(factor_step(n, _SHARE * rtol, k), span, allowed) for k in (1, 3)
        ]
        by_cell = _CELL_SECONDS * (book.size + count_sums(book)) * sum(r.used for r in rules)
        most = min(_MOST_CELLS, _MOST_CELLS_IN_ALL / book.size, MOST_SECONDS / by_cell)
        if cells > most:
            _refuse(reach, rtol, f"it would take a lattice of {cells:,} cells")
        try:
            rough, (low, high) = _both_ends(book, budget, cells, rules, allowed, bar)
        except TooDeep:
            _refuse(reach, rtol, f"a lattice of {cells:,} cells is too slow this far out")
        if high < reach.precision.floor:
            reach.precision.refuse(f"s = {reach.s:g}")
        by_step, dropped = np.abs(rough - (low, high)).max(), rules[1].dropped.at(span).max()
        allowance = 2 * by_step + 10 * dropped + 2 * allowed
        ends = widened(low - allowance, high + allowance, reach.precision)
        lower, upper = max(lower, ends[0]), min(upper, ends[1])
        if lower > upper:
            raise FloatingPointError(
                f"The bounds at s = {reach.s:g} contradict each other, so the copula's frailty "
                "was not integrated well. Give m in place of rtol, or use jt.tail_probability "
                "with method=jt.TiltedRadial()."
            )
        if reach.precision.error(high) > rtol * high / 4:
            _refuse(reach, rtol, "a custom formula has too few digits there")
        # The log of the ratio of the two ends is in proportion to the size of a cell.
        growth = math.log(high / low) / math.log1p(0.95 * rtol) if low > 0 else 8.0
        cells, size = cells * 2 ** math.ceil(math.log2(max(growth, 2))), max(lower, 1e-3 * size)
    return lower, upper


def _both_ends(
    book: HostBook, budget: float, cells: int, rules: list[Nodes], allowed: float, bar: Progress
) -> np.ndarray:
    """By rule, the tail of the sum with every risk rounded down, and with every risk rounded up."""
    n, edges = book.whole.size, np.arange(1, cells + 1) * (budget / cells)
    excess = np.broadcast_to(edges, (book.size, cells))
    latent = np.asarray(book.level(book.hazard_of_excess(excess)))
    lanes = min(LANES if rules[1].used > 1 else 1, max(_CELLS_IN_LANES // cells, 1))
    ends, discrete = np.zeros((len(rules), 2)), DiscretePart.of(book, HEADROOM * budget, with_means=False)
    for end, rule in zip(ends, rules, strict=True):
        if discrete:
            end += unrounding(book, discrete, latent, budget, rule)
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


def _refuse(reach: Reach, rtol: float, cause: str) -> NoReturn:
    raise ValueError(
        f"rtol = {rtol:g} is out of reach for the bounds at s = {reach.s:g}: {cause}. Ask for a "
        "larger rtol, or use jt.tail_probability, whose error falls much faster."
    )
