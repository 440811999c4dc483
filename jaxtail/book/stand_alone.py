"""Each risk's measures on its own, which need no copula."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.host import HostBook, host_book_of
from jaxtail.book.own_stop_loss import OwnStopLosses, declared_infinite
from jaxtail.estimates.outcome import Outcome
from jaxtail.estimates.request import Request
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.tracing import tolerating_nan
from jaxtail.portfolio import Portfolio


class StandAlone(NamedTuple):
    """One entry for each risk, in the user's order."""

    mean: np.ndarray
    value_at_risk: np.ndarray
    shortfall: np.ndarray
    error: np.ndarray
    """The largest of the errors that tables and quadrature leave in those three."""
    reliable: np.ndarray
    """Whether each of them meets `rtol`."""


@tolerating_nan()
def stand_alone(portfolio: Portfolio, level: float, request: Request) -> StandAlone:
    book = host_book_of(portfolio)
    risks, has_no_mean = book.risks, declared_infinite(portfolio, book)

    def mean_beyond(threshold: np.ndarray, tail: float) -> Outcome:
        own = OwnStopLosses.of(book, threshold, has_no_mean)
        outcome = Outcome.exactly(threshold + own.values / tail)
        return own.allowed_for(outcome, 1 / tail, request, by_risk=True)

    quantile, quantile_error = _quantiles(book, level)
    mean, shortfall = mean_beyond(np.asarray(risks.lower), 1.0), mean_beyond(quantile, 1 - level)
    values = np.stack([mean.value, quantile, shortfall.value])
    errors = np.stack([mean.std_error, quantile_error, shortfall.std_error])
    values, errors = values[:, risks.position], errors[:, risks.position]
    tails = np.array([1, 1 - level])
    for k, risk in enumerate(portfolio.marginals):
        local = risk._local_errors()
        by_mean, by_shortfall = local.of_mean(tails) / tails
        by_quantile = local.of_quantile(values[1, k, None], tails[1:])[0]
        errors[:, k] = np.maximum(errors[:, k], [by_mean, by_quantile, by_shortfall])
    is_met = errors <= request.wanted * np.maximum(np.abs(values), book.least_size())
    return StandAlone._make([*values, errors.max(0), is_met.all(0)])


def _quantiles(book: HostBook, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row's, and how far the error of its table may move it."""
    risks, hazard = book.risks, -np.log1p(-level)
    doubt = risks.trust.relative_at(hazard)
    hazards = np.maximum(hazard + doubt[:, None] * np.array([-1.0, 0.0, 1.0]), TINY)
    low, quantile, high = np.asarray(risks.losses(hazards)).T.copy()
    for row, law in enumerate(risks.laws()):
        if law:
            quantile[row] = law.quantile(np.array(hazard), np.array(EPSILON * level / (1 - level)))
    return quantile, (high - low) / 2
