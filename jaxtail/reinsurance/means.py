"""The mean of a function of a layer's total, by one transform that needs no table."""

from typing import Any

import numpy as np

from jaxtail.convolution.compound.marginal import frequency_of
from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.convolution.planned.panels import Quantiles
from jaxtail.marginals.base import AbstractMarginal, mean_of
from jaxtail.marginals.laws.affine import times
from jaxtail.marginals.layer import Layer
from jaxtail.marginals.piecewise import Layers, Mapped
from jaxtail.numerics.tracing import Real, is_concrete, stop_gradient, tolerating_nan, xp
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
    functions: list[Layers],
) -> list[Any]:
    """For each of these functions of the period's total in the layer."""
    functions = [Layers.joined(function) for function in functions]
    lows, limits, *_ = Layers.joined(*functions)
    is_bounded = limits < np.inf
    knots = xp.concatenate([lows, lows + xp.where(is_bounded, limits, 0.0)])
    at_low, at_top = _limited_means(frequency, severity, attachment, limit, knots).reshape(2, -1)
    if not is_concrete(known := stop_gradient(is_bounded)) or not known.all():
        whole = times(mean_of(frequency), mean_of(Layer(severity, attachment, limit)))
        at_top = xp.where(is_bounded, at_top, whole)
    by_layer = xp.where(at_top < at_low, 0.0, at_top - at_low)
    by_function = xp.split(by_layer, np.cumsum([len(each.shares) for each in functions])[:-1])
    return [
        xp.where(
            each.shares == 0, each.shares * xp.minimum(own, 1e300), times(each.shares, own)
        ).sum()
        for each, own in zip(functions, by_function, strict=True)
    ]


def _limited_means(
    frequency: AbstractMarginal,
    severity: AbstractMarginal,
    attachment: Real,
    limit: Real,
    knots: Any,
) -> Any:
    """E[min(total, knot)] for each."""
    width = stop_gradient(1.05 * knots.max() + 1e-200)
    cap = xp.where(limit < width, limit, width)
    # The cap is on a node, so that a total of full claims is never spread across a knot.
    nodes = stop_gradient(_CELLS * cap / width)
    nodes = xp.where(nodes > 1, xp.floor(nodes), nodes)
    grid = PeriodicGrid((cap / nodes)[None], np.full(1, _TILT / _CELLS), nodes[None], (2 * _CELLS,))

    law = Layer(severity, attachment, cap)._law()
    edges = xp.concatenate(
        [Quantiles.of(law, 1024, np.zeros(0), np.zeros(0)).bulk, cap * np.linspace(0, 1, 513)]
    )
    claims, masses = as_points(law, edges, np.zeros(()), stop_gradient(2 * cap))
    transform = grid.transform(claims.reshape(1, 1, -1), masses.reshape(1, -1))[0]
    given = frequency_of(frequency)
    count = TracedCount.of(given, TracedCount.values_in(given, _DEPTH, 1.0))
    tails = grid.tails(xp.expm1(count.log_pgf(-transform)), _CELLS + MARGIN)
    cells = np.arange(float(len(tails))) - MARGIN
    weights = xp.clip(knots[:, None] / grid.steps[0] - cells[None], 0.0, 1.0)
    return xp.where(knots > 0, grid.steps[0] * (weights @ tails), knots * tails[MARGIN])
