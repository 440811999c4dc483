"""Claims counted by calendar period, and warnings about the periods that the dates cover."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtail.fitting.data import ClaimCounts, index_of, with_exposure
from jaxtail.fitting.dates import dates_of

MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}

_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")
_FALSE_ALARM = 0.002
"""How rarely a whole period may seem to be covered only in part."""
_MATTERS = 0.04
"""A smaller share of a period may be missing without a warning."""
_LONG_GAP = 10


class Periods(NamedTuple):
    """Consecutive ones. A period's number counts from the first of 1970."""

    kind: str
    first: int
    size: int

    @property
    def labels(self) -> list[str]:
        """Such as 2024, 2024Q4 or 2024-12."""
        labels = []
        for number in range(self.first, self.first + self.size):
            years, month = divmod(number * MONTHS_IN[self.kind], 12)
            suffix = {"year": "", "quarter": f"Q{month // 3 + 1}", "month": f"-{month + 1:02}"}
            labels.append(f"{1970 + years}{suffix[self.kind]}")
        return labels

    def edges(self) -> np.ndarray:
        """The month in which each starts, and then the month after the last."""
        return ((self.first + np.arange(self.size + 1)) * MONTHS_IN[self.kind]).astype("M8[M]")

    def __str__(self) -> str:
        labels = self.labels
        if self.size == 1:
            return f"the {self.kind} {labels[0]}"
        return f"the {self.size:,} {self.kind}s from {labels[0]} to {labels[-1]}"


def counted(dates: np.ndarray, kind: Any, exposure: Any) -> tuple[Periods, ClaimCounts]:
    """From the first date's period to the last's, or as far as a labelled exposure goes."""
    if not isinstance(kind, str) or kind not in MONTHS_IN:
        raise ValueError(f'period must be "year", "quarter" or "month", not {kind!r}.')
    numbers = _numbers("dates", dates, kind)
    listed = _listed_periods(exposure, kind)
    known = numbers if listed is None else np.append(numbers, listed)
    periods = Periods(kind, int(known.min()), int(np.ptp(known)) + 1)
    if listed is not None:
        exposure = _in_order(exposure, listed - periods.first, periods)
    counts = np.bincount(numbers - periods.first, minlength=periods.size)
    return periods, with_exposure(counts, exposure, periods.labels, str(periods))


def _numbers(subject: str, dates: np.ndarray, kind: str) -> np.ndarray:
    if dates.dtype == "M8[Y]" and kind != "year":
        raise ValueError(
            f"{subject} holds whole years, which do not say the {kind}. Give full dates, or use "
            'period="year".'
        )
    return dates.astype("M8[M]").astype(int) // MONTHS_IN[kind]


def _listed_periods(exposure: Any, kind: str) -> np.ndarray | None:
    """The numbers of a dict's keys or a Series' index. pandas' default index names none."""
    index = index_of(exposure)
    if isinstance(exposure, Mapping):
        keys = list(exposure)
    elif index is None or list(index) == list(range(len(index))):
        return None
    else:
        keys = list(index)
    subject = "The index of exposure"
    return _numbers(subject, dates_of(subject, [_as_date(key) for key in keys]), kind)


def _as_date(key: Any) -> Any:
    """A quarter's label, or a pandas Period, as its first day."""
    if isinstance(key, str) and (match := _QUARTER.fullmatch(key)):
        return f"{match[1]}-{3 * int(match[2]) - 2:02}"
    return getattr(key, "start_time", key)


def _in_order(exposure: Any, places: np.ndarray, periods: Periods) -> list[Any]:
    entries = np.bincount(places, minlength=periods.size)
    if (entries != 1).any():
        k = int(np.argmax(entries != 1))
        raise ValueError(
            f"exposure has {entries[k] or 'no'} entries for {periods.labels[k]}. Give one for each "
            f"of {periods}, with 0 for any that was not observed."
        )
    values = list(exposure.values() if isinstance(exposure, Mapping) else exposure)
    return [values[k] for k in np.argsort(places)]


def coverage_remarks(dates: np.ndarray, periods: Periods, counts: ClaimCounts) -> list[str]:
    """Some may be empty."""
    return [*_partial_periods(dates, periods, counts), _empty_stretch(periods, counts)]


def _partial_periods(dates: np.ndarray, periods: Periods, counts: ClaimCounts) -> list[str]:
    """The first period's empty start and the last's empty end, against the other periods'.

    Days are counted and not claims, so that one storm's claims, or a season, give no false alarm.
    """
    if dates.dtype == "M8[Y]":
        return []
    days = np.unique(dates)
    months = np.unique(days.astype("M8[M]"))
    is_by_month = len(months) == len(days) and len(dates) > 2 * len(days)
    days = months if is_by_month else days
    edges = periods.edges().astype(days.dtype)
    places = np.searchsorted(edges, days, "right") - 1
    since_start = (days - edges[places]).astype(int)
    until_end = (edges[places + 1] - days).astype(int) - 1
    remarks = []
    for end, inward, offsets, verb in (0, 1, since_start, "start"), (-1, -1, until_end, "end"):
        k = places[end]
        gap = offsets[end]
        missing = gap / (since_start[end] + until_end[end] + 1)
        others = np.count_nonzero(counts.exposure) - 1
        if others:
            share_with_claims = np.count_nonzero(offsets < gap) / (others * gap + 1)
        else:
            share_with_claims = len(days) / (np.ptp(days).astype(int) + 2)
        is_plain = (1 - share_with_claims) ** gap < _FALSE_ALARM and missing > _MATTERS
        neighbour = counts.exposure[np.clip(k + inward, 0, periods.size - 1)] if others else 1
        is_allowed_for = counts.exposure[k] < (1 - missing / 2) * neighbour
        if is_plain and not is_allowed_for:
            remarks.append(
                f"The dates {verb} at {days[end]}, so they seem to cover {periods.labels[k]} only "
                f"in part, about {1 - missing:.0%} of it. Counted as a whole {periods.kind}, it "
                "lowers the mean count and raises the variance. Leave out its claims, or give it "
                "that share of its exposure in exposure=."
            )
    return remarks


def _empty_stretch(periods: Periods, counts: ClaimCounts) -> str:
    """Periods with no claim that a stray date, or a stray exposure, may have brought in."""
    occupied = np.flatnonzero(counts.values)
    bounds = np.concatenate([[-1], occupied, [periods.size]])
    total = np.append(0.0, np.cumsum(counts.exposure))
    exposures = total[bounds[1:]] - total[bounds[:-1] + 1]
    for k in np.flatnonzero(exposures):
        share = exposures[k] / total[-1]
        first = bounds[k] + 1
        size = bounds[k + 1] - first
        is_at_end = k in (0, len(occupied))
        is_long = size >= _LONG_GAP and share > 0.5
        if (is_at_end or is_long) and (1 - share) ** counts.values.sum() < 1e-6:
            stretch = Periods(periods.kind, periods.first + int(first), int(size))
            return (
                f"No claim falls in {stretch}, and each such {periods.kind} counts as 0. Check "
                "the dates at either end, and give an exposure of 0 to what was not observed."
            )
    return ""
