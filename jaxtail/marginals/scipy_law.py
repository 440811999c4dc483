"""A continuous SciPy distribution that jaxtail has no family for."""

import copy
import dataclasses
import functools
import time
import warnings
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxtail.marginals.curves.standard import Standard
from jaxtail.marginals.curves.tabulation import Function, Source, Unfit, logit_of
from jaxtail.marginals.density import log_density_by_slope
from jaxtail.marginals.rescaled import Rescaled
from jaxtail.numerics.arguments import POSITIVE
from jaxtail.numerics.tracing import Numeric, tolerating_nan, xp

_SLOWEST = 3e-3
"""The seconds of processor time that SciPy may take for one value of many."""

NEGLIGIBLE = 1e-20
"""A law with no lower end starts where its cdf reaches this."""

_LIGHT_SPREADS = 100.0
"""That must be within this many interquartile ranges of the median."""


class NoLowerEnd(Exception):
    """The law has no lower end, and too heavy a tail on that side to be given one."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Table:
    """It is static, so that JAX neither traces nor differentiates it."""

    standard: Standard
    label: str
    cut: tuple[Any, float] | None = None
    """SciPy's object and where the table starts, if that is only where its cdf is negligible."""
    is_cut_short: bool = False
    """Whether this is the table `in_full`, below which the law still goes on."""

    @functools.cached_property
    def in_full(self) -> "_Table | None":
        """For a law with no lower end, a table that reaches as far down as SciPy's functions do."""
        if self.cut is None:
            return None
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            return _Table(_in_full(*self.cut) or self.standard, self.label, is_cut_short=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_full": self.in_full, "cut": None}


class SciPyLaw(Rescaled):
    """A pickle holds its tables and not SciPy's object, which may come back wrong from one."""

    table: _Table = eqx.field(static=True)
    scale: Numeric
    _domains: ClassVar = {"scale": POSITIVE}

    def __init__(self, law: Any, label: str, scale: Numeric, lower: float) -> None:
        """`law`, frozen or of the newer kind, given that it is above `lower`. It raises `Unfit`."""
        # Far out SciPy warns of what the table measures for itself.
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            is_cut = law.support()[0] == -np.inf and law.cdf(lower) <= NEGLIGIBLE
            cut = (copy.copy(law), lower) if is_cut else None
            self.table = _Table(Standard.of(_source_of(law, lower)), label, cut)
        self.scale = scale

    def __repr__(self) -> str:
        return self.table.label + f" * {self.scale:.6g}" * bool(self.scale != 1)

    def _standard(self) -> Standard:
        return self.table.standard

    def _with_whole_lower_tail(self) -> "SciPyLaw":
        if self.table.in_full is None:
            return self
        whole = copy.copy(self)
        vars(whole)["table"] = self.table.in_full
        return whole

    def _log_density(self, excess: Numeric) -> Numeric:
        # Where the table stops short of an end, its slope of 0 says nothing of the density.
        standard, values = self.table.standard, log_density_by_slope(self._law(), excess)
        x, (first, last) = standard._lower() + excess / self.scale, standard.law.ends
        is_lost = ((x < first) & (excess > 1e-200)) | ((x > last) & (excess < self._width()))
        return xp.where(is_lost & (values == -np.inf), np.nan, values)

    def _has_lower_end(self) -> bool:
        return not self.table.is_cut_short


def start_of(law: Any, above: float) -> tuple[float, float]:
    """Where a table of the law starts, and the probability below there that cannot be ignored.

    `above` is the least value that matters, which serves if the lower tail is heavy.
    """
    if (lower := float(law.support()[0])) > -np.inf:
        return lower, 0.0
    with warnings.catch_warnings(action="ignore"), tolerating_nan():
        (first, median, third), cdf = _quartiles(law), _guarded(law.cdf)
        for x in median - (third - first) * np.geomspace(1, _LIGHT_SPREADS, 40):
            if cdf(np.array([x]))[0] <= NEGLIGIBLE:
                return float(x), 0.0
        if above == -np.inf:
            raise NoLowerEnd
        floor = min(above, median) - (third - first)
        return float(floor), float(cdf(np.array([floor]))[0])


def _in_full(law: Any, lower: float) -> Standard | None:
    first, median, _ = _quartiles(law)
    x = lower - (median - first) * np.append(0.0, np.geomspace(0.01, 1e5, 400))
    is_lost = ~(_guarded(law.cdf)(x) > 1e-305)
    try:
        return Standard.of(_source_of(law, x[np.argmax(np.append(is_lost[:-1], True))]))
    except Unfit:
        return None


def _quartiles(law: Any) -> np.ndarray:
    quartiles = _guarded(law.ppf if hasattr(law, "ppf") else law.icdf)(np.array([0.25, 0.5, 0.75]))
    lower, upper = law.support()
    if not lower < quartiles[1] < upper:
        raise Unfit(f"SciPy gives {quartiles[1]:.6g} as its median")
    return quartiles


def _source_of(law: Any, lower: float) -> Source:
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
    return Source(logit, lower, upper, median, third - first, bins, density)


def _refuse_if_slow(function: Function, x: np.ndarray) -> None:
    """By this thread's own clock, which a busy machine does not advance."""
    start = time.thread_time()
    function(x)
    each = (time.thread_time() - start) / len(x)
    if each > _SLOWEST:
        raise Unfit(f"SciPy takes {each:.2g} s for each value, and thousands are needed")


def _guarded(function: Function) -> Function:
    """Some of SciPy's functions raise where they run out of range, which then ends the table."""

    def guarded(x: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(function(x), float)
        except (ArithmeticError, ValueError):
            return np.full(x.shape, np.nan)

    return guarded
