"""Loss against return period."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtail.convolution.compound.largest import LargestClaim
from jaxtail.estimates.estimate import Estimate
from jaxtail.events import largest_claim, why_no_claims
from jaxtail.measures import value_at_risk
from jaxtail.numerics.arguments import Domain, finite_vector, flag
from jaxtail.numerics.figures import Axes, axes, label_line, legend, tick_amounts
from jaxtail.numerics.printing import short_amount
from jaxtail.portfolio.portfolio import Portfolio, as_portfolio

_PERIODS = 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000
_PERIOD = Domain(1, 1e15, hint="A loss that is passed once in 200 years has the period 200.")
_LEVEL = Domain(0, 1, hint="It is that of the confidence interval.")


def return_periods(
    risks: Any,
    periods: Any = None,
    *,
    largest: bool | None = None,
    level: float = 0.95,
    ax: Axes = None,
    **options: Any,
) -> Axes:
    """The loss that is passed once in so many periods. Crosses mark unreliable points.

    A total (AEP) is a solid line, and its largest claim (OEP) a dashed one of the same colour.

    Args:
        risks: a risk or a portfolio, or a list or a dict of them, such as a gross and a net one.
        periods: the return periods, 1/P(loss > x); by default from 2 to 1,000.
        largest: whether to add each risk's `largest_claim`. By default it is added wherever there
            is one, unless `risks` holds one already.
        level: that of the confidence intervals.
        ax: the axes to draw on; new ones by default.
        options: for `value_at_risk`, such as `key` or `rtol`.

    >>> storm = jt.event_table([0.5, 0.02], [20, 300])
    >>> net = jt.net(storm, jt.ExcessOfLoss(200, 50))
    >>> len(jt.plot.return_periods({"gross": storm, "net": net}).lines)
    4
    """
    periods = np.unique(finite_vector("periods", _PERIODS if periods is None else periods))
    _PERIOD.check("periods", periods)
    _LEVEL.checked("level", level)
    books = _labelled(risks)
    if largest is None:
        is_wanted = not any(_is_largest_claim(book) for _, book in books)
        with_largest = [is_wanted and _has_claims(book) for _, book in books]
    else:
        with_largest = [flag("largest", largest)] * len(books)
    claims = [
        largest_claim(book) if is_drawn else None
        for (_, book), is_drawn in zip(books, with_largest, strict=True)
    ]

    def losses(risk: Any) -> Estimate:
        return value_at_risk(risk, 1 - 1 / periods, **options)

    # Everything is computed first, so that an error leaves no half-drawn figure.
    totals = [losses(book) for _, book in books]
    largest_claims = [claim and losses(claim) for claim in claims]
    ax = axes(ax)
    for (name, book), total, claim in zip(books, totals, largest_claims, strict=True):
        is_claim = _is_largest_claim(book)
        kind = "largest claim (OEP)" if is_claim else "total (AEP)"
        label = name if name and not any(with_largest) else _joined(name, kind)
        line = _curve(ax, periods, total, level, label, linestyle="--" if is_claim else "-")
        if claim is not None:
            label = _joined(name, "largest claim (OEP)")
            _curve(ax, periods, claim, level, label, linestyle="--", color=line.get_color())
    estimates = [each for each in totals + largest_claims if each is not None]
    values = np.array([each.value for each in estimates])
    is_unreliable = ~np.array([each.reliable for each in estimates])
    if is_unreliable.any():
        x = np.broadcast_to(periods, values.shape)[is_unreliable]
        ax.plot(x, values[is_unreliable], "x", color="red", label="not reliable")
    ax.set(xscale="log", xlabel="return period", ylabel="loss")
    tick_amounts(ax)
    ax.yaxis.set_major_formatter(lambda y, _: short_amount(y, 8))
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


def _labelled(risks: Any) -> list[tuple[str, Portfolio]]:
    if hasattr(risks, "items"):
        pairs = [(key, str(key), risk) for key, risk in risks.items()]
    elif isinstance(risks, Sequence) and not isinstance(risks, str):
        pairs = [(k, f"risk {k}", risk) for k, risk in enumerate(risks)]
    else:
        return [("", _book("risks", risks))]
    if not pairs:
        raise ValueError("risks is empty; give at least one risk or portfolio.")
    return [(label, _book(f"risks[{key!r}]", risk)) for key, label, risk in pairs]


def _book(name: str, value: Any) -> Portfolio:
    try:
        return as_portfolio(value)
    except TypeError as error:
        raise TypeError(str(error).replace("portfolio", name, 1)) from None


def _is_largest_claim(book: Portfolio) -> bool:
    return len(book.marginals) == 1 and isinstance(book.marginals[0], LargestClaim)


def _has_claims(book: Portfolio) -> bool:
    return len(book.marginals) == 1 and not why_no_claims(book.marginals[0])


def _joined(name: str, kind: str) -> str:
    return f"{name}, {kind}" if name else kind


def _curve(
    ax: Axes, periods: np.ndarray, losses: Estimate, level: float, label: str, **style: Any
) -> Any:
    (line,) = ax.plot(periods, losses.value, marker=".", **style)
    label_line(line, label)
    low, high = losses.interval(level)
    ax.fill_between(periods, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return line
