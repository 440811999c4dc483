"""Setting up a threshold for the kernels, on the host wherever its values are known.

The host's small programs serve every book and both routes, so the kernels have less to compile. It
also makes the loss tables, with which a kernel needs no family's formulas.
"""

import dataclasses

import jax
import numpy as np

from jaxtail.copulas.clayton import Clayton
from jaxtail.copulas.gumbel import Gumbel
from jaxtail.copulas.independence import Independence
from jaxtail.marginals.laws.continuous import ClosedFormLaw
from jaxtail.marginals.lomax import Lomax
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.tracing import (
    Numeric,
    eagerly,
    is_concrete,
    on_device,
    once_per_instance,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)
from jaxtail.portfolio.book import Book
from jaxtail.portfolio.host import HostBook, host_book_of
from jaxtail.portfolio.portfolio import Portfolio
from jaxtail.portfolio.thresholds import PrecisionCheck, Threshold
from jaxtail.simulation.loss_tables import (
    CheckedLossTables,
    LossTables,
    SmoothLossTables,
    most_tables,
)
from jaxtail.simulation.model import EllipticalModel, Model, model_of
from jaxtail.simulation.problem import Problem

_MOST_LAWS = 16
"""The host takes laws one at a time. For more, a program of their own repays its compilation."""


class Host:
    """A model's values without their gradients. It is no pytree, and never enters a kernel."""

    def __init__(self, book: HostBook) -> None:
        self.book = book
        most = _MOST_LAWS if book.risks.has_breakpoints else most_tables(book)
        self.is_quick = book.size <= most

    def loss_tables_for(self, thresholds: Numeric) -> LossTables | None:
        if (checked := self._checked()) is None:
            return None
        loss_tables, least, most = checked
        whole = self.book.whole
        shifted_s, largest = np.min(thresholds) - whole.support()[0], np.max(thresholds)
        is_covered = shifted_s > least and largest - whole.origins().sum() < most
        return loss_tables if is_covered else None

    @once_per_instance
    def _checked(self) -> CheckedLossTables | None:
        checked = CheckedLossTables.of(self.book)
        return checked and checked._replace(loss_tables=on_device(checked.loss_tables))


def hosted_model_of(portfolio: Portfolio, conditional: bool = False) -> Model:
    """`model_of`, with a `host` unless `jit` or `vmap` hides its values."""
    model = model_of(portfolio, conditional)
    if is_concrete(portfolio):
        return dataclasses.replace(model, host=_host_of(portfolio))
    if is_concrete(known := stop_gradient(Book(model.generator, model.risks, model.survival))):
        return dataclasses.replace(model, host=Host(HostBook.copy_of(known)))
    return model


@once_per_instance
def _host_of(portfolio: Portfolio) -> Host:
    return Host(host_book_of(portfolio))


def problem_at(model: Model, s: Numeric, with_families: bool = True) -> Problem:
    """The problem at s, or at each of a vector of thresholds, as a kernel takes it.

    Code that only finds roots and capped losses can do without the families. Where tables stand in
    for those, one kernel then serves them all.
    """
    host, located, model = model.host, locate_threshold(model, s), model.without_host()
    if not (host and is_concrete(model, stop_gradient(s))):
        return Problem(model, located)
    if with_families and _beats_tables(model):
        return Problem(model, located)
    if loss_tables := host.loss_tables_for(to_host(stop_gradient(s))):
        model = dataclasses.replace(model, loss_tables=loss_tables)
        # With atoms or gaps they stay if s is traced, since the gradient of a root needs them.
        if not with_families and (is_concrete(s) or isinstance(loss_tables, SmoothLossTables)):
            risks = dataclasses.replace(model.risks, families=())
            generator = model.generator if isinstance(model, EllipticalModel) else None
            model = dataclasses.replace(model, generator=generator, risks=risks)
    return Problem(model, located)


def _beats_tables(model: Model) -> bool:
    """Whether the formulas are so short that they take less time than a table."""
    is_plain = all(
        isinstance(law, ClosedFormLaw) and isinstance(law.family, Lomax | Weibull)
        for law in model.risks.families
    )
    return (
        is_plain and model.survival and isinstance(model.generator, Clayton | Gumbel | Independence)
    )


def precision_at(model: Model, s: Numeric) -> PrecisionCheck:
    return PrecisionCheck.of(model, locate_threshold(model, s))


def locate_threshold(model: Model, s: Numeric) -> Threshold:
    host, thresholds = model.host, stop_gradient(xp.ravel(xp.asarray(s, float)))
    if host and host.is_quick and is_concrete(thresholds):
        with tolerating_nan():
            located = eagerly(host.book.located, thresholds)
    else:
        located = to_host(_locate(stop_gradient(model.without_host()), thresholds))
    located = located if np.ndim(s) else Threshold(*(part[0] for part in located))
    # Only these two carry a gradient.
    s = located.s if is_concrete(s) else s
    return located._replace(s=s, shifted_s=s - model.start())


@compiled(BRIEF)
def _locate(model: Model, thresholds: Numeric) -> Threshold:
    return jax.vmap(Threshold.of, (None, 0))(model, thresholds)
