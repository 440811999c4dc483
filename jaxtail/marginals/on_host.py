"""A family's functions on NumPy arrays of any size, by one small program of a fixed shape."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtail.numerics.batching import pieces
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.tracing import Numeric, is_concrete

ROWS, COLUMNS = 16, 256

OfForm = Callable[[Any, Numeric], Numeric]
"""A function of what a marginal's `_fast` gives."""


def excess_of(form: Any, hazard: Numeric) -> Numeric:
    return form._excess(hazard)


def hazard_of(form: Any, excess: Numeric) -> Numeric:
    return form._hazard(excess)


@compiled(PILOT)
def by_row(function: OfForm, family: Any, rows: Numeric) -> Numeric:
    return jax.vmap(function)(family, rows)


def applied(function: OfForm, form: Any, values: Numeric) -> Numeric:
    """For one member of a family. It compiles nothing that a stack of that family would not."""
    if not is_concrete(form, values):
        return function(form, values)
    members = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf, float)[None], ROWS, 0), form)
    started = [
        by_row(function, members, piece.reshape(ROWS, COLUMNS))
        for piece in pieces(np.append(values, 1.0), ROWS * COLUMNS)
    ]
    return np.concatenate(started, None)[: np.size(values)].reshape(np.shape(values))
