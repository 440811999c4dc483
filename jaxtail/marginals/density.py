"""A density from the slope of a hazard, for the laws that have no formula for one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.marginals.laws.law import NEVER, Law
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.either import EPSILON
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp

_MARGIN = 1e-12
"""A table stops nearly this far short of the ends of its support, relative to their size."""


def log_density_by_slope(form: Any, excess: Numeric, lower: Real, width: Real) -> Numeric:
    """For anything with a `_hazard` of the excess over `lower`, which is at most `width`."""
    least = _MARGIN * abs(lower) + 1e-280
    most = width * (1 - _MARGIN) - least
    return _by_slope(form, xp.where(excess < least, least, xp.where(excess > most, most, excess)))


@compiled(PILOT)
def _by_slope(form: Any, excess: Numeric) -> Numeric:
    # The slope in the log of the excess stays in range where the rate itself would not.
    hazard, slope = jax.jvp(form._hazard, (excess,), (excess,))
    log_rate = jnp.log(jnp.maximum(slope, 0.0)) - jnp.log(excess)
    return jnp.where(hazard >= NEVER, -jnp.inf, log_rate - hazard)


def refuse_atoms(law: Law, subject: Any) -> None:
    """One that is lost in rounding, as a year with none of many claims is, does not count."""
    if not law.has_atoms:
        return
    places, masses = law.points()
    if is_concrete(places, masses) and masses.max() > EPSILON:
        heaviest = np.argmax(masses)
        raise ValueError(
            f"{subject!r} has no density, since it takes the value {places[heaviest]:g} with "
            f"probability {masses[heaviest]:.3g}. Use its cdf or sf."
        )
