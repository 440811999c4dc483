"""What `Compound` and `aggregate` share: their inputs are pytree leaves, and their law is a table.

The table is a cache. It is static, so that it passes through `jit`, and it remembers the inputs
that it was made from. If optax or `eqx.tree_at` has changed those, a new one is made on first use.
That needs concrete values, so under `jit` or `vmap` such a risk gives NaN, and one that is built
there has no table. A `plan` reads neither, but the lattices of `planned/sums.py`. Those also give
the derivatives under `grad` alone.
"""

import abc
import dataclasses
import functools
import math
import operator
import warnings
import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.convolution.plan import GaveUp
from jaxtail.convolution.planned.sums import (
    Accuracy,
    LatticeLaw,
    PerturbedLaw,
    RandomSum,
    SumLayout,
    traceable,
)
from jaxtail.convolution.tables.scales import DEEPEST
from jaxtail.copulas.frailty import TooManyNodes
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.errors import LARGEST_ERROR
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.arguments import real_array
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.dispatch import cdf_of, count_below, take
from jaxtail.numerics.float64 import EPSILON
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    eagerly,
    first_order,
    is_concrete,
    nan_unless,
    once_per_instance,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)

T = TypeVar("T")

_LATTICE_RTOL = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class SumTable:
    law: Law
    terms: tuple[AbstractMarginal, ...]
    counts: tuple[float, ...]
    """How often each term is in the sum, on average."""
    label: str
    inputs: Any = None
    """None for a sum that was stored without them."""


class TabulatedSum(RandomSum):
    table: eqx.AbstractVar[SumTable | None]

    @abc.abstractmethod
    def _inputs(self) -> Any:
        """Its fields, as one pytree."""

    @abc.abstractmethod
    def _tabulate(self) -> SumTable: ...

    @abc.abstractmethod
    def _mean_of_inputs(self) -> Real: ...

    @abc.abstractmethod
    def _layout_for(self, law: Law, accuracy: Accuracy) -> SumLayout:
        """Given its table's law."""

    def _layout(self, accuracy: Accuracy) -> SumLayout:
        table = _current_table(self)
        known = _layouts.setdefault(table, {})
        if accuracy not in known:
            try:
                with tolerating_nan():
                    known[accuracy] = self._layout_for(table.law, accuracy)
            except (GaveUp, TooManyNodes) as error:
                raise ValueError(f"The inputs of {self!r} cannot be traced: {error}.") from None
        return known[accuracy]

    def mean(self) -> Array:
        """E[X], from the means of its inputs. It needs no table, so it can always be traced."""
        if is_concrete(self):
            return super().mean()
        return nan_unless(self._are_inputs_valid(), jnp.asarray(self._expectation()))

    @tolerating_nan()
    def logsf(self, x: Any) -> Array:
        x, law = self._past_ties(real_array("x", x)), self._table_law()
        if is_concrete(x):
            cum_hazards = np.where(x < law.end, law.cum_hazard(x), 0.0)
            self._refuse_beyond(cum_hazards, "x =", x)
            errors = law.error_bounds.relative_at(cum_hazards)
            is_rough = (errors > LARGEST_ERROR) & (x >= law.start) & (x < law.end)
            self._warn_at(np.asarray(x)[is_rough])
        self._warn_on_atoms(x)
        return super().logsf(x)

    @tolerating_nan()
    def cdf(self, x: Any) -> Array:
        x, law = real_array("x", x), self._table_law()
        if np.exp(-law.error_bounds.depth) > EPSILON:
            return super().cdf(x)
        self._warn_on_atoms(x)
        # Beyond such a table the cdf is 1 to the last digit.
        cdf = jnp.where(xp.isnan(x), np.nan, cdf_of(self._law().cum_hazard(self._past_ties(x))))
        return nan_unless(self._check_parameters(), cdf)

    def _quantile(self, cum_hazard: Numeric, rounding: Numeric) -> Numeric:
        if is_concrete(cum_hazard):
            inside = np.where(cum_hazard < np.inf, cum_hazard, 0.0)
            self._refuse_beyond(inside, "a tail of", np.exp(-inside))
        self._warn_on_atoms(x := super()._quantile(cum_hazard, rounding))
        return x

    def _past_ties(self, x: Numeric) -> Numeric:
        """x, or an atom that only the rounding of its sum has carried past x."""
        atoms = _atoms_of(self._table_law())
        most = x + self._table_law().tie_tolerance + 8 * EPSILON * xp.abs(x)
        last = take(atoms, count_below(atoms[1:], most, or_equal=True))
        return xp.where((last > x) & (x > -np.inf), last, x)

    def _refuse_beyond(self, cum_hazards: np.ndarray, name: str, values: Numeric) -> None:
        depth = self._table_law().error_bounds.depth
        if (is_beyond := cum_hazards > depth).any():
            raise FloatingPointError(
                f"The table of {self!r} holds down to a probability of {np.exp(-depth):.0e}, and "
                f"{name} {np.asarray(values)[is_beyond][0]:g} is beyond that. Go less far into the "
                "tail."
            )

    def _table_law(self) -> Law:
        return _current_table(self).law

    def _warn_on_atoms(self, x: Numeric) -> None:
        """A derivative comes from lattices, which smooth all but a few atoms."""
        known = stop_gradient((self, x))
        if is_concrete(self) or not is_concrete(known) or not self._has_lattices():
            return
        x, table, lattices = np.ravel(known[1]), self._table_law(), stop_gradient(self._lattices())
        found, true = (
            np.exp(-law.cum_hazard(table.above_ties(x))) for law in (to_host(lattices), table)
        )
        if (is_apart := np.abs(found - true) > LARGEST_ERROR * true + DEEPEST).any():
            warnings.warn(
                f"At x = {x[is_apart][0]:g} the derivative in the inputs of {known[0]!r} is not "
                "reliable, since it is that of a law whose atoms are smoothed. Compare it "
                "with a difference.",
                UnreliableEstimateWarning,
                stacklevel=callers_stacklevel(),
            )

    def _variation(self) -> Real | None:
        return ComposedMarginal._variation(stop_gradient(self))

    def _build_law(self) -> Law:
        table, known = _current_table(self), stop_gradient(self)
        if is_concrete(self):
            return table.law
        if not is_concrete(known):
            warn_if_differentiated(jax.tree.leaves(self))
            return table.law
        return self._perturbed(table.law)

    def _perturbed(self, law: Law) -> Law:
        """The table's law under `grad` alone."""
        return PerturbedLaw.of(law, self._lattices())

    def _lattices(self) -> LatticeLaw:
        """Under `grad` alone, the whole law from lattices."""
        inputs = jax.tree.map(lambda x: x if is_concrete(x) else first_order(x), self)
        depth = min(float(self._table_law().error_bounds.depth), -math.log(DEEPEST))
        return _lattice_law(traceable(inputs, stop_gradient(self), Accuracy(depth, _LATTICE_RTOL)))

    def _tails(self) -> Sequence[AbstractMarginal]:
        return _current_table(self).terms

    def _expectation(self) -> Real:
        if not self.table or self.table.inputs is not None:
            return self._mean_of_inputs()
        pairs = zip(self.table.terms, self.table.counts, strict=True)
        return sum(count * float(eagerly(mean_of, term)) for term, count in pairs if count)

    def _mean_shifted_loss(self) -> Real:
        return self._expectation() - self._lower()

    def _holds_sum(self) -> bool:
        return True

    def _with_whole_lower_tail(self) -> AbstractMarginal:
        return self

    def _has_lower_end(self) -> bool:
        return True

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        """Known inputs are checked as they are tabulated. Others must be the table's."""
        inputs = stop_gradient(self._inputs())
        if is_concrete(inputs) or not self.table:
            return is_concrete(inputs) or self._are_inputs_valid()
        return are_equal(inputs, self.table.inputs)

    def _are_inputs_valid(self) -> Numeric | bool:
        parts = (
            part._are_inputs_valid() if isinstance(part, TabulatedSum) else part._check_parameters()
            for part in self._parts()
        )
        return functools.reduce(operator.and_, parts, self._are_own_inputs_valid())


@compiled(BRIEF)
def _lattice_law(risk: AbstractMarginal) -> Any:
    return risk._law()


_newer_tables: weakref.WeakKeyDictionary[SumTable, SumTable] = weakref.WeakKeyDictionary()
_layouts: weakref.WeakKeyDictionary[SumTable, dict[Accuracy, SumLayout]] = (
    weakref.WeakKeyDictionary()
)


@once_per_instance
def _current_table(risk: TabulatedSum) -> SumTable:
    known, table = stop_gradient(risk), risk.table
    if table is None:
        if is_concrete(known):
            return eagerly(known._tabulate)
        raise TypeError(
            "A Compound or an aggregate whose inputs are traced by jit or vmap has no table. Give "
            "the verb method=jt.plan(book, ...), use jax.grad alone, or build it outside."
        )
    if table.inputs is None or not is_concrete(known) or are_equal(known._inputs(), table.inputs):
        return table
    # Under `grad` the risk is a new object at each call, so the old table remembers the new one.
    newer = _newer_tables.get(table)
    if newer is None or not are_equal(known._inputs(), newer.inputs):
        newer = _newer_tables[table] = eagerly(known._tabulate)
    return newer


def with_known_sums(tree: T) -> T:
    """A concrete copy, if all that `jit` traces in it are sums, whose tables know their inputs.

    Any other tree comes back as it is. `_check_parameters` says whether those inputs still hold.
    """

    def is_sum(part: Any) -> bool:
        return isinstance(part, TabulatedSum)

    def known(part: Any) -> Any:
        if is_concrete(part):
            return part
        return eqx.tree_at(lambda risk: risk._inputs(), part, _current_table(part).inputs)

    others = [part for part in jax.tree.leaves(tree, is_sum) if not (is_sum(part) and part.table)]
    if is_concrete(stop_gradient(tree)) or not is_concrete(others):
        return tree
    return jax.tree.map(known, tree, is_leaf=is_sum)


def are_equal(first: Any, second: Any) -> Numeric | bool:
    (these, structure), (those, other_structure) = map(jax.tree.flatten, (first, second))
    if structure != other_structure or list(map(np.shape, these)) != list(map(np.shape, those)):
        return xp.asarray(False)
    return xp.stack([True, *(xp.all(a == b) for a, b in zip(these, those, strict=True))]).all()


@jax.custom_jvp
def warn_if_differentiated(leaves: list[Numeric]) -> Numeric:
    return jnp.zeros(())


@warn_if_differentiated.defjvp
def _warn_of_derivative(*_: Any) -> tuple[Numeric, Numeric]:
    warnings.warn(
        "No derivative reaches the parameters inside a Compound or an aggregate under jit or vmap "
        "with no plan, so theirs come back as 0. Give method=jt.plan(book, ...), or use "
        "jax.grad alone.",
        UnreliableEstimateWarning,
        stacklevel=1,
    )
    return jnp.zeros(()), jnp.zeros(())


@once_per_instance
def _atoms_of(law: Law) -> np.ndarray:
    places, masses = map(np.asarray, law.points())
    return np.append(-np.inf, np.unique(places[masses > 0]))
