"""Finding the mesh on which a table is accurate."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxtail.numerics.breaks import cut_at_breaks
from jaxtail.numerics.mesh import FIRST_MESH, TOLERANCE, Mesh, UnevenMesh
from jaxtail.numerics.tracing import Numeric, eagerly, frozen, is_concrete

T = TypeVar("T")

AnyMesh = Mesh | UnevenMesh

_REFINEMENTS = 3


def adapt(
    evaluate: Callable[[Any, AnyMesh], tuple[T, Numeric]],
    source: Any,
    function: Callable[[Any, Numeric], tuple[Numeric, Numeric]] | None = None,
) -> T:
    """Refine a mesh until `evaluate(source, mesh)`, a result and its panel errors, is accurate.

    The result is differentiable in `source`; the mesh is held fixed for that. Given the
    `function(source, x)` that is tabulated, as a `breaks.Function`, its breaks are resolved too,
    unless `source` is traced by `jit` or `vmap`.
    """
    # Under `grad` alone the values are known, so the search need not be compiled.
    known = frozen(source)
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
    return frozen(mesh)
