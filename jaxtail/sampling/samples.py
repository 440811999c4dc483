"""Samples for users."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.generators.base import AbstractGenerator
from jaxtail.model import SMALLEST_PROBABILITY, Model, generator_of, model_of
from jaxtail.numerics.arguments import real_scalar, whole_number
from jaxtail.numerics.batching import batch_size
from jaxtail.numerics.compiling import tuned_jit
from jaxtail.numerics.elementary import expm1
from jaxtail.numerics.points import Points, Purpose, hashed, seed_of
from jaxtail.numerics.tracing import Numeric, is_concrete
from jaxtail.portfolio import Portfolio, check_portfolio
from jaxtail.precision import Precision
from jaxtail.sampling.conditional import Interval
from jaxtail.sampling.vectors import frailty_levels, kendall_levels, radial_levels

_METHODS = ("radial", "kendall", "frailty")


def sample(
    portfolio: Portfolio, num_samples: float, *, key: Any = None, method: str | None = None
) -> Array:
    """Draws of the risks, of shape (num_samples, n).

    Args:
        portfolio: the risks and their dependence.
        num_samples: how many vectors to draw.
        key: a JAX key or an int; 0 by default.
        method: "radial" (McNeil and Nešlehová), "kendall" (Brechmann) or "frailty" (Marshall
            and Olkin; for built-in families without negative dependence). The default is the
            fastest for the copula.

    >>> jt.sample(jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Gumbel(2)), 1000, key=1).shape
    (1000, 3)
    """
    check_portfolio(portfolio)
    count, seed = whole_number("num_samples", num_samples, 1), seed_of(key)
    copula = portfolio.copula
    has_frailty = is_concrete(copula) and copula._has_frailty()
    if method is None:
        method = "frailty" if has_frailty and copula._frailty_is_quick else "radial"
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS} or None, not {method!r}.")
    generator = None if method == "radial" else generator_of(portfolio)
    if method == "frailty" and not has_frailty:
        raise ValueError(
            f'method="frailty" needs a built-in family without negative dependence, whose theta '
            f'is not traced, but the copula is {copula!r}. Use method="radial".'
        )
    model = model_of(portfolio)
    return _collect(functools.partial(_plain, method), (model, generator, seed), count)


def sample_conditional(
    portfolio: Portfolio,
    num_samples: float,
    index: int,
    lower: float,
    upper: float,
    *,
    key: Any = None,
) -> Array:
    """Draws of the risks given `lower < risk[index] <= upper`, of shape (num_samples, n).

    The interval may be as unlikely as 1e-250, and `upper` may be infinite.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 3, jt.Gumbel(2))
    >>> bool(jt.sample_conditional(book, 1000, 0, 1e6, np.inf)[:, 0].min() > 1e6)
    True
    """
    check_portfolio(portfolio)
    n = len(portfolio.marginals)
    count, seed = whole_number("num_samples", num_samples, 1), seed_of(key)
    index = whole_number("index", index, -n, n - 1) % n
    lower, upper = real_scalar("lower", lower), real_scalar("upper", upper)
    if is_concrete(lower, upper) and lower >= upper:
        raise ValueError(f"lower must be below upper, but they are {lower:g} and {upper:g}.")
    model = model_of(portfolio)
    interval, chance = _interval(model, np.int64(index), lower, upper)
    if is_concrete(chance):
        # Given the event, any risk may lie anywhere in its range.
        precision = Precision.of(model, np.full(n, np.inf), np.inf)
        if precision.floor > max(chance, SMALLEST_PROBABILITY):
            precision.refuse(f"which {lower:g} < risk {index} <= {upper:g}")
        if not chance >= SMALLEST_PROBABILITY:
            raise ValueError(
                f"Risk {index} lies between lower = {lower:g} and upper = {upper:g} with "
                "probability 0, or with one too small to compute. Choose an interval inside its "
                "support."
            )
    inputs = (model, interval, np.int64(index), lower, upper, seed)
    return _collect(_conditional, inputs, count)


def _collect(draw: Callable[..., Array], inputs: tuple[Any, ...], count: int) -> Array:
    """Rows from `draw(*inputs, first, size)`, in chunks, so that a new count compiles nothing."""
    n = inputs[0].size
    size = 4 * batch_size(n)
    firsts = np.arange(0, count, size)
    if not is_concrete(inputs):
        chunks = jax.lax.map(lambda first: draw(*inputs, first, size), firsts)
        return chunks.reshape(-1, n)[:count]
    rows = np.empty((count, n))
    for first in firsts:
        rows[first : first + size] = np.asarray(draw(*inputs, first, size))[: count - first]
    if not np.isfinite(rows).all():
        raise FloatingPointError(
            "A draw is beyond float64's range or precision. Use lighter tails, a smaller scale, "
            "or a wider interval to condition on."
        )
    return jax.device_put(rows)


def _in_users_order(model: Model, levels: Array) -> Array:
    return model.losses(levels)[model.risks.position].T


@tuned_jit
def _plain(
    method: str, model: Model, generator: AbstractGenerator, seed: Numeric, first: Array, size: int
) -> Array:
    points = Points(hashed(seed, Purpose.SAMPLE), first, size)
    if method == "radial":
        return _in_users_order(model, radial_levels(model, points))
    levels = kendall_levels if method == "kendall" else frailty_levels
    return _in_users_order(model, levels(model, generator, points))


@tuned_jit
def _interval(model: Model, index: Array, lower: Array, upper: Array) -> tuple[Interval, Array]:
    row = model.risks.position[index]
    low, high = model.hazard_of_loss(lower)[row], model.hazard_of_loss(upper)[row]
    chance = -jnp.exp(-low) * expm1(low - high)
    return Interval.between(model, low, high), chance


@tuned_jit
def _conditional(
    model: Model,
    interval: Interval,
    index: Array,
    lower: Array,
    upper: Array,
    seed: Array,
    first: Array,
    size: int,
) -> Array:
    points = Points(hashed(seed, Purpose.SAMPLE), first, size)
    rows = _in_users_order(model, interval.levels(model, model.risks.position[index], points))
    # Rounding, and nothing more, can leave the risk just outside its interval.
    return rows.at[:, index].set(jnp.clip(rows[:, index], jnp.nextafter(lower, upper), upper))
