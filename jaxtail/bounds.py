"""Bounds on the tail probability that involve no sampling."""

from typing import Any

import numpy as np

from jaxtail.book.book import local_errors_of
from jaxtail.estimates.progress import Progress
from jaxtail.lattice.bounds.bracket import brackets
from jaxtail.lattice.bounds.cost import choose_lattice
from jaxtail.lattice.bounds.narrow import bounds_of_one, narrow_bounds
from jaxtail.lattice.bounds.result import Bounds
from jaxtail.numerics.arguments import parameter, real_array, untraced, whole_number
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import eagerly
from jaxtail.portfolio import Portfolio, PortfolioLike, as_portfolio, naming_risks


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
    if rtol is not None:
        return narrow_bounds(portfolio, s, rtol, bar)
    lattice = choose_lattice(portfolio.copula, n, portfolio.survival, m, s.size)
    return Bounds(*brackets(portfolio, s, lattice, bar), lattice.m)
