"""Posing a threshold to a model, on the host wherever its values are known.

The host's small programs serve every book and both routes, so the kernels have less to compile.
"""

import dataclasses

import jax
import numpy as np

from jaxtail.book.book import Book, Landmarks
from jaxtail.book.curves import CheckedCurves, Curves
from jaxtail.book.host import HostBook
from jaxtail.book.reach import Reach
from jaxtail.numerics.tracing import (
    Numeric,
    eagerly,
    frozen,
    is_concrete,
    on_device,
    once_per_instance,
    to_host,
    tolerating_nan,
)
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.model import Model, model_of
from jaxtail.simulation.problem import Problem

_MOST_CURVES = 128
"""Each takes 64 kB, and about a millisecond to make."""


class Host:
    """A model's values without their gradients. It is no pytree, and never enters a kernel."""

    def __init__(self, book: Book) -> None:
        self.book = HostBook.copy_of(book)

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
        if risks.has_atoms or risks.has_gaps or self.book.size > _MOST_CURVES:
            return None
        checked = CheckedCurves.of(self.book)
        return checked._replace(curves=on_device(checked.curves))


def hosted_model_of(portfolio: Portfolio, conditional: bool = False) -> Model:
    """`model_of`, with a `host` unless `jit` or `vmap` hides its values."""
    model = model_of(portfolio, conditional)
    host = _host_of(portfolio) if is_concrete(portfolio) else _host(model)
    return dataclasses.replace(model, host=host)


@once_per_instance
def _host_of(portfolio: Portfolio) -> Host | None:
    return _host(model_of(portfolio))


def _host(model: Model) -> Host | None:
    book = frozen(Book(model.link, model.risks, model.survival))
    return Host(book) if is_concrete(book) else None


def posed(model: Model, s: Numeric, with_families: bool = True) -> Problem:
    """The problem at s, or at each of a vector of thresholds, as a kernel takes it.

    Code that only finds roots and capped losses can do without the families. Where curves stand in
    for those, one kernel then serves them all.
    """
    host, landmarks, model = model.host, landmarks_at(model, s), model.without_host()
    if host and is_concrete(model, frozen(s)) and (curves := host.curves_for(to_host(frozen(s)))):
        model = dataclasses.replace(model, curves=curves)
        if not with_families:
            risks = dataclasses.replace(model.risks, families=())
            model = dataclasses.replace(model, link=None, risks=risks)
    return Problem(model, landmarks)


def reach_at(model: Model, s: Numeric) -> Reach:
    return Reach.of(model, landmarks_at(model, s))


def landmarks_at(model: Model, s: Numeric) -> Landmarks:
    if model.host is None or not is_concrete(known := frozen(s)):
        of = jax.vmap(Landmarks.of, (None, 0)) if np.ndim(s) else Landmarks.of
        return of(model.without_host(), s)
    with tolerating_nan():
        marks = eagerly(model.host.book.landmarks, np.ravel(np.asarray(known, float)))
    marks = marks if np.ndim(s) else Landmarks(*(part[0] for part in marks))
    # Only these two carry a gradient.
    s = marks.s if is_concrete(s) else s
    return marks._replace(s=s, budget=s - model.support()[0])
