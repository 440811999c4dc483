"""Whether a climb has ended at a maximum, by the gradient and the curvature there."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxtail.fitting.search.chart import Chart
from jaxtail.fitting.search.climb import climb
from jaxtail.fitting.search.surface import Point, Surface, Unfit, differences

T = TypeVar("T")

NEAR = 0.01
"""A top is reached within this many standard errors."""

_FLAT = 1e-3
"""A curvature below this, in a chart's coordinates, is that of a likelihood that has no top."""
_LOOSE = 1.5
"""A coordinate with a larger standard error leaves its parameter open by a factor of 20."""


class Summit(NamedTuple):
    """Where a climb has ended."""

    surface: Surface
    point: Point
    is_cut_off: bool
    """Whether the likelihood goes on rising where the values give no law."""

    @staticmethod
    def of(surface: Surface, start: Point) -> "Summit":
        end = climb(surface, start)
        if not (fault := surface.fault(end.place)):
            return Summit(surface, end, False)
        if surface.fault(start.place):
            raise Unfit(fault.rstrip("."))
        inside, outside = start.place, end.place
        for _ in range(14):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if surface.fault(middle) else (middle, outside)
        return Summit(surface, surface.at(inside), True)


class Verdict(NamedTuple):
    point: Point
    values: np.ndarray
    slopes: np.ndarray
    """Of the values in the chart's coordinates, at the point."""
    inverse_information: np.ndarray
    """In those coordinates."""
    converged: bool
    remark: str
    """What the user should know; empty at an ordinary maximum."""

    @property
    def covariance(self) -> np.ndarray:
        return self.inverse_information * np.outer(self.slopes, self.slopes)

    def influences(self, indirect: np.ndarray | float = 0.0) -> np.ndarray:
        """What each row adds to each estimate, by its score and by any `indirect` part of that."""
        return self.slopes[:, None] * (self.inverse_information @ (self.point.scores + indirect))


def best_of(
    starts: Iterable[T], prepare: Callable[[T], tuple[Surface, np.ndarray]]
) -> tuple[T, Verdict]:
    """The first start that leads to an ordinary maximum, or else the one that climbs highest.

    `prepare` gives a start's surface and values, or raises `Unfit`, as this does if all do.
    """
    found, faults = [], []
    for start in starts:
        try:
            surface, values = prepare(start)
            verdict = examine(Summit.of(surface, surface.at(surface.chart.place(values))))
        except Unfit as fault:
            faults.append(fault)
            continue
        found.append((start, verdict))
        if not verdict.remark:
            break
    if not found:
        raise faults[-1]
    return max(found, key=lambda pair: pair[1].point.height + 1e-6 * pair[1].converged)


def examine(summit: Summit) -> Verdict:
    surface, point, chart = summit.surface, summit.point, summit.surface.chart
    values = chart.values(point.place)
    slopes = chart.slopes(values)
    information = -differences(lambda place: surface.at(place).gradient, point)
    information = (information + information.T) / 2
    # Where there is no top the curvature says nothing, but the spread of the scores still does.
    rough = _inverse(point.scores @ point.scores.T)
    if summit.is_cut_off or not np.isfinite(information).all():
        remark = (
            f"The fit stopped at a boundary, {_listed(chart, values)}, beyond which the "
            "parameters give no valid law, or none that holds all the data. It is not a maximum, "
            "and its standard errors are rough. Try another family."
        )
        return Verdict(point, values, slopes, rough, False, remark)

    curvatures, axes = np.linalg.eigh(information)
    floored = np.maximum(curvatures, _FLAT)
    if ((axes.T @ point.gradient) ** 2 / floored).sum() > NEAR**2 or (curvatures < -0.1).any():
        remark = (
            f"The search did not converge: at {_listed(chart, values)} the likelihood still "
            "rises, perhaps toward a boundary. Give an instance as another start, or try another "
            "family."
        )
        return Verdict(point, values, slopes, rough, False, remark)

    runs_off = (axes[:, curvatures < _FLAT] ** 2).sum(1) > 0.01
    is_at_end = runs_off & chart.includes_low & (values - chart.low < 1e-4)
    is_loose = ~runs_off & (axes**2 @ (1 / floored) > _LOOSE**2)
    values = np.where(is_at_end, chart.low, values)
    remarks = [
        text.format(_listed(chart, values, chosen))
        for text, chosen in zip(_REMARKS, (runs_off & ~is_at_end, is_at_end, is_loose), strict=True)
        if chosen.any()
    ]
    inverse = rough if runs_off.any() else _inverse(information)
    converged = not (runs_off & ~is_at_end).any()
    return Verdict(point, values, slopes, inverse, converged, " ".join(remarks))


_REMARKS = (
    "The likelihood has no maximum: it runs along a flat ridge, or up to a boundary, in {}. So "
    "the data do not determine that, and the standard errors mean little. A limit of this family "
    "fits as well, as an exponential does for Lomax on a light tail. Try another family.",
    "The maximum is on the boundary of the range, at {}, so the standard errors are rough. The "
    "data show weaker or more negative dependence than this family has. Try another.",
    "The data barely determine {}: the likelihood is nearly a ridge there, or close to a boundary, "
    "so the standard errors are rough. A simpler family may do as well.",
)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A direction that has no information gets a vast variance, and not a negative one."""
    sizes = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    scales = np.outer(sizes, sizes)
    shares, axes = np.linalg.eigh(matrix / scales)
    return (axes / np.maximum(shares, 1e-13)) @ axes.T / scales


def _listed(chart: Chart, values: np.ndarray, chosen: np.ndarray | None = None) -> str:
    places = np.arange(len(chart)) if chosen is None else np.flatnonzero(chosen)
    shown = [f"{chart.names[k]} = {values[k]:.6g}" for k in places[:6]]
    return ", ".join(shown) + ", ..." * (len(places) > 6)
