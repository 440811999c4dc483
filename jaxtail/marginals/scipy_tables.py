"""SciPy's distributions that jaxtail has no family for, as tables."""

import copy
import dataclasses
import functools
import time
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.law import log_density_by_slope
from jaxtail.marginals.laws.mixed import MixedLaw, SplicedLaw
from jaxtail.marginals.tabulation import (
    CannotTabulate,
    Function,
    HostFunction,
    Rescaled,
    TabulatedMarginal,
    logit_of,
)
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, Real, tolerating_nan, xp

_SLOWEST = 3e-3
"""The seconds of processor time that SciPy may take for one value of many."""

NEGLIGIBLE = 1e-20
"""A law with no lower end starts where its cdf reaches this."""

_LIGHT_SPREADS = 100.0
"""That must be within this many interquartile ranges of the median."""


class NoLowerEnd(Exception):
    """The law has no lower end, and too heavy a tail on that side to be given one."""


@dataclasses.dataclass(frozen=True, eq=False)
class ContinuousTable:
    """It is static, so that JAX neither traces nor differentiates it."""

    standard: TabulatedMarginal
    label: str
    cut: tuple[Any, float] | None = None
    """SciPy's object and where the table starts, if that is only where its cdf is negligible."""
    is_cut_short: bool = False
    """Whether this is the table `in_full`, below which the law still goes on."""

    @functools.cached_property
    def in_full(self) -> "ContinuousTable | None":
        """For a law with no lower end, a table that reaches as far down as SciPy's functions do."""
        if self.cut is None:
            return None
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            return ContinuousTable(
                _in_full(*self.cut) or self.standard, self.label, is_cut_short=True
            )


class SciPyContinuous(Rescaled):
    """A pickle holds its tables and not SciPy's object, which may come back wrong from one."""

    table: ContinuousTable = eqx.field(static=True)
    scale: Numeric
    _domains: ClassVar = {"scale": POSITIVE}

    def __init__(self, law: Any, label: str, scale: Numeric, lower: float) -> None:
        """SciPy's `law` given that it is above `lower`, or -inf. It raises `CannotTabulate`."""
        # Far out SciPy warns of what the table measures for itself.
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            is_cut = law.support()[0] == -np.inf < lower and law.cdf(lower) <= NEGLIGIBLE
            cut = (copy.copy(law), lower) if is_cut else None
            self.table = ContinuousTable(TabulatedMarginal.of(_source_of(law, lower)), label, cut)
        self.scale = scale

    def __repr__(self) -> str:
        return self.table.label + f" * {self.scale:.6g}" * bool(self.scale != 1)

    def pdf(self, x: Any) -> Array:
        return self._pdf_past_tables(x)

    def _standard(self) -> TabulatedMarginal:
        return self.table.standard

    def _with_whole_lower_tail(self) -> "SciPyContinuous":
        if self.table.in_full is None:
            return self
        whole = copy.copy(self)
        vars(whole)["table"] = self.table.in_full
        return whole

    def _log_density(self, shifted_loss: Numeric) -> Numeric:
        # Where the table stops short of an end, its slope of 0 says nothing of the density.
        standard, values = self.table.standard, log_density_by_slope(self._law(), shifted_loss)
        x, (first, last) = standard._lower() + shifted_loss / self.scale, standard.law.ends
        is_lost = ((x < first) & ((shifted_loss > 1e-200) | self._is_two_sided())) | (
            (x > last) & (shifted_loss < self._width())
        )
        return xp.where(is_lost & (values == -np.inf), np.nan, values)

    def _has_lower_end(self) -> bool:
        return not self.table.is_cut_short

    def _is_two_sided(self) -> bool:
        return self.table.standard.law.is_two_sided

    def _has_breakpoints(self) -> bool:
        """Only its `_law` goes below `_lower`."""
        return self._is_two_sided()


def start_of(law: Any, above: float) -> tuple[float, float]:
    """Where a table of the law starts, and the probability below there that cannot be ignored.

    `above` is the least value that matters, which serves if the lower tail is heavy. If that too
    is -inf, so is the start.
    """
    if (lower := float(law.support()[0])) > -np.inf:
        return lower, 0.0
    with warnings.catch_warnings(action="ignore"), tolerating_nan():
        (first, median, third), cdf = _quartiles(law), _guarded(law.cdf)
        for x in median - (third - first) * np.geomspace(1, _LIGHT_SPREADS, 40):
            if cdf(np.array([x]))[0] <= NEGLIGIBLE:
                return float(x), 0.0
        if above == -np.inf:
            return -np.inf, 0.0
        floor = min(above, median) - (third - first)
        return float(floor), float(cdf(np.array([floor]))[0])


def _in_full(law: Any, lower: float) -> TabulatedMarginal | None:
    first, median, _ = _quartiles(law)
    x = lower - (median - first) * np.append(0.0, np.geomspace(0.01, 1e5, 400))
    is_lost = ~(_guarded(law.cdf)(x) > 1e-305)
    try:
        return TabulatedMarginal.of(_source_of(law, x[np.argmax(np.append(is_lost[:-1], True))]))
    except CannotTabulate:
        return None


def _quartiles(law: Any) -> np.ndarray:
    quartiles = _guarded(law.ppf if hasattr(law, "ppf") else law.icdf)(np.array([0.25, 0.5, 0.75]))
    lower, upper = law.support()
    if not lower < quartiles[1] < upper:
        raise CannotTabulate(f"SciPy gives {quartiles[1]:.6g} as its median")
    return quartiles


def _source_of(law: Any, lower: float) -> HostFunction:
    cdf, sf = _guarded(law.cdf), _guarded(law.sf if hasattr(law, "sf") else law.ccdf)
    (first, median, third), (own_lower, upper) = _quartiles(law), map(float, law.support())
    cut = max(cdf(np.array([lower]))[0], 0.0) if lower > own_lower else 0.0
    logit = logit_of(lambda x: (cdf(x) - cut) / (1 - cut), lambda x: sf(x) / (1 - cut), median)
    _refuse_if_slow(logit, np.linspace(first, third, 128))
    family = getattr(law, "dist", None)
    # With no density of its own SciPy takes differences of the cdf, which are no check on that.
    lacks_density = family is not None and family._pdf.__qualname__ == "rv_continuous._pdf"
    density = None if lacks_density else lambda x: _guarded(law.pdf)(x) / (1 - cut)
    bins = getattr(family, "_hbins", ())
    return HostFunction(logit, lower, upper, median, third - first, bins, density)


def _refuse_if_slow(function: Function, x: np.ndarray) -> None:
    """By this thread's own clock, which a busy machine does not advance."""
    start = time.thread_time()
    function(x)
    each = (time.thread_time() - start) / len(x)
    if each > _SLOWEST:
        raise CannotTabulate(f"SciPy takes {each:.2g} s for each value, and thousands are needed")


def _guarded(function: Function) -> Function:
    """Some of SciPy's functions raise where they run out of range, which then ends the table."""

    def guarded(x: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(function(x), float)
        except (ArithmeticError, ValueError):
            return np.full(x.shape, np.nan)

    return guarded


# SciPy's laws that have atoms, or that are given one where their lower tail is cut off.

_MOST_VALUES = 2**20
_LEAST_MASS = 1e-5 * TINY


@dataclasses.dataclass(frozen=True, eq=False)
class DiscreteTable:
    """It is static, so that JAX neither traces nor differentiates it."""

    law: DiscreteLaw
    index: float | None
    label: str


class SciPyDiscrete(ComposedMarginal):
    """It keeps the masses, and not SciPy's object."""

    table: DiscreteTable = eqx.field(static=True)

    def __init__(self, law: Any, label: str, loc: float = 0.0) -> None:
        """`law` is frozen with no `loc`, or of the newer kind. It raises `CannotTabulate`."""
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            self.table = DiscreteTable(*_discrete_law(law, loc), label)

    def __repr__(self) -> str:
        return self.table.label

    def _build_law(self) -> DiscreteLaw:
        return self.table.law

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

    def _build_law(self) -> SplicedLaw:
        law = self.above._law()
        return SplicedLaw.of(DiscreteLaw.at(law.start), law, self.weights)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.above]


class ByDifferences(ComposedMarginal):
    """A law under `grad` of its shapes: a mixture of those just beside it, with moving weights."""

    laws: tuple[AbstractMarginal, ...]
    weights: Numeric

    def _build_law(self) -> MixedLaw:
        return MixedLaw.of([law._law() for law in self.laws], self.weights)

    def _tails(self) -> Sequence[AbstractMarginal]:
        return self.laws


def _discrete_law(law: Any, loc: float) -> tuple[DiscreteLaw, float | None]:
    """With the tail index, if that is known."""
    family = getattr(law, "dist", None)
    if hasattr(family, "xk"):
        return DiscreteLaw.of(np.asarray(law.dist.xk, float) + loc, law.dist.pk), np.inf
    lower, upper = map(float, law.support())
    middle = float(np.floor(law.median()))
    if not lower <= middle <= upper:
        raise CannotTabulate(f"SciPy gives {middle:g} as its median")
    below = _masses(law, middle - 1, lower, -1, 1e-5 * NEGLIGIBLE)
    if len(below) == _MOST_VALUES and lower == -np.inf:
        raise NoLowerEnd
    above = _masses(law, middle, upper, 1, _LEAST_MASS)
    masses, values = np.append(below[::-1], above), middle + np.arange(-len(below), len(above))
    rest, index = (0.0, np.inf) if values[-1] == upper else _beyond(above, values[-1])
    if rest > 1e-6:
        rest = float((law.sf if hasattr(law, "sf") else law.ccdf)(values[-1]))
    if not (abs(masses.sum() + rest - 1) < 1e-6 and rest < 1e-3):
        raise CannotTabulate(
            f"the {len(masses):,} values about its median hold {masses.sum():.6g} of it"
        )
    if values[-1] == upper:
        return DiscreteLaw.of(values + loc, masses), index
    steps = DiscreteLaw.of(np.append(values, values[-1] + 1) + loc, np.append(masses, rest))
    error_bounds = steps.error_bounds.no_deeper_than(-np.log(rest))
    return dataclasses.replace(steps, end=np.array(np.inf), error_bounds=error_bounds), index


def _masses(law: Any, first: float, last: float, side: int, least: float) -> np.ndarray:
    """From one value toward another, until they have faded or there are too many."""
    count, masses = int(min(side * (last - first) + 1, _MOST_VALUES)), np.zeros(0)
    while len(masses) < count:
        offsets = np.arange(len(masses), min(max(2 * len(masses), 64), count))
        masses = np.append(masses, more := law.pmf(first + side * offsets))
        if (is_lost := np.isnan(masses)).any():
            masses = masses[: np.argmax(is_lost)]
            if not (masses[-1:] < least).any():
                raise CannotTabulate(f"its pmf is NaN at {first + side * len(masses):g}")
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
