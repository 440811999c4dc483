"""The probability that the sum, or the largest risk, exceeds s."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtail.estimates.estimate import Estimate
from jaxtail.estimates.labels import labelled
from jaxtail.estimates.request import Request
from jaxtail.lattice.convolution.answers import Convolution
from jaxtail.lattice.convolution.readings import PROBABILITY
from jaxtail.numerics.arguments import instance, real_array, some_reals
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import nan_unless
from jaxtail.portfolio import PortfolioLike, as_portfolio, has_valid_parameters, naming_risks
from jaxtail.routes.choice import Routes
from jaxtail.simulation.maximum import max_probabilities
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.model import model_of
from jaxtail.simulation.tails import simulate_tails


@naming_risks
@sealed
def tail_probability(
    portfolio: PortfolioLike,
    s: Any,
    *,
    method: AbstractMethod | Convolution | None = None,
    num_samples: float | None = None,
    rtol: float | None = None,
    key: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate P(S > s), where S is the sum of the portfolio's risks.

    Args:
        portfolio: the risks and their dependence; or one risk, which needs no method.
        s: a threshold, or an array of them, which then share their lattices or draws.
        method: by default `Convolution()` where that applies and is quick, and otherwise, or
            with `num_samples` or `key`, `TiltedRadial()`. The result's `.method` says which.
        num_samples: a fixed number of draws. It is needed under `jit`, `vmap` and `grad`.
        rtol: the relative standard error at which to stop; 1e-3 if neither is given.
        key: a JAX key or an int for the draws; 0 by default. The same key gives the same result.
        progress: whether to show a bar; by default one appears after about two seconds.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> print(f"{jt.tail_probability(book, 200):.1e}")
    8.6e-05
    """
    portfolio = as_portfolio(portfolio)
    thresholds = some_reals("s", s)
    if not isinstance(method, Convolution | None):
        instance("method", method, AbstractMethod, "jt.Convolution() or jt.NR2()")
    request = Request.of(num_samples, rtol, key, progress)
    results = Routes(PROBABILITY, simulate_tails).run(portfolio, method, thresholds, request)
    return labelled(results, "s", thresholds)


@naming_risks
@sealed
def max_tail_probability(portfolio: PortfolioLike, s: Any) -> Array:
    """P(max > s) for the portfolio's largest risk, with no simulation; an array shaped like `s`.

    >>> book = jt.Portfolio([jt.Lomax(2.0)] * 2, jt.Independence())
    >>> round(float(jt.max_tail_probability(book, 9)), 6)
    0.0199
    """
    portfolio = as_portfolio(portfolio)
    thresholds = real_array("s", s)
    if len(portfolio.marginals) == 1:
        return jnp.asarray(tail_probability(portfolio, s).value if thresholds.size else thresholds)
    values = max_probabilities(model_of(portfolio), thresholds.ravel())
    for risk in portfolio.marginals:
        risk._warn_beside_kinks(thresholds.ravel(), values)
    return nan_unless(has_valid_parameters(portfolio), values.reshape(thresholds.shape))
