"""The built-in generators in mpmath, by power-series arithmetic with digits to spare."""

import functools

import mpmath as mp
import numpy as np

ORDER = 50
precisely = mp.workdps(450)

INVERSES = {
    "Clayton": lambda u, theta: abs(u**-theta - 1),
    "Gumbel": lambda u, theta: (-mp.log(u)) ** theta,
    "Frank": lambda u, theta: -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta)),
    "Joe": lambda u, theta: -mp.log1p(-((1 - u) ** theta)),
    "AMH": lambda u, theta: mp.log((1 - theta) / u + theta),
}


def _power(u, p):
    w = [u[0] ** p]
    for k in range(1, len(u)):
        w.append(mp.fsum((p * j - k + j) * u[j] * w[k - j] for j in range(1, k + 1)) / (k * u[0]))
    return w


def _exp(u):
    w = [mp.exp(u[0])]
    for k in range(1, len(u)):
        w.append(mp.fsum(j * u[j] * w[k - j] for j in range(1, k + 1)) / k)
    return w


def _log(u):
    w = [mp.log(u[0])]
    for k in range(1, len(u)):
        w.append((u[k] - mp.fsum(j * w[j] * u[k - j] for j in range(1, k)) / k) / u[0])
    return w


def _affine(constant, factor, u):
    return [constant + factor * u[0]] + [factor * c for c in u[1:]]


def _series(name, theta, t, order):
    """The coefficients of h -> phi(t (1 - h))."""
    x = [t, -t, *[0] * order][: order + 1]
    if name == "Independence" or theta == (name in ("Gumbel", "Joe")):
        return _exp(_affine(0, -1, x))
    if name == "Clayton":
        base = _affine(1, mp.sign(theta), x)
        return _power(base, -1 / theta) if base[0] > 0 else [mp.mpf(0)] * (order + 1)
    if name == "Gumbel":
        return _exp(_affine(0, -1, _power(x, 1 / theta)))
    decay = _exp(_affine(0, -1, x))
    if name == "Frank":
        return _affine(0, -1 / theta, _log(_affine(1, mp.expm1(-theta), decay)))
    if name == "Joe":
        return _affine(1, -1, _power(_affine(1, -1, decay), 1 / theta))
    return _affine(0, 1 - theta, _power(_affine(-theta, 1, _exp(x)), -1))


@functools.cache
@precisely
def _coefficients(name, theta, t, order):
    return _series(name, mp.mpf(theta), mp.mpf(t), order)


def coefficients(family, t, order=ORDER):
    """(-t)^k phi^(k)(t)/k! for k up to the order."""
    return _coefficients(type(family).__name__, float(getattr(family, "theta", 0)), t, order)


def phi(family, t):
    return coefficients(family, t, 0)[0]


@precisely
def derivative(family, t, k):
    return float(coefficients(family, t)[k] * mp.factorial(k) / (-mp.mpf(t)) ** k)


@precisely
def radial_tails(family, r, n):
    """P(R <= r) and P(R > r)."""
    tail = mp.fsum(coefficients(family, r, max(ORDER, n - 1))[:n])
    return float(1 - tail), float(tail)


@precisely
def drop(family, t, step):
    return float(phi(family, t) - phi(family, mp.mpf(t) + step))


@precisely
def inverse(family, u):
    name, theta, u = type(family).__name__, mp.mpf(float(family.theta)), mp.mpf(u)
    if theta == (name in ("Gumbel", "Joe")):
        return -mp.log(u)
    return INVERSES[name](u, theta)


@precisely
def cdf(family, u):
    return float(phi(family, mp.fsum(inverse(family, x) for x in u)))


def assert_close(actual, expected, rtol=1e-9):
    """Relative agreement wherever the true value is representable."""
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-299)


def _law(name, theta, method, x, n):
    """A public method, at a theta that float64 need not hold. For `derivative` n is the order."""

    def t_of(u):
        at_limit = theta == (name in ("Gumbel", "Joe"))
        return -mp.log(u) if at_limit else INVERSES[name](mp.mpf(u), theta)

    def derivative(t, k):
        return _series(name, theta, t, k)[k] * mp.factorial(k) / (-t) ** k

    if method == "inverse":
        return t_of(x)
    if method == "derivative":
        return derivative(mp.mpf(x), n)
    if method in ("cdf", "logpdf"):
        t = [t_of(u) for u in x]
        if method == "cdf":
            return derivative(mp.fsum(t), 0)
        return mp.log(abs(derivative(mp.fsum(t), len(t)) / mp.fprod(derivative(s, 1) for s in t)))
    tail = mp.fsum(_series(name, theta, t_of(x) if method == "kendall_cdf" else mp.mpf(x), n - 1))
    return 1 - tail if method == "radial_cdf" else tail


@precisely
def value_and_slope(kind, theta, method, x, n=None):
    """The slope in theta is from the right. A float beside -1/k stands for that fraction."""
    theta = mp.mpf(theta)
    if theta < -1e-4 and abs(1 / theta - mp.nint(1 / theta)) < 1e-14:
        theta = 1 / mp.nint(1 / theta)
    step = mp.mpf(10) ** -150
    here, ahead = (_law(kind.__name__, theta + h, method, x, n) for h in (0, step))
    return float(here), float((ahead - here) / step)
