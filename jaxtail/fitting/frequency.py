"""Poisson, negative binomial and binomial counts, by maximum likelihood.

With exposure e a count's mean is e times that for one unit. The negative binomial keeps its shape
r, as in a regression with an offset. The binomial keeps its p, and has e n trials.
"""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.fitting.candidates import Candidate, aic_of, ranked
from jaxtail.fitting.data import ClaimCounts
from jaxtail.fitting.transform import POSITIVE, ParameterTransform, Range
from jaxtail.marginals.counts import Binomial, NegativeBinomial, PanjerCount, Poisson
from jaxtail.marginals.from_scipy import as_risk, scipy_name

COUNT_FAMILIES = Poisson, NegativeBinomial, Binomial

_BY_SCIPY_NAME = {"poisson": Poisson, "nbinom": NegativeBinomial, "binom": Binomial}
_LEAST_DISPERSION = 1e-4
"""A variance within this share of the mean is Poisson's."""
_LEAST_FOR_BINOMIAL = 3
"""Fewer counts than this are too often close together by chance."""


class CountModel(NamedTuple):
    """From a vector of parameters to the count for one unit of exposure."""

    counts: ClaimCounts
    family: type[PanjerCount]
    trials: int | None = None
    """A binomial's n, which is whole, and so is not among the parameters."""
    estimated: int = 1

    @property
    def transform(self) -> ParameterTransform:
        if self.family is Binomial:
            return ParameterTransform(["p"], [Range(0.0, 1.0)])
        names = ["mean"] if self.family is Poisson else ["mean", "variance"]
        return ParameterTransform(names, [POSITIVE] * len(names))

    def law(self, values: np.ndarray) -> PanjerCount:
        build: Any = self.family
        return build(*values) if self.trials is None else build(self.trials, *values)

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and variance."""
        rate, dispersion = map(float, self.law(values)._panjer())
        exposure = self.counts.exposure
        means = rate * exposure
        return means, means * (1 + dispersion * (exposure if self.trials is None else 1.0))

    def sf(self, values: np.ndarray, k: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """P(N > k) at these exposures."""
        from scipy import special

        rate, dispersion = self.law(values)._panjer()
        if self.trials is not None:
            failures = self.trials * exposure - k
            sf = np.where(failures > 0, special.betainc(k + 1, failures, -dispersion), 0.0)
        elif dispersion:
            odds = dispersion * exposure
            sf = special.betainc(k + 1, rate / dispersion, odds / (1 + odds))
        else:
            sf = special.gammainc(k + 1, rate * exposure)
        return np.where(k < 0, 1.0, sf)


class CountFit(NamedTuple):
    model: CountModel
    values: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    converged: bool = True
    remark: str = ""

    def candidate(self) -> Candidate:
        scores = self.log_likelihood, aic_of(self.log_likelihood, self.model.estimated)
        family = self.model.family.__name__
        return Candidate("frequency", family, None, *scores, self.converged, self.remark)


def count_families(argument: str, choice: Any) -> list[Any]:
    """Those to try. Of an instance only a binomial's n matters."""
    if choice is None:
        return list(COUNT_FAMILIES)
    name = scipy_name(getattr(choice, "dist", choice))
    if name in _BY_SCIPY_NAME:
        choice = as_risk(argument, choice) if hasattr(choice, "dist") else _BY_SCIPY_NAME[name]
    kind = choice if isinstance(choice, type) else type(choice)
    if kind not in COUNT_FAMILIES:
        raise TypeError(
            f"{argument} must be jt.Poisson, jt.NegativeBinomial or jt.Binomial, or None to choose "
            f"by AIC, not {choice!r}. To take the counts as they are, use jt.Empirical(counts)."
        )
    return [choice if kind is Binomial else kind]


def fit_counts(counts: ClaimCounts, choices: list[Any]) -> tuple[CountFit, list[Candidate]]:
    """The best by AIC, and all that were tried."""
    if len(choices) > 1 and np.count_nonzero(counts.exposure) < _LEAST_FOR_BINOMIAL:
        choices = [Poisson, NegativeBinomial]
    fits = [_fit(counts, choice) for choice in choices]
    tried = ranked([(found.candidate(), found) for found in fits], handicap=np.inf)
    best = tried[0][1]
    if len(choices) > 1 and np.count_nonzero(counts.exposure) == 1:
        remark = (
            "There is only one count, which says nothing of how counts vary, so it is taken to be "
            "Poisson. Give more periods, or shorter ones, or name the family."
        )
        best = best._replace(remark=remark)
    return best, [candidate for candidate, _ in tried]


def _fit(counts: ClaimCounts, choice: Any) -> CountFit:
    if choice is Poisson:
        return _poisson(counts)
    if choice is NegativeBinomial:
        return _negative_binomial(counts)
    return _binomial(counts, None if choice is Binomial else int(choice.n))


def _poisson(counts: ClaimCounts) -> CountFit:
    from scipy.special import gammaln, xlogy

    rate = counts.mean_rate
    k, exposure = counts.exposed()
    highest = float((xlogy(k, rate * exposure) - rate * exposure - gammaln(k + 1)).sum())
    covariance = np.array([[rate / exposure.sum()]])
    return CountFit(CountModel(counts, Poisson), np.array([rate]), covariance, highest)


def _negative_binomial(counts: ClaimCounts) -> CountFit:
    """By the profile likelihood of the contagion 1/r, which is orthogonal to the mean."""
    from scipy.optimize import brentq
    from scipy.special import betaln, digamma

    k, exposure = counts.exposed()

    def rate_given(r: float) -> Any:
        if not np.ptp(exposure):
            return counts.mean_rate
        high = (k / exposure).max() * 2
        return brentq(
            lambda rate: ((k - rate * exposure) / (r + rate * exposure)).sum(),
            0.0,
            high,
            xtol=1e-15 * counts.mean_rate,
        )

    def score(log_contagion: float) -> float:
        r = math.exp(-log_contagion)
        means = rate_given(r) * exposure
        terms = digamma(k + r) - digamma(r) - np.log1p(means / r) + (means - k) / (r + means)
        return -r * float(terms.sum())

    least = math.log(_LEAST_DISPERSION / k.mean())
    if score(least) > 0:
        root: Any = brentq(score, least, 40.0, xtol=1e-10)
        contagion = math.exp(root)
        curvature = (score(root - 0.05) - score(root + 0.05)) / 0.1
        of_contagion = contagion**2 / curvature
        r = 1 / contagion
        rate = rate_given(r)
        odds = contagion * rate * exposure
        terms = k * np.log(odds) - (k + r) * np.log1p(odds) - betaln(r, k + 1) - np.log(k + r)
        highest = float(terms.sum())
        remark = ""
    else:
        contagion = 0.0
        rate = counts.mean_rate
        of_contagion = 2 / ((rate * exposure) ** 2).sum()
        highest = _poisson(counts).log_likelihood
        remark = (
            "The maximum is on the boundary: the counts vary no more than Poisson's do, so the "
            "variance is the mean, and its standard error is rough. Use jt.Poisson."
        )
    of_rate = rate / (exposure / (1 + contagion * rate * exposure)).sum()
    jacobian = np.array([[1.0, 0.0], [1 + 2 * contagion * rate, rate**2]])
    covariance = jacobian @ np.diag([of_rate, of_contagion]) @ jacobian.T
    values = np.array([rate, rate + contagion * rate**2])
    model = CountModel(counts, NegativeBinomial, estimated=2)
    return CountFit(model, values, covariance, highest, True, remark)


def _binomial(counts: ClaimCounts, given_trials: int | None) -> CountFit:
    from scipy.special import betaln, xlog1py, xlogy

    k, exposure = counts.exposed()
    fewest = math.ceil((k / exposure).max() * (1 - 1e-12))
    if given_trials is not None and given_trials < fewest:
        raise ValueError(
            f"The binomial has n = {given_trials:,}, but these counts need {fewest:,} trials for "
            "each unit of exposure. Raise n, or pass the class jt.Binomial, whose n is then fitted."
        )

    def p_given(n: int) -> float:
        return min(counts.mean_rate / n, 1.0)

    def log_likelihood(n: int) -> float:
        failures = np.maximum(n * exposure - k, 0.0).round(9)
        log_ways = -betaln(failures + 1, k + 1) - np.log(failures + k + 1)
        return float((log_ways + xlogy(k, p_given(n)) + xlog1py(failures, -p_given(n))).sum())

    def is_past_optimum(n: int) -> bool:
        return log_likelihood(n + 1) < log_likelihood(n)

    # Beyond this it is Poisson's law, and the likelihood's steps are lost in rounding.
    most = 100 * fewest
    trials = given_trials or bisect.bisect_left(range(most), True, fewest, key=is_past_optimum)
    p = p_given(trials)
    covariance = np.array([[p * (1 - p) / (trials * exposure.sum())]])
    converged = bool(given_trials) or trials < most
    remark = ""
    if not converged:
        remark = (
            "The likelihood has no maximum: it rises with n, since the counts vary at least as "
            "much as Poisson's do. Use jt.Poisson or jt.NegativeBinomial."
        )
    elif p > 1 - 1e-12:
        remark = (
            f"The maximum is on the boundary, at p = 1, so the count is always {trials:,}. If it "
            "can vary, name the family jt.Poisson."
        )
    model = CountModel(counts, Binomial, trials, 1 if given_trials else 2)
    return CountFit(model, np.array([p]), covariance, log_likelihood(trials), converged, remark)
