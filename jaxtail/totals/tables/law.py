"""The law of a sum, which knows its own error and depth."""

import dataclasses

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.marginals.atoms import Atoms
from jaxtail.marginals.errors import LocalErrors, Trust
from jaxtail.marginals.laws.continuous import Continuous
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.mixed import Joined, Mixed
from jaxtail.marginals.laws.steps import Steps
from jaxtail.numerics.float64 import EPSILON
from jaxtail.totals.tables.smooth import Smooth
from jaxtail.totals.tables.source import DEEPEST, Source

_WELL_ABOVE = 3.0

_SHALLOWEST = 1e-3
"""A table that does not hold to this probability, or nearly to its end, is refused."""


class Unsettled(Exception):
    """The lattices do not converge in the bulk of the law. The message says where."""




def tabulate_sum(source: Source) -> Law:
    smooth, errors, reached, x, peaks = Smooth.of(source)
    law = with_atoms(source.atoms, smooth, source.weight) if smooth or source.atoms.total else None
    left, sliver = 0.0 if source.is_whole else DEEPEST, np.inf
    if reached < (source.end if source.is_whole else source.top):
        left = max(DEEPEST, float(np.exp(-law.hazard(np.array(reached))))) if law else 1.0
        if source.is_whole and source.end - reached < 0.02 * (source.end - source.start):
            sliver = source.end - reached
    if not law or (left > _SHALLOWEST and sliver == np.inf):
        raise Unsettled(f"its lattices do not converge just above x = {reached:.6g}")

    errors, depth = errors + source.inherited.relative, -np.log(left + source.inherited.lost)
    trust = Trust(np.where(errors > RESOLUTION, errors, 0.0), np.array(depth), np.array(sliver))
    # Each atom is a sum, which rounds.
    places, masses = source.atoms
    largest = np.abs(places[masses > RESOLUTION]).max(initial=0.0)
    slack = source.slack + 8 * EPSILON * largest if largest else 0.0
    law = completed(law, source.end, slack, trust, law.has_gaps or source.has_gaps)
    return law.with_local_errors(_local_errors(law, x, peaks))


def _local_errors(law: Law, x: np.ndarray, peaks: np.ndarray) -> LocalErrors:
    """Between those neighbouring points whose error is well above the average at their depth."""
    peaks, hazards = np.maximum(peaks[:-1], peaks[1:]), law.hazard(x[:-1])
    average = law.trust.relative_at(hazards) * np.exp(-hazards)
    is_large = (peaks > _WELL_ABOVE * average) & (hazards < law.trust.depth)
    return law.errors_on(x[:-1][is_large], x[1:][is_large], peaks[is_large])




def with_atoms(atoms: Atoms, continuous: Law | None, weight: float) -> Law:
    """The law that has these atoms, beside a continuous part of this weight."""
    if continuous and not len(atoms.places):
        return continuous
    discrete = Steps.of(*atoms)
    if not continuous:
        return discrete
    weights = np.array([atoms.total, weight]) / (atoms.total + weight)
    if discrete.end <= continuous.start:
        return Joined.of(discrete, continuous, weights)
    return Mixed.of([discrete, continuous], weights)


def completed(law: Law, end: float, slack: float, trust: Trust, has_gaps: bool) -> Law:
    """A tabulated law, with what is known of it beyond its table."""
    known = {"end": np.array(end), "slack": np.array(slack), "trust": trust, "has_gaps": has_gaps}
    if isinstance(law, Continuous):
        known["width"] = known["end"] - law.start
    return dataclasses.replace(law, **known)
