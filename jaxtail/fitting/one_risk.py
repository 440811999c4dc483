"""Fitting one column by itself, with one family or the best of several."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.request import Progress
from jaxtail.fitting import diagnostics
from jaxtail.fitting.candidates import FAR_BETTER, Candidate, aic_of, promoted, ranked
from jaxtail.fitting.data import Column, check_enough
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.optimise import NoFit, Objective
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.quadrature import WeightedRows
from jaxtail.fitting.splice import Splice
from jaxtail.fitting.starts import marginal_starts, name_of
from jaxtail.fitting.verdict import NEAR, Optimum, Verdict, best_of, examine
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.lomax import Pareto

_LOWEST = 10
"""The data start abruptly if the gap below them is wider than the span of this many values."""


class RiskFit(NamedTuple):
    margin: Parametric
    verdict: Verdict
    candidates: list[Candidate]
    remarks: list[str]
    """On the data, and on the choice among several families. Some may be empty."""

    def warnings(self, values: np.ndarray, verdict: str) -> list[str]:
        """Once the fit has ended at these values. `verdict` is the search's, if it still holds."""
        causes = [remark for remark in self.remarks if remark]
        effects = [remark for remark in diagnostics.tail_remarks(self.margin, values) if remark]
        if verdict and not self.verdict.converged:
            causes, verdict = [*causes, verdict + _on_threshold(self.margin.column)], ""
        # What is wrong with the law goes into one warning with its likely cause.
        if causes:
            causes, effects = [*causes[:-1], "\n".join([causes[-1], *effects])], []
        return [*causes, verdict, *effects]


def fit_risk(
    column: Column, choices: Sequence[Any], progress: Progress, splice: Splice | None = None
) -> RiskFit:
    """With a splice, the choices are those for its body."""
    check_enough(column)
    rows = WeightedRows.of(column, splice and splice.threshold)
    is_choice, tried = len(choices) > 1, []
    # An empirical body takes any residue or pile as it is.
    checked = column
    if splice and choices[0] is Empirical:
        is_body = column.values <= splice.threshold
        checked = column._replace(is_censored=column.is_censored | is_body)
    residue = diagnostics.residue(checked)
    rounding = diagnostics.pile_on_least(column) if is_choice else ""
    for choice in choices:
        # Pareto's density peaks at the least value, so a pile there would win it the choice.
        tried.append(_try(column, rows, choice, splice, rounding if choice is Pareto else ""))
        progress.advance(1)
    tried = ranked(tried, handicap=np.inf)
    while splice and (fault := _fault(tried[0][1])):
        failed = Candidate.failed(column.name, tried[0][0].family, None, fault.rstrip("."))
        tried = ranked([*tried[1:], (failed, None)], handicap=np.inf)
    if is_choice:
        tried = promoted(tried, lambda found: _end(found) == np.inf, FAR_BETTER, "having no end")
    best, found = tried[0]
    if found is None:
        families = f"{best.family} cannot" if len(choices) == 1 else "No built-in family can"
        advice = "Try another start or family, or take the data as they are with jt.Empirical."
        if residue:
            advice = residue
        elif (column.values < 0).any():
            advice += " If negative amounts are refunds, net them against the losses they repay."
        raise ValueError(f"{families} be fitted to {column.subject}: {best.note}. {advice}")
    margin, verdict = found
    if rows.weights is not None:
        verdict = _on_all_rows(margin, verdict)
        best = _candidate(best.family, margin, verdict)._replace(note=best.note)
    candidates = [best, *(row for row, _ in tried[1:])]
    remarks = [
        diagnostics.pile_on_largest(column),
        diagnostics.pile_within(checked, not (rounding or residue)),
    ]
    shrinkage = residue or rounding or _passed_over(column, candidates)
    remarks.append(shrinkage or (_abrupt_start(column, rows, splice, best) if is_choice else ""))
    if splice and _end(found) < np.inf:
        remarks.append(
            f"The tail fitted to {column.subject} has a negative xi, and ends at "
            f"{_end(found):.6g}, so that no larger loss is possible. If that is not so, try "
            "another threshold, or leave it out and name a family with no end."
        )
    elif is_choice and _end(found) < np.inf:
        remarks.append(
            f"The family chosen for {column.subject} ends at {_end(found):.6g}, so that no larger "
            "loss is possible. If that is not so, name a family with no end, such as jt.Weibull."
        )
    return RiskFit(margin, verdict, candidates, remarks)


def fit_family(
    column: Column, rows: WeightedRows, starts: Iterable[Parameters]
) -> tuple[Parametric, Verdict]:
    """By the likelihood of `rows`, which stand for the column. It may raise `NoFit`."""
    zeros = [column.is_zero.mean()] if column.is_zero.any() else []

    def prepare(start: Parameters) -> tuple[Parametric, Objective, np.ndarray]:
        margin = Parametric(column, start)
        likelihood = Parametric(rows.column, start).alone
        values = np.append(start.start(), zeros)
        if likelihood(values).is_lost().any():
            is_lost = margin.alone(values).is_lost()
            raise NoFit(
                f"from {start.law!r} it has no density at {column.first(is_lost)}, or none with a "
                "slope in each parameter"
            )
        return margin, Objective(likelihood, margin.transform, margin.check, rows.weights), values

    return best_of(starts, prepare)


def _on_all_rows(margin: Parametric, verdict: Verdict) -> Verdict:
    """The search goes on if the optimum of the weighted rows is not that of the whole column."""
    objective = Objective(margin.alone, margin.transform, margin.check)
    point = objective.at(verdict.point.position)
    squared_distance = point.gradient @ verdict.inverse_information @ point.gradient
    if not verdict.converged or squared_distance < NEAR**2:
        return verdict._replace(point=point)
    return examine(Optimum.of(objective, point))


def _fault(found: tuple[Parametric, Verdict] | None) -> str:
    """Why the estimates give no law; empty if they do, or if there are none."""
    if found is None:
        return ""
    margin, verdict = found
    return Objective(margin.alone, margin.transform, margin.law).fault(verdict.point.position)


def _end(found: Any) -> float:
    margin, verdict = found
    law = margin.parameters.at(verdict.values)
    law = law.tail if margin.splice else law
    return float(law._lower() + law._width())


def _on_threshold(column: Column) -> str:
    return (
        " Above a reporting threshold, the class jt.GeneralizedPareto may start at the threshold."
    ) * (column.least_threshold > 0)


def _abrupt_start(
    column: Column, rows: WeightedRows, splice: Splice | None, best: Candidate
) -> str:
    """A threshold that was left out, or set too low, spoils any family that starts at 0."""
    lowest = np.unique(column.values[column.is_exact])[:_LOWEST]
    least, gap = float(lowest[0]), lowest[0] - column.least_threshold
    if gap <= lowest[-1] - least or column.intervals is not None:
        return ""
    excess = column.values[column.is_exact] - least
    start = GeneralizedPareto(0.5, float(excess.mean()) / 2, least)
    rival, found = _try(column, rows, start, splice, "")
    # Its start is one more number from the data.
    gain = best.aic - (rival.aic + 2)
    if not (rival.converged and gain > FAR_BETTER and _end(found) == np.inf):
        return ""
    return (
        f"{column.subject} starts abruptly at {least:g}, as at a reporting threshold, and a "
        f"generalized Pareto law from there has an AIC lower by {gain:.0f} than the chosen "
        f"{best.family}. Give the threshold as truncated_below=, or name the family "
        f"jt.GeneralizedPareto(0.5, loc={least!r})."
    )


def _passed_over(column: Column, candidates: Sequence[Candidate]) -> str:
    best, rival = candidates[0], min(candidates, key=lambda row: row.aic)
    if rival.aic > best.aic - FAR_BETTER:
        return ""
    return (
        f"For {column.subject}, {rival.family} has an AIC lower by {best.aic - rival.aic:.0f} than "
        f"the chosen {best.family}, but did not converge. So no built-in family may suit these "
        "data. Check the fit with jt.plot.fit, and see .candidates."
    )


def _try(
    column: Column, rows: WeightedRows, choice: Any, splice: Splice | None, objection: str
) -> tuple[Candidate, tuple[Parametric, Verdict] | None]:
    family = name_of(choice)
    if objection:
        return Candidate.failed(column.name, family, None, objection), None
    starts = splice.starts(choice, column) if splice else marginal_starts(choice, column)
    try:
        found = fit_family(column, rows, starts)
    except NoFit as error:
        return Candidate.failed(column.name, family, None, str(error)), None
    return _candidate(family, *found), found


def _candidate(family: str, margin: Parametric, verdict: Verdict) -> Candidate:
    log_likelihood = verdict.point.log_likelihood
    scores = log_likelihood, aic_of(log_likelihood, margin.estimated)
    return Candidate(margin.column.name, family, None, *scores, verdict.converged, verdict.remark)
