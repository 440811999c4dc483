"""Pictures of estimates, of their derivatives and of tuning."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtail.bounds.result import Bounds
from jaxtail.derivatives import Sensitivities
from jaxtail.estimates.estimate import Estimate
from jaxtail.numerics.arguments import instance, real_array
from jaxtail.numerics.figures import (
    Axes,
    axes,
    axes_for_bars,
    label_line,
    legend,
    named_rows,
    tick_amounts,
)
from jaxtail.numerics.printing import short_amount
from jaxtail.simulation.tuning import Tuning

_MOST_BARS = 25


def tail_curve(
    s: Any,
    estimate: Estimate,
    *,
    bounds: Bounds | None = None,
    asymptote: Any = None,
    level: float = 0.95,
    label: str = "estimate",
    ax: Axes = None,
) -> Axes:
    """P(S > s) on log-log axes, with its confidence interval. Crosses mark unreliable points.

    Args:
        s: the thresholds.
        estimate: `tail_probability` at those thresholds.
        bounds: optionally `tail_bounds` at the same ones.
        asymptote: optionally `tail_asymptote` at the same ones.
        level: that of the interval.
        label: the curve's name in the legend.
        ax: the axes to draw on; new ones by default.

    >>> book, s = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2)), np.geomspace(1, 1e4, 20)
    >>> jt.plot.tail_curve(s, jt.tail_probability(book, s)).get_yscale()
    'log'
    """
    instance("estimate", estimate, Estimate, "jt.tail_probability(portfolio, s)")
    s = real_array("s", s)
    order = np.argsort(s.ravel())

    def along_s(name: str, values: Any) -> np.ndarray:
        if np.shape(values) != s.shape:
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but s has shape {s.shape}. Compute it at "
                "the same thresholds."
            )
        return np.ravel(values)[order]

    x, value = along_s("s", s), along_s("estimate", estimate.value)
    ax = axes(ax)
    (line,) = ax.loglog(x, value, marker=".")
    if label not in (None, "", "_nolegend_"):
        label_line(line, str(label))
    low, high = (along_s("estimate", end) for end in estimate.interval(level))
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    is_unreliable = ~along_s("estimate", estimate.reliable)
    if is_unreliable.any():
        ax.plot(x[is_unreliable], value[is_unreliable], "x", color="red", label="not reliable")
    if bounds is not None:
        instance("bounds", bounds, Bounds, "jt.tail_bounds(portfolio, s)")
        for end, name in (bounds.lower, "bounds" + bounds._grid), (bounds.upper, None):
            ax.plot(x, along_s("bounds", end), ":", color="black", linewidth=1, label=name)
    if asymptote is not None:
        # Far from its limit the asymptote passes 1, which would only squeeze the rest.
        values = along_s("asymptote", asymptote)
        ax.plot(x[values <= 1], values[values <= 1], "--", color="gray", label="asymptote")
    ax.set(xlabel="threshold s", ylabel="P(S > s)")
    tick_amounts(ax)
    legend(ax)
    return ax


def compare_methods(estimates: Mapping[str, Estimate], *, ax: Axes = None) -> Axes:
    """Bars of relative standard error on a log scale; hatched where the estimate is unreliable.

    Args:
        estimates: an estimate at one threshold for each method, by name.
        ax: the axes to draw on; new ones by default.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
    >>> runs = {repr(m): jt.tail_probability(book, 200, method=m) for m in (jt.NR2(), None)}
    >>> len(jt.plot.compare_methods(runs).patches)
    2
    """
    instance("estimates", estimates, Mapping, '{"NR2": jt.tail_probability(...), ...}')
    for name, estimate in estimates.items():
        instance(f"estimates[{name!r}]", estimate, Estimate, "jt.tail_probability(portfolio, s)")
        if np.ndim(estimate.value):
            raise ValueError(f"estimates[{name!r}] holds several values; pick one, as in e[0].")
    errors = np.array([estimate.relative_error for estimate in estimates.values()])
    hit, names = np.isfinite(errors), list(map(str, estimates))
    ax = axes_for_bars(ax, names)
    bars = ax.barh(named_rows(ax, names), np.where(hit, errors, 1.0), log=True)
    for bar, estimate in zip(bars, estimates.values(), strict=True):
        if not estimate.reliable:
            bar.set(hatch="//", facecolor="white", edgecolor="gray")
    labels = [
        (f"{error:.1e}" + "\nnot reliable" * (not estimate.reliable)) if was_hit else "no hit"
        for error, was_hit, estimate in zip(errors, hit, estimates.values(), strict=True)
    ]
    ax.bar_label(bars, labels, padding=3)
    ax.margins(x=0.3)
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("relative standard error")
    return ax


def tuning(result: Tuning, *, ax: Axes = None) -> Axes:
    """The relative variance of one draw, cv², against λ or κ, with the optimiser's path.

    >>> tuned = jt.autotune(jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2)), 200, jt.NR4(0.9))
    >>> jt.plot.tuning(tuned).get_xlabel()
    'κ'
    """
    instance("result", result, Tuning, "jt.autotune(portfolio, s, jt.NR4())")
    ax, (parameter, cv) = axes(ax), result.history
    ax.semilogy(result._scan.parameter, result._scan.cv**2, color="gray", label="scan")
    ax.plot(parameter, cv**2, ".--", linewidth=0.8, label="optimiser's path")
    ax.plot(parameter[0], cv[0] ** 2, "o", label="start")
    ax.plot(result.method._value, result.cv**2, "*", markersize=14, label="tuned")
    symbol = {"lam": "λ", "kappa": "κ"}[result.method._parameter]
    ax.set(xlabel=symbol, ylabel="relative variance of a draw, cv²")
    legend(ax)
    return ax


def allocation(
    estimate: Estimate, names: Sequence[str] | None = None, *, level: float = 0.95, ax: Axes = None
) -> Axes:
    """Each risk's contribution to a risk measure, with its interval, share and amount.

    Args:
        estimate: `allocate` at one level.
        names: one for each risk; by default the portfolio's.
        level: that of the intervals.
        ax: the axes to draw on; new ones by default.

    >>> book = jt.Portfolio([jt.Lomax(2.5, scale) for scale in (1, 2, 4)], jt.Clayton(0.4), True)
    >>> len(jt.plot.allocation(jt.allocate(book, 0.995), ["motor", "fire", "flood"]).patches)
    3
    """
    instance("estimate", estimate, Estimate, "jt.allocate(portfolio, 0.995)")
    value = np.asarray(estimate.value)
    if value.ndim != 1 or not np.isfinite(value).all():
        raise ValueError(
            "estimate must hold one finite contribution for each risk, as jt.allocate gives at "
            f"one level when every risk has a mean, but its value is {value}."
        )
    names = _risk_names(estimate) if names is None else list(map(str, names))
    if len(names) != len(value):
        raise ValueError(f"names must have one entry a risk, {len(value)}, but has {len(names)}.")
    ax, half = axes_for_bars(ax, names), estimate.interval(level)[1] - value
    rows = named_rows(ax, names)
    bars = ax.barh(rows, value, xerr=half)
    ax.bar_label(bars, [f"{100 * share:.1f} %" for share in value / value.sum()], padding=4)
    amounts = ax.secondary_yaxis("right")
    amounts.set_ticks(rows, [short_amount(part, 3) for part in value])
    amounts.tick_params(length=0)
    ax.margins(x=0.2)
    ax.set_ylim(len(ax.get_yticks()) - 0.4, -0.6)
    total = estimate._labels.total if estimate._labels.columns else "the total"
    ax.set_xlabel(f"contribution to {total}, {short_amount(value.sum(), 3)} in all")
    tick_amounts(ax)
    return ax


def sensitivities(table: Sensitivities, *, ax: Axes = None) -> Axes:
    """A tornado chart of the elasticities, with the largest on top. It shows at most 25.

    >>> book = jt.Portfolio({"fire": jt.Lomax(2.5, 10), "flood": jt.Lomax(3, 20)}, jt.Gumbel(1.5))
    >>> table = jt.sensitivities(lambda book: jt.value_at_risk(book, 0.995), book)
    >>> len(jt.plot.sensitivities(table).patches)
    5
    """
    instance("table", table, Sensitivities, "jt.sensitivities(function, portfolio)")
    elasticities = table._columns["elasticity"]
    if not np.isfinite(elasticities).all():
        raise ValueError("table has no elasticities to draw, since its figure is 0.")
    order = np.argsort(-np.abs(elasticities), kind="stable")[:_MOST_BARS]
    names, shown = [table._rows[k] for k in order], elasticities[order]
    ax = axes_for_bars(ax, names)
    bars = ax.barh(named_rows(ax, names), shown, color=np.where(shown < 0, "C0", "C1"))
    ax.bar_label(bars, [f"{x:+.3g}" for x in shown], padding=3)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.set_ylim(len(ax.get_yticks()) - 0.4, -0.6)
    ax.set_xlabel("% change in the figure when a parameter rises by 1 %")
    if len(order) < len(elasticities):
        ax.set_title(f"the largest {len(order)} of {len(elasticities)}")
    return ax


def _risk_names(estimate: Estimate) -> list[str]:
    labels = estimate._labels
    risks = labels.columns.get("risk", range(len(estimate)))
    is_named = labels.named and "risk" in labels.columns
    return [str(risk) if is_named else f"risk {risk}" for risk in risks]
