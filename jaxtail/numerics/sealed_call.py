"""A function as one primitive in a program that has a mesh.

The function is traced with no mesh, and its results vary wherever any argument does. Its
derivatives and batches are sealed in turn, since JAX would trace those under the mesh's rules.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxtail.numerics.devices import is_on_mesh, off_mesh, outside_mesh
from jaxtail.numerics.tracing import is_concrete

T = TypeVar("T")

_sealed_p = Primitive("jaxtail_sealed")
_sealed_p.multiple_results = True


class _Body:
    """A traced function. JAX would look inside a bare jaxpr, and hold it to the mesh's rules."""

    def __init__(self, jaxpr: Any) -> None:
        self.run, self.inputs, self.outputs = jaxpr_as_fun(jaxpr), jaxpr.in_avals, jaxpr.out_avals


def sealed_call(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` as one primitive. Results that do not need tracing pass around it."""
    arrays, structure = jax.tree.flatten(args)
    results: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        results[:] = jax.tree.flatten(function(*structure.unflatten(arrays)))
        traced = [leaf for leaf in results[0] if not is_concrete(leaf)]
        results[0] = [leaf if is_concrete(leaf) else None for leaf in results[0]]
        return traced

    types = [jax.typeof(array) for array in arrays]
    with outside_mesh():
        jaxpr = jax.make_jaxpr(flat)(*map(_plain_type, types))
    outputs = iter(_sealed_p.bind(*_typed_alike(arrays), body=_Body(jaxpr)))
    return results[1].unflatten(next(outputs) if leaf is None else leaf for leaf in results[0])


def _plain_type(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _typed_alike(arrays: Sequence[Any]) -> list[Any]:
    """Whole along the mesh's explicit axes, and all varying along the same manual ones."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:
        arrays = [jax.sharding.reshard(array, PartitionSpec()) for array in arrays]
    if not mesh.manual_axes:
        return list(arrays)
    # JAX casts the operands of `where` to vary alike, and sums a gradient over what it added.
    varying = functools.reduce(jnp.logical_or, [jnp.zeros_like(x, bool, ()) for x in arrays])
    return [jnp.where(varying, array, array) for array in arrays]


def _among(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    """`values`, with `others` in those places."""
    changed = dict(zip(places, others, strict=True))
    return [changed.get(k, value) for k, value in enumerate(values)]


@_sealed_p.def_impl
def _run(*arrays: Any, body: _Body) -> Any:
    with outside_mesh():
        return body.run(*(off_mesh(x) if is_on_mesh(x) else x for x in arrays))


@_sealed_p.def_abstract_eval
def _types(first: Any, *_: Any, body: _Body) -> list[Any]:
    whole = first.sharding.update(spec=PartitionSpec())
    return [
        first.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=whole)
        for x in body.outputs
    ]


def _lower(context: Any, *values: Any, body: _Body) -> Any:
    context = context.replace(avals_in=body.inputs, avals_out=body.outputs)
    with outside_mesh():
        return mlir.lower_fun(body.run)(context, *values)


def _batch(arrays: Sequence[Any], axes: Sequence[Any], body: _Body) -> tuple[Any, Any]:
    outputs = sealed_call(jax.vmap(body.run, tuple(axes)), *arrays)
    return outputs, [0] * len(outputs)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], body: _Body) -> tuple[Any, Any]:
    """Two primitives, of which the second is linear, so that `grad` can transpose it."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [k for k, aval in enumerate(body.outputs) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def linearised(*primals: Any) -> Any:
        def of_moving(*values: Any) -> tuple[Any, Any]:
            outputs = body.run(*_among(primals, moving, values))
            return [outputs[k] for k in real], outputs

        return jax.linearize(of_moving, *(primals[k] for k in moving), has_aux=True)[1:]

    linear, outputs = sealed_call(linearised, *primals)
    changes = sealed_call(lambda linear, t: linear(*t), linear, [tangents[k] for k in moving])
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, _among(zeros, real, changes)


def _transpose(cotangents: Sequence[Any], *args: Any, body: _Body) -> list[Any]:
    linear = [k for k, arg in enumerate(args) if ad.is_undefined_primal(arg)]

    def transposed(known: Any, cotangents: Any) -> Any:
        def of_linear(*values: Any) -> Any:
            return body.run(*_among(known, linear, values))

        types = (_plain_type(args[k].aval) for k in linear)
        return jax.linear_transpose(of_linear, *types)(cotangents)

    known = _among(args, linear, [None] * len(linear))
    results = sealed_call(transposed, known, [ad.instantiate_zeros(x) for x in cotangents])
    return _among([None] * len(args), linear, results)


mlir.register_lowering(_sealed_p, _lower)
batching.primitive_batchers[_sealed_p] = _batch
ad.primitive_jvps[_sealed_p] = _jvp
ad.primitive_transposes[_sealed_p] = _transpose
