"""Samples as users take them: one row a draw, with the risks in the portfolio's order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.copulas.base import AbstractGenerator
from jaxtail.numerics.batching import batch_size, is_accelerator
from jaxtail.numerics.compiling import KERNEL, compiled
from jaxtail.numerics.elementary import expm1
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.numerics.random import Points, Purpose, hashed
from jaxtail.numerics.tracing import Numeric, eagerly, is_concrete
from jaxtail.portfolio.book import generator_of
from jaxtail.portfolio.portfolio import Portfolio, with_whole_lower_tails
from jaxtail.simulation.model import EllipticalModel, Model, model_of
from jaxtail.simulation.sampling.conditional import Interval, ScoreInterval
from jaxtail.simulation.sampling.vectors import (
    frailty_latents,
    group_size,
    kendall_latents,
    traced_frailty_latents,
)

_LATENTS = {
    "kendall": kendall_latents,
    "frailty": frailty_latents,
    "traced frailty": traced_frailty_latents,
}


def plain_rows(portfolio: Portfolio, method: str, count: int, seed: Numeric) -> Array:
    generator = None if method == "radial" else generator_of(portfolio)
    if method == "frailty" and not is_concrete(generator):
        method = "traced frailty"
    return _collect(
        functools.partial(_plain, method), (model_of(portfolio), generator, seed), count
    )


def conditional_rows(
    portfolio: Portfolio, index: int, lower: Numeric, upper: Numeric, count: int, seed: Numeric
) -> Array:
    model = model_of(with_whole_lower_tails(portfolio))
    interval, chance = _interval(model, np.array(index), lower, upper)
    if is_concrete(chance):
        # Given the event, any risk may lie anywhere in its range.
        error_bounds = model.errors_in(room=np.inf)
        if error_bounds.floor > max(chance, SMALLEST_PROBABILITY):
            error_bounds.refuse(f"which {lower:g} < risk {index} <= {upper:g}")
        if not chance >= SMALLEST_PROBABILITY:
            raise ValueError(
                f"Risk {index} lies between lower = {lower:g} and upper = {upper:g} with "
                "probability 0, or with one too small to compute. Choose an interval inside its "
                "support."
            )
    inputs = (model, interval, np.array(index), lower, upper, seed)
    return _collect(_conditional, inputs, count)


def _collect(draw: Callable[..., Numeric], inputs: tuple[Any, ...], count: int) -> Array:
    """Rows from `draw(*inputs, first, size)`, in chunks, so that a new count reuses the kernel."""
    n = inputs[0].size
    size = max(group_size(n), batch_size(n, count))
    firsts = np.arange(0, count, size)
    if not is_concrete(inputs):
        chunks = jax.lax.map(lambda first: draw(*inputs, first, size), firsts)
        return jnp.reshape(chunks, (-1, n))[:count]
    if is_accelerator():
        rows, is_finite = eagerly(_joined, [draw(*inputs, first, size) for first in firsts], count)
    else:
        # A CPU's chunks are in the host's memory already, where joining them compiles nothing.
        rows = np.empty((count, n))
        for first in firsts:
            rows[first : first + size] = np.asarray(draw(*inputs, first, size))[: count - first]
        rows, is_finite = jax.device_put(rows), np.isfinite(rows).all()
    if not is_finite:
        raise FloatingPointError(
            "A draw is beyond float64's range or precision. Use lighter tails, a smaller scale, "
            "or a wider interval to condition on."
        )
    return rows


@functools.partial(jax.jit, static_argnums=1)
def _joined(chunks: list[Array], count: int) -> tuple[Array, Array]:
    rows = jnp.concatenate(chunks)[:count]
    return rows, jnp.isfinite(rows).all()


def _in_users_order(model: Model, latents: Numeric) -> Array:
    return model.losses(latents)[model.risks.position].T


@compiled(KERNEL)
def _plain(
    method: str,
    model: Model,
    generator: AbstractGenerator,
    seed: Numeric,
    first: Numeric,
    size: int,
) -> Array:
    points = Points(hashed(seed, Purpose.SAMPLE), first, size)
    if method == "radial":
        return _in_users_order(model, model.plain_latents(points))
    return _in_users_order(model, _LATENTS[method](model, generator, points))


@compiled(KERNEL)
def _interval(
    model: Model, index: Numeric, lower: Numeric, upper: Numeric
) -> tuple[Interval | ScoreInterval, Array]:
    row = model.risks.position[index]
    low, high = model.cum_hazard_of_loss(lower)[row], model.cum_hazard_of_loss(upper)[row]
    chance = -jnp.exp(-low) * expm1(low - high)
    if isinstance(model, EllipticalModel):
        return ScoreInterval(low, high), chance
    return Interval.between(model, low, high), chance


@compiled(KERNEL)
def _conditional(
    model: Model,
    interval: Interval | ScoreInterval,
    index: Numeric,
    lower: Numeric,
    upper: Numeric,
    seed: Numeric,
    first: Numeric,
    size: int,
) -> Array:
    points = Points(hashed(seed, Purpose.SAMPLE), first, size)
    rows = _in_users_order(model, interval.latents(model, model.risks.position[index], points))
    # Rounding, and nothing more, can leave the risk just outside its interval.
    return rows.at[:, index].set(jnp.clip(rows[:, index], jnp.nextafter(lower, upper), upper))
