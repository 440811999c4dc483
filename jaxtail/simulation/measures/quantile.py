"""The value at risk by simulation."""

from jaxtail.estimates.levels import nan_if_invalid, tail_beyond
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, frozen, xp
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.driver.entries import for_each
from jaxtail.simulation.driver.run import cap
from jaxtail.simulation.measures.centre import find_centre
from jaxtail.simulation.measures.kernels import SurveyKernel
from jaxtail.simulation.measures.survey import Quantile, Survey, Target, checked_quantile
from jaxtail.simulation.model import Model, model_of

_THIN_DRAWS = 2**14
"""Where S has little density, draws start at this many and grow fourfold."""


def simulate_values_at_risk(portfolio: Portfolio, levels: Numeric, request: Request) -> Results:
    return for_each(_value_at_risk, (model_of(portfolio),), levels, request)


def _value_at_risk(model: Model, level: Numeric, request: Request) -> Outcome:
    """A Newton step from the centre, on fresh draws, checked against the probability."""
    tail = tail_beyond(level)
    target = Target.of(model, tail)
    (s, _, _, is_regular), density, _ = find_centre(target, request, by_risk=False)
    draws = request
    if request.num_samples is None and is_regular:
        # The run watches the probability; the margin is for its distance from `tail`.
        draws = request._replace(rtol=0.95 * request.rtol * s * density / tail)
    elif request.num_samples is None:
        draws = request._replace(num_samples=_THIN_DRAWS)
    survey = Survey.at(model, s, target.width, draws, by_risk=False)
    newton = s + (survey.probability - tail) / density
    quantile = checked_quantile(target, survey, frozen(newton), density, survey.noise, is_regular)
    if request.num_samples is None and not quantile.is_regular:
        survey, quantile = _narrowed(target, survey, quantile, request)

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
    return nan_if_invalid(survey.reach.checked(outcome, survey.probability), level)


def _narrowed(
    target: Target, survey: Survey, quantile: Quantile, request: Request
) -> tuple[Survey, Quantile]:
    """Draw more until the band meets `rtol`, or stops shrinking, as it does across a gap."""
    count, shrinks = int(survey.outcome.num_samples), True
    # A band takes several runs, and a jump in a risk makes each root slow to find.
    most = cap(survey.kernel) / 32
    while quantile.error > request.rtol * quantile.s and shrinks and count < most:
        count, before = 4 * count, quantile
        draws = request._replace(num_samples=count)
        survey = Survey.at(target.model, before.s, target.width, draws, by_risk=False)
        density = before.noise / before.error
        quantile = checked_quantile(target, survey, before.s, density, survey.noise, False)
        shrinks = quantile.error < 0.9 * before.error
    return survey, quantile
