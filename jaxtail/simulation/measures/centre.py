"""Finding a threshold close to the value at risk."""

from typing import NamedTuple

from jaxtail.estimates.request import Request
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.tracing import Numeric, xp
from jaxtail.simulation.measures.kernels import SurveyKernel
from jaxtail.simulation.measures.survey import Quantile, Survey, Target, checked_quantile

_SEARCH_DRAWS = 2048
_SEARCH_TOLERANCE = 0.02
_CENTRE_NOISE = 1e-4
"""A centre need be no closer than this, in the logit of its probability."""


class Centre(NamedTuple):
    """A threshold close to the value at risk, found on draws of its own.

    The measures are expanded about it, so where it is regular its error enters only as a square.
    """

    survey: Survey
    quantile: Quantile
    density: Numeric
    """That of S."""


def find_centre(target: Target, request: Request, by_risk: bool) -> Centre:
    """A bracketed root search on a few shared draws, then one Newton step on many."""
    model, tail, low, high, start, width = target

    def miss_and_slope(survey: Survey) -> tuple[Numeric, Numeric]:
        # On the logit scale the equation is nearly linear at both ends.
        p = xp.clip(survey.probability, 1e-300, 1 - 1e-16)
        rate = survey.outcome.value[SurveyKernel.RATE]
        return xp.log(tail / p * (1 - p) / (1 - tail)), rate / (p * (1 - p))

    def evaluate(log_budget: Numeric) -> tuple[Numeric, Numeric]:
        quick = request.preliminary(_SEARCH_DRAWS, request.rtol)
        return miss_and_slope(Survey.at(model, target.threshold(log_budget), width, quick, False))

    # Draws that are fitted to the near side of an atom cover its far side, but not the reverse.
    narrowest, inputs = width / 4 if model.risks.has_atoms else None, (target, request.seed)
    if narrowest is not None:
        low = low - width
    rough = bracketed_newton(evaluate, low, high, start, _SEARCH_TOLERANCE, inputs, narrowest)
    count = request.num_samples and max(request.num_samples // 4, _SEARCH_DRAWS)
    closer = request.preliminary(count, min(max(4 * request.rtol, 1e-5), 0.004))
    survey = Survey.at(model, target.threshold(rough), width, closer, by_risk)
    survey.reach.check_level(tail)
    miss, slope = miss_and_slope(survey)
    slope = xp.maximum(slope, 1e-9)
    log_budget = rough - xp.where(xp.abs(miss) < xp.minimum(0.25, slope), miss, 0.0) / slope
    spread = tail * (1 - tail)
    density = slope * spread / xp.exp(log_budget)
    noise = xp.maximum(survey.noise, _CENTRE_NOISE * spread)
    quantile = checked_quantile(target, survey, target.threshold(log_budget), density, noise, True)
    density = xp.where(quantile.is_regular, density, noise / quantile.error)
    return Centre(survey, quantile, density)
