"""Whether the optimiser has reached a maximum, by the gradient and the observed information."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from jaxtail.fitting.optimise import NoFit, Objective, Point, differences, optimise, probes
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.transform import ParameterTransform

NEAR = 0.01
"""An optimum is reached within this many standard errors."""

_FLAT = 1e-3
"""A curvature below this, in transformed coordinates, is that of a likelihood with no maximum."""
_LOOSE = 1.5
"""A coordinate with a larger standard error leaves its parameter open by a factor of 20."""

_CUT_OFF = (
    "The fit stopped at a boundary, {}, beyond which the parameters give no valid law, or none "
    "that holds all the data. It is not a maximum, and its standard errors are rough. Try another "
    "start or family, or make a field that sets the end of a support static."
)
_UNFINISHED = (
    "The search did not converge: at {} the likelihood still rises, perhaps toward a boundary. "
    "The standard errors mean little. Give an instance as another start, or try another family."
)
_ROUGH_CURVATURE = (
    "The curvature is lost in rounding or at a kink, at {}, so the standard errors are rough. If "
    "the values vary little beside their size, subtract a constant."
)
_NO_MAXIMUM = (
    "The likelihood has no maximum: it runs along a flat ridge, or up to a boundary, in {}. So "
    "the data do not determine that, and its standard errors mean little. A limit of this family "
    "fits as well, as an exponential does for Lomax on a light tail. Try another family."
)
_AT_END = (
    "The maximum is on the boundary of the range, at {}, so its standard error is rough. The "
    "data show weaker or more negative dependence than this family has. Try another."
)
_NEARLY_FLAT = (
    "The data barely determine {}: the likelihood is nearly a ridge there, or close to a boundary, "
    "so the standard errors are rough. A simpler family may do as well."
)


class Optimum(NamedTuple):
    """Where the optimiser has stopped."""

    objective: Objective
    point: Point
    is_cut_off: bool
    """Whether the likelihood goes on rising where the values give no law."""

    @staticmethod
    def of(objective: Objective, start: Point) -> "Optimum":
        end = optimise(objective, start)
        if not (fault := objective.fault(end.position)):
            return Optimum(objective, end, False)
        if objective.fault(start.position):
            raise NoFit(fault.rstrip("."))
        inside, outside = start.position, end.position
        for _ in range(14):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if objective.fault(middle) else (middle, outside)
        return Optimum(objective, objective.at(inside), True)


class Verdict(NamedTuple):
    """The estimates, their covariance, and whether they are at an ordinary maximum."""

    point: Point
    values: np.ndarray
    slopes: np.ndarray
    """Of the values in the transformed coordinates, at the point."""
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


def examine(optimum: Optimum) -> Verdict:
    objective, point, transform = optimum.objective, optimum.point, optimum.objective.transform
    values, steps = transform.values(point.position), probes(transform, point)
    slopes, spread = transform.slopes(values), point.scores @ point.scores.T
    found = -differences(lambda position: objective.at(position).gradient, point.position, steps)
    information = (found + found.T) / 2

    def rough(converged: bool, remark: str) -> Verdict:
        """Where the curvature says nothing, the spread of the scores still does."""
        remark = remark.format(_listed(transform, values))
        return Verdict(point, values, slopes, _inverse(spread), converged, remark)

    if optimum.is_cut_off or not np.isfinite(information).all():
        return rough(False, _CUT_OFF)
    curvatures, axes = np.linalg.eigh(information)
    floored = np.maximum(curvatures, _FLAT)
    if ((axes.T @ point.gradient) ** 2 / floored).sum() > NEAR**2 or (curvatures < -0.1).any():
        return rough(False, _UNFINISHED)
    runs_off = (axes[:, curvatures < _FLAT] ** 2).sum(1) > 0.01
    # A true curvature is symmetric, and the steps make it about 1e-4 in every direction.
    if not runs_off.any() and np.abs(steps @ (found - found.T) @ steps.T).max(initial=0) > 2e-6:
        return rough(True, _ROUGH_CURVATURE)

    is_at_end = (
        runs_off & transform.includes_low & (values - transform.low < 1e-4) & (point.gradient <= 0)
    )
    is_loose = ~runs_off & (axes**2 @ (1 / floored) > _LOOSE**2)
    values = np.where(is_at_end, transform.low, values)
    cases = (_NO_MAXIMUM, runs_off & ~is_at_end), (_AT_END, is_at_end), (_NEARLY_FLAT, is_loose)
    remarks = [
        text.format(_listed(transform, values, which)) for text, which in cases if which.any()
    ]
    # Those that have no maximum take the spread, and count as apart from the rest.
    information = np.where(runs_off[:, None] & runs_off[None], spread, information)
    information = np.where(runs_off[:, None] == runs_off[None], information, 0.0)
    converged = not (runs_off & ~is_at_end).any()
    return Verdict(point, values, slopes, _inverse(information), converged, " ".join(remarks))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A direction that has no information gets a vast variance, and not a negative one."""
    sizes = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    scales = np.outer(sizes, sizes)
    shares, axes = np.linalg.eigh(matrix / scales)
    return (axes / np.maximum(shares, 1e-13)) @ axes.T / scales


def _listed(
    transform: ParameterTransform, values: np.ndarray, chosen: np.ndarray | None = None
) -> str:
    places = np.arange(len(transform)) if chosen is None else np.flatnonzero(chosen)
    shown = [f"{transform.names[k]} = {values[k]:.6g}" for k in places[:6]]
    return ", ".join(shown) + ", ..." * (len(places) > 6)


# Optimising from one start after another, until one leads to an ordinary maximum.

T = TypeVar("T")

Prepare = Callable[[Parameters], tuple[T, Objective, np.ndarray]]
"""It gives a model, its surface and its starting values, or raises `NoFit`."""

_COARSE = 0.02
"""A transform is too coarse for differences if a row's share of a standard error is below this."""


def best_of(starts: Iterable[Parameters], prepare: Prepare[T]) -> tuple[T, Verdict]:
    """If none is ordinary, the one with the greatest likelihood. It raises `NoFit` if all do."""
    found, faults = [], []
    for start in starts:
        try:
            found += _optimisations(start, prepare)
        except NoFit as fault:
            faults.append(fault)
        if found and not found[-1][1].remark:
            break
    if not found:
        raise faults[-1]
    highest = max(verdict.point.log_likelihood for _, verdict in found)
    tied = [pair for pair in reversed(found) if pair[1].point.log_likelihood > highest - 1e-6]
    return min(tied, key=lambda pair: (not pair[1].converged, bool(pair[1].remark)))


def _optimisations(start: Parameters, prepare: Prepare[T]) -> Iterator[tuple[T, Verdict]]:
    """A transform that was only guessed from the starting values is made again from the scores."""
    model, verdict = _optimise(start, prepare)
    yield model, verdict
    count = len(start.transform)
    units = np.mean(verdict.point.scores[:count] ** 2, 1) ** -0.5
    if start.is_guessed and (verdict.remark or (units < _COARSE).any()):
        units = np.where(np.isfinite(units), units, 1.0) * verdict.slopes[:count]
        yield _optimise(start.around(verdict.values[:count], units), prepare)


def _optimise(start: Parameters, prepare: Prepare[T]) -> tuple[T, Verdict]:
    model, objective, values = prepare(start)
    return model, examine(Optimum.of(objective, objective.at(objective.transform.position(values))))
