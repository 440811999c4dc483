"""A compound risk under per-claim treaties, as functions of its claims.

Claims are sorted by size into *bands*. A layer that has annual terms is a band, and so is each
stretch above, between and below those. The period's amount is a sum over the claims of a linear
part, plus a function of the total in each such layer.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import numpy as np

from jaxtail.convolution.planned.compound import Frequency
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.law import within
from jaxtail.marginals.piecewise import Layers, PiecewiseLinear
from jaxtail.numerics.dispatch import take
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Real, once_per_instance, stop_gradient, xp
from jaxtail.reinsurance.treaties import Cover, ExcessOfLoss, own_part

_ROUNDING = 1e-12


class AnnualLayer(NamedTuple):
    """A treaty that has annual terms. Its limit is finite, and the rest of it is linear."""

    attachment: Any
    limit: Any
    ceded: Layers
    """As a function of the period's total in the layer."""
    rest: Layers
    """What it takes of each claim beyond that limit."""

    @staticmethod
    def of(treaty: ExcessOfLoss) -> "AnnualLayer":
        """A claim that alone carries the total past its last term adds linearly from there on."""
        has_end = treaty._most < np.inf
        last = treaty.aggregate_deductible + xp.where(has_end, treaty._most, 0.0)
        enough = stop_gradient(xp.maximum(2 * last + treaty.attachment, TINY))
        limit = xp.where(treaty.limit <= enough, treaty.limit, enough)
        ceded = treaty._on_total()
        if treaty.reinstatements is not None or treaty.aggregate_limit is not None:
            return AnnualLayer(treaty.attachment, limit, ceded, Layers.joined())
        rest = Layers(treaty.attachment + limit, treaty.limit - limit, treaty.share)
        return AnnualLayer(treaty.attachment, limit, ceded, rest)

    @property
    def top(self) -> Any:
        return self.attachment + self.limit

    def taken(self, claim: Real) -> Any:
        return within(claim - self.attachment, 0.0, self.limit)


class LayerGroup(NamedTuple):
    """The annual layers that make up one band."""

    members: tuple[int, ...]
    is_simulated: bool
    """Whether a claim's amounts are not linear in one total, as where the layers overlap."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Programme:
    """A cover, and which side of it is wanted. `severity` is the claim before any `inuring`."""

    frequency: Frequency
    severity: AbstractMarginal
    inuring: tuple[PiecewiseLinear, ...]
    cover: Cover
    is_net: bool = dataclasses.field(metadata={"static": True})

    @property
    @once_per_instance
    def layers(self) -> list[AnnualLayer]:
        return [AnnualLayer.of(treaty) for treaty in self.cover if _is_annual_layer(treaty)]

    def linear(self, is_net: bool | None = None, pays_all: bool = False) -> PiecewiseLinear:
        """The side's part of a claim that the cover sees, if the annual layers pay nothing."""
        parts = [treaty._on_one_loss() for treaty in self.cover if not _is_annual_layer(treaty)]
        for layer in self.layers:
            parts.append(layer.rest)
            if pays_all:
                parts.append(Layers(layer.attachment, layer.limit, layer.ceded.shares.max()))
        return own_part(parts, self.is_net if is_net is None else is_net)

    def of_totals(self, layers: Sequence[AnnualLayer], slope: Real = 0.0) -> PiecewiseLinear:
        """What these layers add to the side, as a function of their one total, plus a line."""
        ceded = Layers.joined(*(layer.ceded for layer in layers))
        return (
            ceded.taken_from(slope) if self.is_net else ceded._replace(proportion=slope)
        ).function()

    def of_equal_claims(self, count: float, claim: float) -> float:
        """The side's amount in a period that has so many claims of this size."""
        seen = self.seen(np.array(claim))
        by_layers = (self.of_totals([layer])(count * layer.taken(seen)) for layer in self.layers)
        return float(count * self.linear()(seen) + sum(by_layers))

    def seen(self, claim: Any) -> Any:
        for function in self.inuring:
            claim = function(claim)
        return claim

    def gross_claim(self, seen: Any, stages: int | None = None) -> Any:
        """The greatest that leaves this after so many of the inuring treaties."""
        for function in self.inuring[:stages][::-1]:
            seen = function.inverse(seen)
        return seen

    def inuring_slope(self, claim: Any) -> Any:
        slope = 1.0
        for function in self.inuring:
            slope, claim = slope * function.slope_at(claim), function(claim)
        return slope

    @property
    def scale(self) -> Any:
        """A factor by which a gross claim rises at least as fast as its part on this side."""
        functions = [*self.inuring, *([self.linear()] if self.is_net else [])]
        slopes = (function.steepest()[0] for function in functions)
        return stop_gradient(xp.stack([1.0, *(xp.where(x > 0, x, 1.0) for x in slopes)]).prod())

    def heaviest_amount(self) -> Any:
        """The side of a lone claim that ends within the lowest layer if net, or else fills it."""
        per_claim = (x._on_one_loss() for x in self.cover if isinstance(x, ExcessOfLoss))
        attachments, limits, *_ = Layers.joined(*per_claim)
        claims = attachments if self.is_net else attachments + limits
        function = own_part([x._on_one_loss() for x in self.cover], self.is_net)
        return function(take(claims, xp.argmin(stop_gradient(attachments))))

    def kinks(self) -> Any:
        """The gross claims at which the linear part may bend."""
        stages = enumerate([*self.inuring, self.linear()])
        own = [self.gross_claim(function.knots, k) for k, function in stop_gradient(list(stages))]
        return stop_gradient(xp.clip(xp.concatenate(own), 0.0, 1e200))

    def groups(self, is_traced: bool = False) -> tuple[LayerGroup, ...]:
        """From the lowest up. It needs concrete values.

        Equal layers share one total, unless their terms are traced and so may move apart.
        """
        layers, members = self.layers, []
        for k in np.argsort([layer.attachment for layer in layers]).tolist():
            top = max(layers[j].top for j in members[-1]) if members else 0.0
            if layers[k].attachment < top * (1 - _ROUNDING):
                members[-1].append(k)
            else:
                members.append([k])

        def is_simulated(own: list[int]) -> bool:
            low, high = self.bounds([layers[k] for k in own])
            is_bent = ((low * (1 + 1e-9) < self.kinks()) & (self.kinks() < high * (1 - 1e-9))).any()
            places = {(float(layers[k].attachment), float(layers[k].limit)) for k in own}
            return bool(is_bent or len(own if is_traced else places) > 1)

        return tuple(LayerGroup(tuple(own), is_simulated(own)) for own in members)

    def bounds(self, layers: Sequence[AnnualLayer]) -> tuple[Any, Any]:
        """The gross claims between which these layers fill, with no gradient."""
        low = xp.stack([layer.attachment for layer in layers]).min()
        top = xp.minimum(xp.stack([layer.top for layer in layers]).max(), self.seen(np.inf))
        high = xp.maximum(self.gross_claim(top * (1 - 1e-14)), 0.0)
        return stop_gradient((xp.minimum(self.gross_claim(low), high), high))

    def suits(self, groups: Sequence[LayerGroup]) -> Any:
        """Whether the bands still lie as they did when these groups were made."""
        layers = self.layers
        kinks = self.kinks()
        is_suited = True
        last = 0.0
        for members, is_simulated in groups:
            low, high = self.bounds([layers[k] for k in members])
            is_bent = ((low * (1 + 1e-9) < kinks) & (kinks < high * (1 - 1e-9))).any()
            is_suited, last = (
                is_suited & (low >= last * (1 - 1e-9)) & (is_simulated | ~is_bent),
                high,
            )
        return is_suited


def _is_annual_layer(treaty: Any) -> TypeGuard[ExcessOfLoss]:
    return isinstance(treaty, ExcessOfLoss) and treaty._has_annual_terms
