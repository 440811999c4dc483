"""`plan`, which makes the verbs pure JAX."""

from typing import Any

import numpy as np

from jaxtail.convolution.method import obstacle
from jaxtail.convolution.planned.method import PlannedConvolution
from jaxtail.estimates.request import Request, checked_levels
from jaxtail.numerics.arguments import some_reals, untraced
from jaxtail.numerics.sealing import sealed
from jaxtail.portfolio.portfolio import PortfolioLike, as_portfolio, naming_risks


@naming_risks
@sealed
def plan(
    portfolio: PortfolioLike, *, s: Any = None, level: Any = None, rtol: float | None = None
) -> PlannedConvolution:
    """A method with a fixed lattice, with which the five estimates are pure JAX functions.

    Pass it as `method` under `jit`, `vmap`, `grad`, `scan` or `shard_map`. It serves this book and
    those near it: as many risks, under the same family of copulas, with other parameters. One that
    it no longer suits comes back with `reliable=False`, and as NaN if it has left the lattice.

    Args:
        portfolio: a concrete book, from which the sizes are chosen.
        s: a threshold or an array of them, at which it will be used.
        level: the same for levels. Either serves all five estimates.
        rtol: the relative error above which a result is not reliable; 1e-3 by default.

    Those books must have the same compound sums, groups and counts, in the same order. On a CPU,
    `vmap` runs them one after another, so memory does not grow with their number. A count that is
    built under `jit` with no plan lists 4,096 values, and is NaN or marked if it needs more.

    >>> def book(theta):
    ...     return jt.Portfolio([jt.Lomax(2.5, 10), jt.Lomax(3, 20)], jt.Gumbel(theta))
    >>> method = jt.plan(book(1.5), level=0.995)
    >>> capital = jax.vmap(lambda theta: jt.value_at_risk(book(theta), 0.995, method=method).value)
    >>> capital(jnp.array([1.2, 2.0])).round().tolist()
    [143.0, 163.0]
    """
    portfolio = as_portfolio(portfolio)
    untraced("plan", portfolio, s, level)
    if s is None and level is None:
        raise ValueError(
            "plan needs s or level, to know how far its lattice must reach. Give those at which "
            "it will be used, as in jt.plan(book, level=0.995)."
        )
    if len(portfolio.marginals) > 1 and (reason := obstacle(portfolio, ())):
        raise ValueError(
            f"plan needs the lattice, which does not apply to this portfolio: {reason}. Under jit "
            "or vmap, simulate with num_samples instead."
        )
    thresholds = np.zeros(0) if s is None else np.ravel(some_reals("s", s))
    levels = np.zeros(0) if level is None else np.ravel(checked_levels(level))
    return PlannedConvolution(
        portfolio, thresholds.copy(), levels.copy(), Request.of(None, rtol, None, None).rtol
    )
