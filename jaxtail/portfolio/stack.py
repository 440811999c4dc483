"""A portfolio's marginals, stacked by family so that 1,000 risks trace as fast as 5."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.continuous import (
    MOST_KINKS,
    ContinuousLaw,
    LawFunction,
    cum_hazard_of,
    shifted_loss_of,
)
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.rows import column
from jaxtail.numerics.tracing import (
    Numeric,
    PlainModule,
    is_concrete,
    is_differentiated,
    once_per_instance,
    xp,
)

ByRow = tuple[Numeric, Numeric, ErrorBounds, Numeric, Numeric, Numeric]
"""The fields of a `Stack` from `lower` to `tie_tolerance`."""


class Stack(PlainModule):
    """Arrays that pass through it have one row a risk, with each family's rows together."""

    families: tuple[Law, ...]
    """Each is the `for_kernels` of several laws, stacked along a first axis."""
    lower: Numeric
    width: Numeric
    error_bounds: ErrorBounds
    kinks: Numeric
    """Those of a `ContinuousLaw`, filled up with zeros. Other laws list theirs in `points`."""
    at_lower: Numeric
    """The cumulative hazard at the lower end, which is 0 unless that is an atom."""
    tie_tolerance: Numeric
    """See `Law.tie_tolerance`."""
    position: Numeric
    """The row of each risk, in the order in which the user listed them."""
    repeated: bool = eqx.field(static=True)
    """Whether the risks are one object repeated. Then `families` holds one copy, which matters
    when that holds tables, and only code for equal risks need be compiled."""
    has_atoms: bool = eqx.field(static=True)
    has_gaps: bool = eqx.field(static=True)
    """Whether any law has atoms, or gaps. Both still hold where tables replace the families."""
    holds_draws: bool = eqx.field(static=True, default=False)
    """Whether any rests on a simulated `aggregate`."""

    @classmethod
    def from_rows(
        cls, families: tuple[Law, ...], by_row: ByRow, position: Numeric, repeated: bool = False
    ) -> Self:
        has_atoms = any(family.has_atoms for family in families)
        has_gaps = any(family.has_gaps for family in families)
        return cls(families, *by_row, position, repeated, has_atoms, has_gaps)

    @staticmethod
    def of(marginals: Sequence[AbstractMarginal]) -> "Stack":
        holds_draws = any(_for_each(marginals, _holds_draws))
        return dataclasses.replace(Stack._of(marginals), holds_draws=holds_draws)

    @staticmethod
    def _of(marginals: Sequence[AbstractMarginal]) -> "Stack":
        n = len(marginals)
        if n > 1 and all(marginal is marginals[0] for marginal in marginals):
            one = Stack.of(marginals[:1])
            by_row = jax.tree.map(lambda row: row.repeat(n, 0), one._by_row)
            return Stack.from_rows(one.families, by_row, np.arange(n), True)
        forms = _for_each(marginals, _flattened)
        members: dict[Any, list[int]] = {}
        for index, (_, kind) in enumerate(forms):
            members.setdefault(kind, []).append(index)
        stacked = [
            structure.unflatten(map(_join, zip(*(forms[i][0] for i in indices), strict=True)))
            for (structure, _), indices in members.items()
        ]
        families, by_row = zip(*stacked, strict=True)
        position = np.argsort([index for indices in members.values() for index in indices])
        by_row = jax.tree.map(lambda *parts: xp.concatenate(parts), *by_row)
        return Stack.from_rows(families, by_row, position)

    @staticmethod
    def of_distinct(marginals: Sequence[AbstractMarginal], key: Any = None) -> "Stack":
        """One row for each distinct law, so that several risks may have the same `position`."""
        keys = _for_each(marginals, key or _identity)
        distinct = dict(zip(keys, marginals, strict=True))
        stack = Stack.of(list(distinct.values()))
        rows = dict(zip(distinct, np.asarray(stack.position), strict=True))
        return dataclasses.replace(stack, position=np.array([rows[each] for each in keys]))

    @property
    def has_breakpoints(self) -> bool:
        """Whether any law has a list of points, which makes it unlike all others in shape."""
        return not all(isinstance(family, ContinuousLaw) for family in self.families)

    @property
    def is_two_sided(self) -> bool:
        """Whether any law is, and so the sum has no least value."""
        return any(family.is_two_sided for family in self.families)

    def two_sided_rows(self) -> np.ndarray:
        sizes = [len(self.lower) if self.repeated else _size(family) for family in self.families]
        return np.repeat([family.is_two_sided for family in self.families], sizes)

    @property
    def sum_has_atoms(self) -> bool:
        """One continuous risk smooths the whole sum."""
        return all(family.has_atoms for family in self.families)

    def shifted_loss(self, cum_hazard: Numeric) -> Numeric:
        """Each risk, less the lower end of its support, at this cumulative hazard."""
        return self._by_family(shifted_loss_of, cum_hazard)

    def cum_hazard(self, shifted_loss: Numeric) -> Numeric:
        """The inverse of `shifted_loss`."""
        return self._by_family(cum_hazard_of, shifted_loss)

    def losses(self, cum_hazard: Numeric) -> Numeric:
        """Each risk at this cumulative hazard. An atom comes out exactly as the user wrote it."""
        lower = self.lower
        if self.has_breakpoints:
            is_law = [np.full(len(part.lower), part.has_breakpoints) for part in self.by_family()]
            lower = xp.where(np.concatenate(is_law), 0.0, lower)
        return self._by_family(_value_or_shifted_loss, cum_hazard) + column(lower, cum_hazard)

    def points(self) -> Atoms:
        """By row, for a stack of one family of laws."""
        return jax.vmap(lambda law: law.points())(self.families[0])

    def by_family(self) -> Iterator["Stack"]:
        """A stack of each family's rows."""
        start = 0
        for family in self.families:
            stop = len(self.lower) if self.repeated else start + _size(family)
            by_row = jax.tree.map(lambda leaf, at=slice(start, stop): leaf[at], self._by_row)
            yield self.from_rows((family,), by_row, np.arange(stop - start), self.repeated)
            start = stop

    def without_repeats(self) -> "Stack":
        """With a single row, if the risks are one object repeated."""
        if not self.repeated:
            return self
        first = jax.tree.map(lambda leaf: leaf[:1], self._by_row)
        return Stack.from_rows(self.families, first, np.zeros(len(self.lower), int))

    @property
    def _by_row(self) -> ByRow:
        return (
            self.lower,
            self.width,
            self.error_bounds,
            self.kinks,
            self.at_lower,
            self.tie_tolerance,
        )

    def all_equal(self) -> Numeric:
        """Whether all the risks have one law."""
        if self.repeated or len(self.families) > 1:
            return np.array(self.repeated)
        arrays = jax.tree.leaves((self.families, self.lower, self.width))
        agree = xp.stack([(array == array[:1]).all() for array in arrays]).all()
        # Parameters that are being differentiated may move apart, though they are equal now.
        return agree if is_concrete(arrays) else agree & ~is_differentiated(arrays)

    def _by_family(self, function: LawFunction, rows: Numeric) -> Numeric:
        # Under `jit`, JAX fails on a NumPy array that is mapped into a `custom_jvp` function.
        rows, parts, start = jnp.array(rows), [], 0
        if self.repeated:
            only = jax.tree.map(lambda leaf: leaf[0], self.families[0])
            return jnp.broadcast_to(function(only, rows), rows.shape)
        for family in self.families:
            stop = start + _size(family)
            parts.append(jax.vmap(function)(family, rows[start:stop]))
            start = stop
        return jnp.concatenate(parts)


def _size(family: Any) -> int:
    return len(jax.tree.leaves(family)[0])


def _value_or_shifted_loss(law: Law, cum_hazard: Numeric) -> Numeric:
    return (
        law._shifted_loss(cum_hazard) if isinstance(law, ContinuousLaw) else law.value(cum_hazard)
    )


@once_per_instance
def _flattened(marginal: AbstractMarginal) -> tuple[list[Numeric], Any]:
    """The leaves, and what those of another marginal must share to stack with them."""
    law, kinks = marginal._law(), np.zeros(MOST_KINKS)
    if isinstance(law, ContinuousLaw):
        width, at_lower = law.width, 0.0
        kinks = xp.concatenate([law.kinks, kinks])[:MOST_KINKS]
    else:
        width, at_lower = law.end - law.start, law._cum_hazard(np.zeros(()))
    by_row = (
        law.start,
        width,
        law.error_bounds._replace(local=None),
        kinks,
        at_lower,
        law.tie_tolerance,
    )
    leaves, structure = jax.tree.flatten((law.for_kernels(), by_row))
    return leaves, (structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))


@once_per_instance
def _holds_draws(marginal: AbstractMarginal) -> bool:
    return marginal._holds_draws()


def _identity(marginal: AbstractMarginal) -> Any:
    leaves, kind = _flattened(marginal)
    return kind, id(marginal._coupled_part()), b"".join(np.float64(x).tobytes() for x in leaves)


def _for_each(marginals: Sequence[AbstractMarginal], function: Callable[..., Any]) -> list[Any]:
    """Map over the marginals, once for each distinct object."""
    results = {id(m): function(m) for m in {id(m): m for m in marginals}.values()}
    return [results[id(m)] for m in marginals]


def _join(leaves: Sequence[Numeric]) -> Numeric:
    if is_concrete(leaves):
        return np.array(leaves, dtype=float)
    if all(leaf is leaves[0] for leaf in leaves):
        return jnp.broadcast_to(leaves[0], (len(leaves), *jnp.shape(leaves[0]))).astype(float)
    return jnp.stack([jnp.asarray(leaf, float) for leaf in leaves])
