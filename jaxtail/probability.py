"""The probability that the sum exceeds s: its estimate, its bounds and its asymptote."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.bounds.asymptote import asymptotes
from jaxtail.bounds.bracket import bounds_of_one, brackets, narrow_bounds
from jaxtail.bounds.lattice import choose_lattice
from jaxtail.bounds.result import Bounds
from jaxtail.convolution.method import Convolution
from jaxtail.convolution.planned.method import PlannedConvolution
from jaxtail.convolution.read import PROBABILITY
from jaxtail.estimates.estimate import Estimate, to_estimate
from jaxtail.estimates.request import Progress, Request
from jaxtail.numerics.arguments import (
    instance,
    parameter,
    real_array,
    some_reals,
    untraced,
    whole_number,
)
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import eagerly, nan_unless
from jaxtail.portfolio.book import local_errors_of
from jaxtail.portfolio.portfolio import (
    Portfolio,
    PortfolioLike,
    as_portfolio,
    has_valid_parameters,
    naming_risks,
    require_archimedean,
    require_lower_ends,
    require_own_ranks,
)
from jaxtail.routes import Routes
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
    method: AbstractMethod | Convolution | PlannedConvolution | None = None,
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
        num_samples: a fixed number of draws. Under `jit` or `vmap`, give it or a `plan` as method.
        rtol: the relative standard error at which to stop; 1e-3 if neither is given.
        key: a JAX key or an int for the draws; 0 by default. The same key gives the same result.
        progress: whether to show a bar; by default one appears after about two seconds.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> print(f"{jt.tail_probability(book, 200):.1e}")
    8.6e-05
    """
    portfolio = as_portfolio(portfolio)
    thresholds = some_reals("s", s)
    if not isinstance(method, Convolution | PlannedConvolution | None):
        instance("method", method, AbstractMethod, "jt.Convolution() or jt.NR2()")
    request = Request.of(num_samples, rtol, key, progress)
    results = Routes(PROBABILITY, simulate_tails).run(portfolio, method, thresholds, request)
    return to_estimate(results, "s", thresholds)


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
    require_own_ranks(portfolio, "max_tail_probability", "Take the largest of jt.sample's rows.")
    require_archimedean(portfolio, "max_tail_probability", "Take the largest of jt.sample's rows.")
    values = max_probabilities(model_of(portfolio), thresholds.ravel())
    for risk in portfolio.marginals:
        risk._warn_beside_kinks(thresholds.ravel(), values)
    return nan_unless(has_valid_parameters(portfolio), values.reshape(thresholds.shape))


@naming_risks
@sealed
def tail_bounds(
    portfolio: PortfolioLike,
    s: Any,
    *,
    m: int | None = None,
    rtol: float | None = None,
    progress: bool | None = None,
) -> Bounds:
    """Bounds on P(S > s) that involve no sampling.

    Args:
        portfolio: the risks and their dependence.
        s: the threshold, or an array of them.
        m: each axis is cut into n^m steps, so one more makes the bracket n times narrower and
            n^(n-1) times slower. None picks what takes about a second. The limit is 1e10 cells.
        rtol: in place of m, the largest width as a share of the probability. Under a built-in
            family with positive dependence or none, it serves any number of risks.
        progress: whether to show a bar; None shows it on long runs.

    With `rtol`, a tail of index α takes about α n/rtol cells, so at 1 % a thousand risks take
    minutes. More than two million cells are refused, or 65,536 in a tail too deep for the FFT. The
    grid of `m` has these limits:

    - An atom of S at s stays inside the bracket, and keeps it wide, unless every risk is discrete.
    - Rounding grows with the cells, so for two risks the bracket stops narrowing at about m = 22.
      With `survival=False` it is relative to P(max > s/n), which leaves light tails a wide bracket
      far out.
    - Your own generator is evaluated from its formula, which is far slower.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Clayton(2), survival=True)
    >>> jt.tail_bounds(book, 100.0, m=6)
    Bounds(lower=0.00013582, upper=0.00013674, m=6)
    """
    portfolio = as_portfolio(portfolio)
    s = real_array("s", s)
    untraced("tail_bounds", portfolio, s)
    m = None if m is None else whole_number("m", m, 1)
    if rtol is not None:
        if m is not None:
            raise ValueError(
                "Give m or rtol, not both: m fixes the grid, and rtol refines it until the bracket "
                "is that narrow."
            )
        untraced("tail_bounds", rtol)
        rtol = float(parameter("rtol", rtol, 0, 1, hint="It is a relative width: 0.01 means 1 %."))
    with Progress(progress, "cell") as bar:
        found = eagerly(lambda: _bounds(portfolio, s, m, rtol, bar))
    error = local_errors_of(portfolio).of_probability(s.ravel(), np.ravel(found.upper))
    error = 2 * error.reshape(s.shape)
    if rtol and (is_rough := error > rtol * found.upper / 4).any():
        raise ValueError(
            f"rtol = {rtol:g} is out of reach for the bounds at s = {s[is_rough][0]:.10g}: the "
            "table of a sum has too few digits there. Ask for a larger rtol."
        )
    return Bounds(np.maximum(found.lower - error, 0), np.minimum(found.upper + error, 1), found.m)


def _bounds(
    portfolio: Portfolio, s: np.ndarray, m: int | None, rtol: float | None, bar: Progress
) -> Bounds:
    n = len(portfolio.marginals)
    if n == 1:
        return bounds_of_one(portfolio, s)
    copula = require_archimedean(portfolio, "tail_bounds", "Use jt.tail_probability.")
    require_lower_ends(portfolio, "tail_bounds")
    require_own_ranks(portfolio, "tail_bounds", "Use jt.tail_probability.")
    if rtol is not None:
        return narrow_bounds(portfolio, s, rtol, bar)
    lattice = choose_lattice(copula, n, portfolio.survival, m, s.size)
    return Bounds(*brackets(portfolio, s, lattice, bar), lattice.m)


@naming_risks
@sealed
def tail_asymptote(portfolio: PortfolioLike, s: Any) -> Array:
    """The approximation of P(S > s) whose relative error vanishes as s grows.

    It needs at least one regularly varying marginal. A custom generator or marginal must declare
    its index of regular variation. At a small s it can be far off, and even above 1.

    Args:
        portfolio: the risks and their dependence.
        s: the threshold, or an array of them.

    Only the least tail index counts, which under tail dependence must lie between 0.001 and 200.
    The limit is approached slowly where indices are close, or the tail is nearly independent.

    >>> risk = jt.Lomax(2.5)
    >>> book = jt.Portfolio([risk] * 2, jt.Clayton(2), survival=True)
    >>> round(float(jt.tail_asymptote(book, 1e6) / risk.sf(1e6)), 7)
    5.4082392
    """
    portfolio = as_portfolio(portfolio)
    s = real_array("s", s)
    untraced("tail_asymptote", portfolio, s)
    require_archimedean(portfolio, "tail_asymptote", "Use jt.tail_probability.")
    require_lower_ends(portfolio, "tail_asymptote")
    require_own_ranks(portfolio, "tail_asymptote", "Use jt.tail_probability.")
    return jnp.asarray(asymptotes(portfolio, np.asarray(s)))
