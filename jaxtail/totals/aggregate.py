"""The law of a portfolio's sum, as a marginal."""

import numpy as np

from jaxtail.book.host import host_book_of
from jaxtail.book.precision import Precision, local_errors_of
from jaxtail.estimates.progress import Progress
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.generators.frailty import TooManyNodes
from jaxtail.lattice.convolution.effort import GaveUp
from jaxtail.lattice.convolution.method import obstacle
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.local_errors import LocalErrors
from jaxtail.numerics.tracing import eagerly, tolerating_nan
from jaxtail.portfolio import Portfolio, PortfolioLike, as_portfolio
from jaxtail.totals.portfolio_source import PortfolioSource
from jaxtail.totals.tables.law import Inherited, Unsettled, law_of
from jaxtail.totals.total import Table, Total


def aggregate(portfolio: PortfolioLike, *, progress: bool | None = None) -> AbstractMarginal:
    """The law of the sum S, as a marginal: the whole curve at once, or a risk of another portfolio.

    It is tabulated by `Convolution`, so it takes the same copulas, and has no gradient.

    >>> lines = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> round(float(jt.aggregate(lines).ppf(0.999)), 2)
    84.52
    """
    portfolio = as_portfolio(portfolio)
    if len(portfolio.marginals) == 1:
        return portfolio.marginals[0]
    if not (reason := obstacle(portfolio, ())):
        try:
            return Total(eagerly(_table, portfolio, Progress(progress, "points")))
        except (GaveUp, TooManyNodes, Unsettled) as error:
            reason = str(error)
    raise ValueError(
        f"aggregate needs the lattice, which does not apply to this portfolio: {reason}. For a "
        "simulated law instead, use jt.Empirical(jt.sample(portfolio, 10**6).sum(1))."
    )


@tolerating_nan()
def _table(portfolio: Portfolio, bar: Progress) -> Table:
    book = host_book_of(portfolio)
    precision = Precision.at_worst(book)._replace(lost=np.zeros(()))
    errors = np.array([precision.error(tail) / tail for tail in np.exp(-DEPTHS)])
    trust = book.whole.risks.trust
    lost = float(np.where(trust.sliver < np.inf, 0.0, np.exp(-trust.depth)).sum())
    slack, risks = float(book.past(np.zeros(()))), portfolio.marginals
    inherited = Inherited(errors, lost, slack, book.risks.has_gaps)
    with bar:
        law, own = law_of(PortfolioSource(portfolio, bar), inherited)
    local_errors = LocalErrors.joined(own, local_errors_of(portfolio))
    return Table(law, local_errors, risks, (1.0,) * len(risks), f"aggregate({portfolio!r})")
