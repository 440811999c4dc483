"""Everything that follows from a generator's one function, Φ."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxtail.copulas import distributions
from jaxtail.copulas.core import GeneratorCore
from jaxtail.copulas.frailty import Rule
from jaxtail.copulas.validation import check_generator
from jaxtail.formulas.defined import unless_a_field
from jaxtail.formulas.formula import Formula, in_range
from jaxtail.numerics.arguments import real_array, regular_variation_index, whole_number
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    eagerly,
    is_concrete,
    once_per_instance,
    tolerating_nan,
    xp,
)


class AbstractGenerator(GeneratorCore):
    """An Archimedean generator Φ. Subclass it to carry parameters, and write `phi`.

    Fields are pytree leaves, so `jax.grad` reaches them.

    >>> class PowerClayton(jt.AbstractGenerator):
    ...     power: float
    ...     def phi(self, t):
    ...         return (1 + t**self.power) ** -1.5
    >>> round(float(PowerClayton(0.7).tau), 3)
    0.475
    """

    _users_method: ClassVar[str | None] = "phi"
    _max_risks: ClassVar[int] = 200
    _may_end: ClassVar[bool] = False
    """Whether some values of the parameters, but not all, make Φ reach 0."""
    _sums_cheaply: ClassVar[bool] = True
    """Whether all orders of `_log_coefficients` cost about what the highest one does."""
    _frailty_is_quick: ClassVar[bool] = False
    """Whether its frailty, where it has one, is drawn sooner than a radial quantile."""

    @abc.abstractmethod
    def phi(self, t: Any) -> Any:
        """Φ(t), which falls from 1 at t = 0 to 0."""

    @tolerating_nan()
    def inverse(self, u: Any) -> Array:
        """The t at which Φ(t) = u."""
        u = real_array("u", u, 0, 1)
        self._check_dimension(2)
        return in_range(self._evaluate(distributions.inverse, u), "u", u)

    @tolerating_nan()
    def derivative(self, t: Any, k: int) -> Array:
        """The k-th derivative of Φ at t."""
        self._check_parameters()
        k, t = whole_number("k", k, 0, self._max_risks), real_array("t", t, 0)
        return in_range(self._evaluate(distributions.derivative, t, k), "t", t)

    @tolerating_nan()
    def cdf(self, u: Any) -> Array:
        """The copula at u, whose last axis runs over the coordinates."""
        u = self._points(u)
        return in_range(self._evaluate(distributions.cdf, u), "u", u)

    @unless_a_field
    @tolerating_nan()
    def logpdf(self, u: Any) -> Array:
        """The log of the copula's density at u, whose last axis runs over the coordinates.

        >>> round(float(jt.Clayton(2.0).logpdf([0.5, 0.5])), 4)
        0.3927
        """
        u = self._points(u, for_density=True)
        return in_range(self._evaluate(distributions.log_density, -xp.log(u)), "u", u)

    @tolerating_nan()
    def radial_sf(self, r: Any, n: int) -> Array:
        """P(R > r), where R is the sum of the n coordinates Φ⁻¹(U_i)."""
        r, n = real_array("r", r), self._dimension(n)
        return in_range(self._evaluate(distributions.radial_sf, r, n), "r", r)

    @tolerating_nan()
    def radial_cdf(self, r: Any, n: int) -> Array:
        """P(R <= r), to full relative precision at small r."""
        r, n = real_array("r", r), self._dimension(n)
        return in_range(self._evaluate(distributions.radial_cdf, r, n), "r", r)

    @tolerating_nan()
    def kendall_cdf(self, z: Any, n: int) -> Array:
        """P(C(U) <= z) for U drawn from the n-dimensional copula C."""
        z, n = real_array("z", z, 0, 1), self._dimension(n)
        return in_range(self._evaluate(distributions.kendall_cdf, z, n), "z", z)

    @property
    @tolerating_nan()
    def tau(self) -> Real:
        """Kendall's tau of any two coordinates."""
        self._check_dimension(2)
        return distributions.tau(self)

    @unless_a_field
    @property
    @tolerating_nan()
    def tail_dependence(self) -> tuple[Real, Real]:
        """The lower and the upper coefficient of any two coordinates of the copula.

        In a portfolio with `survival=True` it is the lower one that joins large losses.

        >>> [round(float(coefficient), 4) for coefficient in jt.Gumbel(2).tail_dependence]
        [0.0, 0.5858]
        """
        self._check_dimension(2)
        indices = ((side, self._variation(side)) for side in (True, False))
        far, near = (self._read_index(side) if index is None else index for side, index in indices)
        return xp.exp2(-far), 2 - xp.exp2(near)

    def _points(self, u: Any, for_density: bool = False) -> Numeric:
        u = distributions.checked_points(u, for_density)
        self._check_dimension(u.shape[-1])
        return u

    def _evaluate(self, law: Callable[..., Numeric], x: Numeric, *sizes: int) -> Numeric:
        """Apply a function from `distributions`."""
        return eagerly(law, self, x, *sizes)

    def _dimension(self, n: int) -> int:
        n = whole_number("n", n, 2)
        self._check_dimension(n)
        return n

    def _check_dimension(self, n: int) -> None:
        """Refuse an n for which this is no copula, or which is past the stated limit."""
        if n > self._max_risks:
            raise ValueError(
                f"{n:,} risks are more than the limit of {self._max_risks:,} for "
                f"{type(self).__name__}. Merge some risks; built-in families take the most."
            )
        self._check_parameters()
        if is_concrete(self):
            self._check_monotone(n)

    def _suits(self, n: int) -> Numeric | bool:
        """Whether a family's theta, which may be traced, gives a copula for n risks."""
        return True

    def _check_monotone(self, n: int) -> None:
        _check_once(self, n)

    def _for_gradients(self) -> "AbstractGenerator":
        """A generator of the same copula, whose scale of t is smooth in the parameters."""
        return self

    def _log_frailty(self, key: Numeric, shape: tuple[int, ...]) -> Numeric:
        """Draws of log V, where Φ is the Laplace transform of V."""
        raise NotImplementedError

    def _frailty_rule(self, step: float, depth: float) -> Rule:
        """A rule for V that leaves out a mass of about exp(-depth), for a depth of up to 650."""
        raise NotImplementedError

    def _has_frailty(self) -> bool:
        return False

    def _variation(self, survival: bool) -> Real | None:
        """The index of regular variation that governs joint large losses, if it is known.

        With `survival` it is the β of Φ(t) ~ t^-β at infinity, infinite if Φ falls faster than
        any power. Otherwise it is the β of 1 - Φ(t) ~ t^β at 0, which is at most 1.
        """
        return getattr(self, "index_at_infinity" if survival else "index_at_zero", None)


@once_per_instance
def _check_once(generator: AbstractGenerator, n: int) -> None:
    check_generator(generator._formula(), n)


class Generator(AbstractGenerator):
    """Any Archimedean generator, from one scalar function written with `jax.numpy`.

    Args:
        phi: Φ, which falls from 1 at t = 0 to 0.
        inverse: Φ⁻¹, if you have it. Only `.inverse` uses it: estimates invert Φ numerically,
            which also works where t is outside float64's range.
        index_at_zero: the β of 1 - Φ(t) ~ t^β as t falls to 0. For `tail_asymptote`.
        index_at_infinity: the β of Φ(t) ~ t^-β as t grows, or `inf` if Φ falls faster than any
            power. For `tail_asymptote` with `survival=True`.

    The function is traced when the object is built, and the arrays that it reads are copied then. A
    finite end is resolved to about 1e-10 of itself. A kink puts an atom in the radial law, which
    its table rounds off: that can leave a relative error of 1e-4, which is no part of `std_error`.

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
