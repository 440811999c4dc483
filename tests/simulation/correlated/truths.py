"""Books under Gaussian and Student copulas whose answers need no jaxtail."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

import jaxtail as jt

MATRIX = np.array([[1, 0.5, -0.4], [0.5, 1, 0.2], [-0.4, 0.2, 1]])
CENTRES, SCALES = np.array([10.0, 20, 5]), np.array([1.0, 3, 6])


def copula_of(correlation, df):
    return jt.StudentCopula(correlation, df) if df else jt.GaussianCopula(correlation)


class Linear(NamedTuple):
    """Normal or Student risks under their own copula, whose sum is of the same family."""

    df: float | None = None
    correlation: object = MATRIX

    @property
    def law(self):
        return stats.t(self.df) if self.df else stats.norm()

    def book(self):
        family, shapes = (stats.t, [self.df]) if self.df else (stats.norm, [])
        risks = [family(*shapes, *own) for own in zip(CENTRES, SCALES, strict=True)]
        return jt.Portfolio(risks, copula_of(self.correlation, self.df))

    @property
    def covariance(self):
        return np.where(np.eye(3), 1.0, self.correlation) * np.outer(SCALES, SCALES)

    @property
    def scale(self):
        return np.sqrt(self.covariance.sum())

    def standard_stop_loss(self, z):
        factor = (self.df + z**2) / (self.df - 1) if self.df else 1.0
        return factor * self.law.pdf(z) - z * self.law.sf(z)

    def standard_shortfall(self, level):
        z = self.law.ppf(level)
        return z + self.standard_stop_loss(z) / (1 - level)

    def at_threshold(self, z):
        """The threshold, and each verb with its true value there."""
        truths = self.law.sf(z), self.scale * self.standard_stop_loss(z)
        verbs = jt.tail_probability, jt.stop_loss
        return CENTRES.sum() + self.scale * z, zip(verbs, truths, strict=True)

    def at_level(self, level):
        slopes = self.covariance.sum(1) / self.scale
        quantiles = CENTRES + slopes * self.law.ppf(level)
        shortfalls = CENTRES + slopes * self.standard_shortfall(level)
        return [
            (jt.value_at_risk, {}, quantiles.sum()),
            (jt.expected_shortfall, {}, shortfalls.sum()),
            (jt.allocate, {}, shortfalls),
            (jt.allocate, {"measure": "value_at_risk"}, quantiles),
        ]


def tail_of_pair(first, second, rho, df, s):
    """P(X + Y > s) for two of SciPy's continuous laws, by quadrature over the first's score."""
    score, given = (stats.t(df), stats.t(df + 1)) if df else (stats.norm(), stats.norm())

    def integrand(x):
        t = np.sinh(x)
        loss = first.isf(score.sf(t)) if t > 0 else first.ppf(score.cdf(t))
        needed = score.isf(second.sf(s - loss))
        spread = np.sqrt((1 - rho**2) * ((df + t**2) / (df + 1) if df else 1.0))
        return score.pdf(t) * np.cosh(x) * given.sf((needed - rho * t) / spread)

    alone, reach = np.arcsinh(score.isf(first.sf(s))), np.arcsinh(score.isf(1e-60))
    edges = np.unique([*np.linspace(-reach, reach, 61), np.clip(alone, -reach, reach)])
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-7)[0] for a, b in pieces)


def plain_draws(laws, matrix, df, count):
    """Of SciPy's laws, by NumPy."""
    rng = np.random.default_rng(0)
    scores = rng.multivariate_normal(np.zeros(len(laws)), matrix, count)
    if df:
        scores /= np.sqrt(rng.chisquare(df, (count, 1)) / df)
    u = (stats.t(df) if df else stats.norm()).cdf(scores)
    return np.column_stack([law.ppf(own) for law, own in zip(laws, u.T, strict=True)])


def assert_agrees(estimate, truth, error=0.0):
    assert np.all(estimate.reliable)
    np.testing.assert_array_less(
        abs(estimate.value - truth), 4.5 * np.hypot(estimate.std_error, error)
    )


def assert_mean(values, answer, error=0.0):
    spread = np.hypot(np.std(values, axis=0) / np.sqrt(len(values)), error)
    np.testing.assert_array_less(abs(np.mean(values, axis=0) - answer), 4.5 * spread)
