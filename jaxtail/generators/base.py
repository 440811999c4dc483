"""Everything that follows from a generator's one function, Φ."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.generators import laws
from jaxtail.generators.validation import check_generator
from jaxtail.numerics.arguments import real_array, whole_number
from jaxtail.numerics.defined import DefinedByFunction
from jaxtail.numerics.elementary import log1mexp
from jaxtail.numerics.formula import in_range
from jaxtail.numerics.hazard import HazardTable, log_hazard
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.taylor import expand, find_end, missing_rule
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete, once_per_instance


class AbstractGenerator(DefinedByFunction):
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

    def inverse(self, u: Any) -> Array:
        """The t at which Φ(t) = u."""
        u = real_array("u", u, 0, 1)
        self._check_dimension(2)
        return in_range(self._evaluate(laws.inverse, u), "u", u)

    def derivative(self, t: Any, k: int) -> Array:
        """The k-th derivative of Φ at t."""
        k, t = whole_number("k", k, 0, self._max_risks), real_array("t", t, 0)
        return in_range(self._evaluate(laws.derivative, t, k), "t", t)

    def cdf(self, u: Any) -> Array:
        """The copula at u, whose last axis runs over the coordinates."""
        u = real_array("u", u, 0, 1)
        if u.ndim == 0 or u.shape[-1] < 2:
            raise ValueError(
                f"u needs two or more coordinates on its last axis, but has shape {u.shape}."
            )
        self._check_dimension(u.shape[-1])
        return in_range(self._evaluate(laws.cdf, u), "u", u)

    def radial_sf(self, r: Any, n: int) -> Array:
        """P(R > r), where R is the sum of the n coordinates Φ⁻¹(U_i)."""
        r, n = real_array("r", r), self._dimension(n)
        return in_range(self._evaluate(laws.radial_sf, r, n), "r", r)

    def radial_cdf(self, r: Any, n: int) -> Array:
        """P(R <= r), to full relative precision at small r."""
        r, n = real_array("r", r), self._dimension(n)
        return in_range(self._evaluate(laws.radial_cdf, r, n), "r", r)

    def kendall_cdf(self, z: Any, n: int) -> Array:
        """P(C(U) <= z) for U drawn from the n-dimensional copula C."""
        z, n = real_array("z", z, 0, 1), self._dimension(n)
        return in_range(self._evaluate(laws.kendall_cdf, z, n), "z", z)

    @property
    def tau(self) -> Numeric:
        """Kendall's tau of any two coordinates."""
        self._check_dimension(2)
        return laws.tau(self)

    # What follows is the route from Φ to everything else. A family overrides a step only to be
    # more exact or faster.

    def _evaluate(self, law: Callable[..., Array], x: Numeric, *sizes: int) -> Array:
        """Apply one of `laws`."""
        return eagerly(law, self, x, *sizes)

    def _hazard(self, log_t: Array) -> Array:
        """-log Φ(t), to full relative precision."""
        return jnp.exp(log_hazard(self._formula(), log_t)[0])

    def _log_t(self, hazard: Array) -> Array:
        """The inverse of `_hazard`."""
        return _table_of(self).invert(self._formula(), 0.0, hazard)

    def _log_end(self) -> Numeric:
        """log of the t at which Φ reaches 0; infinite if it never does."""
        return _end_of(self)

    def _log_coefficients(self, log_t: Array, orders: range) -> Array:
        """log of c_k = t^k |Φ^(k)(t)| / k! for each k in `orders`, along a new first axis.

        Their sum over k < n is P(R > t), and n c_n is the density of log R.
        """
        return expand(self._formula(), log_t, orders[-1]).log_abs[orders[0] :]

    def _signed_coefficient(self, log_t: Array, k: int) -> tuple[Numeric, Array]:
        """The sign of (-1)^k Φ^(k)(t), and log c_k, at any order."""
        series = expand(self._formula(), log_t, k)
        sign, log_size = series.sign[k], series.log_abs[k]
        if k and missing_rule(self._formula()):
            # In plain float64 the factor t^k underflows long before the derivative does.
            log_size = jnp.where((sign == 0) & (k * log_t < -600), jnp.nan, log_size)
        return sign, log_size

    def _drop(self, log_t: Array, log_step: Array) -> Array:
        """Φ(t) - Φ(t + step), to nearly full relative precision."""
        log_far = jnp.logaddexp(log_t, log_step)
        near, far = self._hazard(jnp.stack([log_t, log_far]))
        # Where the two hazards agree in their first digits, integrate -Φ' over log t.
        nodes, weights = gauss_panels(np.array([0.0, 1.0]), 4)
        width = jnp.logaddexp(0.0, log_step - log_t)
        slopes = self._log_coefficients(log_t[..., None] + width[..., None] * nodes, range(1, 2))
        integral = width * (jnp.exp(slopes[0]) @ weights)
        gain = jnp.where(near < jnp.inf, far - near, jnp.inf)
        direct = jnp.exp(log1mexp(jnp.maximum(gain, 0.0)) - near)
        return jnp.where(gain > 0.02 * jnp.minimum(near, 1.0), direct, integral)

    def _fast(self) -> Any:
        """A pytree with `hazard(log_t)` and `log_t(hazard)` that is cheap enough for kernels."""
        return _table_of(self)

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
        if is_concrete(self):
            self._check_monotone(n)

    def _check_monotone(self, n: int) -> None:
        _check_once(self, n)

    def _for_gradients(self) -> "AbstractGenerator":
        """What stands in for this generator while its parameters are traced."""
        return self

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of log V, where Φ is the Laplace transform of V."""
        raise NotImplementedError

    def _has_frailty(self) -> bool:
        return False

    def _variation(self, survival: bool) -> float | None:
        """The index of regular variation that governs joint large losses, if it is known.

        With `survival` it is the β of Φ(t) ~ t^-β at infinity, infinite if Φ falls faster than
        any power. Otherwise it is the β of 1 - Φ(t) ~ t^β at 0, which is at most 1.
        """
        return getattr(self, "index_at_infinity" if survival else "index_at_zero", None)


@once_per_instance
def _end_of(generator: AbstractGenerator) -> Numeric:
    return find_end(generator._formula())


@once_per_instance
def _table_of(generator: AbstractGenerator) -> HazardTable:
    return HazardTable.of(generator._formula(), 0.0, generator._log_end())


@once_per_instance
def _check_once(generator: AbstractGenerator, n: int) -> None:
    check_generator(generator._formula(), n)
