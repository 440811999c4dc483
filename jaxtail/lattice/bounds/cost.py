"""What a lattice costs, and which m to allow or choose. Fixed figures keep that repeatable."""

import math

from jaxtail.generators.base import AbstractGenerator
from jaxtail.generators.clayton import Clayton
from jaxtail.generators.family import ClosedFormGenerator
from jaxtail.lattice.bounds.lattice import Lattice

MAX_CELLS = 10**10
MOST_SECONDS = 300.0
"""The most that `rtol` may cost at one threshold."""

_DEFAULT_SECONDS = 2.0
"""The most that a default m may cost. The m below costs at least n times less."""

_AXIS_SECONDS = 2.5e-7
_SERIES_SECONDS = 3e-9
_CLOSED_FORM_SECONDS = {True: 1.5e-8, False: 2.5e-8}
_FORMULA_SECONDS = {True: 1e-6, False: 1e-5}
"""For one term of a user's generator, under a survival copula or not."""


def cell_seconds(generator: AbstractGenerator, lattice: Lattice) -> float:
    """Roughly what one cell takes on one CPU core."""
    closed = isinstance(generator, ClosedFormGenerator)
    term = (_CLOSED_FORM_SECONDS if closed else _FORMULA_SECONDS)[lattice.survival]
    if lattice.n == 2:
        # No two cells share a step, so the marginals count too.
        return 3 * term + _AXIS_SECONDS
    if isinstance(generator, Clayton) and float(generator.theta) > 0 and lattice.steps > 5000:
        term = _SERIES_SECONDS
    return (2 * lattice.n - 1) * term


def choose_lattice(
    generator: AbstractGenerator, n: int, survival: bool, m: int | None, thresholds: int
) -> Lattice:
    """The lattice for `m`, or if that is None, the finest that is quick for all the thresholds."""
    allowed = []
    while (lattice := Lattice(n, len(allowed) + 1, survival)).cells() <= MAX_CELLS:
        allowed.append(lattice)
    if m is None and allowed:
        seconds = _DEFAULT_SECONDS / max(thresholds, 1)
        quick = [each for each in allowed if each.cells() * cell_seconds(generator, each) < seconds]
        return max(quick, default=allowed[0])
    m = m or 1
    if m <= len(allowed):
        return allowed[m - 1]
    cells = Lattice(n, m, survival).cells()
    count = f"{cells:.3g}" if cells < math.inf else "more than 1e+50"
    fix = (
        f"The largest m that fits is {len(allowed)}."
        if allowed
        else "No m fits so many risks: give rtol, such as rtol=0.01, or use jt.tail_probability."
    )
    raise ValueError(
        f"m = {m} needs {count} cells for {n:,} risks, and the limit is {MAX_CELLS:.0e}. {fix}"
    )
