"""Fitting one column by itself, with one family or the best of several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.progress import Progress
from jaxtail.fitting.attempts import best_of
from jaxtail.fitting.candidates import FAR_BETTER, Candidate, aic_of, ranked
from jaxtail.fitting.data import Column, check_enough
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.search.surface import Surface, Unfit
from jaxtail.fitting.search.verdict import Verdict
from jaxtail.fitting.starts import marginal_starts, name_of
from jaxtail.marginals.pareto import Pareto

_PILED = 0.02
"""The share of the amounts on their least value from which they count as coarsely rounded."""


class RiskFit(NamedTuple):
    margin: Parametric
    verdict: Verdict
    candidates: list[Candidate]
    remark: str
    """On the choice among several families."""


def fit_risk(column: Column, choices: Sequence[Any], progress: Progress) -> RiskFit:
    check_enough(column)
    tried, rounding = [], _rounding(column) if len(choices) > 1 else ""
    for choice in choices:
        tried.append(_try(column, choice, rounding if choice is Pareto else ""))
        progress.advance(1)
    (best, found), *_ = tried = ranked(tried, handicap=np.inf)
    if found is None:
        families = f"{best.family} cannot" if len(choices) == 1 else "No built-in family can"
        raise ValueError(
            f"{families} be fitted to {column.subject}: {best.note}. Try another start or family, "
            "or take the data as they are with jt.Empirical."
        )
    (margin, verdict), candidates = found, [row for row, _ in tried]
    remark = rounding and f"In {column.subject}, {rounding}. Check the fit with jt.plot.fit."
    return RiskFit(margin, verdict, candidates, remark or _passed_over(column, candidates))


def _passed_over(column: Column, candidates: Sequence[Candidate]) -> str:
    best, rival = candidates[0], min(candidates, key=lambda row: row.aic)
    if rival.aic > best.aic - FAR_BETTER:
        return ""
    return (
        f"For {column.subject}, {rival.family} has an AIC lower by {best.aic - rival.aic:.0f} than "
        f"the chosen {best.family}, but did not converge. So no built-in family may suit these "
        "data. Check the fit with jt.plot.fit, and see .candidates."
    )


def _rounding(column: Column) -> str:
    """Pareto's density peaks at the least value, so a pile there would win it the choice."""
    exact = column.values[column.is_exact]
    if (count := (exact == exact.min()).sum()) <= max(2, _PILED * len(exact)):
        return ""
    return (
        f"{count / len(exact):.0%} of the amounts are their least, {exact.min():g}, as after "
        "coarse rounding. The likelihood takes them as exact, which may mislead the choice of a "
        "family"
    )


def _try(
    column: Column, choice: Any, objection: str
) -> tuple[Candidate, tuple[Parametric, Verdict] | None]:
    label = column.name, name_of(choice), None

    def prepare(start: Parameters) -> tuple[Parametric, Surface, np.ndarray]:
        margin = Parametric(column, start)
        if (is_lost := margin.alone(margin.start()).is_lost()).any():
            raise Unfit(
                f"from {start.law!r} it has no density at {column.first(is_lost)}, or none with a "
                "slope in each parameter"
            )
        return margin, Surface(margin.alone, margin.chart, margin.law), margin.start()

    if objection:
        return Candidate.failed(*label, objection), None
    try:
        margin, verdict = best_of(marginal_starts(choice, column), prepare)
    except Unfit as error:
        return Candidate.failed(*label, str(error)), None
    height = verdict.point.height
    scores = height, aic_of(height, margin.estimated)
    return Candidate(*label, *scores, verdict.converged, verdict.remark), (margin, verdict)
