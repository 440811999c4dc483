"""Keeping a caller's mesh out of the package.

Inside `jax.set_mesh` or `jax.shard_map` an array's type says how it is sharded and along which axes
it varies. Every loop, branch and custom derivative would have to keep those types in step, a user's
own included. So a call runs outside the mesh, on its devices.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core

from jaxtail.numerics.devices import is_in_mesh, is_on_mesh, off_mesh, outside_mesh
from jaxtail.numerics.tracing import is_concrete

P = ParamSpec("P")
T = TypeVar("T")


def sealed(function: Callable[P, T]) -> Callable[P, T]:
    """For what users call: the function runs as it would with no mesh, on the mesh's devices."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if not is_in_mesh():
            return function(*args, **keywords)
        leaves = {id(leaf): leaf for leaf in jax.tree.leaves((args, keywords))}
        traced = {name: leaf for name, leaf in leaves.items() if not is_concrete(leaf)}

        def with_values(*values: Any) -> T:
            swaps = {name: off_mesh(leaf) for name, leaf in leaves.items() if is_on_mesh(leaf)}
            swaps.update(zip(traced, values, strict=True))
            plain_args, plain_keywords = _swapped((args, keywords), swaps)
            return function(*plain_args, **plain_keywords)

        if traced:
            # It leans on JAX's extension interfaces, which no other call should depend on.
            from jaxtail.numerics.sealed_call import sealed_call

            return sealed_call(with_values, *traced.values())
        with jax.core.eval_context(), outside_mesh():
            return with_values()

    return call


def _swapped(tree: T, swaps: dict[int, Any]) -> T:
    """With other leaves, by their ids. Untouched parts keep their tables, and repeats stay so."""
    seen: dict[int, tuple[Any, Any]] = {}

    def visit(part: Any) -> Any:
        if id(part) in swaps or not any(id(leaf) in swaps for leaf in jax.tree.leaves(part)):
            return swaps.get(id(part), part)
        if id(part) not in seen:
            seen[id(part)] = part, jax.tree.map(visit, part, is_leaf=lambda x: x is not part)
        return seen[id(part)][1]

    return visit(tree)
