"""Opening the pickles of commits 5fa7ca9 and 6e9d672. Never remove an entry.

Those name each class by its module, and hold its fields as they then were. So every old name is
put back where `pickle` looks for it, and a class whose fields have changed converts them as it is
loaded. A `Compound` or an `aggregate` was stored without its inputs, and opens as its table.
"""

import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any, Self

import numpy as np

from jaxtail.convolution.aggregate import Aggregate
from jaxtail.convolution.compound.marginal import Compound
from jaxtail.convolution.tables.law import completed, with_atoms
from jaxtail.convolution.tables.marginal import SumTable
from jaxtail.estimates.estimate import Estimate, MethodRecord
from jaxtail.estimates.row_labels import NO_LABELS
from jaxtail.fitting.likelihood.joint import JointModel
from jaxtail.fitting.transform import ParameterTransform, Range
from jaxtail.formulas.formula import restored_formula
from jaxtail.marginals.base import Affine, Marginal
from jaxtail.marginals.laws.atoms import NO_ATOMS, Atoms
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds
from jaxtail.marginals.laws.interpolated import InterpolatedLaw, SupportTransform
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.scipy_tables import (
    ContinuousTable,
    DiscreteTable,
    Floored,
    SciPyContinuous,
    SciPyDiscrete,
)
from jaxtail.marginals.tabulation import TabulatedMarginal
from jaxtail.numerics.tracing import eagerly, tolerating_nan
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.simulation.tuning import History

_METHODS = "asmussen_kroese base crude nr1 nr2 nr3 nr4 tilted_radial"
_MODULES = {
    "": "asymptote bounds portfolio",
    "bounds.": "result",
    "driver.": "estimate",
    "estimates.": "labels",
    "generators.": "amh base clayton custom frank gumbel independence joe",
    "lattice.bounds.": "result",
    "lattice.convolution.": "method",
    "marginals.": "custom pareto zero_inflated",
    "methods.": _METHODS,
    "simulation.methods.": "asmussen_kroese crude",
    "simulation.tuning.": "result",
    "totals.": "aggregate",
    "totals.compound.": "marginal",
    "tuning.": "result",
}
"""By package, the modules that held public names which are now elsewhere."""


class _Old(SimpleNamespace):
    """An object whose class is gone, as its fields."""


class _OldTuple(tuple):
    """The same for a named tuple."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


_PRIVATE = {
    "estimates.source.Source": MethodRecord,
    "fitting.likelihood.joint.Model": JointModel,
    "fitting.search.chart.Chart": ParameterTransform,
    "fitting.search.chart.Range": Range,
    "formulas.formula._restore": restored_formula,
    "marginals.curves.panels.Panels": _OldTuple,
    "marginals.curves.panels.Stretch": SupportTransform,
    "marginals.curves.standard.Standard": _Old,
    "marginals.laws.continuous.Continuous": _Old,
    "marginals.laws.mixed.Joined": _Old,
    "marginals.laws.mixed.Mixed": _Old,
    "marginals.laws.steps.Steps": _Old,
    "marginals.scipy_law.SciPyLaw": SciPyContinuous,
    "marginals.scipy_law._Table": ContinuousTable,
    "marginals.scipy_steps.DiscreteLaw": SciPyDiscrete,
    "marginals.scipy_steps.Floored": Floored,
    "marginals.scipy_steps._Table": DiscreteTable,
    "marginals.shifted.Shifted": Affine,
    "marginals.trust.Trust": _OldTuple,
    "numerics.formula._restore": restored_formula,
    "simulation.tuning.result.History": History,
    "totals.total.Table": SumTable,
    "totals.total.Total": Aggregate,
    "tuning.result.History": History,
}
"""What stands for each private name that has moved or gone."""


def register(public: dict[str, Any]) -> None:
    """`public` are the package's exports, by name."""
    for package, modules in _MODULES.items():
        for module in modules.split():
            vars(_module(package + module)).update(public | vars(_module(package + module)))
    for path, successor in _PRIVATE.items():
        module, _, name = path.rpartition(".")
        setattr(_module(module), name, successor)

    _converts(Portfolio, lambda old: {"_names": None} | old)
    _converts(Estimate, lambda old: {"_source": MethodRecord(None), "_labels": NO_LABELS} | old)
    _converts(Marginal, lambda old: {"_atoms_and_kinks": None} | old)
    _converts(Affine, lambda old: {"scale": None} | old)
    _converts(Compound, lambda old: {"frequency": None, "severity": None} | old)
    _converts(Aggregate, lambda old: {"portfolio": None} | old)
    _converts(SumTable, _sum_table)
    _converts(DiscreteTable, lambda old: {"law": _law(old.pop("steps"))} | old)
    _converts(ContinuousTable, _continuous_table)


def _module(path: str) -> ModuleType:
    """An empty one if it is gone. Importing a module imports its package, so that is made too."""
    if "." in path:
        _module(path.rpartition(".")[0])
    return sys.modules.setdefault(f"jaxtail.{path}", ModuleType(f"jaxtail.{path}"))


def _converts(cls: Any, convert: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    set_state = getattr(cls, "__setstate__", lambda thing, state: vars(thing).update(state))
    cls.__setstate__ = lambda thing, state: set_state(thing, convert(state))


@tolerating_nan()
def _sum_table(old: dict[str, Any]) -> dict[str, Any]:
    """It lists only the intervals at sharp kinks, in which any of the mass may be misplaced."""
    law, (low, high) = _law(old["law"]), old.pop("blurred").T
    if len(low):
        before, after = np.exp(-law.cum_hazard(np.stack([low, high])))
        law = law.with_local_errors(law.errors_on(low, high, before - after))
    return old | {"law": law, "inputs": None}


def _continuous_table(old: dict[str, Any]) -> dict[str, Any]:
    *errors, kinks = old["standard"].trust
    law = _interpolated(old["standard"].panels, ErrorBounds(*errors), kinks)
    return old | {"standard": TabulatedMarginal(law)}


@tolerating_nan()
def _law(old: _Old) -> Law:
    """Atoms, or a continuous part, or a mixture of the two."""
    parts, weights = getattr(old, "parts", [old]), getattr(old, "weights", np.ones(1))
    atoms, continuous = NO_ATOMS, None
    if hasattr(parts[0], "masses"):
        atoms = Atoms(parts[0].values, weights[0] * parts[0].masses)
    if hasattr(parts[-1], "form"):
        continuous = _interpolated(parts[-1].form, EXACT, parts[-1].kinks)
    law = eagerly(with_atoms, atoms, continuous, weights[-1])
    return completed(law, old.end, old.slack, ErrorBounds(*old.trust[:3]), old.has_gaps)


def _interpolated(
    panels: _OldTuple, error_bounds: ErrorBounds, kinks: np.ndarray
) -> InterpolatedLaw:
    transform, edges, _, bottoms, tops, forward, inverse = panels
    logits = np.append(bottoms[0], tops)
    polynomials = (forward.reshape(-1, 8), inverse.reshape(-1, 8))
    kinks = kinks if kinks.any() else np.zeros(0)
    return InterpolatedLaw.through(transform, edges, logits, polynomials, error_bounds, kinks)
