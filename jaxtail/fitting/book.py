"""Fitting a copula to margins that have been fitted alone, and then perhaps everything at once."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.copulas.family import ClosedFormGenerator
from jaxtail.estimates.request import Progress
from jaxtail.fitting.candidates import FAR_BETTER, Candidate, aic_of, promoted, ranked
from jaxtail.fitting.empirical import Taus
from jaxtail.fitting.likelihood.joint import JointModel, Likelihood, parts_of
from jaxtail.fitting.likelihood.margins import Margin, Ranked
from jaxtail.fitting.optimise import NoFit, Objective, Rows, differences, distance, probes
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.starts import copula_starts, name_of
from jaxtail.fitting.verdict import NEAR, Optimum, Verdict, best_of, examine
from jaxtail.numerics.compiling import map_in_threads
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, TINY

_UNDECIDED = 2.0
"""The usual difference in AIC within which data do not tell two models apart."""
_SOME_TAIL_DEPENDENCE = 0.1


class Margins(NamedTuple):
    """After the first step."""

    margins: Sequence[Margin]
    verdicts: Sequence[Verdict]
    """Of those that have parameters."""

    @property
    def position(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(verdict.point.position for verdict in self.verdicts)])

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(verdict.values for verdict in self.verdicts)])


class BookFit(NamedTuple):
    model: JointModel
    values: np.ndarray
    covariance: np.ndarray
    verdict: Verdict
    """Of the last step."""
    log_likelihood: float
    candidates: list[Candidate]


class _Tried(NamedTuple):
    likelihood: Likelihood
    alone: Verdict
    """Of the copula, with the margins fixed."""
    together: Optimum | None


def fit_book(
    first: Margins, choices: Sequence[tuple[Any, bool]], taus: Taus, joint: bool, progress: Progress
) -> BookFit:
    """`choices` are families with their sides."""
    _check_in_range(first)

    def try_sides(sides: Sequence[tuple[Any, bool]]) -> list[tuple[Candidate, _Tried | None]]:
        return [_try(first, choice, survival, taus, joint, progress) for choice, survival in sides]

    # A family's two sides share their kernels, so one thread takes both.
    families = [list(sides) for _, sides in itertools.groupby(choices, lambda pair: id(pair[0]))]
    tried = list(itertools.chain(*map_in_threads(try_sides, families)))
    # Dependence too strong to converge must not lose to independence.
    tried = ranked(tried, handicap=FAR_BETTER)
    # Every family with a parameter comes close to independence, which therefore keeps its place.
    if tried[0][0].converged and tried[0][0].family != "Independence":
        tried = promoted(tried, _joins_large_losses, _UNDECIDED, "its tail dependence")
    (best, found), *others = tried
    if found is None:
        raise ValueError(f"The copula {best.family} cannot be fitted to data: {best.note}.")
    likelihood, alone, together = found
    verdict = examine(together) if together else alone
    fixed = [] if together else first.verdicts
    values = np.concatenate([step.values for step in (*fixed, verdict)])
    covariance = covariance_of(likelihood, fixed, verdict)
    note = f"{best.note.removesuffix(alone.remark).strip()} {verdict.remark}".strip()
    best = best._replace(converged=verdict.converged, note=note)
    highest = best.log_likelihood if likelihood.is_pairwise else verdict.point.log_likelihood
    candidates = [best, *(c for c, _ in others)]
    return BookFit(likelihood.model, values, covariance, verdict, highest, candidates)


def _joins_large_losses(tried: Any) -> bool:
    """Such a copula asks for more capital, so a near tie goes to it."""
    model = tried.likelihood.model
    generator = model.copula.at(tried.alone.values)
    if isinstance(generator, EllipticalCopula):
        # With many degrees of freedom Student's is the Gaussian copula in all but name.
        coefficients = np.asarray(generator.tail_dependence[1])
        return bool(coefficients[coefficients < 1].max() > _SOME_TAIL_DEPENDENCE)
    is_built_in = isinstance(generator, ClosedFormGenerator)
    return is_built_in and bool(generator.tail_dependence[0 if model.survival else 1] > 0)


def _check_in_range(first: Margins) -> None:
    for margin, values in zip(first.margins, parts_of(first.margins, first.values), strict=False):
        column, cum_hazards = margin.column, margin.terms(values).cum_hazards[0]
        if margin.is_zero.any() and margin.law(values)._lower() < 0:
            raise ValueError(
                f"{column.subject} has zeros as its least values, but the fitted "
                f"{margin.law(values)!r} also goes below 0. Use a family that starts at 0."
            )
        is_lost = ~(cum_hazards < MAX_CUM_HAZARD) | ((cum_hazards <= TINY) & ~column.is_censored)
        if is_lost.any():
            raise ValueError(
                f"{column.subject} holds {column.first(is_lost)}, which the fitted "
                f"{margin.law(values)!r} puts further into a tail than 1e-300, out of any "
                "copula's range. Check that value, or use a family with a heavier tail."
            )


def _try(
    first: Margins, choice: Any, survival: bool, taus: Taus, joint: bool, progress: Progress
) -> tuple[Candidate, _Tried | None]:
    label, fixed, n = ("copula", name_of(choice), survival), first.values, len(first.margins)
    names = [margin.column.name for margin in first.margins]

    def prepare(copula: Parameters) -> tuple[Likelihood, Objective, np.ndarray]:
        likelihood = Likelihood(JointModel(first.margins, copula, survival), progress)

        def rows(theta: np.ndarray) -> Rows:
            return likelihood.copula_rows(np.append(fixed, theta))

        if (is_lost := rows(copula.start()).is_lost()).any():
            raise NoFit(
                f"from {copula.law!r} it has no density in row {np.argmax(is_lost)}. Start from "
                "weaker, positive dependence, or use another family"
            )
        transform = likelihood.model.copula_transform
        objective = Objective(rows, transform, lambda theta: copula.at(theta)._check_dimension(n))
        return likelihood, objective, copula.start()

    try:
        likelihood, alone = best_of(copula_starts(choice, names, taus), prepare)
        model, point, together = likelihood.model, alone.point, None
        if joint and len(fixed):
            objective = Objective(likelihood.rows, model.transform, model.law)
            together = Optimum.of(
                objective, objective.at(np.append(first.position, point.position))
            )
            point = together.point
    except NoFit as error:
        return Candidate.failed(*label, str(error)), None
    # The curvature in every parameter is costly, and waits until the choice is made.
    converged, note = alone.converged, alone.remark
    if converged and together and (together.is_cut_off or distance(model.transform, point) > NEAR):
        converged, note = False, "The search did not converge once the marginals moved too."
    values = model.transform.values(point.position) if together else np.append(fixed, alone.values)
    highest = likelihood.whole(values, point.log_likelihood)
    likelihood.forget()
    scores = highest, aic_of(highest, model.estimated)
    return Candidate(*label, *scores, converged, note), _Tried(likelihood, alone, together)


# The covariance of estimates that rest on an earlier step: fitted margins, or ranks.
#
# Each row moves the last step's estimates by its own score, and also by moving that earlier step.
# The covariance is the sum over the rows of the squares of those influences. A likelihood of pairs
# needs that form too, since its curvature alone is no measure of its information.


def covariance_of(likelihood: Likelihood, fixed: Sequence[Verdict], last: Verdict) -> np.ndarray:
    """Of the `fixed` margins' parameters, and then of those of the `last` step."""
    transform, margins = likelihood.model.transform, likelihood.model.margins
    if not fixed and not any(isinstance(margin, Ranked) for margin in margins):
        return (
            last.influences() @ last.influences().T if likelihood.is_pairwise else last.covariance
        )
    earlier = np.vstack([last.point.scores[:0], *(step.influences() for step in fixed)])

    def indirect_gains(position: np.ndarray) -> np.ndarray:
        """What each row adds to the log-likelihood by way of the earlier step."""
        values = transform.values(
            np.concatenate([*(step.point.position for step in fixed), position])
        )
        rows, through_ranks = likelihood.rows_and_rank_influences(values)
        return rows.scores[: len(earlier)].sum(1) @ earlier + through_ranks

    own_transform = likelihood.model.copula_transform if fixed else transform
    indirect = differences(indirect_gains, last.point.position, probes(own_transform, last.point))
    # A fit that has stopped at a boundary has no slopes, and has said that its errors are rough.
    has_slopes = last.converged or np.isfinite(indirect).all()
    influences = np.vstack([earlier, last.influences(indirect if has_slopes else 0.0)])
    return influences @ influences.T
