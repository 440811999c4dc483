"""The mean of a function of a layer's total, by one transform that needs no table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtail.convolution.compound.marginal import frequency_of
from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.convolution.planned.panels import Quantiles
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.laws.affine import times
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.layer import Layer, LayeredLaw
from jaxtail.marginals.piecewise import Layers, Mapped
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.tracing import Real, is_concrete, may_hold, stop_gradient, tolerating_nan, xp
from jaxtail.reinsurance.grid import MARGIN, PeriodicGrid, as_points
from jaxtail.reinsurance.programme import Programme

_CELLS, _TILT = 2**12, -10.0
_DEPTH = 40.0


def mean_of_side(frequency: AbstractMarginal, programme: Programme) -> Real:
    """For a programme that has no inuring treaties."""
    severity, count = programme.severity, mean_of(frequency)
    linear = xp.where(count > 0, times(count, mean_of(Mapped(severity, programme.linear()))), 0.0)
    ceded = sum(
        expected(frequency, severity, layer.attachment, layer.limit, [layer.ceded])[0]
        for layer in programme.layers
    )
    return linear - ceded if programme.is_net else linear + ceded


@tolerating_nan()
def expected(
    frequency: AbstractMarginal,
    severity: AbstractMarginal,
    attachment: Real,
    limit: Real,
    functions: Sequence[Layers],
) -> list[Any]:
    """For each of these functions of the period's total in the layer."""
    given = frequency_of(frequency)
    count = TracedCount.of(given, TracedCount.values_in(given, _DEPTH, 1.0))
    is_endless = xp.concatenate([xp.ravel(x.limits) for x in stop_gradient(functions)]) == np.inf
    whole = (
        times(count.mean, mean_of(Layer(severity, attachment, limit)))
        if may_hold(is_endless)
        else 0.0
    )
    arguments = count, severity._law(), attachment, limit, functions, whole
    return (_expected if is_concrete(arguments) else compiled(BRIEF)(_expected))(*arguments)


def _expected(
    count: TracedCount,
    claim: Law,
    attachment: Real,
    limit: Real,
    functions: Sequence[Layers],
    whole: Real,
) -> list[Any]:
    """`whole` is the mean of the total, for a function that has no end."""
    functions = [Layers.joined(function) for function in functions]
    lows, limits, *_ = Layers.joined(*functions)
    knots = xp.concatenate([lows, lows + xp.where(limits < np.inf, limits, 0.0)])
    width = stop_gradient(1.05 * knots.max() + 1e-200)
    cap = xp.where(limit < width, limit, width)
    law = LayeredLaw.of(claim, xp.asarray(attachment, float), cap, np.ones(()))
    bulk = Quantiles.of(law, 1024, np.zeros(0), np.zeros(0)).bulk
    edges = xp.concatenate([bulk, cap * np.linspace(0, 1, 513)])
    ((claims, masses),) = as_points(law, [(np.zeros(()), stop_gradient(2 * cap), edges)])

    # The cap is on a node, so that a total of full claims is never spread across a knot.
    nodes = stop_gradient(_CELLS * cap / width)
    nodes = xp.where(nodes > 1, xp.floor(nodes), nodes)[None]
    grid = PeriodicGrid(cap / nodes, np.full(1, _TILT / _CELLS), nodes, (2 * _CELLS,))
    transform = grid.transform(claims.reshape(1, 1, -1), masses.reshape(1, -1))[0]
    tails = grid.tails(xp.expm1(count.log_pgf(-transform)), _CELLS + MARGIN)
    cells = np.arange(float(len(tails))) - MARGIN
    step = grid.steps[0]
    limited = step * (xp.clip(knots[:, None] / step - cells[None], 0.0, 1.0) @ tails)
    at_low, at_top = xp.where(knots > 0, limited, knots * tails[MARGIN]).reshape(2, -1)

    at_top = xp.where(limits < np.inf, at_top, whole)
    by_layer = xp.where(at_top < at_low, 0.0, at_top - at_low)
    by_function = xp.split(by_layer, np.cumsum([len(each.shares) for each in functions])[:-1])
    return [
        times(each.shares, xp.where((each.shares == 0) & (own == np.inf), 0.0, own)).sum()
        for each, own in zip(functions, by_function, strict=True)
    ]
