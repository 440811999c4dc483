"""An adaptive mesh of the real line in which a point finds its panel without a search.

The line is cut into fixed cells, four to each doubling of 1 + |x|, so a point's cell is read
off its floating-point exponent. Each cell is cut evenly into as many panels as it needs.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import held
from jaxtail.numerics.either import count_below, take
from jaxtail.numerics.tracing import Numeric, xp

NODES = 8
"""Chebyshev nodes in a panel."""

UNIT_NODES = -0.5 * np.cos((np.arange(NODES) + 0.5) * np.pi / NODES)
"""Those nodes, on a panel from -1/2 to 1/2."""

TOLERANCE = 1e-9
"""Target for a panel's last Chebyshev coefficient, which overstates its error."""

PANELS = 1024
_HALF = 128
_RIGHT_EDGES = 2.0 ** (np.arange(_HALF + 1) // 4) * (1 + np.arange(_HALF + 1) % 4 / 4) - 1
_EDGES = np.concatenate([-_RIGHT_EDGES[:0:-1], _RIGHT_EDGES])

REACH = float(_EDGES[-1]) * (1 - 1e-9)
"""The mesh covers |x| up to this, about 4e9."""




class Mesh(NamedTuple):
    first_panel: Numeric
    """The index of each cell's first panel, and then the number of panels."""

    @staticmethod
    def sharing(demand: Numeric) -> "Mesh":
        """One panel for each cell, and the others shared out in proportion to `demand`."""
        share = xp.concatenate([xp.zeros(1), xp.cumsum(demand)])
        return Mesh(np.arange(2.0 * _HALF + 1) + xp.round(share / share[-1] * (PANELS - 2 * _HALF)))

    def panels(self) -> tuple[Numeric, Numeric]:
        """Each panel's left edge and width."""
        cell = self._cells()
        width = (np.diff(_EDGES) / xp.diff(self.first_panel))[cell]
        place = np.arange(float(PANELS)) - self.first_panel[cell]
        return xp.take(_EDGES, cell) + place * width, width

    def nodes(self) -> Numeric:
        return nodes_of(*self.panels())

    def locator(self) -> "Locator":
        density = xp.diff(self.first_panel) / np.diff(_EDGES)
        return Locator(xp.stack([self.first_panel[:-1] - density * _EDGES[:-1], density]))

    def refined(self, error: Numeric) -> "Mesh":
        """The mesh that evens out the panels' errors."""
        in_cell = self._cells()[None] == np.arange(2 * _HALF, dtype=np.int32)[:, None]
        worst = xp.where(in_cell, xp.clip(error, 1e-30, 1.0)[None], 0.0).max(1)
        need = xp.diff(self.first_panel) * (worst / TOLERANCE) ** (1 / (NODES - 1))
        # No number of panels satisfies a cell with a kink, which would starve all the others.
        return Mesh.sharing(xp.minimum(need, PANELS / 4))

    def _cells(self) -> Numeric:
        """The cell of each panel."""
        index = np.arange(float(PANELS))
        return xp.searchsorted(self.first_panel, index, side="right") - 1


class Locator(NamedTuple):
    lines: Numeric
    """For each cell, the a and b with which a + b x counts panels."""

    def locate(self, x: Numeric) -> tuple[Array, Array]:
        """The panel of each x within `REACH`, and x's place in it, from -1/2 to 1/2."""
        bits = lax.bitcast_convert_type(1.0 + jnp.abs(lax.stop_gradient(x)), jnp.int64)
        # The masks only keep a NaN's indices in range; its place stays NaN.
        step = ((bits >> 50).astype(jnp.int32) - (1023 << 2)) & (_HALF - 1)
        cell = jnp.where(x < 0, _HALF - 1 - step, _HALF + step)
        position = take(self.lines[0], cell) + take(self.lines[1], cell) * x
        panel = position.astype(jnp.int32) & (PANELS - 1)
        return panel, position - (panel.astype(float) + 0.5)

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
        """The panel of each x, and x's place in it, from -1/2 to 1/2. A panel may have no width."""
        panel = count_below(self.edges[1:-1], x, or_equal=True)
        left, right = take(self.edges, panel), take(self.edges, panel + 1)
        return panel, held((x - left) / xp.where(right > left, right - left, 1.0) - 0.5)


def nodes_of(left: Numeric, width: Numeric) -> Numeric:
    """Shape (panels, NODES), increasing."""
    return left[:, None] + width[:, None] * (0.5 + UNIT_NODES[None])


FIRST_MESH = Mesh.sharing(
    np.minimum(np.diff(_EDGES), 1.0) * np.minimum(1.0, (8 / np.abs(_EDGES[1:] - 0.1)) ** 0.7)
)
