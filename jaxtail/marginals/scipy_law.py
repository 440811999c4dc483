"""A continuous SciPy distribution that jaxtail has no family for."""

import dataclasses
import time
import warnings
from typing import Any

import equinox as eqx
import numpy as np

from jaxtail.marginals.curves.standard import Standard
from jaxtail.marginals.curves.tabulation import Function, Source, Unfit, logit_of
from jaxtail.marginals.rescaled import Rescaled
from jaxtail.numerics.tracing import Numeric, tolerating_nan

_SLOWEST = 3e-3
"""The seconds of processor time that SciPy may take for one value of many."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Table:
    """It is static, so that JAX neither traces nor differentiates it."""

    standard: Standard
    label: str


class SciPyLaw(Rescaled):
    """It keeps a table and not SciPy's object, which may come back wrong from a pickle."""

    table: _Table = eqx.field(static=True)
    scale: Numeric

    def __init__(self, law: Any, label: str, scale: Numeric) -> None:
        """`law` is frozen, or of the newer kind. It raises `Unfit`."""
        # Far out SciPy warns of what the table measures for itself.
        with warnings.catch_warnings(action="ignore"), tolerating_nan():
            self.table = _Table(Standard.of(_source_of(law)), label)
        self.scale = scale

    def __repr__(self) -> str:
        return self.table.label + f" * {self.scale:.6g}" * bool(self.scale != 1)

    def _standard(self) -> Standard:
        return self.table.standard


def _source_of(law: Any) -> Source:
    sf, ppf = (law.sf, law.ppf) if hasattr(law, "sf") else (law.ccdf, law.icdf)
    lower, upper = map(float, law.support())
    first, median, third = _guarded(ppf)(np.array([0.25, 0.5, 0.75]))
    if not lower < median < upper:
        raise Unfit(f"SciPy gives {median:.6g} as its median")
    logit = logit_of(_guarded(law.cdf), _guarded(sf), median)
    _refuse_if_slow(logit, np.linspace(first, third, 128))
    family = getattr(law, "dist", None)
    # With no density of its own SciPy takes differences of the cdf, which are no check on that.
    lacks_density = family is not None and family._pdf.__qualname__ == "rv_continuous._pdf"
    density = None if lacks_density else _guarded(law.pdf)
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
