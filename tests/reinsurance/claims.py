"""A plain simulation of claims and treaties, which shares no code with the library."""

import numpy as np
from scipy import stats

import jaxtail as jt


def layer(x, limit, attachment):
    return np.clip(x - attachment, 0, limit)


def ceded_by(terms, claims, period, count):
    """For one excess-of-loss treaty, given as the keywords of `jt.ExcessOfLoss`."""
    limit, rates = terms["limit"], terms.get("reinstatements")
    total = np.bincount(period, layer(claims, limit, terms["attachment"]), count)
    most = terms.get("aggregate_limit", np.inf) if rates is None else (len(rates) + 1) * limit
    paid = layer(total, most, terms.get("aggregate_deductible", 0))
    reinstated = sum(rate * layer(paid / limit, 1, j) for j, rate in enumerate(rates or []))
    return terms.get("share", 1) * (paid - terms.get("premium", 0) * reinstated)


def periods(frequency, severity, tower, count, seed, inuring=lambda claims: claims):
    """The gross, ceded and net totals of so many periods, in the order of the gross."""
    random = np.random.default_rng(seed)
    period = np.repeat(np.arange(count), frequency.rvs(count, random_state=random))
    claims = severity.rvs(len(period), random_state=random)
    gross, seen = np.bincount(period, claims, count), inuring(claims)
    ceded = sum((ceded_by(terms, seen, period, count) for terms in tower), np.zeros(count))
    order = np.argsort(gross.round(9), kind="stable")
    return gross[order], ceded[order], (np.bincount(period, seen, count) - ceded)[order]


def treaties(tower):
    return [jt.ExcessOfLoss(**terms) for terms in tower]


def gumbel_ranks(theta, risks, count, seed):
    """By Marshall and Olkin's method, with Kanter's stable variates."""
    random, a = np.random.default_rng(seed), 1 / theta
    u, e = np.pi * random.random(count), random.exponential(size=count)
    frailty = np.sin(a * u) / np.sin(u) ** theta * (np.sin((1 - a) * u) / e) ** (theta - 1)
    return ranks_of(-random.exponential(size=(risks, count)) / frailty)


def student_ranks(matrix, df, count, seed):
    return ranks_of(stats.multivariate_t(shape=matrix, df=df).rvs(count, random_state=seed).T)


def ranks_of(scores):
    return np.argsort(np.argsort(scores, 1), 1)


def assert_tail_agrees(estimate, draws, s, errors=4):
    share = (draws[:, None] > np.atleast_1d(s)).mean(0)
    # The draws' variance is that under the estimate, as in a score test.
    error = np.sqrt(estimate.value * (1 - estimate.value) / len(draws) + estimate.std_error**2)
    assert np.all(estimate.reliable)
    np.testing.assert_array_less(abs(estimate.value - share), errors * error + 1e-12)
