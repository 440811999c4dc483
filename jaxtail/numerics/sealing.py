"""Keeping a caller's mesh out of the package.

Inside `jax.set_mesh` or `jax.shard_map` an array's type says how it is sharded and along which axes
it varies. Every loop, branch and custom derivative would have to keep those types in step, a user's
own included. So a call runs outside the mesh, on its devices.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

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


# Tracing a call once, with what is concrete in it left so.


def traced_once(function: Callable[..., T], key: Any, tree: Any, *args: Any) -> T:
    """`function(tree, *args)` under a `jit` that is kept for equal `key`s and concrete leaves."""
    traced = {id(leaf): leaf for leaf in jax.tree.leaves(tree) if not is_concrete(leaf)}
    template = _swapped(tree, {name: _Place(k) for k, name in enumerate(traced)})
    return _jitted(function, _Template(template, key))(list(traced.values()), *args)


@dataclasses.dataclass(frozen=True)
class _Place:
    """Where a traced leaf goes."""

    index: int


class _Template:
    """A tree that is equal to another if their leaves are."""

    def __init__(self, tree: Any, key: Any) -> None:
        leaves, structure = jax.tree.flatten((tree, key))
        arrays = (np.asarray(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
        contents = (
            (x.shape, x.dtype, x.tobytes()) if isinstance(x, np.ndarray) else x for x in arrays
        )
        self.tree, self._key = tree, (structure, *contents)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Template) and self._key == other._key


@functools.lru_cache(maxsize=16)
def _jitted(function: Callable[..., T], template: _Template) -> Callable[..., T]:
    def call(traced: list[Any], *args: Any) -> T:
        places = (leaf for leaf in jax.tree.leaves(template.tree) if isinstance(leaf, _Place))
        return function(_swapped(template.tree, {id(x): traced[x.index] for x in places}), *args)

    return eqx.filter_jit(call)
