"""A book with the radial law of its generator, which is what draws are made from.

T = R W, where W is uniform on the simplex. Like latent coordinates, the quantities here are
logarithms, negated for X: a *radius* is ±log R, and a *direction* is ±log W. So latent coordinate =
radius + direction, and large losses are always the upper tail of the radius.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtail.copulas.radial import ConditionalLaw, RadialLaw, conditional_law, radial_law
from jaxtail.numerics.compiling import barrier
from jaxtail.numerics.elementary import expm1, log, sigmoid, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.rows import column
from jaxtail.numerics.table import PANELS, Table
from jaxtail.numerics.tracing import Numeric, once_per_instance, to_host
from jaxtail.portfolio.book import Book, book_of, generator_of
from jaxtail.portfolio.parts import Parts
from jaxtail.portfolio.portfolio import Portfolio


class LossTables(NamedTuple):
    """Each risk's shifted loss as a function of its latent coordinate."""

    table: Table
    """Of the log of the shifted loss. Each risk has its own panels, `low` and `high`."""
    rows: Numeric
    """The panels of each risk start at this many times `PANELS`."""

    def log_shifted_loss(self, latents: Numeric) -> Array:
        low, high, rows = (column(part, latents) for part in (*self.table[2:], self.rows))
        return self.table._replace(low=low, high=high)(latents, rows * PANELS)


class Model(Book):
    radial: RadialLaw
    exchangeable: Numeric
    """Whether all the risks have one law. It is a leaf, so that a new alpha compiles nothing."""
    has_atom: Numeric
    """Whether the radial law has one."""
    conditional: ConditionalLaw | None = None
    loss_tables: LossTables | None = None
    """For `shifted_loss`. They are accurate for the thresholds at hand, and flat beyond them."""
    host: Any = None
    """A `host.Host`, which a verb's model has until it goes into a kernel."""

    def without_host(self) -> "Model":
        return dataclasses.replace(self, host=None)

    def shifted_loss(self, latents: Numeric) -> Numeric:
        if self.loss_tables is None:
            return super().shifted_loss(latents)
        return jnp.exp(self.loss_tables.log_shifted_loss(latents))

    def losses_up_to_caps(self, latents: Numeric) -> Numeric:
        """`losses`, except that one above its cap may be anything above it."""
        if self.loss_tables is None:
            return self.losses(latents)
        return barrier(self.shifted_loss(barrier(latents)) + column(self.risks.lower, latents))

    def direction(self, spacings: Numeric) -> Array:
        """The direction of a vector of positive numbers, such as standard exponentials."""
        spacings = barrier(spacings)
        return barrier(self.sign * log(spacings * barrier(1 / spacings.sum(0, keepdims=True))))

    def radial_logit(self, radius: Numeric) -> Numeric:
        """The logit of the radius's cdf."""
        return barrier(self.sign * self.radial.logit(barrier(self.sign * radius)))

    def radial_quantile(self, logit: Numeric) -> Numeric:
        """The inverse of `radial_logit`."""
        return barrier(self.sign * self.radial.quantile(barrier(self.sign * logit)))

    def radial_tail(self, radius: Numeric) -> Array:
        """The probability of a larger radius."""
        return sigmoid(-self.radial_logit(radius))

    def radial_mass(self, low: Numeric, high: Numeric) -> Array:
        """The probability of a radius between two values; 0 if they are the wrong way round."""
        return mass_between(*self.radial_logit(jnp.stack([low, high])))

    def radius_between(self, logits: Numeric, share: Numeric) -> Numeric:
        """The radius that has this share of the mass between two radial logits below it."""
        low, high = logits
        mass = mass_between(low, high)
        below, above = sigmoid(low) + share * mass, sigmoid(-high) + (1 - share) * mass
        return self.radial_quantile(log(below + TINY) - log(above + TINY))

    def symmetrised(self, rows: Numeric) -> Array:
        """Means by risk, given that equal risks may have been drawn in sorted order."""
        return jnp.where(self.exchangeable, rows.mean(0, keepdims=True), rows)

    def by_part(self, parts: Parts | None, losses: Numeric, latents: Numeric) -> Array:
        """The means of any parts given these draws of the risks, `symmetrised`."""
        if parts is None:
            return self.symmetrised(losses)
        by_part = parts.of_losses(losses, self.cum_hazard(latents))
        if len({len(split.lower) for split in parts.splits}) > 1:
            return by_part
        return self.symmetrised(by_part.reshape(self.size, -1)).reshape(by_part.shape)

    def conditional_tail(self, others: Numeric, latent: Numeric) -> Array:
        """The probability that a risk passes `latent`, given log Σ T_j over all other risks."""
        assert self.conditional is not None
        others = jnp.expand_dims(others, range(latent.ndim - others.ndim))
        cum_hazard = self.conditional.cum_hazard(others, softplus(self.sign * latent - others))
        return jnp.exp(-cum_hazard) if self.survival else -expm1(-cum_hazard)

    def generator_depths(self) -> list[Numeric]:
        depths = super().generator_depths()
        if depths and self.radial.axis.log_end is None:
            depths.append(to_host(self.radial.table.depths)[int(self.survival)])
        return depths


def mass_between(low: Numeric, high: Numeric) -> Array:
    """The probability between two logits of a cdf, with neither tail lost to cancellation."""
    return sigmoid(high) * sigmoid(-low) * -expm1(jnp.minimum(low - high, 0.0))


def model_of(portfolio: Portfolio, conditional: bool = False) -> Model:
    """The portfolio's model, with the tables for `conditional_tail` if they are asked for."""
    model = _model_of(portfolio)
    if not conditional:
        return model
    law = conditional_law(generator_of(portfolio), model.size)
    return dataclasses.replace(model, conditional=law)


@once_per_instance
def _model_of(portfolio: Portfolio) -> Model:
    book = book_of(portfolio)
    radial = radial_law(generator_of(portfolio), book.size)
    exchangeable = book.risks.all_equal()
    return Model(book.generator, book.risks, book.survival, radial, exchangeable, radial.has_atom())
