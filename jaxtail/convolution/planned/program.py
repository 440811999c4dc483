"""A verb's value, error and Jacobian on a `Layout`, each as one compiled program.

Down to a probability of about 1e-7 the risks are added by a damped FFT, and beyond that term by
term.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.convolution.planned.book import OnLattice, TracedBook
from jaxtail.convolution.planned.layout import Layout
from jaxtail.convolution.read import Measure, Reader, Summands
from jaxtail.estimates.request import with_ties
from jaxtail.marginals.laws.affine import times
from jaxtail.numerics.batching import is_accelerator
from jaxtail.numerics.compiling import BRIEF, ONCE, compiled
from jaxtail.portfolio.portfolio import Portfolio

T = TypeVar("T")

_FIRST_READABLE_CELL = 4
_LAST_READABLE_SHARE = 0.95


class LaidOutBook(NamedTuple):
    """A portfolio that `traceable` has prepared, and its layout."""

    portfolio: Portfolio
    layout: Layout


class Question(NamedTuple):
    """The static part of a call."""

    measure: Measure
    may_be_outside: bool
    """Whether an entry may lie at or beyond an end of the sum's support."""


class Answer(NamedTuple):
    """By entry and output. A value that no lattice covers is NaN."""

    value: Any
    error: Any


@compiled(BRIEF)
def answer(question: Question, lattices: list[LaidOutBook], values: Any) -> Answer:
    """From three resolutions, of which the last is the finest."""
    return _one_at_a_time(functools.partial(_answer, question), lattices, values)


@compiled(ONCE)
def value_and_jacobian(question: Question, moving: Any, fixed: Any) -> tuple[Any, Any]:
    """The two trees make up a `LaidOutBook` and the values. The Jacobian is like `moving`."""

    def both(moving: Any, fixed: Any) -> tuple[Any, Any]:
        def value_of(moving: Any) -> Any:
            lattices, values = eqx.combine(moving, fixed)
            return _answer(question, [lattices], values).value

        value, pull_back = jax.vjp(value_of, moving)
        basis = jnp.eye(value.size).reshape(-1, *value.shape)
        # An entry that is NaN has that gradient, and one that is infinite does not move.
        basis = jnp.where(jnp.isinf(value)[None], 0.0, basis)
        unless_lost = jnp.where(jnp.isnan(value).ravel(), np.nan, 1.0)

        def row(cotangent: Any, factor: Any) -> Any:
            return jax.tree.map(lambda part: part * factor, pull_back(cotangent)[0])

        return value, _mapped(row, basis, unless_lost)

    return _one_at_a_time(both, moving, fixed)


def _one_at_a_time(function: Callable[..., T], *args: Any) -> T:
    """Under `vmap` a CPU loops over the books, which keeps its memory that of one."""
    if is_accelerator():
        return function(*args)
    arrays, static = eqx.partition(args, eqx.is_array)
    return jax.custom_batching.sequential_vmap(lambda x: function(*eqx.combine(x, static)))(arrays)


def _mapped(function: Callable[..., T], *rows: Any) -> T:
    """`lax.map`, with no loop to compile for one row."""
    if len(rows[0]) > 1:
        return lax.map(lambda row: function(*row), rows)
    return jax.tree.map(lambda part: jnp.asarray(part)[None], function(*(part[0] for part in rows)))


def _answer(question: Question, lattices: list[LaidOutBook], values: Any) -> Answer:
    measure, books = question.measure, [TracedBook.of(*lattices[-1])]
    for coarser in lattices[-2::-1]:
        books.insert(0, TracedBook.of(*coarser, finer=books[0]))
    book = books[-1]
    entries = 1 - values if measure.at_levels else values - book.total(book.lower)
    if not measure.at_levels and book.layout.atoms:
        entries = entries + book.rounding(entries)
    on_each = functools.partial(_on_truncation, question, books, entries)
    found, is_covered = _mapped(on_each, book.layout.truncations, book.layout.unresolved_shifts)

    # Each entry takes the narrowest lattice that covers it.
    is_chosen = is_covered & (jnp.cumsum(is_covered.astype(int), 0) == 1)
    value, error = (jnp.where(is_chosen[:, None], part, 0.0).sum(0).T for part in found)
    if measure.by_risk:
        value, error = value[:, book.position], error[:, book.position]
    is_lost = ~(is_covered.any(0) & book.suits_copula)[:, None]
    return Answer(jnp.where(is_lost, np.nan, value), jnp.where(is_lost, np.inf, error))


def _on_truncation(
    question: Question, books: list[TracedBook], entries: Any, truncation: Any, shift: Any
) -> tuple[Answer, Any]:
    """By output and entry; and whether this lattice covers each entry."""
    measure, book, with_errors = question.measure, books[-1], len(books) > 1
    wanted = measure.has_curves_of_means, measure.with_means or measure.over_mean
    lattices = [each.on_lattice(truncation, shift, *wanted) for each in books]
    finest, has_atoms = lattices[-1], any(law.has_atoms for law in book.laws)
    ends = book.total(book.lower), book.counts.astype(float), book.lower, book.width
    risks = Summands(*ends, finest.stop_loss_beyond, has_atoms)
    reader = Reader([each.curves for each in lattices], risks, with_errors)
    inside = entries if measure.at_levels else jnp.clip(entries, 0.0, truncation)
    needs_reading = with_errors and not measure.at_levels
    probability = reader.probability(inside).value if needs_reading else entries[None]
    if with_errors:
        reader = reader._replace(inherited=jax.vmap(book.error_bounds().error)(probability[0]))
    value, error, sensitivity, _ = measure.read(reader, inside)

    shifted_s = finest.curves.quantile(entries) if measure.at_levels else entries
    is_covered = (shifted_s > _FIRST_READABLE_CELL * lattices[0].curves.step) & (
        shifted_s < _LAST_READABLE_SHARE * truncation
    )
    if with_errors:
        # A value at risk has counted this already.
        if measure.has_curves_of_means or not measure.at_levels:
            error = error + sensitivity * reader.inherited[None]
        if measure.with_means:
            change = jnp.abs(finest.stop_loss_beyond - lattices[-2].stop_loss_beyond)
            change = jnp.where(finest.stop_loss_beyond < np.inf, change, 0.0)[:, None]
            change = change if measure.by_risk else book.total(change)[None]
            error = error + change / (probability if measure.at_levels else 1.0)
    if question.may_be_outside:
        is_outside, known = _outside(measure, book, finest, entries)
        value, is_covered = jnp.where(is_outside[None], known, value), is_covered | is_outside
        if with_errors:
            coarser = _outside(measure, books[-2], lattices[-2], entries)[1]
            error = jnp.where(is_outside[None], jnp.abs(known - coarser), error)
    if measure.over_mean:
        value = value - (book.lower + finest.means())[:, None]
        if with_errors:
            error = error + jnp.abs(finest.means() - lattices[-2].means())[:, None]
    if measure.at_levels:
        is_covered &= (entries > 0) & (entries < 1)
    return Answer(value, jnp.where(jnp.isinf(value), 0.0, error)), is_covered & finest.has_room


def _outside(
    measure: Measure, book: TracedBook, lattice: OnLattice, entries: Any
) -> tuple[Any, Any]:
    """Whether each entry is at or beyond an end of the sum's support, and the value if it is."""
    above, lower = book.above_least(lattice.at_lower), book.lower[:, None]
    means = lattice.means()[:, None]
    if measure.at_levels:
        by_risk = lower + (
            times(1 / entries[None], means) if measure.with_means else 0 * entries[None]
        )
        value = by_risk if measure.by_risk else book.total(by_risk)[None]
        return above <= with_ties(entries), value
    rounding = book.rounding(entries)
    is_low, is_high = entries <= 2 * rounding, entries >= book.total(book.width)
    low = (
        book.total(means) - entries
        if measure.with_means
        else jnp.where(entries < -rounding, 1.0, above)
    )
    return is_low | is_high, jnp.where(is_high, 0.0, low)[None]
