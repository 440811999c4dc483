"""A portfolio's capital at one level, by risk and in total."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxtail.convolution.method import Convolution
from jaxtail.estimates.request import Request, checked_levels
from jaxtail.estimates.warning import callers_stacklevel
from jaxtail.measures import allocate, value_at_risk
from jaxtail.numerics.arguments import untraced
from jaxtail.numerics.printing import amount, data_frame, html_table, text_table
from jaxtail.numerics.sealing import sealed
from jaxtail.portfolio.portfolio import Portfolio, PortfolioLike, as_portfolio, naming_risks
from jaxtail.portfolio.stand_alone import stand_alone
from jaxtail.simulation.methods.tilted_radial import TiltedRadial


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The table that `summary` gives. It prints, and converts with `to_pandas`."""

    _level: float
    _rows: tuple[Hashable, ...]
    _columns: dict[str, np.ndarray]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each risk and a last one for the total. It needs pandas."""
        return data_frame(self._columns, {"risk": np.fromiter(self._rows, object)})

    def __repr__(self) -> str:
        return f"{self._caption()}\n{text_table(*self._table())}"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), self._caption())

    def _caption(self) -> str:
        return f"Summary at level {self._level}"

    def _table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        texts = ([_text(name, entry) for entry in column] for name, column in self._columns.items())
        return ["risk", *self._columns], list(zip(self._rows, *texts, strict=True))


@naming_risks
@sealed
def summary(
    portfolio: PortfolioLike,
    level: float,
    *,
    method: Convolution | TiltedRadial | None = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Summary:
    """A table of each risk, and of their total, at one level.

    Its columns are the `mean`, the `value_at_risk` and `expected_shortfall` standing alone, the
    `allocation`, and the `diversification`, which is the stand-alone shortfall less the
    allocation. `std_error` is the largest in its row. The other arguments are those of `allocate`.

    >>> book = jt.Portfolio({"fire": jt.Lomax(2), "flood": jt.Lomax(2, 3)}, jt.Gumbel(2))
    >>> jt.summary(book, 0.99).to_pandas()["expected_shortfall"].round().to_dict()
    {'fire': 19.0, 'flood': 57.0, 'total': 74.0}
    """
    portfolio = as_portfolio(portfolio)
    untraced("summary", portfolio, level, key)
    levels = checked_levels(level)
    if levels.ndim:
        raise ValueError(
            f"level must be one number, but has the shape {levels.shape}. Call summary once for "
            "each level, or pass the array to allocate."
        )
    options = {"num_samples": num_samples, "rtol": rtol, "key": key, "progress": progress}
    shares = allocate(portfolio, level, method=method, **options)
    quantile = value_at_risk(portfolio, level, method=method, **options)
    alone = stand_alone(portfolio, float(levels), Request.of(**options))

    _warn_of_infinite_means(portfolio, alone.shortfall)
    allocation = np.asarray(shares.value)
    saved = alone.shortfall - np.where(np.isinf(alone.shortfall), np.nan, allocation)
    # The shares' errors are dependent, and no dependence gives their total more than their sum.
    errors = np.asarray(shares.std_error) + alone.error
    reliable = shares.reliable & alone.reliable
    columns = {
        "mean": np.append(alone.mean, alone.mean.sum()),
        "value_at_risk": np.append(alone.value_at_risk, quantile.value),
        "expected_shortfall": np.append(alone.shortfall, allocation.sum()),
        "allocation": np.append(allocation, allocation.sum()),
        "diversification": np.append(saved, saved.sum()),
        "std_error": np.append(errors, max(errors.sum(), float(quantile.std_error))),
        "reliable": np.append(reliable, np.all(reliable) and quantile.reliable),
    }
    total = "total"
    while total in portfolio.names:
        total = f"({total})"
    return Summary(float(levels), (*portfolio.names, total), columns)


def _warn_of_infinite_means(portfolio: Portfolio, shortfalls: np.ndarray) -> None:
    if np.isinf(shortfalls).any():
        name = portfolio.names[np.argmax(shortfalls)]
        warnings.warn(
            f"marginals[{name!r}] has no mean, so its diversification and the total's are "
            "infinity less infinity, given as NaN. Compare the values at risk instead.",
            RuntimeWarning,
            stacklevel=callers_stacklevel(),
        )


def _text(column: str, entry: Any) -> str:
    return str(entry) if column == "reliable" else amount(entry, 2 if column == "std_error" else 6)
