"""The terms of treaties, and of a cover: some treaties that see the same losses."""

import abc
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxtail.formulas.defined import DefinedByFunction
from jaxtail.marginals.laws.law import within
from jaxtail.marginals.piecewise import Layers, PiecewiseLinear
from jaxtail.numerics.arguments import PROBABILITY, Domain, instance, real_array
from jaxtail.numerics.printing import amount
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

_AMOUNT = Domain(0, include_low=True)
_LIMIT = Domain(0, include_high=True, hint="For no limit, write math.inf.")
_SHARE = PROBABILITY._replace(hint="It is a fraction: 0.25 means 25 %.")
_RATE = Domain(0, 10, include_low=True, hint="A rate is a fraction of the premium: 1 means 100 %.")


class AbstractTreaty(DefinedByFunction):
    _users_method: ClassVar[str | None] = None
    share: eqx.AbstractVar[Numeric]

    @abc.abstractmethod
    def _on_one_loss(self) -> Layers:
        """What it takes of a period that has one loss."""

    @abc.abstractmethod
    def _terms(self) -> str: ...

    def __repr__(self) -> str:
        return self._terms()


class QuotaShare(AbstractTreaty):
    """A cover for a fixed share of every loss.

    >>> jt.QuotaShare(0.25)
    25% quota share
    """

    share: Numeric
    _domains: ClassVar = {"share": _SHARE}

    def __init__(self, share: Real) -> None:
        self.share = self._parameter("share", share)

    def _on_one_loss(self) -> Layers:
        return Layers.proportional(self.share)

    def _terms(self) -> str:
        return f"{_percent(self.share)} quota share"


class AggregateExcess(AbstractTreaty):
    """A stop loss: it pays share * min(max(total - attachment, 0), limit) for the period's total.

    >>> jt.AggregateExcess(500, 1000, share=0.9)
    90% of 500 xs 1000 in the aggregate
    """

    limit: Numeric
    attachment: Numeric
    share: Numeric
    _domains: ClassVar = {"limit": _LIMIT, "attachment": _AMOUNT, "share": _SHARE}

    def __init__(self, limit: Real, attachment: Real, *, share: Real = 1) -> None:
        self.limit = self._parameter("limit", limit)
        self.attachment = self._parameter("attachment", attachment)
        self.share = self._parameter("share", share)

    def _on_one_loss(self) -> Layers:
        return Layers(self.attachment, self.limit, self.share)

    def _terms(self) -> str:
        return f"{_layer(self)} in the aggregate"


class ExcessOfLoss(AbstractTreaty):
    """A cover for min(max(claim - attachment, 0), limit) of each claim.

    All its amounts are for 100 % of the layer.

    Args:
        limit: the most that it pays for one claim, which may be `math.inf`.
        attachment: what is kept of each claim before it pays.
        aggregate_deductible: what is kept of the period's total in the layer.
        aggregate_limit: the most that it pays in a period; by default there is none.
        reinstatements: the rate of each, as a fraction of `premium`, paid in proportion to the
            amount reinstated. With k of them the aggregate limit is (k + 1) times `limit`. `[]` is
            none, and `None` is unlimited and free.
        premium: the initial premium, which only sets the reinstatement premiums. Those are taken
            off what is ceded; the initial premium itself is in neither the net nor the ceded loss.
        share: the part that is placed.

    >>> jt.ExcessOfLoss(80, 20, reinstatements=[1, 1], premium=9)
    80 xs 20, 2 reinstatements at 100%, premium 9
    """

    limit: Numeric
    attachment: Numeric
    _aggregate_deductible: Numeric | None
    aggregate_limit: Numeric | None
    reinstatements: Numeric | None
    premium: Numeric
    share: Numeric
    _domains: ClassVar = {
        **AggregateExcess._domains,
        "_aggregate_deductible": _AMOUNT,
        "aggregate_limit": _LIMIT,
        "reinstatements": _RATE,
        "premium": _AMOUNT,
    }

    def __init__(
        self,
        limit: Real,
        attachment: Real,
        *,
        aggregate_deductible: Real = 0,
        aggregate_limit: Real | None = None,
        reinstatements: Any = None,
        premium: Real = 0,
        share: Real = 1,
    ) -> None:
        self.limit = self._parameter("limit", limit)
        self.attachment = self._parameter("attachment", attachment)
        self._aggregate_deductible = self._term("_aggregate_deductible", aggregate_deductible, 0)
        most = (
            None
            if aggregate_limit is None
            else self._term("aggregate_limit", aggregate_limit, math.inf)
        )
        self.reinstatements = None if reinstatements is None else _rates(reinstatements)
        if self.reinstatements is not None and aggregate_limit is not None:
            _check_agrees(aggregate_limit, self.limit, len(self.reinstatements))
        self.aggregate_limit = most if reinstatements is None else None
        self.premium = self._parameter("premium", premium)
        self.share = self._parameter("share", share)
        self._check_parameters()

    def _term(self, name: str, value: Any, neutral: float) -> Numeric | None:
        """None if it changes nothing, so that it is no parameter and costs no time."""
        value = self._parameter(name, value)
        return None if is_concrete(value) and value == neutral else value

    @property
    def aggregate_deductible(self) -> Real:
        return 0.0 if self._aggregate_deductible is None else self._aggregate_deductible

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        is_valid = super()._check_parameters(path)
        if self.reinstatements is None:
            return is_valid
        limit, premium, rates = stop_gradient((self.limit, self.premium, self.reinstatements))
        cost = premium * xp.append(rates, 0.0).max()
        if is_concrete(limit) and limit == np.inf:
            raise ValueError(
                f"{path}reinstatements restore a limit, but limit is infinite. Give a finite one, "
                "or leave reinstatements out."
            )
        if is_concrete(limit, cost) and cost > limit:
            raise ValueError(
                f"{path}premium = {premium:g} makes a reinstatement cost {cost:g}, which is more "
                f"than the limit of {limit:g} that it restores. Give both in the same units, and "
                "each rate as a fraction: 1 means 100 %."
            )
        return is_valid & (cost <= limit) & (limit < np.inf)

    @property
    def _has_annual_terms(self) -> bool:
        terms = self._aggregate_deductible, self.aggregate_limit, self.reinstatements
        return any(term is not None for term in terms)

    @property
    def _most(self) -> Real:
        """What it pays in a period at most."""
        if self.reinstatements is not None:
            return (len(self.reinstatements) + 1) * self.limit
        return np.inf if self.aggregate_limit is None else self.aggregate_limit

    def _recoveries(self) -> Layers:
        """At 100 %, as a function of the period's total in the layer."""
        return Layers(self.aggregate_deductible, self._most, 1.0)

    def _reinstated(self) -> Layers:
        """The reinstatement premium in the same way, for each unit of `premium`."""
        if self.reinstatements is None:
            return Layers.joined()
        count = len(self.reinstatements)
        attachments = self.aggregate_deductible + self.limit * np.arange(float(count))
        return Layers(attachments, self.limit * np.ones(count), self.reinstatements / self.limit)

    def _on_total(self) -> Layers:
        """What is ceded in the same way."""
        if self.reinstatements is None:
            return Layers.joined(self._recoveries()._replace(shares=self.share))
        last = self.aggregate_deductible + self.limit * len(self.reinstatements)
        layers = Layers.joined(self._reinstated(), Layers(last, self.limit, 0.0))
        return layers._replace(shares=self.share * (1 - self.premium * layers.shares))

    def _on_one_loss(self) -> Layers:
        if not self._has_annual_terms:
            return Layers(self.attachment, self.limit, self.share)
        deductible, limit, share = (column[0] for column in self._on_total()[:3])
        room = within(self.limit - deductible, 0.0, np.inf)
        return Layers(self.attachment + deductible, xp.where(limit < room, limit, room), share)

    def _terms(self) -> str:
        terms = [_layer(self)]
        if self._aggregate_deductible is not None:
            terms.append(f"aggregate deductible {_amount(self._aggregate_deductible)}")
        if self.aggregate_limit is not None:
            terms.append(f"aggregate limit {_amount(self.aggregate_limit)}")
        if self.reinstatements is not None:
            terms.append(_reinstatements([_percent(rate) for rate in self.reinstatements]))
        if not is_concrete(self.premium) or self.premium:
            terms.append(f"premium {_amount(self.premium)}")
        return ", ".join(terms)


def _rates(reinstatements: Any) -> Numeric:
    rates = real_array("reinstatements", reinstatements)
    if rates.ndim != 1:
        raise TypeError(
            f"reinstatements must list the rate of each, not be {reinstatements!r}: write [1, 1] "
            "for two at 100 %, [0, 0] for two free ones, or [] for none."
        )
    _RATE.check("reinstatements", rates)
    return rates.copy()


def _check_agrees(aggregate_limit: Real, limit: Real, count: int) -> None:
    given, implied = stop_gradient((aggregate_limit, (count + 1) * limit))
    if not is_concrete(given, implied) or not math.isclose(given, implied):
        raise ValueError(
            f"aggregate_limit = {_amount(given)} contradicts reinstatements, which set it to "
            f"{count + 1} times the limit, or {_amount(implied)}. Give one of the two."
        )


# As the market writes them.


def _amount(value: Any) -> str:
    """A tree of gradients, or a traced one, holds other things than amounts."""
    is_number = is_concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu"
    return amount(float(value), 6) if is_number else repr(value)


def _percent(share: Any) -> str:
    return f"{_amount(100 * share)}%"


def _layer(treaty: AggregateExcess | ExcessOfLoss) -> str:
    limit, share = _amount(treaty.limit), _percent(treaty.share)
    layer = f"{'unlimited' if limit == 'inf' else limit} xs {_amount(treaty.attachment)}"
    return layer if share == "100%" else f"{share} of {layer}"


def _reinstatements(rates: list[str]) -> str:
    noun = "reinstatement" + "s" * (len(rates) != 1)
    if set(rates) <= {"0%"}:
        return f"{len(rates)} free {noun}" if rates else f"no {noun}"
    return f"{len(rates)} {noun} at {rates[0] if len(set(rates)) == 1 else '/'.join(rates)}"


# Covers.

Cover = tuple[AbstractTreaty, ...]


def as_cover(name: str, value: Any) -> Cover:
    """A treaty or a list of them, as a user passed it."""
    treaties = tuple(value) if isinstance(value, list | tuple) else (value,)
    for treaty in treaties:
        instance(name, treaty, AbstractTreaty, "jt.ExcessOfLoss(80, 20), or a list of treaties")
        treaty._check_parameters(f"{name}.")
    return treaties


def own_part(layers: Sequence[Layers], is_net: bool, may_spread: bool = False) -> PiecewiseLinear:
    """What is left after these layers, or else what they take."""
    ceded = Layers.joined(*layers)
    return (ceded.taken_from(1.0) if is_net else ceded).function(may_spread)


def has_annual_terms(treaty: AbstractTreaty) -> bool:
    """Whether what it takes of a claim depends on the period's other claims."""
    if isinstance(treaty, ExcessOfLoss):
        return treaty._has_annual_terms
    return isinstance(treaty, AggregateExcess)


def largest_share(cover: Cover, is_per_claim: bool) -> tuple[Any, Any]:
    """The most that the treaties take together of any part of a loss, and where that part starts.

    Per claim, treaties on one layer may pay one after another, as their annual terms allow.
    """
    layers, annual = [], []
    for treaty in cover:
        if is_per_claim and isinstance(treaty, ExcessOfLoss) and treaty._has_annual_terms:
            annual.append(treaty)
        else:
            layers.append(treaty._on_one_loss())
    if is_concrete(annual):
        for place, same in itertools.groupby(sorted(annual, key=_place), _place):
            together = Layers.joined(*(treaty._on_total() for treaty in same))
            layers.append(Layers(*place, together.function().steepest()[0]))
    else:
        layers += [Layers(treaty.attachment, treaty.limit, treaty.share) for treaty in annual]
    return Layers.joined(*layers).function().steepest()


def _place(treaty: ExcessOfLoss) -> tuple[float, float]:
    return float(treaty.attachment), float(treaty.limit)
