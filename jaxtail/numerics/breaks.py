"""Closing in on the kinks and jumps of a tabulated function.

A polynomial rounds them off however many equal panels a cell has. So a panel that holds one is cut
in eight, again and again, until what is rounded off is too narrow to matter. Only such a function
pays for the search that these uneven panels need.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.numerics.mesh import NODES, PANELS, TOLERANCE, UNIT_NODES, Mesh, nodes_of, take
from jaxtail.numerics.table import interpolate, panel_error
from jaxtail.numerics.tracing import Numeric

_PIECES = 8
_FINEST = 1e-11
"""The width, relative to 1 + |x|, below which a panel is left alone."""

_ROUGH = 10 * TOLERANCE
_STANDS_OUT = 1e3
_MOST_PANELS = 16 * PANELS
_MOST_ROUNDS = 8
_PLACES = np.append(UNIT_NODES, [-0.5, 0.5])

Function = Callable[[Numeric], Numeric]
"""The tabulated function on an array of shape (PANELS, NODES); NaN where it is not wanted."""


class UnevenMesh(NamedTuple):
    """A mesh with any edges, which serves as its own locator."""

    edges: Numeric

    @staticmethod
    def through(edges: Numeric) -> "UnevenMesh":
        # Spare panels go to the far end, so that there are few sizes to compile for.
        spare = 2 ** math.ceil(math.log2(len(edges) - 1)) + 1 - len(edges)
        return UnevenMesh(np.append(edges[:-2], np.linspace(edges[-2], edges[-1], spare + 2)))

    def panels(self) -> tuple[Numeric, Numeric]:
        """Each panel's left edge and width."""
        return self.edges[:-1], np.diff(self.edges)

    def nodes(self) -> Numeric:
        return nodes_of(*self.panels())

    def locator(self) -> "UnevenMesh":
        return self

    def locate(self, x: Numeric) -> tuple[Numeric, Numeric]:
        """The panel of each x, and x's place in it, from -1/2 to 1/2."""
        panel = jnp.searchsorted(self.edges[1:-1], lax.stop_gradient(x), side="right")
        left, right = take(self.edges, panel), take(self.edges, panel + 1)
        return panel, (x - left) / (right - left) - 0.5


def cut_at_breaks(
    mesh: Mesh,
    error: Numeric,
    error_on: Callable[[UnevenMesh], Numeric],
    function: Function,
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
    return best


def _cuts(function: Function, left: Numeric, width: Numeric, room: int) -> Numeric:
    """At most `room` new edges within these panels."""
    cuts = np.empty(0)
    misfit = _misfit(function, left, width)
    while True:
        chosen = np.flatnonzero((width > _FINEST * (1 + np.abs(left))) & (misfit > 0))
        chosen = chosen[np.argsort(-(misfit * width)[chosen])]
        chosen = chosen[: (room - cuts.size) // (_PIECES - 1)]
        if not chosen.size:
            return cuts
        width = np.outer(width[chosen], np.full(_PIECES, 1 / _PIECES))
        left = left[chosen, None] + width * np.arange(_PIECES)
        before, misfit = misfit[chosen, None], _misfit(function, left, width)
        # Cutting does nothing for noise.
        typical = np.sort(misfit, 1)[:, _PIECES // 2 - 1, None]
        helps = _STANDS_OUT * typical < before
        cuts = np.append(cuts, left[helps[:, 0], 1:])
        again = helps & (misfit > np.clip(_STANDS_OUT * typical, 1e-13, TOLERANCE / 10))
        left, width, misfit = left[again], width[again], misfit[again]


def _misfit(function: Function, left: Numeric, width: Numeric) -> Numeric:
    """Each panel's error, with its ends counted: a break may lie beyond the outermost node."""
    x = left[..., None] + width[..., None] * (0.5 + _PLACES)
    # Batches of the mesh's own shape compile nothing new.
    batches = np.resize(x, (math.ceil(x.size / (PANELS * NODES)), PANELS, NODES))
    values = np.ravel([function(batch) for batch in batches])[: x.size].reshape(x.shape)
    inner, ends = values[..., :NODES], values[..., NODES:]
    at_ends = np.abs(interpolate(inner, _PLACES[NODES:]) - ends).max(-1)
    # Values in the thousands lie far outside float64's probabilities, and round coarsely.
    misfit = np.maximum(panel_error(inner), np.fmin(at_ends, 1.0))
    misfit = misfit / np.maximum(np.abs(values).min(-1) / 1e3, 1.0) ** 2
    is_flat = (values == values[..., :1]).all(-1)
    return np.where(is_flat | np.isnan(values).any(-1), 0.0, misfit)
