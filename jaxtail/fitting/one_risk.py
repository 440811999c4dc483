"""Fitting one column by itself, with one family or the best of several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.estimates.progress import Progress
from jaxtail.fitting.candidates import Candidate, aic_of, ranked
from jaxtail.fitting.data import Column, check_enough
from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.search.surface import Surface, Unfit
from jaxtail.fitting.search.verdict import Verdict, best_of
from jaxtail.fitting.starts import marginal_starts, name_of


class RiskFit(NamedTuple):
    margin: Parametric
    verdict: Verdict
    candidates: list[Candidate]


def fit_risk(column: Column, choices: Sequence[Any], progress: Progress) -> RiskFit:
    check_enough(column)
    tried = []
    for choice in choices:
        tried.append(_try(column, choice))
        progress.advance(1)
    (best, found), *_ = tried = ranked(tried)
    if found is None:
        families = best.family if len(choices) == 1 else "No built-in family"
        raise ValueError(
            f"{families} can{'not' * (len(choices) == 1)} be fitted to {column.subject}: "
            f"{best.note}. Use another family, or take the data as they are with jt.Empirical."
        )
    margin, verdict = found
    return RiskFit(margin, verdict, [candidate for candidate, _ in tried])


def _try(column: Column, choice: Any) -> tuple[Candidate, tuple[Parametric, Verdict] | None]:
    label = column.name, name_of(choice), None

    def attempt(margin: Parametric) -> tuple[Surface, np.ndarray]:
        if (is_lost := margin.alone(margin.start()).is_lost()).any():
            raise Unfit(
                f"from {margin.parameters.law!r} it has no density at {column.first(is_lost)}"
            )
        return Surface(margin.alone, margin.chart, margin.law), margin.start()

    try:
        starts = marginal_starts(choice, column)
        margin, verdict = best_of((Parametric(column, start) for start in starts), attempt)
    except Unfit as error:
        return Candidate(*label, -np.inf, np.inf, False, str(error)), None
    height = verdict.point.height
    scores = height, aic_of(height, margin.estimated)
    return Candidate(*label, *scores, verdict.converged, verdict.remark), (margin, verdict)
