"""A Gaussian or Student copula's part of each row's likelihood, with its slopes.

Zeros and censored values bound a score from one side, and the probability of several such bounds
has no closed form. So data with any are fitted by the likelihoods of all pairs of risks, each of
which is exact. The whole likelihood is then needed only once, to compare families.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.fitting.likelihood.dependence import SURE, Dependence
from jaxtail.fitting.likelihood.slopes import STEP
from jaxtail.fitting.parameters import Parameters
from jaxtail.numerics.float64 import TINY


class ScoreLaw(NamedTuple):
    """Student's law, or for an infinite `df` the normal one.

    It is SciPy's, since a fit tries too many values of `df` to make a table for each.
    """

    df: float

    @staticmethod
    def of(copula: EllipticalCopula) -> "ScoreLaw":
        return ScoreLaw(float(getattr(copula, "df", np.inf)))

    def score(self, cum_hazard: np.ndarray) -> np.ndarray:
        from scipy.special import betaincinv, ndtri

        side = np.where(cum_hazard > np.log(2), 1.0, -1.0)
        tail = np.where(side > 0, np.exp(-cum_hazard), -np.expm1(-cum_hazard))
        if self.df == np.inf:
            return -side * ndtri(tail)
        # Each side of the quartile takes the form that keeps its digits.
        is_far, half = tail < 0.25, self.df / 2
        shapes = np.where(is_far, half, 0.5), np.where(is_far, 0.5, half)
        x = betaincinv(*shapes, np.where(is_far, 2 * tail, 1 - 2 * tail))
        return side * np.sqrt(self.df * np.where(is_far, (1 - x) / x, x / (1 - x)))

    def cdf(self, t: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr, stdtr

        return ndtr(t) if self.df == np.inf else stdtr(self.df, t)

    def log_kernel(self, square: Any, n: int) -> np.ndarray:
        """The part of the log density of n scores that depends on their squared distance."""
        return -square / 2 if self.df == np.inf else -(self.df + n) / 2 * np.log1p(square / self.df)

    def log_density(self, square: np.ndarray, n: int = 1) -> np.ndarray:
        from scipy.special import betaln, gammaln

        constant = -n / 2 * np.log(2 * np.pi)
        if self.df < np.inf and n:
            constant = gammaln(n / 2) - betaln(self.df / 2, n / 2) - n / 2 * np.log(self.df * np.pi)
        return constant + self.log_kernel(square, n)

    def given(self, square: np.ndarray, n: int) -> tuple["ScoreLaw", np.ndarray]:
        """The law of further scores given n at this squared distance, and their squared scale."""
        scale = np.ones_like(square) if self.df == np.inf else (self.df + square) / (self.df + n)
        return ScoreLaw(self.df + n), scale


class _RowTerms(NamedTuple):
    """For each row."""

    value: np.ndarray
    by_score: np.ndarray
    by_pair: np.ndarray


class CorrelatedTerm:
    """It stands where a `CopulaTerm` does, and keeps the scores of risks that have not moved."""

    def __init__(
        self, parameters: Parameters, is_zero: np.ndarray, is_censored: np.ndarray
    ) -> None:
        self.parameters, self._is_censored = parameters, is_censored
        self._bounds = is_zero.astype(float) - is_censored
        """1 where a score is known only to be at most its value, and -1 where at least."""
        self._known: dict[tuple[float, int], tuple[np.ndarray, np.ndarray]] = {}

    @property
    def is_pairwise(self) -> bool:
        """Whether it stands in for the likelihood. For two risks it is that."""
        return bool(self._bounds.any()) and len(self._bounds) > 2

    def at(self, values: np.ndarray, cum_hazards: np.ndarray) -> Dependence:
        copula = self.parameters.at(values)
        law, matrix = ScoreLaw.of(copula), np.asarray(copula._matrix(len(cum_hazards)))
        cum_hazards, kept = self._in_range(cum_hazards), {}

        def terms(law: ScoreLaw) -> tuple[_RowTerms, np.ndarray]:
            for risk, own in enumerate(cum_hazards):
                old = self._known.get((law.df, risk))
                is_same = old is not None and np.array_equal(old[0], own)
                kept[law.df, risk] = old if is_same else (own, law.score(own))
            t = np.array([kept[law.df, risk][1] for risk in range(len(matrix))])
            if self._bounds.any():
                return _by_pairs(law, matrix, t, self._bounds), t
            return _exact(law, matrix, t), t

        (value, by_score, by_pair), t = terms(law)
        slopes = [by_pair if np.ndim(copula.correlation) else by_pair.sum(0, keepdims=True)]
        if law.df < np.inf:
            above, below = (terms(ScoreLaw(law.df * (1 + k * STEP)))[0].value for k in (10, -10))
            slopes.append((above - below)[None] / (20 * STEP * law.df))
        self._known = kept
        by_cum_hazard = by_score * np.exp(-cum_hazards - law.log_density(t**2))
        return Dependence(value, by_cum_hazard, np.vstack(slopes))

    def whole(self, values: np.ndarray, cum_hazards: np.ndarray) -> np.ndarray:
        """Each row's true term, where `at` is pairwise."""
        copula = self.parameters.at(values)
        law, matrix = ScoreLaw.of(copula), np.asarray(copula._matrix(len(cum_hazards)))
        t, value = law.score(self._in_range(cum_hazards)), np.zeros(cum_hazards.shape[1])
        patterns, which = np.unique(self._bounds != 0, axis=1, return_inverse=True)
        for k, is_bounded in enumerate(patterns.T):
            own = np.flatnonzero(which.ravel() == k)
            for rows in np.array_split(own, len(own) // _ROWS_AT_ONCE + 1):
                value[rows] = _whole(
                    law, matrix, t[:, rows], self._bounds[:, rows], is_bounded, rows[0]
                )
        return value

    def _in_range(self, cum_hazards: np.ndarray) -> np.ndarray:
        return np.where(self._is_censored, np.maximum(cum_hazards, SURE), cum_hazards)


def _exact(law: ScoreLaw, matrix: np.ndarray, t: np.ndarray) -> _RowTerms:
    """The copula's log density."""
    n, pairs = len(matrix), np.triu_indices(len(matrix), 1)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    inverse = (vectors / eigenvalues) @ vectors.T
    solved = inverse @ t
    square = (t * solved).sum(0)
    joint = law.log_density(square, n) - np.log(eigenvalues).sum() / 2
    pulls, own_pulls = solved / law.given(square, n)[1], t / law.given(t**2, 1)[1]
    by_pair = pulls[pairs[0]] * solved[pairs[1]] - inverse[pairs][:, None]
    return _RowTerms(joint - law.log_density(t**2).sum(0), own_pulls - pulls, by_pair)


def _by_pairs(law: ScoreLaw, matrix: np.ndarray, t: np.ndarray, bounds: np.ndarray) -> _RowTerms:
    """Each risk is in n - 1 pairs, so their sum is divided by that."""
    n, rows = t.shape
    pairs = list(itertools.combinations(range(n), 2))
    value, by_score, by_pair = np.zeros(rows), np.zeros(t.shape), np.zeros((len(pairs), rows))
    for k, (i, j) in enumerate(pairs):
        is_first, is_second = bounds[i] != 0, bounds[j] != 0
        for function, risks, is_case in [
            (_no_bound, [i, j], ~is_first & ~is_second),
            (_one_bound, [i, j], ~is_first & is_second),
            (_one_bound, [j, i], is_first & ~is_second),
            (_two_bounds, [i, j], is_first & is_second),
        ]:
            cells = np.ix_(risks, own := np.flatnonzero(is_case))
            terms = function(law, matrix[i, j], t[cells], bounds[cells])
            value[own] += terms.value
            by_score[cells] += terms.by_score
            by_pair[k, own] = terms.by_pair
    return _RowTerms(value / (n - 1), by_score / (n - 1), by_pair / (n - 1))


def _no_bound(law: ScoreLaw, rho: float, t: np.ndarray, _: np.ndarray) -> _RowTerms:
    return _exact(law, np.array([[1.0, rho], [rho, 1.0]]), t)


def _one_bound(law: ScoreLaw, rho: Any, t: np.ndarray, bounds: np.ndarray) -> _RowTerms:
    """log of the probability that the second score is within its bound, given the first."""
    (x, y), side = t, bounds[1]
    further, square = law.given(x**2, 1)
    rate = side / np.sqrt(square * (1 - rho**2))
    z = rate * (y - rho * x)
    value = np.log(further.cdf(z))
    slope = np.exp(further.log_density(z**2) - value)
    by_score = slope * np.array([-rho * rate - z * x / (law.df + x**2), rate])
    return _RowTerms(value, by_score, slope * (z * rho / (1 - rho**2) - rate * x))


def _two_bounds(law: ScoreLaw, rho: float, t: np.ndarray, bounds: np.ndarray) -> _RowTerms:
    """log of the probability that both scores are within their bounds."""
    # Mirrored, both are upper bounds. A column's zeros share one score, so few corners differ.
    sign = bounds.prod(0)
    corners, which = np.unique(np.vstack([bounds * t, sign * rho]), axis=1, return_inverse=True)
    (x, y, r), which = corners, which.ravel()
    both = both_below(law, r, x, y)
    edges = [
        law.log_density(own[0] ** 2) + _one_bound(law, r, np.array(own), np.ones((2, 1))).value
        for own in ((x, y), (y, x))
    ]
    by_r = _slope_in_angle(law, r, np.sqrt(1 - r**2), x, y) / np.sqrt(1 - r**2)
    by_score = (np.exp(edges) / both)[:, which]
    return _RowTerms(np.log(both)[which], bounds * by_score, sign * (by_r / both)[which])


# The tanh-sinh rule on (0, 1).
_X = np.linspace(-3, 3, 193)
_PLACES = 1 / (1 + np.exp(-np.pi * np.sinh(_X)))
_WEIGHTS = (_X[1] - _X[0]) * np.pi * np.cosh(_X) * _PLACES * (1 - _PLACES)


def both_below(law: ScoreLaw, rho: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """P(T_1 <= x, T_2 <= y): its value at a correlation of -1, and the integral of its slope."""
    span = np.arcsin(rho) + np.pi / 2
    angles = span * _PLACES[:, None]
    inner = _WEIGHTS @ _slope_in_angle(law, -np.cos(angles), np.sin(angles), x, y)
    least = law.cdf(np.minimum(x, y)) - law.cdf(-np.maximum(x, y))
    return np.maximum(least, 0.0) + span * inner


def _slope_in_angle(law: ScoreLaw, rho: Any, cosine: Any, x: Any, y: Any) -> np.ndarray:
    """That of `both_below` in arcsin(rho), which has this `cosine`."""
    return np.exp(law.log_kernel(((x - rho * y) / cosine) ** 2 + y**2, 0)) / (2 * np.pi)


# The whole likelihood of a row with bounds, by Genz's separation of variables.

_POINTS, _ROWS_AT_ONCE = 256, 1024


def _whole(
    law: ScoreLaw,
    matrix: np.ndarray,
    t: np.ndarray,
    bounds: np.ndarray,
    is_bounded: np.ndarray,
    seed: int,
) -> np.ndarray:
    """For rows that have their bounds in the same places."""
    from scipy.special import gammaincinv, ndtr, ndtri

    order, known = np.argsort(is_bounded, kind="stable"), int((~is_bounded).sum())
    root, t, sides = np.linalg.cholesky(matrix[np.ix_(order, order)]), t[order], bounds[order]
    whitened = np.linalg.solve(root[:known, :known], t[:known])
    square = (whitened**2).sum(0)
    value = law.log_density(square, known) - np.log(np.diag(root)[:known]).sum()
    value = value - law.log_density(t[:known] ** 2).sum(0)

    further, scale = law.given(square, known)
    gaps = ((t[known:] - root[known:, :known] @ whitened) / np.sqrt(scale))[:, :, None]
    points = _sobol_points(len(matrix) + 1)[: len(gaps) + 1]
    weights = np.ones(_POINTS)
    if further.df < np.inf:
        # Every row has the same quantiles of the chi-square variate, crowded where it is small.
        middles = (np.floor(points[0] * _POINTS) + 0.5) / _POINTS
        gaps = gaps * np.sqrt(2 * gammaincinv(further.df / 2, middles**2) / further.df)
        weights = 2 * middles
    # Each row shifts the points in its own way, so that the rows' errors cancel.
    shifts = np.random.default_rng(seed).random((len(gaps), len(value), 1))
    uniforms = np.abs(2 * ((points[1:, None] + shifts) % 1) - 1)
    chance, draws = np.ones((len(value), _POINTS)), np.zeros(uniforms.shape)
    for k, row in enumerate(range(known, len(matrix))):
        mean, side = np.tensordot(root[row, known:row], draws[:k], 1), sides[row][:, None]
        own = ndtr(side * (gaps[k] - mean) / root[row, row])
        chance, draws[k] = chance * own, side * ndtri(np.clip(uniforms[k] * own, TINY, 1 - 1e-16))
    return value + np.log(chance @ weights / _POINTS)


@functools.cache
def _sobol_points(dimensions: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, scramble=False).random(_POINTS).T
