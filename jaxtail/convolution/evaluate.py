"""Step two of the convolution: from a book and a plan to the curves of its sum.

Given the factor the risks are independent, so at each node their tails are convolved, and the
results are summed with the nodes' weights. This is a pure function. On concrete values it runs in
NumPy and two kernels of fixed shape, so that a new book compiles nothing. `planned/` traces it.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from jaxtail.convolution.cells import Cells, discretise, integrals_of_atoms
from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.plan import Plan
from jaxtail.convolution.sums import add, all_but_one, convolve, masses_of, total_of, with_copies
from jaxtail.estimates.request import Progress
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.numerics.dispatch import add_at
from jaxtail.numerics.tracing import may_hold, xp
from jaxtail.portfolio.book import ConditionalTails
from jaxtail.portfolio.parts import Parts

_CELLS_A_BATCH = 2**14
_DAMPING = 8.0
"""Over the lattice. What wraps around is damped by twice this, and rounding grows by it."""


class BookOnCells(Protocol):
    """The risks on a grid, as `Cells` holds them."""

    @property
    def given(self) -> ConditionalTails: ...

    def tails(self, nodes: Any, is_corrected: bool) -> Any: ...


def evaluate(
    plan: Plan, cells: BookOnCells, bar: Progress | None = None, parts: Parts | None = None
) -> tuple[Any, Atoms]:
    """The curves at the middles of the cells, and what the discrete part adds to them.

    The first curve is P(S > s). If the plan has means, E[min(X, truncation point); S > s] follows
    for each distinct risk's shifted loss X, or each of its `parts`, which have no discrete part.
    """
    bar, size, discrete = bar or Progress(False, "points"), plan.grid.size, plan.discrete

    def curves(nodes: Any, weights: Any) -> Any:
        tails = cells.tails(nodes, plan.is_corrected)
        if parts and isinstance(cells, Cells):
            by_row = (
                cells.tails_of_parts(row, split, nodes)
                if len(split.lower) > 1
                else tails[row, None]
                for row, split in enumerate(parts.splits)
            )
            rows = _weighted_curves(
                plan, tails, weights, (parts.rows, np.concatenate(list(by_row)))
            )
        else:
            rows = _weighted_curves(plan, tails, weights)
        if discrete and may_hold(discrete.sums.values[-1] > 0):
            tails, chance = _smoothed_atoms(plan, discrete, cells.given, nodes)
            rows = rows - _weighted_curves(plan, tails, weights * chance)
        bar.advance(nodes.size * size)
        return rows

    bar.expect(plan.nodes.values.size * size)
    rows = plan.nodes.summed(curves, max(_CELLS_A_BATCH // (len(plan.counts) * size), 1))
    if plan.is_corrected:
        # A sum of masses is a midpoint rule for the tail; this is its Euler-Maclaurin correction.
        rows = add_at(rows, np.s_[:, 1:-1], xp.diff(rows, 2) / 24)
    if not plan.discrete:
        return rows, Atoms(np.zeros(0), np.zeros((len(rows), 0)))
    return rows, plan.discrete.atoms(cells.given, plan.counts, plan.nodes, plan.with_means)


def _weighted_curves(plan: Plan, tails: Any, weights: Any, of_parts: Any = None) -> Any:
    """From the risks' tails given some nodes, the sum of the curves with these weights.

    `of_parts` are each part's row, and its `Cells.tails_of_parts`.
    """
    if plan.by_transform:
        return _by_transform(plan, tails[:, 0].swapaxes(1, 2), weights[0])
    groups = with_copies(tails, tails, plan.counts - 1)
    given = (
        _with_means(plan, tails, groups, of_parts) if plan.with_means else total_of(groups)[None]
    )
    return (given @ weights[None, :, :, None]).sum((1, 3))


def _with_means(plan: Plan, tails: Any, groups: Any, of_parts: Any) -> Any:
    """`groups` are the tails of the sums of equal risks."""
    others = with_copies(all_but_one(groups), tails, plan.counts - 1)
    total, (truncation, size, _) = add(others[:1], tails[:1]), plan.grid
    if of_parts:
        others, tails = others[of_parts[0]], of_parts[1]
    moments = masses_of(tails) * (np.arange(float(size)) * (truncation / size))[None, None, :, None]
    means = convolve(others, moments) + truncation * tails[:, :, -1:]
    # A risk that is beyond the threshold needs no help from the others.
    means = add_at(means, np.s_[:, :, :-1], xp.cumsum(moments[:, :, :0:-1], 2)[:, :, ::-1])
    return xp.concatenate([total, means])


def _by_transform(plan: Plan, tails: Any, weights: Any) -> Any:
    """The same for one row of nodes. `tails` are by risk, node and cell."""
    truncation, size, _ = plan.grid
    damping = np.exp(-_DAMPING * np.arange(size) / size)
    factors = np.stack([damping, damping * np.arange(size)][: 1 + plan.with_means])
    masses = -jnp.diff(tails, prepend=1.0)
    counts = plan.counts[:, None, None].astype(complex)
    # A risk that is sure to be beyond the lattice must not leave 0/0.
    spectra = jnp.fft.rfft(masses[None] * factors[:, None, None], 2 * size) + 1e-30
    groups = spectra[0] ** counts if plan.counts.max() > 1 else spectra[0]
    total = groups.prod(0, keepdims=True) * weights.astype(complex)[None, :, None]
    whole = weights.sum(keepdims=True)
    if plan.with_means:
        total = jnp.concatenate([total, total * spectra[1] / spectra[0]])
        whole = jnp.concatenate([whole, tails.sum(2) @ weights])
    below = jnp.cumsum(jnp.fft.irfft(total.sum(1))[:, :size] / damping[None], 1)
    units = jnp.where(np.arange(len(whole)) > 0, truncation / size, 1.0)
    return units[:, None] * (whole[:, None] - below)


def _smoothed_atoms(
    plan: Plan, discrete: DiscretePart, given: ConditionalTails, nodes: Any
) -> tuple[Any, Any]:
    """`Cells.tails` given that every risk is on an atom, and the probability of that."""
    truncation, size, _ = plan.grid
    chances, chance = discrete.given(given, plan.counts, nodes.ravel())
    places = xp.concatenate(discrete.sums.shifted_loss) * (size / truncation)
    sums = integrals_of_atoms(places, xp.concatenate(chances), size, discrete.sums.rows)
    tails, added_variance = sums.reshape(*sums.shape[:3], *nodes.shape).swapaxes(2, 3)
    return discretise(tails, added_variance, plan.is_corrected), chance.reshape(nodes.shape)
