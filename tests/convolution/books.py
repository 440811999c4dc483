"""Random books, and thresholds at which they have about a given probability."""

import warnings

import numpy as np

import jaxtail as jt

MARGINALS = {
    "Lomax": lambda draw, scale: jt.Lomax(draw(1.1, 5), scale),
    "Pareto": lambda draw, scale: jt.Pareto(draw(1.1, 4), scale),
    "Frechet": lambda draw, scale: jt.Frechet(draw(1.5, 5), scale),
    "Burr": lambda draw, scale: jt.Burr(draw(1.2, 3), draw(1, 2), scale),
    "LogNormal": lambda draw, scale: jt.LogNormal(np.log(scale), draw(0.3, 1.8)),
    "Weibull": lambda draw, scale: jt.Weibull(draw(0.5, 2.2), scale),
    "GeneralizedPareto": lambda draw, scale: jt.GeneralizedPareto(draw(-0.3, 0.7), scale),
}
COPULAS = jt.Clayton, jt.Gumbel, jt.Frank, jt.Joe, jt.AMH, jt.Independence


def random_book(rng, n, names, family, survival):
    """The named marginals in turn, with scales that differ up to twentyfold."""
    unit = 10 ** rng.uniform(-2, 6)
    risks = [
        MARGINALS[names[i % len(names)]](rng.uniform, unit * 20 ** rng.uniform()) for i in range(n)
    ]
    tau = rng.uniform(0.01, 0.33 if family is jt.AMH else 0.9)
    copula = family() if family is jt.Independence else family.from_tau(tau)
    return jt.Portfolio(risks, copula, survival)


def random_probability(rng):
    """From 0.5 to 1e-30, and above 1e-8 half the time."""
    return 10 ** -(0.3 + 29.7 * rng.uniform() ** 2)


def threshold_near(portfolio, probability):
    """A level cannot be nearer to 1 than 1e-16, so secants on a log-log scale go on from there."""
    rough = {"method": jt.Convolution(), "rtol": 0.05, "progress": False}
    with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
        if probability >= 1e-14:
            return float(jt.value_at_risk(portfolio, 1 - probability, **rough))
        tails = np.array([1e-10, 1e-14])
        x = list(np.log(jt.value_at_risk(portfolio, 1 - tails, **rough).value))
        y, goal = list(np.log(-np.log(tails))), np.log(-np.log(probability))
        while abs(y[-1] - goal) > 0.03:
            assert len(x) < 12, (portfolio, probability)
            x.append(x[-1] + (goal - y[-1]) * (x[-1] - x[-2]) / (y[-1] - y[-2]))
            y.append(np.log(-np.log(jt.tail_probability(portfolio, np.exp(x[-1]), **rough).value)))
    return float(np.exp(x[-1]))
