"""The built-in families, each with its free parameters, their ranges and a first guess."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.search.chart import POSITIVE, Range
from jaxtail.generators.amh import AMH
from jaxtail.generators.clayton import Clayton
from jaxtail.generators.frank import Frank
from jaxtail.generators.gumbel import Gumbel
from jaxtail.generators.independence import Independence
from jaxtail.generators.joe import Joe
from jaxtail.marginals.burr import Burr
from jaxtail.marginals.frechet import Frechet
from jaxtail.marginals.gamma import Gamma, InverseGamma
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.lognormal import LogNormal
from jaxtail.marginals.lomax import Lomax
from jaxtail.marginals.pareto import Pareto
from jaxtail.marginals.weibull import Weibull

# Of two that fit equally well, the earlier is chosen.
MARGINALS = Lomax, LogNormal, Weibull, Gamma, InverseGamma, Frechet, Burr, Pareto, GeneralizedPareto
COPULAS = Independence, Gumbel, Clayton, Frank, Joe, AMH

_MARGINAL_RANGES = {"mu": Range(), "xi": Range()} | dict.fromkeys(
    ("alpha", "scale", "sigma", "shape", "c", "k"), POSITIVE
)


def marginal_parameters(law: Any) -> Parameters:
    """The lower end of a support is held, since the likelihood has no slope of 0 in it."""
    held = "scale" if isinstance(law, Pareto) else "loc"
    return Parameters.named(law, {k: v for k, v in _MARGINAL_RANGES.items() if k != held})


def marginal_guess(family: Any, x: np.ndarray, lower: float, loc: float) -> Any:
    """From positive amounts, and in proportion to them. The last two are the Pareto laws' ends."""
    logs = np.log(x)
    build: Callable[..., Any] = family
    centre, spread = logs.mean(), logs.std()
    if issubclass(family, Pareto):
        return build(1 / (centre - np.log(lower)), lower)
    if issubclass(family, LogNormal):
        return build(centre, spread)
    if issubclass(family, Burr):
        return build(1.8 / spread, 1.0, np.exp(centre))
    if issubclass(family, Lomax):
        return build(2.0, 2 * np.median(x))
    if issubclass(family, GeneralizedPareto):
        return build(0.5, np.median(x), loc)
    # The reciprocal of a Fréchet risk is a Weibull one, and that of an inverse gamma a gamma one.
    sign = -1 if issubclass(family, Frechet | InverseGamma) else 1
    if issubclass(family, Weibull | Frechet):
        power = sign * 1.28 / spread
        return build(abs(power), np.exp(_log_mean(power * logs) / power))
    gap = _log_mean(sign * logs) - sign * centre
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    return build(shape, np.exp(sign * _log_mean(sign * logs)) / shape**sign)


def _log_mean(logs: np.ndarray) -> float:
    return logs.max() + np.log(np.exp(logs - logs.max()).mean())


def copula_parameters(generator: Any, n: int) -> Parameters:
    """Over all that gives a copula for n risks."""
    if isinstance(generator, Clayton):
        span = Range(-1 / (n - 1), includes_low=n > 2)
    elif isinstance(generator, Frank):
        span = Range(unit=3.0) if n == 2 else Range(0.0, includes_low=True)
    elif isinstance(generator, AMH):
        span = Range(-1.0 if n == 2 else 0.0, 1.0, includes_low=True)
    else:
        span = Range(1.0, includes_low=True)
    return Parameters.named(generator, {"theta": span})


def copula_guess(family: Any, tau: float) -> Any:
    """Always one of positive dependence, whose density is nowhere 0."""
    if issubclass(family, Independence):
        return family()
    return family.from_tau(np.clip(tau, 0.02, 0.3 if issubclass(family, AMH) else 0.9))
