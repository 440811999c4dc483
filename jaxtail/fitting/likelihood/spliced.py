"""The cumulative hazard and the log density of a `Spliced` law, from those of its two parts.

Arrays have the value first, and then its slope in each parameter.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.fitting.parameters import Parameters, marginal_parameters
from jaxtail.fitting.transform import ParameterTransform
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.spliced import Spliced
from jaxtail.marginals.truncated import Truncated

FamilyTerms = Callable[[Parameters, np.ndarray, np.ndarray], np.ndarray]
"""Of the parameters, their values and x. Its middle axis has the two terms."""

_NOT_OF_BODY = 3
"""The last parameters: the tail's xi and scale, and its probability."""


def family_of(law: Any) -> Any:
    """A spliced law's body, without any truncation. Any other law is its own."""
    if not isinstance(law, Spliced):
        return law
    return law.body.risk if isinstance(law.body, Truncated) else law.body


def spliced_terms(
    terms_of: FamilyTerms, parameters: Parameters, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    law = parameters.law
    probability = values[-1]
    count = len(values) - _NOT_OF_BODY
    is_body = x <= law.threshold

    cdf, log_density = _body_terms(terms_of, parameters, values[:count], x[is_body])
    sf = 1 - (1 - probability) * cdf[0]
    body = np.zeros((1 + len(values), 2, len(sf)))
    body[0, 0] = -np.log1p(-(1 - probability) * cdf[0])
    body[1 : 1 + count, 0] = (1 - probability) * cdf[1:] / sf
    body[-1, 0] = -cdf[0] / sf
    body[: 1 + count, 1] = log_density
    body[0, 1] += np.log1p(-probability)
    body[-1, 1] = -1 / (1 - probability)

    terms = np.zeros((1 + len(values), 2, len(x)))
    terms[..., is_body] = body
    if not is_body.all():
        tail = np.zeros((1 + len(values), 2, len(x) - len(sf)))
        tail[[0, -3, -2]] = terms_of(marginal_parameters(law.tail), values[count:-1], x[~is_body])
        signs = np.array([[-1.0], [1.0]])
        tail[0] += signs * np.log(probability)
        tail[-1] = signs / probability
        terms[..., ~is_body] = tail
    return terms


def _body_terms(
    terms_of: FamilyTerms, parameters: Parameters, values: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The body's cdf and log density, given that it lies between its ends."""
    law = parameters.law
    family = family_of(law)
    if isinstance(family, Empirical):
        return _share_below(family, x)[None], np.zeros((1, len(x)))
    count = len(values)
    whole = parameters.transform
    transform = ParameterTransform(whole.names[:count], whole.ranges[:count])
    is_truncated = isinstance(law.body, Truncated)
    ends = [law.body.lower if is_truncated else law.threshold, law.threshold]
    terms = terms_of(
        Parameters(family, parameters.leaves[:count], transform), values, np.append(x, ends)
    )
    start = terms[:, 0, -2:-1] if is_truncated else np.zeros((1 + count, 1))
    cdf = _cdf(terms[:, 0, :-2] - start)
    mass = _cdf(terms[:, 0, -1:] - start)
    share = cdf[0] / mass[0]
    log_mass = np.vstack([np.log(mass[:1]), mass[1:] / mass[0]]) - start
    return np.vstack([share, (cdf[1:] - share * mass[1:]) / mass[0]]), terms[:, 1, :-2] - log_mass


def _cdf(cum_hazards: np.ndarray) -> np.ndarray:
    sf = np.exp(-cum_hazards[:1])
    return np.vstack([-np.expm1(-cum_hazards[:1]), np.where(sf > 0, sf * cum_hazards[1:], 0.0)])


def _share_below(body: Empirical, x: np.ndarray) -> np.ndarray:
    """P(X < x), since an amount that equals its reporting threshold is reported."""
    counts = np.searchsorted(body.values, x)
    if body.weights is None:
        return counts / len(body.values)
    return np.append(0.0, np.cumsum(body.weights))[counts]
