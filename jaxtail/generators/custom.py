"""A generator from one function."""

from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxtail.formulas.formula import Formula
from jaxtail.generators.base import AbstractGenerator
from jaxtail.numerics.arguments import real_array, regular_variation_index
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete


class Generator(AbstractGenerator):
    """Any Archimedean generator, from one scalar function written with `jax.numpy`.

    Args:
        phi: Φ, which falls from 1 at t = 0 to 0.
        inverse: Φ⁻¹, if you have it. Only `.inverse` uses it: estimates invert Φ numerically,
            which also works where t is outside float64's range.
        index_at_zero: the β of 1 - Φ(t) ~ t^β as t falls to 0. For `tail_asymptote`.
        index_at_infinity: the β of Φ(t) ~ t^-β as t grows, or `inf` if Φ falls faster than any
            power. For `tail_asymptote` with `survival=True`.

    >>> mine = jt.Generator(lambda t: (1 + t**0.7) ** -1.5)
    >>> round(float(mine.cdf([0.5, 0.5])), 4)
    0.366
    """

    _users_method: ClassVar[str | None] = None
    _phi: Formula
    _inverse: Formula | None
    index_at_zero: Numeric | None
    index_at_infinity: Numeric | None

    def __init__(
        self,
        phi: Callable[[Any], Any],
        inverse: Callable[[Any], Any] | None = None,
        *,
        index_at_zero: float | None = None,
        index_at_infinity: float | None = None,
    ) -> None:
        self._phi = Formula(phi, "phi")
        self._inverse = None if inverse is None else Formula(inverse, "inverse")
        self.index_at_zero = regular_variation_index("index_at_zero", index_at_zero, 1.0)
        self.index_at_infinity = regular_variation_index("index_at_infinity", index_at_infinity)
        if self._inverse is not None and is_concrete(self._phi, self._inverse):
            eagerly(self._phi.check_inverse, self._inverse)

    def phi(self, t: Any) -> Array:
        return self._phi(real_array("t", t, 0))

    def inverse(self, u: Any) -> Array:
        if self._inverse is None:
            return super().inverse(u)
        return self._inverse(real_array("u", u, 0, 1))

    def _formula(self) -> Formula:
        return self._phi
