"""A portfolio as arrays that kernels take. This is the one place that knows X from Y.

With T_i = Φ⁻¹(U_i) = R W_i, risk i rises with T_i under a survival copula (the paper's Y) and
falls with it under a copula (its X). So all quantities here are logarithms, negated for X:

- a *level* is ±log T_i, and every risk rises with its level;
- a *radius* is ±log R, and a *direction* is ±log W, so that level = radius + direction;
- large losses are always the upper tail of the radius.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.generators.base import AbstractGenerator
from jaxtail.generators.radial import ConditionalLaw, RadialLaw, conditional_law, radial_law
from jaxtail.marginals.stack import Stack, is_repeated
from jaxtail.numerics.compiling import held
from jaxtail.numerics.elementary import TINY, expm1, log, log1mexp, sigmoid, softplus
from jaxtail.numerics.hazard import HazardTable
from jaxtail.numerics.rows import column
from jaxtail.numerics.tracing import Numeric, is_concrete, on_device, once_per_instance, to_host
from jaxtail.portfolio import Portfolio

MAX_HAZARD = 690.0
"""A risk counts as never passing the point at which its survival function is exp(-690)."""

SMALLEST_PROBABILITY = 1e-250
"""The stated limit. It leaves room for weights, and for terms far smaller than their sum."""


class Model(eqx.Module):
    """Arrays with an axis of risks have it first, in the order of `risks`."""

    link: Any
    """The generator, as `hazard(log_t)` and its inverse `log_t(hazard)`."""
    radial: RadialLaw
    risks: Stack
    exchangeable: Numeric
    """Whether all the risks have one law. It is a leaf, so that a new alpha compiles nothing."""
    repeated: bool = eqx.field(static=True)
    """Whether they are one object repeated, so that only code for equal risks need be compiled."""
    survival: bool = eqx.field(static=True)
    conditional: ConditionalLaw | None = None

    @property
    def size(self) -> int:
        return len(self.risks.lower)

    @property
    def sign(self) -> int:
        return 1 if self.survival else -1

    def hazard(self, level: Array) -> Array:
        """-log of the probability that a risk passes this level."""
        hazard = self.link.hazard(self.sign * level)
        return hazard if self.survival else -log1mexp(jnp.maximum(hazard, TINY))

    def level(self, hazard: Array) -> Array:
        """The inverse of `hazard`."""
        hazard = jnp.clip(hazard, TINY, MAX_HAZARD)
        return self.sign * self.link.log_t(hazard if self.survival else -log1mexp(hazard))

    def excess(self, levels: Array) -> Array:
        """Each risk at its level, less the lower end of its support."""
        return self.risks.excess(jnp.clip(self.hazard(levels), TINY, 700.0))

    def losses(self, levels: Array) -> Array:
        """Each risk at its level."""
        return held(self.excess(held(levels)) + column(self.risks.lower, levels))

    def hazard_of_excess(self, excess: Array) -> Array:
        """Each risk's hazard at an excess of any sign, given once or for each risk."""
        excess = excess + jnp.zeros(self.size) if jnp.ndim(excess) == 0 else excess
        hazard = self.risks.hazard(jnp.where(excess > TINY, jnp.minimum(excess, 1.7e308), 1.0))
        return jnp.where(excess > TINY, jnp.minimum(hazard, 2 * MAX_HAZARD), 0.0)

    def hazard_of_loss(self, loss: Array) -> Array:
        """-log P(risk i > loss) for each i."""
        return self.hazard_of_excess(loss - column(self.risks.lower, loss))

    def level_of_loss(self, loss: Array) -> Array:
        """The level at which each risk equals `loss`."""
        return self.level(self.hazard_of_loss(loss))

    def direction(self, spacings: Array) -> Array:
        """The direction of a vector of positive numbers, such as standard exponentials."""
        spacings = held(spacings)
        return held(self.sign * log(spacings * held(1 / spacings.sum(0))))

    def radial_logit(self, radius: Array) -> Array:
        """The logit of the radius's cdf."""
        return held(self.sign * self.radial.logit(held(self.sign * radius)))

    def radial_quantile(self, logit: Array) -> Array:
        """The inverse of `radial_logit`."""
        return held(self.sign * self.radial.quantile(held(self.sign * logit)))

    def radial_tail(self, radius: Array) -> Array:
        """The probability of a larger radius."""
        return sigmoid(-self.radial_logit(radius))

    def radial_mass(self, low: Array, high: Array) -> Array:
        """The probability of a radius between two values; 0 if they are the wrong way round."""
        return mass_between(*self.radial_logit(jnp.stack([low, high])))

    def radius_between(self, logits: Array, share: Array) -> Array:
        """The radius that has this share of the mass between two radial logits below it."""
        low, high = logits
        mass = mass_between(low, high)
        below, above = sigmoid(low) + share * mass, sigmoid(-high) + (1 - share) * mass
        return self.radial_quantile(log(below + TINY) - log(above + TINY))

    def symmetrised(self, rows: Array) -> Array:
        """Means by risk, given that equal risks may have been drawn in sorted order."""
        return jnp.where(self.exchangeable, rows.mean(0), rows)

    def conditional_tail(self, others: Array, level: Array) -> Array:
        """The probability that a risk passes `level`, given log Σ T_j over all other risks."""
        assert self.conditional is not None
        hazard = self.conditional.hazard(others, softplus(self.sign * level - others))
        return jnp.exp(-hazard) if self.survival else -expm1(-hazard)

    def generator_depths(self) -> tuple[Numeric, ...]:
        """The hazards beyond which a custom generator's tables do not reach."""
        if not isinstance(self.link, HazardTable):
            return ()
        tables = [self.link.log_hazard] + [self.radial.table] * (self.radial.axis.log_end is None)
        return tuple(to_host(table.depths)[int(self.survival)] for table in tables)


def mass_between(low: Array, high: Array) -> Array:
    """The probability between two logits of a cdf, with neither tail lost to cancellation."""
    return sigmoid(high) * sigmoid(-low) * -expm1(jnp.minimum(low - high, 0.0))


def generator_of(portfolio: Portfolio) -> AbstractGenerator:
    copula = portfolio.copula
    return copula if is_concrete(copula) else copula._for_gradients()


def model_of(portfolio: Portfolio, conditional: bool = False) -> Model:
    """The portfolio's model, with the tables for `conditional_tail` if they are asked for."""
    return _model_of(portfolio, conditional)


@once_per_instance
def _model_of(portfolio: Portfolio, conditional: bool) -> Model:
    generator, n = generator_of(portfolio), len(portfolio.marginals)
    risks, repeated = Stack.of(portfolio.marginals), is_repeated(portfolio.marginals)
    return Model(
        on_device(generator._fast()),
        radial_law(generator, n),
        on_device(risks),
        np.True_ if repeated else risks.all_equal(),
        repeated,
        portfolio.survival,
        conditional_law(generator, n) if conditional else None,
    )
