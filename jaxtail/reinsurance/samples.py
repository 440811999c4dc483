"""Draws of a reinsured book, from those of its gross totals.

So with one key the rows of the gross, the ceded and the net book are of the same periods.
"""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.arguments import untraced
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.dispatch import count_below, take
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.random import Points, Purpose, hashed
from jaxtail.numerics.tracing import (
    Numeric,
    is_concrete,
    once_per_instance,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.portfolio import Portfolio, coupled_parts
from jaxtail.reinsurance.risks import ReinsuredClaims


def gross_of(risk: AbstractMarginal) -> AbstractMarginal:
    """What is drawn in its place. That is the risk itself unless a treaty lies within."""
    if isinstance(risk, ReinsuredClaims):
        return gross_of(risk.risk)
    argument = risk._argument()
    return gross_of(argument) if argument and risk._is_reinsured() else risk


def from_gross(
    portfolio: Portfolio, draw: Callable[[Portfolio], Array], seed: Numeric, keeping: int = -1
) -> Array:
    """`draw` gives the rows of the gross portfolio, in which one risk may be kept as it is."""
    risks = portfolio.marginals
    gross = tuple(risk if k == keeping else gross_of(risk) for k, risk in enumerate(risks))
    if all(map(operator.is_, gross, risks)):
        return draw(portfolio)
    if any(risk._coupled_part() for risk in risks) and not is_concrete(portfolio):
        raise TypeError(
            "A sample of a book that is reinsured claim by claim cannot be traced, since a net "
            "total is drawn from a table given the gross one. Take jax.grad of a measure instead."
        )
    rows = to_host(draw(eqx.tree_at(lambda x: x.marginals, portfolio, gross)))
    with tolerating_nan():
        columns = [
            rows[:, k] if k == keeping else given_gross(risk, rows[:, k], seed, k)
            for k, risk in enumerate(risks)
        ]
    return jnp.asarray(xp.stack(columns, 1))


_BINS_A_STRATUM, _RAREST = 16, 1e-9
_DEEPEST = 40.0


def given_reinsured(
    portfolio: Portfolio,
    position: int,
    lower: Numeric,
    upper: Numeric,
    count: int,
    seed: Numeric,
    conditional_rows: Callable[..., Array],
) -> Array:
    """Rows given that a coupled risk lies in an interval.

    Its gross total's rank is drawn by rejection, a few bins at a time, and the others given that.
    """
    untraced(
        "sample_conditional on a risk that is reinsured claim by claim",
        portfolio,
        lower,
        upper,
        seed,
    )
    risk = portfolio.marginals[position]
    random = np.random.default_rng(int(seed))
    law = risk._law()
    coupling = coupled_parts(portfolio)[position]._coupling().for_draws()
    edges, bins = coupling.edges, len(coupling.edges) - 1
    passes = coupling.tail(
        law.cum_hazard(law.above_ties(np.array([lower, upper]))), 1 - np.tri(bins + 1, bins, -1)
    )
    chances = np.maximum(passes[0] - passes[1], 0.0)
    masses = (chances * -np.diff(np.exp(-edges))).reshape(-1, _BINS_A_STRATUM)
    if not masses.sum() > _RAREST:
        raise ValueError(
            f"marginals[{position}] lies between lower = {lower:g} and upper = {upper:g} with a "
            f"probability below {_RAREST:g}, the least for a risk that is reinsured claim by claim."
        )
    # An exponential risk is its own cumulative hazard.
    ranks = eqx.tree_at(lambda x: x.marginals[position], portfolio, Weibull(1.0))
    parts = []
    for stratum, wanted in enumerate(random.multinomial(count, masses.sum(1) / masses.sum())):
        first, last = _BINS_A_STRATUM * stratum, _BINS_A_STRATUM * (stratum + 1)
        while wanted:
            own = np.array(random.integers(2**63), np.uint64)
            arguments = position, edges[first], edges[last], 2 * wanted + 16, own
            rows = np.array(
                from_gross(ranks, lambda x, a=arguments: conditional_rows(x, *a), own, position)
            )
            cell = np.clip(np.searchsorted(edges, rows[:, position]) - 1, first, last - 1)
            is_kept = random.random(len(rows)) * chances[first:last].max() < chances[cell]
            parts.append(rows[is_kept][:wanted])
            wanted -= len(parts[-1])
    rows = random.permutation(np.concatenate(parts))
    cell = np.clip(np.searchsorted(edges, rows[:, position]) - 1, 0, bins - 1)
    u = passes[1, cell] + random.random(count) * chances[cell]
    values = law.value(coupling.draw(rows[:, position], u)[0])
    # Rounding, and nothing more, can leave the risk just outside its interval.
    rows[:, position] = np.clip(values, np.nextafter(lower, upper), upper)
    return jnp.asarray(rows)


def given_gross(risk: AbstractMarginal, gross: Any, seed: Numeric, stream: int) -> Any:
    """Draws of a risk, given those of its `gross_of`."""
    if risk is gross_of(risk):
        return gross
    if not isinstance(risk, ReinsuredClaims):
        argument: Any = risk._argument()
        return risk._of_argument(given_gross(argument, gross, seed, stream))
    whole = given_gross(risk.risk, gross, seed, stream)
    u = to_host(_uniforms(seed, np.array(stream), len(gross)))
    cum_hazard = _middle_rank(gross_of(risk)._law(), gross)
    sides = [risk if risk.is_net == is_net else risk._other_side() for is_net in (True, False)]
    net, ceded = (
        _drawn(side, cum_hazard, own) for side, own in zip(sides, (u, 1 - u), strict=True)
    )
    # The two are drawn to the width of a bin. One on an atom is exact, and else the less is nearer.
    laws = [side._law() for side in sides]
    is_net_kept = ~_is_on_atom(laws[1], ceded) & (_is_on_atom(laws[0], net) | (net < ceded))
    most = xp.minimum(xp.maximum(whole - xp.minimum(laws[0].start, 0.0), 0.0), laws[1].end)
    is_net_kept &= (whole - net >= laws[1].start) & (whole - net <= most)
    ceded = xp.where(is_net_kept, whole - net, xp.minimum(ceded, most))
    return xp.where(is_net_kept, net, whole - ceded) if risk.is_net else ceded


@compiled(BRIEF)
def _uniforms(seed: Numeric, stream: Numeric, count: int) -> Array:
    return Points(hashed(seed, Purpose.REINSURANCE), 0, count).fork(stream).uniforms(1)[0]


def _middle_rank(law: Law, x: Any) -> Any:
    """The cumulative hazard, which for an atom is in its middle."""
    margin = 2 * (law.above_ties(x) - x) + 1e-200
    return -xp.log(sum(xp.exp(-law.cum_hazard(x + k * margin)) for k in (-1, 1)) / 2 + TINY)


def _drawn(side: ReinsuredClaims, cum_hazard: Any, u: Any) -> Any:
    if side._coupled_part():
        cum_hazard = side._coupling().for_draws().draw(cum_hazard, u)[0]
    return xp.interp(cum_hazard, *_quantiles(side._law()))


@once_per_instance
def _quantiles(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Cumulative hazards and values, far closer than the bins and on both sides of any atom."""
    beside = law.cum_hazards_beside(law.breakpoints()).ravel()
    beside = np.outer(beside[beside < _DEEPEST], [1 - 1e-12, 1 + 1e-12]).ravel()
    even = np.logaddexp(0.0, np.linspace(-25, _DEEPEST, 2**14))
    cum_hazards = np.unique(np.concatenate([even, beside[beside > 0]]))
    return cum_hazards, np.asarray(law.finite_value(cum_hazards))


def _is_on_atom(law: Law, x: Any) -> Any:
    places, masses = law.points()
    atoms = np.append(-np.inf, np.unique(places[masses > 0]))
    return take(atoms, count_below(atoms[1:], x, or_equal=True)) == x
