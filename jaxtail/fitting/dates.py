"""A user's dates as calendar days. A time of day is dropped, and no time zone is converted."""

import datetime
import numbers
import re
from typing import Any, NoReturn

import numpy as np

from jaxtail.fitting.data import first_row, index_of, vector
from jaxtail.marginals.from_scipy import is_a

_LAST_YEAR = 10_000
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_YEAR_OR_MONTH = re.compile(r"\d{4}(-(0[1-9]|1[0-2]))?")
_CONVERT = (
    'Convert them yourself, as with pd.to_datetime(dates, format="%d/%m/%Y") or polars\' '
    '.str.to_date("%d/%m/%Y"), with the format that they have.'
)


def dates_of(subject: str, given: Any) -> np.ndarray:
    """As `datetime64` in days, or in months or years if the dates say no more than that."""
    array = vector(subject, _in_local_time(given))
    labels = index_of(given)
    if array.dtype.kind in "fiu":
        dates = _years(subject, array, labels)
    elif array.dtype.kind == "M":
        is_coarse = np.datetime_data(array.dtype)[0] in ("Y", "M")
        dates = array if is_coarse else array.astype("M8[D]")
    else:
        dates = _from_objects(subject, array, labels)
    is_missing = np.isnat(dates)
    if isinstance(given, np.ma.MaskedArray):
        is_missing |= np.ma.getmaskarray(given)
    if is_missing.any():
        raise ValueError(
            f"{subject} is missing in {first_row(labels, is_missing)}. Fill in such rows: a claim "
            "that is left out lowers the count."
        )
    return dates


def _in_local_time(dates: Any) -> Any:
    """NumPy would take a zoned column in UTC, which moves a claim near midnight to another day."""
    dtype = getattr(dates, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return getattr(dates, "dt", dates).tz_localize(None)
    if getattr(dtype, "time_zone", None) is not None:
        return dates.dt.replace_time_zone(None)
    if is_a(dates, "Array", "ChunkedArray") and getattr(getattr(dates, "type", None), "tz", None):
        return dates.to_pylist()
    return dates


def _years(subject: str, array: np.ndarray, labels: Any) -> np.ndarray:
    years = array.astype(float)
    is_missing = np.isnan(years)
    is_wrong = ~is_missing & ~((years >= 0) & (years <= _LAST_YEAR) & (years == np.floor(years)))
    if is_wrong.any():
        _refuse(subject, array, labels, is_wrong)
    dates = (np.where(is_missing, 0, years).astype(int) - 1970).astype("M8[Y]")
    return np.where(is_missing, np.datetime64("NaT", "Y"), dates)


def _from_objects(subject: str, array: np.ndarray, labels: Any) -> np.ndarray:
    array = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
    entries = array.tolist() if array.dtype.kind in "OUT" else list(array)
    # Equal instants in two time zones may be on different days, so only text is remembered.
    texts = {text: _date(text) for text in {x for x in entries if isinstance(x, str)}}
    dates = [texts[x] if isinstance(x, str) else _date(x) for x in entries]
    is_wrong = np.array([date is None for date in dates], bool)
    if is_wrong.any():
        _refuse(subject, array, labels, is_wrong)
    dtypes = {date.dtype for date in dates if date is not None}
    # A mix is only as fine as its coarsest entry.
    unit = next((unit for unit in ("M8[Y]", "M8[M]") if np.dtype(unit) in dtypes), "M8[D]")
    return np.array(dates, unit)


def _date(entry: Any) -> np.datetime64 | None:
    """None if it is no date."""
    if isinstance(entry, str):
        text = entry.strip()
        if _YEAR_OR_MONTH.fullmatch(text):
            return np.datetime64(text)
        try:
            entry = datetime.datetime.fromisoformat(text) if text else None
        except ValueError:
            return None
    if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
        return np.datetime64("NaT", "D")
    if isinstance(entry, datetime.date):
        return np.datetime64(entry.toordinal() - _EPOCH, "D")
    if isinstance(entry, np.datetime64):
        return entry
    if isinstance(entry, numbers.Real) and not isinstance(entry, bool | np.timedelta64):
        year = float(entry)
        if np.isnan(year):
            return np.datetime64("NaT", "D")
        if year.is_integer() and 0 <= year <= _LAST_YEAR:
            return np.datetime64(int(year) - 1970, "Y")
    return None


def _refuse(subject: str, array: np.ndarray, labels: Any, is_wrong: np.ndarray) -> NoReturn:
    entry = array[np.argmax(is_wrong)]
    if isinstance(entry, str):
        cause = f"no ISO date such as 2024-12-31, and no format is guessed. {_CONVERT}"
    elif is_a(entry, "Period"):
        cause = "a pandas Period. Convert them with .dt.to_timestamp()."
    elif isinstance(entry, numbers.Real) and not isinstance(entry, np.timedelta64):
        cause = (
            "no whole year. The amounts come first and the dates second. Convert a number such as "
            '20241231 with pd.to_datetime(dates, format="%Y%m%d"), and a fractional year with '
            "np.floor."
        )
    else:
        cause = "no date. Give datetimes, dates, ISO text or whole years."
    raise ValueError(
        f"{subject} holds {str(entry)!r} in {first_row(labels, is_wrong)}, which is {cause}"
    )
