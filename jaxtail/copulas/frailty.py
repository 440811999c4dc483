"""Quadrature rules for the frailty V, whose Laplace transform is Φ.

Each is a trapezoid rule in a coordinate along which the law is smooth, and log V moves no faster
than the coordinate does. So its error falls exponentially as the step shrinks. A family chooses the
*grid* of that coordinate on the host. On a given grid, nodes and weights are smooth in theta, which
may be traced.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.numerics.tracing import Numeric, stop_gradient, xp

_MOST_NODES = 2**21


class TooManyNodes(Exception):
    """The dependence is so strong that log V spans more steps than a rule may hold."""


class Rule(NamedTuple):
    log_v: Any
    """Increasing."""
    weights: Any
    """They sum to 1."""

    @staticmethod
    def in_proportion(log_v: Numeric, log_weights: Numeric) -> "Rule":
        weights = xp.exp(log_weights - stop_gradient(log_weights).max())
        return Rule(log_v, weights / weights.sum())


CONSTANT = Rule(np.zeros(1), np.ones(1))
"""V = 1, for independent risks."""


def grid(low: float, high: float, step: float) -> np.ndarray:
    """Even steps from `low` to `high` or just beyond."""
    if high - low > _MOST_NODES * step:
        raise TooManyNodes("the dependence is so strong that the frailty spans too wide a range")
    return low + step * np.arange(np.ceil((high - low) / step) + 1)


def count_grid(largest: float, step: float) -> np.ndarray:
    """For V = 1, 2, ... up to the `largest` log V: rows of log V, and the log of their spacing.

    The nodes start as the whole numbers themselves, and then draw apart smoothly until they are
    `step` apart in log V. By then the sum that they stand for equals its integral.
    """
    x = grid(-4.0, max(largest + np.log(step) + 1, 0.0), step)
    log_growth = x - np.exp(-x)
    log_v = np.logaddexp(np.log1p(np.arange(len(x))), log_growth - np.log(step))
    return np.column_stack([log_v, np.logaddexp(0.0, log_growth + np.log1p(np.exp(-x)))])
