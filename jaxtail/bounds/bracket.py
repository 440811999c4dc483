"""Deterministic bounds on the tail probability."""

from typing import Any

import numpy as np

from jaxtail.bounds.cost import choose_lattice
from jaxtail.bounds.lattice import Lattice
from jaxtail.bounds.result import Bounds
from jaxtail.bounds.stream import exact_form, lattice_sums
from jaxtail.driver.progress import Progress
from jaxtail.generators.base import AbstractGenerator
from jaxtail.model import Model, model_of
from jaxtail.numerics.arguments import real_array, untraced, whole_number
from jaxtail.numerics.tracing import eagerly
from jaxtail.portfolio import Portfolio, check_portfolio
from jaxtail.thresholds import reach_at, support

_TABLE_ERROR = 1e-9
"""The relative error of a hazard along an axis. All cells share it, so it does not add up."""


def tail_bounds(
    portfolio: Portfolio, s: Any, *, m: int | None = None, progress: bool | None = None
) -> Bounds:
    """Bounds on P(S > s) that involve no sampling, for a few risks.

    Args:
        portfolio: the risks and their dependence.
        s: the threshold, or an array of them.
        m: each axis is cut into n^m steps, so one more makes the bracket n times narrower and
            n^(n-1) times slower. None picks what takes about a second. The limit is 1e10 cells.
        progress: whether to show a bar; None shows it on long runs.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Clayton(2), survival=True)
    >>> jt.tail_bounds(book, 100.0, m=6)
    Bounds(lower=0.00013582, upper=0.00013674, m=6)
    """
    check_portfolio(portfolio)
    s = real_array("s", s)
    untraced("tail_bounds", portfolio, s)
    m = None if m is None else whole_number("m", m, 1)
    n = len(portfolio.marginals)
    lattice = choose_lattice(portfolio.copula, n, portfolio.survival, m, s.size)
    with Progress(progress, "cell") as bar:
        lower, upper = eagerly(lambda: _brackets(portfolio, s, lattice, bar))
    return Bounds(lower[()], upper[()], lattice.m)


def _brackets(
    portfolio: Portfolio, s: np.ndarray, lattice: Lattice, bar: Progress
) -> tuple[np.ndarray, np.ndarray]:
    model, generator = model_of(portfolio), exact_form(portfolio.copula)
    least, greatest = support(model)
    lower, upper = np.array(s <= least, float), np.array(s <= least, float)
    uncertain = (s > least) & (s < greatest)
    for each in s[uncertain]:
        reach_at(model, each)
    bar.expect(int(lattice.cells()) * int(uncertain.sum()))
    for at in map(tuple, np.argwhere(uncertain)):
        lower[at], upper[at] = _bracket(model, generator, lattice, float(s[at]), bar)
    return lower, upper


def _bracket(
    model: Model, generator: AbstractGenerator, lattice: Lattice, s: float, bar: Progress
) -> tuple[float, float]:
    # The marginals alone give a first bracket, which holds for any copula.
    _, precision, lower, upper, _ = reach_at(model, np.float64(s))
    while True:
        sums = lattice_sums(model, generator, lattice, s - support(model)[0], bar)
        if not np.isfinite(sums).all():
            raise FloatingPointError(
                f"The bounds at s = {s:g} are not finite. Check that the generator and the "
                "marginals give numbers over their whole range."
            )
        # Where a user's formula has run out of digits, each term's error is absolute.
        allowance = sums.allowance + 1e-4 * precision.lost * lattice.cells() * 2**lattice.n
        lower, upper = max(lower, sums.lower - allowance), min(upper, sums.upper + allowance)
        if lattice.m == 1 or 2 * allowance <= sums.upper - sums.lower:
            break
        # Rounding grows with the number of cells, so here a coarser grid may know more.
        lattice = lattice._replace(m=lattice.m - 1)
        bar.expect(int(lattice.cells()))
    if upper < precision.floor:
        precision.refuse(f"s = {s:g}")
    slack, error = _TABLE_ERROR * (1 - np.log(min(upper, 1.0))), precision.error(upper)
    return max(lower * (1 - slack) - error, 0), min(upper * (1 + slack) + error, 1)
