"""Weighted draws of a portfolio's sum, from its bulk to its far tail.

The tail is cut into *bands*, each of which holds most of what lies beyond its lower edge. A band is
drawn as `TiltedRadial` would at that edge, with a few radii beyond each direction's root.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.estimates.request import Progress
from jaxtail.numerics.batching import batch_size
from jaxtail.numerics.compiling import BRIEF, KERNEL, compiled, submit
from jaxtail.numerics.devices import cores
from jaxtail.numerics.elementary import log, log1mexp, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import SCRAMBLES, Purpose, SobolPoints, hashed
from jaxtail.numerics.tracing import Numeric, to_host
from jaxtail.portfolio.parts import Parts
from jaxtail.simulation.coupled.draws import RADII, CoupledBook, Proposer
from jaxtail.simulation.host import problem_at
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.model import Model
from jaxtail.simulation.preparation import pilot
from jaxtail.simulation.problem import Problem
from jaxtail.simulation.sampling.strata import variates

BAND_SHARE = 0.6
"""Of the mass beyond its lower edge."""
_CHUNKS_AT_ONCE = 32


class WeightedDraws(NamedTuple):
    """Along a last axis, on which draw d is of scramble d % `SCRAMBLES`."""

    totals: np.ndarray
    weights: np.ndarray
    """Their mean estimates the probability beyond the band's lower edge."""
    by_part: np.ndarray | None


class Sampler(NamedTuple):
    """Of the sum, given that it is beyond an edge."""

    problem: Problem
    proposal: Proposal | None
    """None for the first band, which has no edge."""
    seed: Numeric

    @staticmethod
    def beyond(model: Model, edge: float, number: int) -> "Sampler":
        """Bands with different numbers are independent. The first has an edge of -inf."""
        seed = np.array(number, np.uint64)
        if edge == -np.inf:
            return Sampler(problem_at(model, model.start() + 1.0), None, seed)
        s, no_ceilings = model.above_ties(np.array(edge)), np.full(model.size, -np.inf)
        proposal = compiled(BRIEF)(pilot)(problem_at(model, s, False), seed, no_ceilings)
        return Sampler(problem_at(model, s), proposal, seed)

    @property
    def most_directions(self) -> int:
        """About ten seconds' worth, on one core."""
        model = self.problem.model
        return 2 ** min(int(math.log2(1e10 / (300.0 * model.size + model.extra_cost))), 20)

    def chunks(
        self, start: int, stop: int, bar: Progress, parts: Parts | None = None
    ) -> Iterator[WeightedDraws]:
        """For the directions with these numbers, which must be multiples of 4,096."""
        size = min(batch_size(self.problem.size, 0), 2**12)
        return _in_chunks(lambda first: _draws(self, parts, first, size), start, stop, size, bar)


@compiled(KERNEL)
def _draws(sampler: Sampler, parts: Parts | None, first: Numeric, size: int) -> tuple[Any, ...]:
    (problem, proposal, seed), model = sampler, sampler.problem.model
    points = SobolPoints(hashed(seed, Purpose.ESTIMATE), first, size)
    if proposal is None:
        direction, weight, at_root = model.plain_direction(points), jnp.ones(size), jnp.zeros(size)
    else:
        direction, weight, _ = proposal.batch(model, points)
        at_root = softplus(model.radial_logit(problem.radius_at_threshold(direction)))
    shift = points.uniforms(1, skip=variates(model))[0]

    def at(stratum: Numeric) -> tuple[Numeric, Numeric | None]:
        cum_hazard = jnp.maximum(at_root - log((stratum + shift) / RADII), TINY)
        latents = model.latents(model.radial_quantile(cum_hazard + log1mexp(cum_hazard)), direction)
        losses = model.losses(latents)
        return losses.sum(0), parts and model.by_part(parts, losses, latents)

    totals, by_part = lax.map(at, jnp.arange(float(RADII)))
    weights = jnp.tile(weight * jnp.exp(-at_root), RADII)
    return totals.ravel(), weights, parts and jnp.concatenate(by_part, 1)


class CoupledSampler(NamedTuple):
    """The same where the copula joins gross totals. A draw short of the edge has no weight."""

    proposer: Proposer
    edge: Numeric
    seed: Numeric

    @staticmethod
    def beyond(book: CoupledBook, edge: float, number: int) -> "CoupledSampler":
        seed, s = np.array(number, np.uint64), book.model.above_ties(np.array(edge))
        return CoupledSampler(book.near(s, seed, is_plain=edge == -np.inf), s, seed)

    @property
    def most_directions(self) -> int:
        """Fewer for each band that is further out, from about a second's worth."""
        most = min(int(math.log2(2e9 / self.proposer.cost)), 20) - max(int(self.seed) - 7, 0) // 2
        return 2 ** max(most, 13)

    def chunks(self, start: int, stop: int, bar: Progress) -> Iterator[WeightedDraws]:
        size = min(batch_size(self.proposer.size, 0), 2**12)
        return _in_chunks(lambda first: _coupled_draws(self, first, size), start, stop, size, bar)


@compiled(KERNEL)
def _coupled_draws(sampler: CoupledSampler, first: Numeric, size: int) -> tuple[Any, ...]:
    points = SobolPoints(hashed(sampler.seed, Purpose.ESTIMATE), first, size)
    totals, weights = sampler.proposer.each(lambda x: (x.losses.sum(0), x.weights), points)
    return totals.ravel(), jnp.where(totals > sampler.edge, weights, 0.0).ravel(), None


def _in_chunks(
    draws: Callable[[Numeric], Any], start: int, stop: int, size: int, bar: Progress
) -> Iterator[WeightedDraws]:
    bar.expect(stop - start)

    def chunk(first: np.ndarray) -> WeightedDraws:
        return WeightedDraws(*to_host(draws(first)))

    firsts = np.arange(start, stop, size)[:, None]
    with ThreadPoolExecutor(cores()) as pool:
        # The first is alone, or else every thread would compile it.
        for some in np.split(firsts, range(1, len(firsts), _CHUNKS_AT_ONCE)):
            for task in [submit(pool, chunk, first.reshape(())) for first in some]:
                bar.advance(size)
                yield task.result()


def by_scramble(values: np.ndarray) -> np.ndarray:
    """The mean of each, along the last axis."""
    return values.reshape(*values.shape[:-1], -1, SCRAMBLES).mean(-2)


def std_error(estimates: np.ndarray) -> np.ndarray:
    """Of the mean of the scrambles' estimates, along the last axis."""
    return estimates.std(-1, ddof=1) / math.sqrt(SCRAMBLES)
