"""Poisson, negative binomial and binomial counts, by maximum likelihood.

With exposure e a count has the mean m = e × rate, and the variance m + c m². The contagion c is 0
for Poisson's law, 1/r for the negative binomial, and -1/n for the binomial. The estimates of the
rate and of c are uncorrelated.
"""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.fitting.candidates import Candidate, aic_of, ranked
from jaxtail.fitting.data import Counts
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

    counts: Counts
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

    def sf(self, values: np.ndarray, k: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """P(N > k) at these exposures."""
        from scipy import special

        rate, dispersion = self.law(values)._panjer()
        means = rate * exposure
        if self.trials is not None:
            sf = special.betainc(k + 1, self.trials - k, np.minimum(means / self.trials, 1.0))
            sf = np.where(k < self.trials, sf, 0.0)
        elif dispersion:
            odds = dispersion * exposure
            sf = special.betainc(k + 1, rate / dispersion, odds / (1 + odds))
        else:
            sf = special.gammainc(k + 1, means)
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


def fit_counts(counts: Counts, choices: list[Any]) -> tuple[CountFit, list[Candidate]]:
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


def _fit(counts: Counts, choice: Any) -> CountFit:
    if choice is Poisson:
        return _poisson(counts)
    if choice is NegativeBinomial:
        return _negative_binomial(counts)
    return _binomial(counts, None if choice is Binomial else int(choice.n))


def _poisson(counts: Counts) -> CountFit:
    rate = counts.poisson_rate
    variance = rate / counts.exposure.sum()
    highest = _log_likelihood(counts.exposed(), 0.0)
    return CountFit(CountModel(counts, Poisson), np.array([rate]), np.array([[variance]]), highest)


def _negative_binomial(counts: Counts) -> CountFit:
    from scipy import optimize, special

    exposed = counts.exposed()
    k = exposed.values

    def score(log_contagion: float) -> float:
        """The slope of the profile log-likelihood."""
        r = math.exp(-log_contagion)
        means = exposed.exposure * _rate(exposed, 1 / r)
        terms = special.digamma(k + r) - special.digamma(r) - np.log1p(means / r)
        return -r * float((terms + (means - k) / (r + means)).sum())

    least = math.log(_LEAST_DISPERSION / k.mean())
    if score(least) > 0:
        root: Any = optimize.brentq(score, least, 40.0, xtol=1e-10)
        contagion = math.exp(root)
        curvature = (score(root - 0.05) - score(root + 0.05)) / 0.1
        of_contagion = contagion**2 / curvature
        remark = ""
    else:
        contagion = 0.0
        of_contagion = 2 / ((counts.poisson_rate * exposed.exposure) ** 2).sum()
        remark = (
            "The maximum is on the boundary: the counts vary no more than Poisson's do, so the "
            "variance is the mean, and its standard error is rough. Use jt.Poisson."
        )
    rate = _rate(exposed, contagion)
    of_rate = rate / (exposed.exposure / (1 + contagion * rate * exposed.exposure)).sum()
    jacobian = np.array([[1.0, 0.0], [1 + 2 * contagion * rate, rate**2]])
    covariance = jacobian @ np.diag([of_rate, of_contagion]) @ jacobian.T
    values = np.array([rate, rate + contagion * rate**2])
    model = CountModel(counts, NegativeBinomial, estimated=2)
    return CountFit(model, values, covariance, _log_likelihood(exposed, contagion), True, remark)


def _binomial(counts: Counts, given_trials: int | None) -> CountFit:
    exposed = counts.exposed()
    largest = int(exposed.values.max())
    if given_trials is not None and given_trials < largest:
        raise ValueError(
            f"The binomial has n = {given_trials:,}, but there is a count of {largest:,}. Raise "
            "n, or pass the class jt.Binomial, whose n is then fitted."
        )

    def is_past_optimum(n: int) -> bool:
        return _log_likelihood(exposed, -1 / (n + 1)) < _log_likelihood(exposed, -1 / n)

    # Beyond this it is Poisson's law, and the likelihood's steps are lost in rounding.
    most = 100 * max(largest, math.ceil(counts.poisson_rate))
    trials = given_trials or bisect.bisect_left(range(most), True, largest, key=is_past_optimum)
    p = _rate(exposed, -1 / trials) / trials
    with np.errstate(divide="ignore"):
        variance = p / trials / (exposed.exposure / (1 - p * exposed.exposure)).sum()
    remark = ""
    converged = bool(given_trials) or trials < most
    if not converged:
        remark = (
            "The likelihood has no maximum: it rises with n, since the counts vary at least as "
            "much as Poisson's do. Use jt.Poisson or jt.NegativeBinomial."
        )
    elif p == 1:
        remark = (
            f"The maximum is on the boundary, at p = 1, so the count is always {trials:,}. If it "
            "can vary, name the family jt.Poisson."
        )
    model = CountModel(counts, Binomial, trials, 1 if given_trials else 2)
    highest = _log_likelihood(exposed, -1 / trials)
    return CountFit(model, np.array([p]), np.array([[variance]]), highest, converged, remark)


def _rate(counts: Counts, contagion: float) -> float:
    """The likeliest, given the contagion."""
    from scipy import optimize

    k, exposure = counts
    # A binomial's probability is at most 1, in each row and for one unit of exposure.
    most = round(-1 / contagion) / max(exposure.max(), 1.0) if contagion < 0 else math.inf
    if not contagion or not np.ptp(exposure):
        return min(counts.poisson_rate, most)

    def score(rate: float) -> float:
        return float(((k - rate * exposure) / (1 + contagion * rate * exposure)).sum())

    high = min((k / exposure).max(), most * (1 - 1e-12))
    root: Any = high if score(high) >= 0 else optimize.brentq(score, 0.0, high, xtol=1e-15 * high)
    return root


def _log_likelihood(counts: Counts, contagion: float) -> float:
    """At the likeliest rate for this contagion."""
    from scipy.special import betaln, gammaln, xlog1py, xlogy

    k = counts.values
    means = counts.exposure * _rate(counts, contagion)
    if contagion > 0:
        r = 1 / contagion
        terms = xlogy(k, means / r) - xlog1py(k + r, means / r) - betaln(r, k + 1) - np.log(k + r)
    elif contagion < 0:
        n = round(-1 / contagion)
        p = np.minimum(means / n, 1.0)
        terms = xlogy(k, p) + xlog1py(n - k, -p) - betaln(n - k + 1, k + 1) - np.log(n + 1)
    else:
        terms = xlogy(k, means) - means - gammaln(k + 1)
    return float(terms.sum())
