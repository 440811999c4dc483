"""`aggregate`: the law of a portfolio's sum, as a risk of its own."""

import contextlib

from jaxtail.convolution.aggregate import Aggregate, lattice_table
from jaxtail.convolution.method import with_one_correlation
from jaxtail.convolution.plan import GaveUp
from jaxtail.convolution.tables.marginal import with_known_sums
from jaxtail.estimates.request import Progress
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.from_scipy import as_one_risk
from jaxtail.numerics.tracing import eagerly, is_concrete, stop_gradient
from jaxtail.portfolio.portfolio import Portfolio, PortfolioLike, as_portfolio, naming_risks
from jaxtail.simulation.groups.marginal import SimulatedAggregate, simulated_table


@naming_risks
def aggregate(portfolio: PortfolioLike, *, progress: bool | None = None) -> AbstractMarginal:
    """The law of the sum S, as a marginal: the whole curve at once, or a risk of another portfolio.

    It is tabulated by `Convolution` where that applies. Under any other copula it is tabulated from
    simulation, to about 0.05 % and down to 1e-10, and that error goes into every result that rests
    on it. A `Portfolio` that is given where a risk is wanted becomes this.

    A bounded sum with no atom at its end stops 1e-9 of its range short of there. A simulated table
    is the same each time, and has these limits:

    - Its standard error is at most about 0.04 % of the tail, or 0.07 % below 1e-6, and adds up over
      several such groups.
    - Its mean is exact, its variance is refused if it may be off by 1 %, and its density is good to
      a few percent. `.cdf`, `.pdf` and `.ppf` warn below a probability of 0.001.
    - Atoms that hold over 1e-4 of the tail are listed, and the rest are smoothed.
    - A derivative is simulated afresh, and is good to about 1 %. It is refused under a plan, or if
      the sum has an atom above its least value.
    - If its risks are reinsured, it has no `nested` allocation.

    >>> lines = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> round(float(jt.aggregate(lines).ppf(0.999)), 2)
    84.52
    """
    portfolio = as_portfolio(portfolio)
    if len(portfolio.marginals) == 1:
        return portfolio.marginals[0]
    portfolio = with_one_correlation(portfolio)
    if not is_concrete(known := stop_gradient(with_known_sums(portfolio))):
        return Aggregate(portfolio=portfolio, table=None)
    with contextlib.suppress(GaveUp):
        table = eagerly(lattice_table, known, Progress(progress, "points"))
        return Aggregate(portfolio=portfolio, table=table)
    table = eagerly(simulated_table, known, Progress(progress, "draws"))
    return SimulatedAggregate(portfolio=portfolio, table=table)


as_one_risk.register(Portfolio, aggregate)
