"""The number of claims, by its generating function."""

import abc
import dataclasses
import math
from typing import Any, Self

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.counts import PanjerCount
from jaxtail.marginals.from_scipy import as_marginal, is_law
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds

_NEGLIGIBLE = 1e-40
_MOST_VALUES = 2**17
_MOST_LEFT_OUT = 1e-9
_AT_ONCE = 2**21


class Count(abc.ABC):
    mean: float
    error_bounds: ErrorBounds = EXACT
    """Those of the table that it was read from, and the depth at which its list ends."""

    @property
    @abc.abstractmethod
    def least(self) -> float: ...

    @property
    @abc.abstractmethod
    def most(self) -> float: ...

    @abc.abstractmethod
    def log_pgf(self, u: Any) -> Any:
        """log E[(1 - u)^N]; not finite where that diverges."""

    @abc.abstractmethod
    def thinned(self, share: float) -> Self:
        """The number of claims of a kind that has this probability."""

    @abc.abstractmethod
    def given_none(self, share: float) -> "Count":
        """The count, given that it has no claim of a kind that has this probability."""

    @abc.abstractmethod
    def others(self) -> "Count":
        """The number of other claims that a claim comes with."""

    @abc.abstractmethod
    def masses(self, numbers: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class Panjer(Count):
    """Poisson, negative binomial or binomial: E[(1 - u)^N] = (1 + d u)^(-mean/d)."""

    mean: float
    dispersion: float
    """d, the variance over the mean, less 1: 0 for a Poisson count, and -p for a binomial one."""

    @property
    def least(self) -> float:
        return self.most if self.dispersion == -1 else 0

    @property
    def most(self) -> float:
        if not self.mean:
            return 0
        return round(-self.mean / self.dispersion) if self.dispersion < 0 else math.inf

    def log_pgf(self, u: Any) -> Any:
        if not (self.dispersion and self.mean):
            return -self.mean * u
        return -self.mean / self.dispersion * log1p_of_any(self.dispersion * u)

    def thinned(self, share: float) -> Self:
        return type(self)(self.mean * share, self.dispersion * share)

    def given_none(self, share: float) -> Count:
        return self.thinned((1 - share) / (1 + self.dispersion * share) if share < 1 else 0.0)

    def others(self) -> Count:
        return Panjer(self.mean + self.dispersion if self.most > 1 else 0.0, self.dispersion)

    def masses(self, numbers: np.ndarray) -> np.ndarray:
        from scipy import special

        if not (self.dispersion and self.mean):
            logs = special.xlogy(numbers, self.mean) - special.gammaln(numbers + 1) - self.mean
            return np.exp(logs)
        # This import takes a second, which a Poisson count is spared.
        from scipy import stats

        if self.dispersion < 0:
            return stats.binom.pmf(numbers, self.most, min(-self.dispersion, 1.0))
        return stats.nbinom.pmf(numbers, self.mean / self.dispersion, 1 / (1 + self.dispersion))


def exactly(number: int) -> Count:
    return Panjer(number, -1.0)


class Listed(Count):
    """One of some numbers of claims, of which each is then kept with the probability `kept`."""

    def __init__(
        self, numbers: np.ndarray, weights: np.ndarray, kept: float, goes_on: bool
    ) -> None:
        """`numbers` rise. If the count `goes_on` beyond them, that is too rare to matter."""
        is_used = weights > 1e-280 * weights.max()
        self.numbers, self.weights = numbers[is_used], weights[is_used] / weights.sum()
        self.kept, self.goes_on = kept, goes_on
        self.mean = kept * float(self.numbers @ self.weights)

    @property
    def least(self) -> float:
        return float(self.numbers[0]) if self.kept == 1 else 0

    @property
    def most(self) -> float:
        return math.inf if self.goes_on else float(self.numbers[-1])

    def log_pgf(self, u: Any) -> Any:
        log_z, offsets = np.ravel(log1p_of_any(-self.kept * u)), self.numbers - self.numbers[0]
        function = _complex_log_sum if np.iscomplexobj(log_z) else _real_log_sum
        terms = len(offsets) if function is _real_log_sum else math.isqrt(int(offsets[-1])) + 1
        parts = np.array_split(log_z, 1 + len(log_z) * terms // _AT_ONCE)
        logs = np.concatenate([function(offsets, self.weights, part) for part in parts])
        return (self.numbers[0] * log_z + logs).reshape(np.shape(u))

    def thinned(self, share: float) -> Self:
        return type(self)(self.numbers, self.weights, self.kept * share, self.goes_on)

    def given_none(self, share: float) -> Count:
        if share >= 1:
            return exactly(0)
        logs = np.log(self.weights) + self.numbers * math.log1p(-self.kept * share)
        kept = self.kept * (1 - share) / (1 - self.kept * share)
        return Listed(self.numbers, np.exp(logs - logs.max()), kept, self.goes_on)

    def others(self) -> Count:
        if self.numbers[-1] <= 1:
            return exactly(0)
        return Listed(self.numbers - 1, self.numbers * self.weights, self.kept, self.goes_on)

    def masses(self, numbers: np.ndarray) -> np.ndarray:
        from scipy import stats

        # Binomial thinning leaves so few only of counts that are not far larger.
        near = self.kept * self.numbers < 2 * numbers.max() + 200
        given = stats.binom.pmf(numbers[:, None], self.numbers[near], self.kept)
        return given @ self.weights[near]


def log1p_of_any(x: Any) -> Any:
    """With a floor in place of -inf, so that 0 times it is 0."""
    # NumPy's complex log1p loses a small argument's digits.
    from scipy.special import log1p

    logs = log1p(x)
    return np.where(np.real(logs) == -np.inf, -1e4, logs)


def _real_log_sum(powers: np.ndarray, weights: np.ndarray, log_z: np.ndarray) -> np.ndarray:
    """log Σ w z^k for weights that sum to 1, to full precision both near 0 and far from it."""
    from scipy.special import logsumexp

    exponents = log_z[:, None] * powers
    less_one = np.expm1(exponents) @ weights
    far = logsumexp(exponents + np.log(weights), axis=1)
    return np.where(np.abs(less_one) < 0.5, np.log1p(less_one), far)


def _complex_log_sum(powers: np.ndarray, weights: np.ndarray, log_z: np.ndarray) -> np.ndarray:
    """The same by Paterson and Stockmeyer's blocks, with each z^k held as z^k - 1."""
    size = math.isqrt(int(powers[-1])) + 1
    blocks, row = np.unique(powers // size, return_inverse=True)
    steps, column = np.unique(powers % size, return_inverse=True)
    table = np.zeros((len(blocks), len(steps)))
    table[row, column] = weights
    by_block, by_step = (np.expm1(k[:, None] * log_z) for k in (size * blocks, steps))
    within = (table @ by_step.view(float)).view(complex)
    return log1p_of_any(table.sum(1) @ by_block + ((1 + by_block) * within).sum(0))


def as_frequency(frequency: Any) -> AbstractMarginal:
    """What a user passed as the number of claims."""
    if not is_law(frequency):
        raise TypeError(
            "frequency must be the law of a count, such as jt.Poisson(10) or "
            f"jt.Empirical([0, 1, 1, 3]), not {frequency!r}."
        )
    return as_marginal("frequency", frequency)


def count_of(frequency: AbstractMarginal) -> Count:
    if isinstance(frequency, PanjerCount):
        return Panjer(*map(float, frequency._panjer()))
    return _listed(frequency)


def _listed(marginal: AbstractMarginal) -> Count:
    law = marginal._law()
    points = law.breakpoints()
    atoms = points.where(np.argsort(points.places)).below(np.inf)
    places = float(law.start) + atoms.places
    is_whole = (np.abs(places - places.round()) < 1e-9 * (1 + places)) & (places > -0.5)
    if not is_whole.all() or atoms.masses.sum() < 1 - 1e-9:
        fault = "is continuous" if is_whole.all() else f"takes the value {places[~is_whole][0]:g}"
        raise ValueError(
            f"frequency must be a law on 0, 1, 2, ..., but {marginal!r} {fault}. Pass the count "
            "first, and then the law of one claim."
        )
    onward = atoms.onward[:-1]
    is_listed = (np.cumsum(atoms.masses) > _NEGLIGIBLE) & (onward > _NEGLIGIBLE)
    is_listed &= np.cumsum(is_listed) <= _MOST_VALUES
    last = np.flatnonzero(is_listed)[-1]
    left_out = float(onward[last + 1 :].max(initial=0.0))
    if law.error_bounds.gap_to_end == np.inf:
        left_out = max(left_out, math.exp(-law.error_bounds.depth))
    if left_out > _MOST_LEFT_OUT:
        raise ValueError(
            f"frequency = {marginal!r} is spread too widely: {_MOST_VALUES:,} of its values leave "
            f"out a probability of {left_out:.1g}. End it, as in jt.Truncated(frequency, "
            "upper=10**5), or use jt.Poisson, jt.NegativeBinomial or jt.Binomial."
        )
    numbers, goes_on = places[is_listed].round(), bool(law.end > places[last] + 0.5)
    count = Listed(numbers, atoms.masses[is_listed], 1.0, goes_on)
    count.error_bounds = ErrorBounds(law.error_bounds.relative, -np.log(left_out), EXACT.gap_to_end)
    return count
