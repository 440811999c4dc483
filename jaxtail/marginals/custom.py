"""A marginal from one function."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtail.formulas.formula import Formula
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.numerics.arguments import finite_vector, real_array, regular_variation_index
from jaxtail.numerics.pickling import with_defaults
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete


class Marginal(AbstractMarginal):
    """Any risk, from a survival function written with `jax.numpy`.

    Args:
        sf: P(X > x) for x >= 0, or from the least of `atoms_and_kinks` if that is negative.
        isf: its inverse, if you have it. Only `.isf` uses it: estimates invert `sf` numerically,
            which keeps both tails exact.
        tail_index: the α of P(X > x) ~ x^-α, or `inf` for a lighter tail. For `tail_asymptote`.
        atoms_and_kinks: the points at which `sf` jumps, and any at which it bends.

    >>> risk = jt.Marginal(lambda x: 1 / (1 + x**2))
    >>> round(float(risk.isf(0.1)), 6)
    3.0
    """

    _users_method: ClassVar[str | None] = None
    _sf: Formula
    _isf: Formula | None
    tail_index: Numeric | None
    _atoms_and_kinks: Numeric | None = None

    def __init__(
        self,
        sf: Callable[[Any], Any],
        isf: Callable[[Any], Any] | None = None,
        *,
        tail_index: float | None = None,
        atoms_and_kinks: Any = (),
    ) -> None:
        self._sf = Formula(sf, "sf")
        self._isf = None if isf is None else Formula(isf, "isf")
        self.tail_index = regular_variation_index("tail_index", tail_index)
        if real_array("atoms_and_kinks", atoms_and_kinks).size:
            self._atoms_and_kinks = finite_vector("atoms_and_kinks", atoms_and_kinks)
        else:
            self._atoms_and_kinks = None
        # Where it jumps, a function has no true inverse to check.
        if self._isf and self._atoms_and_kinks is None and is_concrete(self._sf, self._isf):
            eagerly(self._sf.check_inverse, self._isf)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_defaults(self, state))

    def atoms_and_kinks(self) -> Any:
        return () if self._atoms_and_kinks is None else self._atoms_and_kinks

    def sf(self, x: Any) -> Array:
        return jnp.exp(self.logsf(x))

    def isf(self, q: Any) -> Array:
        return super().isf(q) if self._isf is None else self._isf(real_array("q", q, 0, 1))

    def _formula(self) -> Formula:
        return self._sf
