"""Pictures of a fit beside its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtail.fitting.data import Column, distinct_texts
from jaxtail.fitting.empirical import KaplanMeier, joint_tail, model_joint_tail
from jaxtail.fitting.result import Fit
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.mixture import ZeroInflated
from jaxtail.marginals.scipy_tables import SciPyContinuous
from jaxtail.numerics.arguments import instance
from jaxtail.numerics.figures import (
    Axes,
    legend,
    panels,
    set_title,
    tick_amounts,
)
from jaxtail.portfolio.portfolio import Portfolio, position_of

_MOST_PANELS = 12


def fit(fitted: Fit, risks: Sequence[Any] | None = None, *, ax: Axes = None) -> Axes:
    """Each marginal's tail against the data, and then the joint tail, all on log-log axes.

    The last panel shows how often two risks are both among their largest values, over all pairs.
    Bars there reach up to what the censored values might add.

    Args:
        fitted: from `jt.fit`, or from `jt.fit_marginal`, which gives one panel.
        risks: the names or positions of those to show; by default the first eleven.
        ax: axes for each panel; new ones by default. An array of them is returned if there are
            several.

    >>> losses = np.random.default_rng(0).pareto(2.0, 500)
    >>> jt.plot.fit(jt.fit_marginal(losses, jt.Lomax)).get_title()
    'Lomax'
    """
    instance("fitted", fitted, Fit, "jt.fit(data)")
    law, columns = fitted._law, [margin.column for margin in fitted._margins]
    if not isinstance(law, Portfolio):
        return _marginal_tail(panels(ax, 1)[0], law, columns[0], "")
    shown = range(min(len(columns), _MOST_PANELS - 1))
    if risks is not None:
        shown = [position_of(law, "risks", r) for r in ([risks] if np.isscalar(risks) else risks)]
    grid = panels(ax, len(shown) + 1)
    for panel, k in zip(grid[:-1], shown, strict=True):
        name = distinct_texts(law.names)[k] if law._names else f"risk {k}"
        _marginal_tail(panel, law.marginals[k], columns[k], f"{name}: ")
    _joint_tail(grid[-1], law, columns)
    return grid


def _marginal_tail(ax: Axes, risk: AbstractMarginal, column: Column, prefix: str) -> Axes:
    tail = KaplanMeier.of(column)
    # The data's tail is given the reporting threshold, and log axes hold positive amounts only.
    reported = float(risk.sf(column.least_threshold)) if column.least_threshold else 1.0
    x, at_least = tail.x[tail.x > 0], reported * tail.at_least[:-1][tail.x > 0]
    if not len(x):
        raise ValueError(f"{column.subject} has no positive values, and log axes hold no others.")
    ax.loglog(x, at_least, ".", markersize=4, label="data")
    ax.set_ylim(at_least[at_least > 0].min() / 10, 1.5)
    # Amounts far below the bulk would only squeeze the tail.
    grid = np.geomspace(x[len(x) // 50], 2 * column.values.max(), 200)
    ax.plot(grid, risk.sf(grid), color="black", linewidth=1, label="fitted")
    family = risk.risk if isinstance(risk, ZeroInflated) else risk
    # The name of a SciPy law is its author's, and may itself hold brackets.
    name = repr(family).rsplit("(", 1 if isinstance(family, SciPyContinuous) else -1)[0]
    set_title(ax, prefix + name + " with zeros" * (family is not risk))
    ax.set(xlabel="loss x", ylabel="P(X > x)", xlim=(grid[0], grid[-1]))
    tick_amounts(ax)
    legend(ax, loc="lower left")
    return ax


def _joint_tail(ax: Axes, portfolio: Portfolio, columns: Sequence[Column]) -> None:
    grid = np.geomspace(1 / len(columns[0].values), 0.5, 50)
    model = model_joint_tail(portfolio, grid)
    shares, least, most = joint_tail(columns)
    color = ax.loglog(shares, least, "o", markersize=4, label="data")[0].get_color()
    if any(column.is_censored.any() for column in columns):
        ax.vlines(shares, least, np.maximum(least, most), color, alpha=0.4, label="censoring")
    ax.plot(grid[model > 1e-14], model[model > 1e-14], color="black", linewidth=1, label="fitted")
    ax.plot(grid, grid**2, "--", color="gray", linewidth=1, label="independent")
    title = f"joint tail: {'survival ' * portfolio.survival}{type(portfolio.copula).__name__}"
    set_title(ax, title)
    ax.set(xlabel="share q", ylabel="P(two risks both in their top q)")
    ax.xaxis.set_inverted(True)
    legend(ax, loc="lower left")
