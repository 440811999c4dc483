"""Draws under `grad` alone, where every value is known.

Left to JAX, the loop compiles forward and then backward, without the options of a `KERNEL`. Here
one program gives a chunk's moments and their Jacobian, and JAX sees only a linear map.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.batching import batch_size
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.random import SCRAMBLES
from jaxtail.numerics.tracing import (
    Numeric,
    changes_by,
    is_concrete,
    on_device,
    stop_gradient,
    to_host,
)
from jaxtail.simulation.driver.chunks import AbstractKernel, Moments, chunk_moments, traced_moments

_MOST_OUTPUTS = 8
"""A Jacobian takes a backward pass for each output, where JAX would take one in all."""


def differentiable_moments(kernel: AbstractKernel, seed: Numeric, count: int) -> Moments:
    """Those of the first draws of a kernel that is being traced."""
    if len(kernel.known) > _MOST_OUTPUTS or not is_concrete(stop_gradient((kernel, seed))):
        return traced_moments(kernel, seed, count)
    moving, fixed = eqx.partition(kernel, lambda x: not is_concrete(x) and x.dtype == float)
    fixed, seed = stop_gradient((fixed, seed))

    def plainly(moving: Any) -> Moments:
        return traced_moments(eqx.combine(moving, fixed), seed, count)

    def by_jacobian(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Moments, Moments]:
        if not is_concrete(primals):  # A second derivative.
            return jax.jvp(plainly, primals, tangents)
        moments, jacobians = _summed(*primals, fixed, seed, count)
        constant = Moments(*map(np.zeros_like, moments))
        return moments, constant._replace(sums=_changes(jacobians, *tangents))

    moments = jax.custom_jvp(plainly)
    moments.defjvp(by_jacobian)
    return moments(moving)


def _summed(moving: Any, fixed: Any, seed: Numeric, count: int) -> tuple[Moments, Any]:
    size, parts = batch_size(eqx.combine(moving, fixed).rows, count), on_device((moving, fixed))
    rows, total = [], None
    for number in np.arange(-(-count // size)):
        jacobians, row = to_host(_chunk(*parts, seed, np.array([0, count]), size, number))
        total = jacobians if total is None else jax.tree.map(np.add, total, jacobians)
        rows.append(row)
    return Moments.unpack(np.stack(rows)).merged(), total


@compiled(BRIEF)
def _chunk(moving: Any, fixed: Any, *where: Any) -> tuple[Any, Numeric]:
    def sums(moving: Any) -> tuple[Numeric, Numeric]:
        row = chunk_moments(eqx.combine(moving, fixed), *where)
        return Moments.unpack(row).sums.sum(1), row

    return jax.jacrev(sums, has_aux=True)(moving)


@jax.jit
def _changes(jacobians: Any, tangents: Any) -> Array:
    """Only the total of the scrambles' sums is differentiated, so they share its change evenly."""
    return jnp.repeat(changes_by(jacobians, tangents, (-1, 1)) / SCRAMBLES, SCRAMBLES, 1)
