"""A risk under a cover, as a marginal that keeps its gross risk and its treaties."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtail.convolution.compound.marginal import Compound, frequency_of, is_valid_count
from jaxtail.convolution.planned.sums import Accuracy, RandomSum, traceable
from jaxtail.convolution.tables.marginal import TabulatedSum, are_equal
from jaxtail.convolution.tables.scales import DEEPEST
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal, Affine, mean_of
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.coupling import Coupling
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.layer import Layer
from jaxtail.marginals.piecewise import Layers, Mapped, PiecewiseLinear
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    eagerly,
    first_order,
    is_concrete,
    nan_unless,
    once_per_instance,
    stop_gradient,
    tolerating_nan,
    xp,
)
from jaxtail.reinsurance.dependence import WHOLE, CouplingLayout, coupling_of
from jaxtail.reinsurance.means import mean_of_side
from jaxtail.reinsurance.programme import Programme
from jaxtail.reinsurance.total import ProgrammeTotal
from jaxtail.reinsurance.treaties import (
    AggregateExcess,
    Cover,
    ExcessOfLoss,
    QuotaShare,
    has_annual_terms,
    largest_share,
    own_part,
)

T = TypeVar("T")


def reinsured(name: str, risk: AbstractMarginal, cover: Cover, is_net: bool) -> AbstractMarginal:
    """Errors call the risk `name`."""
    is_per_claim = any(isinstance(treaty, ExcessOfLoss) for treaty in cover)
    if not (is_per_claim and claims_in(name, risk)):
        result = ReinsuredTotal(risk, cover, is_net)
    elif any(isinstance(treaty, AggregateExcess) for treaty in cover):
        raise ValueError(
            f"cover lists a per-claim and an aggregate treaty for {name}, which would both pay for "
            "the same claims. Let the first inure to the second, as in jt.net(jt.net(risk, "
            "per_claim), aggregate)."
        )
    else:
        result = ReinsuredClaims(risk, cover, is_net)
    result._check_cover()
    return result


class AbstractReinsured(ComposedMarginal):
    """Its law is that of a `_form`, which is made of simpler parts."""

    risk: AbstractMarginal
    cover: Cover
    is_net: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        cover = self.cover[0] if len(self.cover) == 1 else list(self.cover)
        return f"{'net' if self.is_net else 'ceded'}({self.risk!r}, {cover})"

    def _form(self) -> AbstractMarginal:
        raise NotImplementedError

    def _build_law(self) -> Law:
        return self._form()._law()

    def _variation(self) -> Real | None:
        return self._form()._variation()

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        return super()._check_parameters(path) & self._check_cover()

    def _check_cover(self) -> Numeric | bool:
        cover = stop_gradient(self.cover)
        with tolerating_nan():
            share, start = largest_share(cover, isinstance(self, ReinsuredClaims))
        if is_concrete(share) and share > 1 + 1e-9:
            raise ValueError(
                f"cover = {list(cover)} takes {100 * share:.4g}% of each loss just above "
                f"{start:g}. Treaties in a list see the same losses, so together they can take at "
                "most 100% of a layer. If one inures to another, nest the calls, as in "
                "jt.net(jt.net(risk, first), second)."
            )
        return share <= 1 + 1e-9


class ReinsuredTotal(AbstractReinsured):
    """Its cover sees one loss, so it is a function of the gross risk."""

    _may_spread: bool = eqx.field(static=True, default=False)

    def _for_lattices(self) -> "ReinsuredTotal":
        """A plan's error must be that of the law whose derivative it may be asked for."""
        terms = [
            (x.share, getattr(x, "premium", 0), getattr(x, "reinstatements", 0)) for x in self.cover
        ]
        return dataclasses.replace(self, _may_spread=not is_concrete(terms))

    @property
    def _function(self) -> PiecewiseLinear:
        return own_part(
            [treaty._on_one_loss() for treaty in self.cover], self.is_net, self._may_spread
        )

    def _form(self) -> AbstractMarginal:
        if all(isinstance(treaty, QuotaShare) for treaty in self.cover):
            share = sum(treaty._on_one_loss().proportion for treaty in self.cover)
            return Affine(self.risk, scale=xp.asarray(1.0 - share if self.is_net else 0.0 + share))
        return Mapped(self.risk, self._function)

    def _equivalent(self) -> AbstractMarginal:
        return form if isinstance(form := self._form(), Affine) else self

    def _argument(self) -> AbstractMarginal:
        return self.risk

    def _of_argument(self, x: Numeric) -> Numeric:
        return self._function(x)

    def _is_reinsured(self) -> bool:
        return True

    def _expectation(self) -> Real:
        form = self._form()
        if isinstance(form, Affine) or not self.is_net:
            return form._expectation()
        # A net tail as heavy as the gross one has its mean exactly, and needs no extrapolation.
        ceded = ReinsuredTotal(self.risk, self.cover, False)
        if is_concrete(end := stop_gradient(ceded._law().end)) and end < np.inf:
            return self.risk._expectation() - ceded._expectation()
        return form._expectation()


class Subject(NamedTuple):
    """The claims that a per-claim cover sees."""

    gross: Compound
    severity: AbstractMarginal
    """What the inuring treaties and any factors leave of a claim."""
    inuring: tuple[PiecewiseLinear, ...]
    """The same as functions, in turn."""


def claims_in(name: str, risk: AbstractMarginal) -> Subject | None:
    """None for a risk that is one claim."""
    if isinstance(risk, Compound):
        if risk.severity is None:
            raise ValueError(f"{name} was stored without its claims. Build that Compound again.")
        return Subject(risk, risk.severity, ())
    if not _holds_claims(risk):
        return None
    if isinstance(risk, Affine) and risk.loc is None and (inner := claims_in(name, risk.marginal)):
        function = Layers.proportional(risk._factor).function()
        severity = Affine(inner.severity, scale=risk.scale)
        return Subject(inner.gross, severity, (*inner.inuring, function))
    is_annual = isinstance(risk, AbstractReinsured) and any(map(has_annual_terms, risk.cover))
    if (
        isinstance(risk, AbstractReinsured)
        and not is_annual
        and (inner := claims_in(name, risk.risk))
    ):
        severity = ReinsuredTotal(inner.severity, risk.cover, risk.is_net)
        return Subject(inner.gross, severity, (*inner.inuring, severity._function))
    if is_annual or isinstance(risk, Layer):
        raise ValueError(
            f"A per-claim cover cannot come after an annual one, since that does not say what it "
            f"leaves of each claim, and {name} is {risk!r}. Apply the per-claim cover first. "
            "Layers that see the same claims go in one list."
        )
    raise ValueError(
        f"A per-claim cover cannot see the claims inside {name}, which is {risk!r}. Apply it to "
        'each Compound, as in jt.net(book, {"fire": treaty}), or cover the total with '
        "jt.AggregateExcess."
    )


def _holds_claims(risk: AbstractMarginal) -> bool:
    return isinstance(risk, Compound) or any(map(_holds_claims, risk._parts()))


class _Memory:
    """What was costly to make for a risk's first values, and for its latest.

    Under `grad` the risk is a new object at each use. All memories are equal, so that they make no
    difference to the structure of a tree.
    """

    def __init__(self) -> None:
        self._entries: list[tuple[Any, dict[Any, Any]]] = []

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Memory)

    def __hash__(self) -> int:
        return 0

    def recall(self, inputs: Any, name: Any, make: Callable[[], T]) -> T:
        found = next((own for known, own in self._entries if are_equal(known, inputs)), None)
        if found is None:
            self._entries[1:] = [(inputs, found := {})]
        if name not in found:
            with tolerating_nan():
                found[name] = eagerly(make)
        return found[name]


_RARE = 1e-15
"""A cover that attaches less often leaves a net total that has the ranks of the gross one."""


class ReinsuredClaims(AbstractReinsured, RandomSum):
    """A compound risk under a per-claim cover. It depends on others through its gross total."""

    _memory: _Memory = eqx.field(static=True, default_factory=_Memory)

    def _recall(self, name: Any, make: Callable[["ReinsuredClaims"], T]) -> T:
        known = stop_gradient(self)
        return self._memory.recall(
            (known.risk, known.cover, self.is_net), name, lambda: make(known)
        )

    @property
    def _subject(self) -> Subject:
        subject = claims_in("risk", self.risk)
        assert subject
        return subject

    def _programme(self) -> Programme:
        gross, _, inuring = self._subject
        return Programme(
            frequency_of(gross.frequency), gross.severity, inuring, self.cover, self.is_net
        )

    def _form_of_any_values(self) -> AbstractMarginal:
        """Only a net total with annual terms, or a tower, needs more than a compound sum."""
        (gross, severity, _), (treaty, *others) = self._subject, self.cover
        if not any(map(has_annual_terms, self.cover)):
            return self._sum(
                Compound, gross.frequency, ReinsuredTotal(severity, self.cover, self.is_net)
            )
        if self.is_net or others or not isinstance(treaty, ExcessOfLoss):
            return self._sum(_programme_total(self.is_net), gross.frequency, severity, self.cover)
        total = self._sum(
            Compound, gross.frequency, Layer(severity, treaty.attachment, treaty.limit)
        )
        return Mapped(total, treaty._on_total().function())

    def _form(self) -> AbstractMarginal:
        return _form_of(self)

    def _sum(self, kind: Callable[..., TabulatedSum], *inputs: Any) -> TabulatedSum:
        if not is_concrete(stop_gradient(self)):
            return kind(*inputs)
        total = self._recall("sum", lambda _: kind(*stop_gradient(inputs)))
        return total if is_concrete(self) else eqx.tree_at(lambda x: x._inputs(), total, inputs)

    def _holds_draws(self) -> bool:
        return (
            stop_gradient(self)._form()._holds_draws()
            if is_concrete(stop_gradient(self))
            else False
        )

    def logsf(self, x: Any) -> Array:
        return nan_unless(self._check_parameters(), self._form().logsf(x))

    def cdf(self, x: Any) -> Array:
        return nan_unless(self._check_parameters(), self._form().cdf(x))

    def _quantile(self, cum_hazard: Numeric, rounding: Numeric) -> Numeric:
        return self._form()._quantile(cum_hazard, rounding)

    def mean(self) -> Array:
        """E[X]. It needs no table, so it can always be traced."""
        is_valid = self._are_own_inputs_valid() & self._subject.severity._check_parameters()
        return nan_unless(is_valid, jnp.asarray(self._expectation()))

    def _expectation(self) -> Real:
        gross, severity, _ = self._subject
        programme = Programme(frequency_of(gross.frequency), severity, (), self.cover, self.is_net)
        return mean_of_side(gross.frequency, programme)

    def _mean_shifted_loss(self) -> Real:
        return self._expectation() - self._lower()

    def _variance(self) -> Real:
        return self._form()._variance()

    def _with_whole_lower_tail(self) -> AbstractMarginal:
        return self

    def _has_lower_end(self) -> bool:
        return True

    def _is_reinsured(self) -> bool:
        return True

    def _other_side(self) -> "ReinsuredClaims":
        return self._recall("other", lambda x: ReinsuredClaims(x.risk, x.cover, not x.is_net))

    # Its dependence on the gross total.

    def _coupled_part(self) -> AbstractMarginal | None:
        return None if is_concrete(self) and self.is_net and _attaching(self) < _RARE else self

    def _coupling(self) -> Coupling:
        if is_concrete(self):
            return self._recall("coupling", ReinsuredClaims._on_host)[0]
        inputs = jax.tree.map(lambda x: x if is_concrete(x) else first_order(x), self)
        return _traced_coupling(traceable(inputs, stop_gradient(self), WHOLE._replace(halvings=1)))

    def _coupling_errors(self) -> np.ndarray:
        if stop_gradient(self)._coupled_part():
            return self._recall("coupling", ReinsuredClaims._on_host)[1]
        return np.minimum(_attaching(stop_gradient(self)) * np.exp(DEPTHS), 1.0)

    def _on_host(self) -> tuple[Coupling, np.ndarray]:
        return coupling_of(self._programme(), self._subject.gross._law(), self._law())

    # What `traceable` needs.

    def _lattice_inputs(self) -> tuple[AbstractMarginal, Programme]:
        return self._form_of_any_values(), self._programme()

    def _are_own_inputs_valid(self) -> Numeric | bool:
        risk, checks = self, []
        while not isinstance(risk, Compound):
            if isinstance(risk, AbstractReinsured):
                checks += [
                    risk._check_cover(),
                    *(x._check_parameters("cover.") for x in risk.cover),
                ]
            risk = risk._parts()[0]
        return functools.reduce(operator.and_, checks, is_valid_count(risk.frequency))

    def _layout(self, accuracy: Accuracy) -> CouplingLayout:
        def layout(known: "ReinsuredClaims") -> CouplingLayout:
            laws = known._subject.gross._law(), known._law()
            return CouplingLayout.of(known._programme(), *laws, accuracy, True)

        return self._recall(accuracy, layout)


@once_per_instance
def _attaching(risk: ReinsuredClaims) -> float:
    """The mean number of claims that reach a layer."""
    gross, severity, _ = risk._subject
    lowest = min(x.attachment for x in risk.cover if isinstance(x, ExcessOfLoss))
    law = severity._law()
    return float(mean_of(gross.frequency) * np.exp(-law.cum_hazard(law.above_ties(lowest))))


@once_per_instance
def _form_of(risk: ReinsuredClaims) -> AbstractMarginal:
    if not (is_concrete(risk) and risk.is_net and _attaching(risk) < DEEPEST / 100):
        return risk._form_of_any_values()
    proportional = tuple(treaty for treaty in risk.cover if isinstance(treaty, QuotaShare))
    return ReinsuredTotal(risk.risk, proportional, True) if proportional else risk.risk


def _programme_total(is_net: bool) -> Callable[..., ProgrammeTotal]:
    def tabulated(frequency: Any, severity: Any, cover: Cover) -> ProgrammeTotal:
        total = ProgrammeTotal(frequency=frequency, severity=severity, cover=cover, is_net=is_net)
        is_known = is_concrete(total)
        return dataclasses.replace(total, table=total._tabulate()) if is_known else total

    return tabulated


@compiled(BRIEF)
def _traced_coupling(risk: AbstractMarginal) -> Coupling:
    return risk._coupling()
