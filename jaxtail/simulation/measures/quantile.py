"""The value at risk by simulation."""

from jaxtail.estimates.levels import nan_if_invalid, tail_beyond
from jaxtail.estimates.outcome import RESOLUTION, Outcome, Results, Trouble, either
from jaxtail.estimates.request import Request
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, may_hold, xp
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.measures.atom import Atom
from jaxtail.simulation.measures.centre import Centre, find_centre
from jaxtail.simulation.measures.first_order import measure_each
from jaxtail.simulation.measures.kernels import SurveyKernel
from jaxtail.simulation.measures.survey import (
    THIN_DRAWS,
    Quantile,
    Survey,
    Target,
    checked_quantile,
    is_least,
    narrowed,
)
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.model import Model
from jaxtail.simulation.posing import hosted_model_of


def simulate_values_at_risk(
    portfolio: Portfolio, _: AbstractMethod, levels: Numeric, request: Request
) -> Results:
    return measure_each(_value_at_risk, (hosted_model_of(portfolio),), levels, request)


def _value_at_risk(model: Model, level: Numeric, request: Request) -> Outcome:
    at_least, tail = is_least(model, tail_beyond(level))
    least = Outcome.exactly(model.support()[0][None])
    outcome = either(at_least, lambda: least, lambda: _above_least(model, tail, request))
    return nan_if_invalid(outcome, level)


def _above_least(model: Model, tail: Numeric, request: Request) -> Outcome:
    target = Target.of(model, tail)
    centre = find_centre(target, request, by_risk=False)
    survey, quantile, newton = centre.survey, centre.quantile, 0.0
    if not (is_concrete(quantile) and quantile.is_on_atom):
        survey, quantile, newton = _from_centre(model, target, tail, centre, request)

    value = quantile.s + (newton - frozen(newton))
    if may_hold(quantile.is_on_atom) and model.risks.sum_has_atoms:
        atom = Atom.near(model, quantile.s, request, by_risk=False)
        value = xp.where(quantile.is_on_atom & atom.is_found, atom.s, value)
    error = xp.maximum(quantile.error, RESOLUTION * xp.abs(frozen(value)))
    outcome = survey.outcome.select(slice(1))
    outcome = outcome._replace(
        value=value[None],
        std_error=error[None],
        deviation=outcome.deviation * quantile.error / quantile.noise,
    )
    missed = quantile.error / request.wanted > target.scale(value)
    by_tables = survey.noise > survey.outcome.std_error[SurveyKernel.TAIL]
    outcome = outcome.with_trouble(Trouble.IMPRECISE, missed & by_tables)
    outcome = outcome.with_trouble(Trouble.THIN, missed & ~by_tables & ~quantile.is_regular)
    return survey.reach.checked(outcome, tail)


def _from_centre(
    model: Model, target: Target, tail: Numeric, centre: Centre, request: Request
) -> tuple[Survey, Quantile, Numeric]:
    """A Newton step on fresh draws, checked against the probability. The step has the gradient."""
    first, density, draws = centre.quantile, centre.density, request
    s = xp.where(first.is_on_atom, centre.survey.kernel.s, first.s)
    if request.num_samples is None and first.is_regular:
        # The run watches the probability; the margin is for its distance from `tail`.
        draws = request._replace(rtol=0.95 * request.rtol * target.scale(s) * density / tail)
    elif request.num_samples is None:
        draws = request._replace(num_samples=THIN_DRAWS)
    survey = Survey.at(model, s, target.width, draws, by_risk=False)
    newton = s + (survey.probability - tail) / density
    quantile = checked_quantile(
        target, survey, frozen(newton), density, survey.noise, first.is_regular
    )
    if request.num_samples is None and not quantile.is_regular:
        survey, quantile = narrowed(
            target, survey, quantile, lambda q: q.error / target.scale(q.s), request.rtol
        )
    return survey, quantile, newton
