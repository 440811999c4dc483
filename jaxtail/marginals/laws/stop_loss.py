"""The mean of a risk beyond a point, by quadrature of its tail."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from jaxtail.estimates.outcome import RESOLUTION
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.continuous import ContinuousLaw
from jaxtail.marginals.laws.errors import ErrorBounds
from jaxtail.marginals.laws.law import LEAST_WEIGHT, Law, cum_hazard_from
from jaxtail.numerics.compiling import BRIEF, compiled
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, SAFE_CUM_HAZARD, TINY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.table import BULK
from jaxtail.numerics.tracing import Numeric, Real, change_of, is_concrete, stop_gradient, xp

_CUM_HAZARD_SHARES = 2.0 ** np.r_[np.r_[-44:-16], np.r_[-256:1] / 16]
_FLATS, _BACK = 6, np.linspace(0, 1, 49)[1:] ** 3
_LOG_SHARES = np.linspace(-3, 0, 32, endpoint=False) ** 3
_PAST_THE_REST = np.geomspace(1e-3, 100, 48) - np.log(LEAST_WEIGHT)
_NODES, _WEIGHTS = gauss_panels(np.array([0.0, 1.0]), 6)
_ROUGHNESS = 3 * _WEIGHTS * np.polynomial.Legendre.basis(5, [0, 1])(_NODES)
"""The last Legendre term on a panel, scaled to about the rule's error at a step inside it."""


class Tails(NamedTuple):
    """Some risks, one to a row of every array."""

    shifted_loss: Callable[[Numeric], Numeric]
    cum_hazard: Callable[[Numeric], Numeric]
    """The inverse of `shifted_loss`, which takes 0 too."""
    error_bounds: ErrorBounds
    breaks: Numeric
    """The shifted losses at which the tail jumps or bends."""
    masses: Numeric | None = None
    """Those of any atoms there."""

    def breaking_at(self, points: Atoms, lower: Numeric) -> "Tails":
        """With the points of a law in each row."""
        return self._replace(breaks=points.places - lower[:, None], masses=points.masses)

    def mirrored(self) -> "Tails":
        """For two-sided risks: how far each falls below the start of its shifted losses."""

        def other_tail(cum_hazard: Numeric) -> Numeric:
            cum_hazard = xp.clip(cum_hazard, TINY, MAX_CUM_HAZARD)
            return cum_hazard_from(xp.exp(-cum_hazard), xp.log(-xp.expm1(-cum_hazard)))

        return Tails(
            lambda cum_hazard: xp.maximum(-self.shifted_loss(other_tail(cum_hazard)), 0.0),
            lambda x: other_tail(self.cum_hazard(-x)),
            self.error_bounds._replace(gap_to_end=xp.full_like(self.error_bounds.depth, np.inf)),
            xp.zeros_like(self.breaks),
        )

    def to_the(self, power: int) -> "Tails":
        """The risks' positive shifted losses to this power."""
        if power == 1:
            return self
        return self._replace(
            shifted_loss=lambda cum_hazard: xp.maximum(self.shifted_loss(cum_hazard), 0.0) ** power,
            cum_hazard=lambda x: self.cum_hazard(
                xp.where(x > 0, xp.maximum(x, TINY) ** (1 / power), 0.0)
            ),
            breaks=self.breaks**power,
        )


def shifted_moment(law: Law, power: int, is_infinite: Numeric) -> tuple[Numeric, Numeric]:
    """`stop_losses` from 0, for a power of one law's shifted loss."""
    is_continuous = isinstance(law, ContinuousLaw)
    integrate = (
        compiled(BRIEF)(_shifted_moment)
        if is_continuous or not is_concrete(law)
        else _shifted_moment
    )
    kinks = law.kinks if is_continuous else np.zeros(0)
    error_bounds = ErrorBounds(*law.error_bounds[:3])
    return integrate(law.for_kernels(), error_bounds, kinks, power, is_infinite)


def _shifted_moment(
    law: Law, error_bounds: ErrorBounds, kinks: Numeric, power: int, is_infinite: Numeric
) -> tuple[Numeric, Numeric]:
    def cum_hazard(shifted_loss: Numeric) -> Numeric:
        return xp.where(shifted_loss > 0, law._cum_hazard(xp.maximum(shifted_loss, TINY)), 0.0)

    tails = Tails(
        law._shifted_loss, cum_hazard, *jax.tree.map(lambda leaf: leaf[None], (error_bounds, kinks))
    )
    if not isinstance(law, ContinuousLaw):
        by_row = jax.tree.map(lambda leaf: leaf[None], (law.points(), xp.asarray(law.start)))
        tails = tails._replace(cum_hazard=law._cum_hazard).breaking_at(*by_row)
    if law.is_two_sided:
        tails = tails._replace(cum_hazard=law._cum_hazard)
    values, errors = stop_losses(tails.to_the(power), np.zeros(1), is_infinite[None], False)
    if law.is_two_sided:
        below = stop_losses(tails.mirrored().to_the(power), np.zeros(1), np.zeros(1, bool), False)
        values = xp.where(values < np.inf, values + (-1) ** power * below[0], np.inf)
        errors = errors + below[1]
    return values[0], errors[0]


def refuse_mean(subject: str, depth: Real) -> NoReturn:
    """Raise for an error that is too large, in a risk whose tables stop at this depth."""
    if depth < SAFE_CUM_HAZARD:
        cause = (
            "where its formula runs out of float64's range or precision. Write its tail directly, "
            "not as 1 - cdf or another difference of nearly equal terms"
        )
    else:
        cause = "beyond float64's range, where its tail is no pure power"
    raise ValueError(
        f"{subject} cannot be computed: too much of it lies {cause}. If it is infinite, declare "
        "that, as in jt.Marginal(sf, tail_index=1)."
    )


def stop_losses(
    tails: Tails, gap: Numeric, has_no_mean: Numeric, counts_steps: bool = True
) -> tuple[Numeric, Numeric]:
    """E[(shifted loss - gap)+] for each row, which may be infinite, and how far it may be off.

    With `counts_steps`, that includes the error at a table's steps that are not among its breaks.
    """
    error_bounds = tails.error_bounds
    # Past its table a bounded risk is within a sliver of its upper end.
    end = xp.clip(
        xp.where(error_bounds.gap_to_end < np.inf, np.inf, error_bounds.depth) - 5.0,
        1.0,
        SAFE_CUM_HAZARD,
    )
    start = stop_gradient(xp.minimum(tails.cum_hazard(gap), end))
    body, roughness = _integral_of_tail(tails, gap, start, end)
    if tails.masses is not None:
        # The quadrature's edges have no gradient, so this gives the gradient of an atom that moves.
        counts = (tails.breaks > gap[:, None]) | (gap[:, None] == 0)
        moves = xp.where(counts, tails.breaks - stop_gradient(tails.breaks), 0.0)
        body = body + (stop_gradient(tails.masses) * moves).sum(1)

    # Further out the risk is taken to grow as a power; a second power tells how much that matters.
    ends = xp.maximum(tails.shifted_loss(end[:, None] * np.array([[1.0, 0.9, 0.8]])), TINY)
    growth = xp.maximum(-xp.diff(xp.log(ends), axis=1) / (0.1 * end[:, None]), 1e-9)
    last = ends[:, :1]
    past = xp.log(xp.maximum(gap[:, None], last)) - xp.log(last)
    at_gap = last * xp.exp(past * (1 - 1 / growth) - end[:, None])
    beyond = at_gap * growth / xp.maximum(1 - growth, 1e-9)
    total = body + beyond[:, 0]
    # Where a formula gives out early, a tail that is still thinning may yet have a mean.
    may_thin = (end < SAFE_CUM_HAZARD) & (growth[:, 0] < 0.999 * growth[:, 1])
    infinite = has_no_mean | (~(growth[:, 0] < 1 - 1e-9) & ~may_thin)
    in_bulk = xp.where(
        (DEPTHS < BULK)[None], error_bounds.relative * np.exp(-DEPTHS)[None], 0.0
    ).max(1)
    error = xp.abs(beyond[:, 0] - beyond[:, 1]) + in_bulk * total
    if counts_steps:
        error = error + xp.where(error_bounds.relative.max(1) > 0, roughness, 0.0)
    error = xp.where(growth[:, 0] < 1 - 1e-9, error, total)
    error = xp.where(infinite | (error < RESOLUTION * total), 0.0, error)
    return xp.where(infinite, np.inf, total), stop_gradient(error)


def stop_loss_gains(tails: Tails, distance: Numeric) -> Numeric:
    """For two-sided risks: what the stop-loss gains from the start down to so far below it."""
    mirrored, zero = tails.mirrored(), xp.zeros_like(distance)
    known = stop_gradient(xp.minimum(distance, 1e300))
    start, end = stop_gradient((mirrored.cum_hazard(zero), mirrored.cum_hazard(known)))
    below, _ = _integral_of_tail(mirrored, zero, start, xp.minimum(end, SAFE_CUM_HAZARD))
    return distance - below - xp.exp(-end) * change_of(distance)


def _integral_of_tail(
    tails: Tails, gap: Numeric, start: Numeric, end: Numeric
) -> tuple[Numeric, Numeric]:
    """∫ P(shifted loss > x) dx from `gap`, between the cumulative hazards `start` and `end`.

    With about how far it is off, if the tail has steps inside the panels.
    """
    # Panels are narrow both in the cumulative hazard and in log x, since a spliced law may be steep
    # or flat.
    cum_hazards = start[:, None] + (end - start)[:, None] * _CUM_HAZARD_SHARES[None]
    bulk = xp.minimum(start[:, None] + np.array([[1e-3, 20.0]]), end[:, None])
    # A part of weight 0 adds nothing, but has a slope. It may lie beyond the rest, or below it.
    has_slopes = tails.masses is not None and not is_concrete(tails.masses)
    if has_slopes:
        beyond = xp.clip(_PAST_THE_REST[None], cum_hazards[:, :1], end[:, None])
        cum_hazards = xp.sort(xp.concatenate([cum_hazards, beyond], 1))
    x = tails.shifted_loss(xp.maximum(xp.concatenate([bulk, cum_hazards], 1), TINY))
    log_x = xp.log(xp.clip(x, xp.maximum(gap, TINY)[:, None], 1e305))
    evenly = log_x[:, :1] + (log_x[:, 1:2] - log_x[:, :1]) * np.linspace(0, 1, 512)[None]
    first, extra = log_x[:, 2:3], [_beyond_flats(*stop_gradient((log_x[:, 2:], cum_hazards)))]
    if has_slopes:
        extra.append(xp.maximum(first + _LOG_SHARES[None], xp.log(xp.maximum(gap, TINY))[:, None]))
        first = extra[-1][:, :1]
    breaks = xp.clip(xp.log(stop_gradient(tails.breaks)), first, log_x[:, -1:])
    edges = stop_gradient(xp.sort(xp.concatenate([log_x, evenly, *extra, breaks], 1)))
    widths = xp.diff(edges)[:, :, None]
    nodes = (edges[:, :-1, None] + widths * _NODES[None, None]).reshape(len(gap), -1)
    heights = xp.exp(nodes - tails.cum_hazard(xp.exp(nodes)))
    panels = (heights * (widths * _WEIGHTS[None, None]).reshape(len(gap), -1)).sum(1)
    last_terms = (heights.reshape(len(gap), -1, len(_NODES)) * _ROUGHNESS[None, None]).sum(2)
    size = stop_gradient(panels) + TINY
    misses = stop_gradient(last_terms) * widths[..., 0] / size[:, None]
    roughness = size * xp.sqrt((misses**2).sum(1))
    # Up to the first edge the tail is flat, which is far if the support has a gap there.
    height = xp.exp(-(start if tails.masses is None else tails.cum_hazard(stop_gradient(gap))))
    integral = (xp.exp(edges[:, 0]) - gap) * height + panels
    return xp.where(start < end, integral, 0.0), xp.where(start < end, roughness, 0.0)


def _beyond_flats(log_x: Numeric, cum_hazards: Numeric) -> Numeric:
    """More edges for the wide panels that may hold most of the integral, toward their upper ends.

    A rare part of a mixture, if its scale is far larger than the rest's, leaves the tail flat for
    many decades of x.
    """
    widths = xp.diff(log_x)
    # The rule's error grows as this power of a panel's size, in log x or in the cumulative hazard.
    sizes = xp.clip(xp.maximum(widths, xp.diff(cum_hazards)), 1e-9, 5.0)
    log_errors = log_x[:, 1:] - cum_hazards[:, :-1] + 2 * len(_NODES) * xp.log(sizes)
    worst = xp.argsort(-log_errors)[:, :_FLATS]
    ends, widths = (
        xp.take_along_axis(part, worst, 1)[..., None] for part in (log_x[:, 1:], widths)
    )
    return (ends - xp.minimum(widths, 36.0) * _BACK[None, None]).reshape(len(log_x), -1)
