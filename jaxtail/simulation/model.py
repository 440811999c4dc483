"""A book with its radial law, which is what draws are made from.

A draw is a *direction* and a *radius*, which are independent, and every risk rises with the radius.

Under an Archimedean copula T = R W, where W is uniform on the simplex. Like latent coordinates, the
two are logarithms, negated for X: the radius is ±log R, and the direction is ±log W. So latent
coordinate = radius + direction. `EllipticalModel` has the same for a correlation matrix.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxtail.copulas.elliptical import EllipticalCopula, StudentCopula
from jaxtail.copulas.radial import ConditionalLaw, RadialLaw, conditional_law, radial_law
from jaxtail.numerics.compiling import SET_UP, barrier, compiled
from jaxtail.numerics.elementary import asinh, expm1, log, logit, sigmoid, sinh, softplus
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Points
from jaxtail.numerics.roots import repeat
from jaxtail.numerics.rows import column
from jaxtail.numerics.student import (
    NORMAL_DF,
    LogitTable,
    chi_square_ratio,
    chi_square_table,
    student_table,
)
from jaxtail.numerics.table import Axis
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    on_device,
    once_per_instance,
    stop_gradient,
    to_host,
    xp,
)
from jaxtail.portfolio.book import Book, book_of, generator_of
from jaxtail.portfolio.parts import Parts
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.simulation.loss_tables import LossTables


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
        return self.loss_tables.shifted_loss(latents)

    def losses_up_to_caps(self, latents: Numeric) -> Numeric:
        """`losses`, except that one above its cap may be anything above it."""
        if self.loss_tables is None:
            return self.losses(latents)
        return barrier(self.shifted_loss(barrier(latents)) + column(self.risks.lower, latents))

    def direction(self, spacings: Numeric) -> Array:
        """The direction of a vector of positive numbers, such as standard exponentials."""
        spacings = barrier(spacings)
        return barrier(self.sign * log(spacings * barrier(1 / spacings.sum(0, keepdims=True))))

    def plain_direction(self, points: Points) -> Any:
        return self.direction(points.exponentials(self.size))

    def plain_latents(self, points: Points) -> Numeric:
        """McNeil and Nešlehová's algorithm: T = R W."""
        u = points.uniforms(self.size + 1)
        return self.latents(self.radial_quantile(logit(u[0])), self.direction(-log(u[1:])))

    def latents(self, radius: Numeric, direction: Any) -> Numeric:
        """By risk and draw."""
        return radius[None] + direction

    def radii(self, latents: Numeric, direction: Any) -> Numeric:
        """The inverse of `latents`: the radius at which each risk reaches its own.

        The last axis runs over the draws, and there may be others before it.
        """
        return latents - jnp.expand_dims(direction, range(1, latents.ndim - 1))

    def first_radius(self, latents: Numeric, direction: Any) -> Array:
        """At which the first risk reaches its latent coordinate; the paper's L^X or U^Y."""
        return barrier(self.radii(latents[:, None], direction).min(0))

    @property
    def extra_cost(self) -> float:
        """The nanoseconds that a direction takes, beyond those that a method counts."""
        return 0.0

    def radial_logit(self, radius: Numeric) -> Numeric:
        """The logit of the radius's cdf."""
        return barrier(self.sign * self.radial.logit(barrier(self.sign * radius)))

    def radial_quantile(self, logits: Numeric) -> Numeric:
        """The inverse of `radial_logit`."""
        return barrier(self.sign * self.radial.quantile(barrier(self.sign * logits)))

    def radial_range(self) -> tuple[Numeric, Numeric]:
        """Radii that lie beyond all of its mass."""
        table = self.radial.table.table
        ends = self.sign * self.radial.axis.log_t(jnp.stack([table.low, table.high]))
        return ends.min() - 1, ends.max() + 1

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


class Direction(NamedTuple):
    """For a batch of draws of an `EllipticalModel`."""

    scores: Numeric
    """Each risk's at a radius of 0."""
    scale: Numeric
    """That of the part along the axis."""


class EllipticalModel(Model):
    """The scores are L y, where L L' is the correlation matrix and y is spherical.

    y is split into its part along a fixed unit vector, the *axis*, on which every score rises, and
    the rest, which is the direction. Given that, the first part is a normal variate, or a scale
    times a Student one with df + n - 1 degrees of freedom. The radius is asinh of that variate.
    """

    root: Numeric = eqx.field(kw_only=True)
    """L, whose rows are unit vectors."""
    axis: Numeric = eqx.field(kw_only=True)
    chi_square: LogitTable | None = eqx.field(kw_only=True)
    """With df + 1 degrees of freedom. It is None under the Gaussian copula."""

    @staticmethod
    def of(book: Book, copula: EllipticalCopula) -> "EllipticalModel":
        n, df = book.size, copula.df if isinstance(copula, StudentCopula) else None
        rows = xp.argsort(to_host(book.risks.position))
        root, axis = root_and_axis(xp.take(xp.take(copula._matrix(n), rows, 0), rows, 1))
        table: Any = student_table(NORMAL_DF if df is None else df + n - 1)
        radial = on_device(RadialLaw(Axis(None), table, np.zeros(()), np.array(False)))
        exchangeable = book.risks.all_equal() & (not np.ndim(copula.correlation))
        own = on_device((root, axis, None if df is None else chi_square_table(df + 1)))
        common = book.generator, book.risks, True, radial, exchangeable, np.array(False)
        return EllipticalModel(*common, root=own[0], axis=own[1], chi_square=own[2])

    def spherical(self, normal: Numeric, cum_hazard: Numeric, u: Numeric) -> Array:
        """Draws of y, given the cumulative hazard of its part along each unit `normal`.

        `u` has n + 1 rows of uniform variates.
        """
        along = barrier(self.generator.score(self.latent(cum_hazard)))
        rest = barrier(ndtri(u[1:]))
        rest = rest - normal * barrier((normal * rest).sum(0, keepdims=True))
        if self.chi_square is not None:
            df = self.generator.df
            ratio = chi_square_ratio(self.chi_square.solve(logit(u[0])), df + 1)
            rest = rest * barrier(jnp.hypot(jnp.sqrt(df), along) / jnp.sqrt((df + 1) * ratio))[None]
        return barrier(normal * along[None] + rest)

    def direction_of(self, y: Numeric) -> Direction:
        rest = barrier(y - self.axis[:, None] * (self.axis @ y)[None])
        if self.chi_square is None:
            return Direction(self.root @ rest, jnp.ones(y.shape[1]))
        # A Student vector may be too large to square.
        df, unit = self.generator.df, barrier(stop_gradient(jnp.abs(rest).max(0) + 1.0))
        squares = df / unit / unit + ((rest / unit[None]) ** 2).sum(0)
        return Direction(self.root @ rest, barrier(unit * jnp.sqrt(squares / (df + self.size - 1))))

    def latents_given(self, row: Numeric | int, cum_hazard: Numeric, u: Numeric) -> Numeric:
        """Draws of all the risks, given the cumulative hazard of one."""
        y = self.spherical(self.root[row][:, None], cum_hazard, u)
        return self.generator.latent(self.root @ y)

    def plain_direction(self, points: Points) -> Direction:
        u = points.uniforms(self.size + 2)
        return self.direction_of(self.spherical(self.axis[:, None], -log(u[0]), u[1:]))

    def plain_latents(self, points: Points) -> Numeric:
        u = points.uniforms(self.size + 2)
        return self.latents_given(0, -log(u[0]), u[1:])

    def latents(self, radius: Numeric, direction: Direction) -> Numeric:
        along = barrier(direction.scale * sinh(radius))
        return self.generator.latent(direction.scores + self._slopes * along[None])

    def radii(self, latents: Numeric, direction: Direction) -> Numeric:
        slopes = self._slopes * direction.scale[None]
        slopes, scores = (
            jnp.expand_dims(part, range(1, latents.ndim - 1)) for part in (slopes, direction.scores)
        )
        return asinh((self.generator.score(latents) - scores) / slopes)

    @property
    def _slopes(self) -> Numeric:
        """Of the scores along the axis, as a column."""
        return (self.root @ self.axis)[:, None]

    @property
    def extra_cost(self) -> float:
        return 300.0 + 150.0 * self.size + 0.1 * self.size**2


_AXIS_STEPS = 300
_LEAST_SLOPE = 0.01


@compiled(SET_UP)
def root_and_axis(matrix: Numeric) -> tuple[Numeric, Numeric]:
    """L is the symmetric root: each score then rests mostly on one of a Sobol point's coordinates.

    The axis is the one along which the slowest score rises fastest, so that as much as possible is
    integrated exactly. Its slopes are Σ λ, for the λ >= 0 that minimises λ'Σλ/2 - sum(λ). They are
    all equal unless a risk is nearly a combination of others.
    """
    known, cholesky = stop_gradient(matrix), (np if is_concrete(matrix) else jnp).linalg.cholesky
    linalg = (np if is_concrete(known) else jnp).linalg
    eigenvalues, vectors = linalg.eigh(known)
    root = (vectors * xp.sqrt(eigenvalues)[None]) @ vectors.T

    def descend(weights: Numeric) -> Numeric:
        return xp.maximum(weights - (known @ weights - 1) / eigenvalues[-1], 0.0)

    slopes = known @ repeat(_AXIS_STEPS, descend, xp.zeros(len(known)), known)
    axis = linalg.solve(root, xp.maximum(slopes, _LEAST_SLOPE * slopes.max()))
    # Eigenvectors have no derivative where eigenvalues are equal. A fixed rotation needs none.
    rotation = linalg.solve(linalg.cholesky(known), root)
    return cholesky(matrix) @ rotation, axis / linalg.norm(axis)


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
    if isinstance(portfolio.copula, EllipticalCopula):
        return EllipticalModel.of(book, portfolio.copula)
    radial = radial_law(generator_of(portfolio), book.size)
    exchangeable = book.risks.all_equal()
    return Model(book.generator, book.risks, book.survival, radial, exchangeable, radial.has_atom())
