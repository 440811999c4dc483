"""Short reprs and tables, for terminals, notebooks and pandas."""

import dataclasses
import html
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def as_call(module: Any) -> str:
    """A dataclass as the call that builds it, leaving out the fields that are None."""
    values = (
        (field.name, getattr(module, field.name))
        for field in dataclasses.fields(module)
        if field.repr
    )
    listed = (f"{name.lstrip('_')}={shown(value)}" for name, value in values if value is not None)
    return f"{type(module).__name__}({', '.join(listed)})"


def shown(value: Any) -> str:
    """Numbers to six digits, and a long vector by its ends."""
    is_real = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind in "fiub"
    if not is_real or np.ndim(value) > 1:
        return repr(value)
    if not np.ndim(value):
        return f"{value:.6g}"
    entries = np.asarray(value)
    if len(entries) > 8:
        return f"[{entries[0]:.6g}, ..., {entries[-1]:.6g}] ({len(entries):,} in all)"
    return f"[{', '.join(map(shown, map(np.asarray, entries)))}]"


def amount(value: float, digits: int) -> str:
    """So many significant digits, with no exponent at the sizes of money: 490, or 31,676,000."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:{',' * (abs(rounded) >= 1e4)}.15g}"


def short_amount(value: float, digits: int) -> str:
    """The same for a picture: 490, 25k, 31.7M, 2B or 1.5T."""
    rounded = float(f"{value:.{digits}g}")
    for least, unit, suffix in (1e12, 1e12, "T"), (1e9, 1e9, "B"), (1e6, 1e6, "M"), (1e4, 1e3, "k"):
        if least <= abs(rounded) < 1e15:
            return amount(rounded / unit, digits) + suffix
    # With no suffix, 2150 for 2153 would pass for exact.
    return amount(value, max(digits, 4) if 1e3 <= abs(rounded) < 1e4 else digits)


def runs(items: Iterable[Any]) -> list[tuple[str, int]]:
    """The reprs of `items`, with equal neighbours counted together."""
    return [(name, len(list(group))) for name, group in itertools.groupby(map(repr, items))]


def abridged(rows: Sequence[Sequence[Any]], most: int = 20) -> list[Sequence[Any]]:
    """The rows, with the middle of a long list left out."""
    if len(rows) <= most:
        return list(rows)
    return [*rows[: most // 2], ["..."] * len(rows[0]), *rows[-(most // 2) :]]


def text_table(header: Sequence[str], rows: Sequence[Sequence[Any]], most: int = 20) -> str:
    cells = [[str(cell) for cell in row] for row in [header, *abridged(rows, most)]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def html_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], caption: str, most: int = 20
) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(str(c))}</{tag}>' for c in cells)}</tr>"

    body = "".join(line("td", row) for row in abridged(rows, most))
    table = f"<table><caption>{html.escape(caption)}</caption>{line('th', header)}{body}</table>"
    # Without these classes a notebook's MathJax typesets whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


def data_frame(columns: Mapping[str, Any], labels: Mapping[str, np.ndarray]) -> Any:
    """One row for each entry of these arrays of one shape, indexed by `labels` or by position."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_pandas needs pandas, which comes with the extra jaxtail[pandas]: run "
            "pip install '.[pandas]' in a clone of jaxtail, or pip install pandas."
        ) from error
    shape = np.shape(next(iter(columns.values())))
    levels = [
        pandas.Index(column.ravel().tolist(), name=heading, tupleize_cols=False)
        for heading, column in labels.items()
    ] or [pandas.Index(positions.ravel()) for positions in np.indices(shape or (1,))]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
    return pandas.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index)
