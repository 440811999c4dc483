"""Random books, and thresholds at which they have about a given probability."""

import numpy as np

import jaxtail as jt
from jaxtail.convolution.refine import locate
from jaxtail.estimates.request import Progress
from jaxtail.portfolio.host import host_book_of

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
    book = host_book_of(portfolio)
    with np.errstate(all="ignore"):
        budget = locate(book, np.array([probability]), Progress(False, ""))[0]
    return float(book.support()[0] + budget)
