"""Pictures of a fit beside its data, and of the choice of a threshold."""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxtail.fitting.claims import ClaimsModel
from jaxtail.fitting.data import Column, column_of, distinct_texts, truncated
from jaxtail.fitting.empirical import KaplanMeier, joint_tail, model_joint_tail
from jaxtail.fitting.excesses import mean_excess, tail_index, thresholds_to_try
from jaxtail.fitting.frequency import CountModel
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.result import Fit
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.mixture import ZeroInflated
from jaxtail.marginals.scipy_tables import SciPyContinuous
from jaxtail.marginals.spliced import Spliced
from jaxtail.marginals.truncated import Truncated
from jaxtail.numerics.arguments import Domain, flag, instance
from jaxtail.numerics.figures import (
    Axes,
    legend,
    panels,
    set_title,
    tick_amounts,
)
from jaxtail.portfolio.portfolio import Portfolio, position_of

_MOST_PANELS = 12
_MOST_COUNTS = 100
_MOST_QUANTILES = 2000


def fit(
    fitted: Fit,
    risks: Sequence[Any] | None = None,
    *,
    quantiles: bool | None = None,
    ax: Axes = None,
) -> Axes:
    """A fit against its data, in panels: any counts, each risk's tail, and any joint tail.

    The last shows how often two risks are both among their largest values, over all pairs. Bars
    there reach up to what the censored values might add.

    Args:
        fitted: from `jt.fit`, `jt.fit_marginal`, `jt.fit_frequency` or `jt.fit_claims`.
        risks: the names or positions of those to show; by default the first eleven.
        quantiles: whether each tail has a quantile plot beside it. By default a single risk's has,
            if there is room in `ax`.
        ax: axes for each panel; new ones by default. An array of them is returned if there are
            several, except that a fit from `jt.fit_marginal` by default returns its tail's.

    >>> losses = np.random.default_rng(0).pareto(2.0, 500)
    >>> fitted = jt.fit_marginal(losses, jt.Lomax)
    >>> [panel.get_title() for panel in jt.plot.fit(fitted, quantiles=True)]
    ['Lomax', 'quantiles']
    """
    instance("fitted", fitted, Fit, "jt.fit(data)")
    model = fitted._model
    law = fitted._law
    columns = [margin.column for margin in fitted._margins]
    drawings = []
    if fitted._counts:
        labels = model.periods.labels if isinstance(model, ClaimsModel) else None
        drawings.append(partial(_counts, *fitted._counts, labels))
    if isinstance(model, ClaimsModel):
        law = law.severity.portfolio if len(columns) > 1 else law.severity

    if quantiles is None:
        has_quantiles = len(columns) == 1 and (ax is None or np.size(ax) >= len(drawings) + 2)
    else:
        has_quantiles = flag("quantiles", quantiles)
    for risk, column, prefix in _shown(law, columns, risks):
        drawings.append(partial(_marginal_tail, risk, column, prefix))
        if has_quantiles:
            drawings.append(partial(_quantiles, risk, column, prefix))
    if isinstance(law, Portfolio):
        drawings.append(partial(_joint_tail, law, columns))

    grid = panels(ax, len(drawings))
    for draw, panel in zip(drawings, grid, strict=True):
        draw(panel)
    if len(grid) > 1 and not (isinstance(model, Parametric) and quantiles is None):
        return grid
    if ax is None:
        grid[0].figure.sca(grid[0])
    return grid[0]


def threshold(
    values: Any,
    thresholds: Any = None,
    *,
    censored: Any = None,
    truncated_below: Any = None,
    level: float = 0.95,
    ax: Axes = None,
) -> Axes:
    """The mean excess, and the fitted tail index xi, against the threshold, with their intervals.

    Choose the least threshold from which the first is about a straight line, and the second level.
    A threshold at which the fit does not converge leaves a gap.

    Args:
        values: the losses, as in `jt.fit_marginal`, and likewise `censored` and `truncated_below`.
        thresholds: those to try. By default they go from the median to the tenth largest loss.
        level: that of the intervals.
        ax: two axes; new ones by default. An array of the two is returned.

    >>> losses = np.random.default_rng(0).pareto(2.0, 500)
    >>> [panel.get_title() for panel in jt.plot.threshold(losses, [0.5, 1, 2])]
    ['mean excess', 'tail index']
    """
    column = column_of(values, censored, "marginal")
    if truncated_below is not None:
        column = truncated(column, truncated_below, values)
    points = thresholds_to_try(column, thresholds)
    spread = NormalDist().inv_cdf((1 + float(Domain(0, 1).checked("level", level))) / 2)
    grid = panels(ax, 2)
    curves = [
        ("mean excess", "mean of X - u, given X > u", mean_excess),
        ("tail index", "xi = 1 / alpha", tail_index),
    ]
    for panel, (title, label, estimator) in zip(grid, curves, strict=True):
        value, error = np.transpose([estimator(column, u) for u in points])
        color = panel.plot(points, value, ".-", linewidth=1, label="estimate")[0].get_color()
        band = value - spread * error, value + spread * error
        interval = f"{100 * level:g} % interval"
        panel.fill_between(points, *band, color=color, alpha=0.2, linewidth=0, label=interval)
        set_title(panel, title)
        panel.set(xlabel="threshold u", ylabel=label)
        # A generalized Pareto tail's mean excess is straight only on linear axes.
        if estimator is tail_index and points[-1] > 10 * points[0] > 0:
            panel.set_xscale("log")
        tick_amounts(panel)
    legend(grid[0], loc="upper left")
    return grid


def _shown(
    law: Any, columns: Sequence[Column], risks: Any
) -> list[tuple[AbstractMarginal, Column, str]]:
    """The risks to draw, each with its data and the start of its title."""
    if not isinstance(law, Portfolio):
        return [(law, column, "") for column in columns]
    shown = range(min(len(columns), _MOST_PANELS - 1))
    if risks is not None:
        shown = [position_of(law, "risks", r) for r in ([risks] if np.isscalar(risks) else risks)]
    names = distinct_texts(law.names) if law._names else [f"risk {k}" for k in law.names]
    return [(law.marginals[k], columns[k], f"{names[k]}: ") for k in shown]


def _counts(model: CountModel, values: np.ndarray, labels: list[str] | None, ax: Axes) -> None:
    """Each count beside its mean and two standard deviations, or for many rows their tail."""
    counts, exposure = model.counts
    set_title(ax, model.family.__name__)
    if labels is None and len(counts) > _MOST_COUNTS:
        counts, exposure = model.counts.exposed()
        grid = np.unique(np.quantile(counts, np.linspace(0, 1, 50), method="nearest"))
        grid = np.union1d(grid, np.unique(counts)[-20:])
        observed = [np.mean(counts >= k) for k in grid]
        expected = [model.sf(values, k - 1, exposure).mean() for k in grid]
        ax.semilogy(grid, observed, "o", markersize=4, label="data")
        ax.plot(grid, expected, color="black", linewidth=1, label="fitted")
        ax.set(xlabel="count k", ylabel="P(N ≥ k)")
        ax.xaxis.get_major_locator().set_params(integer=True)
        legend(ax, loc="lower left")
        return
    means, variances = np.repeat(model.moments(values), 2, axis=1)
    deviations = np.sqrt(variances)
    rows = np.arange(len(counts))
    edges = np.add.outer(rows, [-0.5, 0.5]).ravel()
    ax.plot(rows[exposure > 0], counts[exposure > 0], "o", markersize=4, label="data")
    ax.plot(edges, means, color="black", linewidth=1, label="mean")
    band = np.maximum(means - 2 * deviations, 0), means + 2 * deviations
    ax.fill_between(edges, *band, color="gray", alpha=0.2, linewidth=0, label="± 2 std")
    ticks = rows[:: -(-len(rows) // 4)]
    ax.set_xticks(ticks, [str(k) if labels is None else labels[k] for k in ticks])
    ax.set(xlabel="row" if labels is None else "period", ylabel="count")
    ax.margins(y=0.25)
    legend(ax, loc="lower center", ncols=3, columnspacing=1, handlelength=1)


def _observed_tail(risk: AbstractMarginal, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The positive amounts, and at each the data's P(X >= x), and then what is left beyond."""
    tail = KaplanMeier.of(column)
    # The data's tail is given the reporting threshold, and log axes hold positive amounts only.
    threshold = column.least_threshold
    reported = float(risk.sf(threshold - 1e-12 * abs(threshold))) if threshold else 1.0
    first = np.searchsorted(tail.x, 0.0, "right")
    if first == len(tail.x):
        raise ValueError(f"{column.subject} has no positive values, and log axes hold no others.")
    return tail.x[first:], reported * tail.at_least[first:]


def _marginal_tail(risk: AbstractMarginal, column: Column, prefix: str, ax: Axes) -> None:
    x, at_least = _observed_tail(risk, column)
    at_least = at_least[:-1]
    ax.loglog(x, at_least, ".", markersize=4, label="data")
    ax.set_ylim(at_least[at_least > 0].min() / 10, 1.5)
    # Amounts far below the bulk would only squeeze the tail.
    grid = np.geomspace(x[len(x) // 50], 2 * column.values.max(), 200)
    ax.plot(grid, risk.sf(grid), color="black", linewidth=1, label="fitted")
    family = risk.risk if isinstance(risk, ZeroInflated) else risk
    if isinstance(family, Spliced):
        ax.axvline(family.threshold, linestyle=":", color="gray", label="threshold")
    set_title(ax, prefix + _name(family) + " with zeros" * (family is not risk))
    ax.set(xlabel="loss x", ylabel="P(X > x)", xlim=(grid[0], grid[-1]))
    tick_amounts(ax)
    legend(ax, loc="lower left")


def _name(law: AbstractMarginal) -> str:
    if isinstance(law, Spliced):
        return f"{_name(law.body)}, then {_name(law.tail)}"
    if isinstance(law, Truncated):
        return _name(law.risk)
    # The name of a SciPy law is its author's, and may itself hold brackets.
    return repr(law).rsplit("(", 1 if isinstance(law, SciPyContinuous) else -1)[0]


def _quantiles(risk: AbstractMarginal, column: Column, prefix: str, ax: Axes) -> None:
    """Each amount against the law's quantile at the middle of the data's step there."""
    x, at_least = _observed_tail(risk, column)
    tails = (at_least[:-1] + at_least[1:]) / 2
    # All of the largest, and fewer and fewer towards the bulk.
    from_top = np.unique(np.geomspace(1, len(x), _MOST_QUANTILES).astype(int))
    shown = -from_top[tails[-from_top] > 0][::-1]
    fitted = np.asarray(risk.isf(tails[shown]))
    x = x[shown][fitted > 0]
    fitted = fitted[fitted > 0]
    ax.loglog(fitted, x, ".", markersize=4, label="data")
    ends = [min(x[0], fitted[0]), max(x[-1], fitted[-1])]
    ax.plot(ends, ends, color="black", linewidth=1, label="a perfect fit")
    set_title(ax, f"{prefix}quantiles")
    ax.set(xlabel="fitted quantile", ylabel="loss")
    tick_amounts(ax)
    legend(ax, loc="upper left")


def _joint_tail(portfolio: Portfolio, columns: Sequence[Column], ax: Axes) -> None:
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
