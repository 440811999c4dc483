"""Draws of all the risks, given that one of them lies in an interval.

The paper finds Z given U_i by a root search on a series of n derivatives. Here the order is
turned round: W_i given the event has a law in one variable, which is approximated once, and R given
W_i is the radial law cut to an interval. The rest of W is uniform.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import (
    expm1,
    log,
    log1mexp,
    log1p,
    log_expm1,
    log_logistic_density,
    softplus,
)
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.rows import is_row
from jaxtail.numerics.tilt import Tilt, spread_knots
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.model import Model, mass_between

_KNOTS = 96
_MAX_DROP = 3.0
_MIXING_STEPS = 24
_MOST_STEPS = 5000


class Interval(NamedTuple):
    """The latent coordinates between which one risk must lie."""

    low: Numeric
    high: Numeric
    tilt: Tilt
    """A close approximation of the law of the logit of W_i's cdf, given the event."""

    @staticmethod
    def between(model: Model, low_cum_hazard: Numeric, high_cum_hazard: Numeric) -> "Interval":
        chance = -expm1(low_cum_hazard - high_cum_hazard)
        middle = low_cum_hazard - log1p(-0.5 * chance)
        latents = model.latent(jnp.stack([low_cum_hazard, middle, high_cum_hazard]))
        low, high = latents[0], latents[2]
        reach = jnp.minimum(30.0 + low_cum_hazard - log(jnp.maximum(chance, TINY)), 650.0)

        # Half the knots are where R's quantiles put the risk in or beside the interval, since a
        # narrow radial law leaves a window that the others would step over.
        grid = spread_knots(reach, _KNOTS // 2)
        margin = jnp.minimum(high - low, 1.0)
        latents = jnp.concatenate([latents, jnp.stack([low - margin, high + margin])])
        log_w = model.sign * (latents[np.arange(len(grid)) % 5] - model.radial_quantile(grid))
        anchors = log_expm1(-(model.size - 1) * log1mexp(jnp.clip(-log_w, TINY, MAX_CUM_HAZARD)))
        knots = jnp.sort(jnp.concatenate([grid, jnp.clip(anchors, -reach, reach)]))

        def refine(knots: Numeric, _: None) -> tuple[Array, Tilt]:
            mass = mass_between(*_radial_logits(model, low, high, knots))
            log_density = jnp.maximum(log(mass), -2000.0) + log_logistic_density(knots)
            tilt = Tilt.through(knots, log_density, _MAX_DROP)
            return tilt.finer_knots(), tilt

        tilts = lax.scan(refine, knots, length=3)[1]
        return Interval(low, high, Tilt(*(part[-1] for part in tilts)))

    def weighted_latents(
        self, model: Model, index: Numeric, points: Points
    ) -> tuple[Numeric, Numeric]:
        """Those of all the risks, and weights that stay close to the interval's probability."""
        u = points.uniforms(model.size + 2)
        logit, weight = self._propose(model, u[0])
        return self._complete(model, index, logit, u[1:]), weight

    def latents(self, model: Model, index: Numeric, points: Points) -> Array:
        """Latent coordinates of all the risks. Metropolis steps remove what error the tilt has."""

        def step(state: tuple[Numeric, Numeric, Numeric]) -> tuple[Numeric, Numeric, Numeric]:
            count, logit, weight = state
            u = points.fork(count).uniforms(2)
            new_logit, new_weight = self._propose(model, u[0])
            move = u[1] * weight <= new_weight
            return count + 1, jnp.where(move, new_logit, logit), jnp.where(move, new_weight, weight)

        def unmixed(state: tuple[Numeric, Numeric, Numeric]) -> Numeric:
            count, _, weight = state
            return count < jnp.where((weight > 0).all(), _MIXING_STEPS, _MOST_STEPS)

        start = (jnp.zeros((), int), jnp.zeros(points.size), jnp.zeros(points.size))
        _, logit, weight = lax.while_loop(unmixed, step, start)
        latents = self._complete(model, index, logit, points.uniforms(model.size + 1))
        return jnp.where(weight > 0, latents, jnp.nan)

    def _propose(self, model: Model, u: Numeric) -> tuple[Numeric, Numeric]:
        logit, weight = self.tilt.draw(u)
        return logit, weight * mass_between(*_radial_logits(model, self.low, self.high, logit))

    def _complete(self, model: Model, index: Numeric, logit: Numeric, u: Numeric) -> Numeric:
        radius = model.radius_between(_radial_logits(model, self.low, self.high, logit), u[0])
        own, kept = is_row(index, model.size), _kept(model, logit)
        spacings = barrier(jnp.where(own, 0.0, -log(u[1:])))
        log_w = jnp.where(
            own,
            barrier(log1mexp(kept)),
            log(spacings * barrier(1 / spacings.sum(0))[None]) - kept[None],
        )
        return barrier(radius[None] + model.sign * log_w)


class ScoreInterval(NamedTuple):
    """The same under a Gaussian or Student copula, which has the others' law in closed form."""

    low: Numeric
    high: Numeric
    """Cumulative hazards."""

    def latents(self, model: Any, index: Numeric, points: Points) -> Numeric:
        u = points.uniforms(model.size + 2)
        cum_hazard = self.low - log1p(u[0] * expm1(self.low - self.high))
        return model.latents_given(index, cum_hazard, u[1:])


def _kept(model: Model, logit: Numeric) -> Array:
    """-log(1 - W_i) at this logit of its cdf."""
    return barrier(softplus(logit) / (model.size - 1))


def _radial_logits(model: Model, low: Numeric, high: Numeric, logit: Numeric) -> Numeric:
    direction = barrier(model.sign * log1mexp(_kept(model, logit)))
    return model.radial_logit(jnp.stack([low - direction, high - direction]))
