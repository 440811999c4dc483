"""The level of a risk measure."""

from typing import Any

from jaxtail.estimates.outcome import Outcome
from jaxtail.numerics.arguments import some_reals
from jaxtail.numerics.tracing import Numeric, is_concrete, xp

_LOWEST_LEVEL = 1e-9


def checked_levels(level: Any) -> Numeric:
    levels = some_reals("level", level)
    wrong = levels[~_is_valid(levels)] if is_concrete(levels) else ()
    for value in wrong:
        hint = "It is a probability, such as 0.995; beyond 1 - 1e-16 use tail_probability."
        if 1 < value < 100:
            hint = f"For {value:.12g} % write {value / 100:.12g}."
        elif 0 < value < 1:
            hint = f"The lowest that can be computed is {_LOWEST_LEVEL:g}."
        raise ValueError(f"level must lie strictly between 0 and 1, but got {value:.12g}. {hint}")
    return levels


def tail_beyond(level: Numeric) -> Numeric:
    """1 - level, with a stand-in for a traced level that is out of range."""
    return xp.where(_is_valid(level), 1 - level, 0.5)


def with_ties(tail: Numeric) -> Numeric:
    """The most that a probability may be and still count as the tail, as 1/12 is 1 - 11/12."""
    return tail * (1 + 1e-12) + xp.minimum(1.2e-16, 1e-3 * tail)


def nan_if_invalid(outcome: Outcome, level: Numeric) -> Outcome:
    return outcome.nan_unless(_is_valid(level))


def _is_valid(level: Numeric) -> Numeric:
    return (level >= _LOWEST_LEVEL) & (level < 1)
