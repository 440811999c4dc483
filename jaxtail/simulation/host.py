"""Setting up a threshold for the kernels, on the host wherever its values are known.

The host's small programs serve every book and both routes, so the kernels have less to compile. It
also tabulates each risk's shifted loss against the latent coordinate. A root search evaluates every
risk several times a draw; by that table this costs the same for any generator and marginal, and a
new family compiles no new kernel.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxtail.copulas.clayton import Clayton
from jaxtail.copulas.elliptical import MAX_CORRELATED_RISKS
from jaxtail.copulas.gumbel import Gumbel
from jaxtail.copulas.independence import Independence
from jaxtail.copulas.scores import AbstractScores
from jaxtail.marginals.laws.continuous import ClosedFormLaw
from jaxtail.marginals.lomax import Lomax
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.adapt import AnyMesh, adapt
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.float64 import FORMULA_CUM_HAZARD, TINY
from jaxtail.numerics.table import PANELS, TOLERANCE, Table, panel_error, seam_error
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
from jaxtail.simulation.model import EllipticalModel, EndAtoms, LossTables, Model, model_of
from jaxtail.simulation.problem import Problem

MOST_LOSS_TABLES = 128
"""Each takes 64 kB, and about a millisecond to make."""

_LEAST_CUM_HAZARD, _MOST_CUM_HAZARD = 1e-100, 620.0
"""No answer depends on what a risk does outside these."""

_LOG_RANGE = 300.0
"""Nor does a table go further than this from the median, in the log of the shifted loss."""

_NEGLIGIBLE = 1e-12
_NEAREST_TO_ATOM = 1e-11
"""In the latent coordinate, and less than a root's error."""
_LEAST_ROOM = 0.01
"""A threshold within this share of the greatest sum needs more digits than a table has."""


class CheckedLossTables(NamedTuple):
    """With the shifted thresholds that they serve, since they stop at a kink or an overflow."""

    loss_tables: LossTables
    least: float
    most: float

    @staticmethod
    def of(book: HostBook) -> "CheckedLossTables":
        return adapt(_tabulate, book)


def _most_tables(book: HostBook) -> int:
    """Scores are costlier to turn into losses than a generator's coordinates, so repay more."""
    return MAX_CORRELATED_RISKS if isinstance(book.generator, AbstractScores) else MOST_LOSS_TABLES


def _end_atoms(book: HostBook) -> EndAtoms | None:
    risks = book.risks
    if not risks.has_atoms:
        return None
    at_upper = risks.masses_at_upper()
    first = np.where(risks.at_lower > 0, book.latent(risks.at_lower), -np.inf)
    last = np.where(at_upper > 0, book.latent(-np.log(at_upper + TINY)), np.inf)
    return EndAtoms(first, last, risks.width)


def _tabulate(book: HostBook, mesh: AnyMesh) -> tuple[CheckedLossTables, Numeric]:
    nodes, atoms, risks = np.asarray(mesh.nodes()), _end_atoms(book), np.arange(book.size)
    shape = book.size, *nodes.shape
    # The clearance is the distance in the latent coordinate to the nearer atom.
    latents, clearance = nodes[None], np.inf
    if atoms:
        latents = atoms.latents(np.broadcast_to(nodes, shape))
        clearance = np.minimum(
            latents - atoms.first[:, None, None], atoms.last[:, None, None] - latents
        )
    cum_hazard = np.broadcast_to(np.clip(book.cum_hazard(latents), TINY, FORMULA_CUM_HAZARD), shape)
    # Up to the first node of a panel, the one before it is needed.
    below = np.pad(cum_hazard[:, :-1, -1], ((0, 0), (1, 0)))
    above = np.pad(cum_hazard[:, 1:, 0], ((0, 0), (0, 1)), constant_values=np.inf)
    clearance = np.broadcast_to(clearance, shape)
    is_clear = clearance.max(2) > _NEAREST_TO_ATOM
    used = (above > _LEAST_CUM_HAZARD) & (below < _MOST_CUM_HAZARD) & is_clear
    values = np.full(shape, np.nan)
    values[:, used.any(0)] = np.log(book.risks.shifted_loss(cum_hazard[:, used.any(0)]))
    values[~used] = np.nan

    beyond_atom = cum_hazard[:, :, -1] - book.risks.at_lower[:, None]
    half = np.minimum(np.log(2), beyond_atom.max(1, keepdims=True) / 2)
    median = np.argmax(beyond_atom > half, 1)[:, None]
    distance = np.abs(values - values[risks[:, None], median, -1:])
    matters = (distance < _LOG_RANGE).any(2)
    error = np.stack([np.maximum(panel_error(own), seam_error(own)) for own in values])
    # Beside an atom a loss is lost in rounding, but next to no draw falls there.
    error = np.where(error < 1, error * np.minimum(1e3 * clearance.max(2), 1.0), 1.0)
    stops, index = ~matters | (error > 10 * TOLERANCE), np.arange(PANELS)
    first = np.where(stops & (index <= median), index, -1).max(1) + 1
    last = np.where(stops & (index >= median), index, PANELS).min(1) - 1

    bottom, top = np.exp(values[risks, first, 0]), np.exp(values[risks, last, -1])
    is_from_start = (cum_hazard[risks, first, 0] <= _LEAST_CUM_HAZARD) | (
        clearance[risks, first, 0] < 10 * _NEAREST_TO_ATOM
    )
    least = np.where(is_from_start, 0.0, bottom / _NEGLIGIBLE).max()
    is_whole = (cum_hazard[risks, last, -1] >= _MOST_CUM_HAZARD) | (
        top >= book.risks.width * (1 - TOLERANCE)
    )
    greatest = (1 - _LEAST_ROOM) * book.total(book.risks.width)[0]
    most = min(np.where(is_whole, np.inf, top).min(), greatest) if (first <= last).all() else 0.0

    rows = book.rows()
    ends = nodes[first, 0][rows], nodes[last, -1][rows]
    table = Table.through(mesh, values.reshape(-1, nodes.shape[1]), *ends)
    if not book.whole.risks.repeated:
        # A kernel must not depend on how many risks happen to be equal.
        spare = (min(len(rows), _most_tables(book)) - book.size) * nodes.size
        table = table._replace(powers=np.pad(table.powers, (0, spare)))
    atoms = atoms and EndAtoms(*(part[rows] for part in atoms))
    checked = CheckedLossTables(LossTables(table, rows.astype(np.int32), atoms), least, most)
    return checked, np.where(matters, error, 0.0).max(0)


_MOST_LAWS = 16
"""The host takes laws one at a time. For more, a program of their own repays its compilation."""


class Host:
    """A model's values without their gradients. It is no pytree, and never enters a kernel."""

    def __init__(self, book: HostBook) -> None:
        self.book = book
        most = _MOST_LAWS if book.risks.has_breakpoints else _most_tables(book)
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
        risks = self.book.risks
        most = _MOST_LAWS if risks.has_atoms else _most_tables(self.book)
        if risks.has_gaps or risks.is_two_sided or self.book.size > most:
            return None
        checked = CheckedLossTables.of(self.book)
        return checked._replace(loss_tables=on_device(checked.loss_tables))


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
        if not (with_families or model.risks.has_atoms):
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
