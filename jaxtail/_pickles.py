"""The stored form of everything that a user can hold.

An object is pickled as a call `restore(FORMAT, kind, arguments)`. The kind is its public name, or a
plain description if it has none, and the arguments are those that define it, by name. A table that
is costly to make rides along as plain arrays. So a pickle names no class, and the package's inside
can change without breaking one. A user's own subclass is pickled as any Python object is.

Restoring runs no constructor, since a gradient or an optimiser's state has the structure of a law
and values that no constructor would take.

To change what is stored, raise `FORMAT`, and have `restore` convert the arguments of the earlier
ones. Pickles from before there was a format are opened by `_migrations`.
"""

import copyreg
import dataclasses
import pickle
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from jaxtail.convolution.aggregate import Aggregate
from jaxtail.convolution.compound.event_loss import EventLoss, EventLossTable
from jaxtail.convolution.compound.largest import LargestClaim
from jaxtail.convolution.planned.method import PlannedConvolution
from jaxtail.convolution.tables.law import completed, with_atoms
from jaxtail.convolution.tables.marginal import SumTable
from jaxtail.cover_summaries import ReinsuranceSummary
from jaxtail.derivatives import Sensitivities
from jaxtail.estimates.estimate import MethodRecord
from jaxtail.estimates.row_labels import RowLabels
from jaxtail.fitting.candidates import Candidate, Candidates
from jaxtail.fitting.claims import ClaimsModel
from jaxtail.fitting.data import ClaimCounts, Column
from jaxtail.fitting.frequency import COUNT_FAMILIES, CountModel
from jaxtail.fitting.likelihood.joint import JointModel
from jaxtail.fitting.likelihood.margins import Margin, Parametric, Ranked
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.periods import Periods
from jaxtail.fitting.result import Fit
from jaxtail.fitting.scipy_family import SciPyFamily
from jaxtail.fitting.transform import ParameterTransform, Range
from jaxtail.formulas.formula import Formula, restored_formula
from jaxtail.marginals.base import Affine
from jaxtail.marginals.from_scipy import COUNTS
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.discrete import DiscreteLaw
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds, LocalErrors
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
from jaxtail.numerics.table import Table, UnevenMesh
from jaxtail.numerics.tracing import eagerly, tolerating_nan
from jaxtail.reinsurance.risks import ReinsuredClaims, ReinsuredTotal
from jaxtail.simulation.groups.marginal import SimulatedAggregate
from jaxtail.simulation.tuning import History
from jaxtail.summaries import Summary

FORMAT = 1

Arguments = dict[str, Any]

_writers: dict[type, tuple[str, Callable[[Any], Arguments]]] = {}
_readers: dict[str, Callable[..., Any]] = {}


def restore(version: int, kind: str, arguments: Arguments) -> Any:
    """Pickles call this by its module and name, so neither may ever change."""
    if version > FORMAT:
        raise pickle.UnpicklingError(
            f"This pickle has format {version}, and this jaxtail reads up to {FORMAT}. Upgrade it."
        )
    return _readers[kind](**arguments)


def _reduce(thing: Any) -> tuple[Any, ...]:
    kind, write = _writers[type(thing)]
    return restore, (FORMAT, kind, write(thing))


def _stores(
    cls: type, kind: str, write: Callable[[Any], Arguments], read: Callable[..., Any]
) -> None:
    _writers[cls], _readers[kind] = (kind, write), read
    copyreg.pickle(cls, _reduce)


def _stores_fields(cls: Any, kind: str) -> None:
    """For a dataclass whose fields are its arguments, perhaps with a leading underscore.

    A field that is newer than a pickle takes its default.
    """
    fields = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
    defaults = {field.name: field.default for field in dataclasses.fields(cls)}

    def read(**arguments: Any) -> Any:
        thing = object.__new__(cls)
        vars(thing).update(defaults | {fields[name]: value for name, value in arguments.items()})
        return thing

    _stores(cls, kind, lambda thing: {k: getattr(thing, f) for k, f in fields.items()}, read)


def register(public: Iterable[Any]) -> None:
    """`public` are the package's exports."""
    for cls in public:
        if isinstance(cls, type) and dataclasses.is_dataclass(cls) and cls is not Fit:
            _stores_fields(cls, cls.__name__)
    _stores_fields(Aggregate, "aggregate")
    _stores_fields(SimulatedAggregate, "simulated aggregate")
    _stores_fields(Summary, "summary")
    _stores_fields(ReinsuranceSummary, "reinsurance summary")
    _stores(ReinsuredTotal, "reinsured total", _write_reinsured, ReinsuredTotal)
    _stores(ReinsuredClaims, "reinsured claims", _write_reinsured, ReinsuredClaims)
    _stores_fields(Sensitivities, "sensitivities")
    _stores_fields(PlannedConvolution, "plan")
    _stores_fields(SciPyContinuous, "continuous scipy law")
    _stores_fields(SciPyDiscrete, "discrete scipy law")
    _readers["scipy count"] = lambda name, shapes: COUNTS[name](*shapes)
    _stores_fields(SciPyFamily, "scipy family")
    _stores_fields(Affine, "shifted law")
    _stores_fields(Floored, "floored law")
    _stores_fields(EventLoss, "event loss")
    _stores_fields(LargestClaim, "largest claim")
    _stores(Fit, "Fit", _write_fit, _read_fit)
    _stores(Candidate, "candidate", Candidate._asdict, Candidate)
    _stores(
        Candidates, "candidates", lambda rows: {"rows": list(rows)}, lambda rows: Candidates(rows)
    )
    _stores(History, "history", History._asdict, History)
    _stores(Formula, "formula", Formula.arguments, restored_formula)
    _stores(RowLabels, "row labels", RowLabels.arguments, RowLabels)
    _stores(MethodRecord, "method that ran", _write_method, MethodRecord)
    # Each table is stored once, so that trees which shared one still have the same structure.
    _stores(SumTable, "table of a sum", _write_table, _reader_of(SumTable))
    _stores(DiscreteTable, "discrete table", _write_table, _reader_of(DiscreteTable))
    _stores(EventLossTable, "table of an event loss", _write_table, _reader_of(EventLossTable))
    _stores(ContinuousTable, "continuous table", _write_continuous_table, _read_continuous_table)


def _write_method(record: MethodRecord) -> Arguments:
    """A user's own class need not exist where a result is loaded, so only its name is kept."""
    cls = type(record.method)
    return {
        "method": record.method if cls in _writers or cls.__module__ == "builtins" else cls.__name__
    }


def _write_reinsured(risk: ReinsuredClaims | ReinsuredTotal) -> Arguments:
    """Any tables are made again on first use."""
    return {"risk": risk.risk, "cover": risk.cover, "is_net": risk.is_net}


# Tables


def _write_table(table: SumTable | DiscreteTable | EventLossTable) -> Arguments:
    return vars(table) | {"law": _write_law(table.law)}


def _reader_of(cls: type) -> Callable[..., Any]:
    return lambda law, **rest: cls(law=_read_law(**law), **rest)


def _write_continuous_table(table: ContinuousTable) -> Arguments:
    """SciPy's object is left out, since it may come back wrong from a pickle."""
    law, in_full = _write_law(table.standard.law), table.in_full
    return {
        "law": law,
        "label": table.label,
        "in_full": in_full,
        "is_cut_short": table.is_cut_short,
    }


def _read_continuous_table(law: Arguments, in_full: Any, **rest: Any) -> ContinuousTable:
    table = ContinuousTable(TabulatedMarginal(cast(InterpolatedLaw, _read_law(**law))), **rest)
    vars(table)["in_full"] = in_full
    return table


def _write_law(law: Law) -> Arguments:
    """A tabulated law is atoms, or a continuous part, or a mixture of the two."""
    parts, weights = getattr(law, "parts", [law]), getattr(law, "weights", np.ones(1))
    places, masses, continuous = np.zeros(0), np.zeros(0), None
    if isinstance(parts[0], DiscreteLaw):
        places, masses = parts[0].atoms.below(np.inf)
    if isinstance(table := parts[-1], InterpolatedLaw):
        continuous = {
            "support": np.array([table.transform.lower, table.transform.upper]),
            "ends": table.ends,
            "edges": np.array(
                [cast(UnevenMesh, t.locator).edges for t in (table.forward, table.inverse)]
            ),
            "powers": np.array([table.forward.powers, table.inverse.powers]),
            "kinks": table.kinks,
        }
        if table.is_two_sided:
            continuous["spread"] = table.transform.spread
    relative, depth, gap_to_end, local = law.error_bounds
    return {
        "places": places,
        "masses": weights[0] * masses,
        "continuous": continuous,
        "weight": float(weights[-1]),
        "end": float(law.end),
        "tie_tolerance": float(law.tie_tolerance),
        "has_gaps": law.has_gaps,
        "relative_errors": relative,
        "depth": float(depth),
        "gap_to_end": float(gap_to_end),
        "local_errors": np.array(local),
    }


@tolerating_nan()
def _read_law(
    places: np.ndarray,
    masses: np.ndarray,
    continuous: Arguments | None,
    weight: float,
    end: float,
    tie_tolerance: float,
    has_gaps: bool,
    relative_errors: np.ndarray,
    depth: float,
    gap_to_end: float,
    local_errors: np.ndarray,
) -> Law:
    part = _read_continuous_part(**continuous) if continuous else None
    law = eagerly(with_atoms, Atoms(places, masses), part, weight)
    local = LocalErrors(*local_errors)
    error_bounds = ErrorBounds(relative_errors, np.array(depth), np.array(gap_to_end), local)
    return completed(law, end, tie_tolerance, error_bounds, has_gaps)


def _read_continuous_part(
    support: np.ndarray,
    ends: np.ndarray,
    edges: np.ndarray,
    powers: np.ndarray,
    kinks: np.ndarray,
    spread: np.ndarray | None = None,
) -> InterpolatedLaw:
    lower, upper = map(np.array, support)
    tables = map(Table.between, edges, powers)
    transform = SupportTransform(lower, upper, bool(upper < np.inf), spread)
    return InterpolatedLaw.of(lower, upper - lower, EXACT, kinks, transform, *tables, ends)


# A fit keeps its data for `plot.fit`, and which parameters were free for `std_error_of`.


def _write_fit(fit: Fit) -> Arguments:
    margins = [
        {
            "column": margin.column._replace(labels=None)._asdict(),
            "free": _write_free(margin.parameters) if isinstance(margin, Parametric) else None,
        }
        for margin in fit._margins
    ]
    joint = fit._amounts[0] if fit._amounts else None
    arguments = {
        "law": fit._law,
        "values": fit._values,
        "covariance": fit.covariance,
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "candidates": fit.candidates,
        "margins": margins,
        "copula": _write_free(joint.copula) if isinstance(joint, JointModel) else None,
    }
    if fit._counts:
        count = fit._counts[0]
        own = {"counts": count.counts._asdict(), "family": count.family.__name__}
        arguments["frequency"] = count._asdict() | own
    if isinstance(fit._model, ClaimsModel):
        arguments["periods"] = fit._model.periods._asdict()
    return arguments


def _read_fit(
    law: Any,
    values: np.ndarray,
    margins: list[Arguments],
    copula: Arguments | None,
    frequency: Arguments | None = None,
    periods: Arguments | None = None,
    **rest: Any,
) -> Fit:
    def margin(column: Arguments, free: Arguments | None) -> Margin:
        return (
            Parametric(Column(**column), _read_free(**free))
            if free
            else Ranked.of(Column(**column))
        )

    def count(counts: Arguments, family: str, **rest: Any) -> CountModel:
        families = {kind.__name__: kind for kind in COUNT_FAMILIES}
        return CountModel(ClaimCounts(**counts), families[family], **rest)

    if frequency and not periods:
        return Fit(count(**frequency), values, law, **rest)
    own = [margin(**each) for each in margins]
    model = own[0]
    if copula:
        book = law.severity.portfolio if periods else law
        model = JointModel(own, _read_free(**copula), book.survival)
    if frequency and periods:
        model = ClaimsModel(count(**frequency), model, Periods(**periods))
    return Fit(model, values, law, **rest)


def _write_free(free: Parameters) -> Arguments:
    ranges = zip(free.transform.names, map(Range._asdict, free.transform.ranges), strict=True)
    return {"law": free.law, "leaves": free.leaves, "ranges": list(ranges)}


def _read_free(
    law: Any, leaves: tuple[int, ...], ranges: list[tuple[str, Arguments]]
) -> Parameters:
    transform = ParameterTransform(
        (name for name, _ in ranges), (Range(**own) for _, own in ranges)
    )
    return Parameters(law, leaves, transform)
