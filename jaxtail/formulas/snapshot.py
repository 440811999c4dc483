"""Copies of a user's arrays, so that changing the originals cannot change a law."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxtail.numerics.tracing import is_concrete

T = TypeVar("T")


def snapshot_of_tree(tree: T, is_immutable: Callable[[Any], bool]) -> T:
    """The tree with containers of its own, and read-only copies of its NumPy arrays."""
    leaves = jax.tree.leaves(tree, is_leaf=is_immutable)
    kept = {id(x): _read_only(x) if isinstance(x, np.ndarray) else x for x in leaves}
    # Unlike `jax.tree.map`, this keeps the order of a dict's keys.
    return copy.deepcopy(tree, kept)


def snapshot_of_jaxpr(value: Any) -> Any:
    """A jaxpr, or any part of one, with copies of the arrays that it holds at any depth.

    Tracing keeps views of them. A part that holds none stays the same object, and so keeps what
    JAX has compiled for it.
    """
    if type(value) in (list, tuple):
        parts = [snapshot_of_jaxpr(part) for part in value]
        return value if _are_same(parts, value) else type(value)(parts)
    if isinstance(value, Literal):
        copied = snapshot_of_jaxpr(value.val)
        return value if copied is value.val else Literal(copied, value.aval)
    if isinstance(value, ClosedJaxpr):
        jaxpr, consts = _of_equations(value.jaxpr), snapshot_of_jaxpr(value.consts)
        is_same = jaxpr is value.jaxpr and consts is value.consts
        return value if is_same else ClosedJaxpr(jaxpr, consts)
    if isinstance(value, Jaxpr):
        return _of_equations(value)
    return _read_only(value) if _may_share_memory(value) else value


def _of_equations(jaxpr: Jaxpr) -> Jaxpr:
    equations = []
    for equation in jaxpr.eqns:
        parts = [equation.invars, *equation.params.values()]
        if (copied := snapshot_of_jaxpr(parts)) is not parts:
            params = dict(zip(equation.params, copied[1:], strict=True))
            equation = equation.replace(invars=copied[0], params=params)
        equations.append(equation)
    outputs = snapshot_of_jaxpr(jaxpr.outvars)
    if outputs is jaxpr.outvars and _are_same(equations, jaxpr.eqns):
        return jaxpr
    return jaxpr.replace(eqns=equations, outvars=outputs)


def _are_same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def _may_share_memory(value: Any) -> bool:
    # On the CPU even a JAX array may be a view of the NumPy array that it was made from.
    is_array = hasattr(value, "__array__") and not isinstance(value, np.generic | type)
    return is_array and isinstance(value.dtype, np.dtype) and is_concrete(value)


def _read_only(array: Any) -> np.ndarray:
    copied = np.array(array)
    copied.flags.writeable = False
    return copied
