"""Simulated losses, and their likelihood, by NumPy and SciPy alone."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxtail as jt


def levels(family, theta, rows, n, seed):
    """Draws of a copula, from its frailty."""
    rng = np.random.default_rng(seed)
    shocks = rng.exponential(size=(rows, n))
    if family == "Clayton":
        return (1 + shocks / rng.gamma(1 / theta, size=(rows, 1))) ** (-1 / theta)
    angle, a = rng.uniform(0, np.pi, (rows, 1)), 1 / theta
    ratio = np.sin((1 - a) * angle) / rng.exponential(size=(rows, 1))
    frailty = np.sin(a * angle) / np.sin(angle) ** theta * ratio ** (theta - 1)
    return np.exp(-((shocks / frailty) ** a))


def lomax_losses(u, survival=False, zeros=0.0, limits=np.inf):
    """Lomax(2, 10) risks with these shares of zeros, and the mask of what the limits censor."""
    tails = u if survival else 1 - u
    x = stats.lomax(2, scale=10).isf(np.minimum(tails / (1 - np.asarray(zeros)), 1.0))
    return np.minimum(x, limits), x > limits


def clayton_pair(values, x, censored, survival):
    """Each row's log-likelihood. `values` has alpha and scale twice, the second's zeros, theta."""
    a, b = stats.lomax(values[0], scale=values[1]), stats.lomax(values[2], scale=values[3])
    chance, theta = values[4:]
    u, v = a.sf(x[:, 0]), (1 - chance) * b.sf(x[:, 1])
    u, v = (u, v) if survival else (1 - u, 1 - v)
    base = u**-theta + v**-theta - 1
    cdf, density = base ** (-1 / theta), (1 + theta) * (u * v) ** (-theta - 1)
    density = density * base ** (-1 / theta - 2)
    given_u, given_v = (w ** (-theta - 1) * base ** (-1 / theta - 1) for w in (u, v))
    f, g = a.pdf(x[:, 0]), (1 - chance) * b.pdf(x[:, 1])
    is_capped, is_zero = censored[:, 0], x[:, 1] == 0
    both = u - cdf if survival else v - cdf
    capped, zero = (given_v, 1 - given_u) if survival else (1 - given_v, given_u)
    cases = [is_capped & is_zero, is_capped, is_zero]
    return np.log(np.select(cases, [both, g * capped, f * zero], f * g * density))


def maximum(rows, start):
    """Of the sum of `rows(values)`, for positive values."""
    found = optimize.minimize(lambda z: -rows(np.exp(z)).sum(), np.log(start), jac="3-point")
    return np.exp(found.x)


def slopes(function, values, step=1e-4):
    moves = np.diag(step * np.asarray(values))
    return np.array([(function(values + h) - function(values - h)) / (2 * h.sum()) for h in moves])


def inverse_curvature(rows, values):
    return np.linalg.inv(-slopes(lambda v: slopes(rows, v).sum(1), values))


class OwnClayton(jt.AbstractGenerator):
    theta: float

    def phi(self, t):
        return (1 + t) ** (-1 / self.theta)


class OwnGumbel(jt.AbstractGenerator):
    theta: float

    def phi(self, t):
        return jnp.exp(-(t ** (1 / self.theta)))


class LogLogistic(jt.AbstractMarginal):
    shape: float
    scale: float

    def sf(self, x):
        return 1 / (1 + (x / self.scale) ** self.shape)
