"""A portfolio's capital, by risk and in total."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxtail.convolution.splits import parts_of
from jaxtail.copulas.independence import Independence
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.estimates.request import Request, checked_levels
from jaxtail.estimates.warning import callers_stacklevel
from jaxtail.measures import Method, allocate, expected_shortfall, value_at_risk
from jaxtail.numerics.arguments import untraced
from jaxtail.numerics.printing import amount, data_frame, html_table, text_table
from jaxtail.numerics.sealing import sealed
from jaxtail.portfolio.portfolio import Portfolio, PortfolioLike, as_portfolio, naming_risks
from jaxtail.portfolio.stand_alone import StandAlone, stand_alone


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The table that `summary` gives. It prints, and converts with `to_pandas`."""

    _level: float | np.ndarray
    _rows: tuple[Hashable, ...]
    _columns: dict[str, np.ndarray]
    """By level, if there are several, and then by row."""
    _note: str = ""

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each risk and a last one for the total. It needs pandas.

        With several levels it is indexed by level and risk.
        """
        return data_frame(self._columns, self._labels())

    def __repr__(self) -> str:
        return f"{self._caption()}\n{text_table(*self._table())}"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), self._caption())

    def _caption(self) -> str:
        return f"Summary{'' if np.ndim(self._level) else f' at level {self._level}'}{self._note}"

    def _labels(self) -> dict[str, np.ndarray]:
        risks = np.fromiter(self._rows, object)
        if not np.ndim(self._level):
            return {"risk": risks}
        return {
            "level": np.repeat(self._level, len(risks)),
            "risk": np.tile(risks, np.size(self._level)),
        }

    def _table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        columns = {name: column.ravel() for name, column in self._columns.items()}
        reliable, errors = columns.pop("reliable"), columns["std_error"]
        # What is within rounding of the other amounts, or a tiny difference within its error, is 0.
        sizes = np.nan_to_num(np.abs(list(columns.values())), posinf=0.0).max(0)
        rounding = np.maximum(RESOLUTION / 2 * sizes, RESOLUTION / 100 * sizes.max())
        small_errors, texts = np.minimum(errors, 1e-4 * sizes), []
        for name, column in columns.items():
            noise = np.maximum(rounding, small_errors) if name == "diversification" else rounding
            digits = 2 if name == "std_error" else 6
            texts.append(
                [amount(x, digits) for x in np.where(np.abs(column) <= noise, 0.0, column)]
            )
        labels = self._labels()
        return [*labels, *self._columns], list(zip(*labels.values(), *texts, reliable, strict=True))


@naming_risks
@sealed
def summary(
    portfolio: PortfolioLike,
    level: Any,
    *,
    measure: str = "expected_shortfall",
    over_mean: bool = False,
    nested: bool = False,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Summary:
    """A table of each risk, and of their total, at one level or a list of them.

    Its columns are the `mean`, the `value_at_risk` and `expected_shortfall` standing alone, the
    `allocation` of the `measure`, and the `diversification`, which is that measure standing alone
    less the allocation. `over_mean` takes the mean off the middle three. `std_error` is the largest
    in its row. The other arguments are those of `allocate`.

    >>> book = jt.Portfolio({"fire": jt.Lomax(2), "flood": jt.Lomax(2, 3)}, jt.Gumbel(2))
    >>> jt.summary(book, 0.99).to_pandas()["expected_shortfall"].round().to_dict()
    {'fire': 19.0, 'flood': 57.0, 'total': 74.0}
    """
    portfolio = as_portfolio(portfolio)
    untraced("summary", portfolio, level, key)
    given = checked_levels(level)
    if given.ndim > 1:
        raise ValueError(f"level must be one number or a list, but has the shape {given.shape}.")
    levels, options = (
        np.ravel(given),
        {"num_samples": num_samples, "rtol": rtol, "key": key, "progress": progress},
    )
    shares = allocate(
        portfolio,
        levels,
        measure=measure,
        over_mean=over_mean,
        nested=nested,
        method=method,
        **options,
    )
    verbs = {"value_at_risk": value_at_risk, "expected_shortfall": expected_shortfall}
    (other,) = set(verbs) - {measure}
    whole = verbs[other](portfolio, levels, method=method, **options)

    names, risks = portfolio.names, portfolio
    if nested:
        names = tuple(part.label for part in parts_of(portfolio))
        risks = Portfolio([part.marginal() for part in parts_of(portfolio)], Independence())
    alone = StandAlone(
        *map(
            np.array,
            zip(*(stand_alone(risks, x, Request.of(**options)) for x in levels), strict=True),
        )
    )
    means = alone.mean if over_mean else np.zeros_like(alone.mean)
    own = {
        "value_at_risk": alone.value_at_risk - means,
        "expected_shortfall": alone.shortfall - means,
    }
    _warn_of_infinite_means(names, own[measure][0])

    allocation = np.asarray(shares.value)
    saved = own[measure] - np.where(np.isinf(own[measure]), np.nan, allocation)
    totals = {measure: allocation.sum(1), other: whole.value - means.sum(1)}
    # The shares' errors are dependent, and no dependence gives their total more than their sum.
    errors, reliable = np.asarray(shares.std_error) + alone.error, shares.reliable & alone.reliable
    pairs = {
        "mean": (alone.mean, alone.mean.sum(1)),
        **{name: (own[name], totals[name]) for name in verbs},
        "allocation": (allocation, totals[measure]),
        "diversification": (saved, saved.sum(1)),
        "std_error": (errors, np.maximum(errors.sum(1), whole.std_error)),
        "reliable": (reliable, np.all(reliable, 1) & whole.reliable),
    }
    columns = {
        name: np.column_stack(pair).reshape(*given.shape, -1) for name, pair in pairs.items()
    }
    note = ", allocating the value at risk" * (
        measure == "value_at_risk"
    ) + ", over the mean" * bool(over_mean)
    rows = *names, label_of_total(names)
    return Summary(levels.copy() if given.ndim else float(given), rows, columns, note)


def label_of_total(names: Sequence[Hashable]) -> str:
    total = "total"
    while total in names:
        total = f"({total})"
    return total


def _warn_of_infinite_means(names: Sequence[Hashable], shortfalls: np.ndarray) -> None:
    if np.isinf(shortfalls).any():
        name = names[int(np.argmax(shortfalls))]
        warnings.warn(
            f"marginals[{name!r}] has no mean, so its diversification and the total's are "
            "infinity less infinity, given as NaN. Compare the values at risk instead.",
            RuntimeWarning,
            stacklevel=callers_stacklevel(),
        )
