"""Turning a user's function into a jaxpr, with errors that say how to rewrite it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from jaxtail.numerics.devices import outside_mesh

ScalarFunction = Callable[[Any], Any]


def trace(fn: ScalarFunction, name: str = "the function") -> ClosedJaxpr:
    """The jaxpr of `fn` at one float64 scalar. Errors call the function `name`.

    Raises:
        TypeError: If JAX cannot trace `fn`, or it does not return one real number.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one number, but got {fn!r}.")
    try:
        # JAX caches traces by function, which would freeze what `fn` reads from its closure.
        with outside_mesh():
            jaxpr, result = jax.make_jaxpr(lambda t: fn(t), return_shape=True)(
                jax.ShapeDtypeStruct((), jnp.float64)
            )
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on its argument with Python's `if`, `and`, `or`, `max` or `min`, "
            "which JAX cannot trace. Use `jax.numpy` instead: `jnp.where(condition, a, b)`, "
            "`jnp.maximum` or `jnp.minimum`."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} passes its argument to `math`, NumPy or SciPy, which JAX cannot trace. "
            "Use `jax.numpy` or `jax.scipy` instead: `jnp.exp` for `math.exp` or `np.exp`, "
            "`jnp.where` for `np.where`."
        ) from error
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one scalar, but returned {type(result).__name__}.")
    if result.shape != () or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must return one real scalar for a scalar argument, but returned "
            f"{result.dtype} of shape {result.shape}. Write it for one number; jaxtail batches it."
        )
    return jaxpr
