"""A user's table as checked columns. Other libraries' types are known by their attributes."""

import collections
import decimal
import numbers
import re
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jax.core import Tracer

from jaxtail.marginals.from_scipy import is_a
from jaxtail.numerics.arguments import aligned, labels_of, plain_name, untraced

LEAST_ROWS = 10
_LEAST_EXACT = 5
_MOST_NAMED = 10
"""How many rows a warning lists."""


class Column(NamedTuple):
    name: Hashable
    subject: str
    """What messages call it."""
    values: np.ndarray
    is_censored: np.ndarray
    labels: Sequence[Any] | None = None
    """pandas' index."""
    thresholds: np.ndarray | None = None
    """For each row, the value below which it would not have been reported."""
    intervals: np.ndarray | None = None
    """The two ends for each of the last rows, which are left- or interval-censored.

    Their `values` are midpoints, which serve for first guesses and plots, and not the likelihood.
    """

    @property
    def is_zero(self) -> np.ndarray:
        """No loss at all. Beside negative values a zero is an ordinary number."""
        return (
            (self.values == 0) & ~(self.is_censored | self.is_interval) & (self.values.min() >= 0)
        )

    @property
    def is_exact(self) -> np.ndarray:
        """Neither zero nor right-censored."""
        return ~(self.is_zero | self.is_censored)

    @property
    def is_interval(self) -> np.ndarray:
        is_interval = np.zeros(len(self.values), bool)
        if self.intervals is not None:
            is_interval[-len(self.intervals) :] = True
        return is_interval

    @property
    def is_amount(self) -> np.ndarray:
        """Exact, and no midpoint."""
        return self.is_exact & ~self.is_interval

    @property
    def least_threshold(self) -> float:
        return 0.0 if self.thresholds is None else float(self.thresholds.min())

    def where(self, chosen: np.ndarray) -> "Column":
        """These rows alone, numbered afresh."""
        intervals = None
        if self.intervals is not None and chosen[self.is_interval].any():
            intervals = self.intervals[chosen[self.is_interval]]
        return self._replace(
            values=self.values[chosen],
            is_censored=self.is_censored[chosen],
            labels=None,
            thresholds=None if self.thresholds is None else self.thresholds[chosen],
            intervals=intervals,
        )

    def above(self, threshold: float) -> "Column":
        """The rows beyond it, as if it were their reporting threshold."""
        part = self.where(self.values > threshold)
        own = np.full(len(part.values), threshold)
        return part._replace(
            thresholds=own if part.thresholds is None else np.maximum(part.thresholds, own)
        )

    def first(self, chosen: np.ndarray) -> str:
        """The first of these values, with its row."""
        return f"{self.values[np.argmax(chosen)]:g} in {first_row(self.labels, chosen)}"

    def rows(self, chosen: np.ndarray) -> str:
        """These rows, or the first few and a count of the rest."""
        rows = np.flatnonzero(chosen)
        first, *others = (_position(self.labels, row) for row in rows[:_MOST_NAMED])
        rest = f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
        also = f", and also row{'s' * (len(others) > 1)} {', '.join(others)}{rest}"
        return f"row {first}" + also * bool(others)


def columns_of(data: Any, censored: Any, argument: str = "data") -> list[Column]:
    table = _table_of(argument, data)
    if len(table) < 2:
        raise ValueError(
            f"data must have a column for each of two or more risks, but has {len(table)}. For "
            "one risk, use jt.fit_marginal(values)."
        )
    masks = {} if censored is None else _masks_of(censored, list(table), argument)
    columns = [
        column_of(values, masks.get(name), name, argument, f"[{name!r}]")
        for name, values in table.items()
    ]
    for column in columns:
        if len(column.values) != len(columns[0].values):
            raise ValueError(
                f"{column.subject} has {len(column.values):,} rows, but {columns[0].subject} has "
                f"{len(columns[0].values):,}. Each row must hold a value of every risk."
            )
        check_aligned(column.subject, column.labels, columns[0].subject, columns[0].labels)
    return columns


def amounts_of(amounts: Any, censored: Any) -> list[Column]:
    """The claims of one line, or a column for each of several. None may be negative."""
    is_table = _names_of(amounts) is not None or hasattr(amounts, "collect")
    is_table = is_table or len(getattr(amounts, "shape", ())) > 1
    if isinstance(amounts, list | tuple) and amounts:
        is_table = isinstance(amounts[0], list | tuple)
    if not is_table:
        columns = [column_of(amounts, censored, "severity", "amounts")]
    elif len(table := _table_of("amounts", amounts)) == 1:
        if _names_of(censored) is not None or len(getattr(censored, "shape", ())) > 1:
            (censored,) = _masks_of(censored, list(table), "amounts").values()
        columns = [column_of(next(iter(table.values())), censored, "severity", "amounts")]
    else:
        columns = columns_of(amounts, censored, "amounts")
    for column in columns:
        if (is_negative := column.values < 0).any():
            raise ValueError(
                f"{column.subject} is negative: it holds {column.first(is_negative)}. Net a refund "
                "or a recovery against the claim that it repays, so that each row is one claim."
            )
    return columns


def column_of(
    values: Any, censored: Any, name: Hashable, argument: str = "values", key: str = ""
) -> Column:
    """`key` picks the column out of the argument, if that is a table."""
    subject, labels = argument + key, index_of(values)
    intervals = None
    if is_a(values, "CensoredData"):
        _check_order_is_free(subject, values, bool(key), censored)
        values, censored, intervals = _unpacked(values)
    values = _numbers(subject, values)
    if len(values) < LEAST_ROWS:
        raise ValueError(
            f"{subject} has too few rows: {len(values)}, where a fit needs at least {LEAST_ROWS}. "
            "Give more, with one row an observation and one column a risk."
        )
    is_censored = np.zeros(len(values), bool)
    if censored is not None:
        is_censored = _mask(f"censored{key}", censored, len(values))
        check_aligned(f"censored{key}", index_of(censored), subject, labels)
    if values.min() == values.max():
        raise ValueError(
            f"{subject} is constant: every row holds {values[0]:g}, so there is no law to fit. "
            "Leave it out."
        )
    return Column(name, subject, values, is_censored, labels, intervals=intervals)


def _check_order_is_free(subject: str, data: Any, is_in_table: bool, censored: Any) -> None:
    if is_in_table and data.num_censored():
        raise ValueError(
            f"{subject} is a CensoredData, which keeps its censored values apart from the rest, so "
            "its rows no longer match the other columns'. Pass the plain values, and their mask "
            "in censored=."
        )
    if censored is not None:
        raise ValueError(
            f"{subject} is a CensoredData, which says itself what is censored, but censored= has "
            "a mask for it too. Leave that out."
        )


def _unpacked(data: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """SciPy's `CensoredData`, which has no public way to its values, as a column's fields."""
    left = np.column_stack([np.full(len(data._left), -np.inf), data._left])
    intervals = np.vstack([left, data._interval])
    middles = np.minimum(data._left / 2, data._left), data._interval.mean(1)
    values = np.concatenate([data._uncensored, data._right, *middles])
    sizes = len(data._uncensored), len(data._right), len(intervals)
    return values, np.repeat([False, True, False], sizes), intervals if len(intervals) else None


def check_enough(column: Column) -> None:
    """For a family, which needs amounts that are known exactly."""
    exact = column.values[column.is_exact]
    if len(exact) < _LEAST_EXACT or exact.min() == exact.max():
        raise ValueError(
            f"{column.subject} has too few rows that are neither zero nor censored: {len(exact)}, "
            f"with {len(np.unique(exact))} distinct values. A family needs {_LEAST_EXACT} that are "
            "not constant. Give more data, merge it with another risk, or use jt.Empirical."
        )


def truncated(column: Column, below: Any, values: Any) -> Column:
    """With a reporting threshold, which is one number or one for each value."""
    rows = len(column.values)
    thresholds = _numbers("truncated_below", below if _as_given(below).ndim else [below])
    if is_a(values, "CensoredData") and values.num_censored() and len(set(thresholds)) > 1:
        raise ValueError(
            f"truncated_below differs by row, but {column.subject} is a CensoredData, which has "
            "lost the order of its rows. Pass the plain values, and their mask in censored=."
        )
    if len(thresholds) not in (1, rows):
        raise ValueError(
            f"truncated_below has {len(thresholds):,} entries, but {column.subject} has {rows:,}. "
            "Give one number, or one for each row."
        )
    labels = labels_of(below) and labels_of(values)
    if labels and set(labels) == set(labels_of(below) or ()):
        thresholds = np.asarray(aligned("truncated_below", below, labels, "values"), float)
    thresholds = np.broadcast_to(thresholds, rows)
    if column.intervals is not None:
        # A loss that was reported lies in the part of its interval above the threshold.
        low, high = np.maximum(column.intervals[:, 0], thresholds[0]), column.intervals[:, 1]
        if (high <= low).any():
            raise ValueError(
                f"{column.subject} holds a loss of at most {high.min():g}, which is not above "
                f"truncated_below = {thresholds[0]:g}. Lower the threshold, or leave it out."
            )
        amounts = np.append(column.values[~column.is_interval], (low + high) / 2)
        column = column._replace(values=amounts, intervals=np.column_stack([low, high]))
    if (is_below := column.values < thresholds).any():
        raise ValueError(
            f"{column.subject} holds {column.first(is_below)}, which is below truncated_below = "
            f"{thresholds[is_below][0]:g}. Lower the threshold, or leave out such rows."
        )
    return column._replace(thresholds=thresholds)


class ClaimCounts(NamedTuple):
    values: np.ndarray
    exposure: np.ndarray

    def exposed(self) -> "ClaimCounts":
        """Without the rows that have no exposure, and so say nothing."""
        return ClaimCounts(self.values[self.exposure > 0], self.exposure[self.exposure > 0])

    @property
    def mean_rate(self) -> float:
        return float(self.values.sum() / self.exposure.sum())


def counts_of(counts: Any, exposure: Any) -> ClaimCounts:
    """A dict or a Series of exposures is matched to labelled counts by label."""
    labels = labels_of(counts) if isinstance(counts, Mapping) else index_of(counts)
    values = _numbers("counts", aligned("counts", counts, None, ""), "Write 0 for no claim.")
    if (is_wrong := (values < 0) | (values % 1 > 0)).any():
        raise ValueError(
            f"counts holds {values[is_wrong][0]:g} in {first_row(labels, is_wrong)}, which is not "
            "one of 0, 1, 2, ... Give the numbers of claims, and any volumes in exposure=."
        )
    if not values.any():
        raise ValueError("counts holds no claim, so there is no law to fit. Give more periods.")
    if exposure is not None:
        exposure = aligned("exposure", exposure, None if labels is None else list(labels), "counts")
    return with_exposure(values, exposure, labels, f"the {len(values):,} counts")


def with_exposure(counts: np.ndarray, exposure: Any, labels: Any, rows: str) -> ClaimCounts:
    """`rows` is what messages call the counts."""
    exposure = 1.0 if exposure is None else exposure
    if not _as_given(exposure).ndim:
        exposure = np.repeat(exposure, len(counts))
    exposure = _numbers("exposure", exposure, "Give one for each period.")
    if len(exposure) != len(counts):
        raise ValueError(f"exposure has {len(exposure):,} entries. Give one for each of {rows}.")
    if (is_wrong := (exposure < 0) | ((exposure == 0) & (counts > 0))).any():
        raise ValueError(
            f"exposure is {exposure[is_wrong][0]:g} in {first_row(labels, is_wrong)}, with a count "
            f"of {counts[is_wrong][0]:,.0f}. It must be positive, or 0 where nothing was observed."
        )
    return ClaimCounts(counts.astype(float), exposure)


def _table_of(argument: str, table: Any) -> dict[Hashable, Any]:
    if hasattr(table, "collect") and not hasattr(table, "shape"):
        raise TypeError(f"{argument} is a lazy frame. Call its .collect() first.")
    if hasattr(table, "read_all"):
        raise TypeError(f"{argument} is a stream of Arrow batches. Call its .read_all() first.")
    if (names := _names_of(table)) is None:
        return dict(enumerate(_matrix(argument, table).T))
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{argument} has several columns named {repeated!r}. Rename them.")
    return {plain_name(name): table[name] for name in names}


def _names_of(table: Any) -> list[Hashable] | None:
    if isinstance(table, Mapping):
        return list(table)
    # Arrow's `columns` are the arrays themselves.
    names = getattr(
        table, "column_names" if is_a(table, "Table", "RecordBatch") else "columns", None
    )
    names = getattr(getattr(table, "dtype", None), "names", None) if names is None else names
    return None if names is None else list(names)


def _as_given(values: Any) -> np.ndarray:
    """A list keeps its objects, since NumPy would turn all into text if one entry were text."""
    if isinstance(values, Tracer):
        untraced("A fit", values)
    if isinstance(values, np.ma.MaskedArray):
        return values
    if str(getattr(values, "dtype", "")) in ("Int128", "UInt128"):
        return np.asarray(values.cast(float))  # polars' types, which NumPy lacks
    if is_a(values, "Array", "ChunkedArray") and getattr(values, "null_count", 0):
        values = values.to_pylist()  # Arrow gives NumPy a number for a dictionary's null
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    has_masks = np.ma.MaskedArray in set(map(type, values))
    return np.ma.array(values, object) if has_masks else np.asarray(values, object)


def _matrix(argument: str, table: Any) -> np.ndarray:
    matrix = _as_given(table)
    if matrix.ndim != 2:
        raise (ValueError if matrix.ndim else TypeError)(
            f"{argument} must be a data frame, a dict of columns, or an array with one row an "
            f"observation and one column a risk, not {reprlib.repr(table)} of shape "
            f"{matrix.shape}. For one risk, use jt.fit_marginal(values)."
        )
    return matrix


def _masks_of(censored: Any, names: list[Hashable], of: str) -> dict[Hashable, Any]:
    is_named = hasattr(censored, "keys") and not hasattr(censored, "dtype")
    is_named = is_named or hasattr(censored, "columns")
    if not is_named and _as_given(censored).shape[1:] != (len(names),):
        raise ValueError(
            f"censored has shape {_as_given(censored).shape}, but {of} has {len(names)} columns. "
            f"Give a mask like {of}, or a dict of masks by column, as in {{{names[0]!r}: mask}}."
        )
    masks = _table_of("censored", censored)
    if not is_named:
        return dict(zip(names, masks.values(), strict=True))
    check_names("censored", masks, names, of)
    return masks


def check_names(argument: str, given: Mapping[Any, Any], names: list[Hashable], of: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, which is no column of {of}. Use one of "
            f"{reprlib.repr(names)}."
        )


def vector(subject: str, values: Any) -> np.ndarray:
    array = values if len(getattr(values, "shape", ())) > 1 else _as_given(values)
    if len(array.shape) != 1:
        raise (ValueError if array.shape else TypeError)(
            f"{subject} must be one column, with an entry for each row, but has shape "
            f"{array.shape}. Pass a list, a vector or a Series."
        )
    if np.ma.is_masked(array) and array.dtype.kind in "bfiuO":
        return np.where(np.ma.getmask(array), np.nan, array)
    return np.asarray(array)


_FILL_IN = (
    "Fill in or drop such rows yourself: write 0 where there was no loss, and the limit, marked as "
    "censored, where a loss went beyond one."
)


def _numbers(subject: str, values: Any, cure: str = _FILL_IN) -> np.ndarray:
    array, labels = vector(subject, values), index_of(values)
    if array.dtype.kind not in "fiu":
        is_number = np.array([_is_number(entry) for entry in array], bool)
        if not is_number.all():
            _refuse_entry(subject, array, labels, is_number)
    array = array.astype(float)
    if (is_bad := ~np.isfinite(array)).any():
        raise ValueError(
            f"{subject} is {'NaN' if np.isnan(array[is_bad][0]) else 'infinite'} in "
            f"{first_row(labels, is_bad)}. {cure}"
        )
    return array


def _is_number(entry: Any) -> bool:
    is_real = isinstance(entry, numbers.Real | decimal.Decimal)
    is_scalar = getattr(entry, "shape", None) == () and entry.dtype.kind in "fiu"
    return is_scalar or (is_real and not isinstance(entry, bool | np.timedelta64))


def _refuse_entry(subject: str, array: np.ndarray, labels: Any, is_number: np.ndarray) -> NoReturn:
    is_wrong = ~is_number
    # One stray word makes a whole column text, and then that word is the one to show.
    is_word = is_wrong & ~np.array([_looks_like_a_number(entry) for entry in array])
    is_wrong = is_word if is_word.any() else is_wrong
    entry, row = array[np.argmax(is_wrong)], first_row(labels, is_wrong)
    if entry is None or type(entry).__name__ == "NAType":
        raise ValueError(f"{subject} is missing (NaN) in {row}. Fill in or drop such rows.")
    is_date = isinstance(entry, np.datetime64 | np.timedelta64) or hasattr(entry, "isoformat")
    kind = "text" if isinstance(entry, str | bytes) else "a date" if is_date else "no amount"
    is_dated = is_date or bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d", str(entry)))
    listing = (
        " If each row is one claim, and not a period's total, jt.fit_claims(amounts, dates) gives "
        "a year's losses."
    )
    raise ValueError(
        f"{subject} holds {str(entry)!r} in {row}, which is {kind}. Leave the column out if "
        f"it is no risk, or else convert it to numbers.{listing * is_dated}"
    )


def _looks_like_a_number(entry: Any) -> bool:
    return isinstance(entry, str) and entry.strip(" +-").replace(".", "", 1).isdigit()


def _mask(subject: str, mask: Any, rows: int) -> np.ndarray:
    array = vector(subject, mask)
    if len(array) != rows:
        raise ValueError(f"{subject} has {len(array):,} entries for {rows:,} rows. Give one each.")
    if array.dtype.kind in "bfiu":
        is_flag = (array == 0) | (array == 1)
    else:
        is_flag = np.array([isinstance(x, numbers.Real | np.bool_) and x in (0, 1) for x in array])
    if not is_flag.all():
        raise ValueError(
            f"{subject} holds {array[~is_flag][0]} in {first_row(index_of(mask), ~is_flag)}. It "
            "must be True where a value is only a lower bound, and False elsewhere."
        )
    return array.astype(bool)


def index_of(values: Any) -> Any:
    index = getattr(values, "index", None)
    return index if hasattr(index, "equals") else None


def check_aligned(subject: str, labels: Any, other: str, others_labels: Any) -> None:
    if labels is not None and others_labels is not None and not labels.equals(others_labels):
        raise ValueError(
            f"{subject} and {other} have different indexes, so their rows may not match. Align "
            "them, or pass plain arrays with .to_numpy()."
        )


def first_row(labels: Any, chosen: np.ndarray) -> str:
    """The first chosen row, counted from 0."""
    row, others = int(np.argmax(chosen)), int(chosen.sum()) - 1
    return f"row {_position(labels, row)}" + f", and likewise in {others:,} more" * bool(others)


def _position(labels: Any, row: int) -> str:
    label = str(row if labels is None else labels[row])
    return str(row) if label == str(row) else f"{row} (index {label})"


def distinct_texts(names: Sequence[Hashable]) -> list[str]:
    """Names as text, in which two that would read the same, as 1 and "1" do, keep their quotes."""
    counts = collections.Counter(map(str, names))
    texts = [repr(name) if counts[str(name)] > 1 else str(name) for name in names]
    return texts if len(set(texts)) == len(texts) else [repr(name) for name in names]
