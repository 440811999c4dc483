"""Fitting one column by itself, with one family or the best of several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.progress import Progress
from jaxtail.fitting import piles
from jaxtail.fitting.attempts import best_of
from jaxtail.fitting.candidates import FAR_BETTER, Candidate, aic_of, promoted, ranked
from jaxtail.fitting.data import Column, check_enough
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.search.surface import NoFit, Surface
from jaxtail.fitting.search.verdict import Verdict
from jaxtail.fitting.starts import marginal_starts, name_of
from jaxtail.marginals.pareto import Pareto


class RiskFit(NamedTuple):
    margin: Parametric
    verdict: Verdict
    candidates: list[Candidate]
    remarks: list[str]
    """On the data, and on the choice among several families. Some may be empty."""


def fit_risk(column: Column, choices: Sequence[Any], progress: Progress) -> RiskFit:
    check_enough(column)
    is_choice, tried = len(choices) > 1, []
    rounding = piles.on_least(column) if is_choice else ""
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
        if (column.values < 0).any():
            advice += " If negative amounts are refunds, net them against the losses they repay."
        raise ValueError(f"{families} be fitted to {column.subject}: {best.note}. {advice}")
    (margin, verdict), candidates = found, [row for row, _ in tried]
    remarks = [piles.on_largest(column), rounding or _passed_over(column, candidates)]
    if is_choice and _end(found) < np.inf:
        remarks.append(
            f"The family chosen for {column.subject} ends at {_end(found):.6g}, so that no larger "
            "loss is possible. If that is not so, name a family with no end, such as jt.Weibull."
        )
    return RiskFit(margin, verdict, candidates, remarks)


def _end(found: Any) -> float:
    margin, verdict = found
    return float(margin.parameters.at(verdict.values)._width())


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

    def prepare(start: Parameters) -> tuple[Parametric, Surface, np.ndarray]:
        margin = Parametric(column, start)
        if (is_lost := margin.alone(margin.start()).is_lost()).any():
            raise NoFit(
                f"from {start.law!r} it has no density at {column.first(is_lost)}, or none with a "
                "slope in each parameter"
            )
        return margin, Surface(margin.alone, margin.chart, margin.law), margin.start()

    if objection:
        return Candidate.failed(*label, objection), None
    try:
        margin, verdict = best_of(marginal_starts(choice, column), prepare)
    except NoFit as error:
        return Candidate.failed(*label, str(error)), None
    height = verdict.point.height
    scores = height, aic_of(height, margin.estimated)
    return Candidate(*label, *scores, verdict.converged, verdict.remark), (margin, verdict)
