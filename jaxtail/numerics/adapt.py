"""Adaptive refinement of the mesh on which a function is interpolated."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.numerics.table import (
    BULK,
    FIRST_MESH,
    NODES,
    PANELS,
    TOLERANCE,
    UNIT_NODES,
    Mesh,
    UnevenMesh,
    interpolate,
    panel_error,
)
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete, stop_gradient

T = TypeVar("T")

AnyMesh = Mesh | UnevenMesh

_REFINEMENTS = 3


def adapt(
    evaluate: Callable[[Any, AnyMesh], tuple[T, Numeric]],
    source: Any,
    function: Callable[[Any, Numeric], tuple[Numeric, Numeric]] | None = None,
) -> T:
    """Refine a mesh until `evaluate(source, mesh)`, a result and its panel errors, is accurate.

    The result is differentiable in `source`; the mesh has no gradient. Given the
    `function(source, x)` that is tabulated, as a `Tabulated`, its breaks are resolved too,
    unless `source` is traced by `jit` or `vmap`.
    """
    # Under `grad` alone the values are known, so the search need not be compiled.
    known = stop_gradient(source)
    if not is_concrete(known):
        return evaluate(source, _traced_search(functools.partial(evaluate, known)))[0]

    mesh = FIRST_MESH
    result, error = eagerly(evaluate, known, mesh)
    for _ in range(_REFINEMENTS):
        if error.max() > TOLERANCE:
            mesh = mesh.refined(error)
            result, error = eagerly(evaluate, known, mesh)
    best = mesh
    if function is not None:
        tabulate, values_at = functools.partial(evaluate, known), functools.partial(function, known)
        best = eagerly(lambda: cut_at_breaks(mesh, error, lambda m: tabulate(m)[1], values_at))
    return result if best is mesh and is_concrete(source) else evaluate(source, best)[0]


def _traced_search(evaluate: Callable[[Mesh], tuple[Any, Numeric]]) -> Mesh:
    def refine(state: tuple[Any, Mesh, Any]) -> tuple[Any, Mesh, Any]:
        count, mesh, _ = state
        error = evaluate(mesh)[1]
        done = error.max() <= TOLERANCE
        first_panel = jnp.where(done, mesh.first_panel, mesh.refined(error).first_panel)
        return count + 1, Mesh(first_panel), done

    _, mesh, _ = lax.while_loop(
        lambda state: (state[0] < _REFINEMENTS) & ~state[2], refine, (0, FIRST_MESH, False)
    )
    return stop_gradient(mesh)


# Closing in on the kinks and jumps of a tabulated function.
#
# A polynomial rounds them off however many equal panels a cell has. So a panel that holds one is
# cut in eight, again and again, until what is rounded off is too narrow to matter. Only such a
# function pays for the search that these uneven panels need.
#
# Breaks that lie close together, as in an interpolated sample, look like the noise of lost digits.
# In the bulk of a law no digits are lost, so there the roughest panels are halved while room lasts.

_PIECES = 8
_FINEST = 1e-11
"""The width, relative to 1 + |x|, below which a panel is left alone."""

_ROUGH = 10 * TOLERANCE
_STANDS_OUT = 1e3
_CROWDED = 1e-7
_MOST_PANELS = 16 * PANELS
_MOST_WITH_CROWDS = 32 * PANELS
_MOST_ROUNDS = 8
_PLACES = np.append(UNIT_NODES, [-0.5, 0.5])

Tabulated = Callable[[Numeric], tuple[Numeric, Numeric]]
"""On an array of shape (PANELS, NODES): the tabulated function, or NaN where it is not wanted, and
the log of the cumulative hazard there."""


def cut_at_breaks(
    mesh: Mesh, error: Numeric, error_on: Callable[[UnevenMesh], Numeric], function: Tabulated
) -> Mesh | UnevenMesh:
    """The mesh, cut finely about each break; itself if there is none.

    Args:
        mesh: one that `adapt` has done its best with.
        error: its panel errors, which are 0 where they do not matter.
        error_on: the same for another mesh.
        function: what is tabulated.
    """
    best: Mesh | UnevenMesh = mesh
    left, width = mesh.panels()
    edges = np.append(left, left[-1] + width[-1])
    # A table stops at a deep break, so mending one can bring the next into view.
    for _ in range(_MOST_ROUNDS):
        left, width = best.panels()
        # Lost digits make a long run of panels rough, and a break only a few.
        around = np.lib.stride_tricks.sliding_window_view(np.pad(error, 10), 21)
        rough = (error > _ROUGH) & ((_STANDS_OUT * around > error[:, None]).sum(1) < 9)
        cuts = _cuts(function, left[rough], width[rough], _MOST_PANELS + 1 - len(edges))
        if not cuts.size:
            break
        edges = np.union1d(edges, cuts)
        best = UnevenMesh.through(edges)
        error = error_on(best)
    left, width = (part[error > _CROWDED] for part in best.panels())
    cuts = _halvings(function, left, width, _MOST_WITH_CROWDS + 1 - len(edges))
    return UnevenMesh.through(np.union1d(edges, cuts)) if cuts.size else best


def _cuts(function: Tabulated, left: Numeric, width: Numeric, room: int) -> Numeric:
    """At most `room` new edges within these panels."""
    cuts = np.empty(0)
    miss = _errors(function, left, width)[0]
    while True:
        chosen = np.flatnonzero(_can_be_cut(left, width) & (miss > 0))
        chosen = chosen[np.argsort(-(miss * width)[chosen])]
        chosen = chosen[: (room - cuts.size) // (_PIECES - 1)]
        if not chosen.size:
            return cuts
        width = np.outer(width[chosen], np.full(_PIECES, 1 / _PIECES))
        left = left[chosen, None] + width * np.arange(_PIECES)
        before, miss = miss[chosen, None], _errors(function, left, width)[0]
        # Cutting does nothing for noise.
        typical = np.sort(miss, 1)[:, _PIECES // 2 - 1, None]
        helps = _STANDS_OUT * typical < before
        cuts = np.append(cuts, left[helps[:, 0], 1:])
        again = helps & (miss > np.clip(_STANDS_OUT * typical, 1e-13, TOLERANCE / 10))
        left, width, miss = left[again], width[again], miss[again]


def _halvings(function: Tabulated, left: Numeric, width: Numeric, room: int) -> Numeric:
    """At most `room` new edges within those of these panels that are in the bulk."""

    def integrated_error(left: Numeric, width: Numeric) -> Numeric:
        miss, cum_hazard = _errors(function, left, width)
        error = miss * np.where(cum_hazard < BULK, cum_hazard, 0.0)
        return np.where((error > _CROWDED) & _can_be_cut(left, width), error * width, 0.0)

    cuts, total = np.empty(0), integrated_error(left, width)
    while total.any() and cuts.size < room:
        worst = np.argsort(-total)[: min(np.sum(total > total.max() / 8), room - cuts.size)]
        half = width[worst] / 2
        cuts = np.append(cuts, left[worst] + half)
        halves = np.append(left[worst], left[worst] + half), np.tile(half, 2)
        left, width, total = (
            np.append(np.delete(old, worst), new)
            for old, new in zip(
                (left, width, total), (*halves, integrated_error(*halves)), strict=True
            )
        )
    return cuts


def _can_be_cut(left: Numeric, width: Numeric) -> Numeric:
    return width > _FINEST * (1 + np.abs(left))


def _errors(function: Tabulated, left: Numeric, width: Numeric) -> tuple[Numeric, Numeric]:
    """Each panel's error, and the cumulative hazard at its start.

    Its ends count towards the error, since a break may lie beyond the outermost node.
    """
    x = left[..., None] + width[..., None] * (0.5 + _PLACES)
    # Batches of the mesh's own shape compile nothing new.
    batches = np.resize(x, (math.ceil(x.size / (PANELS * NODES)), PANELS, NODES))
    results = [function(batch) for batch in batches]
    values, log_cum_hazards = (
        np.ravel([result[k] for result in results])[: x.size].reshape(x.shape) for k in (0, 1)
    )
    inner, ends = values[..., :NODES], values[..., NODES:]
    at_ends = np.abs(interpolate(inner, _PLACES[NODES:]) - ends).max(-1)
    # Values in the thousands lie far outside float64's probabilities, and round coarsely.
    miss = np.maximum(panel_error(inner), np.fmin(at_ends, 1.0))
    miss = miss / np.maximum(np.abs(values).min(-1) / 1e3, 1.0) ** 2
    is_flat = (values == values[..., :1]).all(-1)
    cum_hazard = np.exp(np.minimum(log_cum_hazards[..., 0], 10.0))
    return np.where(is_flat | np.isnan(values).any(-1), 0.0, miss), cum_hazard
