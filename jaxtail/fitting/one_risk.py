"""Fitting one column by itself, with one family or the best of several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.request import Progress
from jaxtail.fitting import diagnostics
from jaxtail.fitting.candidates import FAR_BETTER, Candidate, aic_of, promoted, ranked
from jaxtail.fitting.data import Column, check_enough
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.optimise import NoFit, Objective
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.starts import marginal_starts, name_of
from jaxtail.fitting.verdict import Verdict, best_of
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


def fit_risk(column: Column, choices: Sequence[Any], progress: Progress) -> RiskFit:
    check_enough(column)
    is_choice, tried = len(choices) > 1, []
    residue = diagnostics.residue(column)
    rounding = diagnostics.pile_on_least(column) if is_choice else ""
    for choice in choices:
        # Pareto's density peaks at the least value, so a pile there would win it the choice.
        tried.append(_try(column, choice, rounding if choice is Pareto else ""))
        progress.advance(1)
    tried = ranked(tried, handicap=np.inf)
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
    (margin, verdict), candidates = found, [row for row, _ in tried]
    remarks = [
        diagnostics.pile_on_largest(column),
        diagnostics.pile_within(column, not (rounding or residue)),
    ]
    shrinkage = residue or rounding or _passed_over(column, candidates)
    remarks.append(shrinkage or (_abrupt_start(column, best) if is_choice else ""))
    if is_choice and _end(found) < np.inf:
        remarks.append(
            f"The family chosen for {column.subject} ends at {_end(found):.6g}, so that no larger "
            "loss is possible. If that is not so, name a family with no end, such as jt.Weibull."
        )
    return RiskFit(margin, verdict, candidates, remarks)


def _end(found: Any) -> float:
    margin, verdict = found
    law = margin.parameters.at(verdict.values)
    return float(law._lower() + law._width())


def _on_threshold(column: Column) -> str:
    return (
        " Above a reporting threshold, the class jt.GeneralizedPareto may start at the threshold."
    ) * (column.least_threshold > 0)


def _abrupt_start(column: Column, best: Candidate) -> str:
    """A threshold that was left out, or set too low, spoils any family that starts at 0."""
    lowest = np.unique(column.values[column.is_exact])[:_LOWEST]
    least, gap = float(lowest[0]), lowest[0] - column.least_threshold
    if gap <= lowest[-1] - least or column.intervals is not None:
        return ""
    excess = column.values[column.is_exact] - least
    rival, found = _try(column, GeneralizedPareto(0.5, float(excess.mean()) / 2, least), "")
    # Its start is one more number from the data.
    gain = best.aic - (rival.aic + 2)
    if not (rival.converged and gain > FAR_BETTER and _end(found) == np.inf):
        return ""
    return (
        f"{column.subject} starts abruptly at {least:g}, as at a reporting threshold, and a "
        f"generalized Pareto law from there has an AIC lower by {gain:.0f} than the chosen "
        f"{best.family}. Give the threshold as fit_marginal's truncated_below=, or name the family "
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
    column: Column, choice: Any, objection: str
) -> tuple[Candidate, tuple[Parametric, Verdict] | None]:
    label = column.name, name_of(choice), None

    def prepare(start: Parameters) -> tuple[Parametric, Objective, np.ndarray]:
        margin = Parametric(column, start)
        if (is_lost := margin.alone(margin.start()).is_lost()).any():
            raise NoFit(
                f"from {start.law!r} it has no density at {column.first(is_lost)}, or none with a "
                "slope in each parameter"
            )
        return margin, Objective(margin.alone, margin.transform, margin.law), margin.start()

    if objection:
        return Candidate.failed(*label, objection), None
    try:
        margin, verdict = best_of(marginal_starts(choice, column), prepare)
    except NoFit as error:
        return Candidate.failed(*label, str(error)), None
    log_likelihood = verdict.point.log_likelihood
    scores = log_likelihood, aic_of(log_likelihood, margin.estimated)
    return Candidate(*label, *scores, verdict.converged, verdict.remark), (margin, verdict)
