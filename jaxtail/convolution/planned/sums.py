"""A `Compound` or an `aggregate` whose inputs are traced, and portfolios that hold one.

Its table cannot be traced. So its tail comes from a few lattices instead, one for each scale, whose
sizes the host chooses from the table.
"""

import abc
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxtail.convolution.plan import HEADROOM
from jaxtail.convolution.read import STENCIL
from jaxtail.marginals.base import AbstractMarginal, is_marginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.counts import PanjerCount
from jaxtail.marginals.gamma import GammaByQuadrature, GammaPower
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.coupling import Coupling
from jaxtail.marginals.laws.errors import EXACT, NO_ERRORS, ErrorBounds, LocalErrors
from jaxtail.marginals.laws.law import Law, shifted_loss_by_bisection
from jaxtail.numerics.dispatch import count_below, take
from jaxtail.numerics.float64 import EPSILON
from jaxtail.numerics.quadrature import local_polynomials, polynomial_value
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    change_of,
    eagerly,
    first_order,
    is_concrete,
    stop_gradient,
    xp,
)
from jaxtail.portfolio.portfolio import Portfolio

T = TypeVar("T")

SCALE_RATIO = 3.0
_MOST_RISE = 12.0
"""Of the cumulative hazard, over the range that one lattice serves."""
_LEAST_CUM_HAZARD = 0.01
_MOST_KNOTS = 256
_BELOW_DEPTH = 8.0
"""The lattices of a sum are trusted this far beyond the depth that they were laid out for."""


class Accuracy(NamedTuple):
    """What is asked of the lattices of a sum."""

    depth: float
    rtol: float
    halvings: int = 0
    """How many times fewer cells than `rtol` takes, for a lattice that only shows the error."""
    room: float = 1.0
    """How many times larger the sum, or its dependence, may become."""


def scales_of(law: Law, origin: float, accuracy: Accuracy) -> np.ndarray:
    """Rising truncation points, measured from the origin, for a sum whose table has this law."""
    at_lower = float(law._cum_hazard(np.zeros(()))) if law.start >= origin else 0.0
    depth = min(accuracy.depth, float(law.error_bounds.depth))

    def quantile(cum_hazard: float) -> float:
        return float(law.finite_value(np.array(cum_hazard))) - origin

    reaches = [quantile(max(depth, at_lower + 1)) * 1.01 or 1.0]
    reaches = [accuracy.room * reaches[0], *reaches] if accuracy.room > 1 else reaches
    bottom = max(
        quantile(at_lower + _LEAST_CUM_HAZARD), 1e-4 * quantile(at_lower + 1), 1e-30 * reaches[0]
    )
    # A multiple of four leaves few sizes to compile for.
    while reaches[-1] > SCALE_RATIO * bottom or len(reaches) % 4:
        cum_hazard = min(float(law.cum_hazard(np.array(origin + reaches[-1]))), depth) - _MOST_RISE
        nearer = min(quantile(cum_hazard), reaches[-1] / 1.1) if cum_hazard > at_lower else 0.0
        reaches.append(max(reaches[-1] / SCALE_RATIO, nearer))
    return HEADROOM * np.array(reaches[::-1])


def has_inner_atoms(risks: Sequence[AbstractMarginal], origins: Sequence[Real]) -> bool:
    """Whether any has an atom that is not at its origin, and so gives a sum steep steps."""
    points = (risk._law().points() for risk in risks)
    return any(
        masses[places != origin].any()
        for (places, masses), origin in zip(points, origins, strict=True)
    )


class LatticeLaw(Law):
    """A sum's law from lattices on several scales. Beyond the last its tail is a power."""

    truncations: Numeric
    offsets: Numeric
    """Where each lattice starts. This and the atoms are measured from `start`."""
    tails: Numeric
    """By scale, at the middles of the cells, and without `atoms`."""
    atoms: Atoms
    """Rising."""
    has_steps: bool = eqx.field(static=True)
    """Whether the tail may be so steep that a quadrature must take its cells one by one."""

    @staticmethod
    def of(
        start: Any, own: tuple[Any, ...], inherited: ErrorBounds, depth: Any, has_atoms: bool
    ) -> "LatticeLaw":
        """`own` are this class's fields, and `inherited` has a row for each source of error."""
        common = xp.asarray(start, float), np.array(np.inf), np.zeros(()), EXACT, has_atoms, False
        law = LatticeLaw(*common, *own)
        beyond = stop_gradient(law)._tail(law._reaches[-1:])[0]
        lost = inherited.lost + xp.maximum(beyond, xp.exp(-depth - _BELOW_DEPTH))
        error_bounds = ErrorBounds(inherited.relative.sum(0), -xp.log(lost), EXACT.gap_to_end)
        return LatticeLaw(*common[:3], stop_gradient(error_bounds), *common[4:], *own)

    def cum_hazard(self, x: Numeric) -> Numeric:
        shifted_loss, reach = xp.minimum(x, 1e300).ravel() - self.start, self._reaches[-1]
        inside = xp.where(
            shifted_loss < 0, 0.0, xp.where(shifted_loss > reach, reach, shifted_loss)
        )
        tails = self._tail(xp.concatenate([inside, xp.stack([reach / 2, reach])]))
        logs = -xp.log(xp.where(tails < 1e-100, 1e-100, xp.where(tails > 1, 1.0, tails)))
        power = xp.maximum((logs[-1] - logs[-2]) / math.log(2), 0.0)
        further = power * xp.log(xp.where(shifted_loss > reach, shifted_loss, reach) / reach)
        return xp.where(x < self.start, 0.0, (logs[:-2] + further).reshape(np.shape(x)))

    def value(self, cum_hazard: Numeric) -> Numeric:
        law = stop_gradient(self)
        return self.start + shifted_loss_by_bisection(law._cum_hazard, stop_gradient(cum_hazard))

    def points(self) -> Atoms:
        count = min(self.tails.shape[1], _MOST_KNOTS) * self.has_steps
        knots = (
            self.offsets[:, None]
            + self.truncations[:, None] * ((np.arange(count) + 0.5) / max(count, 1))[None]
        )
        knots = xp.clip(
            knots[:, int(count / (HEADROOM * SCALE_RATIO)) : int(count / HEADROOM)],
            0.0,
            self._reaches[:, None],
        )
        places, masses = Atoms.joined(self.atoms, Atoms(knots.ravel(), np.zeros(knots.size)))
        return Atoms(self.start + places, masses)

    @property
    def _reaches(self) -> Numeric:
        """The greatest shifted loss that each lattice serves."""
        return self.truncations / HEADROOM

    def _tail(self, shifted_loss: Numeric) -> Numeric:
        cells, half = self.tails.shape[1], STENCIL // 2
        scale = count_below(self._reaches[:-1], shifted_loss).astype(int)
        position = (shifted_loss - take(self.offsets, scale)) * (
            cells / take(self.truncations, scale)
        ) - 0.5
        cell = xp.clip(xp.floor(stop_gradient(position)), half, cells - half - 1)
        powers = local_polynomials(self.tails.ravel(), scale * cells + cell.astype(int), STENCIL)
        smooth = polynomial_value(powers, xp.where(position < half, 0.0, position - cell))
        # The first few cells are too rough to read, so the tail is a line across them.
        share = xp.where(position < half, (half - position) / (half + 0.5), 0.0)
        smooth = smooth + share * (1 - self.atoms.onward[0] - smooth)
        rounding = 4 * EPSILON * (shifted_loss + xp.abs(self.start))
        return smooth + self.atoms.beyond(shifted_loss + rounding)


class SumLayout(eqx.Module):
    """The sizes of one sum's lattices."""

    @abc.abstractmethod
    def law(self, inputs: Any) -> Law:
        """From what the sum's `_lattice_inputs` gives, which may be traced."""

    def terms(self, inputs: Any) -> list[AbstractMarginal]:
        """The risks that decide how fast its tail falls."""
        return list(filter(is_marginal, jax.tree.leaves(inputs, is_marginal)))

    @property
    def is_coupled(self) -> bool:
        """Whether it has a `coupling` to a gross total."""
        return False

    def coupling(self, inputs: Any) -> Coupling:
        raise NotImplementedError


class RandomSum(ComposedMarginal):
    """What `traceable` needs of a sum."""

    @abc.abstractmethod
    def _lattice_inputs(self) -> Any:
        """A pytree of the risks that it adds, and any other parameters."""

    @abc.abstractmethod
    def _are_own_inputs_valid(self) -> Numeric | bool:
        """Its count or copula, which `_lattice_inputs` does not give as a risk."""

    @abc.abstractmethod
    def _layout(self, accuracy: Accuracy) -> SumLayout:
        """It needs concrete values."""

    def _has_lattices(self) -> bool:
        """False if its table comes from draws. Under `grad`, its `_law` then has derivatives."""
        return True


# What stands for a risk inside a traced convolution.


class PlannedSum(ComposedMarginal):
    inputs: Any
    layout: SumLayout
    are_own_inputs_valid: Numeric

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        parts = (part._check_parameters(path) for part in self._parts())
        return functools.reduce(operator.and_, parts, self.are_own_inputs_valid)

    def _build_law(self) -> Law:
        return self.layout.law(self.inputs)

    def _coupled_part(self) -> AbstractMarginal | None:
        return self if self.layout.is_coupled else None

    def _coupling(self) -> Coupling:
        return self.layout.coupling(self.inputs)

    def _variation(self) -> Real | None:
        indices: list[Any] = [risk._variation() for risk in self.layout.terms(self.inputs)]
        return None if any(index is None for index in indices) else xp.stack(indices).min()


class PlannedCount(ComposedMarginal):
    count: PanjerCount
    size: int = eqx.field(static=True)

    def _build_law(self) -> Law:
        return self.count._law_on(self.size)

    def _variation(self) -> Real:
        return np.inf


class Untraced(ComposedMarginal):
    """A risk whose law was made outside. That is an argument, so a new one compiles nothing."""

    law: Law
    index: Numeric | None
    coupling: Coupling | None

    @staticmethod
    def of(risk: AbstractMarginal) -> "Untraced":
        def is_local(part: Any) -> bool:
            return isinstance(part, LocalErrors)

        law = jax.tree.map(lambda x: NO_ERRORS if is_local(x) else x, risk._law(), is_leaf=is_local)
        index, part = risk._variation(), risk._coupled_part()
        index = None if index is None else np.asarray(index, float)
        return Untraced(law, index, part and part._coupling())

    def _coupled_part(self) -> AbstractMarginal | None:
        return self.coupling and self

    def _coupling(self) -> Coupling:
        return cast(Coupling, self.coupling)

    def _build_law(self) -> Law:
        return self.law

    def _variation(self) -> Real | None:
        return self.index


class Repeat(eqx.Module):
    """The same object as an earlier risk of its portfolio, which a `jit` would no longer show."""

    first: int = eqx.field(static=True)

    def _coupled_part(self) -> None:
        """The earlier one stands for it."""


def traceable(tree: T, like: Any, accuracy: Accuracy) -> T:
    """The risks in a tree, in forms that a traced convolution takes.

    `like` is concrete, and has the same sums and counts in the same order. It gives their sizes.
    """
    given, planned = _sized_parts(tree), _sized_parts(like)
    if list(map(type, given)) != list(map(type, planned)):
        raise ValueError(
            "method is a plan for a book with other compound risks, groups or counts than this "
            "one's. Make the plan from a book of the same structure."
        )
    return _replaced(tree, iter(planned), accuracy)


def without_traced_tables(given: Portfolio, prepared: Portfolio) -> Portfolio:
    """`given`, with the form that `traceable` prepared for each risk that holds a traced sum."""

    def risk_of(risk: AbstractMarginal, form: Any) -> AbstractMarginal:
        if is_concrete([part for part in _sized_parts(risk) if isinstance(part, RandomSum)]):
            return risk
        return prepared.marginals[form.first] if isinstance(form, Repeat) else form

    risks = tuple(map(risk_of, given.marginals, prepared.marginals))
    return eqx.tree_at(lambda x: x.marginals, given, risks)


def _is_sized(part: Any) -> bool:
    return isinstance(part, RandomSum | PanjerCount)


def _sized_parts(tree: Any) -> list[Any]:
    return list(filter(_is_sized, jax.tree.leaves(tree, _is_sized)))


def _replaced(tree: Any, planned: Iterator[Any], accuracy: Accuracy) -> Any:
    def skipping(part: Any, stand_in: T) -> T:
        for _ in _sized_parts(part):
            next(planned)
        return stand_in

    def replacement(part: Any) -> Any:
        if isinstance(part, Portfolio):
            risks = tuple(
                replacement(risk) if first == k else skipping(risk, Repeat(first))
                for k, (risk, first) in enumerate(zip(part.marginals, _firsts(part), strict=True))
            )
            copula = _replaced(part.copula, planned, accuracy)
            return eqx.tree_at(lambda x: (x.marginals, x.copula), part, (risks, copula))
        if not is_marginal(part):
            return np.float64(part) if type(part) is float else part
        if is_concrete(part):
            return skipping(part, eagerly(Untraced.of, part))
        if isinstance(part, RandomSum) and not part._has_lattices():
            if not is_concrete(stop_gradient(part)):
                raise ValueError(
                    "A plan cannot follow the inputs of a simulated aggregate. Build that outside "
                    "the traced function, and do not pass it in as an argument."
                )
            return skipping(part, Untraced.of(part))
        if isinstance(part, RandomSum):
            like = next(planned)
            inputs = traceable(part._lattice_inputs(), like._lattice_inputs(), accuracy)
            is_valid = xp.asarray(part._are_own_inputs_valid())
            return PlannedSum(inputs, eagerly(like._layout, accuracy), is_valid)
        if isinstance(part, PanjerCount):
            values = accuracy.room * next(planned)._values_to(accuracy.depth)
            return PlannedCount(part, 1 << int(values).bit_length())
        if isinstance(part, GammaPower):
            return GammaByQuadrature(part)
        fields, structure = eqx.tree_flatten_one_level(part._for_lattices())
        return structure.unflatten(_replaced(fields, planned, accuracy))

    return jax.tree.map(
        replacement, tree, is_leaf=lambda part: is_marginal(part) or isinstance(part, Portfolio)
    )


def _firsts(portfolio: Portfolio) -> list[int]:
    """For each risk, the first one that is made of the very same arrays."""
    firsts: dict[Any, int] = {}
    return [
        firsts.setdefault((structure, *map(id, leaves)), k)
        for k, (leaves, structure) in enumerate(map(jax.tree.flatten, portfolio.marginals))
    ]


class PerturbedLaw(Law):
    """A sum under `grad`: the values of its table, and the derivatives of its lattices."""

    table: Law
    lattices: LatticeLaw

    @staticmethod
    def of(table: Law, lattices: LatticeLaw) -> "PerturbedLaw":
        start, end = table.start + change_of(lattices.start), _moved(lattices, table.end)
        common = (
            start,
            end,
            table.tie_tolerance,
            table.error_bounds,
            table.has_atoms,
            table.has_gaps,
        )
        return PerturbedLaw(*common, table, lattices)

    def cum_hazard(self, x: Numeric) -> Numeric:
        return first_order(self.table.cum_hazard(x) + self._change(x))

    def value(self, cum_hazard: Numeric) -> Numeric:
        x = stop_gradient(self.table.value(stop_gradient(cum_hazard)))
        moves = _moved(self.lattices, x) - x
        return first_order(self.table.value(cum_hazard - self._change(x)) + moves)

    def points(self) -> Atoms:
        places, masses = self.table.points()
        return Atoms(_moved(self.lattices, places), masses)

    def _change(self, x: Numeric) -> Numeric:
        """0, with the derivative of the cumulative hazard at x."""
        return change_of(self.lattices.cum_hazard(self.table.above_ties(stop_gradient(x))))


def _moved(lattices: LatticeLaw, x: Numeric) -> Numeric:
    """x, with the gradient of any listed atom that is there."""
    places = lattices.start + lattices.atoms.places
    known = stop_gradient(places)
    index = xp.minimum(count_below(known, x - 1e-12 * xp.abs(x)), len(known) - 1)
    is_there = xp.abs(take(known, index) - x) <= 1e-12 * xp.abs(take(known, index))
    return x + xp.where(is_there, take(places - known, index), 0.0)
