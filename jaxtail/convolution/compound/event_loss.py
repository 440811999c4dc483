"""The loss of one event from an event loss table with secondary uncertainty, as a marginal."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxtail.convolution.compound.beta_mixture import Betas, TailPanels, mixture_tail
from jaxtail.convolution.tables.law import NoisyTail, completed, interpolate_tail, with_atoms
from jaxtail.convolution.tables.scales import DEEPEST
from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import EXACT, by_depth
from jaxtail.marginals.laws.interpolated import InterpolatedLaw, SupportTransform
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.tracing import Real, tolerating_nan

_TOLERANCE = 1e-7
_LARGEST_SHAPE = 1e12
"""A beta law whose shapes both pass this is within a millionth of its mean, and counts as that."""
_OF_LEAST_MEAN, _OF_GREATEST_LOSS = 1e-5, 1e-12
"""The table starts at the lesser of these shares. Much further down, a loss would tie with 0."""
_NEAREST_TO_END = 1e-12
_POINTS, _FEWEST_POINTS, _MOST_POINTS = 2**18, 4, 64
"""At which the table is checked: in all, and in one panel."""
_BLOCK = 0.03
"""The stretch of log x over which an error is averaged."""
_LEAST_PEAK = 1e-6
_MOST_INTERVALS = 2**12


@dataclasses.dataclass(frozen=True, eq=False)
class EventLossTable:
    """It is static, so that JAX neither traces nor differentiates it."""

    law: Law
    mean: float
    variance: float
    events: int


class EventLoss(ComposedMarginal):
    """A mixture of the events' beta laws, and of atoms for those with no uncertainty."""

    table: EventLossTable = eqx.field(static=True)

    @tolerating_nan()
    def __init__(
        self, weight: np.ndarray, mean: np.ndarray, std: np.ndarray, exposure: np.ndarray
    ) -> None:
        """The columns have been checked, and the weights sum to 1."""
        expectation = float(weight @ mean)
        variance = float(weight @ (std**2 + (mean - expectation) ** 2))
        law = _law(*(column[weight > 0] for column in (weight, mean, std, exposure)))
        self.table = EventLossTable(law, expectation, variance, len(weight))

    def __repr__(self) -> str:
        events = f"{self.table.events:,} event" + "s" * (self.table.events > 1)
        return f"EventLoss({events}, mean={self.table.mean:.6g})"

    def _build_law(self) -> Law:
        return self.table.law

    def _expectation(self) -> Real:
        return self.table.mean

    def _mean_shifted_loss(self) -> Real:
        return self.table.mean - self._lower()

    def _variance(self) -> Real:
        return self.table.variance

    def _has_steep_steps(self) -> bool:
        """A beta law with a shape far below 1 has much of its mass right beside that end."""
        return True

    def _holds_sum(self) -> bool:
        """Its table is made as a sum's is, and has the same kinds of error."""
        return True


class _Misses(NamedTuple):
    """Bounds on the error of a tail, on some intervals."""

    low: np.ndarray
    high: np.ndarray
    absolute: np.ndarray

    def rows(self, chosen: np.ndarray) -> "_Misses":
        return _Misses(*(column[chosen] for column in self))

    def merged(self, groups: np.ndarray) -> "_Misses":
        """Rising intervals, of which neighbours that are in one group become one."""
        firsts = np.flatnonzero(np.diff(groups, prepend=np.nan))
        high = np.maximum.reduceat(self.high, firsts)
        return _Misses(self.low[firsts], high, np.maximum.reduceat(self.absolute, firsts))

    @property
    def blocks(self) -> np.ndarray:
        return np.floor((np.log(self.low) - np.log(TINY)) / _BLOCK).astype(int)


def _law(weight: np.ndarray, mean: np.ndarray, std: np.ndarray, exposure: np.ndarray) -> Law:
    shapes_sum = (mean / std) * ((exposure - mean) / std) - 1
    a = shapes_sum * (mean / exposure)
    b = shapes_sum * ((exposure - mean) / exposure)
    is_beta = (std > 0) & (np.minimum(a, b) < _LARGEST_SHAPE)
    atoms = Atoms.rising(mean, np.where(is_beta, 0.0, weight))
    if is_beta.any():
        share = float(weight[is_beta].sum())
        greatest = np.where(is_beta, exposure, mean).max()
        least = min(_OF_LEAST_MEAN * mean[is_beta].min(), _OF_GREATEST_LOSS * greatest)
        betas = Betas(weight / share, a, b, exposure).rows(is_beta)
        continuous, misses = _interpolated(betas, least)
        misses = misses._replace(absolute=share * misses.absolute)
        law = _with_errors(with_atoms(atoms, continuous, share), misses, least)
    else:
        law = with_atoms(atoms, None, 0.0)
    reach = 10 * std + 4 * EPSILON * mean
    narrow = _Misses(mean - reach, mean + reach, weight).rows((std > 0) & ~is_beta)
    return law.with_local_errors(law.errors_on(*narrow))


def _interpolated(betas: Betas, least: float) -> tuple[InterpolatedLaw, _Misses]:
    panels = _from_zero(mixture_tail(betas, least))
    upper = panels.right[-1]
    count = int(np.clip(_POINTS // len(panels.left), _FEWEST_POINTS, _MOST_POINTS))
    x = panels.left[:, None] * np.exp(panels.width[:, None] * (np.arange(count) / count))
    near_end = upper * (1 - np.geomspace(0.1, _NEAREST_TO_END, 200))
    x = np.union1d(x[x < near_end[-1]], near_end)
    given = panels.at(x)
    values = np.maximum.accumulate(np.clip(given, 0.0, 1.0)[::-1])[::-1]
    errors = panels.error[np.searchsorted(panels.left, x, "right") - 1] + np.abs(values - given)

    # Outside these points the tail is lost in rounding, and the table goes on as a power.
    first = max(np.count_nonzero(values > 1 - RESOLUTION) - 1, 0)
    kept = slice(first, np.count_nonzero(values > 1e-4 * DEEPEST) + 1)
    x, values, errors = x[kept], values[kept], errors[kept]

    def at(points: np.ndarray) -> np.ndarray:
        low = values[np.minimum(np.searchsorted(x, points), len(x) - 1)]
        high = values[np.maximum(np.searchsorted(x, points, "right") - 1, 0)]
        return np.clip(panels.at(points), low, high)

    transform = SupportTransform(np.array(0.0), np.array(upper), True)
    allowed = _TOLERANCE * (values + DEEPEST) + errors
    kinks = panels.left[:2]
    law, misses = interpolate_tail(NoisyTail(at, transform, x, values, allowed), kinks)
    # The table is read at the logarithm of x, which rounds.
    rounding = -np.diff(values) * np.minimum(100 * EPSILON * x[1:] / np.diff(x), 1.0)
    between = errors[:-1] + np.maximum(misses[:-1], misses[1:]) + rounding
    edges = np.concatenate([[TINY], x, [np.nextafter(upper, 0.0)]])
    absolute = np.concatenate([[errors[0]], between, values[-1:]])
    return law, _Misses(edges[:-1], edges[1:], absolute)


def _from_zero(panels: TailPanels) -> TailPanels:
    """With a first panel that holds all the mass below the others.

    For a shape far below 1 that mass reaches down to 1e-300 and beyond, and a sum would need
    lattices on every scale between.
    """
    least = panels.left[:1]
    below = max(1 - panels.at(least)[0], 0.0)
    series = np.zeros_like(panels.series[:1])
    series[0, :2] = 1 - below / 2, -below / 2
    return TailPanels.joined(TailPanels(least / 2, least, series, np.array([below])), panels)


def _with_errors(law: Law, misses: _Misses, least: float) -> Law:
    """The average error at each depth, and as local errors the intervals that are well above it.

    So is any error below `least`, which no larger loss feels.
    """
    cum_hazards = law.cum_hazard(misses.low)
    tails = np.exp(-cum_hazards) + DEEPEST
    relative = misses.absolute / tails
    # A narrow law's tail falls through many depths within one block.
    blocks = misses.blocks + np.searchsorted(DEPTHS, cum_hazards)
    widths = np.log(misses.high / misses.low) * (misses.low >= least)
    # Each bound is that of an error which vanishes at the edges of a panel.
    average = np.bincount(blocks, relative / 2 * widths) / np.bincount(blocks, widths).clip(_BLOCK)
    errors = by_depth(np.append(tails, DEEPEST), average[blocks])
    error_bounds = EXACT._replace(relative=np.where(errors > RESOLUTION, errors, 0.0))
    law = completed(law, float(law.end), 0.0, error_bounds, law.has_gaps)

    is_peak = relative > np.maximum(3 * error_bounds.relative_at(cum_hazards), _LEAST_PEAK)
    peaks = misses.rows(is_peak).merged(np.cumsum(~is_peak)[is_peak])
    # Every sum carries this list, so all but the worst are kept by block.
    sizes = peaks.absolute / (np.exp(-law.cum_hazard(peaks.low)) + DEEPEST)
    is_worst = np.argsort(np.argsort(-sizes)) < _MOST_INTERVALS
    rest = peaks.rows(~is_worst)
    parts = peaks.rows(is_worst), rest.merged(rest.blocks)
    return law.with_local_errors(*(law.errors_on(*part) for part in parts))
