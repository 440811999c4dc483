"""Posing a threshold to a model, on the host wherever its values are known.

The host's small programs serve every book and both routes, so the kernels have less to compile.
"""

import dataclasses

import jax
import numpy as np

from jaxtail.book.book import Book, Landmarks
from jaxtail.book.curves import MOST_CURVES, CheckedCurves, Curves
from jaxtail.book.host import HostBook, host_book_of
from jaxtail.book.reach import Reach
from jaxtail.generators.clayton import Clayton
from jaxtail.generators.gumbel import Gumbel
from jaxtail.generators.independence import Independence
from jaxtail.marginals.laws.continuous import ClosedForm
from jaxtail.marginals.lomax import Lomax
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.tracing import (
    Numeric,
    eagerly,
    frozen,
    is_concrete,
    on_device,
    once_per_instance,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.model import Model, model_of
from jaxtail.simulation.problem import Problem

_MOST_LAWS = 16
"""The host takes laws one at a time. For more, a program of their own repays its compilation."""


class Host:
    """A model's values without their gradients. It is no pytree, and never enters a kernel."""

    def __init__(self, book: HostBook) -> None:
        self.book = book
        self.is_quick = book.size <= (_MOST_LAWS if book.risks.has_laws else MOST_CURVES)

    def curves_for(self, thresholds: Numeric) -> Curves | None:
        if (checked := self._checked()) is None:
            return None
        curves, least, most = checked
        whole = self.book.whole
        budget, largest = np.min(thresholds) - whole.support()[0], np.max(thresholds)
        return curves if budget > least and largest - whole.origins().sum() < most else None

    @once_per_instance
    def _checked(self) -> CheckedCurves | None:
        risks = self.book.risks
        if risks.has_atoms or risks.has_gaps or self.book.size > MOST_CURVES:
            return None
        checked = CheckedCurves.of(self.book)
        return checked._replace(curves=on_device(checked.curves))


def hosted_model_of(portfolio: Portfolio, conditional: bool = False) -> Model:
    """`model_of`, with a `host` unless `jit` or `vmap` hides its values."""
    model = model_of(portfolio, conditional)
    if is_concrete(portfolio):
        return dataclasses.replace(model, host=_host_of(portfolio))
    if is_concrete(known := frozen(Book(model.link, model.risks, model.survival))):
        return dataclasses.replace(model, host=Host(HostBook.copy_of(known)))
    return model


@once_per_instance
def _host_of(portfolio: Portfolio) -> Host:
    return Host(host_book_of(portfolio))


def posed(model: Model, s: Numeric, with_families: bool = True) -> Problem:
    """The problem at s, or at each of a vector of thresholds, as a kernel takes it.

    Code that only finds roots and capped losses can do without the families. Where curves stand in
    for those, one kernel then serves them all.
    """
    host, landmarks, model = model.host, landmarks_at(model, s), model.without_host()
    if not (host and is_concrete(model, frozen(s))) or (with_families and _beats_curves(model)):
        return Problem(model, landmarks)
    if curves := host.curves_for(to_host(frozen(s))):
        model = dataclasses.replace(model, curves=curves)
        if not with_families:
            risks = dataclasses.replace(model.risks, families=())
            model = dataclasses.replace(model, link=None, risks=risks)
    return Problem(model, landmarks)


def _beats_curves(model: Model) -> bool:
    """Whether the formulas are so short that they take less time than a table."""
    is_plain = all(
        isinstance(law, ClosedForm) and isinstance(law.family, Lomax | Weibull)
        for law in model.risks.families
    )
    return is_plain and model.survival and isinstance(model.link, Clayton | Gumbel | Independence)


def reach_at(model: Model, s: Numeric) -> Reach:
    return Reach.of(model, landmarks_at(model, s))


def landmarks_at(model: Model, s: Numeric) -> Landmarks:
    host, thresholds = model.host, frozen(xp.ravel(xp.asarray(s, float)))
    if host and host.is_quick and is_concrete(thresholds):
        with tolerating_nan():
            marks = eagerly(host.book.landmarks, thresholds)
    else:
        marks = to_host(_landmarks(frozen(model.without_host()), thresholds))
    marks = marks if np.ndim(s) else Landmarks(*(part[0] for part in marks))
    # Only these two carry a gradient.
    s = marks.s if is_concrete(s) else s
    return marks._replace(s=s, budget=s - model.support()[0])


@compiled(PILOT)
def _landmarks(model: Model, thresholds: Numeric) -> Landmarks:
    return jax.vmap(Landmarks.of, (None, 0))(model, thresholds)
