"""The gamma law and that of its reciprocal."""

import functools

import numpy as np
from jax.scipy.special import gammainc, gammaincc

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.curves.standard import Standard
from jaxtail.marginals.curves.tabulation import Source, Unfit, logit_of
from jaxtail.marginals.custom import Marginal
from jaxtail.marginals.family import over_positive
from jaxtail.marginals.rescaled import Rescaled
from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, once_per_instance


class _ShapeAndScale(Rescaled):
    shape: Numeric
    scale: Numeric

    def __init__(self, shape: Real, scale: Real = 1) -> None:
        self.shape = parameter("shape", shape, 0)
        self.scale = parameter("scale", scale, 0)
        if is_concrete(self.shape):
            self._standard()


class Gamma(_ShapeAndScale):
    """The density is in proportion to x^(shape - 1) exp(-x/scale); `scale` is 1 over the rate.

    >>> round(float(jt.Gamma(2.0).sf(1.0)), 6)
    0.735759
    """

    def _standard(self) -> AbstractMarginal:
        return _standard_of(self, False)

    def _mean_excess(self) -> Real:
        return self.shape * self.scale

    def _variation(self) -> Real:
        return np.inf


class InverseGamma(_ShapeAndScale):
    """The law of `scale` over a `Gamma(shape)` variable. Its tail index is `shape`.

    >>> round(float(jt.InverseGamma(2.0).cdf(1.0)), 6)
    0.735759
    """

    def _standard(self) -> AbstractMarginal:
        return _standard_of(self, True)

    def _mean_excess(self) -> Real:
        return over_positive(self.scale, self.shape - 1)

    def _variation(self) -> Real:
        return self.shape


@once_per_instance
def _standard_of(marginal: _ShapeAndScale, is_inverse: bool) -> AbstractMarginal:
    """JAX's functions take seconds to compile, so they serve only a shape that is traced."""
    shape = marginal.shape
    if is_concrete(shape):
        return _tabulated(float(shape), is_inverse)
    return Marginal(lambda x: gammainc(shape, 1 / x) if is_inverse else gammaincc(shape, x))


@functools.lru_cache(maxsize=256)
def _tabulated(shape: float, is_inverse: bool) -> Standard:
    from scipy import special

    def below(x: np.ndarray) -> np.ndarray:
        return special.gammaincc(shape, 1 / x) if is_inverse else special.gammainc(shape, x)

    def above(x: np.ndarray) -> np.ndarray:
        return special.gammainc(shape, 1 / x) if is_inverse else special.gammaincc(shape, x)

    def density(x: np.ndarray) -> np.ndarray:
        y = 1 / x if is_inverse else x
        return np.exp(shape * np.log(y) - y - special.gammaln(shape)) / x

    median = max(special.gammaincinv(shape, 0.5), 1e-100)
    centre = 1 / median if is_inverse else median
    logit, spread = logit_of(below, above, centre), centre / np.sqrt(shape)
    try:
        return Standard.of(Source(logit, 0.0, np.inf, centre, spread, density=density))
    except Unfit as error:
        raise ValueError(
            f"shape = {shape:g} is too extreme to tabulate: {error}. Use one nearer to 1."
        ) from None
