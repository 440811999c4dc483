"""Matplotlib's figures and axes, sized and ticked for a reader. It is imported on first use."""

import math
from typing import Any

import numpy as np

from jaxtail.numerics.printing import short_amount

Axes = Any

_INCHES_A_BAR = 0.22
# Matplotlib cannot save a much taller figure at a notebook's resolution.
_MOST_INCHES = 200


def axes(ax: Axes) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def axes_for_bars(ax: Axes, names: list[str]) -> Axes:
    """New axes have room for each horizontal bar's name."""
    if ax is not None:
        return ax
    count, longest = len(names), max(map(len, names), default=0)
    height = max(1.0 + 0.45 * min(count, 8), 1.0 + _INCHES_A_BAR * count)
    size = max(6.4, 5.0 + 0.08 * longest), min(height, _MOST_INCHES)
    return _pyplot().subplots(figsize=size, layout="constrained")[1]


def panels(ax: Axes, count: int) -> np.ndarray:
    if ax is None:
        across = min(count, 2 if count == 4 else 3)
        down = -(-count // across)
        size = (4.0 * across, 3.3 * down) if count > 1 else None
        figure = _pyplot().figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(down, across, k + 1) for k in range(count)]
    if np.size(ax) < count:
        raise ValueError(
            f"ax holds {np.size(ax)} axes, but there are {count} panels: one a risk, and one for "
            "the joint tail. Pass more, or leave it out."
        )
    return np.ravel(ax)[:count]


def tick_amounts(ax: Axes) -> None:
    """Label the x axis as 500k, 2M and so on, unless its range is too wide for such words."""
    from matplotlib import ticker

    low, high = ax.get_xlim()
    locator: Any = ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
    formatter: Any = ticker.FuncFormatter(lambda x, _: short_amount(x, 8))
    if ax.get_xscale() == "log":
        decades = abs(math.log10(high / low))
        if decades > 0.7:
            leading = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3.5 else (1,)
            locator = ticker.LogLocator(subs=leading)
        if decades > 12:
            formatter = ticker.LogFormatterSciNotation()
    ax.xaxis.set(
        major_locator=locator, major_formatter=formatter, minor_formatter=ticker.NullFormatter()
    )


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxtail.plot needs Matplotlib, which comes with the extra jaxtail[plot]: run "
            "pip install '.[plot]' in a clone of jaxtail, or pip install matplotlib."
        ) from error
    return pyplot
