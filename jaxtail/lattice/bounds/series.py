"""A cell's terms for Clayton's generator, from one power where the direct route takes 2n - 1.

On a fine grid a cell's values of t are close, so Φ(t + δ) = Φ(t) (1 + δ/(1 + t))^(-1/theta) is a
short binomial series. The weights sum to zero, which removes its first term, and the cells at one
place of a strip share the weighted powers of δ.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtail.numerics.elementary import log1p
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric

_DEGREE = 8
_RATIO = 1 / 128
"""Each term is at most this times the one before, so `_DEGREE` of them are exact to rounding."""


def clayton_series(
    theta: Numeric, column: Numeric, weights: Numeric, survival: bool
) -> Callable[[Numeric], Numeric]:
    """A tile's weighted sums as a function of Σt over the other risks; NaN where out of reach.

    Args:
        theta: Clayton's parameter.
        column: the column risk's t, with a cell's values along the first axis.
        weights: those of the lower bound, of the upper, and of the terms' sizes.
        survival: whether the terms are Φ itself, and not its fall.
    """
    power, middle = 1 / theta, column[len(column) // 2, None]
    spread = jnp.abs(column[:1] - column[-1:])
    # In these units no power of δ overflows.
    unit = middle + spread + TINY
    steps = (column - middle) / unit
    coefficients, term = [], jnp.full_like(steps, 1.0 if survival else -1.0)
    for k in range(_DEGREE):
        term = term * steps * (-(power + k) / (k + 1))
        # The size of a term is what rounding the column's t can do to it.
        size = jnp.full_like(middle, power * weights[2].sum() if k == 0 else 0.0)
        coefficients.append(jnp.vstack([weights[:2] @ term, size])[:, None])
    least = jnp.where(theta > 1e-9, spread * jnp.maximum(power, 1.0) / _RATIO - 1, jnp.inf)

    def sums(others: Numeric) -> Array:
        t = others + middle
        x, series = unit / (1 + t), 0.0
        for coefficient in reversed(coefficients):
            series = (series + coefficient) * x[None]
        log_phi = jnp.where((t > least) & (t < 1e290), -power * log1p(t), jnp.nan)
        return jnp.exp(log_phi)[None] * series

    return sums
