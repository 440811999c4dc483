"""What `xp` lacks: operations that have other names in NumPy and in JAX."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np
from jax import lax
from jax.core import Tracer

from jaxtail.numerics.tracing import Numeric, is_concrete, xp


def floats(x: Any) -> Numeric:
    return xp.asarray(x, np.float64)


def bitcast(x: Numeric, dtype: type) -> Numeric:
    """The same bits as another type, with no gradient."""
    if isinstance(x, Tracer):
        return lax.bitcast_convert_type(lax.stop_gradient(x), dtype)
    return np.asarray(x).view(dtype)


def erf(x: Numeric) -> Numeric:
    return lax.erf(x) if isinstance(x, Tracer) else np.vectorize(math.erf, "d")(x)


def erfc(x: Numeric) -> Numeric:
    return lax.erfc(x) if isinstance(x, Tracer) else np.vectorize(math.erfc, "d")(x)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, inputs: Any) -> Any:
    """The stacked outputs of `lax.scan`."""
    if not is_concrete(state, inputs):
        return lax.scan(step, state, inputs)[1]
    leaves, structure = jax.tree.flatten(inputs)
    outputs = []
    for row in zip(*leaves, strict=True):
        state, output = step(state, structure.unflatten(row))
        outputs.append(output)
    return jax.tree.map(lambda *rows: np.stack(rows), *outputs)
