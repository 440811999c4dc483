"""Reinsurance: what is kept of a risk or a portfolio, what is passed on, and its price."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtail.convolution.aggregate import Aggregate
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.counts import Binomial
from jaxtail.marginals.from_scipy import as_marginal, is_law
from jaxtail.numerics.arguments import instance
from jaxtail.numerics.tracing import nan_unless
from jaxtail.portfolio.portfolio import Portfolio, as_portfolio, position_of
from jaxtail.reinsurance.means import expected
from jaxtail.reinsurance.risks import claims_in, reinsured
from jaxtail.reinsurance.treaties import AbstractTreaty, ExcessOfLoss, QuotaShare, as_cover


def net(x: Any, cover: Any) -> Any:
    """What is kept of a risk or a portfolio after a cover.

    A portfolio's copula joins its risks' gross totals, also where a net one is put in by hand.

    Args:
        x: a risk or a portfolio. A per-claim treaty sees each claim of a `Compound`, and any other
            risk as one claim. Where one treaty inures to another, nest the calls.
        cover: a treaty, or a list of them that see the same losses. For a portfolio, a dict of
            those by risk gives a portfolio, and so does a quota share. Any other cover sees its
            sum, and gives one risk.

    >>> fire = jt.Compound(jt.Poisson(10), jt.Lomax(3, 10))
    >>> kept = jt.net(fire, jt.ExcessOfLoss(10, 10, reinstatements=[0]))
    >>> round(float(kept.mean()), 3)
    43.385
    """
    return _covered("x", x, cover, is_net=True)


def ceded(x: Any, cover: Any) -> Any:
    """What is passed on: the recoveries, less any reinstatement premiums. See `net`.

    >>> jt.ceded(jt.Lomax(2.0), jt.ExcessOfLoss(8, 1))
    ceded(Lomax(alpha=2, scale=1), 8 xs 1)
    """
    return _covered("x", x, cover, is_net=False)


def _covered(name: str, x: Any, cover: Any, is_net: bool) -> Any:
    if not (is_law(x) or isinstance(x, Portfolio)):
        as_portfolio(x)
    book = x.portfolio if isinstance(x, Aggregate) and isinstance(cover, Mapping) else x
    if isinstance(cover, Mapping) and not isinstance(book, Portfolio):
        raise TypeError(
            f"cover is a dict, which names the risks of a portfolio, but {name} is one risk. Give "
            "a treaty, or a list of them."
        )
    if isinstance(book, Portfolio) and (by_risk := covers_by_risk(book, cover)) is not None:
        risks = {
            label: _covered(f"marginals[{label!r}]", risk, by_risk.get(k, []), is_net)
            if k in by_risk or not is_net
            else risk
            for k, (label, risk) in enumerate(book._items())
        }
        covered = Portfolio(risks, book.copula, book.survival)
        return covered if book is x else as_marginal(name, covered)
    return reinsured(name, as_marginal(name, x), as_cover("cover", cover), is_net)


def covers_by_risk(book: Portfolio, cover: Any) -> dict[int, Any] | None:
    """By position, or None for a cover that sees the sum."""
    if not isinstance(cover, Mapping):
        is_proportional = all(isinstance(x, QuotaShare) for x in as_cover("cover", cover))
        return dict.fromkeys(range(len(book.marginals)), cover) if is_proportional else None
    by_risk = {}
    for name, own in cover.items():
        is_name = type(name) is int and book._names and name in book._names
        place = book.names.index(name) if is_name else position_of(book, "A key of cover", name)
        if place in by_risk:
            raise ValueError(f"cover names the risk {book.names[place]!r} twice. Give it a list.")
        by_risk[place] = own
    return by_risk


def pure_premium(risk: Any, treaty: AbstractTreaty) -> Array:
    """The initial premium that, with the reinstatement premiums, equals the expected recoveries.

    It is for the placed share, and takes no notice of the treaty's own `premium`.

    >>> claims = jt.Compound(jt.Poisson(0.5), jt.Lomax(1.2, 100))
    >>> treaty = jt.ExcessOfLoss(100, 0, aggregate_deductible=100, reinstatements=[1, 1])
    >>> round(float(jt.pure_premium(claims, treaty)), 3)
    4.319
    """
    instance("treaty", treaty, AbstractTreaty, "jt.ExcessOfLoss(80, 20)")
    recoveries, reinstated = expected_recoveries(as_marginal("risk", risk), treaty)
    return jnp.asarray(recoveries / (1 + reinstated))


def expected_recoveries(risk: AbstractMarginal, treaty: AbstractTreaty) -> tuple[Any, Any]:
    """Those of the placed share, and the expected reinstatement premium for a premium of 1."""
    is_valid = treaty._check_parameters("treaty.")
    if not (isinstance(treaty, ExcessOfLoss) and treaty._has_annual_terms):
        return mean_of(reinsured("risk", risk, (treaty,), is_net=False)), 0.0
    subject = claims_in("risk", risk)
    claims = (subject.gross.frequency, subject.severity) if subject else (Binomial(1, 1.0), risk)
    functions = [treaty._recoveries()._replace(shares=treaty.share), treaty._reinstated()]
    recoveries, reinstated = expected(*claims, treaty.attachment, treaty.limit, functions)
    return nan_unless(is_valid, recoveries), reinstated
