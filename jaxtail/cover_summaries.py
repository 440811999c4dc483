"""What a cover does to a portfolio's mean and capital, and what each treaty pays."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np

from jaxtail.covers import ceded, covers_by_risk, expected_recoveries, net
from jaxtail.estimates.estimate import Estimate
from jaxtail.estimates.request import checked_levels
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.measures import Method, allocate
from jaxtail.numerics.arguments import untraced
from jaxtail.numerics.printing import amount, data_frame, html_table, text_table
from jaxtail.numerics.sealing import sealed
from jaxtail.portfolio.portfolio import PortfolioLike, as_portfolio, naming_risks
from jaxtail.reinsurance.risks import claims_in
from jaxtail.reinsurance.treaties import AbstractTreaty, ExcessOfLoss, as_cover
from jaxtail.summaries import label_of_total

_OF_TREATIES = (
    "expected_recoveries",
    "pure_premium",
    "attachment_probability",
    "exhaustion_probability",
)
_MOST_ROWS = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ReinsuranceSummary:
    """The two tables that `reinsurance_summary` gives. They print, and convert with `to_pandas`."""

    _caption: str
    _rows: tuple[Hashable, ...]
    _columns: dict[str, np.ndarray]
    _treaties: tuple[str, ...]
    _of_treaties: dict[str, np.ndarray]

    def to_pandas(self) -> Any:
        """One DataFrame, with the rows of the risks, the total and the treaties. It needs pandas.

        A figure that does not apply to a row is NaN.
        """
        risks, treaties = np.full(len(self._rows), np.nan), np.full(len(self._treaties), np.nan)
        columns = {name: np.append(own, treaties) for name, own in self._columns.items()}
        columns["reliable"] = columns["reliable"] != 0
        columns |= {name: np.append(risks, own) for name, own in self._of_treaties.items()}
        return data_frame(columns, {"risk": np.fromiter(self._rows + self._treaties, object)})

    def __repr__(self) -> str:
        tables = (text_table(*table, _MOST_ROWS) for table in self._tables())
        return f"{self._caption}\n" + "\n\n".join(tables)

    def _repr_html_(self) -> str:
        by_caption = zip(self._tables(), (self._caption, "Treaties"), strict=False)
        return "".join(html_table(*table, caption, _MOST_ROWS) for table, caption in by_caption)

    def _tables(self) -> list[tuple[list[str], list[tuple[Any, ...]]]]:
        def text(name: str, x: Any) -> str:
            if name == "reliable" or np.isnan(x):
                return "" if np.isnan(x) else str(bool(x))
            return amount(x, 2 if name == "std_error" else 4 if "probability" in name else 6)

        tables = ("risk", self._rows, self._columns), ("treaty", self._treaties, self._of_treaties)
        return [
            (
                [heading, *own],
                list(zip(rows, *([text(k, x) for x in own[k]] for k in own), strict=True)),
            )
            for heading, rows, own in tables
            if rows
        ]


@naming_risks
@sealed
def reinsurance_summary(
    portfolio: PortfolioLike,
    cover: Any,
    level: float,
    *,
    measure: str = "expected_shortfall",
    over_mean: bool = False,
    method: Method = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> ReinsuranceSummary:
    """The mean and capital of a portfolio, gross, ceded and net; and each treaty's figures.

    The total's capital is the `measure` at the `level`, and a risk's is its allocation of that. A
    cover on the sum of several risks is not divided among them. `std_error` is the largest in its
    row. `cover` is as for `net`, and the other arguments are those of `allocate`.

    A treaty's `expected_recoveries` and `pure_premium` are for its placed share. It attaches if it
    pays anything, and is exhausted if it pays the most that it can in a period.

    >>> lines = {"fire": jt.Lomax(2), "flood": jt.Lomax(2, 3)}
    >>> book, cover = jt.Portfolio(lines, jt.Gumbel(2)), {"fire": jt.ExcessOfLoss(8, 1)}
    >>> table = jt.reinsurance_summary(book, cover, 0.99)
    >>> table.to_pandas().loc["fire: 8 xs 1"].dropna().astype(float).round(3).tolist()
    [1.0, 0.4, 0.4, 0.25, 0.01]
    """
    book = as_portfolio(portfolio)
    untraced("reinsurance_summary", book, cover, level, key)
    if (levels := checked_levels(level)).ndim:
        raise ValueError(
            f"level must be one number, but has the shape {levels.shape}. Loop over them."
        )
    options = {
        "method": method,
        "num_samples": num_samples,
        "rtol": rtol,
        "key": key,
        "progress": progress,
    }
    total = label_of_total(book.names)
    if (by_risk := covers_by_risk(book, cover)) is None:
        subject = as_marginal("portfolio", book)
        first, *others = book.names
        covered = [(total if others else first, subject, cover)]
    else:
        subject = book
        covered = [(book.names[k], book.marginals[k], by_risk[k]) for k in sorted(by_risk)]

    sides = {"gross": book, "ceded": ceded(subject, cover), "net": net(subject, cover)}
    capitals = {
        name: allocate(side, levels, measure=measure, over_mean=over_mean, **options)
        for name, side in sides.items()
    }
    treaties = [(name, risk, x) for name, risk, own in covered for x in as_cover("cover", own)]
    figures = np.array([_figures(risk, treaty) for _, risk, treaty in treaties])
    caption = f"Capital is the {measure.replace('_', ' ')} at level {float(levels)}"
    return ReinsuranceSummary(
        caption + ", over the mean" * bool(over_mean),
        (*book.names, total),
        _columns(sides, capitals, len(book.names)),
        tuple(f"{name}: {treaty!r}" for name, _, treaty in treaties),
        dict(zip(_OF_TREATIES, figures.reshape(-1, len(_OF_TREATIES)).T, strict=True)),
    )


def _columns(sides: dict[str, Any], capitals: dict[str, Estimate], count: int) -> dict[str, Any]:
    """For so many risks and their total. A side that is one risk has only the total."""

    def with_total(values: Any) -> np.ndarray:
        return np.append(values if len(values) == count else np.full(count, np.nan), np.sum(values))

    columns = {
        f"{name}_mean": with_total([float(mean_of(x)) for x in as_portfolio(side).marginals])
        for name, side in sides.items()
    }
    columns |= {f"{name}_capital": with_total(found.value) for name, found in capitals.items()}
    columns["std_error"] = np.fmax.reduce([with_total(x.std_error) for x in capitals.values()])
    columns["reliable"] = np.full(count + 1, all(np.all(x.reliable) for x in capitals.values()))
    return columns


def _figures(risk: AbstractMarginal, treaty: AbstractTreaty) -> list[float]:
    """Those that `_OF_TREATIES` names."""
    recoveries, reinstated = map(float, expected_recoveries(risk, treaty))
    most = treaty._on_one_loss().limits
    if isinstance(treaty, ExcessOfLoss):
        most = treaty._most if claims_in("risk", risk) else most
        treaty = eqx.tree_at(lambda x: x.premium, treaty, 0.0)
    law = ceded(risk, eqx.tree_at(lambda x: x.share, treaty, 1.0))._law()
    points = np.array([law.above_ties(0.0), np.min(np.append(most, np.inf)) * (1 - 1e-12)])
    attaches, is_exhausted = np.exp(-law.cum_hazard(points))
    return [
        recoveries,
        recoveries / (1 + reinstated),
        attaches,
        is_exhausted * (0 < points[1] < np.inf),
    ]
