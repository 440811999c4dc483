"""The value at risk by simulation."""

from jaxtail.estimates.levels import nan_if_invalid, tail_beyond
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, frozen, xp
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.driver.entries import for_each
from jaxtail.simulation.measures.centre import find_centre
from jaxtail.simulation.measures.kernels import SurveyKernel
from jaxtail.simulation.measures.survey import (
    THIN_DRAWS,
    Survey,
    Target,
    checked_quantile,
    narrowed,
)
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.model import Model, model_of


def simulate_values_at_risk(
    portfolio: Portfolio, _: AbstractMethod, levels: Numeric, request: Request
) -> Results:
    return for_each(_value_at_risk, (model_of(portfolio),), levels, request)


def _value_at_risk(model: Model, level: Numeric, request: Request) -> Outcome:
    """A Newton step from the centre, on fresh draws, checked against the probability."""
    tail = tail_beyond(level)
    target = Target.of(model, tail)
    _, (s, _, _, is_regular), density = find_centre(target, request, by_risk=False)
    draws = request
    if request.num_samples is None and is_regular:
        # The run watches the probability; the margin is for its distance from `tail`.
        draws = request._replace(rtol=0.95 * request.rtol * s * density / tail)
    elif request.num_samples is None:
        draws = request._replace(num_samples=THIN_DRAWS)
    survey = Survey.at(model, s, target.width, draws, by_risk=False)
    newton = s + (survey.probability - tail) / density
    quantile = checked_quantile(target, survey, frozen(newton), density, survey.noise, is_regular)
    if request.num_samples is None and not quantile.is_regular:
        survey, quantile = narrowed(target, survey, quantile, lambda q: q.error / q.s, request.rtol)

    value = quantile.s + (newton - frozen(newton))
    error = xp.maximum(quantile.error, RESOLUTION * frozen(value))
    outcome = survey.outcome.select(slice(1))
    outcome = outcome._replace(
        value=value[None],
        std_error=error[None],
        deviation=outcome.deviation * quantile.error / quantile.noise,
    )
    missed = quantile.error / request.wanted > xp.abs(value)
    by_tables = survey.noise > survey.outcome.std_error[SurveyKernel.TAIL]
    outcome = outcome.with_trouble(Trouble.IMPRECISE, missed & by_tables)
    outcome = outcome.with_trouble(Trouble.THIN, missed & ~by_tables & ~quantile.is_regular)
    return nan_if_invalid(survey.reach.checked(outcome, tail), level)
