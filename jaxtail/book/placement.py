"""Thresholds outside the support of the sum, whose answer is known at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.book.book import Book
from jaxtail.estimates.outcome import Outcome, Trouble
from jaxtail.numerics.tracing import Numeric, frozen, is_concrete, to_host, xp


class Placement(NamedTuple):
    """A traced threshold may lie anywhere, so all the answers are computed, and then `merged`."""

    s: Numeric
    sure: Numeric
    """Whether S must exceed s."""
    never: Numeric
    inside: Numeric
    """`Book.past` of s, or if that is traced and outside the support, a stand-in."""
    on_least: Numeric
    """Whether s is the least value of S, and that is an atom."""

    @staticmethod
    def of(book: Book, s: Numeric) -> "Placement":
        (least, greatest), past = book.support(), book.past(s)
        sure, never, on_least = s - least < 1e-290, past >= greatest, np.zeros(np.shape(s), bool)
        if book.risks.sum_has_atoms:
            starts_with_atom = (to_host(book.risks.at_lower) > 0).all()
            sure = xp.where(starts_with_atom, past < least, sure)
            on_least = starts_with_atom & ~sure & ~never & (s <= book.past(least))
        if is_concrete(sure, never):
            return Placement(s, sure, never, past, on_least)
        stand_in = frozen(least + jnp.minimum(1.0, 0.5 * (greatest - least)))
        return Placement(s, sure, never, jnp.where(sure | never, stand_in, past), on_least)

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
