"""Tail probabilities of random books by SciPy and mpmath, which share no code with the package."""

import math

import mpmath as mp
import numpy as np
from scipy import integrate, optimize, special, stats

import jaxtail as jt

LAWS = {
    jt.Lomax: lambda risk: stats.lomax(risk.alpha, scale=risk.scale),
    jt.Pareto: lambda risk: stats.pareto(risk.alpha, scale=risk.scale),
    jt.Frechet: lambda risk: stats.invweibull(risk.alpha, scale=risk.scale),
    jt.Burr: lambda risk: stats.burr12(risk.c, risk.k, scale=risk.scale),
    jt.LogNormal: lambda risk: stats.lognorm(risk.sigma, scale=np.exp(risk.mu)),
    jt.Weibull: lambda risk: stats.weibull_min(risk.shape, scale=risk.scale),
    jt.GeneralizedPareto: lambda risk: stats.genpareto(risk.xi, risk.loc, risk.scale),
}


def _clayton(u, v, theta):
    total = u**-theta + v**-theta - 1
    return total ** (-1 / theta), (total * u**theta) ** (-1 / theta - 1)


def _gumbel(u, v, theta):
    x, y = -mp.log(u), -mp.log(v)
    norm = (x**theta + y**theta) ** (1 / theta)
    return mp.exp(-norm), mp.exp(x - norm) * (x / norm) ** (theta - 1)


def _frank(u, v, theta):
    x, y, whole = (mp.exp(-theta * each) - 1 for each in (u, v, 1))
    return -mp.log(1 + x * y / whole) / theta, (1 + x) * y / (whole + x * y)


def _joe(u, v, theta):
    x, y = (1 - u) ** theta, (1 - v) ** theta
    root = (x + y - x * y) ** (1 / theta)
    return 1 - root, (1 - y) * ((1 - u) / root) ** (theta - 1)


def _amh(u, v, theta):
    below = 1 - theta * (1 - u) * (1 - v)
    return u * v / below, v * (1 - theta * (1 - v)) / below**2


COPULAS = {
    jt.Clayton: _clayton,
    jt.Gumbel: _gumbel,
    jt.Frank: _frank,
    jt.Joe: _joe,
    jt.AMH: _amh,
    jt.Independence: lambda u, v, _: (u * v, v),
}
"""C(u, v) and its slope in u."""

RELATIVE_ERROR = 1e-9


@mp.workdps(100)
def tail_of_pair(book, s):
    """P(X + Y > s) to `RELATIVE_ERROR`, for positive dependence and down to about 1e-40.

    Take a + b = s, where X and Y have the same level. Then both risks are beyond these points, or
    just one is not, and that one's level is integrated over, by its log odds.
    """
    first, second = (LAWS[type(risk)](risk) for risk in book.marginals)
    theta = mp.mpf(float(getattr(book.copula, "theta", 0)))

    def quantile(law, odds):
        return law.isf(special.expit(-odds)) if odds > 0 else law.ppf(special.expit(odds))

    def both_beyond(tail, other):
        """The probability of that for risks with these tails, and its slope in the first."""
        if book.survival:
            return COPULAS[type(book.copula)](tail, other, theta)
        value, slope = COPULAS[type(book.copula)](1 - tail, 1 - other, theta)
        return tail + other - 1 + value, 1 - slope

    def density(odds, law, other):
        tail, rest = 1 / (1 + mp.exp(odds)), mp.mpf(other.sf(s - quantile(law, odds)))
        return float(tail * (1 - tail) * both_beyond(tail, rest)[1]) if rest else 0.0

    meet = optimize.brentq(lambda z: quantile(first, z) + quantile(second, z) - s, -30, 120)
    tail = 1 / (1 + mp.exp(meet))
    parts, errors = [float(both_beyond(tail, tail)[0])], []
    for law, other in (first, second), (second, first):
        # The other risk's chance rises with this level, so what lies below -30 is negligible.
        points = [*np.arange(-10, meet - 1, 10), meet - 1, meet - 0.1]
        options = {"epsabs": 1e-11 * sum(parts), "epsrel": 1e-10, "limit": 200}
        value, error = integrate.quad(density, -30, meet, (law, other), points=points, **options)
        parts.append(value)
        errors.append(error)
    assert sum(errors) < RELATIVE_ERROR * sum(parts)
    return math.fsum(parts)


@mp.workdps(200)
def tail_of_matched(phi, scales, s):
    """`tests.cases.exact_tail`, with the digits that its cancellation takes for fifty risks."""
    scales = [mp.mpf(scale) for scale in scales]
    terms = (phi(s / a) * mp.fprod(a / (a - b) for b in scales if b != a) for a in scales)
    return float(mp.fsum(terms))
