"""The law of a portfolio's sum, as a marginal."""

import equinox as eqx

from jaxtail.book.book import local_errors_of
from jaxtail.estimates.progress import Progress
from jaxtail.generators.frailty import TooManyNodes
from jaxtail.lattice.convolution.answers import obstacle
from jaxtail.lattice.convolution.plan import GaveUp
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.numerics.tracing import eagerly, tolerating_nan
from jaxtail.portfolio import Portfolio, PortfolioLike, as_portfolio
from jaxtail.totals.portfolio_source import PortfolioSource
from jaxtail.totals.tables.law import Unsettled, tabulate_sum
from jaxtail.totals.total import SumTable, TabulatedSum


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
    return Aggregate(portfolio, eagerly(_table, portfolio, Progress(progress, "points")))


class Aggregate(TabulatedSum):
    """What `aggregate` gives: a group of risks, which keeps its portfolio and so their names."""

    portfolio: Portfolio
    table: SumTable = eqx.field(static=True)

    def __repr__(self) -> str:
        return self.table.label if self.table.inputs is None else f"aggregate({self.portfolio!r})"

    def _inputs(self) -> Portfolio:
        return self.portfolio

    def _tabulate(self) -> SumTable:
        return _table(as_portfolio(self.portfolio), Progress(False, "points"))


@tolerating_nan()
def _table(portfolio: Portfolio, bar: Progress) -> SumTable:
    if not (reason := obstacle(portfolio, ())):
        try:
            with bar:
                law = tabulate_sum(PortfolioSource(portfolio, bar))
        except (GaveUp, TooManyNodes, Unsettled) as error:
            reason = str(error)
        else:
            law, risks = law.with_local_errors(local_errors_of(portfolio)), portfolio.marginals
            return SumTable(law, risks, (1.0,) * len(risks), f"aggregate({portfolio!r})", portfolio)
    raise ValueError(
        f"aggregate needs the lattice, which does not apply to this portfolio: {reason}. For a "
        "simulated law instead, use jt.Empirical(jt.sample(portfolio, 10**6).sum(1))."
    )
