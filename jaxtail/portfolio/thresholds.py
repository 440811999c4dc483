"""What the marginals alone say of a threshold, before any route runs.

It may be outside the support of the sum, where the answer is known at once. Or it may be so far out
that float64, or a risk's table, cannot give its probability, and it is then refused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.estimates.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.numerics.table import REACH
from jaxtail.numerics.tracing import Numeric, Real, eagerly, is_concrete, stop_gradient, to_host, xp
from jaxtail.portfolio.book import Book


class Threshold(NamedTuple):
    """Where a threshold lies for each risk."""

    s: Numeric
    shifted_s: Numeric
    """s less the lower ends of all the supports."""
    alone: Numeric
    """The latent coordinate at which each risk uses the whole shifted threshold."""
    shared: Numeric
    """The latent coordinate at which each risk uses 1/n of it."""
    alone_cum_hazard: Numeric
    shared_cum_hazard: Numeric

    @staticmethod
    def of(book: Book, s: Numeric) -> "Threshold":
        shifted_s = s - book.risks.lower.sum()
        both = jnp.ones((book.size, 1)) * (shifted_s * np.array([[1.0, 1.0 / book.size]]))
        cum_hazards = lax.stop_gradient(book.cum_hazard_of_shifted_loss(both))
        latents = lax.stop_gradient(book.latent(cum_hazards))
        return Threshold(
            s, shifted_s, latents[:, 0], latents[:, 1], cum_hazards[:, 0], cum_hazards[:, 1]
        )


class SupportCheck(NamedTuple):
    """Whether a threshold is outside the support of the sum.

    A traced one may lie anywhere, so all the answers are computed, and then `merged`.
    """

    s: Numeric
    sure: Numeric
    """Whether S must exceed s."""
    never: Numeric
    inside: Numeric
    """`Book.above_ties` of s, or if that is traced and outside the support, a stand-in."""
    on_least: Numeric
    """Whether s is the least value of S, and that is an atom."""

    @staticmethod
    def of(book: Book, s: Numeric) -> "SupportCheck":
        (least, greatest), past = book.support(), book.above_ties(s)
        sure = s == -np.inf if book.risks.is_two_sided else s - least < 1e-290
        never, on_least = past >= greatest, np.zeros(np.shape(s), bool)
        if book.risks.sum_has_atoms:
            starts_with_atom = (to_host(book.risks.at_lower) > 0).all()
            sure = xp.where(starts_with_atom, past < least, sure)
            on_least = starts_with_atom & ~sure & ~never & (s <= book.above_ties(least))
        if is_concrete(sure, never):
            return SupportCheck(s, sure, never, past, on_least)
        stand_in = stop_gradient(book.start() + jnp.minimum(1.0, 0.5 * (greatest - book.start())))
        return SupportCheck(s, sure, never, jnp.where(sure | never, stand_in, past), on_least)

    @property
    def is_traced(self) -> bool:
        return not is_concrete(self.sure, self.never)

    @property
    def is_below(self) -> bool:
        return not self.is_traced and bool(self.sure)

    @property
    def is_above(self) -> bool:
        return not self.is_traced and bool(self.never)

    def merged(self, below: Outcome, inside: Outcome) -> Outcome:
        """The one that applies to a traced threshold, or 0 above the support."""
        outcome = jax.tree.map(
            lambda *parts: jnp.where(self.sure, parts[0], jnp.where(self.never, 0, parts[1])),
            below,
            inside,
        )
        return outcome.with_trouble(Trouble.NOT_A_NUMBER, jnp.isnan(self.s))


ZERO, ONE = Outcome.exactly(np.zeros(1)), Outcome.exactly(np.ones(1))


_locate = jax.jit(Threshold.of)


class PrecisionCheck(NamedTuple):
    """Whether float64, and the user's formulas, have anything left to give at a threshold."""

    s: Numeric
    error_bounds: ErrorBounds
    least: Numeric
    most: Numeric
    """Bounds on P(S > s) under any copula."""
    first_latent: Numeric

    @staticmethod
    def at(book: Book, s: Real) -> "PrecisionCheck":
        return PrecisionCheck.of(book, eagerly(_locate, book, np.float64(s)))

    @staticmethod
    def of(book: Book, located: Threshold) -> "PrecisionCheck":
        s, _, alone, _, cum_hazard, shared_cum_hazard = to_host(stop_gradient(located))
        error_bounds = book.errors_in(cum_hazard, book.support()[1] - s)
        least, most = xp.exp(-cum_hazard.min()), xp.exp(-shared_cum_hazard).sum()
        return PrecisionCheck(s, error_bounds, least, most, xp.abs(alone.min()))

    def check(self, probability: Real = 1.0, is_credible: Numeric | bool = True) -> Numeric:
        """Refuse a threshold that is out of reach; under a caller's trace, return whether it is.

        The bounds may settle that before any draw; else it takes an estimate of the probability,
        which counts only if it `is_credible`.
        """
        s, error_bounds, least, most, first_latent = self
        floor = error_bounds.floor
        too_small = (most < floor) | ((probability < floor) & (least < floor) & is_credible)
        too_far = first_latent > REACH / 4
        if is_concrete(too_small) and too_small:
            error_bounds.refuse(f"s = {s:g}")
        if is_concrete(too_far) and too_far:
            raise ValueError(
                f"At s = {s:g} the generator's inverse is beyond exp(±1e9), the range that "
                "jaxtail covers. Use weaker dependence, or go less far into the tail."
            )
        return too_small | too_far

    def check_level(self, tail: Real) -> None:
        """Refuse a level that is beyond the precision of the portfolio's formulas."""
        if is_concrete(self, tail) and tail < self.error_bounds.floor:
            self.error_bounds.refuse(f"level = {1 - tail:.16g}")

    def check_pilot(self, probability: Numeric) -> None:
        """Refuse at once what a rough estimate puts far beyond the digits of a custom formula."""
        if is_concrete(self, probability) and self.error_bounds.floor > SMALLEST_PROBABILITY:
            self.check(1e4 * probability)

    def exactly(self, probability: Real, error: float, rtol: float) -> Outcome:
        """For a concrete probability that took neither draws nor a lattice."""
        value = np.array([probability])
        self.check(value[0])
        errors = np.maximum(
            RESOLUTION * value, max(error, float(self.error_bounds.error(value[0])))
        )
        return Outcome.exactly(value).with_error_at_least(errors, rtol)

    def checked(
        self, outcome: Outcome, probability: Real, is_credible: Numeric | bool = True
    ) -> Outcome:
        return outcome.with_trouble(Trouble.OUT_OF_RANGE, self.check(probability, is_credible))
