"""Step two of the convolution: from a book and a plan to the curves of its sum.

Given the factor the risks are independent, so at each node their tails are convolved, and the
results are summed with the nodes' weights. This is a pure function. On concrete values it runs in
NumPy and two kernels of fixed shape, so that a new book compiles nothing. `planned/` traces it.
"""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from jaxtail.convolution import sums
from jaxtail.convolution.cells import Cells, compile_integrals, discretise, integrals_of_atoms
from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.plan import Plan
from jaxtail.estimates.request import Progress
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.numerics.compiling import submit
from jaxtail.numerics.dispatch import add_at
from jaxtail.numerics.tracing import is_concrete, may_hold, xp
from jaxtail.portfolio.book import ConditionalTails
from jaxtail.portfolio.host import HostBook
from jaxtail.portfolio.parts import Parts

_CELLS_A_BATCH = 2**14
_CELLS_A_THREAD = 2**16
"""A larger lattice takes too much memory for several batches to run at once."""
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

    in_all = len(plan.counts) * size
    rows = plan.nodes.summed(curves, max(_CELLS_A_BATCH // in_all, 1), in_all <= _CELLS_A_THREAD)
    if plan.is_corrected:
        # A sum of masses is a midpoint rule for the tail; this is its Euler-Maclaurin correction.
        rows = add_at(rows, np.s_[:, 1:-1], xp.diff(rows, 2) / 24)
    if not plan.discrete:
        return rows, Atoms(np.zeros(0), np.zeros((len(rows), 0)))
    return rows, plan.discrete.atoms(cells.given, plan.counts, plan.nodes, plan.with_means)


@contextlib.contextmanager
def compiling_kernels(book: HostBook) -> Iterator[None]:
    """The first time, the two kernels compile in a thread while the risks' own programs do here."""
    noise = book.factor_model.noise
    with ThreadPoolExecutor(1) as pool:
        if type(noise) not in _compiled_for:
            _compiled_for.add(type(noise))
            submit(pool, compile_integrals, noise)
            submit(pool, sums.convolve, *np.zeros((2, sums.BLOCK, sums.LANES)))
        yield


_compiled_for: set[type] = set()


def _weighted_curves(plan: Plan, tails: Any, weights: Any, of_parts: Any = None) -> Any:
    """From the risks' tails given some nodes, the sum of the curves with these weights.

    `of_parts` are each part's row, and its `Cells.tails_of_parts`.
    """
    if plan.by_transform and not is_concrete(tails, weights):
        return _by_transform(plan, tails[:, 0].swapaxes(1, 2), weights[0])
    convolve = sums.convolve_by_fft if plan.by_transform else sums.convolve
    add = functools.partial(sums.add, convolve=convolve)
    groups = sums.with_copies(tails, tails, plan.counts - 1, add)
    if plan.with_means:
        others = sums.with_copies(sums.all_but_one(groups, add), tails, plan.counts - 1, add)
        total = add(others[:1], tails[:1])
        if of_parts:
            others, tails = others[of_parts[0]], of_parts[1]
        given = xp.concatenate([total, _means(plan, tails, others, convolve)])
    else:
        given = sums.total_of(groups, add)[None]
    return (given @ weights[None, :, :, None]).sum((1, 3))


def _means(plan: Plan, tails: Any, others: Any, convolve: sums.Add) -> Any:
    """Each risk's curve of means, from its own tail and that of the sum of the others."""
    truncation, size, _ = plan.grid
    places = np.arange(float(size)) * (truncation / size)
    moments = sums.masses_of(tails) * places[None, None, :, None]
    means = convolve(others, moments) + truncation * tails[:, :, -1:]
    # A risk that is beyond the threshold needs no help from the others.
    return add_at(means, np.s_[:, :, :-1], xp.cumsum(moments[:, :, :0:-1], 2)[:, :, ::-1])


def _by_transform(plan: Plan, tails: Any, weights: Any) -> Any:
    """The same for one row of nodes, in few steps to trace. `tails` are by risk, node and cell."""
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
    both = integrals_of_atoms(places, xp.concatenate(chances), size, discrete.sums.rows)
    tails, added_variance = both.reshape(*both.shape[:3], *nodes.shape).swapaxes(2, 3)
    return discretise(tails, added_variance, plan.is_corrected), chance.reshape(nodes.shape)
