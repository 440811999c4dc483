"""How a group, or a compound sum of lines that share their events, divides among its parts."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtail.convolution.aggregate import Aggregate
from jaxtail.convolution.cells import discretise, integrals_of_atoms
from jaxtail.convolution.compound.counts import count_of
from jaxtail.convolution.compound.marginal import Compound
from jaxtail.convolution.discrete import DiscretePart
from jaxtail.convolution.evaluate import evaluate
from jaxtail.convolution.plan import HEADROOM, Effort, Planner
from jaxtail.convolution.planned.sums import SCALE_RATIO, Accuracy, scales_of
from jaxtail.convolution.tables.scales import between
from jaxtail.marginals.base import AbstractMarginal, Affine, mean_of
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Real
from jaxtail.portfolio.parts import Split, book_with_parts
from jaxtail.portfolio.portfolio import Portfolio

_STEPS_A_SCALE = 512
_DEEPER = 12.0
"""A risk is divided this far beyond the level, in the log of the probability."""
_MOST_ATOMS = 2**12
_EFFORT = Effort(0.3)
_MOST_CELLS = 2**15


class Part(NamedTuple):
    """An innermost risk."""

    path: tuple[Hashable, ...]
    mean: Callable[[], Real]
    marginal: Callable[[], AbstractMarginal]
    """Its own law, which for a line of a compound sum takes a table."""

    @property
    def label(self) -> Hashable:
        return self.path[0] if len(self.path) == 1 else ".".join(map(str, self.path))


def parts_of(risk: Any) -> list[Part]:
    """Depth first, for a portfolio or a risk. A wrapper that is not additive is one part."""
    risk = risk if isinstance(risk, Portfolio) else risk._equivalent()
    if isinstance(risk, Aggregate) and risk.portfolio is not None:
        risk = risk.portfolio
    if isinstance(risk, Portfolio):
        return [
            part._replace(path=(name, *part.path))
            for name, own in risk._items()
            for part in parts_of(own)
        ]
    inner = []
    if isinstance(risk, Compound) and risk.severity is not None:
        inner, factor, wrap = (
            parts_of(risk.severity),
            mean_of(risk.frequency),
            lambda x: Compound(risk.frequency, x),
        )
    elif isinstance(risk, Affine) and risk.loc is None:
        inner, factor, wrap = parts_of(risk.marginal), risk._factor, lambda x: risk._factor * x
    if len(inner) < 2:
        return [Part((), lambda: mean_of(risk), lambda: risk)]
    return [
        Part(path, lambda m=mean: factor and factor * m(), lambda m=marginal: wrap(m()))
        for path, mean, marginal in inner
    ]


def splits_of(portfolio: Portfolio, tail: float, rtol: float) -> list[Split]:
    """For each risk, for an allocation over outcomes that have the probability `tail`."""
    return _splits(portfolio, Accuracy(_DEEPER - math.log(tail), rtol))


def _splits(portfolio: Portfolio, accuracy: Accuracy) -> list[Split]:
    distinct = {id(risk): risk for risk in portfolio.marginals}
    splits = {key: _split(risk, accuracy) for key, risk in distinct.items()}
    return [splits[id(risk)] for risk in portfolio.marginals]


class _PartialMeans(NamedTuple):
    """By part, E[part less its lower end; total > x] on a lattice, up to a constant."""

    first: float
    step: float
    curves: np.ndarray
    atoms: Atoms
    """What the listed atoms of the total add to that."""

    def shares(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Between these shifted totals. Where they are equal, at that atom."""
        is_atom = low == high
        half = np.where(is_atom, 3 * self.step, np.maximum(high - low, self.step) / 2)
        ends = np.clip(
            ((low + high) / 2 + np.stack([-half, half]) - self.first) / self.step,
            1,
            self.curves.shape[1] - 3,
        )
        moments = np.array(
            [between(curve, ends[0]) - between(curve, ends[1]) for curve in self.curves]
        )
        listed = self.atoms.beyond(low * (1 - 1e-12)) - self.atoms.beyond(low * (1 + 1e-12))
        moments = np.where(is_atom & listed.any(0), listed, moments)
        # Where the total has no mass, any shares will do.
        total = moments.sum(0)
        is_empty = ~(total > 1e-3 * np.abs(moments).sum(0))
        return np.where(is_empty, 1 / len(moments), moments / np.where(is_empty, 1.0, total))


Refinements = Callable[[float, float], Iterator[_PartialMeans]]
"""Ever finer ones, given a truncation point and the tail probability near there."""


def _split(risk: AbstractMarginal, accuracy: Accuracy) -> Split:
    law, count = risk._law(), len(parts_of(risk))
    if count == 1 or law.start == law.end:
        return Split.whole(float(law.start)) if count == 1 else _constant(risk)
    if isinstance(risk := risk._equivalent(), Affine):
        inner = _split(risk.marginal, accuracy)
        return inner._replace(
            lower=risk._factor * inner.lower, shifted_losses=risk._factor * inner.shifted_losses
        )
    if isinstance(risk, Aggregate) and not risk._has_lattices():
        return risk._split_by_draws(_splits(risk.portfolio, accuracy), accuracy.depth)
    lower, lattices, inherited = (_of_group if isinstance(risk, Aggregate) else _of_compound)(
        risk, accuracy
    )

    truncations = scales_of(law, float(law.start), accuracy)
    reaches = truncations / HEADROOM
    low, high, edges = _steps(law, reaches)
    masses, typical = (
        -np.diff(np.exp(-edges), append=0.0),
        law.finite_value(edges[1] + 1) - law.start,
    )
    shares, errors = np.zeros((count, len(low))), np.zeros(count)
    for k, truncation in enumerate(truncations):
        is_own = np.minimum(np.searchsorted(reaches, high), len(reaches) - 1) == k
        weights = masses[is_own] * high[is_own]
        if not weights.any():
            shares[:, is_own] = 1 / count
            continue
        # The least scales add little to any part, and so do those far beyond the level.
        relevance = min(
            truncation / typical, weights.sum() / typical * math.exp(accuracy.depth - _DEEPER), 1.0
        )
        coarser, error = np.inf, np.ones(count)
        for moments in lattices(
            truncation, max(float(masses[is_own].sum()), math.exp(-accuracy.depth))
        ):
            found = shares[:, is_own] = moments.shares(low[is_own], high[is_own])
            change, coarser = np.minimum(np.abs(found - coarser), 1.0) @ weights, found
            error = change / (np.abs(found) @ weights + TINY) * relevance
            if error.max() < accuracy.rtol:
                break
        errors = np.maximum(errors, error)
    return Split(lower, edges, np.stack([low, high]), shares, errors + inherited)


def _constant(risk: AbstractMarginal) -> Split:
    means = np.array([float(part.mean()) for part in parts_of(risk)])
    return Split(
        means, np.zeros(1), np.ones((2, 1)), np.full((len(means), 1), 1 / len(means)), 0 * means
    )


def _steps(law: Law, reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each as shifted losses, which are equal for an atom; and its edge in `Split`."""
    atoms = law.breakpoints().below(np.inf).where(np.s_[:_MOST_ATOMS])  # pyright: ignore[reportArgumentType]
    even = [
        np.linspace(a, b, _STEPS_A_SCALE + 1) for a, b in zip([0, *reaches], reaches, strict=False)
    ]
    points = np.concatenate(even)
    points = points[~np.isin(points, atoms.places)]
    x = np.concatenate([points, atoms.places, atoms.places])
    cum_hazards = np.concatenate([law._cum_hazard(points), *law.cum_hazards_beside(atoms)])
    order = np.argsort(x, kind="stable")
    x, cum_hazards = x[order], np.maximum.accumulate(cum_hazards[order])
    has_mass = np.diff(np.minimum(cum_hazards, 700)) > 0
    return x[:-1][has_mass], x[1:][has_mass], np.append(0.0, cum_hazards[:-1][has_mass][1:])


def _of_group(group: Any, accuracy: Accuracy) -> tuple[np.ndarray, Refinements, np.ndarray]:
    """The parts' lower ends, the lattices, and the errors of any groups within."""
    splits = _splits(group.portfolio, accuracy)
    book, parts = book_with_parts(group.portfolio, splits)
    order, is_flat = parts.of_rows(book.risks.position), len(parts.rows) == book.size

    def lattices(truncation: float, size: float) -> Iterator[_PartialMeans]:
        discrete = DiscretePart.of(book, truncation, with_means=True) if is_flat else None
        planner = Planner(book, truncation, discrete, accuracy.rtol, True, _EFFORT)
        span = truncation / HEADROOM * np.array([1 / SCALE_RATIO, 1.0])
        while True:
            plan = planner.next(span, 0.01 * size)
            if plan.grid.size > 32:
                rows, atoms = evaluate(plan, planner.cells, None, None if is_flat else parts)
                step = truncation / plan.grid.size
                yield _PartialMeans(
                    step / 2, step, rows[1:][order], Atoms(atoms.places, atoms.masses[1:][order])
                )
            if plan.grid.size > 64 and not planner.affords(2 * plan.grid.size):
                return

    return parts.lower[order], lattices, np.concatenate([split.errors for split in splits])


def _of_compound(compound: Any, accuracy: Accuracy) -> tuple[np.ndarray, Refinements, np.ndarray]:
    """Line j has the transform pgf'(φ) E[Y_j exp(iωY)], for a claim Y with the transform φ."""
    count, law, layout = count_of(compound.frequency), compound._law(), compound._layout(accuracy)
    claim = _split(
        compound.severity, accuracy._replace(depth=accuracy.depth + math.log1p(count.mean) + 1)
    )
    start, sizes = float(law.start), np.abs(_on_points(claim, np.inf, 0.0)[1][1:]).sum(1)
    lower, no_atoms = start * sizes / sizes.sum(), Atoms(np.zeros(0), np.zeros((len(sizes), 0)))

    def lattices(truncation: float, _: float) -> Iterator[_PartialMeans]:
        width, size = truncation + start - float(layout.start), layout.size // 2
        tilt = float(np.interp(width, layout.truncations, layout.tilts))
        while size <= max(_MOST_CELLS, layout.size):
            step, cells = width / size, np.arange(2 * size)
            first, least = (
                math.floor(layout.start / step),
                math.floor(min(claim.lower.sum(), 0) / step),
            )
            amounts, weights = _on_points(claim, step / 4, 2 * width)
            places, weights = np.minimum(amounts / step - least, 2 * size - 1), weights.T
            tails = discretise(
                *integrals_of_atoms(places, weights, 2 * size)[:, None], is_corrected=True
            )[0, 0]
            # A claim that is wider than the lattice carries the sum past it.
            on_lattice = -np.diff(tails.T, prepend=weights.sum(0)[:, None]) * (cells + least < size)
            log_z = tilt / size - 1j * np.pi / size * np.arange(size + 1)
            spectra = np.fft.rfft(on_lattice * np.exp(tilt / size * cells)) * np.exp(least * log_z)
            complement = 1 - spectra[0]
            lines = (
                count.mean
                * np.exp(count.others().log_pgf(complement) - first * log_z)
                * spectra[1:]
            )
            moments = np.fft.irfft(lines)[:, :size] * np.exp(-tilt / size * cells[:size])
            if start:
                total = np.fft.irfft(np.exp(count.log_pgf(complement) - first * log_z))[:size]
                moments = moments - lower[:, None] * total * np.exp(-tilt / size * cells[:size])
            yield _PartialMeans(
                (first - 0.5) * step - start,
                step,
                np.cumsum(moments[:, ::-1], 1)[:, ::-1],
                no_atoms,
            )
            size *= 2

    return lower, lattices, claim.errors


def _on_points(claim: Split, spacing: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Claims about so far apart up to the reach; their masses, and those times each line."""
    low, high = claim.shifted_losses
    counts = np.where(low < reach, np.clip((high - low) / spacing, 1, 1000), 1).astype(int)
    step = np.repeat(np.arange(len(low)), counts)
    within = (np.arange(len(step)) - (np.cumsum(counts) - counts)[step] + 0.5) / counts[step]
    shifted, masses = low[step] + (high - low)[step] * within, (claim.masses() / counts)[step]
    lines = claim.lower[:, None] + claim.shares[:, step] * shifted
    return claim.lower.sum() + shifted, np.vstack([masses, lines * masses])
