"""Telling concrete values from traced ones, and doing set-up work once."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.devices import default_device, outside_mesh

Numeric = jax.Array | np.ndarray
"""An array, traced or not: set-up code serves both. One with no axis may be a NumPy scalar."""

Real = Numeric | float
"""The same, or a plain number."""

T = TypeVar("T")

_PLAIN = frozenset([np.ndarray, np.float64, float, int])
"""Most arguments on the host are of these types, and a test of that is ten times quicker."""


class PlainModule(eqx.Module):
    """One whose bound methods are not pytrees. Making those slows a warm answer by a third."""

    __getattribute__ = object.__getattribute__


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced by `jit`, `vmap` or `grad`."""
    if _PLAIN.issuperset(map(type, trees)):
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def may_hold(condition: Numeric | bool) -> bool:
    """Whether it is true anywhere, or is traced and so cannot be ruled out."""
    return not is_concrete(condition) or bool(np.any(condition))


def nan_unless(is_valid: Numeric | bool, values: Any) -> Any:
    """For a traced input, which cannot be refused. The gradient is NaN too."""
    if not may_hold(is_invalid := xp.logical_not(is_valid)):
        return values
    return values * xp.where(is_invalid, np.nan, 1.0)


class _Dispatch:
    """`jax.numpy` for a call with a traced argument, and NumPy for any other.

    So one piece of set-up code can be differentiated, and yet compiles nothing for plain values.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        plain, traced = getattr(np, name), getattr(jnp, name)

        def call(*args: Any, **options: Any) -> Any:
            return (traced if _holds_tracer(args) else plain)(*args, **options)

        setattr(self, name, call)
        return call


def _holds_tracer(values: Sequence[Any]) -> bool:
    return not _PLAIN.issuperset(map(type, values)) and any(
        _holds_tracer(x) if isinstance(x, list | tuple) else isinstance(x, jax.core.Tracer)
        for x in values
    )


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Dispatch()


def to_host(tree: T) -> T:
    """The same values as NumPy arrays, unless they are traced."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def on_device(tree: T) -> T:
    """The same values where kernels find them without a copy, typed alike however given."""
    return jax.tree.map(
        lambda x: eagerly(jax.device_put, np.asarray(x)) if is_concrete(x) else x, tree
    )


def stop_gradient(tree: T) -> T:
    """The same values with no gradient.

    Parts that are not traced pass untouched, and one that is repeated stays one object.
    """
    copies: dict[int, tuple[Any, Any]] = {}

    def copy_of(part: Any) -> Any:
        if id(part) not in copies:
            # The part is kept too, so that no other takes its id.
            copies[id(part)] = part, part if is_concrete(part) else new_copy_of(part)
        return copies[id(part)][1]

    def new_copy_of(part: Any) -> Any:
        if isinstance(part, jax.core.Tracer):
            return _without_gradient(part)
        return jax.tree.map(copy_of, part, is_leaf=lambda child: child is not part)

    return copy_of(tree)


def _without_gradient(x: Any) -> Any:
    # Under `grad` alone the value is known, and in NumPy's hands it compiles nothing more.
    x = jax.lax.stop_gradient(x)
    return np.asarray(x) if is_concrete(x) and x.dtype.kind in "biuf" else x


def change_of(value: Numeric) -> Numeric:
    """0, with the gradient of the value wherever that is finite."""
    value = xp.where(xp.isinf(stop_gradient(value)), 0.0, value)
    return value - stop_gradient(value)


@jax.custom_jvp
def _derivative_flag(tree: Any) -> Any:
    return jnp.zeros(())


_derivative_flag.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))


def is_differentiated(tree: Any) -> Numeric:
    """Whether a derivative is being taken through any of these traced arrays."""
    return _derivative_flag(tree) > 0


@jax.custom_jvp
def first_order(value: Numeric) -> Numeric:
    """The same value, which refuses to be differentiated twice."""
    return value


first_order.defjvp(lambda primals, tangents: (primals[0], tangents[0] * _ones_like(*primals)))


@jax.custom_jvp
def _ones_like(value: Numeric) -> Numeric:
    """Only a second derivative differentiates this."""
    return xp.ones_like(value)


@jax.custom_jvp
def not_differentiable(tree: T) -> T:
    """The same values, for a derivative's rule to compute from."""
    return tree


def _refuse_second_derivative(*_: Any) -> Any:
    raise TypeError(
        "jaxtail has no second derivative of this result: the lattice, the draws and the tables "
        "are each exact to first order only. Take differences of jax.grad instead."
    )


_ones_like.defjvp(_refuse_second_derivative)
not_differentiable.defjvp(_refuse_second_derivative)


@functools.partial(jax.jit, static_argnums=2)
def changes_by(jacobians: Any, tangents: Any, shape: tuple[int, ...]) -> jax.Array:
    """The change in outputs of this shape, where each Jacobian has them along a first axis."""
    by_output = [part.reshape(len(part), -1) for part in jax.tree.leaves(jacobians)]
    flat = [jnp.ravel(part).astype(float) for part in jax.tree.leaves(tangents)]
    return (jnp.concatenate(by_output, 1) @ jnp.concatenate(flat)).reshape(shape)


def eagerly(function: Callable[..., T], *args: Any) -> T:
    """Call `function`, escaping a caller's `jit` and mesh when no argument is traced."""
    with np.errstate(all="ignore"):
        if not is_concrete(args):
            return function(*args)
        with jax.core.eval_context(), outside_mesh():
            return function(*args)


@contextlib.contextmanager
def tolerating_nan() -> Iterator[None]:
    """For code that meets NaN on its way and reports what matters itself. It also decorates."""
    with np.errstate(all="ignore"), jax.debug_nans(False):
        yield


def once_per_instance(function: Callable[..., T]) -> Callable[..., T]:
    """Remember `function(instance, *args)` for as long as the immutable instance lives.

    Under another default device the result is copied there, once.
    """
    results: dict[int, dict[tuple[Any, ...], dict[Any, T]]] = {}
    compute = tolerating_nan()(function)

    @functools.wraps(function)
    def remembered(instance: Any, *args: Any) -> T:
        known = results.get(id(instance))
        if known is None:
            if not is_concrete(instance):
                return eagerly(compute, instance, *args)
            known = results[id(instance)] = {}
            weakref.finalize(instance, results.pop, id(instance), None)
        device = jax.default_device.value
        if args not in known:
            known[args] = {device: eagerly(compute, instance, *args)}
        copies = known[args]
        if device not in copies:
            copies[device] = _moved_here(next(iter(copies.values())))
        return copies[device]

    return remembered


def _moved_here(tree: T) -> T:
    def is_elsewhere(leaf: Any) -> bool:
        is_array = isinstance(leaf, jax.Array) and is_concrete(leaf)
        return is_array and leaf.devices() != {default_device()}

    if not any(map(is_elsewhere, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: on_device(leaf) if is_elsewhere(leaf) else leaf, tree)


def running_maximum(values: Numeric) -> Numeric:
    return (np if is_concrete(values) else jnp).maximum.accumulate(values)
