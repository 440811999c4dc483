"""Choosing at random which of several unequal risks is the most extreme, and which the next."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.numerics.either import take
from jaxtail.numerics.rows import is_row
from jaxtail.numerics.tracing import Numeric


class Lottery(NamedTuple):
    """A choice of risk whose chances are dyadic, so that Sobol points honour them exactly."""

    tickets: Numeric
    chance: Numeric

    @staticmethod
    def favouring(log_merit: Numeric) -> "Lottery":
        """One ticket for each risk, and the others shared out by merit."""
        n = len(log_merit)
        total = 4 * 2 ** math.ceil(math.log2(n))
        merit = jnp.cumsum(jnp.exp(log_merit - log_merit.max()))
        last = np.arange(1.0, n + 1) + jnp.round(merit / merit[-1] * (total - n))
        tickets = jnp.searchsorted(last, np.arange(total, dtype=float), side="right")
        return Lottery(tickets.astype(jnp.int32), jnp.diff(last, prepend=0.0) / total)

    def draw(self, u: Numeric) -> Array:
        return take(self.tickets, (u * len(self.tickets)).astype(jnp.int32))


class Leaders(NamedTuple):
    first: Lottery
    second: Lottery
    substitute: Numeric
    """The second risk, for each first one, when the lottery names that one again."""

    @staticmethod
    def favouring(as_first: Numeric, as_second: Numeric) -> "Leaders":
        """From the log of each risk's merit in either place; both rank the risks alike."""
        best = as_second.argmax().astype(jnp.int32)
        is_best = jnp.arange(len(as_second), dtype=jnp.int32) == best
        runner_up = jnp.where(is_best, -jnp.inf, as_second).argmax().astype(jnp.int32)
        merits = jnp.stack([as_first, jnp.minimum(as_second, as_second[runner_up])])
        first, second = map(Lottery, *jax.vmap(Lottery.favouring)(merits))
        return Leaders(first, second, jnp.where(is_best, runner_up, best))

    def draw(self, u: Numeric) -> tuple[Array, Array]:
        first, second = self.first.draw(u[0]), self.second.draw(u[1])
        return first, jnp.where(second == first, take(self.substitute, first), second)

    def chance(self, first: Numeric, second: Numeric) -> Array:
        chance = self.second.chance
        again = jnp.where(second == take(self.substitute, first), take(chance, first), 0.0)
        return take(self.first.chance, first) * (take(chance, second) + again)

    def chances_after(self, first: Numeric) -> Array:
        """Each risk's chance to be second, in a column for each first one."""
        chance, n = self.second.chance, len(self.substitute)
        again = jnp.where(is_row(take(self.substitute, first), n), take(chance, first)[None], 0.0)
        return jnp.where(is_row(first, n), 0.0, chance[:, None] + again)
