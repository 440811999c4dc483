"""Running a jaxpr on series.

Whatever depends on the argument is a NumPy object array with one entry for each element: a series
if it is real, and an array over the points if it is boolean or integer. All else stays as it is.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxtail.formulas.taylor import series, wide
from jaxtail.formulas.taylor.rules import ON_DISCRETE, ON_JAX_FUNCTIONS, ON_SERIES
from jaxtail.formulas.taylor.series import Series
from jaxtail.numerics.tracing import Numeric, xp

_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
}
_REARRANGEMENTS = {
    "broadcast_in_dim",
    "concatenate",
    "reshape",
    "rev",
    "slice",
    "split",
    "squeeze",
    "stack",
    "tile",
    "transpose",
    "unstack",
}
_REDUCTIONS = {
    "reduce_and": "and",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "or",
    "reduce_prod": "mul",
    "reduce_sum": "add",
}


class MissingRule(Exception):
    """The function applies a primitive, named by the message, that has no Taylor rule."""


def evaluate(jaxpr: Jaxpr, consts: Sequence[Any], x: Series) -> Series:
    """The series of a scalar function of `x`."""
    (result,) = _run(jaxpr, consts, [_build((), lambda _: x)], x)
    result = _lift(result, x)[()]
    return result if isinstance(result, Series) else x.constant(result)


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _build(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    result = np.empty(shape, object)
    for index in np.ndindex(shape):
        result[index] = entry(index)
    return result


def _element(value: Any, index: tuple[int, ...]) -> Any:
    """The element of an operand at an index of the result that it is broadcast to."""
    shape = np.shape(value)
    if not shape:
        return value[()] if _varies(value) else value
    return value[tuple(i if size > 1 else 0 for i, size in zip(index, shape, strict=True))]


def _lift(value: Any, x: Series) -> np.ndarray:
    if _varies(value):
        return value
    if jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return _build(np.shape(value), lambda i: x.constant(_element(value, i)))
    points = x.value.rest.m.shape
    return _build(np.shape(value), lambda i: xp.broadcast_to(_element(value, i), points))


def _bind(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def _run(jaxpr: Jaxpr, consts: Sequence[Any], arguments: Sequence[Any], x: Series) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        varies = any(_varies(value) for value in inputs)
        outputs = _apply(equation, inputs, x) if varies else _bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _call(callee: Any, arguments: Sequence[Any], x: Series) -> list[Any]:
    # Whether a jaxpr carries its constants, or is wrapped with them, depends on JAX's version.
    return _run(getattr(callee, "jaxpr", callee), getattr(callee, "consts", []), arguments, x)


def _jax_function(equation: JaxprEqn) -> str | None:
    """The name of what the equation calls, if that is JAX's own and has a custom derivative."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    source = equation.params["call_jaxpr"].jaxpr.debug_info
    is_jaxs = (source.func_filename or "").startswith(os.path.dirname(jax.__file__) + os.sep)
    return source.func_name.lstrip("_") if is_jaxs else None


def _apply(equation: JaxprEqn, inputs: list[Any], x: Series) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        function = _jax_function(equation)
        if function in ON_JAX_FUNCTIONS:
            return [_map(ON_JAX_FUNCTIONS[function], inputs, x)]
        outputs = _call(params.get("jaxpr") or params["call_jaxpr"], inputs, x)
        if function == "logaddexp":
            return [_map(series.logaddexp, [*inputs, *outputs], x)]
        return outputs
    if name == "cond":
        branches = [_call(branch, inputs[1:], x) for branch in params["branches"]]
        return [_map(_select, [inputs[0], *cases], x) for cases in zip(*branches, strict=True)]
    if name in _REARRANGEMENTS:
        return _rearrange(equation, [_lift(value, x) for value in inputs])
    if name in _REDUCTIONS:
        rule = _lookup(_REDUCTIONS[name], _is_real(equation.invars[0]))
        return [_reduce(rule, inputs[0], params["axes"])]
    if name == "dot_general" and all(_is_real(v) for v in equation.invars):
        return [_dot(_lift(inputs[0], x), _lift(inputs[1], x), params["dimension_numbers"])]
    if name == "pow" and not _varies(inputs[1]):
        base, p = inputs
        shape = np.broadcast_shapes(base.shape, np.shape(p))
        return [_build(shape, lambda i: series.power(_element(base, i), _element(p, i)))]
    return [_map(_scalar_rule(equation, x), inputs, x)]


def _lookup(name: str, is_real: bool) -> Callable[..., Any]:
    rule = (ON_SERIES if is_real else ON_DISCRETE).get(name)
    if rule is None:
        raise MissingRule(name)
    return rule


def _scalar_rule(equation: JaxprEqn, x: Series) -> Callable[..., Any]:
    name, params = equation.primitive.name, equation.params
    is_real = _is_real(equation.invars[0])
    if name == "select_n":
        return _select
    if name == "integer_pow" and is_real:
        return lambda u: series.integer_power(u, params["y"])
    if name == "convert_element_type":
        if _is_real(equation.outvars[0]):
            return (lambda u: u) if is_real else x.constant
        if not is_real:
            return lambda u: u.astype(params["new_dtype"])
    if name == "pow" and not all(_is_real(v) for v in equation.invars):
        raise MissingRule(name)
    return _lookup(name, is_real)


def _map(rule: Callable[..., Any], inputs: Sequence[Any], x: Series) -> np.ndarray:
    operands = [_lift(value, x) for value in inputs]
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return _build(shape, lambda i: rule(*(_element(operand, i) for operand in operands)))


def _select(which: Numeric, *cases: Any) -> Any:
    choose: Callable[..., Any] = series.select if isinstance(cases[0], Series) else wide.where
    result: Any = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = choose(which if which.dtype == bool else which == index, case, result)
    return result


def _rearrange(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Learn where a primitive moves each element by applying it to the elements' positions."""
    pool = np.concatenate([operand.ravel() for operand in operands])
    starts = np.cumsum([0] + [operand.size for operand in operands])
    positions = [
        start + np.arange(operand.size).reshape(operand.shape)
        for start, operand in zip(starts, operands, strict=False)
    ]
    with jax.ensure_compile_time_eval():
        moved = _bind(equation, positions)
    return [pool[np.asarray(index).ravel()].reshape(index.shape) for index in moved]


def _fold(rule: Callable[..., Any], terms: np.ndarray) -> Any:
    # Pairwise, since lazy coefficients recurse as deep as the tree of operations.
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return rule(_fold(rule, terms[:middle]), _fold(rule, terms[middle:]))


def _reduce(rule: Callable[..., Any], operand: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    if operand.size == 0:
        raise MissingRule("reduction of an empty array")
    kept = operand.ndim - len(axes)
    operand = np.moveaxis(operand, axes, range(kept, operand.ndim))
    return _build(operand.shape[:kept], lambda i: _fold(rule, operand[(*i, ...)].ravel()))


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    free_a = [i for i in range(a.ndim) if i not in (*summed_a, *batch_a)]
    free_b = [i for i in range(b.ndim) if i not in (*summed_b, *batch_b)]
    a, b = a.transpose(*batch_a, *free_a, *summed_a), b.transpose(*batch_b, *free_b, *summed_b)
    first, middle = len(batch_a), len(batch_a) + len(free_a)
    a = np.expand_dims(a, tuple(range(middle, middle + len(free_b))))
    b = np.expand_dims(b, tuple(range(first, middle)))
    shape = np.broadcast_shapes(a.shape, b.shape)
    terms = _build(shape, lambda i: series.mul(_element(a, i), _element(b, i)))
    return _reduce(series.add, terms, range(middle + len(free_b), len(shape)))
