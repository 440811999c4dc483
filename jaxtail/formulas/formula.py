"""A user's scalar function as an immutable pytree, with its copies and pickles."""

import copy
import functools
import pickle
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxtail.formulas.taylor import expand, trace
from jaxtail.formulas.taylor.expansion import ScalarFunction
from jaxtail.numerics.tracing import Numeric, is_concrete, to_host, tolerating_nan


class _Trace:
    """What a formula computes. It hashes by identity, so no two formulas share a compilation."""

    def __init__(self, function: Callable[[Any], Any], name: str, jaxpr: Any) -> None:
        self.function, self.name, self.jaxpr = function, name, jaxpr


class Formula(eqx.Module):
    """Traced once, so that later changes to the variables it closes over cannot reach it.

    The arrays it closes over become leaves, which lets gradients flow to them.
    """

    constants: list[Any]
    program: _Trace = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of one number, written with jax.numpy, "
                f"not {function!r}."
            )
        traced = snapshot_of_jaxpr(trace(function, name))
        self.constants = list(traced.consts)
        self.program = _Trace(function, name, traced.jaxpr)

    def __call__(self, x: Numeric) -> Array:
        def scalar(x: Numeric) -> Array:
            return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0]

        x = jnp.asarray(x, float)
        return jax.vmap(scalar)(x.ravel()).reshape(x.shape) if x.ndim else scalar(x)

    @tolerating_nan()
    def check_inverse(self, inverse: "Formula") -> None:
        """Refuse an `inverse` that does not undo this function on (0, 1)."""
        u = np.array([0.1, 0.4, 0.8])
        back = np.asarray(self(inverse(u)))
        if not np.allclose(back, u, rtol=1e-6):
            outer, inner = self.program.name, inverse.program.name
            raise ValueError(
                f"{inner} is not the inverse of {outer}: {outer}({inner}(u)) is {back} for "
                f"u = {u}. Correct it, or leave it out to have it found numerically."
            )

    def __repr__(self) -> str:
        return getattr(self.program.function, "__name__", type(self.program.function).__name__)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def arguments(self) -> dict[str, Any]:
        """Those of `restored_formula`. It warns if they would not give this formula back."""
        function, name = self.program.function, self.program.name
        parts = {"function": function, "name": name, "constants": self.constants}
        fingerprint = fingerprint_of(self)
        warn_if_changed(name, functools.partial(restored_formula, **parts), fingerprint)
        return parts | {"fingerprint": fingerprint}


def restored_formula(
    function: Callable[[Any], Any],
    name: str,
    constants: list[Any],
    fingerprint: np.ndarray | None = None,
) -> Formula:
    """From a pickle. The earliest have no fingerprint."""

    @functools.cache
    def retrace() -> Formula:
        # A jaxpr does not pickle, and an optimiser may have moved the constants since.
        structure = jax.tree.structure(Formula(function, name))
        return structure.unflatten(snapshot_of_jaxpr(constants))

    if fingerprint is not None:
        refuse_if_changed(name, retrace, fingerprint)
    return retrace()


def in_range(result: Numeric, name: str, argument: Numeric) -> Array:
    """`result`, unless a NaN in it shows that a user's formula has given out."""
    if is_concrete(result, argument) and (lost := np.isnan(result)).any():
        raise FloatingPointError(
            f"The formula runs out of float64's range or precision at {name} = "
            f"{np.asarray(argument)[lost][0]}. Stay further from the ends, or rewrite it with "
            "arithmetic, powers, exp, log, expm1, log1p and erfc, which jaxtail evaluates in "
            "extended range, and with no difference of nearly equal terms. A SciPy law holds only "
            "as far as SciPy's own functions do; jt.Marginal(sf) can go further. The table of a "
            "Compound or an aggregate stops at a probability of about 1e-24."
        )
    return jnp.asarray(result)


# Copies of a user's arrays, so that changing the originals cannot change a law.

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


# Telling whether a pickle gives back the law that went into it.
#
# A pickle holds a function by name, and the function may read variables that have changed since it
# was traced. So the pickle also holds a fingerprint: values of the function, in an array whose rows
# are log x and log |f(x)|. Unlike a jaxpr, those mean the same under any version of JAX.


_GRID = np.sinh(np.linspace(-7.2, 7.2, 64))
_LOGITS = np.linspace(-7.2, 7.2, 192)
"""asinh of the logits at which a function that falls from 1 to 0 is sampled as well."""

_ADVICE = (
    "It reads a variable whose value has changed, or its code has. Put that back, and in future "
    "bind such values with functools.partial, or as fields of a subclass."
)


@tolerating_nan()
def fingerprint_of(function: ScalarFunction) -> np.ndarray:
    log_x = np.sinh(np.linspace(-7.2, 7.2, len(_GRID) + len(_LOGITS)))
    for _ in range(6):
        # Each round crowds the points where the function moves, however narrow that range is.
        series = to_host(expand(function, log_x, 0))
        logit = np.clip(series.log_complement - series.log_abs[0], -700, 700)
        reached = np.fmax.accumulate(np.arcsinh(np.append(-700.0, logit)))[1:]
        log_x = np.sort(np.concatenate([_GRID, np.interp(_LOGITS, reached, log_x)]))
    return np.stack([log_x, _log_values(function, log_x)])


def warn_if_changed(
    name: str, retrace: Callable[[], ScalarFunction], fingerprint: np.ndarray
) -> None:
    """When pickling: the process that loads it may yet have the variables as they were."""
    if not _matches(retrace, fingerprint):
        warnings.warn(
            f"{name} no longer gives the law that it gave when it was first used, so this pickle "
            f"will not load as things stand. {_ADVICE}",
            stacklevel=3,
        )


def refuse_if_changed(
    name: str, retrace: Callable[[], ScalarFunction], fingerprint: np.ndarray
) -> None:
    if not _matches(retrace, fingerprint):
        raise pickle.UnpicklingError(
            f"This pickle cannot be restored: {name} no longer gives the law that was pickled. "
            f"{_ADVICE}"
        )


@tolerating_nan()
def _matches(retrace: Callable[[], ScalarFunction], fingerprint: np.ndarray) -> bool:
    log_x, then = fingerprint
    try:
        now = _log_values(retrace(), log_x)
    except (NameError, TypeError, ValueError):
        return False
    close = np.isclose(now, then, rtol=1e-7, atol=1e-8) | (np.maximum(now, then) < -700)
    # A formula such as 1 - cdf leaves 0 or a few times 1e-16, which another machine may not.
    least = np.minimum(now, then)
    rounding = (np.abs(np.exp(now) - np.exp(then)) < 1e-14) & ((least > -40) | (least == -np.inf))
    overflow = np.isnan(then) | (np.isnan(now) & ~((then > -600) & (then < -1e-12)))
    return bool((close | rounding | overflow).all())


def _log_values(function: ScalarFunction, log_x: np.ndarray) -> np.ndarray:
    return np.asarray(expand(function, log_x, 0).log_abs[0])
