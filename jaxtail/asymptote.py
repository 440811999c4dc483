"""The first-order approximation of the tail probability."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.lattice.asymptote import asymptotes
from jaxtail.numerics.arguments import real_array, untraced
from jaxtail.numerics.sealing import sealed
from jaxtail.portfolio import PortfolioLike, as_portfolio, naming_risks


@naming_risks
@sealed
def tail_asymptote(portfolio: PortfolioLike, s: Any) -> Array:
    """The approximation of P(S > s) whose relative error vanishes as s grows.

    It needs at least one regularly varying marginal. A custom generator or marginal must declare
    its index of regular variation. At a small s it can be far off, and even above 1.

    Args:
        portfolio: the risks and their dependence.
        s: the threshold, or an array of them.

    >>> risk = jt.Lomax(2.5)
    >>> book = jt.Portfolio([risk] * 2, jt.Clayton(2), survival=True)
    >>> round(float(jt.tail_asymptote(book, 1e6) / risk.sf(1e6)), 7)
    5.4082392
    """
    portfolio = as_portfolio(portfolio)
    s = real_array("s", s)
    untraced("tail_asymptote", portfolio, s)
    return jnp.asarray(asymptotes(portfolio, np.asarray(s)))
