"""A density from the slope of a hazard, for the laws that have no formula for one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.float64 import EPSILON, NEVER
from jaxtail.numerics.tracing import Numeric, is_concrete, xp

_MARGIN = 1e-12
"""A table stops nearly this far short of the ends of its support, relative to their size."""


def log_density_by_slope(law: Law, excess: Numeric) -> Numeric:
    """At a shifted loss."""
    lower, width = law.start, law.end - law.start
    least = _MARGIN * abs(lower) + 1e-280
    most = width * (1 - _MARGIN) - least
    return _by_slope(law.for_kernels(), xp.where(excess < least, least, xp.where(excess > most, most, excess)))


@compiled(PILOT)
def _by_slope(law: Law, excess: Numeric) -> Numeric:
    # The slope in the log of the excess stays in range where the rate itself would not.
    hazard, slope = jax.jvp(law._hazard, (excess,), (excess,))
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
