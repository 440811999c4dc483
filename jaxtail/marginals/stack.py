"""A portfolio's marginals, stacked by family so that 1,000 risks trace as fast as 5."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.trust import Trust
from jaxtail.numerics.tracing import Numeric, is_concrete, xp


class Stack(eqx.Module):
    """Arrays that pass through it have one row a risk, with each family's rows together."""

    families: tuple[Any, ...]
    lower: Numeric
    width: Numeric
    trust: Trust
    position: Numeric
    """The row of each risk, in the order in which the user listed them."""
    repeated: bool = eqx.field(static=True)
    """Whether the risks are one object repeated. Then `families` holds one copy, which matters
    when that holds tables, and only code for equal risks need be compiled."""

    @staticmethod
    def of(marginals: Sequence[AbstractMarginal]) -> "Stack":
        n = len(marginals)
        if n > 1 and all(marginal is marginals[0] for marginal in marginals):
            one = Stack.of(marginals[:1])
            by_row = one.lower, one.width, one.trust
            lower, width, trust = jax.tree.map(lambda row: row.repeat(n, 0), by_row)
            return Stack(one.families, lower, width, trust, np.arange(n), True)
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
        lower, width, trust = jax.tree.map(lambda *parts: xp.concatenate(parts), *by_row)
        return Stack(families, lower, width, trust, position, False)

    @staticmethod
    def of_distinct(marginals: Sequence[AbstractMarginal]) -> "Stack":
        """One row for each distinct law, so that several risks may have the same `position`."""
        keys = _for_each(marginals, _identity)
        distinct = dict(zip(keys, marginals, strict=True))
        stack = Stack.of(list(distinct.values()))
        rows = dict(zip(distinct, np.asarray(stack.position), strict=True))
        return dataclasses.replace(stack, position=np.array([rows[key] for key in keys]))

    def excess(self, hazard: Numeric) -> Numeric:
        """Each risk, less the lower end of its support, at this hazard."""
        return self._by_family(_excess, hazard)

    def hazard(self, excess: Numeric) -> Numeric:
        """The inverse of `excess`."""
        return self._by_family(_hazard, excess)

    def all_equal(self) -> Numeric:
        """Whether all the risks have one law."""
        if self.repeated or len(self.families) > 1:
            return np.array(self.repeated)
        arrays = jax.tree.leaves((self.families, self.lower, self.width))
        return (_rows_agree if is_concrete(arrays) else _agree_and_stay)(arrays) > 0

    def _by_family(self, function: Callable[[Any, Numeric], Numeric], rows: Numeric) -> Numeric:
        # Under `jit`, JAX fails on a NumPy array that is mapped into a `custom_jvp` function.
        rows, parts, start = jnp.array(rows), [], 0
        if self.repeated:
            only = jax.tree.map(lambda leaf: leaf[0], self.families[0])
            return jnp.broadcast_to(function(only, rows), rows.shape)
        for family in self.families:
            stop = start + len(jax.tree.leaves(family)[0])
            parts.append(jax.vmap(function)(family, rows[start:stop]))
            start = stop
        return jnp.concatenate(parts)


def _excess(family: Any, hazard: Numeric) -> Numeric:
    return family._excess(hazard)


def _hazard(family: Any, excess: Numeric) -> Numeric:
    return family._hazard(excess)


def _rows_agree(arrays: list[Numeric]) -> Numeric:
    return xp.stack([(array == array[:1]).all() for array in arrays]).all().astype(float)


_agree_and_stay = jax.custom_jvp(_rows_agree)
# Parameters that are being differentiated may move apart, though they are equal now.
_agree_and_stay.defjvp(lambda *_: (jnp.zeros(()), jnp.zeros(())))


def _flattened(marginal: AbstractMarginal) -> tuple[list[Numeric], Any]:
    """The leaves, and what those of another marginal must share to stack with them."""
    form = marginal._fast(), (marginal._lower(), marginal._width(), marginal._trust())
    leaves, structure = jax.tree.flatten(form)
    return leaves, (structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))


def _identity(marginal: AbstractMarginal) -> Any:
    leaves, kind = _flattened(marginal)
    return kind, b"".join(np.float64(x).tobytes() for x in leaves)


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
