"""Dates of every kind, the periods that they fall in, and exposure."""

import collections
import datetime

import hypothesis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import strategies as st

from jaxtail.fitting.dates import dates_of
from jaxtail.fitting.periods import counted, coverage_remarks

DAYS = np.array(["2021-01-01", "1969-12-31", "2020-02-29"], "M8[D]")
STAMPS = pd.Series(DAYS.astype("M8[ns]") + np.timedelta64(30, "m"))
ZONED = STAMPS.dt.tz_localize("Asia/Tokyo")
YEARS = [2021, 1969, 2020]


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.tolist(),
        list(DAYS),
        DAYS.astype(str),
        DAYS.astype("S"),
        STAMPS,
        STAMPS.astype(str).astype("category"),
        ZONED,
        list(ZONED),
        pd.DatetimeIndex(ZONED),
        ZONED.astype(str),
        ZONED.convert_dtypes(dtype_backend="pyarrow"),
        pa.array(ZONED),
        pl.Series(DAYS),
        pl.Series(DAYS.astype(str)),
        pl.Series(STAMPS).dt.replace_time_zone("Asia/Tokyo"),
    ],
)
def test_a_date_is_its_own_calendar_day(dates):
    assert dates_of("dates", dates).tolist() == DAYS.tolist()


@pytest.mark.parametrize(
    "years",
    [YEARS, np.array(YEARS, float), pd.Series(YEARS, dtype="Int64"), pl.Series(YEARS).cast(str)],
)
def test_whole_years(years):
    dates = dates_of("dates", years)
    assert dates.astype(str).tolist() == ["2021", "1969", "2020"]
    with pytest.raises(ValueError, match="whole years, which do not say the month"):
        counted(dates, "month", None)


@pytest.mark.parametrize(
    ("dates", "words"),
    [
        (["2020-01-02", "03/04/2020"], r"'03/04/2020' in row 1.*pd.to_datetime\(dates, format="),
        (["2020-01-02", "today"], "'today' in row 1"),
        (["2020-01-02", "2020-02-30"], "'2020-02-30' in row 1"),
        (["2020-01-02", ""], "missing in row 1"),
        ([datetime.date(2020, 1, 2), None], "missing in row 1"),
        (STAMPS.mask(STAMPS.index == 1), "missing in row 1"),
        (np.ma.array(DAYS, mask=[0, 1, 0]), "missing in row 1"),
        (np.array([2020, np.nan]), "missing in row 1"),
        ([2020, 2020.5], "'2020.5' in row 1.*no whole year"),
        (np.array([20200102]), "no whole year.*%Y%m%d"),
        (STAMPS.dt.to_period("M"), r"to_timestamp\(\)"),
        (DAYS - DAYS[0], "no date"),
    ],
)
def test_what_is_no_date_is_refused_by_row(dates, words):
    with pytest.raises(ValueError, match=f"dates .*{words}"):
        dates_of("dates", dates)


@hypothesis.given(
    st.lists(st.dates(datetime.date(1950, 1, 1), datetime.date(2050, 1, 1)), min_size=1),
    st.sampled_from(["year", "quarter", "month"]),
)
def test_the_counts_are_those_of_pandas(dates, kind):
    periods, counts = counted(dates_of("dates", [str(date) for date in dates]), kind, None)
    own = pd.DatetimeIndex(dates).to_period(kind[0].upper())
    tally, span = collections.Counter(own), pd.period_range(own.min(), own.max())
    assert periods.labels == list(map(str, span))
    assert counts.values.tolist() == [tally[period] for period in span]


def test_labelled_exposure_goes_by_its_labels_and_may_add_periods():
    dates = dates_of("dates", ["2020-05-01", "2020-08-01"])
    by_text = {"2020Q4": 3, "2020Q2": 1, "2020Q3": 2}
    by_period = pd.Series([1, 2, 3], pd.period_range("2020Q2", periods=3, freq="Q"))
    for exposure in by_text, by_period, by_period.to_timestamp(how="end"):
        counts = counted(dates, "quarter", exposure)[1]
        assert np.array(counts).tolist() == [[1, 1, 0], [1, 2, 3]]
    with pytest.raises(ValueError, match="no entries for 2020Q3"):
        counted(dates, "quarter", {"2020Q2": 1})
    with pytest.raises(ValueError, match="each of the 2 quarters from 2020Q2 to 2020Q3"):
        counted(dates, "quarter", [1, 2, 3])
    with pytest.raises(ValueError, match='period must be "year"'):
        counted(dates, "week", None)


def spread(first, last, count=600, seed=0):
    days = np.arange(first, last, dtype="M8[D]")
    return np.random.default_rng(seed).choice(days, count)


def remarks(dates, kind="year", exposure=None):
    return " ".join(filter(None, coverage_remarks(dates, *counted(dates, kind, exposure))))


def test_a_period_that_is_covered_in_part_is_warned_of():
    late = spread("2015-07-01", "2020-01-01")
    assert "cover 2015 only in part" in remarks(late)
    assert "cover 2015 only in part" in remarks(late.astype("M8[M]").astype("M8[D]"))
    assert "cover 2015" in remarks(late, exposure=[0.9, 1, 1, 1, 1])
    assert not remarks(late, exposure=[0.5, 1, 1, 1, 1]) and not remarks(late, "quarter")
    assert "cover 2019Q4 only in part" in remarks(spread("2015-01-01", "2019-11-10"), "quarter")
    assert "cover 2015 only in part" in remarks(spread("2015-01-01", "2015-09-01"))


def test_a_stray_date_or_exposure_is_warned_of():
    dates = spread("2015-01-01", "2017-01-01")
    assert "years from 1901 to 2014" in remarks(np.append(dates, np.datetime64("1900-01-01")))
    assert "the year 2017" in remarks(dates, exposure={2015: 1, 2016: 1, 2017: 1})


def test_seasons_storms_and_coarse_dates_are_no_false_alarm():
    dates = spread("2010-01-01", "2020-01-01", 2000)
    months = dates.astype("M8[M]")
    assert not remarks(dates[np.isin(months.astype(int) % 12, [5, 6, 7, 8])])
    assert not remarks(np.repeat(dates[:30], 200))
    assert not remarks(dates[dates.astype("M8[Y]") != np.datetime64("2014")])
    assert not remarks(dates.astype("M8[Y]").astype("M8[D]"))
    for kind in "year", "quarter", "month":
        assert not remarks(months.astype("M8[D]"), kind)
        assert not remarks((months + 1).astype("M8[D]") - 1, kind)


@pytest.mark.parametrize("count", [30, 300, 3000])
def test_false_alarms_are_rare(count):
    """At a rate of 1 %, over ten in 300 is less likely than 0.001."""
    listings = (spread("2015-01-01", "2020-01-01", count, seed) for seed in range(300))
    assert sum(bool(remarks(dates)) for dates in listings) <= 10
