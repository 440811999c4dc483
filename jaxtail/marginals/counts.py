"""The Poisson, negative binomial and binomial laws, which Panjer's recursion has in common."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.law import LEAST_WEIGHT
from jaxtail.numerics.arguments import PROBABILITY, Domain
from jaxtail.numerics.float64 import FORMULA_CUM_HAZARD, TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

_NOT_NEGATIVE = Domain(0, include_low=True)
_LEAST_MEAN = 1e-150
"""What a traced mean of 0 counts as, so that its slope survives a logarithm."""
_LOWER_DEVIATIONS = 11.0
"""Less than 1e-25 of a count lies this many standard deviations below its mean."""
_MOST_VALUES, _TRACED_VALUES = 2**21, 2**12
_TRACED_DEPTH = 250.0


class PanjerCount(ComposedMarginal):
    """A count with the generating function E[(1 - u)^N] = (1 + d u)^(-mean/d)."""

    _traced_values: int = eqx.field(static=True, repr=False)
    """How many values it lists under `jit` or `vmap`. Only very wide counts differ in this."""

    def _set_up(self) -> None:
        """The end of a constructor."""
        self._check_parameters()
        self._traced_values = _TRACED_VALUES
        if is_concrete(known := stop_gradient(self)):
            needed = 1 << known._values_to(_TRACED_DEPTH).bit_length()
            self._traced_values = min(max(needed, _TRACED_VALUES), _MOST_VALUES)

    @abc.abstractmethod
    def _panjer(self) -> tuple[Real, Real]:
        """The mean, and d: the variance over the mean, less 1."""

    def _expectation(self) -> Real:
        return self._panjer()[0]

    def _variance(self) -> Real:
        mean, dispersion = self._panjer()
        return mean * (1 + dispersion)

    def _variation(self) -> Real:
        return np.inf

    def _most(self) -> Real:
        return np.inf

    def _build_law(self) -> DiscreteLaw:
        known = stop_gradient(self)
        if not is_concrete(known):
            # What the list leaves out is missing from every probability.
            law = self._law_on(self._traced_values)
            depth = xp.where(law.error_bounds.depth > 30, law.error_bounds.depth - 20, -1.0)
            return dataclasses.replace(law, error_bounds=law.error_bounds.no_deeper_than(depth))
        law = self._law_on(min(known._values_to(FORMULA_CUM_HAZARD), _MOST_VALUES))
        if is_concrete(law) and law.error_bounds.depth < 7:
            raise ValueError(
                f"{self!r} is spread over more than {_MOST_VALUES:,} values, too many to list as "
                "a risk. Use a continuous law, such as jt.Gamma.from_moments(mean, std)."
            )
        return law

    def _values_to(self, depth: float) -> int:
        """At least as many as hold all but exp(-depth) of it, by Bernstein's inequality."""
        mean, dispersion = self._panjer()
        deviation = math.sqrt(self._variance())
        last = mean + math.sqrt(2 * depth) * deviation + depth * (1 + max(dispersion, 0.0))
        return int(min(last, self._most()) - self._first()) + 2

    def _first(self) -> Numeric:
        mean, variance = stop_gradient((self._panjer()[0], self._variance()))
        # A binomial count whose p is near 1 has a long lower tail.
        spare = xp.where(self._panjer()[1] < 0, _LOWER_DEVIATIONS**2 / 2, 0.0)
        return xp.maximum(xp.floor(mean - _LOWER_DEVIATIONS * xp.sqrt(variance) - spare), 0.0)

    def _law_on(self, count: int) -> DiscreteLaw:
        """From so many values. Its error bounds say how much lies beyond them."""
        values, most = self._first() + np.arange(float(count)), self._most()
        mean, dispersion = self._panjer()
        mean = mean + xp.where(mean > 0, 0.0, _LEAST_MEAN * (not is_concrete(mean)))
        rises = xp.where(values < most, mean + dispersion * values, 0.0)
        spread = 1 + dispersion + xp.where(dispersion > -1, 0.0, _LEAST_MEAN)
        ratios = rises / ((values + 1) * spread)
        steps = xp.where(ratios > 0, xp.log(xp.where(ratios > 0, ratios, 1.0)), -1e4)
        # Summed outward from the mode, so that the large masses keep their digits.
        falls, climbs = xp.where(steps < 0, steps, 0.0), xp.where(steps < 0, 0.0, steps)
        masses = xp.exp(xp.cumsum(falls) - falls - xp.cumsum(climbs[::-1])[::-1])
        if is_concrete(masses):
            is_listed = (masses > 1e-5 * TINY) & (np.cumsum(masses) > 1e-25 * masses.sum())
            is_listed &= (values == most) | (dispersion > -1)
            values, masses, ratios = values[is_listed], masses[is_listed], ratios[is_listed]
        # A mass that has only underflowed must not pass for a weight of 0, whose slope draws miss.
        is_lifted = (not is_concrete(masses)) & (self._panjer()[0] > 0)
        lift = xp.where(is_lifted, 4 * LEAST_WEIGHT * count, 0.0)
        law = DiscreteLaw.of(xp.minimum(values, most), masses + lift)
        # Beyond the list the masses fall about as a geometric series does.
        rest = masses[-1] / masses.sum() * ratios[-1] / xp.maximum(1 - ratios[-1], 1e-9)
        depth = xp.where(ratios[-1] > 0, -xp.log(stop_gradient(rest) + 1e-5 * TINY), np.inf)
        end = xp.where(ratios[-1] > 0, most, law.end)
        return dataclasses.replace(
            law, end=end, error_bounds=law.error_bounds.no_deeper_than(depth)
        )


class _CountByMean(PanjerCount):
    _mean: Numeric

    def mean(self) -> Any:
        """E[N]. It is the parameter itself, so it also reads that entry of a gradient."""
        return self._mean


class Poisson(_CountByMean):
    """Poisson's law on 0, 1, 2, ...: a `Compound`'s frequency, or a risk of its own.

    >>> round(float(jt.Poisson(2.0).cdf(1)), 6)
    0.406006
    """

    _domains: ClassVar = {"_mean": _NOT_NEGATIVE}

    def __init__(self, mean: Real) -> None:
        self._mean = self._parameter("_mean", mean)
        self._set_up()

    def _panjer(self) -> tuple[Real, Real]:
        return self._mean, 0.0


class NegativeBinomial(_CountByMean):
    """The negative binomial law on 0, 1, 2, ..., whose `variance` is at least its `mean`.

    >>> round(float(jt.NegativeBinomial(2.0, 4.0).cdf(0)), 6)
    0.25
    """

    variance: Numeric
    _domains: ClassVar = {"_mean": _NOT_NEGATIVE, "variance": _NOT_NEGATIVE}

    def __init__(self, mean: Real, variance: Real) -> None:
        self._mean = self._parameter("_mean", mean)
        self.variance = self._parameter("variance", variance)
        self._set_up()

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        is_valid = super()._check_parameters(path)
        mean, variance = stop_gradient((self._mean, self.variance))
        is_dispersed = (variance >= mean) & ((mean > 0) | (variance == 0))
        if is_concrete(is_dispersed) and not is_dispersed:
            raise ValueError(
                f"{path}variance must be at least the mean, {mean:g}, and 0 if that is, but got "
                f"{variance:g}. For a count that varies less, use jt.Binomial."
            )
        return is_valid & is_dispersed

    def _panjer(self) -> tuple[Real, Real]:
        mean = self._mean
        return mean, (self.variance - mean) / xp.where(mean > 0, mean, 1.0)


class Binomial(PanjerCount):
    """The number of successes in `n` trials. `n` is whole, so its derivative is given as 0.

    >>> round(float(jt.Binomial(3, 0.5).sf(2)), 6)
    0.125
    """

    n: Numeric
    p: Numeric
    _domains: ClassVar = {"n": _NOT_NEGATIVE, "p": PROBABILITY}

    def __init__(self, n: Real, p: Real) -> None:
        self.n, self.p = self._parameter("n", n), self._parameter("p", p)
        self._set_up()

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        is_valid, n = super()._check_parameters(path), stop_gradient(self.n)
        if is_concrete(n) and n % 1:
            raise ValueError(f"{path}n must be a whole number of trials, but got {n:g}.")
        return is_valid & (n % 1 == 0)

    def _most(self) -> Real:
        return stop_gradient(self.n)

    def _panjer(self) -> tuple[Real, Real]:
        p = self.p + xp.where(self.p > 0, 0.0, _LEAST_MEAN * (not is_concrete(self.p)))
        return self._most() * p, -p
