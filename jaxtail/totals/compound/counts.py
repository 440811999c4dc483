"""Poisson, negative binomial and binomial counts, as one family."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.marginals.from_scipy import arguments_of

_EXAMPLE = "scipy.stats.poisson(10), scipy.stats.nbinom(5, 0.2) or scipy.stats.binom(100, 0.1)"


class Count(NamedTuple):
    """E[(1 - u)^N] is (1 + excess u)^(-mean/excess)."""

    mean: float
    excess: float
    """The variance over the mean, less 1: 0 for a Poisson count, and -p for a binomial one."""

    @staticmethod
    def exactly(number: int) -> "Count":
        return Count(number, -1.0)

    @property
    def most(self) -> float:
        if not self.mean:
            return 0
        return round(-self.mean / self.excess) if self.excess < 0 else math.inf

    def log_pgf(self, u: Any) -> Any:
        """log E[(1 - u)^N]; NaN where that diverges."""
        if not (self.excess and self.mean):
            return -self.mean * u
        # NumPy's complex log1p loses a small argument's digits.
        from scipy.special import log1p

        logs = log1p(self.excess * u)
        return -self.mean / self.excess * np.where(np.real(logs) == -np.inf, -1e4, logs)

    def thinned(self, share: float) -> "Count":
        """The number of claims of a kind that has this probability."""
        return Count(self.mean * share, self.excess * share)

    def given_none(self, share: float) -> "Count":
        """The count, given that it has no claim of a kind that has this probability."""
        return self.thinned((1 - share) / (1 + self.excess * share) if share < 1 else 0.0)

    def others(self) -> "Count":
        """The number of other claims that a claim comes with."""
        return Count(self.mean + self.excess if self.most > 1 else 0.0, self.excess)

    def masses(self, numbers: np.ndarray) -> np.ndarray:
        from scipy import stats

        if not (self.excess and self.mean):
            return stats.poisson.pmf(numbers, self.mean)
        if self.excess < 0:
            return stats.binom.pmf(numbers, self.most, min(-self.excess, 1.0))
        return stats.nbinom.pmf(numbers, self.mean / self.excess, 1 / (1 + self.excess))


def count_of(frequency: Any) -> tuple[Count, str]:
    """From a frozen SciPy distribution, with a label."""
    family = getattr(frequency, "dist", None)
    name = getattr(family, "name", None)
    if family is None or name not in ("poisson", "nbinom", "binom"):
        given = f"scipy.stats.{name}" if name else repr(frequency)
        if getattr(frequency, "name", None) in ("poisson", "nbinom", "binom"):
            given = f"the family scipy.stats.{frequency.name} with no parameters"
        raise TypeError(f"frequency must be a frozen count such as {_EXAMPLE}, not {given}.")
    given = arguments_of(frequency)
    if any(map(np.ndim, given.values())):
        raise ValueError("frequency has array parameters, which is several laws. Give one.")
    if given["loc"]:
        raise ValueError(f"frequency has loc = {given['loc']}, but must start at 0. Leave loc out.")
    shapes = [float(given[shape]) for shape in family.shapes.split(", ")]
    label = f"{name}({', '.join(f'{shape:g}' for shape in shapes)})"
    if np.isnan(frequency.support()).any() or not np.isfinite(shapes).all():
        raise ValueError(
            f"frequency is {label}, whose parameters are invalid. See SciPy's manual for their "
            "ranges."
        )
    if name == "poisson":
        return Count(shapes[0], 0.0), label
    n, p = shapes
    return (Count(n * p, -p) if name == "binom" else Count(n * (1 - p) / p, (1 - p) / p)), label
