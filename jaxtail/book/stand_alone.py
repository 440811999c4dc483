"""Each risk's measures on its own, which need no copula."""

from typing import NamedTuple

import numpy as np

from jaxtail.book.host import host_book_of
from jaxtail.book.own_stop_loss import OwnStopLosses, declared_infinite
from jaxtail.estimates.outcome import Outcome
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import tolerating_nan
from jaxtail.portfolio import Portfolio


class StandAlone(NamedTuple):
    """One entry for each risk, in the user's order."""

    mean: np.ndarray
    value_at_risk: np.ndarray
    shortfall: np.ndarray
    error: np.ndarray
    """The larger of the errors that quadrature leaves in the mean and in the shortfall."""


@tolerating_nan()
def stand_alone(portfolio: Portfolio, level: float, request: Request) -> StandAlone:
    book = host_book_of(portfolio)
    risks, has_no_mean = book.risks, declared_infinite(portfolio, book)

    def mean_beyond(threshold: np.ndarray, tail: float) -> Outcome:
        own = OwnStopLosses.of(book, threshold, has_no_mean)
        outcome = Outcome.exactly(threshold + own.values / tail)
        return own.allowed_for(outcome, 1 / tail, request, by_risk=True)

    lower = np.asarray(risks.lower)
    quantile = lower + np.asarray(risks.excess(np.full(book.size, -np.log1p(-level))))
    mean, shortfall = mean_beyond(lower, 1.0), mean_beyond(quantile, 1 - level)
    by_row = mean.value, quantile, shortfall.value, np.maximum(mean.std_error, shortfall.std_error)
    return StandAlone(*(np.asarray(column)[risks.position] for column in by_row))
