"""Matplotlib's figures and axes, sized and ticked for a reader. It is imported on first use.

Users' text goes through `named_rows`, `set_title` or `label_line`, which draw it as typed.
"""

import collections
import functools
import math
import textwrap
from typing import Any

import numpy as np

from jaxtail.numerics.printing import short_amount

Axes = Any

_INCHES_A_BAR = 0.22
# Matplotlib cannot save a much taller figure at a notebook's resolution.
_MOST_INCHES = 200
_LETTERS_A_TITLE = 36
# Matplotlib gives equal strings one row, so a repeated name is padded. The padding is not drawn.
_PADDING = "\0"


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
            f"ax holds {np.size(ax)} axes, but there are {count} panels. Pass more, or leave "
            "it out."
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


def named_rows(ax: Axes, names: list[str]) -> np.ndarray:
    """A position on the y axis for each name, which is drawn there as typed.

    Names that are already on this axis, or on one that it shares, keep their rows.
    """
    from matplotlib import category

    seen: collections.Counter[str] = collections.Counter()
    keys = np.empty(len(names), object)
    for k, name in enumerate(names):
        keys[k] = name + _PADDING * seen[name]
        seen[name] += 1
    converter = category.StrCategoryConverter
    units = converter.default_units(keys, ax.yaxis)
    ax.yaxis.update_units(keys)
    ticks = converter.axisinfo(units, ax.yaxis)
    ax.yaxis.set_major_locator(ticks.majloc)
    ax.yaxis.set_major_formatter(functools.partial(_row_name, ax, ticks.majfmt))
    return converter.convert(keys, units, ax.yaxis)


def set_title(ax: Axes, title: str) -> None:
    """As typed, but for breaks in long lines."""
    lines = (textwrap.fill(line, _LETTERS_A_TITLE) for line in title.split("\n"))
    _make_literal(ax.set_title("\n".join(lines)))


def label_line(line: Any, label: str) -> None:
    """Give a line a label that `legend` draws as typed."""
    # Its own label is escaped, for any legend that the user makes later.
    line.set_label(_escaped(label))
    line.jaxtail_label = label


def legend(ax: Axes, **options: Any) -> None:
    """Matplotlib's legend, with the labels from `label_line` as typed. Others may hold math."""
    typed = {
        id(line): line.jaxtail_label
        for line in ax.lines
        if hasattr(line, "jaxtail_label") and line.get_label() == _escaped(line.jaxtail_label)
    }
    # Matplotlib leaves out any label that starts with an underscore.
    handles = ax.get_legend_handles_labels()[0]
    handles += [line for line in ax.lines if typed.get(id(line), "").startswith("_")]
    places = {id(artist): k for k, artist in enumerate(ax.get_children())}
    handles.sort(key=lambda handle: places.get(id(handle), len(places)))
    labels = ["" if id(handle) in typed else handle.get_label() for handle in handles]
    for handle, text in zip(handles, ax.legend(handles, labels, **options).texts, strict=True):
        if id(handle) in typed:
            text.set_text(typed[id(handle)])
            _make_literal(text)


def _row_name(ax: Axes, key_at: Any, row: float, tick_number: int | None) -> str:
    """Matplotlib makes new ticks at will, and those parse math, so this runs at every drawing."""
    if tick_number is not None:
        for sharing in ax.get_shared_y_axes().get_siblings(ax):
            tick = sharing.yaxis.get_major_ticks(tick_number + 1)[-1]
            _make_literal(tick.label1)
            _make_literal(tick.label2)
    return key_at(row).rstrip(_PADDING)


def _make_literal(text: Any) -> None:
    text.set_parse_math(False)
    text.set_usetex(False)


def _escaped(label: str) -> str:
    return label.replace("$", r"\$")


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxtail.plot needs Matplotlib, which comes with the extra jaxtail[plot]: run "
            "pip install '.[plot]' in a clone of jaxtail, or pip install matplotlib."
        ) from error
    return pyplot
