"""A function of a law, entry by entry, with its slopes in the parameters and in the argument.

Results have the value first, then the slope in the argument, and then one for each parameter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.fitting.parameters import Parameters
from jaxtail.formulas.taylor import expand
from jaxtail.numerics.batching import cpu_batch_size, pieces
from jaxtail.numerics.compiling import HOST_BRIEF, compiled
from jaxtail.numerics.devices import on_host
from jaxtail.numerics.tracing import Numeric, on_device, once_per_instance

LawTerms = Callable[..., Numeric]
"""Of a law, a vector and any static arguments. Its last axis runs along that vector."""

STEP = 1e-5
"""For differences, in transformed coordinates."""
_LONG_BLOCK = 2**14
"""Long data repay the compilation of a second size, which takes fewer calls."""


def by_autodiff(
    function: LawTerms, parameters: Parameters, values: np.ndarray, x: np.ndarray, *static: Any
) -> np.ndarray:
    """For a built-in family. It compiles once, whatever the data and however many risks use it."""
    law = parameters.at(values)
    found = in_blocks(lambda block: _with_slopes(function, law, block, static), x)
    return found[[0, 1, *(2 + leaf for leaf in parameters.leaves)]]


def in_blocks(kernel: Callable[[np.ndarray], Numeric], x: np.ndarray) -> np.ndarray:
    """A read-only x is data, which JAX is given only once."""
    blocks = _blocks(x) if x.flags.writeable else _uploaded(x)
    return np.concatenate([kernel(block) for block in blocks], -1)[..., : len(x)]


def _blocks(x: np.ndarray) -> list[np.ndarray]:
    size = cpu_batch_size(8)
    return list(pieces(x, max(size, _LONG_BLOCK) if len(x) >= 4 * _LONG_BLOCK else size))


@once_per_instance
def _uploaded(x: np.ndarray) -> list[np.ndarray]:
    # A block that shared x's memory would keep x, and so this list, alive.
    with on_host():
        return on_device(_blocks(x.copy()))


@compiled(HOST_BRIEF)
def _with_slopes(function: LawTerms, law: Any, x: Numeric, static: tuple[Any, ...]) -> Numeric:
    leaves, structure = jax.tree.flatten(law)

    def moved(by: Numeric) -> tuple[Numeric, Numeric]:
        law = structure.unflatten([leaf + by[1 + k] for k, leaf in enumerate(leaves)])
        value = function(law, x + by[0], *static)
        return value, value

    slopes, value = jax.jacfwd(moved, has_aux=True)(jnp.zeros(1 + len(leaves)))
    return jnp.concatenate([value[None], jnp.moveaxis(slopes, -1, 0)])


def by_differences(
    function: LawTerms, parameters: Parameters, values: np.ndarray, x: np.ndarray, *static: Any
) -> np.ndarray:
    """For a function that runs in NumPy. The argument must be a logarithm, if its slope matters.

    A user's formula goes this way, since autodiff through the Taylor interpreter takes longer to
    compile than a whole fit takes by differences.
    """
    all_three = function(parameters.at(values), np.concatenate([x, x + STEP, x - STEP]), *static)
    value, ahead, behind = np.split(np.asarray(all_three), 3, -1)
    slopes = parameter_slopes(lambda law: function(law, x, *static), parameters, values)
    return np.array([value, (ahead - behind) / (2 * STEP), *slopes])


def parameter_slopes(
    function: Callable[[Any], Numeric], parameters: Parameters, values: np.ndarray
) -> list[np.ndarray]:
    """By central differences."""
    # At the very end of a range a step must still be more than rounding.
    steps = np.maximum(STEP * parameters.transform.slopes(values), 1e-13 * np.abs(values))
    return [
        np.subtract(function(parameters.at(ahead)), function(parameters.at(behind)))
        / (ahead - behind).sum()
        for ahead, behind in zip(values + np.diag(steps), values - np.diag(steps), strict=True)
    ]


# A user's Φ or survival function at trial parameters, which may be outside their range.


def log_coefficients(
    function: Any, log_t: np.ndarray, order: int, origin: float = 0.0
) -> np.ndarray:
    """log c_k up to this order; NaN where the function leaves [0, 1] or a sign is wrong."""
    sign, log_abs, log_complement = map(np.array, expand(function, log_t, order, origin))
    # Close to 1 only the complement has the digits.
    log_abs[0] = np.where(log_complement < -1, np.log1p(-np.exp(log_complement)), log_abs[0])
    return np.where((sign >= 0) & (log_abs[:1] < 1e-12), log_abs, np.nan)
