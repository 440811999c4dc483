"""What the likelihood needs of a generator: its inverse, and its derivatives with their slopes."""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.fitting.likelihood.formula import log_coefficients
from jaxtail.fitting.likelihood.slopes import by_autodiff, by_differences, in_blocks
from jaxtail.fitting.parameters import Parameters
from jaxtail.generators.clayton import Clayton
from jaxtail.generators.family import ClosedFormGenerator
from jaxtail.numerics.compiling import PILOT, compiled
from jaxtail.numerics.float64 import LOG_ZERO
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.tracing import Numeric

_GRID = np.sinh(np.linspace(-12.0, 12.0, 768))
"""Of log t."""
_NEAR_ZERO = 1e-8


class Trial(NamedTuple):
    """A generator at one value of its parameters."""

    parameters: Parameters
    values: np.ndarray

    @staticmethod
    def of(parameters: Parameters, values: np.ndarray) -> "Trial":
        # At 0 Clayton's closed forms are a limit, whose slope autodiff cannot see.
        is_limit = isinstance(parameters.law, Clayton) and abs(values[0]) < _NEAR_ZERO
        return Trial(parameters, np.array([_NEAR_ZERO]) if is_limit else values)

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.parameters.law, ClosedFormGenerator)

    def log_t(self, hazards: np.ndarray) -> np.ndarray:
        generator = self.parameters.at(self.values)
        if self.is_built_in:
            return in_blocks(lambda block: _built_in_log_t(generator, block), hazards)
        return _users_log_t(generator, hazards)

    def coefficients(self, log_t: np.ndarray, orders: range) -> np.ndarray:
        """log c_k by order and point, behind the first axis of `slopes`; -inf past Φ's end."""
        if not self.is_built_in:
            return by_differences(_users, self.parameters, self.values, log_t, orders)
        found = by_autodiff(_built_in, self.parameters, self.values, log_t, orders)
        found[0, found[0] < LOG_ZERO / 2] = -np.inf
        return found


def _built_in(generator: Any, log_t: Numeric, orders: range) -> Numeric:
    return generator._log_coefficients(log_t, orders)


@compiled(PILOT)
def _built_in_log_t(generator: Any, hazards: Numeric) -> Numeric:
    return generator._log_t(hazards)


def _users(generator: Any, log_t: np.ndarray, orders: range) -> np.ndarray:
    return log_coefficients(generator.phi, log_t, orders[-1])[orders[0] :]


def _users_log_t(generator: Any, hazards: np.ndarray) -> np.ndarray:
    """By Newton's method from a grid, since a table for each trial would take far longer."""

    def log_hazard_and_slope(log_t: Any) -> tuple[np.ndarray, np.ndarray]:
        log_phi, log_fall = _users(generator, log_t, range(2))
        return np.log(np.clip(-log_phi, 0.0, 1e300)), np.exp(log_fall - log_phi) / -log_phi

    def miss_and_slope(log_t: Any) -> tuple[np.ndarray, np.ndarray]:
        log_hazard, slope = log_hazard_and_slope(log_t)
        return log_hazard - targets, slope

    targets, heights = np.log(hazards), log_hazard_and_slope(_GRID)[0]
    grid, heights = _GRID[~np.isnan(heights)], np.maximum(heights[~np.isnan(heights)], -1e3)
    if len(grid) < 2:
        return np.full(len(hazards), np.nan)
    heights = np.maximum.accumulate(heights)
    cell = np.searchsorted(heights[1:-1], targets)
    start = np.interp(targets, heights, grid)
    log_t = bracketed_newton(miss_and_slope, grid[cell], grid[cell + 1], start, 1e-6)
    return np.where((targets > heights[0]) & (targets < heights[-1]), log_t, np.nan)
