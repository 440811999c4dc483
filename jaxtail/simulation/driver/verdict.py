"""From the moments of some draws to an outcome."""

import numpy as np

from jaxtail.estimates.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.sobol import SCRAMBLES
from jaxtail.numerics.tracing import Numeric, frozen, xp
from jaxtail.simulation.driver.kernel import AbstractKernel
from jaxtail.simulation.driver.moments import Moments

_FEWEST_DRAWS = 25
"""How many draws must share the variance, counted as (Σ d²)² / Σ d⁴ over their deviations d."""


def outcome_of(kernel: AbstractKernel, moments: Moments, count: int) -> Outcome:
    known = xp.asarray(kernel.known)
    value = known + moments.mean
    known, moments = frozen((known, moments))
    deviation = moments.scale * xp.sqrt(moments.squares / (count - 1))
    error = _between_scrambles(moments, count) if kernel.quasi_random else deviation / count**0.5
    # Every scramble may put as many points before a jump, so one draw's worth is always in doubt.
    one_draw = 2 * (xp.abs(moments.mean) + deviation) / count
    error = xp.where(kernel.has_jumps, xp.maximum(error, one_draw), error)
    floor = RESOLUTION * xp.abs(known + moments.mean)

    few = moments.squares**2 < _FEWEST_DRAWS * moments.fourths
    trouble = xp.where(few, Trouble.FEW_DRAWS.value, Trouble.NONE.value)
    # The mean's own rounding leaves equal draws a spread of a few units in the last place.
    flat = deviation <= 1e-14 * xp.abs(moments.mean)
    trouble = xp.where(flat, 0 if kernel.may_be_constant else Trouble.NO_SPREAD.value, trouble)
    if kernel.quasi_random:
        trouble = xp.where(xp.abs(moments.mean) + deviation < floor, 0, trouble)
    trouble = xp.where(xp.isinf(known), 0, trouble)
    trouble = xp.where(xp.isnan(value + deviation), Trouble.NOT_A_NUMBER.value, trouble)
    error = xp.where(xp.isinf(known), 0.0, xp.maximum(error, floor))
    return Outcome(value, error, deviation, trouble[: kernel.watched].max(), np.array(count))


def change_since(half: Moments, whole: Moments) -> Numeric:
    """A second estimate of the standard error, whose own error is independent of the first's.

    It is from how far each scramble's mean moved with the second half of its draws.
    """
    unit = np.maximum(whole.scale, TINY)
    before, after = (m.sums / (unit * m.draws / SCRAMBLES)[:, None] for m in (half, whole))
    return unit * np.sqrt(((after - before) ** 2).mean(1) / SCRAMBLES)


def _between_scrambles(moments: Moments, count: int) -> Numeric:
    used = min(count, SCRAMBLES)
    sizes = (count - 1 - np.arange(used)) // SCRAMBLES + 1
    unit = xp.maximum(moments.scale, TINY)
    means = moments.sums[:, :used] / sizes[None].astype(float)
    return unit * xp.sqrt(((means - means[:, :1]) / unit[:, None]).var(1, ddof=1) / used)
