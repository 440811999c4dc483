"""`sensitivities`: how much a figure moves with each parameter of a portfolio."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtail.convolution.aggregate import Aggregate
from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.estimates.estimate import figure_of
from jaxtail.marginals.base import Affine
from jaxtail.marginals.counts import Binomial
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.from_scipy import as_risk, is_law
from jaxtail.marginals.scipy_tables import Floored
from jaxtail.numerics.arguments import untraced
from jaxtail.numerics.printing import amount, data_frame, html_table, text_table
from jaxtail.portfolio.portfolio import Portfolio, PortfolioLike, as_portfolio

_DECLARED = (
    "tail_index",
    "index_at_zero",
    "index_at_infinity",
    "_atoms_and_kinks",
    "_isf",
    "_inverse",
)
"""Fields that describe a law, and do not define it."""
_MOST_ROWS = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivities:
    """The table that `sensitivities` gives. It prints, and converts with `to_pandas`."""

    _figure: float
    _rows: tuple[str, ...]
    _columns: dict[str, np.ndarray]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each parameter. It needs pandas."""
        return data_frame(self._columns, {"parameter": np.fromiter(self._rows, object)})

    def __repr__(self) -> str:
        return f"{self._caption()}\n{text_table(*self._table(), _MOST_ROWS)}"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), self._caption(), _MOST_ROWS)

    def _caption(self) -> str:
        return f"Sensitivities of {amount(self._figure, 6)}"

    def _table(self) -> tuple[list[str], list[tuple[str, ...]]]:
        columns = zip(self._columns.values(), (6, 4, 4), strict=True)
        texts = ([amount(x + 0.0, digits) for x in column] for column, digits in columns)
        return ["parameter", *self._columns], list(zip(self._rows, *texts, strict=True))


def sensitivities(function: Callable[[Any], Any], portfolio: PortfolioLike) -> Sensitivities:
    """A table of a figure's derivative in each parameter, from one `jax.grad`.

    A row is named by its path, such as `"fire.severity.alpha"` or `"copula.theta"`. Its columns
    are the parameter's `value`, the `derivative`, and the `elasticity`: the percentage by which the
    figure moves when the parameter rises by 1 %. An `Empirical`'s data, a `Binomial`'s `n` and an
    infinite limit have no row. A correlation matrix has one for each pair, such as
    `"copula.correlation[fire, flood]"`.

    Args:
        function: it takes the portfolio, and gives one number or an `Estimate` of one.
        portfolio: the risks and their dependence, or one risk.

    >>> book = jt.Portfolio({"fire": jt.Lomax(2.5, 10), "flood": jt.Lomax(3, 20)}, jt.Gumbel(1.5))
    >>> table = jt.sensitivities(lambda book: jt.value_at_risk(book, 0.995), book).to_pandas()
    >>> round(float(table.loc[["fire.scale", "flood.scale"], "elasticity"].sum()), 3)
    1.0
    """
    if not callable(function):
        raise TypeError(
            "function must take the portfolio, as in lambda book: jt.value_at_risk(book, 0.995), "
            f"but is {function!r}."
        )
    book = as_risk("portfolio", portfolio) if is_law(portfolio) else as_portfolio(portfolio)
    untraced("sensitivities", book)
    leaves, structure = jax.tree.flatten(book)
    free = {k: name for k, name in enumerate(_names(book, "")) if name}
    if not free:
        raise ValueError(f"{book!r} has no parameters. To scale a risk, write 1 * risk.")

    def figure(values: list[Any]) -> Any:
        given = dict(zip(free, values, strict=True))
        result = figure_of(
            function(structure.unflatten(given.get(k, x) for k, x in enumerate(leaves)))
        )
        if result.size != 1:
            raise ValueError(
                f"function must give one number, but gave the shape {result.shape}. Pick one."
            )
        return result.reshape(())

    parameters = [np.asarray(leaves[k], float) for k in free]
    value, derivatives = jax.value_and_grad(figure)(parameters)
    if not np.isfinite(value):
        raise ValueError(
            f"function gives {value}, which has no derivatives. Use the value at risk if a risk "
            "has no mean."
        )
    by_leaf = map(_rows, free.values(), parameters, map(np.asarray, derivatives))
    rows, values, slopes = zip(*itertools.chain(*by_leaf), strict=True)
    values, slopes = np.array(values), np.array(slopes)
    if not value:
        warnings.warn(
            "function gives 0, so its elasticities are given as NaN.", RuntimeWarning, stacklevel=2
        )
    columns = {
        "value": values,
        "derivative": slopes,
        "elasticity": values * slopes / (float(value) or np.nan),
    }
    return Sensitivities(float(value), rows, columns)


class _Pairs(NamedTuple):
    """The name of a correlation matrix, which has one parameter for each pair of risks."""

    path: str
    risks: Sequence[Hashable]


def _rows(name: str | _Pairs, values: np.ndarray, slopes: np.ndarray) -> Iterator[tuple[Any, ...]]:
    if isinstance(name, _Pairs):
        for i, j in itertools.combinations(range(len(values)), 2):
            label = f"{name.path}[{name.risks[i]}, {name.risks[j]}]"
            yield label, values[i, j], slopes[i, j] + slopes[j, i]
    else:
        for at in np.ndindex(values.shape):
            yield name + str(list(at)) * bool(at), values[at], slopes[at]


def _names(tree: Any, path: str) -> Iterator[str | _Pairs | None]:
    """For each leaf in order, its path; None if it is no parameter."""

    def below(name: Any) -> str:
        return f"{path}.{name}" if path else str(name)

    if isinstance(tree, Portfolio):
        for name, risk in tree._items():
            yield from _names(risk, below(name))
        names = list(_names(tree.copula, below("copula")))
        if isinstance(tree.copula, EllipticalCopula) and np.ndim(tree.copula.correlation):
            names[0] = _Pairs(below("copula.correlation"), tree.names)
        yield from names
    elif jax.tree.structure(tree).num_nodes == 1 and jax.tree.leaves(tree):
        yield path if np.asarray(tree).dtype.kind in "fiu" and np.isfinite(tree).all() else None
    else:
        for (key,), part in jax.tree.flatten_with_path(tree, lambda x: x is not tree)[0]:
            field = getattr(key, "name", None)
            is_fixed = (
                field in _DECLARED
                or isinstance(tree, Empirical)
                or (type(tree), field) in ((Binomial, "n"), (Floored, "weights"))
            )
            if is_fixed or (field and tree.__dataclass_fields__[field].type in (int, "int")):
                yield from [None] * len(jax.tree.leaves(part))
            elif isinstance(tree, Aggregate):
                yield from _names(part, path)
            else:
                field = "risk" if (type(tree), field) == (Affine, "marginal") else field
                yield from _names(part, below(field.lstrip("_")) if field else f"{path}{key}")
