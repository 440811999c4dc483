"""A verb whose arguments are traced, on the lattice: with a `plan`, or under `grad` alone.

Either way the value is found first, and JAX then sees only a linear map by its Jacobian. So both
modes of differentiation work, and a second derivative is refused.
"""

import dataclasses
import functools
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxtail.convolution.method import Convolution, convolve_portfolio
from jaxtail.convolution.plan import HEADROOM, Effort
from jaxtail.convolution.planned.layout import WEAK_TAU, Layout
from jaxtail.convolution.planned.program import LaidOutBook, Question, answer, value_and_jacobian
from jaxtail.convolution.planned.sums import Accuracy, traceable
from jaxtail.convolution.read import PROBABILITY, VALUE_AT_RISK, Measure
from jaxtail.convolution.refine import Refined, quantile_bounds
from jaxtail.convolution.sums import BLOCK
from jaxtail.copulas.independence import Independence
from jaxtail.estimates.outcome import INFINITE_DOF, RESOLUTION, Outcome, Results, Trouble
from jaxtail.estimates.request import Request
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.numerics.printing import shown
from jaxtail.numerics.tracing import (
    Numeric,
    changes_by,
    eagerly,
    is_concrete,
    not_differentiable,
    once_per_instance,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.host import host_book_of
from jaxtail.portfolio.portfolio import Portfolio, require_lower_ends

_ROOM = 2.0
"""A plan leaves room for the value at risk, or the dependence, to grow by this factor."""
_MARGIN = 8.0
"""It aims at an error this many times below `rtol`, so that it holds for the books near its own."""
_LEAST_CELLS = 256
"""So that a lattice with a quarter as many still shows the error."""
_MOST_CELLS = 2**15
"""A derivative holds several copies of each lattice."""
_DEEPER_IN_A_SUM = 3.0
"""What a sum within the book adds to its depth, so that its own error is a small part."""

_ADVICE = "Make the plan again, for this book and these thresholds or levels, or a smaller rtol."


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PlannedConvolution:
    """What `plan` gives. It lays out each verb's lattices on first use."""

    portfolio: Portfolio
    s: np.ndarray
    level: np.ndarray
    rtol: float

    def __repr__(self) -> str:
        given = {"s": self.s, "level": self.level}
        listed = "".join(f"{name}={shown(x)}, " for name, x in given.items() if x.size)
        return f"plan({self.portfolio!r}, {listed}rtol={self.rtol:g})"

    def prepared(self, portfolio: Portfolio, measure: Measure) -> list[LaidOutBook]:
        """A book that is like the plan's own, on three layouts from the coarsest up."""
        own = self.portfolio
        kinds = {
            (
                len(x.marginals),
                type(x.copula),
                x.survival,
                *map(np.shape, jax.tree.leaves(x.copula)),
            )
            for x in (own, portfolio)
        }
        if len(kinds) > 1:
            raise ValueError(
                f"method is a plan for {len(own.marginals)} risks under "
                f"{own.copula!r}, and serves only as many, under that "
                f"family with survival={own.survival}. Make one for this book."
            )
        require_lower_ends(portfolio, "A plan")
        return [
            LaidOutBook(traceable(portfolio, own, accuracy), layout)
            for layout, accuracy in layouts_of(self, measure._replace(over_mean=False))
        ]

    def run(self, lattices: list[LaidOutBook], measure: Measure, values: Numeric) -> Results:
        values, question = xp.ravel(values), Question(measure, may_be_outside=True)
        value, error = to_host(answer(question, *stop_gradient((lattices, values))))
        is_lost = xp.isnan(value).any(1) | xp.isnan(error).any(1)
        error = xp.where(xp.isinf(value), 0.0, xp.maximum(error, RESOLUTION * xp.abs(value)))
        error = xp.where(is_lost[:, None], np.inf, error)
        floor = host_book_of(self.portfolio).rtol_floor() if measure.at_levels else 0.0
        size = xp.abs(value).max(1, keepdims=True) if measure.over_mean else xp.abs(value)
        is_rough = (error > self.rtol * xp.maximum(size, floor)).any(1)

        points = lattices[-1].layout.size * lattices[-1].layout.factor.kept.size
        value = _with_derivative(value, question, lattices[-1], values)
        outcome = Outcome.exactly(value)._replace(std_error=error, num_samples=np.array(points))
        outcome = outcome.with_trouble(Trouble.OFF_PLAN, is_lost | is_rough)
        return Results(outcome, points, INFINITE_DOF, _ADVICE, Convolution(), warns_under_grad=True)


@once_per_instance
def layouts_of(plan: PlannedConvolution, measure: Measure) -> list[tuple[Layout, Accuracy]]:
    """For the plan's thresholds and levels, each of which also stands for one of the other kind."""
    portfolio, request = plan.portfolio, Request.of(None, plan.rtol, None, False)
    # Every later call pays for these lattices, so they stay small.
    seconds = (3.0 if measure.has_curves_of_means else 0.8) * max(1e-3 / plan.rtol, 1.0)
    effort = Effort(min(seconds, 20.0))
    values, others = (plan.level, plan.s) if measure.at_levels else (plan.s, plan.level)
    if others.size:
        converse = PROBABILITY if measure.at_levels else VALUE_AT_RISK
        found = convolve_portfolio(
            portfolio, converse, others, request._replace(rtol=0.03), effort
        )[0]
        found = found.outcome.value[:, 0]
        values = np.append(
            values, np.clip(1 - found[found > 0], 0.01, 1 - 1e-15) if measure.at_levels else found
        )
    finest, rtol = [], plan.rtol / _MARGIN
    if values.size:
        request = request._replace(rtol=rtol)
        finest = convolve_portfolio(portfolio, measure, values, request, effort, _ROOM * HEADROOM)[
            1
        ]
    truncations, size, depth = _sizes(portfolio, finest, rtol)
    size = max(size, _LEAST_CELLS)
    return [
        (
            Layout.of(portfolio, truncations, size >> halvings, rtol, depth, room=_ROOM),
            Accuracy(depth + _DEEPER_IN_A_SUM, rtol, halvings, _ROOM),
        )
        for halvings in (2, 1, 0)
    ]


def _sizes(
    portfolio: Portfolio, finest: list[Refined], rtol: float
) -> tuple[np.ndarray, int, float]:
    """The truncation points, the cells and the depth that cover these lattices of the host's."""
    book = host_book_of(portfolio)
    truncations = np.unique([refined.plan.grid.truncation for refined in finest])
    if not finest:
        # Outside the support of the sum any lattice gives the risks' means.
        tail = np.exp(-1 - np.minimum(book.risks.at_lower, 30.0).max(keepdims=True))
        truncations = np.where((bound := quantile_bounds(book, tail)[2]) > 0, bound, 1.0)
    size = max([4 * BLOCK, *(refined.plan.grid.size for refined in finest)])
    scales = (np.append(refined.reading.scale, refined.probability.value) for refined in finest)
    least = min((own[own > SMALLEST_PROBABILITY].min(initial=1.0) for own in scales), default=1e-6)
    return truncations, size, -math.log(1e-2 * rtol * least)


def differentiated(
    results: Results,
    finest: list[Refined],
    portfolio: Portfolio,
    measure: Measure,
    values: Numeric,
    rtol: float,
) -> Results:
    """The host's results under `grad` alone, with the derivative on lattices like its finest."""
    known, outcome = stop_gradient(portfolio), results.outcome
    if is_concrete(portfolio.copula) and host_book_of(known).factor_model.is_constant():
        portfolio, known = (
            eqx.tree_at(lambda x: x.copula, each, Independence()) for each in (portfolio, known)
        )
    question = Question(measure, may_be_outside=not outcome.num_samples.all())
    truncations, size, depth = _sizes(known, finest, rtol)
    if host_book_of(known).risks.has_atoms:
        # An atom leaves kinks in the curves, beside which a derivative is rougher than its value.
        size *= 2
    size = min(size, _MOST_CELLS)
    span = -np.inf, np.inf
    if not question.may_be_outside and known.copula.tau > WEAK_TAU:
        nodes = np.concatenate([refined.plan.nodes.values for refined in finest])
        span = nodes.min(), nodes.max()
    layout = eagerly(Layout.of, known, truncations, size, rtol, depth, span)
    accuracy = Accuracy(math.ceil(depth) + _DEEPER_IN_A_SUM, rtol / _MARGIN)
    lattices = LaidOutBook(traceable(portfolio, known, accuracy), layout)
    allowed = 3 * outcome.std_error + rtol * np.abs(outcome.value)
    value = _with_derivative(outcome.value, question, lattices, xp.ravel(values), allowed)
    return results._replace(outcome=outcome._replace(value=value), warns_under_grad=True)


def _with_derivative(
    value: Any,
    question: Question,
    lattices: LaidOutBook,
    values: Numeric,
    allowed: Numeric | None = None,
) -> Any:
    """`value`, with the derivative that it has on these lattices.

    If it comes from elsewhere, this warns where their own is further from it than is `allowed`.
    """
    leaves, structure = jax.tree.flatten((lattices, values))
    traced = [k for k, leaf in enumerate(leaves) if not is_concrete(leaf)]
    constants = [leaf if is_concrete(leaf) else None for leaf in leaves]
    if not traced:
        return value

    def tree_of(rest: list[Any], own: dict[int, Any]) -> Any:
        return structure.unflatten(own.get(k, leaf) for k, leaf in enumerate(rest))

    @jax.custom_jvp
    def function(value: Any, *_: Any) -> Any:
        return value

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        value, known = (
            primals[0],
            dict(zip(traced, to_host(not_differentiable(primals[1:])), strict=True)),
        )
        changes = {
            k: t for k, t in zip(traced, tangents[1:], strict=True) if type(t) is not SymbolicZero
        }
        moving = tree_of([None] * len(leaves), {k: known[k] for k in changes})
        fixed = tree_of(constants, {k: x for k, x in known.items() if k not in changes})
        with tolerating_nan():
            found, jacobian = to_host(value_and_jacobian(question, moving, fixed))
        if allowed is None:
            # The same number, but XLA can then drop the program for the errors if none is used.
            value = found
        else:
            _warn_if_apart(found, np.asarray(value), allowed, jacobian)
        return value, changes_by(jacobian, list(changes.values()), np.shape(value))

    return function(value, *(leaves[k] for k in traced))


def _warn_if_apart(found: np.ndarray, value: np.ndarray, allowed: Numeric, jacobian: Any) -> None:
    is_finite = not np.isinf(value).all()
    is_finite &= all(np.isfinite(part).all() for part in jax.tree.leaves(jacobian))
    if not (is_finite and np.isclose(found, value, rtol=0, atol=np.nan_to_num(allowed)).all()):
        warnings.warn(
            "This derivative is not reliable: the value is infinite, or the lattice that gives the "
            "derivative misses it, as it can beside an atom of a compound sum or at a mean count "
            "of 0. Compare it with a difference.",
            UnreliableEstimateWarning,
            stacklevel=callers_stacklevel(),
        )
