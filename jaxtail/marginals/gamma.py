"""The gamma law and that of its reciprocal."""

import functools
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, gammaincc, gammaln

from jaxtail.marginals.base import AbstractMarginal, Marginal
from jaxtail.marginals.family import ClosedFormMarginal, over_positive
from jaxtail.marginals.laws.interpolated import Logit
from jaxtail.marginals.laws.law import shifted_loss_by_bisection
from jaxtail.marginals.tabulation import (
    CannotTabulate,
    HostFunction,
    Rescaled,
    TabulatedMarginal,
    logit_of,
)
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.elementary import expm1, log1mexp
from jaxtail.numerics.quadrature import half_line
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    once_per_instance,
    stop_gradient,
    xp,
)


class GammaPower(Rescaled):
    """`scale` times a gamma variable, or over one."""

    _is_inverse: ClassVar[bool]
    shape: Numeric
    scale: Numeric
    _domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    def __init__(self, shape: Real, scale: Real = 1) -> None:
        self.shape = self._parameter("shape", shape)
        self.scale = self._parameter("scale", scale)
        if is_concrete(self.shape):
            self._standard()

    def _standard(self) -> AbstractMarginal:
        return _standard_of(self)

    def _lower(self) -> Real:
        return 0.0

    def _width(self) -> Real:
        return np.inf

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        log_y = (xp.log(shifted_loss) - xp.log(self.scale)) * (-1 if self._is_inverse else 1)
        return _log_density_of_log(self.shape, log_y) - xp.log(shifted_loss)


class Gamma(GammaPower):
    """The density is in proportion to x^(shape - 1) exp(-x/scale); `scale` is 1 over the rate.

    Like `InverseGamma`, it is tabulated down to about 1e-300, and a traced `shape` is slow to
    compile.

    >>> round(float(jt.Gamma(2.0).sf(1.0)), 6)
    0.735759
    """

    _is_inverse: ClassVar[bool] = False

    @classmethod
    def from_moments(cls, mean: Real, std: Real) -> Self:
        """The one with this mean and standard deviation.

        >>> jt.Gamma.from_moments(mean=12, std=6)
        Gamma(shape=4, scale=3)
        """
        mean, std = POSITIVE.checked("mean", mean), POSITIVE.checked("std", std)
        return cls((mean / std) ** 2, std * (std / mean))

    def _mean_shifted_loss(self) -> Real:
        return self.shape * self.scale

    def _variance(self) -> Real:
        return self.shape * self.scale**2

    def _variation(self) -> Real:
        return np.inf


class InverseGamma(GammaPower):
    """The law of `scale` over a `Gamma(shape)` variable. Its tail index is `shape`.

    >>> round(float(jt.InverseGamma(2.0).cdf(1.0)), 6)
    0.735759
    """

    _is_inverse: ClassVar[bool] = True

    def _mean_shifted_loss(self) -> Real:
        return over_positive(self.scale, self.shape - 1)

    def _variance(self) -> Real:
        return over_positive((self.scale / xp.maximum(self.shape - 1, 1)) ** 2, self.shape - 2)

    def _variation(self) -> Real:
        return self.shape


class GammaByQuadrature(ClosedFormMarginal):
    """The same law for a lattice, which can trace its shape without making a table."""

    risk: GammaPower

    def _cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        shape, is_inverse = self.risk.shape, self.risk._is_inverse
        log_y = (jnp.log(shifted_loss) - jnp.log(self.risk.scale)) * (-1 if is_inverse else 1)
        log_y = jnp.minimum(log_y, 60.0)
        # The smaller tail is the integral of the density of log y, outward from there.
        y, a = jnp.exp(log_y), stop_gradient(shape)
        is_upper = y > jnp.maximum(a, 1.0)
        rate = jnp.where(
            is_upper, y - a + jnp.sqrt(y), jnp.maximum(a - y, 0) + jnp.minimum(a, jnp.sqrt(a))
        )
        unit = stop_gradient(jnp.where(is_upper, 1.0, -1.0) / rate)
        w = jnp.tensordot(unit, _POINTS, 0)
        integral = jnp.abs(unit) * (jnp.exp(shape * w - y[..., None] * expm1(w)) @ _WEIGHTS)
        log_tail = jnp.minimum(_log_density_of_log(shape, log_y) + jnp.log(integral), -1e-17)
        return -jnp.where(is_upper != is_inverse, log_tail, log1mexp(-log_tail))

    def _shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        return shifted_loss_by_bisection(stop_gradient(self)._cum_hazard, stop_gradient(cum_hazard))

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        return self.risk._log_density(shifted_loss)

    def _variation(self) -> Real | None:
        return self.risk._variation()


_POINTS, _WEIGHTS = half_line(40.0, 0.2)


def _log_density_of_log(shape: Numeric, log_y: Numeric) -> Numeric:
    """For a gamma variable y of scale 1."""
    log_gamma = math.lgamma(shape) if is_concrete(shape) else gammaln(shape)
    plain = shape * log_y - xp.exp(log_y) - log_gamma
    # At a large shape those terms cancel, and their rounding would swamp a fit's curvature.
    is_large = shape > 30
    a = xp.where(is_large, shape, 30.0)
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * a**2)) / a**2) / a**2) / a
    w = log_y - xp.log(a)
    return xp.where(is_large, a * (w - xp.expm1(w)) + xp.log(a / (2 * np.pi)) / 2 - stirling, plain)


@once_per_instance
def _standard_of(marginal: GammaPower) -> AbstractMarginal:
    """JAX's functions take seconds to compile, so they serve only a shape that is traced."""
    shape, is_inverse = marginal.shape, marginal._is_inverse
    if is_concrete(shape):
        return _tabulated(float(shape), is_inverse)
    return Marginal(lambda x: gammainc(shape, 1 / x) if is_inverse else gammaincc(shape, x))


def gamma_logit(shape: float, is_inverse: bool) -> tuple[Logit, float]:
    """The logit of the cdf at a scale of 1, by SciPy; and the median."""
    from scipy import special

    def below(x: np.ndarray) -> np.ndarray:
        return special.gammaincc(shape, 1 / x) if is_inverse else special.gammainc(shape, x)

    def above(x: np.ndarray) -> np.ndarray:
        return special.gammainc(shape, 1 / x) if is_inverse else special.gammaincc(shape, x)

    median = max(special.gammaincinv(shape, 0.5), 1e-100)
    centre = 1 / median if is_inverse else median
    return logit_of(below, above, centre), centre


@functools.lru_cache(maxsize=256)
def _tabulated(shape: float, is_inverse: bool) -> TabulatedMarginal:
    def density(x: np.ndarray) -> np.ndarray:
        y = 1 / x if is_inverse else x
        return np.exp(shape * np.log(y) - y - math.lgamma(shape)) / x

    logit, centre = gamma_logit(shape, is_inverse)
    spread = centre / np.sqrt(shape)
    try:
        return TabulatedMarginal.of(
            HostFunction(logit, 0.0, np.inf, centre, spread, density=density)
        )
    except CannotTabulate as error:
        raise ValueError(
            f"shape = {shape:g} is too extreme to tabulate: {error}. Use one nearer to 1."
        ) from None
