"""Quadrature rules for the frailty V, whose Laplace transform is Φ.

Each is a trapezoid rule in a coordinate along which the law is smooth, and log V moves no faster
than the coordinate does. So its error falls exponentially as the step shrinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_NODES = 2**21


class TooManyNodes(Exception):
    """The dependence is so strong that log V spans more steps than a rule may hold."""


class Rule(NamedTuple):
    log_v: np.ndarray
    """Increasing."""
    weights: np.ndarray
    """They sum to 1."""

    @staticmethod
    def in_proportion(log_v: np.ndarray, log_weights: np.ndarray) -> "Rule":
        weights = np.exp(log_weights - log_weights.max())
        return Rule(log_v, weights / weights.sum())


CONSTANT = Rule(np.zeros(1), np.ones(1))
"""V = 1, for independent risks."""


def grid(low: float, high: float, step: float) -> np.ndarray:
    """Even steps from `low` to `high` or just beyond."""
    if high - low > _MOST_NODES * step:
        raise TooManyNodes("the dependence is so strong that the frailty spans too wide a range")
    return low + step * np.arange(np.ceil((high - low) / step) + 1)


def gamma_rule(shape: float, step: float, depth: float) -> Rule:
    reach = depth / shape + np.sqrt(2 * depth / shape)
    spread = grid(-reach, np.log1p(reach), step / np.sqrt(max(shape, 1.0)))
    return Rule.in_proportion(np.log(shape) + spread, shape * (spread - np.expm1(spread)))


def count_rule(log_mass: Callable[[np.ndarray], np.ndarray], largest: float, step: float) -> Rule:
    """For V = 1, 2, ..., given the log of its mass function of log V, and the `largest` log V.

    The nodes start as the whole numbers themselves, and then draw apart smoothly until they are
    `step` apart in log V. By then the sum that they stand for equals its integral.
    """
    x = grid(-4.0, max(largest + np.log(step) + 1, 0.0), step)
    log_growth = x - np.exp(-x)
    log_v = np.logaddexp(np.log1p(np.arange(len(x))), log_growth - np.log(step))
    log_spacing = np.logaddexp(0.0, log_growth + np.log1p(np.exp(-x)))
    return Rule.in_proportion(log_v, log_mass(log_v) + log_spacing)
