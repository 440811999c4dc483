"""SciPy's laws that have atoms, or that are given one where their lower tail is cut off."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.curves.tabulation import Unfit
from jaxtail.marginals.laws.mixed import Joined
from jaxtail.marginals.laws.steps import Steps
from jaxtail.marginals.scipy_law import NEGLIGIBLE, NoLowerEnd
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, Real, tolerating_nan

_MOST_VALUES = 2**20
_LEAST_MASS = 1e-5 * TINY


@dataclasses.dataclass(frozen=True, eq=False)
class _Table:
    """It is static, so that JAX neither traces nor differentiates it."""

    steps: Steps
    index: float | None
    label: str


class DiscreteLaw(ComposedMarginal):
    """It keeps the masses, and not SciPy's object."""

    table: _Table = eqx.field(static=True)

    def __init__(self, law: Any, label: str, loc: float = 0.0) -> None:
        """`law` is frozen with no `loc`, or of the newer kind. It raises `Unfit`."""
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            self.table = _Table(*_steps_of(law, loc), label)

    def __repr__(self) -> str:
        return self.table.label

    def _build_law(self) -> Steps:
        return self.table.steps

    def _variation(self) -> Real | None:
        return self.table.index


class Floored(ComposedMarginal):
    """The larger of a law and a floor, for a wrapper that looks only above that floor."""

    above: AbstractMarginal
    """The law given that it is above the floor."""
    weights: Numeric
    """The probabilities of the floor, and of what is above."""

    def __repr__(self) -> str:
        return repr(self.above)

    def _build_law(self) -> Joined:
        law = self.above._law()
        return Joined.of(Steps.at(law.start), law, self.weights)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.above]


def _steps_of(law: Any, loc: float) -> tuple[Steps, float | None]:
    """With the tail index, if that is known."""
    family = getattr(law, "dist", None)
    if hasattr(family, "xk"):
        return Steps.of(np.asarray(law.dist.xk, float) + loc, law.dist.pk), np.inf
    lower, upper = map(float, law.support())
    middle = float(np.floor(law.median()))
    if not lower <= middle <= upper:
        raise Unfit(f"SciPy gives {middle:g} as its median")
    below = _masses(law, middle - 1, lower, -1, 1e-5 * NEGLIGIBLE)
    if len(below) == _MOST_VALUES and lower == -np.inf:
        raise NoLowerEnd
    above = _masses(law, middle, upper, 1, _LEAST_MASS)
    masses, values = np.append(below[::-1], above), middle + np.arange(-len(below), len(above))
    rest, index = (0.0, np.inf) if values[-1] == upper else _beyond(above, values[-1])
    if rest > 1e-6:
        rest = float((law.sf if hasattr(law, "sf") else law.ccdf)(values[-1]))
    if not (abs(masses.sum() + rest - 1) < 1e-6 and rest < 1e-3):
        raise Unfit(f"the {len(masses):,} values about its median hold {masses.sum():.6g} of it")
    if values[-1] == upper:
        return Steps.of(values + loc, masses), index
    steps = Steps.of(np.append(values, values[-1] + 1) + loc, np.append(masses, rest))
    trust = steps.trust.no_deeper_than(-np.log(rest))
    return dataclasses.replace(steps, end=np.array(np.inf), trust=trust), index


def _masses(law: Any, first: float, last: float, side: int, least: float) -> np.ndarray:
    """From one value toward another, until they have faded or there are too many."""
    count, masses = int(min(side * (last - first) + 1, _MOST_VALUES)), np.zeros(0)
    while len(masses) < count:
        offsets = np.arange(len(masses), min(max(2 * len(masses), 64), count))
        masses = np.append(masses, more := law.pmf(first + side * offsets))
        if (is_lost := np.isnan(masses)).any():
            masses = masses[: np.argmax(is_lost)]
            if not (masses[-1:] < least).any():
                raise Unfit(f"its pmf is NaN at {first + side * len(masses):g}")
            break
        if (more[len(more) // 2 :] < least).all():
            break
    return masses[: np.flatnonzero(masses >= least).max(initial=-1) + 1]


def _beyond(masses: np.ndarray, last: float) -> tuple[float, float | None]:
    """About how much lies past these masses, if they go on as a power; and the tail index."""
    if len(masses) < _MOST_VALUES:
        return _LEAST_MASS, np.inf
    back = len(masses) // 8
    near, far = -np.diff(np.log(masses[[-1 - 2 * back, -1 - back, -1]])) / np.diff(
        np.log(last - back * np.array([2, 1, 0]))
    )
    index = round(float(far) - 1, 3) if abs(far / near - 1) < 1e-4 else None
    return float(masses[-1] * last / (far - 1)) if far > 1 else 1.0, index
