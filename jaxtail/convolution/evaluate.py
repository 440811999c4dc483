"""Step two of the convolution: from a book and a plan to the curves of its sum.

Given the factor the risks are independent, so at each node their tails are convolved, and the
results are summed with the nodes' weights. This is a pure function. On concrete values it runs in
NumPy and two kernels of fixed shape, so that a new book compiles nothing. It can also be traced in
the risks' parameters, unless the plan has a discrete part, which is computed in NumPy alone. The
weights are the plan's, so they do not move with the copula's parameter.
"""

from typing import Any

import numpy as np

from jaxtail.convolution.cells import Cells, discretise, integrals_of_atoms
from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.plan import Plan
from jaxtail.convolution.sums import add, all_but_one, convolve, masses_of, total_of, with_copies
from jaxtail.copulas.factor_model import IdiosyncraticNoise
from jaxtail.estimates.request import Progress
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.numerics.dispatch import add_at
from jaxtail.numerics.tracing import xp
from jaxtail.portfolio.book import Book

_CELLS_A_BATCH = 2**14


def evaluate(
    book: Book, plan: Plan, cells: Cells | None = None, bar: Progress | None = None
) -> tuple[Any, Atoms]:
    """The curves at the middles of the cells, and what the discrete part adds to them.

    The first curve is P(S > s). If the plan has means, E[min(X, truncation point); S > s] follows
    for each distinct risk's shifted loss X. `cells` spares computing `Cells.of(book, plan.grid)`.
    """
    cells, bar = cells or Cells.of(book, plan.grid), bar or Progress(False, "points")
    (values, weights, _), risks, size = plan.nodes, len(plan.counts), plan.grid.size
    rows = np.zeros((1 + plan.with_means * risks, size))
    batch = max(_CELLS_A_BATCH // (risks * size), 1)
    bar.expect(values.size * size)
    for start in range(0, len(values), batch):
        nodes, own_weights = values[start : start + batch], weights[start : start + batch]
        rows = rows + _weighted_curves(plan, cells.tails(nodes, plan.is_corrected), own_weights)
        if plan.discrete and plan.discrete.sums.values[-1] > 0:
            tails, chance = _smoothed_atoms(plan, plan.discrete, cells.noise, nodes)
            rows = rows - _weighted_curves(plan, tails, own_weights * chance)
        bar.advance(nodes.size * size)
    if plan.is_corrected:
        # A sum of masses is a midpoint rule for the tail; this is its Euler-Maclaurin correction.
        rows = add_at(rows, np.s_[:, 1:-1], xp.diff(rows, 2) / 24)
    if not plan.discrete:
        return rows, Atoms(np.zeros(0), np.zeros((len(rows), 0)))
    return rows, plan.discrete.atoms(cells.noise, plan.counts, plan.nodes, plan.with_means)


def _weighted_curves(plan: Plan, tails: Any, weights: np.ndarray) -> Any:
    """From the risks' tails given some nodes, the sum of the curves with these weights."""
    groups = with_copies(tails, tails, plan.counts - 1)
    given = _with_means(plan, tails, groups) if plan.with_means else total_of(groups)[None]
    return (given @ weights[None, :, :, None]).sum((1, 3))


def _with_means(plan: Plan, tails: Any, groups: Any) -> Any:
    """`groups` are the tails of the sums of equal risks."""
    others = with_copies(all_but_one(groups), tails, plan.counts - 1)
    truncation, size, _ = plan.grid
    moments = masses_of(tails) * (np.arange(size) * (truncation / size))[None, None, :, None]
    means = convolve(others, moments) + truncation * tails[:, :, -1:]
    # A risk that is beyond the threshold needs no help from the others.
    means = add_at(means, np.s_[:, :, :-1], xp.cumsum(moments[:, :, :0:-1], 2)[:, :, ::-1])
    return xp.concatenate([add(others[:1], tails[:1]), means])


def _smoothed_atoms(
    plan: Plan, discrete: DiscretePart, noise: IdiosyncraticNoise, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Cells.tails` given that every risk is on an atom, and the probability of that."""
    truncation, size, _ = plan.grid
    chances, chance = discrete.given(noise, plan.counts, nodes.ravel())
    by_risk = zip(discrete.sums.shifted_loss, chances, strict=True)
    sums = np.stack([integrals_of_atoms(x * (size / truncation), p, size) for x, p in by_risk], 1)
    tails, added_variance = sums.reshape(*sums.shape[:3], *nodes.shape).swapaxes(2, 3)
    return discretise(tails, added_variance, plan.is_corrected), chance.reshape(nodes.shape)
