"""A user's scalar function, frozen into a pytree."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.formulas.fingerprint import fingerprint_of, refuse_if_changed, warn_if_changed
from jaxtail.formulas.snapshot import snapshot_of_jaxpr
from jaxtail.numerics.tracing import Numeric, is_concrete, tolerating_nan
from jaxtail.taylor import trace


class _Program:
    """What a formula computes. It hashes by identity, so no two formulas share a compilation."""

    def __init__(self, function: Callable[[Any], Any], name: str, jaxpr: Any) -> None:
        self.function, self.name, self.jaxpr = function, name, jaxpr


class Formula(eqx.Module):
    """Traced once, so that later changes to the variables it closes over cannot reach it.

    The arrays it closes over become leaves, which lets gradients flow to them.
    """

    constants: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of one number, written with jax.numpy, "
                f"not {function!r}."
            )
        traced = snapshot_of_jaxpr(trace(function, name))
        self.constants = list(traced.consts)
        self.program = _Program(function, name, traced.jaxpr)

    def __call__(self, x: Numeric) -> Array:
        def scalar(x: Numeric) -> Array:
            return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0]

        x = jnp.asarray(x, float)
        return jax.vmap(scalar)(x.ravel()).reshape(x.shape) if x.ndim else scalar(x)

    @tolerating_nan()
    def check_inverse(self, inverse: "Formula") -> None:
        """Refuse an `inverse` that does not undo this function on (0, 1)."""
        levels = np.array([0.1, 0.4, 0.8])
        back = np.asarray(self(inverse(levels)))
        if not np.allclose(back, levels, rtol=1e-6):
            outer, inner = self.program.name, inverse.program.name
            raise ValueError(
                f"{inner} is not the inverse of {outer}: {outer}({inner}(u)) is {back} for "
                f"u = {levels}. Correct it, or leave it out to have it found numerically."
            )

    def __repr__(self) -> str:
        return getattr(self.program.function, "__name__", type(self.program.function).__name__)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.program.function, self.program.name, self.constants
        fingerprint = fingerprint_of(self)
        warn_if_changed(self.program.name, functools.partial(_restore, *parts), fingerprint)
        return _restore, (*parts, fingerprint)


def _restore(
    function: Callable[[Any], Any],
    name: str,
    constants: list[Any],
    fingerprint: np.ndarray | None = None,
) -> Formula:
    """Pickles call this by name. The earliest have no fingerprint."""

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
