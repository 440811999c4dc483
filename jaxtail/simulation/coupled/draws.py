"""Weighted outcomes of a coupled book, which crowd about one threshold.

The proposal is that of the same risks as if the copula joined their own ranks, which is close. A
direction is drawn as by `TiltedRadial`, with a few radii: most near that book's root, and one from
far and wide. The ranks that come out have no gradient. The copula and the couplings enter a
derivative through the likelihood of those ranks, and the risks' laws through their values there.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.marginals.laws.coupling import Coupling
from jaxtail.numerics.compiling import BRIEF, barrier, compiled
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.elementary import log_logistic_density, logit
from jaxtail.numerics.float64 import FORMULA_CUM_HAZARD, TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.tracing import Numeric, change_of, is_concrete, on_device, stop_gradient, xp
from jaxtail.portfolio.portfolio import Portfolio, coupled_parts, log_copula_density
from jaxtail.portfolio.stack import Stack
from jaxtail.simulation.host import hosted_model_of, problem_at
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.model import Model
from jaxtail.simulation.preparation import pilot
from jaxtail.simulation.sampling.strata import variates

RADII = 4
_NEAR_SHIFT, _NEAR_SCALE = 0.5, 1.2
"""Of the logistic law of most radial logits, about that of the root."""
_RARE_POWER = 4.0
"""The last radius also takes one coupled risk's uniform variate to this power."""
_KNOTS, _HALVINGS = 256, 11
_FOR_GRADIENTS = 192
"""A likelihood's derivative is noisy where the bins are narrow, so it takes only so many."""


class Outcomes(NamedTuple):
    losses: Any
    """By risk, in the user's order, and draw."""
    weights: Any


class RoughLosses(NamedTuple):
    """Each row's shifted losses at even latent coordinates, for a quick root."""

    latents: Numeric
    cum_hazards: Numeric
    shifted_losses: Numeric

    @staticmethod
    def of(model: Model) -> "RoughLosses":
        book = model.host.book if model.host else model
        low, high = book.latent(np.array([1e-5, 32.0]))
        latents = low + (high - low) * np.linspace(0, 1, _KNOTS)
        cum_hazards = xp.maximum(book.cum_hazard(latents), TINY)
        losses = book.risks.shifted_loss(xp.tile(cum_hazards, (book.size, 1)))
        rows = model.host.book.rows() if model.host else ...
        return RoughLosses(latents, cum_hazards, losses[rows])


class CoupledBook(NamedTuple):
    """What every threshold shares. Only the last three fields may carry a gradient."""

    model: Model
    couplings: dict[int, Coupling]
    """By position."""
    rough: RoughLosses
    risks: Stack
    scores: dict[int, Numeric]
    """0, with the gradient of the log of each chance in a coupling that is differentiated."""
    copula: Any
    """None unless it is traced."""

    @staticmethod
    def of(portfolio: Portfolio) -> "CoupledBook":
        model = hosted_model_of(known := stop_gradient(portfolio))
        # Equal laws may have other couplings, so only one object repeated is drawn in order.
        model = dataclasses.replace(model, exchangeable=model.exchangeable & model.risks.repeated)
        couplings, scores, distinct = {}, {}, {}
        for k, part in coupled_parts(portfolio).items():
            if id(part) not in distinct:
                distinct[id(part)] = on_device(_for_draws(part._coupling()))
            couplings[k], score = distinct[id(part)]
            scores |= {} if score is None else {k: score}
        risks = model.risks if is_concrete(portfolio.marginals) else Stack.of(portfolio.marginals)
        copula = None if is_concrete(portfolio.copula) else portfolio.copula
        if copula is not None and is_concrete(known) and model.radial.axis.log_end is not None:
            raise ValueError(
                f"A reinsured book has no simulated derivative in {known.copula!r}, whose support "
                "moves with it. Take differences with one key."
            )
        return CoupledBook(model, couplings, RoughLosses.of(model), risks, scores, copula)

    def near(self, s: Numeric, seed: Numeric, is_plain: bool = False) -> "Proposer":
        model, (_, greatest) = self.model, self.model.support()
        # Any threshold will do, so one at an end of the support is moved inside.
        sums = self.rough.shifted_losses.sum(0)
        first = xp.where(sums > 0, sums, np.inf).min() if not model.risks.is_two_sided else -np.inf
        s = xp.minimum(
            xp.maximum(s, model.start() + first), model.start() + 0.99 * (greatest - model.start())
        )
        proposal = None
        if not is_plain:
            no_ceilings = np.full(model.size, -np.inf)
            proposal = compiled(BRIEF)(pilot)(problem_at(model, s, False), seed, no_ceilings)
        return Proposer(self._replace(model=model.without_host()), proposal, s - model.start())


def _for_draws(coupling: Coupling) -> tuple[Coupling, Numeric | None]:
    if is_concrete(coupling):
        return coupling.for_draws(), None
    coupling = coupling.coarser(coupling.given.shape[1] // _FOR_GRADIENTS)
    # Each chance is spread a little, so that draws reach wherever its derivative is not 0.
    known = stop_gradient(coupling).for_draws().given
    inner = 0.8 * known[1:-1] + 0.1 * (known[:-2] + known[2:])
    known = xp.concatenate([known[:1], inner, known[-1:]])
    chances = known[:-1] - known[1:]
    changes = _score(coupling.given, xp.where(chances > TINY, 1 / (chances + TINY), 0.0))
    return Coupling(stop_gradient(coupling.own_edges), known), changes


@compiled(BRIEF)
def _score(given: Numeric, factors: Numeric) -> Numeric:
    return (change_of(given[:-1] - given[1:]) * factors).ravel()


class Proposer(NamedTuple):
    book: CoupledBook
    proposal: Proposal | None
    """None for plain draws."""
    shifted_s: Numeric

    @property
    def size(self) -> int:
        return self.book.model.size

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a draw, with all its radii."""
        return 600.0 * self.size + self.book.model.extra_cost

    @property
    def of_complement(self) -> Numeric:
        return np.array(False) if self.proposal is None else self.proposal.of_complement

    def each(self, function: Any, points: Points) -> Any:
        """`function` of the `Outcomes` at each radius, along a new first axis."""
        model = self.book.model
        shift = points.uniforms(1, skip=variates(model))[0]
        if self.proposal is None:
            direction = model.plain_direction(points)
            weight = jnp.ones(points.size)
            root = None
        else:
            direction, weight, _ = self.proposal.batch(model, points)
            root = self._rough_root(direction)

        def at(number: Numeric) -> Any:
            count = len(self.book.couplings)
            u = Points(points.fork(number).seed, points.first, points.size).uniforms(count + 1)
            logits, u, ratio = _proposed(number, shift, u, root)
            latents = model.latents(model.radial_quantile(logits), direction)
            gross = barrier(model.cum_hazard(barrier(latents)))[model.risks.position]
            losses, score = self._given(jnp.clip(gross, TINY, FORMULA_CUM_HAZARD), u)
            return function(Outcomes(losses, weight * ratio * (1 + score)))

        return lax.map(at, jnp.arange(RADII))

    def _rough_root(self, direction: Any) -> Numeric:
        """As a radial logit."""
        model, (knots, _, losses) = self.book.model, self.book.rough
        rows = _KNOTS * np.arange(model.size)[:, None]
        low, high = model.radial_quantile(jnp.array([-12.0, 30.0]))

        def halve(k: Numeric, middle: Numeric) -> Numeric:
            place = (model.latents(middle, direction) - knots[0]) / (knots[1] - knots[0])
            total = take(
                losses.ravel(), rows + jnp.clip(place + 0.5, 0, _KNOTS - 1).astype(int)
            ).sum(0)
            return middle + jnp.where(total > self.shifted_s, low - high, high - low) * 0.5 ** (
                k + 2
            ).astype(float)

        size = jnp.shape(getattr(direction, "scale", direction))[-1]
        root = lax.fori_loop(0, _HALVINGS, halve, jnp.full(size, (low + high) / 2))
        return jnp.clip(model.radial_logit(root), -12.0, 30.0)

    def _given(self, gross: Numeric, u: Numeric) -> tuple[Numeric, Any]:
        """The losses given the gross totals' cumulative hazards, and the likelihood's score."""
        model, couplings, _, risks, scores, copula = self.book
        own, score = list(gross), 0.0
        for (k, coupling), variate in zip(couplings.items(), u, strict=True):
            own[k], place = coupling.draw(gross[k], variate)
            score = score + (take(scores[k], place) if k in scores else 0.0)
        if copula is not None:
            score = score + change_of(log_copula_density(copula, model.survival, gross.T))
        by_row = barrier(jnp.maximum(jnp.stack(own), TINY)[jnp.argsort(risks.position)])
        return barrier(risks.losses(by_row))[risks.position], score


def _proposed(number: Numeric, shift: Numeric, u: Numeric, root: Numeric | None) -> tuple[Any, ...]:
    """For one of the radii: its logits, the couplings' variates, and the weights."""
    choice, u, stratum = u[0], u[1:], number.astype(float)
    if root is None:
        return logit((stratum + shift) / RADII), u, 1.0
    near = (root + _NEAR_SHIFT, _NEAR_SCALE)
    wide = (root / 2, 1 + jnp.abs(root) / 4)
    is_wide = number == RADII - 1
    standard = logit(jnp.where(is_wide, shift, (stratum + shift) / (RADII - 1)))
    logits = jnp.where(is_wide, wide[0] + wide[1] * standard, near[0] + near[1] * standard)
    is_chosen = (choice * len(u)).astype(int)[None] == np.arange(len(u))[:, None]
    u = barrier(jnp.where(is_wide & is_chosen, u**_RARE_POWER, u))

    def ratio(centre: Numeric, scale: Any) -> Numeric:
        logs = log_logistic_density((logits - centre) / scale) - log_logistic_density(logits)
        return jnp.exp(logs) / scale

    of_variates = (u ** (1 / _RARE_POWER - 1)).mean(0) / _RARE_POWER
    return logits, u, RADII / ((RADII - 1) * ratio(*near) + ratio(*wide) * of_variates)
