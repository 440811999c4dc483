"""The law of a sum, which knows its own error and depth."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import Joined, Mixed
from jaxtail.marginals.laws.steps import Steps
from jaxtail.marginals.local_errors import LocalErrors
from jaxtail.marginals.trust import EXACT, Trust
from jaxtail.numerics.either import EPSILON
from jaxtail.totals.tables.smooth import Smooth
from jaxtail.totals.tables.source import DEEPEST, Source

_WELL_ABOVE = 3.0

_SHALLOWEST = 1e-3
"""A table that does not hold to this probability, or nearly to its end, is refused."""


class Unsettled(Exception):
    """The lattices do not converge in the bulk of the law. The message says where."""


class Inherited(NamedTuple):
    """What a sum takes over from its terms."""

    errors: np.ndarray
    """Relative, at each of `DEPTHS`."""
    lost: float
    """The probability of what lies beyond their own tables."""
    slack: float
    """See `Law.slack`."""
    has_gaps: bool


def law_of(source: Source, inherited: Inherited) -> tuple[Law, LocalErrors]:
    smooth, errors, reached, x, peaks = Smooth.of(source)
    law = _with_atoms(source, smooth)
    left, sliver = 0.0 if source.is_whole else DEEPEST, np.inf
    if reached < (source.end if source.is_whole else source.top):
        left = max(DEEPEST, float(np.exp(-law.hazard(np.array(reached))))) if law else 1.0
        if source.is_whole and source.end - reached < 0.02 * (source.end - source.start):
            sliver = source.end - reached
    if not law or (left > _SHALLOWEST and sliver == np.inf):
        raise Unsettled(f"its lattices do not converge just above x = {reached:.6g}")

    errors, depth = errors + inherited.errors, -np.log(left + inherited.lost)
    errors = np.where(errors > RESOLUTION, errors, 0.0)
    trust = Trust(errors, np.array(depth), np.array(sliver), EXACT.breaks)
    # Each atom is a sum, which rounds.
    places, _, masses = source.atoms
    largest = np.abs(places[masses > RESOLUTION]).max(initial=0.0)
    slack = np.array(inherited.slack + 8 * EPSILON * largest if largest else 0.0)
    end, has_gaps = np.array(source.end), law.has_gaps or inherited.has_gaps
    law = dataclasses.replace(law, end=end, slack=slack, trust=trust, has_gaps=has_gaps)
    return law, _local_errors(law, x, peaks)


def _local_errors(law: Law, x: np.ndarray, peaks: np.ndarray) -> LocalErrors:
    """Between those neighbouring points whose error is well above the average at their depth."""
    peaks, hazards = np.maximum(peaks[:-1], peaks[1:]), law.hazard(x[:-1])
    average = law.trust.errors[np.searchsorted(DEPTHS, hazards, "right") - 1] * np.exp(-hazards)
    is_large = (peaks > _WELL_ABOVE * average) & (hazards < law.trust.depth)
    return LocalErrors.of(law, x[:-1][is_large], x[1:][is_large], peaks[is_large])


def _with_atoms(source: Source, smooth: Law | None) -> Law | None:
    if not source.atoms.total:
        return smooth
    steps = Steps.of(source.atoms.places, source.atoms.masses)
    if not smooth:
        return steps
    weights = np.array([source.atoms.total, source.weight]) / (source.atoms.total + source.weight)
    if steps.end <= smooth.start:
        return Joined.of(steps, smooth, weights)
    return Mixed.of([steps, smooth], weights)
