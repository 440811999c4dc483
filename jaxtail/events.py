"""A catastrophe model's event loss table as a risk, and the largest claim of a period."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxtail.convolution.compound.event_loss import EventLoss
from jaxtail.convolution.compound.largest import LargestClaim
from jaxtail.convolution.compound.marginal import Compound
from jaxtail.marginals.base import AbstractMarginal, Affine
from jaxtail.marginals.counts import Poisson
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.from_scipy import as_risk, is_law
from jaxtail.marginals.layer import Layer
from jaxtail.numerics.arguments import aligned, instance, labels_of, plain_name, some_reals
from jaxtail.numerics.tracing import Numeric, is_concrete, stop_gradient, xp
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.reinsurance.risks import AbstractReinsured, claims_in
from jaxtail.reinsurance.treaties import has_annual_terms

_MOST_ROWS_NAMED = 5


def event_table(rate: Any, mean: Any, std: Any = None, exposure: Any = None) -> Compound:
    """A period's total loss, from a table with a row for each event that may happen.

    Events occur independently, each a Poisson number of times. A column is a list, an array or a
    Series, or one number for all rows. Columns that have labels are matched by them.

    Args:
        rate: how often each event occurs in a period, on average.
        mean: its mean loss.
        std: the standard deviation of that loss, which is then `exposure` times a beta variable.
            With 0, and by default, the loss is its mean.
        exposure: the most that the event can cost.

    The mixture of the beta laws is tabulated, and its error is part of every `std_error`.

    - That is about 1e-7 for a thousand rows, and up to 1e-4 for 100,000 if many have a `std` near
      its upper bound or near 0. Such rows give steep steps, beside which a probability can be
      unreliable. They add up to ten seconds, and can slow a portfolio's simulation to minutes.
    - Losses below 1e-5 of the least mean may not be told apart, though the chance of no loss is
      exact.
    - Derivatives reach `.frequency`, a factor and a treaty's terms. The columns can be traced only
      with no `std`.

    >>> storm = jt.event_table([0.1, 0.01], mean=[20, 300], std=[15, 150], exposure=[200, 1000])
    >>> float(storm.mean()), round(float(storm.ppf(0.995)))
    (5.0, 285)
    """
    if std is not None and exposure is None:
        raise TypeError(
            "std needs exposure, the most that each event can cost, since a loss is exposure times "
            "a beta variable. Pass exposure too, or leave std out."
        )
    given = {"rate": rate, "mean": mean, "std": std, "exposure": exposure}
    columns, labels = _columns(
        {name: x for name, x in given.items() if x is not None or name in ("rate", "mean")}
    )
    if is_concrete(known := stop_gradient(columns)):
        _check_rows(known, labels)
    total = columns["rate"].sum()
    weights = columns["rate"] / total
    std = columns.get("std", np.zeros(()))
    if is_concrete(std) and not std.any():
        return Compound(Poisson(total), Empirical(columns["mean"], weights))
    if not is_concrete(columns):
        raise TypeError(
            "The columns of an event table with std cannot be traced. Build it outside, as storm. "
            "Then jt.Compound(jt.Poisson(factor * storm.frequency.mean()), storm.severity) scales "
            "its rates, and factor * storm its losses."
        )
    columns = {name: np.asarray(column) for name, column in columns.items()}
    severity = EventLoss(np.asarray(weights), columns["mean"], columns["std"], columns["exposure"])
    return Compound(Poisson(total), severity)


def _columns(given: dict[str, Any]) -> tuple[dict[str, Numeric], list[Hashable] | None]:
    """As vectors of one length, in the order of the first that has labels; and those labels."""
    columns = {name: _column(name, value) for name, value in given.items()}
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"Each column needs one entry for each event, but {listed}.")
    labelled = [name for name in lengths if labels_of(given[name]) is not None]
    labels = labels_of(given[labelled[0]]) if labelled else None
    for name in labelled[1:]:
        columns[name] = some_reals(name, aligned(name, given[name], labels, labelled[0]))
    shape = (max(lengths.values(), default=1),)
    return {name: xp.broadcast_to(column, shape) for name, column in columns.items()}, labels


def _column(name: str, value: Any) -> Numeric:
    """A vector, or one number."""
    entries = list(value.values()) if isinstance(value, Mapping) else value
    is_missing = np.zeros(0, bool)
    # What is no array of numbers is left to `some_reals`.
    with contextlib.suppress(TypeError, ValueError):
        is_missing = np.isnan(np.asarray(entries, float)) | np.ma.getmask(entries)
    if is_missing.ndim == 1 and is_missing.any():
        raise ValueError(
            f"{name} is missing in {_rows(is_missing, labels_of(value))}. Fill it in, or drop the "
            "event from every column."
        )
    column = some_reals(name, entries)
    if column.ndim > 1:
        raise ValueError(f"{name} must be one column of numbers, but has shape {column.shape}.")
    return column


def _check_rows(columns: dict[str, Numeric], labels: list[Hashable] | None) -> None:
    def refuse(is_wrong: Any, fault: str, advice: str) -> None:
        if is_wrong.any():
            first = np.argmax(is_wrong)
            row = ", ".join(f"{name} = {column[first]:.12g}" for name, column in columns.items())
            where = "There" if is_wrong.sum() == 1 else "In the first"
            raise ValueError(f"{fault} in {_rows(is_wrong, labels)}. {where} {row}. {advice}")

    for name, column in columns.items():
        refuse(np.isinf(column), f"{name} is infinite", "Pass finite numbers only.")
        refuse(column < 0, f"{name} is negative", "Rates and losses are at least 0.")
    if not columns["rate"].any():
        raise ValueError("rate is 0 in every row, so no event ever occurs. Check that column.")
    mean = columns["mean"]
    if (exposure := columns.get("exposure")) is not None:
        refuse(
            mean > exposure,
            "mean is above exposure",
            "An event costs at most its exposure; check the order of the columns, and their units.",
        )
        std = columns.get("std", np.zeros(()))
        refuse(
            (std > 0) & (std**2 >= mean * (exposure - mean)),
            "std is too large for a beta law",
            "It must be 0, or below sqrt(mean * (exposure - mean)): lower it, or raise exposure.",
        )


def _rows(is_chosen: np.ndarray, labels: list[Hashable] | None) -> str:
    """By their labels, or else by their positions from 0."""
    rows = np.flatnonzero(is_chosen)
    names = [repr(plain_name(labels[k] if labels else k)) for k in rows[:_MOST_ROWS_NAMED]]
    more = f" and {len(rows) - len(names):,} more" * (len(rows) > len(names))
    return f"row{'s' * (len(rows) > 1)} {', '.join(names)}{more}"


def largest_claim(compound: Any) -> AbstractMarginal:
    """The largest claim of a period, which is 0 if there is none. Its tail is the OEP curve.

    Args:
        compound: a `Compound`. It may be scaled, and net or ceded under treaties that have no
            annual terms.

    >>> fire = jt.Compound(jt.Poisson(10), jt.Pareto(2.0))
    >>> round(float(jt.largest_claim(fire).sf(10.0)), 6)
    0.095163
    """
    if isinstance(compound, Portfolio) and len(compound.marginals) > 1:
        raise TypeError(
            "compound must be one risk, not a portfolio, whose copula joins its risks' totals and "
            "says nothing of their claims. Take the largest claim of each risk, or for lines that "
            "share their events use jt.Compound(frequency, portfolio)."
        )
    if isinstance(compound, Portfolio):
        compound = next(iter(compound.marginals))
    if not is_law(compound):
        instance("compound", compound, Compound, "jt.event_table(...), or a fit's .marginal")
    risk = as_risk("compound", compound)
    if reason := why_no_claims(risk):
        raise ValueError(f"compound is {risk!r}, which {reason}")
    subject = claims_in("compound", risk)
    assert subject
    return LargestClaim(subject.gross.frequency, subject.severity)


def why_no_claims(risk: AbstractMarginal) -> str | None:
    """None if it is a sum of claims, each of which is a function of one gross claim."""
    if isinstance(risk, Compound):
        is_bare = risk.severity is None
        return "was stored without its claims. Build that Compound again." if is_bare else None
    if not isinstance(risk, Affine | AbstractReinsured | Layer):
        return "is no sum of claims. Pass a jt.Compound or a jt.event_table."
    if reason := why_no_claims(risk._parts()[0]):
        return reason
    if isinstance(risk, Affine) and risk.loc is not None:
        return "is shifted by an amount that belongs to no claim. Leave the shift out."
    if isinstance(risk, Layer):
        return (
            "is a layer of the period's total, and does not say what it leaves of each claim. "
            "For a layer of each claim, use jt.ceded(risk, jt.ExcessOfLoss(limit, attachment))."
        )
    if isinstance(risk, AbstractReinsured) and any(map(has_annual_terms, risk.cover)):
        return (
            "has annual terms, so what is recovered on a claim depends on the period's other "
            "claims. For a cover that is never used up, leave out reinstatements, "
            "aggregate_deductible and aggregate_limit, and any AggregateExcess."
        )
    return None
